// The loop around the Newton steps: working sets, accuracies, and when to stop.
#pragma once

#include "solver/newton.h"

namespace jaxprox {

// Is called at every convergence check.
using Observer = std::function<void(Index steps, const ConvergenceInfo&)>;

// Counts the steps since the last real progress. Small gains add up until they count.
class Stall {
 public:
  Index update(const Certificate& now) {
    ++stalled_for_;
    if (now.value < value_ - 2 * now.rounding) value_ = now.value, stalled_for_ = 0;
    if (now.optimality < kRealProgress * optimality_)
      optimality_ = now.optimality, stalled_for_ = 0;
    if (now.gap < kRealProgress * gap_) gap_ = now.gap, stalled_for_ = 0;
    return stalled_for_;
  }

 private:
  double value_ = kInfinity, optimality_ = kInfinity, gap_ = kInfinity;
  Index stalled_for_ = 0;
};

class Solver {
 public:
  // It starts at `strength`, which is infinite for the model without any penalised term.
  Solver(const Problem& problem, Vector weights, double strength, ThreadPool& pool);

  // The least strength that keeps the present point, which has to be that model's solution.
  double lambda_max();
  // Moves on to the next strength of a path. `stride` is this change of strength over the last.
  void set_strength(double strength, double stride, Index solves_left);
  // Checks the point, which needs its gradient. Either that ends the solve, or a step follows.
  std::optional<Outcome> advance(double tol, const Observer& observe);

  Newton& newton() { return newton_; }

 private:
  // What the Newton steps on one working set aim at.
  struct Targets {
    double tol, final_gap;  // which end the whole solve
    double loose_gap;       // which is enough for this set
    double work_before;
    bool last_set, exact;
  };

  double pass_cost() const { return problem_.X.cost() * problem_.request.loss.outputs; }
  bool may_extrapolate(double stride) const;
  bool hessian_lasts(double ratio) const;
  void predict_along_path();

  void find_candidates();
  Certificate check();
  bool is_optimal(const Certificate& now, double tol, double rounded_up_by) const;
  std::optional<Status> stopping_test(const Certificate& now, double tol, Index stalled_for,
                                      double& rounded_up_by);
  ConvergenceInfo convergence_info(const Certificate& now, double rounded_up_by) const;

  bool is_far_from_entering(Index block) const;
  Index shrink_working_set();
  Index max_entering(Index support, Index tried) const;
  bool looks_dense() const;
  void choose_working_set();

  Targets targets_for(const Certificate& now, double tol, bool on_path) const;
  double forcing_term(const Certificate& now, double gap) const;
  Goal goal_from_gap(const Certificate& now, const Targets& targets) const;
  Goal goal_without_gap(const Certificate& now, const Targets& targets, bool stalled) const;
  bool may_reuse_hessian(double gain);
  bool prefers_full_check(const Targets& targets, bool has_gap);
  bool is_set_solved(const Certificate& now, const Targets& targets, bool has_gap) const;
  void descend(Certificate now, double tol, bool stalled);

  const Problem& problem_;
  Penalty penalty_;
  Newton newton_;
  double constant_, first_value_ = kNaN;
  Stall stall_;
  Index steps_ = 0;

  // Blocks outside the working set whose KKT ratio is above `entering_ratio_`, each after that
  // ratio.
  std::vector<std::pair<double, Index>> candidates_;
  Vector scores_;        // see `Prox::scores`
  Index violators_ = 0;  // those with a ratio above 1
  double entering_ratio_;
  bool set_is_final_ = false, screens_ = false;

  // The decrease that the last step predicted, and the same if its model was solved accurately.
  double gain_ = kInfinity, estimate_ = kInfinity;
  bool reuses_hessian_ = false;

  Vector earlier_, last_;  // the two latest solutions of a path
  double stride_ = 0;
};

}  // namespace jaxprox
