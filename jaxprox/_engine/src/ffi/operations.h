// The operations of `operations.py`, by name.
#pragma once

#include "core/arguments.h"

namespace jaxprox {

// Runs each member of the `batch`, which has no axes outside `vmap`.
void run_operation(std::string_view name, const std::vector<NamedArray>& inputs,
                   const std::vector<NamedArray>& outputs, std::string_view options, Shape batch,
                   ThreadPool& pool);

}  // namespace jaxprox
