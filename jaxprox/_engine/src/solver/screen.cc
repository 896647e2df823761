#include "solver/screen.h"

namespace jaxprox {

void Screen::remember(const Vector& slopes, const Vector& gradient) {
  std::swap(last_, earlier_);
  last_.slopes = slopes, last_.gradient = gradient;
  if (earlier_.slopes.empty()) earlier_ = last_;
}

// The bounds hold for any `α` and `β`. Least squares only makes them tight.
void Screen::estimate(const Vector& r, Vector& gradient) {
  const Vector &a = last_.slopes, &b = earlier_.slopes;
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
  const double length = std::sqrt(squares + kTiny) + lost, top = largest + lost;

  const Norms& norms = X_.norms(set_.pool);
  auto slack = [&](Index j) { return std::min(norms.l2[j] * length, norms.l1[j] * top); };
  worst_.resize(gradient.size());
  for (Index j = 0; j < count(gradient); ++j) {
    gradient[j] = alpha * last_.gradient[j] + beta * earlier_.gradient[j];
    worst_[j] = std::abs(gradient[j]) + slack(j);
  }
  for (Index j = 0; set_.penalty.is_bounded() && j < count(gradient); ++j) {
    const Term term = set_.penalty.term(j, 0);
    const double low = gradient[j] - slack(j), high = gradient[j] + slack(j);
    worst_[j] = term.pull(low) > term.pull(high) ? low : high;
  }
}

bool Screen::update(const Vector& slopes, double share, Vector& gradient) {
  // Beside copies of that many columns, a pass over the original would push them out of the cache.
  const bool mostly_copied = set_.X.is_copied() && set_.cost > kMostlyCopied * X_.cost();
  const double budget = mostly_copied ? kInfinity : kMaxScreenCost * X_.cost() - set_.cost;
  if (last_.slopes.empty() || budget < 0) return false;
  estimate(slopes, gradient);
  if (!std::isfinite(total(worst_))) return false;
  read_.resize(gradient.size());
  Indices suspects;
  double cost = 0;
  for (const auto& [pull, block] : set_.penalty.pulled(worst_, share, set_.has)) {
    set_.penalty.each_member(block, [&](Index j) {
      suspects.push_back(j);
      cost += set_.X.cost(j) * (read_[j] || !set_.X.is_copied() ? 1 : kCostOfFirstRead);
    });
  }
  if (cost > budget) return false;
  set_.X.hold(suspects, set_.pool);
  Vector found;
  set_.correlate_columns(suspects, cost, slopes, found);
  for (Index k = 0; k < count(found); ++k)
    gradient[suspects[k]] = found[k], read_[suspects[k]] = true;
  return true;
}

}  // namespace jaxprox
