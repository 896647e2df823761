// The Hessian of the log determinant, `D ↦ W D W`, on some entries, as in QUIC (Hsieh et al. 2011).
#pragma once

#include "models/covariance/symmetric.h"

namespace jaxprox::covariance {

inline double row_dot(const double* a, const double* b, Index size) {
  return sum(size, [=](Index k) { return a[k] * b[k]; });
}

// `W M W` at the `entries`, at which `M` has the `values`. Elsewhere it is zero.
inline Vector sandwich(const Symmetric& W, const Pattern& entries, const Vector& values,
                       ThreadPool& pool) {
  const Index size = W.size();
  std::vector<std::pair<Indices, Vector>> rows(size);
  for (Index e = 0; e < count(entries); ++e) {
    const auto [a, b] = entries[e];
    if (values[e] == 0) continue;
    rows[a].first.push_back(b), rows[a].second.push_back(values[e]);
    if (a != b) rows[b].first.push_back(a), rows[b].second.push_back(values[e]);
  }
  const double work = 1.0 * size * count(entries);
  Symmetric product(size);
  pool.each(size, 2 * work, [&](Index a) {
    std::fill_n(product[a], size, 0.0);
    add_rows(W, rows[a].first, rows[a].second.data(), size, product[a]);
  });
  product.each_pair(size, [](double& a, double& b) { std::swap(a, b); });
  Vector out(entries.size());
  pool.each(count(entries), work,
            [&](Index e) { out[e] = row_dot(product[entries[e].row], W[entries[e].col], size); });
  return out;
}

// Coordinate descent, which keeps `D W` for the move `D` so far.
class KroneckerSweeps {
 public:
  KroneckerSweeps(const Symmetric& W, const Pattern& entries)
      : W_(W), entries_(entries), product_(Symmetric::zeros(W.size())), rows_(W.size()) {
    for (Index e = 0; e < count(entries); ++e) rows_[entries[e].row].push_back(e);
  }

  // `visit(e, added)` gets what the move has added to an entry's gradient, and returns its step.
  template <class Visit>
  void sweep(std::minstd_rand& random, Visit visit) {
    const Index size = W_.size();
    Indices order = range(0, size);
    Vector column(size);
    shuffle(order, random);
    for (Index a : order) {
      // A row's entries all read one column of the product, so that is copied out once.
      for (Index k = 0; k < size; ++k) column[k] = product_[k][a];
      shuffle(rows_[a], random);
      for (Index e : rows_[a]) {
        const Index b = entries_[e].col;
        const double times = entries_[e].multiplicity();
        const double change = times / 2 * visit(e, times * row_dot(W_[b], column.data(), size));
        if (change == 0) continue;
        add_scaled(product_[a], change, W_[b], size);
        add_scaled(product_[b], change, W_[a], size);
        column[a] = product_[a][a], column[b] = product_[b][a];
      }
    }
  }

 private:
  const Symmetric& W_;
  const Pattern& entries_;
  Symmetric product_;
  std::vector<Indices> rows_;
};

// As `admm` in `quadratic/_splitting.py`. Only the `entries` of `X` move. The gradient, the weights
// of the l1 norm and the result run over them. It also returns whether it met the accuracy.
std::pair<Vector, bool> admm(const Symmetric& X, const Pattern& entries, const Vector& gradient,
                             const Vector& l1, double accuracy, ThreadPool& pool);

}  // namespace jaxprox::covariance
