// The solve of one connected component.
#pragma once

#include <variant>

#include "models/covariance/column_lassos.h"
#include "models/covariance/newton_model.h"
#include "solver/solver.h"

namespace jaxprox::covariance {

// Sweeps of the column lassos go on while they converge fast, and QUIC's Newton steps do the rest.
// Sweeps need no factorisation, but give a positive definite `X` only near the optimum. So one step
// is many sweeps, and is kept if it lowers the objective.
class Fit {
 public:
  struct Options {
    double tol;
    bool wants_every_gap;
    double spare_work;  // up to this many entries read, sweeps go on past the tolerance
  };

  // It starts from `x0`, or if that is empty or infeasible from the best diagonal matrix.
  Fit(const Input& input, const Indices& variables, const Numbers& x0, Options options,
      ThreadPool& pool)
      : problem_(input, variables),
        options_(std::move(options)),
        target_gap_(kMargin * gap_tolerance()) {
    SparseSymmetric diagonal, given;
    bool unbounded = false;
    for (Index a = 0; a < problem_.size(); ++a) {
      unbounded |= !(problem_.S[a][a] > 0);
      diagonal.add({a, a}, problem_.S[a][a] > 0 ? 1 / problem_.S[a][a] : 1);
      for (Index b = 0; x0.size() > 0 && b <= a; ++b) {
        const double x = x0[variables[a] * input.order + variables[b]];
        if (x != 0 && problem_.lambda({a, b}) < kInfinity) given.add({a, b}, x);
      }
    }
    const double finite = std::numeric_limits<double>::max();
    if (x0.size() == 0 || !move_to(problem_.evaluate(given, pool), finite, pool)) {
      unbounded |= !move_to(problem_.evaluate(diagonal, pool), finite, pool);
    }
    if (unbounded || (problem_.is_unpenalised() && !has_shrinkage_bound(pool))) {
      end(Status::kNonFinite);
      return;
    }
    if (options_.wants_every_gap) has_shrinkage_bound(pool);
    if (options_.wants_every_gap || may_be_optimal()) raise_bound(pool);
    check(pool);
  }

  void step(ThreadPool& pool) {
    if (steps_++ == 0) begin_sweeps();
    if (auto* float32 = std::get_if<Float32Lassos>(&lassos_)) {
      if (!sweep(*float32, pool)) lassos_.emplace<Float64Lassos>(problem_, point_.X, inverse_);
    } else if (auto* float64 = std::get_if<Float64Lassos>(&lassos_)) {
      if (!sweep(*float64, pool)) lassos_ = std::monostate();
    } else {
      newton_step(pool);
    }
    check(pool);
  }

  // Ends a solve that is still running.
  void stop(ThreadPool& pool) {
    has_shrinkage_bound(pool);
    raise_bound(pool);
    end(gap() <= gap_tolerance() ? Status::kConverged : Status::kMaxSteps);
  }

  const SparseSymmetric& precision() const { return point_.X; }
  double value() const { return point_.value; }
  double optimality() const { return optimality_; }

  double gap() const {
    const double rounding = 2 * kEpsilon * point_.magnitude;
    return std::max(point_.value - std::max(bound_, shrinkage_bound_.value_or(bound_)), 0.0) +
           rounding + problem_.epsilon() * std::abs(point_.value);
  }

  std::optional<Status> status;

 private:
  static constexpr Index kMaxSweeps = 100, kMinSweeps = 10, kMaxSweepingSteps = 6;
  static constexpr Index kFloat32From = 200, kPatience = 4, kMaxTrials = 60;
  static constexpr double kMargin = 0.05;  // for the error of the estimated gap
  static constexpr double kSufficientDecrease = 0.01, kMinRate = 0.5, kMaxRate = 0.95;

  using Float32Lassos = ColumnLassos<float>;
  using Float64Lassos = ColumnLassos<double>;

  double gap_tolerance() const { return options_.tol * problem_.size() / 2; }

  bool move_to(std::pair<Point, Cholesky> trial, double at_most, ThreadPool& pool) {
    if (!(trial.first.value <= at_most)) return false;
    decrease_ = point_.value - trial.first.value;
    point_ = std::move(trial.first);
    inverse_ = Symmetric();
    inverse_ = std::move(trial.second).inverse(pool);
    optimality_ = problem_.optimality(point_.X, inverse_);
    return true;
  }

  // Single precision pays on large matrices, if products of the variances stay in its range.
  void begin_sweeps() {
    bool float32 = problem_.size() >= kFloat32From;
    for (Index a = 0; a < problem_.size(); ++a)
      float32 &= std::abs(std::log10(problem_.S[a][a])) < 12;
    if (float32) lassos_.emplace<Float32Lassos>(problem_, point_.X, inverse_);
    if (!float32) lassos_.emplace<Float64Lassos>(problem_, point_.X, inverse_);
  }

  // Sweeps until the gap seems to be `target_gap_`. Returns false if it fell too slowly for that.
  template <class Lassos>
  bool sweep(Lassos& lassos, ThreadPool& pool) {
    double gain = kInfinity, estimate = kInfinity;
    for (Index sweeps = 1; sweeps <= kMaxSweeps; ++sweeps) {
      const double last = std::exchange(gain, lassos.sweep(pool));
      if (std::isnan(gain)) return false;
      // The distance to the optimum falls about geometrically, and gains go with its square.
      const double ratio = std::min(std::sqrt(gain / last), kMaxRate);
      estimate = sweeps == 1 ? gain : gain * square(std::max(ratio, kMinRate) / (1 - ratio));
      const bool cheap = lassos.work() < options_.spare_work;
      if (estimate <= (cheap ? options_.tol : 1) * target_gap_) break;
      if (sweeps >= kMinSweeps && !(gain < 0.9 * last)) break;
    }
    const SparseSymmetric X = lassos.precision();
    bound_ = std::max(bound_, problem_.bound(lassos.covariance(), X, pool));
    move_to(problem_.evaluate(X, pool), point_.value, pool);
    const bool reached = estimate <= target_gap_;
    target_gap_ = estimate * clip(kMargin * gap_tolerance() / gap(), 1e-3, 1);
    return reached && steps_ < kMaxSweepingSteps;
  }

  void newton_step(ThreadPool& pool) {
    has_shrinkage_bound(pool);
    NewtonModel model(problem_, point_.X, inverse_, pool);
    // Solving the model more accurately as the steps shrink keeps convergence superlinear.
    const Vector target = model.minimize(clip(2 * decrease_ / problem_.size(), 1e-4, 1e-2));
    const double derivative = std::min(model.linear_change(target), 0.0);
    const double at_most = point_.value + 8 * kEpsilon * point_.magnitude;
    // Armijo backtracking. An indefinite trial has an infinite value.
    for (Index trial = 0; trial < kMaxTrials; ++trial) {
      const double length = std::ldexp(1.0, -trial);
      if (move_to(problem_.evaluate(model.interpolate(target, length), pool),
                  at_most + kSufficientDecrease * length * derivative, pool)) {
        break;
      }
    }
    raise_bound(pool);
  }

  // Far from the optimum, the dual point that has the signs of `X` may be indefinite.
  void raise_bound(ThreadPool& pool) {
    const double signed_bound = problem_.bound(inverse_, point_.X, pool);
    bound_ = std::max(bound_, signed_bound);
    if (signed_bound == -kInfinity) bound_ = std::max(bound_, problem_.bound(inverse_, {}, pool));
  }

  // False if a step in one entry would gain more than the tolerance. It spares a factorisation.
  bool may_be_optimal() const {
    double max_variance = 0;
    for (Index a = 0; a < problem_.size(); ++a)
      max_variance = std::max(max_variance, inverse_[a][a]);
    return square(optimality_ / max_variance) <=
           100 * gap_tolerance() + square(100 * problem_.epsilon());
  }

  void check(ThreadPool& pool) {
    if (gap() <= gap_tolerance()) return end(Status::kConverged);
    if (steps_ == 0 || lassos_.index() > 0) return;
    const Index idle =
        stall_.update({point_.value, 0, kEpsilon * point_.magnitude, gap(), optimality_, true});
    // A gap below one proves that there is an optimum, by self-concordance.
    const bool exists =
        has_shrinkage_bound(pool) || gap() + 2 * problem_.epsilon() * point_.magnitude < 1;
    if (!exists && seems_unbounded(pool)) return end(Status::kNonFinite);
    if (idle >= std::max(kPatience, steps_ / 4)) end(Status::kStalled);
  }

  bool has_shrinkage_bound(ThreadPool& pool) {
    if (!shrinkage_bound_) shrinkage_bound_ = problem_.shrinkage_bound(pool);
    return *shrinkage_bound_ > -kInfinity;
  }

  // Whether the objective seems to fall without end along the ray through the point. Newton's
  // method cannot follow that further than half the digits.
  bool seems_unbounded(ThreadPool& pool) const {
    const SparseSymmetric& X = point_.X;
    const double derivative = sum(count(X.values), [&](Index e) {
      const Entry at = X.entries[e];
      return at.multiplicity() * (problem_.S[at.row][at.col] * X.values[e] +
                                  problem_.lambda(at) * std::abs(X.values[e]));
    });
    const double level = std::sqrt(problem_.epsilon()) * point_.magnitude;
    // With a semidefinite `S`, any penalty at all stops a ray that has penalised entries.
    const double penalised = sum(count(X.values), [&](Index e) {
      const Entry at = X.entries[e];
      const double scale = std::sqrt(problem_.S[at.row][at.row] * problem_.S[at.col][at.col]);
      return problem_.is_penalised(at) ? at.multiplicity() * scale * std::abs(X.values[e]) : 0;
    });
    return derivative <= level &&
           (derivative + penalised <= level || !problem_.is_semidefinite(pool));
  }

  // Frees the dense work matrices, while other components still run.
  void end(Status found) {
    status = found;
    lassos_ = std::monostate();
    inverse_ = Symmetric();
  }

  Likelihood problem_;
  Options options_;
  Point point_;
  Symmetric inverse_;
  double optimality_ = kNaN, bound_ = -kInfinity, decrease_ = kInfinity;
  std::optional<double> shrinkage_bound_;
  std::variant<std::monostate, Float32Lassos, Float64Lassos> lassos_;
  double target_gap_;
  Index steps_ = 0;
  Stall stall_;
};

}  // namespace jaxprox::covariance
