// QUIC's model of the graphical lasso around a point, and how to minimise it.
#pragma once

#include "models/covariance/kronecker.h"
#include "models/covariance/likelihood.h"
#include "solver/sweeps.h"

namespace jaxprox::covariance {

// As `Subproblem` on `Kronecker` in `jaxprox/quadratic`. Vectors run over the working set.
class NewtonModel {
 public:
  // The working set is the support of `X` and the entries with the largest KKT violations.
  NewtonModel(const Likelihood& problem, const SparseSymmetric& X, const Symmetric& inverse,
              ThreadPool& pool)
      : problem_(problem), W_(inverse), pool_(pool), X_(X.dense(problem.size())) {
    X_.mirror();
    const Index size = problem.size();
    auto kkt_violation = [&](Index a, Index b) {
      const double excess =
          kViolationMargin * std::abs(problem.S[a][b] - W_[a][b]) - problem.lambda({a, b});
      return X_[a][b] == 0 && excess > 0 ? excess / std::sqrt(W_[a][a] * W_[b][b]) : 0;
    };
    Vector violations;
    for (Index a = 0; a < size; ++a) {
      for (Index b = 0; b < a; ++b) {
        if (const double own = kkt_violation(a, b)) violations.push_back(own);
      }
    }
    const Index capacity = std::max({count(X.values), size * size / 64, kMinAdded});
    double least = kTiny;
    if (capacity < count(violations)) {
      std::nth_element(violations.begin(), violations.begin() + capacity, violations.end(),
                       std::greater<>());
      least = violations[capacity];
    }
    for (Index a = 0; a < size; ++a) {
      for (Index b = 0; b <= a; ++b) {
        if (X_[a][b] != 0 || kkt_violation(a, b) >= least) add({a, b});
      }
    }
  }

  // A point at which the decrease still to be had is `accuracy` times that achieved.
  // Coordinate descent finds the face, and where it is slow, Newton steps on that face finish.
  Vector minimize(double accuracy) {
    Candidate at{centre_, gradient_, 0};
    Index rounds = kMaxRounds;
    // Conjugate gradients cope with a few nearly singular directions, and ADMM with many.
    if (num_inflated(kNearlySingular) >= kAdmmFraction * W_.size()) {
      auto [x, done] = admm(X_, entries_, gradient_, l1_, accuracy, pool_);
      if (done) return x;
      at = candidate(std::move(x)), rounds = kRoundsAfterAdmm;
    }
    for (Index round = 0; round < rounds; ++round) {
      const double before = at.value;
      if (sweep(at, accuracy)) break;
      // Sweeps can undo a projected step, so every fourth is an active-set step to a breakpoint.
      at = face_step(at, -accuracy * at.value, round % 4 == 3);
      if (!(at.value < before)) break;
    }
    return at.x;
  }

  // The change of the objective on the way to `x`, if the likelihood were linear.
  double linear_change(const Vector& x) const {
    return sum(count(x), [&](Index e) {
      return gradient_[e] * (x[e] - centre_[e]) + l1_[e] * (std::abs(x[e]) - std::abs(centre_[e]));
    });
  }

  SparseSymmetric interpolate(const Vector& x, double length) const {
    SparseSymmetric X{entries_, x};
    for (Index e = 0; length < 1 && e < count(x); ++e) {
      X.values[e] = centre_[e] + length * (x[e] - centre_[e]);
    }
    return X;
  }

 private:
  static constexpr Index kMaxRounds = 20, kRoundsAfterAdmm = 2, kSweepsPerRound = 20,
                         kMaxCgSteps = 250;
  static constexpr Index kMaxPivots = 8, kMaxBacktracks = 8, kMinAdded = 96;
  static constexpr double kViolationMargin = 1.02;  // admits entries that are about to violate
  static constexpr double kCollinear = 10, kNearlySingular = 100;  // variance inflation factors
  static constexpr double kAdmmFraction = 0.125;

  struct Candidate {
    Vector x, gradient;
    double value;
  };

  void add(Entry at) {
    const auto [a, b] = at;
    entries_.push_back(at);
    centre_.push_back(X_[a][b]);
    gradient_.push_back(at.multiplicity() * (problem_.S[a][b] - W_[a][b]));
    l1_.push_back(at.multiplicity() * problem_.lambda(at));
    hessian_diagonal_.push_back(a == b ? square(W_[a][a])
                                       : 2 * (W_[a][a] * W_[b][b] + square(W_[a][b])));
  }

  // How many variables have a variance inflation factor above this.
  double num_inflated(double factor) const {
    return sum(W_.size(), [&](Index a) { return X_[a][a] * W_[a][a] > factor; });
  }

  Candidate candidate(Vector x) const {
    Vector move(x.size());
    for (Index e = 0; e < count(x); ++e) move[e] = x[e] - centre_[e];
    Vector gradient = multiply(move);
    const double value = linear_change(x) + dot(move, gradient) / 2;
    for (Index e = 0; e < count(x); ++e) gradient[e] += gradient_[e];
    return {std::move(x), std::move(gradient), value};
  }

  // Without positive curvature, which rounding can hide, a lower value need not mean descent.
  bool improves(const Candidate& other, const Candidate& best) const {
    return other.value < best.value && other.value >= linear_change(other.x);
  }

  // Returns whether the sweeps were enough. If so, only the `x` of `at` is up to date.
  bool sweep(Candidate& at, double accuracy) {
    Sweeps sweeps({accuracy, -at.value});
    KroneckerSweeps kronecker(W_, entries_);
    const bool done = sweeps.run(kSweepsPerRound, [&] {
      kronecker.sweep(random_, [&](Index e, double added) {
        pool_.check_cancelled();
        const Term term{l1_[e], 0, -kInfinity, kInfinity};
        return sweeps.step(term, at.x[e], at.gradient[e] + added, hessian_diagonal_[e]);
      });
    });
    // With nearly collinear variables, small gains of the sweeps do not prove a small error.
    if (done && num_inflated(kCollinear) == 0) return true;
    at = candidate(at.x);
    const Vector r = residual(at);
    return done && dot(r, precondition(at.x, r)) / 2 <= -accuracy * at.value;
  }

  // Projected Newton: entries that would change sign stop at zero, and the system is solved again
  // without them. If that finds nothing lower, the first step is cut back instead.
  Candidate face_step(const Candidate& start, double tolerance, bool cautious) const {
    Candidate base = start, best = start;
    Vector first;
    for (Index pivot = 0; pivot < (cautious ? 8 : 1) * kMaxPivots; ++pivot) {
      const Vector direction = solve_on_face(base, tolerance);
      const double length = first_breakpoint(base.x, direction);
      if (pivot == 0) first = direction;
      base = candidate(projected_step(base.x, direction, cautious ? std::min(length, 1.0) : 1));
      if (improves(base, best)) best = base;
      if (!(length <= 1)) break;
    }
    // Up to the first breakpoint the step is sure to descend.
    const double safe = first_breakpoint(start.x, first);
    double length = 1;
    for (Index cut = 0; cut < kMaxBacktracks && !(best.value < start.value); ++cut) {
      length = length > safe ? std::max(length / 3, safe) : length / 3;
      if (cut == kMaxBacktracks - 3) length = std::min(length, safe);
      Candidate shorter = candidate(projected_step(start.x, first, length));
      if (improves(shorter, best)) best = std::move(shorter);
    }
    return best;
  }

  // Minus the gradient of the model and the penalty, on the face.
  Vector residual(const Candidate& at) const {
    Vector r(at.x.size());
    for (Index e = 0; e < count(r); ++e) {
      if (is_free(at.x, e)) r[e] = -at.gradient[e] - std::copysign(l1_[e], at.x[e]);
    }
    return r;
  }

  // Preconditioned conjugate gradients, truncated since the face may be the wrong one.
  Vector solve_on_face(const Candidate& at, double tolerance) const {
    Vector r = residual(at), direction = precondition(at.x, r), step(r.size());
    double size = dot(r, direction), gained = 0;
    for (Index k = 0; k < kMaxCgSteps && size / 2 > std::max(1e-3 * gained, k > 0 ? tolerance : 0);
         ++k) {
      const Vector product = multiply(direction);
      const double length = size / dot(direction, product);
      if (!(length > 0 && length < kInfinity)) break;
      for (Index e = 0; e < count(r); ++e) {
        if (is_free(at.x, e)) step[e] += length * direction[e], r[e] -= length * product[e];
      }
      gained += length * size / 2;
      const Vector z = precondition(at.x, r);
      const double ratio = dot(r, z) / size;
      for (Index e = 0; e < count(r); ++e) direction[e] = z[e] + ratio * direction[e];
      size *= ratio;
    }
    return step;
  }

  Vector multiply(const Vector& v) const {
    Vector out = sandwich(W_, entries_, v, pool_);
    for (Index e = 0; e < count(out); ++e) out[e] *= entries_[e].multiplicity();
    return out;
  }

  // `X ⊗ X` on the face of `x`: the inverse if every entry is free, and else a bound on it.
  Vector precondition(const Vector& x, Vector r) const {
    for (Index e = 0; e < count(r); ++e) r[e] /= entries_[e].multiplicity();
    r = sandwich(X_, entries_, r, pool_);
    for (Index e = 0; e < count(r); ++e) r[e] = is_free(x, e) ? r[e] : 0;
    return r;
  }

  // The length at which the first penalised entry reaches zero.
  double first_breakpoint(const Vector& x, const Vector& direction) const {
    double least = kInfinity;
    for (Index e = 0; e < count(x); ++e) {
      if (l1_[e] > 0 && x[e] * direction[e] < 0) least = std::min(least, -x[e] / direction[e]);
    }
    return least;
  }

  Vector projected_step(Vector x, const Vector& direction, double length) const {
    for (Index e = 0; e < count(x); ++e) {
      const bool stops = l1_[e] > 0 && x[e] * direction[e] < 0 && -x[e] / direction[e] <= length;
      x[e] = stops ? 0 : x[e] + length * direction[e];
    }
    return x;
  }

  bool is_free(const Vector& x, Index e) const { return x[e] != 0 || l1_[e] == 0; }

  const Likelihood& problem_;
  const Symmetric& W_;
  ThreadPool& pool_;
  Symmetric X_;
  Pattern entries_;
  Vector centre_, gradient_, l1_, hessian_diagonal_;
  std::minstd_rand random_;
};

}  // namespace jaxprox::covariance
