// Safe screening: proving that coordinates stay at zero without reading their columns.
#pragma once

#include "solver/working_set.h"

namespace jaxprox {

// Along a path the slopes `r` are nearly a combination `α r₁ + β r₂` of those at the last two
// passes. With `e` for the rest, `x_jᵀ r` lies within `‖x_j‖ ‖e‖` of the same combination of those
// passes' gradients, by Hölder's inequality.
class Screen {
 public:
  Screen(const Matrix& X, const WorkingSet& set) : X_(X), set_(set) {}

  void remember(const Vector& slopes, const Vector& gradient);

  // Works out the gradient of every block outside the working set that `share` of the strength may
  // fail to hold at zero, and estimates the rest. False if a whole pass is the better choice.
  bool update(const Vector& slopes, double share, Vector& gradient);

 private:
  struct Pass {
    Vector slopes, gradient;
  };

  void estimate(const Vector& slopes, Vector& gradient);

  const Matrix& X_;
  const WorkingSet& set_;
  Pass last_, earlier_;
  Vector worst_;            // the gradient within the bounds that pulls hardest
  std::vector<char> read_;  // the columns that have been suspected before
};

}  // namespace jaxprox
