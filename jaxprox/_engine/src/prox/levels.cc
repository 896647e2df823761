// Operators that cut entries at one level: the max norm of groups, the balls and the simplex.
#include "prox/prox.h"

namespace jaxprox {
namespace {

constexpr double kOnBoundary = 1e-12;  // relative, for the rounding of a projection

// The `τ` at which `Σ max(heights − τ, 0) = total`, by Michelot's method. It uses up `heights`.
double water_level(Vector& heights, double total) {
  double level = -kInfinity;
  for (Index size = count(heights), before = 0; size != before && size > 0;) {
    level = (jaxprox::total(heights.data(), size) - total) / size;
    before = std::exchange(size, 0);
    for (Index k = 0; k < before; ++k) heights[size] = heights[k], size += heights[k] > level;
  }
  return level;
}

class GroupLinf final : public Prox {
 public:
  GroupLinf(Indices labels, Vector weights)
      : labels_(std::move(labels)), weights_(std::move(weights)), order_(range(0, count(labels_))) {
    std::stable_sort(order_.begin(), order_.end(),
                     [&](Index a, Index b) { return labels_[a] < labels_[b]; });
  }

  std::unique_ptr<Prox> restricted(const Indices& coordinates) const override {
    return std::make_unique<GroupLinf>(entries_at<Indices>(labels_, coordinates), weights_);
  }

  // Moreau's identity: the prox takes off the projection onto an l1 ball.
  void apply(Vector& v, double t) const override {
    Vector sizes;
    each_group([&](Span<const Index> members, double weight) {
      const double radius = threshold(t, weight);
      if (radius == 0) return;
      sizes.clear();
      for (Index c : members) sizes.push_back(std::abs(v[c]));
      const double level = total(sizes) <= radius ? 0 : water_level(sizes, radius);
      for (Index c : members) v[c] = level > 0 ? clip(v[c], -level, level) : 0;
    });
  }

  double value(const Vector& x) const override {
    double found = 0;
    each_group([&](Span<const Index> members, double weight) {
      if (weight < kInfinity) found += weight * largest(x, members);
    });
    return found;
  }

  Manifold manifold(const Vector& x, const Vector&, double t) const override {
    Manifold found;
    each_group([&](Span<const Index> members, double weight) {
      const double slope = threshold(t, weight), top = slope > 0 ? largest(x, members) : kInfinity;
      if (top == 0) return;
      bool tied = false;
      for (Index c : members) {
        if (std::abs(x[c]) != top) continue;
        found.add(c, tied, sign_of(x[c]), tied ? 0 : slope * sign_of(x[c])), tied = true;
      }
      const Index of_top = found.clusters - 1;
      if (tied) found.add_edge();
      for (Index c : members) {
        if (std::abs(x[c]) == top) continue;
        found.add(c, false, 1, 0);
        if (tied) found.add_edge(of_top, 1), found.add_edge(of_top, -1);
      }
    });
    return found;
  }

 private:
  static double largest(const Vector& x, Span<const Index> members) {
    double top = 0;
    for (Index c : members) top = std::max(top, std::abs(x[c]));
    return top;
  }

  template <class Visit>
  void each_group(Visit visit) const {
    for (Index first = 0, end = 0; first < count(order_); first = end) {
      const Index label = labels_[order_[first]];
      while (end < count(order_) && labels_[order_[end]] == label) ++end;
      visit(Span<const Index>{&order_[first], end - first}, weights_[label]);
    }
  }

  Indices labels_;
  Vector weights_;
  Indices order_;
};

// Its `radius` bounds a sum over all coordinates, so it restricts to itself.
template <class Set>
struct BoundedSet : Prox {
  explicit BoundedSet(double radius) : radius(radius) {}

  std::unique_ptr<Prox> restricted(const Indices&) const final {
    return std::make_unique<Set>(radius);
  }
  double value(const Vector&) const final { return 0; }
  bool is_set() const final { return true; }

  // Whether a point of this `norm` lies on the boundary, and the loss would have it leave.
  bool binds(double norm, const Vector& x, const Vector& gradient) const {
    return norm >= (1 - kOnBoundary) * radius && dot(x, gradient) <= 0;
  }

  double radius;
};

// Heights are taken from the top, and the result is rescaled, so that its sum keeps its digits
// however far `v` is from the simplex.
void project_on_simplex(Vector& v, double radius) {
  double top = -kInfinity;
  for (double entry : v) top = std::max(top, entry);
  Vector heights;
  for (double entry : v) {
    if (entry - top >= -radius) heights.push_back(entry - top);
  }
  const double level = water_level(heights, radius);
  for (double& entry : v) entry = std::max(entry - top - level, 0.0);
  const double reached = total(v);
  for (double& entry : v) entry *= reached > 0 ? radius / reached : 0;
}

Manifold face_of_polytope(const Vector& x) {
  Manifold found;
  for (Index c = 0; c < count(x); ++c) {
    if (x[c] != 0) found.add(c, false, 1, 0).normal = sign_of(x[c]), found.add_edge();
  }
  return found;
}

Manifold whole_space(Index size) {
  Manifold found;
  for (Index c = 0; c < size; ++c) found.add(c, false, 1, 0);
  return found;
}

struct Simplex final : BoundedSet<Simplex> {
  using BoundedSet::BoundedSet;

  // Rounding alone must not lift the zeros of a point that is on the simplex already.
  void apply(Vector& v, double) const override {
    const bool inside = std::abs(total(v) - radius) <= 4 * kEpsilon * radius &&
                        std::all_of(v.begin(), v.end(), [](double a) { return a >= 0; });
    if (!inside) project_on_simplex(v, radius);
  }
  double support(const Vector& v) const override {
    return v.empty() ? 0 : radius * *std::max_element(v.begin(), v.end());
  }
  Manifold manifold(const Vector& x, const Vector&, double) const override {
    return face_of_polytope(x);
  }
};

struct L1Ball final : BoundedSet<L1Ball> {
  using BoundedSet::BoundedSet;

  static double norm(const Vector& x) {
    return sum(count(x), [&](Index c) { return std::abs(x[c]); });
  }
  void apply(Vector& v, double) const override {
    if (norm(v) <= (1 + 4 * kEpsilon) * radius) return;
    Vector sizes = v;
    for (double& size : sizes) size = std::abs(size);
    project_on_simplex(sizes, radius);
    for (Index c = 0; c < count(v); ++c) v[c] = sign_of(v[c]) * sizes[c];
  }
  double support(const Vector& v) const override {
    double top = 0;
    for (double entry : v) top = std::max(top, std::abs(entry));
    return radius * top;
  }
  Manifold manifold(const Vector& x, const Vector& gradient, double) const override {
    return binds(norm(x), x, gradient) ? face_of_polytope(x) : whole_space(count(x));
  }
};

struct L2Ball final : BoundedSet<L2Ball> {
  using BoundedSet::BoundedSet;

  bool is_sparse() const override { return false; }
  void apply(Vector& v, double) const override {
    const double norm = std::sqrt(dot(v, v));
    for (Index c = 0; norm > radius && c < count(v); ++c) v[c] *= radius / norm;
  }
  double support(const Vector& v) const override { return radius * std::sqrt(dot(v, v)); }

  // The sphere curves the Lagrangian by its multiplier.
  Manifold manifold(const Vector& x, const Vector& gradient, double) const override {
    Manifold found = whole_space(radius > 0 ? count(x) : 0);
    if (radius == 0 || !binds(std::sqrt(dot(x, x)), x, gradient)) return found;
    const double multiplier = -dot(x, gradient) / dot(x, x);
    for (auto& member : found.members) {
      member.normal = x[member.position] / radius, member.hessian_diagonal = multiplier;
    }
    found.add_hessian = [multiplier](const Vector& v, Vector& out) {
      add_scaled(out.data(), multiplier, v.data(), count(v));
    };
    return found;
  }
};

}  // namespace

std::unique_ptr<Prox> make_group_linf(const PenaltyData& data) {
  return std::make_unique<GroupLinf>(data.groups(), weights_of(data, data.num_groups));
}
std::unique_ptr<Prox> make_simplex(const PenaltyData& data) {
  return std::make_unique<Simplex>(weights_of(data, 1)[0]);
}
std::unique_ptr<Prox> make_l1_ball(const PenaltyData& data) {
  return std::make_unique<L1Ball>(weights_of(data, 1)[0]);
}
std::unique_ptr<Prox> make_l2_ball(const PenaltyData& data) {
  return std::make_unique<L2Ball>(weights_of(data, 1)[0]);
}

namespace operations {

// Marks the `number` largest positive scores, and any that tie with the last of them.
void largest(const Call& call) {
  const Numbers scores = call.in.numbers("scores");
  const Numbers chosen = call.out.numbers("chosen", scores.size());
  const Index number = call.in.integer("number");
  Vector positive;
  for (Index k = 0; k < scores.size(); ++k) {
    if (scores[k] > 0) positive.push_back(scores[k]);
  }
  double least = 0;
  if (number > 0 && number < static_cast<Index>(positive.size())) {
    std::nth_element(positive.begin(), positive.end() - number, positive.end());
    least = *(positive.end() - number);
  }
  for (Index k = 0; k < scores.size(); ++k) {
    chosen.set(k, number > 0 && scores[k] > 0 && scores[k] >= least);
  }
}

}  // namespace operations
}  // namespace jaxprox
