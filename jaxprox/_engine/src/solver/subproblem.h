// Minimising the quadratic model plus the penalty, by whichever means is expected to be cheapest.
#pragma once

#include "solver/column_model.h"
#include "solver/face.h"
#include "solver/gram_model.h"
#include "solver/proximal.h"

namespace jaxprox {

// Accuracies are factors by which the error of the gradient is to fall.
struct Goal {
  double needed;
  double useful;  // pursued for as long as the work stays within `budget`
  double budget;
  bool accurate = false;  // whether the gain has to be a reliable estimate of what was left
  // In the units of a sweep's progress: what counts as made already, and what may be left at most.
  double achieved = 0, at_most = kInfinity;
  double noise = 0;  // the relative rounding error of the data, if steps are not to follow it
};

class Subproblem {
 public:
  Subproblem(const Rows& rows, const WorkingSet& set, double max_gram_bytes);

  // Unless `exact`, a loss whose rows interact gets only the diagonal bound on its Hessian.
  void update_hessian(const Predictions& at, double damping, bool exact);
  void keep(const Indices& positions);
  // How many more solves are expected to use the present Hessian.
  void expect(double solves) { solves_ = solves; }
  bool expects_more() const { return solves_ > 1; }

  // Returns whether the goal was met. The solution is then `x()`.
  bool solve(const Vector& centre, const Vector& gradient, const Goal& goal);

  // See `Face::solve_accurately`.
  bool solve_on_face(const Vector& x, double epsilon, Vector& v);

  // See `Face::truncated`.
  void newton_step(const Vector& x, const Truncation& rule, Vector& v);

  // What an accurate solve could not rule out, beyond the gain at `x()`.
  double left_over() const { return left_over_; }
  const Vector& x() const { return at_.x; }
  Hessian& hessian() { return hessian_; }
  bool has_gram() const { return at_.model == &gram_; }
  // `Σ H_ii x_i²`, in the latest model.
  double size_of(const Vector& x) const;
  // The cost of all solves so far.
  double work() const { return work_; }

 private:
  bool gram_pays(double sweeps, bool accurate) const;
  void use_gram(const Vector& centre, const Vector& gradient);
  void start(const Vector& centre, const Vector& gradient, double sweeps, bool accurate);
  void damp_noise(double noise);
  void shuffle();
  double sweep(const Indices& blocks);
  double sweep_cost() const;
  double sweeps_for(double reduction) const;
  bool descend_on_support(double progress, double enough);
  void charge(double cost);
  bool newton_pays(double sweeps, int round);
  double stopping_threshold(const Goal& goal, double first, double spent) const;
  bool face_step_by_rows(double sweeps, double enough);
  bool face_steps(double enough, bool accurate);
  bool solve_by_sweeps(const Vector& centre, const Vector& gradient, const Goal& goal);
  bool solve_by_prox(const Vector& centre, const Vector& gradient, const Goal& goal);

  const WorkingSet& set_;
  double max_gram_bytes_;
  Hessian hessian_;
  ColumnModel columns_;
  GramModel gram_;
  RowProducts by_rows_;
  Descent descent_;
  Factor factor_;
  Iterate at_;
  Proximal proximal_;
  Indices order_;
  std::minstd_rand random_;
  double factored_strength_ = kNaN;
  double rate_ = kFirstRate;  // the recent fall of log progress in one sweep
  double work_ = 0, spent_on_columns_ = 0, solves_ = 1, left_over_ = 0;
};

}  // namespace jaxprox
