// Block coordinate descent on a model plus the penalty.
#pragma once

#include "solver/model.h"

namespace jaxprox {

// A model, and the point that it has been moved to.
struct Iterate {
  const WorkingSet& set;
  Model* model;
  Vector x;
  Vector ridge{};  // what a Newton step on a face adds to the diagonal, if anything

  // Moves to `target` if that lowers the model plus the penalty by more than `least`.
  bool try_move(const Vector& target, double least = 0);
};

class Descent {
 public:
  // Call this when the Hessian has changed.
  void clear() { hessians_.clear(); }

  // Works out the Hessians of the groups that are not zero, on all threads.
  void prepare(Iterate& at);
  // Minimises over each of these blocks in turn. Returns the sum of `dᵀ H d` over the moves.
  double sweep(Iterate& at, const Indices& blocks);

 private:
  struct GroupHessian {
    Vector entries;    // empty for a large group
    double bound = 0;  // a Lipschitz constant of its gradient
  };

  double visit_group(Iterate& at, Index block);
  double step_in_large_group(Iterate& at, Index block, double& bound);
  GroupHessian& hessian_of(Iterate& at, Index block);
  bool move_to_target(Iterate& at, Index first);
  void prox_step(const Iterate& at, Index block, const double* from, double bound);

  std::vector<GroupHessian> hessians_;  // by the penalty's number of the group
  Vector gradient_, target_, current_;
};

// Anderson acceleration (Bertrand and Massias 2021) of successive sweeps, the last at `at.x`.
void extrapolate(Iterate& at, const std::vector<Vector>& sweeps);

}  // namespace jaxprox
