// Newton steps on a face: the region around a point in which the penalty is smooth.
#pragma once

#include "solver/descent.h"
#include "solver/factor.h"
#include "solver/row_products.h"

namespace jaxprox {

// When conjugate gradients end. `Truncation` in `quadratic/_model.py` describes each field.
struct Truncation {
  Index steps;
  double ridge, size, gain_fraction, gain, residual, residual_if_crossing, crossings, radius;
  bool exact;
};

class Face {
 public:
  // Products go through `by_rows` if that is given.
  explicit Face(Iterate& at, RowProducts* by_rows = nullptr);

  // The positions that are free of kinks and bounds.
  const Indices& positions() const { return positions_; }

  // Each finds a direction, and returns whether it is accurate.
  bool solve(Factor& factor) { return find_descent(), factorised(factor); }
  // Conjugate gradients, until the residual has fallen by `reduction` or reached `enough`.
  bool iterate(double reduction, double enough, Index max_products) {
    find_descent();
    return conjugate_gradients(reduction, enough, max_products, kRelativeRidge);
  }
  Index products() const { return products_; }

  // A projected line search along the direction. Returns whether the point has left this face.
  bool advance();

  // Solves with the Hessian here, at the positions of the face in `v`, as accurately as numbers
  // with this `epsilon` allow. False if the system has no solution.
  bool solve_accurately(double epsilon, Vector& v);

  // Replaces `v` by the Newton step for that right-hand side, which is zero off the face. It takes
  // the `factor` if one is given.
  void truncated(const Truncation& rule, Factor* factor, Vector& v);

 private:
  // Asked after each step, with the residual and what that step gained.
  using Finished = std::function<bool(const Vector&, double)>;

  bool factorised(Factor& factor);
  bool conjugate_gradients(double reduction, double enough, Index max_products, double ridge,
                           const Finished& finished = nullptr);
  void multiply(const Vector& v, Vector& product);
  double hessian_diagonal(Index k) const {
    return at_.model->diagonal(positions_[k]) + diagonal_[k];
  }
  double overshoot() const;
  void find_descent();
  void find_edges(Vector& lengths, Vector& edges) const;

  Iterate& at_;
  RowProducts* by_rows_;
  Indices positions_, blocks_;
  // The penalty's Hessian is `diag(diagonal_) − r rᵀ` within each group, for `r = radial_`.
  Vector diagonal_, radial_, descent_, direction_;
  Index products_ = 0;
};

}  // namespace jaxprox
