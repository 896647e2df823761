// The model by "covariance updates" (Friedman et al. 2010): a visit reads a column of `H`.
#pragma once

#include "solver/model.h"

namespace jaxprox {

class GramModel final : public Model {
 public:
  explicit GramModel(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  Index size() const { return gram_.size(); }
  void clear() { gram_.resize(0); }

  void keep(const Indices& positions) {
    const Index kept =
        std::lower_bound(positions.begin(), positions.end(), size()) - positions.begin();
    for (Index j = 0; j < kept; ++j) {
      const double* source = gram_.column(positions[j]);
      double* target = gram_.column(j);
      for (Index i = 0; i < kept; ++i) target[i] = source[positions[i]];
    }
    gram_.resize(kept);
  }

  // Of the entries that `start` would have to add.
  double cost_to_start() const {
    if (size() == set_.size()) return 0;
    const double per_entry =
        kGramStoreCost + (hessian_.of_rows.coupling() ? hessian_.width() / kCouplingsPerCost : 0);
    const double to_store = per_entry * set_.size() * (set_.size() - size());
    if (hessian_.rows.gram) return to_store;
    const double added = set_.cost_of(range(size(), set_.size())), outputs = set_.outputs;
    const double pairs = hessian_.coupled ? outputs * outputs : outputs;
    const double each = set_.X.cross_cost((set_.cost - added / 2) / outputs, added / outputs);
    return pairs * (each + hessian_.rows.n) + to_store;
  }

  void start(const Vector& gradient, const Vector& move) {
    extend();
    diagonal_.resize(size());
    for (Index i = 0; i < size(); ++i) diagonal_[i] = entry(i, i);
    gradient_ = gradient;
    follow(range(0, size()), move);
    commit();
  }

  void gradient(Index first, Index m, double* out) override {
    std::copy_n(&gradient_[first], m, out);
  }
  void gradient(const Indices& positions, Vector& out) override {
    out = entries_at(gradient_, positions);
  }
  double diagonal(Index i) const override { return diagonal_[i]; }
  double entry(Index i, Index j) override { return gram_.column(j)[i]; }

  void move(Index first, Index m, const double* changes) override {
    if (m == 1) return add_scaled(gradient_.data(), *changes, gram_.column(first), size());
    add_columns(gradient_.data(), size(), changes, m,
                [&](Index k) { return gram_.column(first + k); });
  }

  double propose(const Indices& positions, const Vector& move) override {
    follow(positions, move);
    const double derivative =
        sum(count(move), [&](Index k) { return gradient_[positions[k]] * move[k]; });
    const double second_derivative =
        sum(count(move), [&](Index k) { return change_[positions[k]] * move[k]; });
    return derivative + std::max(second_derivative, 0.0) / 2;
  }

  void commit() override { add_scaled(gradient_.data(), 1.0, change_.data(), size()); }
  void multiply(const Indices& positions, const Vector& v, Vector& out) override {
    follow(positions, v);
    out = entries_at(change_, positions);
  }

 private:
  void extend() {
    const Index known = size(), total = set_.size();
    if (known == total) return;
    hessian_.prepare_q();
    gram_.resize(total);
    const Block gram = gram_.block();
    for (Index j = 0; set_.outputs > 1 && j < total; ++j) {
      std::fill(&gram(j < known ? known : 0, j), &gram(total, j), 0.0);
    }

    std::vector<Indices> old(set_.outputs), added(set_.outputs);
    for (Index i = 0; i < total; ++i) (i < known ? old : added)[set_.output[i]].push_back(i);
    Vector storage;
    for (Index k = 0; k < set_.outputs; ++k) {
      for (Index l = 0; l < set_.outputs; ++l) {
        if (added[l].empty() || (k != l && !hessian_.coupled)) continue;
        const double* weights = hessian_.of_rows.between(k, l, storage);
        fill(added[l], old[k], weights);
        if (k >= l) fill(added[k], added[l], weights);
      }
    }
  }

  // Stores the entries between two lists of positions, on both sides of the diagonal.
  void fill(const Indices& a, const Indices& b, const double* weights) {
    if (a.empty() || b.empty()) return;
    const bool symmetric = &a == &b;
    const Indices left = entries_at<Indices>(set_.column, a),
                  right = entries_at<Indices>(set_.column, b);
    const Block gram = gram_.block();
    Scratch<double> storage(set_.outputs > 1 ? a.size() * b.size() : 0);
    const Block products = set_.outputs > 1 ? Block{storage.data(), count(a), count(b), count(a)}
                                            : gram.part(a[0], b[0], count(a), count(b));
    const Block* known = hessian_.rows.gram;
    if (!known) set_.X.cross(left, symmetric ? left : right, weights, products, set_.pool);

    const bool blocked = hessian_.of_rows.coupling() && hessian_.width() >= kRankWorthBlocking;
    Scratch<double> kept(blocked ? a.size() * b.size() : 0);
    const Block q_inners{kept.data(), count(b), count(a), count(b)};
    if (blocked) hessian_.q_inners(b, a, q_inners);
    set_.pool.each(
        (count(b) + kGramTile - 1) / kGramTile, kGramStoreCost * count(a) * count(b),
        [&](Index tile) {
          const Index first = tile * kGramTile, last = std::min(first + kGramTile, count(b));
          for (Index k = symmetric ? first : 0; k < count(a); ++k) {
            for (Index l = first; l < (symmetric ? std::min(last, k + 1) : last); ++l) {
              const Index i = a[k], j = b[l];
              const double whole = known ? known->symmetric(left[k], right[l]) : products(k, l);
              gram(i, j) = gram(j, i) =
                  i == j ? hessian_.centred(i, whole)
                         : whole - (blocked ? q_inners(l, k) : hessian_.q_inner(i, j));
            }
          }
        });
  }

  void follow(const Indices& positions, const Vector& move) {
    const Index n = size(), parts = ThreadPool::parts_for(1.0 * n * count(move), kMaxGramParts);
    change_.resize(n);
    set_.pool.accumulate(count(move), parts, {change_.data(), n},
                         [&](Index k, Index end, double* own) {
                           add_columns(own, n, move.data() + k, end - k,
                                       [&](Index l) { return gram_.column(positions[k + l]); });
                         });
  }

  Hessian& hessian_;
  const WorkingSet& set_;
  Square gram_;
  Vector diagonal_, gradient_, change_;
};

}  // namespace jaxprox
