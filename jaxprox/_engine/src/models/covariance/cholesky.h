// The determinant and the inverse of a symmetric matrix, at a cost that follows its sparsity.
#pragma once

#include "core/thread_pool.h"
#include "models/covariance/symmetric.h"

namespace jaxprox::covariance {

// Variables with few neighbours are eliminated one by one, the least connected first. What they
// leave is a dense core, which is factorised in blocks on all threads.
// Reference: George and Liu, "The Evolution of the Minimum Degree Ordering Algorithm".
class Cholesky {
 public:
  // Only the lower half of `matrix` is read.
  Cholesky(Symmetric matrix, ThreadPool& pool);

  // NaN unless the matrix is positive definite, which `inverse` needs.
  double log_determinant() const { return log_determinant_; }
  Symmetric inverse(ThreadPool& pool) &&;

 private:
  // What an eliminated variable is, as a combination of those that outlast it.
  struct Regression {
    Index variable;
    Indices others;
    Vector weights;
    double pivot;
  };

  void eliminate(Index variable, Indices neighbours);

  Symmetric matrix_, factor_;
  std::vector<Regression> eliminated_;
  Indices core_;
  double log_determinant_ = 0;
};

}  // namespace jaxprox::covariance
