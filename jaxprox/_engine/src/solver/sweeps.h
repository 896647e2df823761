// Coordinate descent on a model whose caller keeps track of the gradient.
#pragma once

#include "glm/penalty.h"
#include "solver/cost_model.h"

namespace jaxprox {

// As `Goal` in `quadratic/_model.py`.
struct Accuracy {
  double fraction, achieved = 0, at_most = kInfinity, epsilon = kEpsilon;

  static Accuracy read(const Arguments& in, double epsilon) {
    return {in.number("accuracy"), in.number("achieved"), in.number("at_most"), epsilon};
  }
  bool is_met(double remaining, double gained) const {
    const double total = achieved + gained;
    return remaining <=
           std::min(fraction * total, std::max(at_most, std::pow(epsilon, kSweepDigits) * total));
  }
};

class Sweeps {
 public:
  explicit Sweeps(Accuracy goal) : goal_(goal) {}

  // Minimises over `x`, with successive over-relaxation, and returns the change.
  double step(const Term& term, double& x, double derivative, double diagonal) {
    if (done_ >= kPlainSweeps) diagonal /= kOverRelaxation;
    const double best = term.minimiser(diagonal * x - derivative, diagonal), change = best - x;
    // A small `best` still has the rounding error of the threshold that was taken off it.
    const double noise =
        kIterateRounding * goal_.epsilon * (diagonal * std::abs(best) + (best != 0) * term.l1);
    if (diagonal * std::abs(change) > noise) gain_ += diagonal * square(change);
    x = best;
    return change;
  }

  // Calls `sweep` until the goal is met, and returns whether that was within the budget.
  template <class Sweep>
  bool run(Index budget, Sweep sweep) {
    for (double previous = 0, total = 0; done_ < budget; ++done_) {
      gain_ = 0;
      sweep();
      // The gains of successive sweeps fall about geometrically.
      const double rest = gain_ < previous ? gain_ * (gain_ / (previous - gain_)) : kInfinity;
      if (!(gain_ > 0) || goal_.is_met(std::max(rest, gain_) / 2, total)) return true;
      total += gain_ / 2, previous = gain_;
    }
    return false;
  }

 private:
  Accuracy goal_;
  Index done_ = 0;
  double gain_ = 0;  // twice that of the present sweep
};

}  // namespace jaxprox
