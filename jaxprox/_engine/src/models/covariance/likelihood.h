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
  double lambda(Index slot) const {
    const double weight = weights[weights.size() == 1 ? 0 : slot];
    return weight == kInfinity ? weight : strength * weight;
  }

  // Exact thresholding (Mazumder and Hastie 2012): the solution is zero between the components of
  // `|S| > λ`.
  std::vector<Indices> components() const {
    UnionFind sets(order);
    S.typed([&](const auto* row) {
      for (Index i = 0; i < order; ++i, row += order) {
        if (weights.size() == 1) {
          sets.join_where(i, order,
                          [row, t = lambda(0)](Index j) { return std::abs(1.0 * row[j]) > t; });
        } else {
          sets.join_where(i, order,
                          [&](Index j) { return std::abs(1.0 * row[j]) > lambda(i * order + j); });
        }
      }
    });
    return sets.components();
  }

  // The mean of both halves of a `matrix`, at these variables.
  Symmetric part(const Numbers& matrix, const Indices& variables) const {
    Symmetric own(count(variables));
    for (Index a = 0; a < own.size(); ++a) {
      for (Index b = 0; b < own.size(); ++b)
        own[a][b] = matrix[variables[a] * order + variables[b]];
    }
    own.each_pair(own.size(),
                  [](double& lower, double& upper) { lower = upper = (lower + upper) / 2; });
    return own;
  }
};

struct Point {
  SparseSymmetric X;
  double value = kInfinity;
  double magnitude = 0;  // of the terms of `value`, which its rounding error follows
};

// `tr(S X) − log det X + Σ λ_ij |X_ij|`. The diagonal of `X` is positive, so its penalty is
// part of `S` here, and its λ is zero.
class Likelihood {
 public:
  Likelihood(const Input& input, const Indices& variables)
      : S(input.part(input.S, variables)),
        on_diagonal_(size()),
        float32_(input.S.type == Type::kFloat) {
    for (Index a = 0; input.penalize_diagonal && a < size(); ++a) {
      S[a][a] += on_diagonal_[a] = input.lambda(variables[a] * (input.order + 1));
    }
    if (input.weights.size() == 1) {
      uniform_.assign(size(), input.lambda(0));
      return;
    }
    lambda_ = input.part(input.weights, variables);
    for (Index a = 0; a < size(); ++a) {
      for (Index b = 0; b < size(); ++b) {
        if (lambda_[a][b] != kInfinity) lambda_[a][b] *= input.strength;
      }
    }
  }

  Index size() const { return S.size(); }
  double lambda(Entry at) const { return at.row == at.col ? 0 : lambda_row(at.row)[at.col]; }
  // Its entry on the diagonal means nothing.
  const double* lambda_row(Index row) const {
    return uniform_.empty() ? lambda_[row] : uniform_.data();
  }
  double epsilon() const { return float32_ ? std::numeric_limits<float>::epsilon() : kEpsilon; }

  // `X` as the results will hold it, with its value and the factor that gave it.
  std::pair<Point, Cholesky> evaluate(const SparseSymmetric& X, ThreadPool& pool) const {
    Point point{{}, 0, 0};
    for (Index e = 0; e < count(X.values); ++e) {
      const Entry at = X.entries[e];
      const double x = float32_ ? static_cast<float>(X.values[e]) : X.values[e];
      if (x == 0) continue;
      point.X.add(at, x);
      const double linear = at.multiplicity() * S[at.row][at.col] * x;
      const double penalty = at.multiplicity() * lambda(at) * std::abs(x);
      point.value += linear + penalty;
      point.magnitude += 2 * std::abs(linear) + penalty;
    }
    Cholesky factor(point.X.dense(size()), pool);
    point.value -= factor.log_determinant();
    if (!std::isfinite(point.value)) point.value = kInfinity;
    point.magnitude += std::abs(point.value);
    return {std::move(point), std::move(factor)};
  }

  // `‖x − prox(x − gradient)‖∞` over the triangle of `X`, whose inverse is `W`.
  double optimality(const SparseSymmetric& X, const Symmetric& W) const {
    double worst = 0;
    for (Index a = 0; a < size(); ++a) {
      const double *s = S[a], *w = W[a], *lambda = lambda_row(a);
      // Exact off the support, and on it a lower bound unless the step crosses zero.
#pragma omp simd reduction(max : worst)
      for (Index b = 0; b < a; ++b)
        worst = std::max(worst, 2 * (std::abs(s[b] - w[b]) - lambda[b]));
    }
    for (Index e = 0; e < count(X.values); ++e) {
      const auto [a, b] = X.entries[e];
      const double x = X.values[e], gradient = S[a][b] - W[a][b];
      const double next = a == b ? shrink(x - gradient + on_diagonal_[a], on_diagonal_[a])
                                 : shrink(x - 2 * gradient, 2 * lambda({a, b}));
      worst = std::max(worst, std::abs(x - next));
    }
    return worst;
  }

  // `log det V + size` is below the optimum for each `V` with `|V − S| ≤ λ`. This takes the one
  // nearest to `W` that the signs of `X` allow at the optimum. It is −∞ if that is indefinite.
  template <class T>
  double bound(const Table<T>& W, const SparseSymmetric& X, ThreadPool& pool) const {
    Symmetric V(size());
    pool.each(size(), 2.0 * size() * size(), [&](Index a) {
      const double *s = S[a], *lambda = lambda_row(a);
      for (Index b = 0; b < a; ++b) V[a][b] = clip(W[a][b], s[b] - lambda[b], s[b] + lambda[b]);
      V[a][a] = s[a];
    });
    for (Index e = 0; e < count(X.values); ++e) {
      const auto [a, b] = X.entries[e];
      V[a][b] = S[a][b] + std::copysign(lambda({a, b}), X.values[e]);
    }
    return bound(std::move(V), pool);
  }

  // A bound from `S` alone, shrunk evenly off the diagonal. If finite, it proves that there is an
  // optimum.
  double shrinkage_bound(ThreadPool& pool) const {
    double fraction = 1;
    for (Index a = 0; a < size(); ++a) {
      for (Index b = 0; b < a; ++b) {
        if (S[a][b] != 0) fraction = std::min(fraction, lambda({a, b}) / std::abs(S[a][b]));
      }
    }
    return bound(1 - 4 * size() * epsilon(), 1 - fraction,
                 pool);  // rounding must not pass for proof
  }

  // Whether `S` is positive semidefinite but for rounding, as a sample covariance is.
  bool is_semidefinite(ThreadPool& pool) const {
    return bound(1 + 4 * size() * epsilon(), 1, pool) > -kInfinity;
  }

  bool is_penalised(Entry at) const {
    return (at.row == at.col ? on_diagonal_[at.row] : lambda(at)) > 0;
  }

  // Whether the given `S` is the only feasible point of the dual.
  bool is_unpenalised() const {
    for (Index a = 0; a < size(); ++a) {
      if (is_penalised({a, a})) return false;
      if (std::any_of(lambda_row(a), lambda_row(a) + a, [](double r) { return r != 0; }))
        return false;
    }
    return true;
  }

  Symmetric S;

 private:
  double bound(Symmetric V, ThreadPool& pool) const {
    const double log_determinant = Cholesky(std::move(V), pool).log_determinant();
    return std::isfinite(log_determinant) ? log_determinant + size() : -kInfinity;
  }

  // The bound at `S`, with its diagonal and the rest multiplied by these.
  double bound(double diagonal, double rest, ThreadPool& pool) const {
    Symmetric V(size());
    for (Index a = 0; a < size(); ++a) {
      for (Index b = 0; b <= a; ++b) V[a][b] = (a == b ? diagonal : rest) * S[a][b];
    }
    return bound(std::move(V), pool);
  }

  Symmetric lambda_;
  Vector uniform_, on_diagonal_;
  bool float32_;
};

}  // namespace jaxprox::covariance
