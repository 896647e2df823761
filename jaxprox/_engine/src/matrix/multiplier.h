// Products of the whole matrix with several vectors at once, which lie side by side.
#pragma once

#include "matrix/matrix.h"

namespace jaxprox {

class Multiplier {
 public:
  // May change the rows of `u` from `begin` to `end`. Several threads call it at once.
  using OnRows = std::function<void(Index begin, Index end)>;

  virtual ~Multiplier() = default;

  // Whole registers, for more than one output.
  static Index width_for(Index outputs) { return outputs == 1 ? 1 : (outputs + 3) / 4 * 4; }

  // `u = X v`, then `between`, and then `out = Xᵀ u`. A null `v` or `out` leaves that product out.
  // Data that is stored by rows is read only once.
  virtual void pass(const double* v, double* u, const OnRows& between, double* out,
                    ThreadPool& pool) = 0;
  // `Σ_i weights_i X_ij` and `Σ_i weights_i X_ij²`.
  virtual void moments(const Vector& weights, Vector& sums, Vector& squares, ThreadPool& pool) = 0;
};

std::unique_ptr<Multiplier> make_multiplier(const Matrix& X, Index width);

}  // namespace jaxprox
