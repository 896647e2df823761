// The determinant and the inverse of a symmetric matrix, at a cost that follows its sparsity.
#pragma once

#include "core/thread_pool.h"
#include "models/covariance/symmetric.h"

namespace jaxprox::covariance {

// Minimum degree elimination (George and Liu 1989) takes the variables with few neighbours. The
// dense core that they leave is factorised in blocks on all threads.
class Cholesky {
 public:
  // Only the lower half of `matrix` is read.
  Cholesky(Symmetric matrix, ThreadPool& pool);

  // NaN unless the matrix is positive definite, which `inverse` needs.
  double log_determinant() const { return log_determinant_; }
  Symmetric inverse(ThreadPool& pool) &&;

 private:
  // The regression of an eliminated variable on those that are eliminated later.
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
