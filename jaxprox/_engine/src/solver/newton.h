// Proximal Newton steps on a working set, as in newGLMNET (Yuan, Ho and Lin 2012).
#pragma once

#include "solver/dense_newton.h"
#include "solver/request.h"
#include "solver/screen.h"
#include "solver/subproblem.h"

namespace jaxprox {

struct Problem {
  const Request& request;
  const Matrix& X;
  const Loss& loss;
  const Block* gram;  // see `Rows`
};

// The objective less the loss's constant, and how far it may be from the optimum.
struct Certificate {
  double value, scale, rounding, gap, optimality;
  bool has_dual;
};

// A point with its predictions and gradient, and the steps that improve it.
class Newton {
 public:
  Newton(const Problem& problem, const Penalty& penalty, Vector weights, ThreadPool& pool);

  // Moves to the feasible point nearest to `x0`, which may be empty for zero.
  void start(const Numbers& x0, bool may_be_dense);
  // Whether it takes `dense_step`s, with no working set. It stops doing so for good once they have
  // cost as much as exact steps would, have `failed`, or no longer suit the penalty.
  bool is_dense() const { return dense_.has_value(); }
  bool suits_dense() const;
  void become_dense();
  void reconsider_dense(bool failed);
  void dense_step(double gap);
  // Changes the working set. Blocks that leave it have to be zero.
  void keep(const std::vector<char>& wanted);
  void add(const Indices& blocks) { set_.add(blocks), working_gradient_.clear(); }

  // Returns the decrease that the model predicted, or infinity if that is not to be trusted.
  // A solve that has been `slow` gets the exact Hessian at any cost.
  double step(const Goal& goal, bool may_reuse_hessian, bool slow);
  // Moves to `x`, given at each position, if the objective is lower there.
  bool try_point(const Vector& x);

  // After a move the gradient is out of date. This renews it if that needs no pass over the data.
  // It is then exact wherever the penalty may not hold a coordinate at zero.
  bool has_gradient();
  // Turns on safe screening, with proofs that hold down to this fraction of the strength.
  void screen_for(double fraction) {
    screened_fraction_ = rows_.outputs == 1 && !prox_ ? fraction : 0;
  }
  // One pass for all of these, which share their matrix.
  static void update_gradients(const std::vector<Newton*>& all, ThreadPool& pool);
  // Whether to wait for a batched pass: passes dominate its work, and it holds little memory.
  bool should_batch_pass() const;
  void update_working_gradient();
  // Of the problem on the working set.
  Certificate working_certificate() const;
  // Of the whole problem, in which only these blocks outside the set violate their KKT conditions.
  Certificate certificate(const Indices& violators) const;
  // How much the objective rises if the point is rounded to the type of the results.
  double cost_of_rounding();

  // Solves with the objective's Hessian on the face of the point. NaN if that has no solution.
  Vector solve_on_face(const Numbers& rhs);

  const Vector& x() const { return x_; }
  Vector working_x() const { return entries_at(x_, set_.coordinates); }
  Vector intercept() const;
  const Vector& gradient() const { return gradient_; }
  const Predictions& predictions() const { return point_; }
  const Rows& rows() const { return rows_; }
  const WorkingSet& set() const { return set_; }
  Subproblem& subproblem() { return subproblem_; }
  bool has_long_columns() const { return kLongColumnDivisor * set_.cost >= set_.size() * rows_.n; }
  // `Σ H_ii x_i²` where the latest step ended, or zero if it was cut.
  double size() const { return size_; }
  // The cost of a step apart from its subproblem, and of all steps so far.
  double overhead() const;
  double work() const { return work_ + subproblem_.work(); }

 private:
  Certificate certificate(double penalty, const Dual& dual) const;
  double passes_of_exact_steps() const;
  void locate();
  void finish_gradient();
  void predict(const Vector& x, const Vector& intercept_move);
  double trial_change(const Vector& x, const Vector& target) const;
  void accept(const Vector& x);
  void refresh_hessian(bool may_reuse, bool exact);
  double armijo(const Vector& centre, const Vector& gradient, Vector x);
  void rescale(const Vector& x);
  void adapt_damping(double length, double derivative);

  const Problem& problem_;
  const Penalty& penalty_;
  std::unique_ptr<Prox> prox_;
  Rows rows_;
  std::unique_ptr<Columns> columns_;
  WorkingSet set_;
  Subproblem subproblem_;
  std::optional<DenseNewton> dense_;
  Screen screen_;
  Predictions point_, trial_;
  RowHessian scratch_hessian_;
  Vector x_, gradient_;
  Vector working_gradient_;  // empty unless it is known for this point and working set
  double damping_ = 0, work_ = 0, work_at_pass_ = 0, size_ = 0;
  double screened_fraction_ = 0;
  double gradient_from_ = kNaN;  // the least strength at which the gradient serves, if any
  bool has_hessian_ = false, was_singular_ = false, was_dense_ = false;
};

// Whether the data are separated, so that no minimum exists, as in `_driver/_separation.py`.
bool is_separated(const Request& request, const Penalty& penalty, const Newton& solved);

}  // namespace jaxprox
