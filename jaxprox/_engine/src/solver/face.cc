#include "solver/face.h"

namespace jaxprox {
namespace {

// Calls `visit(begin, end)` for each run of equal labels.
template <class Visit>
void each_run(const Indices& labels, Visit visit) {
  for (Index begin = 0, end = 0; begin < count(labels); begin = end) {
    while (end < count(labels) && labels[end] == labels[begin]) ++end;
    visit(begin, end);
  }
}

}  // namespace

Face::Face(Iterate& at, RowProducts* by_rows) : at_(at), by_rows_(by_rows) {
  const WorkingSet& set = at.set;
  for (Indices* list : {&positions_, &blocks_}) list->reserve(set.size());
  for (Vector* list : {&diagonal_, &radial_}) list->reserve(set.size());
  for (Index b = 0; b < count(set.blocks); ++b) {
    const Index first = set.starts[b], last = set.starts[b + 1];
    double isotropic = 0, norm = 1;
    if (set.group_weights[b] > 0) {
      norm = std::sqrt(sum(last - first, [&](Index k) { return square(at.x[first + k]); }));
      if (norm == 0) continue;
      isotropic = set.group_weights[b] / norm;
    }
    for (Index i = first; i < last; ++i) {
      if (!set.terms[i].is_smooth_at(at.x[i])) continue;
      positions_.push_back(i);
      blocks_.push_back(b);
      diagonal_.push_back(set.terms[i].l2 + isotropic);
      radial_.push_back(std::sqrt(isotropic) * at.x[i] / norm);
    }
  }
}

void Face::find_descent() {
  at_.model->gradient(positions_, descent_);
  for (Index k = 0; k < count(positions_); ++k) {
    const double x = at_.x[positions_[k]], l1 = at_.set.terms[positions_[k]].l1;
    descent_[k] = -(descent_[k] + std::copysign(l1, x) + diagonal_[k] * x);
  }
}

bool Face::factorised(Factor& factor) {
  Indices slots(at_.x.size());
  for (Index k = 0; k < count(positions_); ++k) slots[positions_[k]] = k;
  auto entry = [&](Index i, Index j) {
    const Index k = slots[i], l = slots[j];
    const double of_loss =
        at_.model->entry(i, j) + (k == l && !at_.ridge.empty() ? at_.ridge[i] : 0);
    if (blocks_[k] != blocks_[l]) return of_loss;
    return of_loss +
           std::max((k == l) * diagonal_[k] - radial_[k] * radial_[l], k == l ? 0 : -kInfinity);
  };
  if (at_.set.penalty.has_groups()) factor.clear();
  direction_ = descent_;
  const bool solved = factor.solve(positions_, entry, direction_);
  if (!solved) direction_.assign(descent_.size(), 0);
  return solved;
}

void Face::multiply(const Vector& v, Vector& product) {
  at_.set.pool.check_cancelled();
  by_rows_ ? by_rows_->multiply(positions_, v, product)
           : at_.model->multiply(positions_, v, product);
  each_run(blocks_, [&](Index begin, Index end) {
    double along = 0;
    for (Index k = begin; k < end; ++k) along += radial_[k] * v[k];
    for (Index k = begin; k < end; ++k) product[k] += diagonal_[k] * v[k] - along * radial_[k];
  });
}

bool Face::solve_accurately(double epsilon, Vector& v) {
  const Index m = count(positions_);
  double unit = 0;  // so that squares neither overflow nor vanish
  for (Index i : positions_) unit = std::isnan(v[i]) ? v[i] : std::max(unit, std::abs(v[i]));
  if (unit == 0) return true;
  for (Index i : positions_) descent_.push_back(v[i] / unit);
  conjugate_gradients(std::pow(epsilon, kSensitivityAim), 0, kSensitivityCgSteps(m), 0);
  Vector product;
  multiply(direction_, product);
  for (Index k = 0; k < m; ++k) v[positions_[k]] = unit * direction_[k];
  const double size = sum(m, [&](Index k) { return square(descent_[k]) / hessian_diagonal(k); });
  const double left =
      sum(m, [&](Index k) { return square(descent_[k] - product[k]) / hessian_diagonal(k); });
  return left <= std::pow(epsilon, kSensitivityDemand) * size;
}

void Face::truncated(const Truncation& rule, Factor* factor, Vector& v) {
  const Index m = count(positions_);
  descent_ = entries_at(v, positions_);
  for (Index k = 0; k < m; ++k) diagonal_[k] += rule.ridge * at_.model->diagonal(positions_[k]);
  const double first = std::sqrt(dot(descent_, descent_));
  double total_gain = 0;
  Vector lengths(m), edges(m);
  auto finished = [&](const Vector& residual, double gain) {
    total_gain += gain;
    if ((products_ + 1) * gain <= std::max(rule.gain_fraction * total_gain, rule.gain)) return true;
    if (rule.crossings == kInfinity) return false;
    find_edges(lengths, edges);
    const Index crossing =
        std::count_if(lengths.begin(), lengths.end(), [](double a) { return a <= 1; });
    const double allowed = crossing > 0 ? rule.residual_if_crossing : rule.residual;
    return crossing >= rule.crossings || std::sqrt(dot(residual, residual)) <= allowed * first ||
           std::sqrt(dot(direction_, direction_)) >= rule.radius;
  };
  if (m > 0 && !(factor && factorised(*factor))) {
    conjugate_gradients(rule.size, 0, rule.steps, 0, finished);
  }
  std::fill(v.begin(), v.end(), 0);
  set_entries(v, positions_, direction_);
}

// The squared norm, weighted by the diagonal, of what projection will cut off the direction.
double Face::overshoot() const {
  double total = 0;
  for (Index k = 0; k < count(positions_); ++k) {
    const Term& term = at_.set.terms[positions_[k]];
    const double x = at_.x[positions_[k]], moved = x + direction_[k];
    const double kept = term.l1 > 0 && x * moved < 0 ? 0 : clip(moved, term.lower, term.upper);
    if (kept != moved) total += hessian_diagonal(k) * square(moved - kept);
  }
  return total;
}

// With Jacobi preconditioning. `ridge` is added in proportion to the diagonal.
bool Face::conjugate_gradients(double reduction, double enough, Index max_products, double ridge,
                               const Finished& finished) {
  const Index m = count(positions_);
  Vector residual = descent_, scaled(m), search(m), product, inverses(m);
  direction_.assign(m, 0);
  for (Index k = 0; k < m; ++k) inverses[k] = 1 / hessian_diagonal(k);
  for (double previous = kInfinity; products_ < max_products; ++products_) {
    for (Index k = 0; k < m; ++k) scaled[k] = inverses[k] * residual[k];
    const double size = dot(residual, scaled);
    if (products_ == 0) enough = std::max(enough, reduction * size);
    if (size <= enough) return true;
    if (by_rows_ && overshoot() > kMaxOvershoot * size) return false;
    for (Index k = 0; k < m; ++k) search[k] = scaled[k] + size / previous * search[k];
    multiply(search, product);
    for (Index k = 0; k < m; ++k) product[k] += ridge * hessian_diagonal(k) * search[k];
    for (Index k = 0; !at_.ridge.empty() && k < m; ++k) {
      product[k] += at_.ridge[positions_[k]] * search[k];
    }
    const double length = size / dot(search, product);
    if (!(length > 0 && length < kInfinity)) return false;
    add_scaled(direction_.data(), length, search.data(), m);
    add_scaled(residual.data(), -length, product.data(), m);
    previous = size;
    if (finished && finished(residual, length * size / 2)) return true;
  }
  return false;
}

// For each position, the step length at which it leaves the face, and its value there. A group
// leaves, for zero, when it has turned by a right angle.
void Face::find_edges(Vector& lengths, Vector& edges) const {
  each_run(blocks_, [&](Index begin, Index end) {
    double inward = 0, squares = 0;
    for (Index k = begin; k < end; ++k) {
      const double x = at_.x[positions_[k]], d = direction_[k];
      const Term& term = at_.set.terms[positions_[k]];
      const double bound = d > 0 ? term.upper : term.lower;
      edges[k] = term.l1 > 0 && x * d < 0 && x * bound <= 0 ? 0 : bound;
      lengths[k] = d == 0 ? kInfinity : (edges[k] - x) / d;
      inward -= x * d;
      squares += x * x;
    }
    if (at_.set.group_weights[blocks_[begin]] == 0 || !(inward > 0)) return;
    for (Index k = begin; k < end; ++k) {
      lengths[k] = std::min(lengths[k], squares / inward);
      edges[k] = 0;
    }
  });
}

bool Face::advance() {
  const Index m = count(positions_);
  const double gain = dot(descent_, direction_);
  if (!(gain > 0 && gain < kInfinity)) return false;
  Vector lengths(m), edges(m), target = at_.x;
  find_edges(lengths, edges);
  auto try_length = [&](double length, double least) {
    for (Index k = 0; k < m; ++k) {
      const Index i = positions_[k];
      const double moved = at_.x[i] + length * direction_[k];
      target[i] = length >= lengths[k]
                      ? edges[k]
                      : clip(moved, at_.set.terms[i].lower, at_.set.terms[i].upper);
    }
    return at_.try_move(target, least);
  };
  // Up to the first edge the step is sure to help, unless the penalty is curved. A longer one,
  // with each coordinate stopped at its own edge, has to do better than that.
  const double first = std::min(1.0, *std::min_element(lengths.begin(), lengths.end()));
  // A factor pivots cheaply along a direction without curvature. Conjugate gradients would pay a
  // whole solve for each edge.
  const bool pivots = products_ == 0 && !(first > kUnboundedEdge);
  double length = 1;
  for (int cut = 0; cut < kMaxFaceCuts && length > first && !pivots; ++cut, length /= kFaceCut) {
    if (try_length(length, gain * first * (1 - first / 2))) return true;
  }
  if (try_length(first, 0)) return first < 1;
  length = first / kFaceCut;
  for (int cut = 0; at_.set.penalty.has_groups() && cut < kMaxFaceCuts; ++cut, length /= kFaceCut) {
    if (try_length(length, 0)) break;
  }
  return false;
}

}  // namespace jaxprox
