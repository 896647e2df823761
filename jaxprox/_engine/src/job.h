// A whole call: one solve, a path, or the paths of a cross-validation.
#pragma once

#include "request.h"
#include "team.h"

namespace jaxprox {

// Throws std::invalid_argument for sizes or indices that do not fit together, and std::bad_alloc.
void run(const Request& request, const Results& results, Team& team);

}  // namespace jaxprox
