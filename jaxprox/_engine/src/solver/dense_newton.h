// Truncated Newton steps on all coefficients at once (Lin, Weng and Keerthi 2008), for a ridge that
// leaves few of them at zero. They need no working set, and no copy of the columns. Beside an l1
// term each step stays within one orthant.
#pragma once

#include "glm/penalty.h"
#include "glm/predictions.h"
#include "matrix/multiplier.h"
#include "solver/cost_model.h"

namespace jaxprox {

class DenseNewton {
 public:
  DenseNewton(const Matrix& X, const Rows& rows, const Penalty& penalty);

  // `z = X x`, and the loss's gradient in `x`.
  void predict(const Vector& x, Vector& z);
  void find_gradient(const Predictions& at, Vector& gradient);
  // The penalty's value, and its side of the gap.
  std::pair<double, Dual> measure(const Vector& x, const Vector& gradient) const;

  // Solves the Newton system until its residual would leave this `gap`, and searches along the
  // result. If that finds a lower point, `x` moves there and `trial` holds its predictions.
  bool step(double gap, const Vector& gradient, const Predictions& at, Vector& x,
            Predictions& trial);

  Index passes() const { return passes_; }
  // Whether the products with `x` cancel so badly that the columns would have to be centred.
  bool cancels(const Vector& x, double value) const;

 private:
  // Sums over the coefficients, for each output and in all.
  struct Totals {
    Vector by_output;
    double first = 0, second = 0;
  };

  template <class Visit>
  Totals each_column(Visit visit) const;
  double ridge(Index j, Index k) const { return penalty_.ridge(j * outputs_ + k); }
  double l1(Index j, Index k) const { return penalty_.l1(j * outputs_ + k); }
  void project(const Vector& x, double share);
  double projected_search(const Vector& x, const Predictions& at, Predictions& trial);
  void set_hessian(const Predictions& at);
  double multiply();
  void conjugate_gradients(double gap);
  double line_search(const Vector& x, const Predictions& at, Predictions& trial) const;

  const Rows& rows_;
  const Penalty& penalty_;
  Index p_, outputs_, width_;
  std::unique_ptr<Multiplier> X_;
  Index passes_ = 0, cg_steps_ = 0;

  // Vectors have `width_` entries for each column or row. Those of columns end with the
  // intercept's.
  Vector residual_, search_, product_, direction_;
  Scratch<float> signs_;  // of the orthant, and zero for a coefficient that stays at zero
  Vector hessian_, weighted_, change_of_search_, change_;
  // The preconditioner is `diag(1 / inverses_) + curvature_ · means_ means_ᵀ` for every output.
  Vector means_, squares_, inverses_;
  double curvature_ = 0;
};

}  // namespace jaxprox
