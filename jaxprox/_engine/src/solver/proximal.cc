#include "solver/proximal.h"

namespace jaxprox {
namespace {

// The values of clusters, which are pooled where they have crossed an edge, as in isotonic
// regression. Zero is one more cluster, which nothing moves.
class Pools {
 public:
  Pools(Vector values, Vector weights)
      : values_(std::move(values)),
        weights_(std::move(weights)),
        signs_(values_.size() + 1, 1),
        parents_(range(0, count(signs_))) {
    values_.push_back(0), weights_.push_back(kInfinity);
  }

  // How far it is from an edge, with a sign.
  double margin(const Manifold::Edge& edge) {
    return value(edge.cluster) - edge.sign * value(other(edge));
  }
  double value(Index k) { return root(k), signs_[k] * values_[parents_[k]]; }

  // False if they are one pool already.
  bool join(const Manifold::Edge& edge) {
    Index a = root(edge.cluster), b = root(other(edge));
    const double sign = signs_[edge.cluster] * edge.sign * signs_[other(edge)];
    if (a == b) return false;
    if (weights_[a] < weights_[b]) std::swap(a, b);
    weights_[a] += weights_[b];
    values_[a] += weights_[b] / weights_[a] * (sign * values_[b] - values_[a]);
    parents_[b] = a, signs_[b] = sign;
    return true;
  }

 private:
  Index other(const Manifold::Edge& edge) const {
    return edge.other < 0 ? count(values_) - 1 : edge.other;
  }
  Index root(Index k) {
    while (parents_[parents_[k]] != parents_[k])
      signs_[k] *= signs_[parents_[k]], parents_[k] = parents_[parents_[k]];
    return parents_[k];
  }

  Vector values_, weights_, signs_;
  Indices parents_;
};

}  // namespace

void Proximal::start(const Vector& gradient) {
  all_ = range(0, set_.size());
  centre_ = at_.x, first_gradient_ = gradient_ = gradient;
  double largest = 0;
  for (Index i : all_) largest = std::max(largest, at_.model->diagonal(i));
  least_lipschitz_ = kMinLipschitz * largest;
  lipschitz_ = clip(lipschitz_, largest, largest * count(all_));
  restart();
}

void Proximal::restart() { ahead_ = at_.x, gradient_ahead_ = gradient_, momentum_ = 1; }

void Proximal::multiply(const Indices& positions, const Vector& v, Vector& out) {
  set_.pool.check_cancelled();
  at_.model->multiply(positions, v, out), ++products_;
}

double Proximal::step() {
  const Index size = count(all_);
  double squares, curvature;
  for (;; lipschitz_ = std::max(curvature, kLipschitzGrowth * lipschitz_)) {
    next_ = ahead_;
    add_scaled(next_.data(), -1 / lipschitz_, gradient_ahead_.data(), size);
    set_.prox->apply(next_, set_.penalty.strength() / lipschitz_);
    move_ = next_;
    add_scaled(move_.data(), -1.0, ahead_.data(), size);
    multiply(all_, move_, product_);
    squares = dot(move_, move_), curvature = dot(move_, product_) / squares;
    if (!(curvature > lipschitz_)) break;
  }
  const double residual = square(lipschitz_) * squares;
  if (curvature < lipschitz_ / 2)
    lipschitz_ = std::max(kLipschitzDecay * lipschitz_, least_lipschitz_);

  // The gradient test of O'Donoghue and Candès (2015) drops momentum that points uphill.
  Vector& x = at_.x;
  if (sum(size, [&](Index i) { return move_[i] * (next_[i] - x[i]); }) < 0) momentum_ = 1;
  const double before = std::exchange(momentum_, (1 + std::sqrt(1 + 4 * square(momentum_))) / 2);
  const double weight = (before - 1) / momentum_;
  for (Index i = 0; i < size; ++i) {
    const double gradient = gradient_ahead_[i] + product_[i];
    ahead_[i] = next_[i] + weight * (next_[i] - x[i]);
    gradient_ahead_[i] = gradient + weight * (gradient - gradient_[i]);
    gradient_[i] = gradient;
  }
  x.swap(next_);
  return residual;
}

double Proximal::noise() const {
  return square(kIterateRounding * kEpsilon) *
         (square(lipschitz_) * dot(at_.x, at_.x) + dot(first_gradient_, first_gradient_));
}

double Proximal::gain() const {
  return -set_.penalty_change(centre_, at_.x) - sum(count(all_), [&](Index i) {
    return (first_gradient_[i] + gradient_[i]) / 2 * (at_.x[i] - centre_[i]);
  });
}

double Proximal::rounding() const {
  return kValueNoise * kEpsilon * sum(count(all_), [&](Index i) {
           const double x = std::abs(at_.x[i]);
           return x *
                  (std::abs(gradient_[i]) + kValueNoise * kEpsilon * at_.model->diagonal(i) * x);
         });
}

// Conjugate gradients over the clusters, with Jacobi's preconditioner. A boundary is kept by
// projecting the residual (Gould, Hribar and Nocedal 2001).
Vector Proximal::direction(const Manifold& manifold, const Vector& diagonal, double reduction,
                           Index max_products, double ridge, double& decrement) {
  const auto& members = manifold.members;
  const Index m = manifold.clusters;
  Indices positions;
  Vector residual(m), normal(m), found(m), search(m), curved(m), spread(members.size());
  for (const auto& [i, cluster, sign, gradient, hessian_diagonal, along] : members) {
    positions.push_back(i);
    residual[cluster] -= sign * (gradient_[i] + gradient);
    normal[cluster] += along;
  }
  auto scaled = [&](const Vector& a, const Vector& b) {
    return sum(m, [&](Index k) { return a[k] * b[k] / diagonal[k]; });
  };
  const double normal_size = scaled(normal, normal);
  double enough = 0, previous = kInfinity;
  for (Index turn = 0; turn < max_products; ++turn) {
    if (normal_size > 0)
      add_scaled(residual.data(), -scaled(normal, residual) / normal_size, normal.data(), m);
    const double size = scaled(residual, residual);
    if (turn == 0) enough = reduction * size;
    if (!(size > enough)) break;
    for (Index k = 0; k < m; ++k)
      search[k] = residual[k] / diagonal[k] + size / previous * search[k];
    for (Index k = 0; k < count(spread); ++k)
      spread[k] = members[k].sign * search[members[k].cluster];
    multiply(positions, spread, product_);
    if (manifold.add_hessian) manifold.add_hessian(spread, product_);
    for (Index k = 0; k < m; ++k) curved[k] = ridge * diagonal[k] * search[k];
    for (Index k = 0; k < count(spread); ++k)
      curved[members[k].cluster] += members[k].sign * product_[k];
    const double length = size / dot(search, curved);
    if (!(length > 0 && length < kInfinity)) break;
    add_scaled(found.data(), length, search.data(), m);
    add_scaled(residual.data(), -length, curved.data(), m);
    decrement += length * size, previous = size;
  }
  return found;
}

// Moves to these values of the clusters, unless the objective would rise.
bool Proximal::try_values(const Manifold& manifold, const Vector& values) {
  const Vector& x = at_.x;
  next_ = x;
  for (const auto& member : manifold.members)
    next_[member.position] = member.sign * values[member.cluster];
  if (set_.prox->is_set()) set_.prox->apply(next_, 0);
  move_ = next_;
  add_scaled(move_.data(), -1.0, x.data(), count(x));
  multiply(all_, move_, product_);
  const double change = dot(gradient_, move_) + std::max(dot(move_, product_), 0.0) / 2;
  if (!(change + set_.penalty_change(x, next_) <= rounding())) return false;
  at_.x.swap(next_);
  add_scaled(gradient_.data(), 1.0, product_.data(), count(x));
  restart();
  return true;
}

// Tries a few lengths, and last that of the first edge. Returns whether it has moved onto an edge.
bool Proximal::advance(const Manifold& manifold, const Vector& direction, const Vector& diagonal) {
  Vector start(manifold.clusters), values, sides;
  for (const auto& member : manifold.members)
    start[member.cluster] = member.sign * at_.x[member.position];
  Pools here(start, diagonal), moves(direction, diagonal);
  double first = 1;
  const Manifold::Edge* nearest = nullptr;
  for (const auto& edge : manifold.edges) {
    const double margin = sides.emplace_back(here.margin(edge)),
                 length = -margin / moves.margin(edge);
    if (length > 0 && length < first) first = length, nearest = &edge;
  }
  // Pooling can undo every split of a cluster at once, so few edges are met one at a time.
  double length = count(sides) <= kFewEdges ? first : 1;
  for (int cut = 0; cut <= kMaxFaceCuts; ++cut, length /= kFaceCut) {
    const bool to_nearest = nearest && (length <= first || cut == kMaxFaceCuts);
    add_scaled((values = start).data(), to_nearest ? first : length, direction.data(),
               count(start));
    Pools pools(values, diagonal);
    bool joined = to_nearest && pools.join(*nearest), changed = true;
    for (int pass = 0; pass < kMaxPoolingPasses && std::exchange(changed, false); ++pass) {
      for (Index e = 0; e < count(sides); ++e) {
        changed |= pools.margin(manifold.edges[e]) * sides[e] < 0 && pools.join(manifold.edges[e]);
      }
      joined |= changed;
    }
    for (Index k = 0; k < count(values); ++k) values[k] = pools.value(k);
    if (try_values(manifold, values)) return joined;
    if (to_nearest) break;
  }
  return false;
}

double Proximal::gain_behind_ties(const Manifold& manifold) const {
  double gain = 0;
  for (Index k = 1; set_.penalty.strength() < kInfinity && k < count(manifold.members); ++k) {
    const auto &a = manifold.members[k - 1], &b = manifold.members[k];
    const double flatter =
        std::min(at_.model->diagonal(a.position), at_.model->diagonal(b.position));
    if (a.cluster == b.cluster && flatter > kZeroColumn)
      gain += square(kEpsilon * lipschitz_ * at_.x[a.position]) / flatter;
  }
  return gain;
}

double Proximal::newton_step(double reduction, Index max_products, double ridge) {
  const Index budget = products_ + max_products;
  for (double first = kNaN;;) {
    const Manifold manifold = set_.prox->manifold(at_.x, gradient_, set_.penalty.strength());
    Vector diagonal(manifold.clusters);
    for (const auto& member : manifold.members)
      diagonal[member.cluster] += at_.model->diagonal(member.position) + member.hessian_diagonal;
    for (double& entry : diagonal) entry = entry > kZeroColumn ? entry : lipschitz_;
    double decrement = 0;
    const Index limit = std::min(max_products, kAccurateCgSteps(manifold.clusters));
    const Vector found = direction(manifold, diagonal, reduction, limit, ridge, decrement);
    if (std::isnan(first)) first = decrement, hidden_gain_ = gain_behind_ties(manifold);
    if (!(decrement > 0 && advance(manifold, found, diagonal)) || products_ >= budget) return first;
  }
}

}  // namespace jaxprox
