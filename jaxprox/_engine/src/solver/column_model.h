// The model by "naive updates" (Friedman et al. 2010): a visit reads a column of the data.
#pragma once

#include "solver/model.h"

namespace jaxprox {

class ColumnModel final : public Model {
 public:
  explicit ColumnModel(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  void start(const Vector& gradient) {
    hessian_.prepare_diagonal();
    n_ = hessian_.rows.n;
    gradient_ = gradient;
    weighted_.assign(n_ * set_.outputs, 0);
    means_.assign(hessian_.coupled ? n_ : 0, 0);
    qd_.assign(hessian_.width(), 0);
  }

  void gradient(Index first, Index m, double* out) override {
    const Index run = set_.outputs == 1 ? m : 1;
    for (Index i = first; i < first + m; i += run) {
      set_.X.dots({&set_.column[i], run}, &weighted_[set_.output[i] * n_], out + (i - first),
                  &set_.pool);
    }
    for (Index k = 0; k < m; ++k) out[k] += rest_of_gradient(first + k);
  }

  void gradient(const Indices& positions, Vector& out) override {
    set_.correlate(positions, weighted_, out);
    for (Index k = 0; k < count(out); ++k) out[k] += rest_of_gradient(positions[k]);
  }

  double diagonal(Index i) const override { return hessian_.diagonal(i); }

  double entry(Index i, Index j) override {
    if (i == j) return diagonal(i);
    if (!hessian_.coupled && set_.output[i] != set_.output[j]) return 0;
    const double* weights = hessian_.of_rows.between(set_.output[i], set_.output[j], storage_);
    return set_.X.inner(set_.column[i], set_.column[j], weights) - hessian_.q_inner(i, j);
  }

  void block(Index first, Index m, double* out) override {
    if (set_.outputs > 1 || !set_.X.is_copied()) return Model::block(first, m, out);
    ThreadPool alone;
    const Indices columns(&set_.column[first], &set_.column[first] + m);
    set_.X.cross(columns, columns, hessian_.of_rows.weights(0), {out, m, m, m}, alone);
    for (Index k = 0; k < m; ++k) {
      for (Index l = k; l < m; ++l) {
        out[k * m + l] = out[l * m + k] =
            k == l ? diagonal(first + k) : out[k * m + l] - hessian_.q_inner(first + k, first + l);
      }
    }
  }

  void move(Index first, Index m, const double* changes) override {
    const RowHessian& of_rows = hessian_.of_rows;
    const bool uniform = of_rows.is_uniform();
    scales_.resize(m);
    for (Index k = 0; k < m; ++k) {
      scales_[k] = changes[k] * (uniform ? of_rows.weights(0)[0] : 1);
      hessian_.add_q_row(first + k, changes[k], qd_.data());
    }
    const Index run = set_.outputs == 1 ? m : 1;
    for (Index k = 0; k < m; k += run) {
      const Span<const Index> columns{&set_.column[first + k], run};
      const Index output = set_.output[first + k];
      const double* weights = uniform ? nullptr : of_rows.weights(output);
      set_.X.add(columns, &scales_[k], weights, &weighted_[output * n_], set_.pool);
      if (!hessian_.coupled) continue;
      set_.X.add(columns, changes + k, of_rows.probabilities(output), means_.data(), set_.pool);
    }
  }

  double propose(const Indices& positions, const Vector& move) override {
    follow(positions, move);
    double derivative =
        sum(count(move), [&](Index k) { return gradient_[positions[k]] * move[k]; });
    derivative += dot(weighted_, change_) - dot(qd_, qd_change_);
    for (Index output = 0; hessian_.coupled && output < set_.outputs; ++output) {
      const double *weights = hessian_.of_rows.weights(output), *u = &change_[output * n_];
      derivative -= sum(n_, [&](Index i) { return weights[i] * means_[i] * u[i]; });
    }
    return derivative + std::max(dot(change_, cu_) - dot(qd_change_, qd_change_), 0.0) / 2;
  }

  // `C u` has a mean of zero in each row, so the means stay as they are.
  void commit() override {
    for (Index e = 0; e < count(weighted_); ++e) weighted_[e] += cu_[e];
    for (Index k = 0; k < count(qd_); ++k) qd_[k] += qd_change_[k];
  }

  void multiply(const Indices& positions, const Vector& v, Vector& out) override {
    follow(positions, v);
    set_.correlate(positions, cu_, out);
    for (Index k = 0; k < count(v); ++k) out[k] -= hessian_.q_dot(positions[k], qd_change_.data());
  }

 private:
  // The derivative, but for the product of the column with `weighted_`.
  double rest_of_gradient(Index i) const {
    const double rest = gradient_[i] - hessian_.q_dot(i, qd_.data());
    if (!hessian_.coupled) return rest;
    return rest -
           set_.X.dot(set_.column[i], hessian_.of_rows.weights(set_.output[i]), means_.data());
  }

  void follow(const Indices& positions, const Vector& move) {
    change_.resize(weighted_.size());
    set_.combine(positions, move, change_);
    hessian_.of_rows.apply(change_, cu_);
    qd_change_.assign(hessian_.width(), 0);
    for (Index k = 0; k < count(move); ++k)
      hessian_.add_q_row(positions[k], move[k], qd_change_.data());
  }

  Hessian& hessian_;
  const WorkingSet& set_;
  Index n_ = 0;
  Vector gradient_, storage_, scales_;
  // For the change `u` of the predictions: `weights · u`, each row's mean of `u`, and `Qᵀ d`.
  Vector weighted_, means_, qd_;
  // For the latest proposal: `u`, `C u` and `Qᵀ d`.
  Vector change_, cu_, qd_change_;
};

}  // namespace jaxprox
