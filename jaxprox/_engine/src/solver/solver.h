// The loop around the Newton steps: working sets, accuracies, and when to stop.
#pragma once

#include "solver/newton.h"

namespace jaxprox {

// It is told of every check.
using Observer = std::function<void(Index steps, const ConvergenceInfo&)>;

// Counts steps since the last real progress, in which small gains may add up to one.
class Stall {
 public:
  Index update(const Certificate& now) {
    ++idle_;
    if (now.value < value_ - 2 * now.rounding) value_ = now.value, idle_ = 0;
    if (now.optimality < 0.9 * optimality_) optimality_ = now.optimality, idle_ = 0;
    if (now.gap < 0.9 * gap_) gap_ = now.gap, idle_ = 0;
    return idle_;
  }

 private:
  double value_ = kInfinity, optimality_ = kInfinity, gap_ = kInfinity;
  Index idle_ = 0;
};

class Solver {
 public:
  // It starts at `strength`, which is infinite for the model without any penalised term.
  Solver(const Problem& problem, Vector shares, double strength, ThreadPool& pool);

  // The least strength that keeps the present point, which has to be that model's solution.
  double lambda_max();
  // `stride` is this fall in strength over the last, or zero if the last does not predict it.
  void weaken(double strength, double stride, Index solves_left);
  // Checks the point, which needs its gradient. Either that ends the solve, or a step follows.
  std::optional<Outcome> advance(double tol, const Observer& observe);

  Newton& newton() { return newton_; }

 private:
  bool keeping_pays() const;
  Certificate check();
  bool is_optimal(const Certificate& now, double tol, double rounded_up_by) const;
  ConvergenceInfo figures(const Certificate& now, double rounded_up_by) const;
  void choose_working_set();
  void predict_along_path();
  void descend(Certificate now, double tol, bool stuck);

  const Problem& problem_;
  Penalty penalty_;
  Newton newton_;
  double constant_, first_value_ = kNaN;
  Stall stall_;
  Index steps_ = 0;

  // Blocks outside the working set that are pulled away from zero, or nearly so.
  std::vector<std::pair<double, Index>> pulled_;
  Index violators_ = 0;
  double nearly_;  // the share of the strength from which a pull counts
  bool settled_ = false, screens_ = false;

  // What the last step promised, and the same if the step was thorough.
  double gain_ = kInfinity, estimate_ = kInfinity;
  bool fast_ = false;

  Vector earlier_, last_;  // the two latest solutions of a path
  double stride_ = 0;
};

}  // namespace jaxprox
