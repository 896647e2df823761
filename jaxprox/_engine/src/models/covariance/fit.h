// The solve of one connected component.
#pragma once

#include <variant>

#include "models/covariance/column_lassos.h"
#include "solver/solver.h"

namespace jaxprox::covariance {

// Sweeps of lassos over the columns go on for as long as they are fast, and Newton steps do the
// rest. Sweeps need no factorisation, but give a positive definite `X` only near the optimum. So
// one step is many of them, and is kept if it lowers the objective.
class Fit {
 public:
  struct Options {
    double tol;
    bool wants_every_gap;
    double spare_work;  // so little that it may go into digits beyond the tolerance
  };

  // It starts from `x0`, or if that is empty or infeasible from the best diagonal matrix.
  Fit(const Input& input, const Indices& variables, const Numbers& x0, Options options,
      ThreadPool& pool);

  void step(ThreadPool& pool);
  // Ends a solve that is still running.
  void stop(ThreadPool& pool);

  const SparseSymmetric& precision() const { return point_.X; }
  double value() const { return point_.value; }
  double optimality() const { return optimality_; }
  double gap() const;

  std::optional<Status> status;

 private:
  using Rough = ColumnLassos<float>;
  using Exact = ColumnLassos<double>;

  double allowed() const { return options_.tol * problem_.size() / 2; }
  bool move_to(std::pair<Point, Cholesky> trial, double at_most, ThreadPool& pool);
  void begin_sweeps();
  template <class Lassos>
  bool sweep(Lassos& lassos, ThreadPool& pool);
  void newton_step(ThreadPool& pool);
  void raise_bound(ThreadPool& pool);
  bool may_be_optimal() const;
  void check(ThreadPool& pool);
  bool has_floor(ThreadPool& pool);
  bool seems_unbounded(ThreadPool& pool) const;
  void end(Status found);

  Likelihood problem_;
  Options options_;
  Point point_;
  Symmetric inverse_;
  double optimality_ = kNaN, bound_ = -kInfinity, decrease_ = kInfinity;
  std::optional<double> floor_;
  std::variant<std::monostate, Rough, Exact> lassos_;
  double aim_;
  Index steps_ = 0;
  Stall stall_;
};

}  // namespace jaxprox::covariance
