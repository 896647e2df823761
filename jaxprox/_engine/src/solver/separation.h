// Whether a solve was running away, as in `_driver/_separation.py`.
#pragma once

#include "solver/newton.h"

namespace jaxprox {

bool is_separated(const Request& request, const Penalty& penalty, const Newton& solved);

}  // namespace jaxprox
