// ADMM on the Newton model of a log determinant, for a nearly singular matrix.
#pragma once

#include "core/thread_pool.h"
#include "models/covariance/symmetric.h"

namespace jaxprox::covariance {

// As `admm` in `quadratic/_splitting.py`. Only the `entries` of `X` move. The gradient, the weights
// of the l1 norm and the result run over them. It also returns whether it met the accuracy.
std::pair<Vector, bool> admm(const Symmetric& X, const Pattern& entries, const Vector& gradient,
                             const Vector& l1, double accuracy, ThreadPool& pool);

}  // namespace jaxprox::covariance
