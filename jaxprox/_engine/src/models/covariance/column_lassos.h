// Block coordinate ascent on the dual (Friedman, Hastie and Tibshirani 2008): a lasso for each
// column of `W = X⁻¹` in turn.
#pragma once

#include "models/covariance/likelihood.h"
#include "solver/sweeps.h"

namespace jaxprox::covariance {

// `W` is stored as `T`. Reading it takes most of the time, which single precision halves.
template <class T>
class ColumnLassos {
 public:
  // `W` starts as far from `S` towards the `inverse` of `X` as `|W − S| ≤ λ` allows. That is
  // positive definite if `S` is semidefinite.
  ColumnLassos(const Likelihood& problem, const SparseSymmetric& X, const Symmetric& inverse)
      : problem_(problem), size_(problem.size()), W_(size_), columns_(size_), column_(size_) {
    const Symmetric& S = problem.S;
    double fraction = 1;
    for (Index a = 0; a < size_; ++a) {
      const double* lambda = problem.lambda_row(a);
      for (Index b = 0; b < a; ++b) {
        const double distance = std::abs(inverse[a][b] - S[a][b]);
        if (lambda[b] > 0 && fraction * distance > lambda[b]) fraction = lambda[b] / distance;
      }
    }
    for (Index a = 0; a < size_; ++a) {
      const double *s = S[a], *lambda = problem.lambda_row(a);
      for (Index b = 0; b < size_; ++b) {
        W_[a][b] = s[b] + clip(fraction * (inverse[a][b] - s[b]), -lambda[b], lambda[b]);
      }
      W_[a][a] = s[a];
    }
    for (Index e = 0; e < count(X.values); ++e) {
      if (const auto [a, b] = X.entries[e]; a == b) columns_[a].diagonal = X.values[e];
    }
    for (Index e = 0; e < count(X.values); ++e) {
      if (const auto [a, b] = X.entries[e]; a != b) {
        columns_[a].add(b, -X.values[e] / columns_[a].diagonal);
        columns_[b].add(a, -X.values[e] / columns_[b].diagonal);
      }
    }
  }

  const Table<T>& covariance() const { return W_; }
  // The entries read so far.
  double work() const { return work_; }

  // Returns about how much `X` has gained, or NaN if `W` is no longer positive definite.
  double sweep(const ThreadPool& pool) {
    double gain = 0;
    for (Index j = 0; j < size_ && !std::isnan(gain); ++j)
      pool.check_cancelled(), gain += regress(j);
    return gain;
  }

  // The mean of the two columns that hold each entry, or zero if either is.
  SparseSymmetric precision() const {
    SparseSymmetric X;
    for (Index a = 0; a < size_; ++a) {
      for (Index b : columns_[a].support) {
        const double one = b < a ? columns_[a][b] : 0, other = b < a ? columns_[b][a] : 0;
        if (one * other > 0) X.add({a, b}, (one + other) / 2);
      }
      X.add({a, a}, columns_[a].diagonal);
    }
    return X;
  }

 private:
  static constexpr double kAccuracy = 0.003, kMinRoundGain = 0.1;
  static constexpr Index kMaxRounds = 8, kMaxLassoSweeps = 100;

  // A column of `X` is `−diagonal · beta` on its support.
  struct Column {
    Indices support;
    Vector beta;
    double diagonal = 0;

    void add(Index k, double value) { support.push_back(k), beta.push_back(value); }
    double operator[](Index k) const {
      const Index place = std::find(support.begin(), support.end(), k) - support.begin();
      return place < count(support) ? -diagonal * beta[place] : 0;
    }
  };

  // `min ½ βᵀWβ − sᵀβ + Σ λ_k |β_k|` with `β_j = 0`; then `W β` is the new column of `W`.
  double regress(Index j) {
    Column& own = columns_[j];
    T* w = column_.data();
    double gain = 0;
    for (Index round = 0; round < kMaxRounds; ++round) {
      gain += descend_on_support(j);
      std::fill_n(w, size_, T{0});
      add_rows(W_, own.support, own.beta.data(), size_, w);
      work_ += size_ * (count(own.support) + 8.0);
      const double more = admit_violators(j);
      gain += more;
      if (!(more > kMinRoundGain * gain)) break;
    }
    w[j] = W_[j][j];
    const double explained =
        sum(count(own.beta), [&](Index a) { return own.beta[a] * w[own.support[a]]; });
    own.diagonal = 1 / (w[j] - explained);
    // Distant variables are almost independent, and subnormal numbers are slow.
    static constexpr T kNegligible =
        std::numeric_limits<T>::min() / std::numeric_limits<T>::epsilon();
    for (Index k = 0; k < size_; ++k) W_[j][k] = std::abs(w[k]) < kNegligible ? 0 : w[k];
    for (Index k = 0; k < size_; ++k) W_[k][j] = W_[j][k];
    return own.diagonal > 0 ? own.diagonal * gain : kNaN;
  }

  // Coordinate descent on a compact copy of `W` at the support, so that a step costs only its size.
  double descend_on_support(Index j) {
    Indices& support = columns_[j].support;
    Vector& beta = columns_[j].beta;
    const Index m = count(support);
    const double *s = problem_.S[j], *lambda = problem_.lambda_row(j);
    gram_.resize(m * m), gradient_.resize(m), start_gradient_.resize(m);
    for (Index a = 0; a < m; ++a) gradient_[a] = -s[support[a]];
    for (Index a = 0; a < m; ++a) {
      const T* row = W_[support[a]];
      for (Index b = 0; b < m; ++b) gram_[a * m + b] = row[support[b]];
      add_scaled(gradient_.data(), beta[a], &gram_[a * m], m);
    }
    start_beta_ = beta, start_gradient_ = gradient_;
    Sweeps sweeps({kAccuracy});
    order_ = range(0, m);
    sweeps.run(kMaxLassoSweeps, [&] {
      shuffle(order_, random_);
      for (Index a : order_) {
        const Term term{lambda[support[a]], 0, -kInfinity, kInfinity};
        const double change = sweeps.step(term, beta[a], gradient_[a], gram_[a * m + a]);
        if (change != 0) add_scaled(gradient_.data(), change, &gram_[a * m], m);
      }
      work_ += m * (m + 30.0);
    });
    const double gain = sum(m, [&](Index a) {
      return (beta[a] - start_beta_[a]) * (gradient_[a] - start_gradient_[a]);
    });
    order_.clear();
    for (Index a = 0; a < m; ++a) {
      if (beta[a] != 0) order_.push_back(a);
    }
    keep_rows(support, order_), keep_rows(beta, order_);
    return gain / 2;
  }

  // One step in each coordinate off the support that violates its KKT condition.
  double admit_violators(Index j) {
    Column& own = columns_[j];
    const double *s = problem_.S[j], *lambda = problem_.lambda_row(j);
    T* w = column_.data();
    double gain = 0;
    const Index known = count(own.support);
    for (Index k = 0; k < size_; ++k) {
      if (!(std::abs(w[k] - s[k]) > lambda[k]) || k == j) continue;
      const auto last = own.support.begin() + known;
      if (std::find(own.support.begin(), last, k) != last) continue;
      const double beta = shrink(s[k] - w[k], lambda[k]) / W_[k][k];
      own.add(k, beta);
      add_scaled(w, static_cast<T>(beta), W_[k], size_);
      gain += W_[k][k] * square(beta) / 2;
    }
    return gain;
  }

  const Likelihood& problem_;
  Index size_;
  Table<T> W_;
  std::vector<Column> columns_;
  Scratch<T> column_;
  Vector gram_, gradient_, start_beta_, start_gradient_;
  Indices order_;
  std::minstd_rand random_;
  double work_ = 0;
};

}  // namespace jaxprox::covariance
