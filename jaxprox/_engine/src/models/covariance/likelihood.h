// The graphical lasso on one connected component: its objective, and the bounds from its dual.
#pragma once

#include "core/convergence.h"
#include "models/covariance/cholesky.h"

namespace jaxprox::covariance {

// The arrays of a call. Both matrices are whole, and symmetric but for rounding.
struct Input {
  Index order;
  Numbers S, weights;  // or one weight for all
  bool penalize_diagonal;
  double strength;

  // The strength of the penalty on an entry. An infinite weight holds even at the strength zero.
  double reach(Index slot) const {
    const double weight = weights[weights.size() == 1 ? 0 : slot];
    return weight == kInfinity ? weight : strength * weight;
  }
  // The solution is zero between the components of `|S| > reach`.
  // Reference: Mazumder and Hastie, "Exact Covariance Thresholding into Connected Components for
  // Large-Scale Graphical Lasso".
  std::vector<Indices> components() const;
  // The mean of both halves of a `matrix`, at these variables.
  Symmetric part(const Numbers& matrix, const Indices& variables) const;
};

struct Point {
  SparseSymmetric X;
  double value = kInfinity;
  double magnitude = 0;  // of the terms of `value`, which its rounding error follows
};

// `tr(S X) − log det X + Σ reach_ij |X_ij|`. The diagonal of `X` is positive, so its penalty is
// part of `S` here, and its reach is zero.
class Likelihood {
 public:
  Likelihood(const Input& input, const Indices& variables);

  Index size() const { return S.size(); }
  double reach(Entry at) const { return at.row == at.col ? 0 : reaches(at.row)[at.col]; }
  // One row of them, whose entry on the diagonal means nothing.
  const double* reaches(Index row) const {
    return uniform_.empty() ? reach_[row] : uniform_.data();
  }
  double epsilon() const { return single_ ? std::numeric_limits<float>::epsilon() : kEpsilon; }

  // `X` as the results will hold it, with its value and the factor that gave it.
  std::pair<Point, Cholesky> evaluate(const SparseSymmetric& X, ThreadPool& pool) const;
  // `‖x − prox(x − gradient)‖∞` over the triangle of `X`, whose inverse is `W`.
  double optimality(const SparseSymmetric& X, const Symmetric& W) const;

  // `log det V + size` is below the optimum for each `V` within reach of `S`. This takes the one
  // nearest to `W` that the signs of `X` allow at the optimum. It is −∞ if that is indefinite.
  template <class T>
  double bound(const Table<T>& W, const SparseSymmetric& X, ThreadPool& pool) const {
    Symmetric V(size());
    pool.each(size(), 2.0 * size() * size(), [&](Index a) {
      const double *s = S[a], *reach = reaches(a);
      for (Index b = 0; b < a; ++b) V[a][b] = clip(W[a][b], s[b] - reach[b], s[b] + reach[b]);
      V[a][a] = s[a];
    });
    for (Index e = 0; e < count(X.values); ++e) {
      const auto [a, b] = X.entries[e];
      V[a][b] = S[a][b] + std::copysign(reach({a, b}), X.values[e]);
    }
    return bound(std::move(V), pool);
  }
  // A bound from `S` alone, shrunk evenly off the diagonal. If finite, it proves that there is an
  // optimum.
  double floor(ThreadPool& pool) const;
  // Whether `S` is positive semidefinite but for rounding, as a sample covariance is.
  bool is_semidefinite(ThreadPool& pool) const;
  bool is_penalised(Entry at) const {
    return (at.row == at.col ? on_diagonal_[at.row] : reach(at)) > 0;
  }
  // Whether only the given `S` itself is within reach.
  bool is_unpenalised() const;

  Symmetric S;

 private:
  double bound(Symmetric V, ThreadPool& pool) const;
  // The bound at `S`, with its diagonal and the rest multiplied by these.
  double bound(double diagonal, double rest, ThreadPool& pool) const;

  Symmetric reach_;
  Vector uniform_, on_diagonal_;
  bool single_;
};

}  // namespace jaxprox::covariance
