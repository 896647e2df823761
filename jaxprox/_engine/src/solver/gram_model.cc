#include "solver/model.h"

namespace jaxprox {

void GramModel::keep(const Indices& positions) {
  const Index kept =
      std::lower_bound(positions.begin(), positions.end(), size()) - positions.begin();
  for (Index j = 0; j < kept; ++j) {
    const double* source = gram_.column(positions[j]);
    double* target = gram_.column(j);
    for (Index i = 0; i < kept; ++i) target[i] = source[positions[i]];
  }
  gram_.resize(kept);
}

double GramModel::cost_to_start() const {
  if (size() == set_.size()) return 0;
  const double per_entry = 4 + (hessian_.curvature.coupling() ? hessian_.width() / 4 : 0);
  const double to_store = per_entry * set_.size() * (set_.size() - size());
  if (hessian_.rows.gram) return to_store;
  const double added = set_.cost_of(range(size(), set_.size())), planes = set_.planes;
  const double pairs = hessian_.coupled ? planes * planes : planes;
  const double each = set_.X.cross_cost((set_.cost - added / 2) / planes, added / planes);
  return pairs * (each + hessian_.rows.n) + to_store;
}

void GramModel::start(const Vector& gradient, const Vector& move) {
  extend();
  diagonal_.resize(size());
  for (Index i = 0; i < size(); ++i) diagonal_[i] = entry(i, i);
  slopes_ = gradient;
  follow(range(0, size()), move);
  commit();
}

void GramModel::extend() {
  const Index known = size(), total = set_.size();
  if (known == total) return;
  hessian_.prepare_ties();
  gram_.resize(total);
  const Block gram = gram_.block();
  for (Index j = 0; set_.planes > 1 && j < total; ++j) {
    std::fill(&gram(j < known ? known : 0, j), &gram(total, j), 0.0);
  }

  std::vector<Indices> old(set_.planes), added(set_.planes);
  for (Index i = 0; i < total; ++i) (i < known ? old : added)[set_.plane[i]].push_back(i);
  Vector storage;
  for (Index k = 0; k < set_.planes; ++k) {
    for (Index l = 0; l < set_.planes; ++l) {
      if (added[l].empty() || (k != l && !hessian_.coupled)) continue;
      const double* weights = hessian_.curvature.between(k, l, storage);
      fill(added[l], old[k], weights);
      if (k >= l) fill(added[k], added[l], weights);
    }
  }
}

// Stores the entries between two lists of positions, on both sides of the diagonal.
void GramModel::fill(const Indices& a, const Indices& b, const double* weights) {
  if (a.empty() || b.empty()) return;
  auto columns = [&](Indices positions) {
    for (Index& i : positions) i = set_.column[i];
    return positions;
  };
  const bool symmetric = &a == &b;
  const Indices left = columns(a), right = columns(b);
  const Block gram = gram_.block();
  Scratch<double> storage(set_.planes > 1 ? a.size() * b.size() : 0);
  const Block products = set_.planes > 1 ? Block{storage.data(), count(a), count(b), count(a)}
                                         : gram.part(a[0], b[0], count(a), count(b));
  const Block* known = hessian_.rows.gram;
  if (!known) set_.X.cross(left, symmetric ? left : right, weights, products, set_.pool);
  static constexpr Index kTile = 16, kLongTies = 64;
  Scratch<double> kept(
      hessian_.curvature.coupling() && hessian_.width() >= kLongTies ? a.size() * b.size() : 0);
  const Block overlaps{kept.data(), count(b), count(a), count(b)};
  if (!kept.empty()) hessian_.overlaps(b, a, overlaps);
  set_.pool.each((count(b) + kTile - 1) / kTile, 4.0 * count(a) * count(b), [&](Index tile) {
    const Index first = tile * kTile, last = std::min(first + kTile, count(b));
    for (Index k = symmetric ? first : 0; k < count(a); ++k) {
      for (Index l = first; l < (symmetric ? std::min(last, k + 1) : last); ++l) {
        const Index i = a[k], j = b[l];
        const double whole =
            known ? (*known)(std::max(left[k], right[l]), std::min(left[k], right[l]))
                  : products(k, l);
        gram(i, j) = gram(j, i) =
            i == j ? hessian_.centred(i, whole)
                   : whole - (kept.empty() ? hessian_.overlap(i, j) : overlaps(l, k));
      }
    }
  });
}

void GramModel::slopes(const Indices& positions, Vector& out) {
  out.resize(positions.size());
  for (Index k = 0; k < count(out); ++k) out[k] = slopes_[positions[k]];
}

void GramModel::move(Index first, Index m, const double* changes) {
  double* slopes = slopes_.data();
  for (Index k = 0; k < m; ++k) {
    const double *column = gram_.column(first + k), change = changes[k];
    for (Index i = 0, n = size(); i < n; ++i) slopes[i] += change * column[i];
  }
}

void GramModel::follow(const Indices& positions, const Vector& move) {
  const Index n = size(), parts = ThreadPool::parts_for(1.0 * n * count(move), 4);
  change_.resize(n);
  set_.pool.accumulate(count(move), parts, {change_.data(), n},
                       [&](Index k, Index end, double* own) {
                         for (; k < end; ++k) {
                           const double *column = gram_.column(positions[k]), scale = move[k];
                           if (scale == 0) continue;
                           for (Index i = 0; i < n; ++i) own[i] += scale * column[i];
                         }
                       });
}

double GramModel::propose(const Indices& positions, const Vector& move) {
  follow(positions, move);
  const double slope = sum(count(move), [&](Index k) { return slopes_[positions[k]] * move[k]; });
  const double bend = sum(count(move), [&](Index k) { return change_[positions[k]] * move[k]; });
  return slope + std::max(bend, 0.0) / 2;
}

void GramModel::commit() {
  for (Index i = 0; i < size(); ++i) slopes_[i] += change_[i];
}

void GramModel::multiply(const Indices& positions, const Vector& v, Vector& out) {
  follow(positions, v);
  out.resize(positions.size());
  for (Index k = 0; k < count(out); ++k) out[k] = change_[positions[k]];
}

}  // namespace jaxprox
