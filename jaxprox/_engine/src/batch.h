// A whole call: finds what its members share, and deals the rest to the threads.
#pragma once

#include "request.h"
#include "team.h"

namespace jaxprox {

void run(const std::vector<Member>& members, Team& team);

}  // namespace jaxprox
