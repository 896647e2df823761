#include "solver/descent.h"

namespace jaxprox {

bool Iterate::try_move(const Vector& target, double least) {
  Indices moved;
  Vector move;
  moved.reserve(x.size());
  move.reserve(x.size());
  for (Index i = 0; i < count(x); ++i) {
    if (target[i] == x[i]) continue;
    moved.push_back(i);
    move.push_back(target[i] - x[i]);
  }
  if (!(model->propose(moved, move) + set.penalty_change(x, target) < -least)) return false;
  model->commit();
  x = target;
  return true;
}

double Descent::sweep(Iterate& at, const Indices& blocks) {
  const WorkingSet& set = at.set;
  double progress = 0;
  for (Index turn = 0; turn < count(blocks); ++turn) {
    const Index block = blocks[turn];
    if (turn % kVisitsPerCancelCheck == 0) set.pool.check_cancelled();
    if (turn + 2 * kPrefetchDistance < count(blocks) && !set.penalty.has_groups()) {
      const Index* soon = &blocks[turn + kPrefetchDistance];
      set.X.expect(set.column[*soon], set.column[soon[kPrefetchDistance]]);
    }
    if (set.group_weights[block] > 0) {
      progress += visit_group(at, block);
      continue;
    }
    for (Index i = set.starts[block]; i < set.starts[block + 1]; ++i) {
      const double diagonal = at.model->diagonal(i), old = at.x[i];
      double derivative;
      at.model->gradient(i, 1, &derivative);
      const double best = set.terms[i].minimiser(diagonal * old - derivative, diagonal);
      const double change = best - old;
      if (best == old || !std::isfinite(best)) continue;
      at.model->move(i, 1, &change);
      at.x[i] = best;
      progress += (diagonal + set.terms[i].l2) * square(change);
    }
  }
  return progress;
}

// `target_` becomes the proximal gradient step from `from`, whose gradient is `gradient_`.
void Descent::prox_step(const Iterate& at, Index block, const double* from, double bound) {
  const Term* terms = &at.set.terms[at.set.starts[block]];
  double squares = 0, ridge = 0;  // the largest, since a fixed entry has none
  for (Index k = 0; k < count(target_); ++k) {
    ridge = std::max(ridge, terms[k].l2);
    target_[k] =
        clip(shrink(bound * from[k] - gradient_[k], terms[k].l1), terms[k].lower, terms[k].upper);
    squares += square(target_[k]);
  }
  const double weight = at.set.group_weights[block], norm = std::sqrt(squares);
  const double scale = norm > weight ? (1 - weight / norm) / (bound + ridge) : 0;
  for (double& entry : target_) entry *= scale;
}

Descent::GroupHessian& Descent::hessian_of(Iterate& at, Index block) {
  if (hessians_.empty()) hessians_.resize(at.set.has.size());
  GroupHessian& group = hessians_[at.set.blocks[block]];
  if (group.bound > 0) return group;
  const Index first = at.set.starts[block], m = at.set.starts[block + 1] - first;
  for (Index k = 0; k < m; ++k) group.bound = std::max(group.bound, at.model->diagonal(first + k));
  if (m > kMaxSmallGroup) return group;
  group.entries.resize(m * m);
  at.model->block(first, m, group.entries.data());
  for (Index k = 0; k < m; ++k) {  // Gershgorin's bound
    const double* row = &group.entries[k * m];
    group.bound = std::max(group.bound, sum(m, [row](Index l) { return std::abs(row[l]); }));
  }
  return group;
}

void Descent::prepare(Iterate& at) {
  const WorkingSet& set = at.set;
  if (!set.penalty.has_groups() || set.outputs > 1 || !hessians_.empty()) return;
  hessians_.resize(set.has.size());
  set.pool.each(count(set.blocks), set.cost, [&](Index block) {
    if (set.group_weights[block] > 0 && set.starts[block] < set.starts[block + 1] &&
        at.x[set.starts[block]] != 0)
      hessian_of(at, block);
  });
}

bool Descent::move_to_target(Iterate& at, Index first) {
  if (!std::isfinite(dot(target_, target_))) return false;
  for (Index k = 0; k < count(target_); ++k) {
    const double old = std::exchange(at.x[first + k], target_[k]);
    target_[k] -= old;
  }
  at.model->move(first, count(target_), target_.data());
  return true;
}

double Descent::visit_group(Iterate& at, Index block) {
  const Index first = at.set.starts[block], m = at.set.starts[block + 1] - first;
  double* x = at.x.data() + first;
  auto is_zero = [m](const double* v) {
    return std::all_of(v, v + m, [](double a) { return a == 0; });
  };
  gradient_.resize(m);
  target_.resize(m);
  at.model->gradient(first, m, gradient_.data());
  if (is_zero(x) && (prox_step(at, block, x, 1), is_zero(target_.data()))) return 0;

  GroupHessian& group = hessian_of(at, block);
  if (group.entries.empty()) return step_in_large_group(at, block, group.bound);
  // With the group's own Hessian, many steps cost less than reading its columns once more.
  current_.assign(x, x + m);
  double first_move = 0;
  for (int turn = 0; turn < kMaxStepsInGroup; ++turn) {
    prox_step(at, block, current_.data(), group.bound);
    double squares = 0;
    for (Index k = 0; k < m; ++k) {
      const double change = target_[k] - current_[k], *row = &group.entries[k * m];
      for (Index l = 0; l < m; ++l) gradient_[l] += change * row[l];
      squares += square(change);
    }
    current_ = target_;
    if (turn == 0) first_move = squares;
    if (!(squares > kGroupReduction * first_move)) break;
  }
  return move_to_target(at, first) ? group.bound * first_move : 0;
}

// A proximal gradient step, with backtracking on the Lipschitz `bound`.
double Descent::step_in_large_group(Iterate& at, Index block, double& bound) {
  const Index first = at.set.starts[block], m = at.set.starts[block + 1] - first;
  double* x = at.x.data() + first;
  current_.assign(x, x + m);
  for (int turn = 0;; ++turn) {
    prox_step(at, block, current_.data(), bound);
    if (!move_to_target(at, first)) return 0;
    at.model->gradient(first, m, target_.data());
    double squares = 0, second_derivative = 0, trace = 0;
    for (Index k = 0; k < m; ++k) {
      squares += square(x[k] - current_[k]);
      second_derivative += (x[k] - current_[k]) * (target_[k] - gradient_[k]);
      trace += at.model->diagonal(first + k);
    }
    if (!(second_derivative > kLipschitzSlack * bound * squares) || bound >= trace ||
        turn == kMaxStepsInGroup) {
      return bound * squares;
    }
    bound = std::min(second_derivative / squares, trace);
  }
}

void extrapolate(Iterate& at, const std::vector<Vector>& sweeps) {
  const Index m = count(sweeps) - 1, size = count(at.x);
  if (m < 2) return;
  std::vector<Vector> moves(m, Vector(size));
  for (Index i = 0; i < size; ++i) {
    const double unit = std::sqrt(at.model->diagonal(i));
    for (Index k = 0; k < m; ++k) moves[k][i] = unit * (sweeps[k + 1][i] - sweeps[k][i]);
  }
  Vector entries(m * m), mix(m, 1);
  const Block products{entries.data(), m, m, m};
  for (Index k = 0; k < m; ++k) {
    for (Index l = 0; l <= k; ++l)
      products(k, l) = dot(moves[k], moves[l]) * (1 + (k == l) * kAndersonRidge);
  }
  if (!finish_cholesky(products, 0)) return;
  solve_lower(products, mix.data());
  solve_upper(products, mix.data());
  mix = normalised(std::move(mix));
  Vector target = at.x;
  for (Index i = 0; i < size; ++i) {
    const Term& term = at.set.terms[i];
    if (at.x[i] == 0 || !term.is_smooth_at(at.x[i])) continue;
    for (Index k = 0; k < m; ++k) target[i] += mix[k] * (sweeps[k + 1][i] - at.x[i]);
    target[i] = term.project_on_orthant(target[i], at.x[i]);
  }
  at.try_move(target);
}

}  // namespace jaxprox
