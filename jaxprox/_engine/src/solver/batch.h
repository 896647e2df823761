// Whole solves, for all members of a `vmap` at once.
#pragma once

#include "solver/request.h"

namespace jaxprox {

// Members with equal data share it, and those that differ only in their strengths make one path.
void solve_members(const std::vector<Member>& members, ThreadPool& pool);

namespace operations {
void solve(const std::vector<Call>& calls);
void solve_on_face(const std::vector<Call>& calls);
}  // namespace operations

}  // namespace jaxprox
