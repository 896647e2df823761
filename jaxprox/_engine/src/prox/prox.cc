#include "prox/prox.h"

namespace jaxprox {
namespace {

constexpr int kMaxDualNormSteps = 100;
constexpr double kShortStep = 1e-6;  // of `x`: far above its rounding, and far below most entries

double largest_size(const Vector& v) {
  double largest = 0;
  for (double entry : v) largest = std::max(largest, std::abs(entry));
  return largest;
}

}  // namespace

// The least strength, `from` on, whose prox leaves of `v` only a `rest` that costs nothing. The
// length of that rest is convex in the strength, so Newton's method comes from below.
double Prox::vanishing_strength(const Vector& v, double from, Vector& rest) const {
  double t = from, margin = 2 * kEpsilon;
  for (int turn = 0; turn < kMaxDualNormSteps && !std::isnan(t); ++turn) {
    apply(rest = v, t);
    const double cost = value(rest);
    if (cost == 0) return t;
    const double step = dot(rest, rest) / cost;
    // The margin carries it across the root.
    t += step < margin * t ? std::exchange(margin, 2 * margin) * t : step;
  }
  return kInfinity;
}

Dual Prox::dual(const Vector& x, const Vector& gradient, double t) const {
  Vector v(x.size()), moved(x.size()), rest;
  for (Index c = 0; c < count(x); ++c) v[c] = -gradient[c], moved[c] = x[c] + v[c];
  apply(moved, t);
  add_scaled(moved.data(), -1.0, x.data(), count(x));
  const double needed = is_set() ? t : vanishing_strength(v, t, rest);
  const double scale = largest_size(rest) > 0 ? 0 : needed > t ? t / needed : 1;
  return {scale, std::max(value(x, t) + support(v) - scale * dot(v, x), 0.0), largest_size(moved)};
}

double Prox::lambda_max(Vector gradient) const {
  Vector rest = gradient;
  apply(rest, kInfinity);
  add_scaled(gradient.data(), -1.0, rest.data(), count(rest));
  return vanishing_strength(gradient, 0, rest);
}

Vector Prox::scores(const Vector& x, const Vector& gradient, double t) const {
  if (!is_sparse()) return Vector(x.size(), 1);
  const double size = largest_size(x), steepest = largest_size(gradient);
  const double step = size > 0 && steepest > 0 ? kShortStep * size / steepest : 1;
  Vector moved = x;
  add_scaled(moved.data(), -step, gradient.data(), count(x));
  apply(moved, step * t);
  const double unit = largest_size(moved) * kShortStep + kTiny;
  for (double& entry : moved) entry = std::abs(entry) / unit;
  raise_scores(moved);
  return moved;
}

std::vector<char> Prox::free(Index size, double t) const {
  std::vector<char> found(size);
  if (is_set()) return found;
  Vector probe(size);  // irregular, so that no entry is the mean of its neighbours
  for (Index c = 0; c < size; ++c) probe[c] = std::sqrt(c + 2.0);
  Vector kept = probe;
  apply(kept, t > 0 ? kInfinity : 0);
  for (Index c = 0; c < size; ++c) found[c] = kept[c] == probe[c];
  return found;
}

Vector weights_of(const PenaltyData& data, Index size) {
  const Numbers& given = data.group_weights;
  require(given.size() <= 1 || given.size() == size, "group_weights",
          "has the wrong number of entries.");
  Vector weights(size, 1);
  for (Index i = 0; given.size() > 0 && i < size; ++i) {
    weights[i] = data.like.rounded(given[given.size() > 1 ? i : 0]);
  }
  return weights;
}

std::unique_ptr<Prox> make_prox(const PenaltyData& data) {
  // By the `_engine_name` of each Python class.
  constexpr std::pair<std::string_view, MakeProx*> kAll[] = {
      {"tree", make_tree},
      {"slope", make_slope},
      {"total_variation", make_total_variation},
      {"group_linf", make_group_linf},
      {"l1_ball", make_l1_ball},
      {"l2_ball", make_l2_ball},
      {"simplex", make_simplex}};
  return data.is_separable() ? nullptr : by_name(kAll, data.first_term, "first_term")(data);
}

}  // namespace jaxprox
