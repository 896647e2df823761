// A visit reads a column of the data.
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
    weighted_.assign(n_ * set_.planes, 0);
    means_.assign(hessian_.coupled ? n_ : 0, 0);
    tied_.assign(hessian_.width(), 0);
  }

  void slopes(Index first, Index m, double* out) override {
    const Index run = set_.planes == 1 ? m : 1;
    for (Index i = first; i < first + m; i += run) {
      set_.X.dots({&set_.column[i], run}, &weighted_[set_.plane[i] * n_], out + (i - first),
                  &set_.pool);
    }
    for (Index k = 0; k < m; ++k) out[k] += rest_of_slope(first + k);
  }

  void slopes(const Indices& positions, Vector& out) override {
    set_.correlate(positions, weighted_, out);
    for (Index k = 0; k < count(out); ++k) out[k] += rest_of_slope(positions[k]);
  }

  double diagonal(Index i) const override { return hessian_.diagonal(i); }

  double entry(Index i, Index j) override {
    if (i == j) return diagonal(i);
    if (!hessian_.coupled && set_.plane[i] != set_.plane[j]) return 0;
    const double* weights = hessian_.curvature.between(set_.plane[i], set_.plane[j], storage_);
    return set_.X.inner(set_.column[i], set_.column[j], weights) - hessian_.overlap(i, j);
  }

  void move(Index first, Index m, const double* changes) override {
    const Curvature& curvature = hessian_.curvature;
    const bool uniform = curvature.is_uniform();
    scales_.resize(m);
    for (Index k = 0; k < m; ++k) {
      scales_[k] = changes[k] * (uniform ? curvature.weights(0)[0] : 1);
      hessian_.tie(first + k, changes[k], tied_.data());
    }
    const Index run = set_.planes == 1 ? m : 1;
    for (Index k = 0; k < m; k += run) {
      const Span<const Index> columns{&set_.column[first + k], run};
      const Index plane = set_.plane[first + k];
      const double* weights = uniform ? nullptr : curvature.weights(plane);
      set_.X.add(columns, &scales_[k], weights, &weighted_[plane * n_], set_.pool);
      if (!hessian_.coupled) continue;
      set_.X.add(columns, changes + k, curvature.probabilities(plane), means_.data(), set_.pool);
    }
  }

  double propose(const Indices& positions, const Vector& move) override {
    follow(positions, move);
    double slope = sum(count(move), [&](Index k) { return gradient_[positions[k]] * move[k]; });
    slope += dot(weighted_, change_) - dot(tied_, tied_change_);
    for (Index plane = 0; hessian_.coupled && plane < set_.planes; ++plane) {
      const double *weights = hessian_.curvature.weights(plane), *u = &change_[plane * n_];
      slope -= sum(n_, [&](Index i) { return weights[i] * means_[i] * u[i]; });
    }
    return slope + std::max(dot(change_, curved_) - dot(tied_change_, tied_change_), 0.0) / 2;
  }

  // `C u` has a mean of zero in each row, so the means stay as they are.
  void commit() override {
    for (Index e = 0; e < count(weighted_); ++e) weighted_[e] += curved_[e];
    for (Index k = 0; k < count(tied_); ++k) tied_[k] += tied_change_[k];
  }

  void multiply(const Indices& positions, const Vector& v, Vector& out) override {
    follow(positions, v);
    set_.correlate(positions, curved_, out);
    for (Index k = 0; k < count(v); ++k) out[k] -= hessian_.tied(positions[k], tied_change_.data());
  }

 private:
  // The slope, but for the product of the column with `weighted_`.
  double rest_of_slope(Index i) const {
    const double rest = gradient_[i] - hessian_.tied(i, tied_.data());
    if (!hessian_.coupled) return rest;
    return rest -
           set_.X.dot(set_.column[i], hessian_.curvature.weights(set_.plane[i]), means_.data());
  }

  void follow(const Indices& positions, const Vector& move) {
    change_.resize(weighted_.size());
    set_.combine(positions, move, change_);
    hessian_.curvature.apply(change_, curved_);
    tied_change_.assign(hessian_.width(), 0);
    for (Index k = 0; k < count(move); ++k)
      hessian_.tie(positions[k], move[k], tied_change_.data());
  }

  Hessian& hessian_;
  const WorkingSet& set_;
  Index n_ = 0;
  Vector gradient_, storage_, scales_;
  // For the change `u` of the predictions: `weights · u`, each row's mean of `u`, and `Qᵀ d`.
  Vector weighted_, means_, tied_;
  // For the latest proposal: `u`, `C u` and `Qᵀ d`.
  Vector change_, curved_, tied_change_;
};

}  // namespace jaxprox
