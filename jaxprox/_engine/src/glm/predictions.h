// A loss at given predictions, its Hessian there, and the best intercept.
#pragma once

#include "glm/loss.h"

namespace jaxprox {

// The loss and the sample weights of one solve.
struct Rows {
  const Loss& loss;
  Index n, outputs;
  bool intercept;
  Vector weights;  // they sum to one
  ThreadPool& pool;
  // For least squares in a batch: the lower triangle of `Xᵀ diag(weights) X` for all columns.
  const Block* gram = nullptr;
};

constexpr double kHessianFloor = 1e-13;  // relative to the mean of the diagonal

struct Predictions {
  Vector z;  // with the intercept, and without the offset
  Vector intercept, row_gradient, hessian_diagonal, storage;
  Sums sums;

  explicit Predictions(const Rows& rows);
  void evaluate(const Rows& rows);
  void shift(const Vector& change, double length);
  // About the rounding error of the deviance.
  double rounding() const { return kEpsilon * (sums.deviance + 2 * sums.sensitivity); }
};

// The Hessian `H` of the loss in the predictions, kept positive definite.
class RowHessian {
 public:
  explicit RowHessian(const Rows& rows) : rows_(rows) {}

  // `damping` adds that many times `Loss::damping`.
  void update(const Predictions& at, double damping);
  // Where rows interact, `H` is only a bound from above until this adds their coupling.
  void couple(const Predictions& at);
  const Coupling* coupling() const { return coupling_.get(); }
  // Takes the `weights` of a single output as they are.
  void assign(const Vector& weights);
  // The relative change that an update would make.
  double drift(const Predictions& at) const;

  bool is_uniform() const { return uniform_; }
  const double* weights(Index output) const { return &weights_[output * rows_.n]; }
  // For a softmax, `H` is `diag(weights) − weights · probabilitiesᵀ` in each row.
  const double* probabilities(Index output) const { return &probabilities_[output * rows_.n]; }
  // The entries of `H` between two outputs. They may be kept in `storage`.
  const double* between(Index output, Index other, Vector& storage) const;
  void apply(const Vector& change, Vector& out) const;

  // With `L Lᵀ` the Hessian in the intercept, `v = L⁻¹ v` and `v = L⁻ᵀ v`.
  void whiten(double* v);
  void unwhiten(double* v);
  double root(Index output) const { return roots_[output]; }
  // The Newton step in the intercept. `totals` becomes its gradient: the sum for each output.
  Vector intercept_step(const Vector& row_gradient, Vector& totals);

 private:
  const Rows& rows_;
  Vector weights_, probabilities_, roots_;
  Square factor_;
  std::unique_ptr<Coupling> coupling_;
  bool uniform_ = false;
};

// Minimises over the intercept, after which the row gradient of each output sums to zero.
void minimise_intercept(const Rows& rows, Predictions& point, Predictions& trial,
                        RowHessian& hessian);
// The same for a `point` of which only `z` is known, without any intercept.
void find_intercept(const Rows& rows, Predictions& point, Predictions& trial, RowHessian& hessian);

}  // namespace jaxprox
