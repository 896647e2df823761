// Safe screening: proving that coordinates stay at zero without reading their columns.
#pragma once

#include "solver/working_set.h"

namespace jaxprox {

// Along a path the row gradient `r` is nearly a combination `α r₁ + β r₂` of those at the last two
// passes. With `e` for the rest, `x_jᵀ r` lies within `‖x_j‖ ‖e‖` of the same combination of those
// passes' gradients, by Hölder's inequality.
class Screen {
 public:
  Screen(const Matrix& X, const WorkingSet& set) : X_(X), set_(set) {}

  void remember(const Vector& row_gradient, const Vector& gradient) {
    std::swap(last_, earlier_);
    last_.row_gradient = row_gradient, last_.gradient = gradient;
    if (earlier_.row_gradient.empty()) earlier_ = last_;
  }

  // Works out the gradient of every block outside the working set that `fraction` of the strength
  // may fail to hold at zero, and estimates the rest. False if a whole pass is the better choice.
  bool update(const Vector& row_gradient, double fraction, Vector& gradient) {
    // Beside copies of that many columns, a pass over the original would push them out of the
    // cache.
    const bool mostly_copied = set_.X.is_copied() && set_.cost > kMostlyCopied * X_.cost();
    const double budget = mostly_copied ? kInfinity : kMaxScreenCost * X_.cost() - set_.cost;
    if (last_.row_gradient.empty() || budget < 0) return false;
    estimate(row_gradient, gradient);
    if (!std::isfinite(total(worst_))) return false;
    read_.resize(gradient.size());
    Indices unscreened;
    double cost = 0;
    for (const auto& [ratio, block] : set_.penalty.kkt_candidates(worst_, fraction, set_.has)) {
      set_.penalty.each_member(block, [&](Index j) {
        unscreened.push_back(j);
        cost += set_.X.cost(j) * (read_[j] || !set_.X.is_copied() ? 1 : kCostOfFirstRead);
      });
    }
    if (cost > budget) return false;
    set_.X.hold(unscreened, set_.pool);
    Vector found;
    set_.correlate_columns(unscreened, cost, row_gradient, found);
    for (Index k = 0; k < count(found); ++k)
      gradient[unscreened[k]] = found[k], read_[unscreened[k]] = true;
    return true;
  }

 private:
  struct Pass {
    Vector row_gradient, gradient;
  };

  // The bounds hold for any `α` and `β`. Least squares only makes them tight.
  void estimate(const Vector& r, Vector& gradient) {
    const Vector &a = last_.row_gradient, &b = earlier_.row_gradient;
    const double aa = dot(a, a), ab = dot(a, b), bb = dot(b, b), ar = dot(a, r);
    const double apart = bb - ab * (ab / aa);
    const double beta = apart > kCollinear * bb ? (dot(b, r) - ab * (ar / aa)) / apart : 0;
    const double alpha = (ar - beta * ab) / aa;
    double squares = 0, largest = 0;
#pragma omp simd reduction(+ : squares) reduction(max : largest)
    for (Index i = 0; i < count(r); ++i) {
      const double e = std::abs(r[i] - alpha * a[i] - beta * b[i]);
      squares += e * e;
      largest = e > largest ? e : largest;
    }
    const double lost =
        kGradientRounding * (std::abs(alpha) * std::sqrt(aa) + std::abs(beta) * std::sqrt(bb));
    const double length = std::sqrt(squares + kTiny) + lost, max_error = largest + lost;

    const Norms& norms = X_.norms(set_.pool);
    auto slack = [&](Index j) { return std::min(norms.l2[j] * length, norms.l1[j] * max_error); };
    worst_.resize(gradient.size());
    for (Index j = 0; j < count(gradient); ++j) {
      gradient[j] = alpha * last_.gradient[j] + beta * earlier_.gradient[j];
      worst_[j] = std::abs(gradient[j]) + slack(j);
    }
    for (Index j = 0; set_.penalty.is_bounded() && j < count(gradient); ++j) {
      const Term term = set_.penalty.term(j, 0);
      const double low = gradient[j] - slack(j), high = gradient[j] + slack(j);
      worst_[j] = term.descent_rate(low) > term.descent_rate(high) ? low : high;
    }
  }

  const Matrix& X_;
  const WorkingSet& set_;
  Pass last_, earlier_;
  Vector worst_;            // the gradient within the bounds that is nearest to a violation
  std::vector<char> read_;  // the columns that screening has had to read before
};

}  // namespace jaxprox
