#include "model.h"

namespace jaxprox {

void ColumnModel::start(const Vector& gradient) {
  hessian_.prepare_diagonal();
  n_ = hessian_.rows.n;
  gradient_ = gradient;
  weighted_.assign(n_ * set_.planes, 0);
  means_.assign(hessian_.coupled ? n_ : 0, 0);
  tied_.assign(set_.planes, 0);
}

double ColumnModel::slope(Index i) const {
  const Index j = set_.column[i], plane = set_.plane[i];
  double slope = set_.X.dot(j, &weighted_[plane * n_]) - hessian_.tied(i, tied_.data());
  if (hessian_.coupled) slope -= set_.X.dot(j, hessian_.curvature.weights(plane), means_.data());
  return gradient_[i] + slope;
}

void ColumnModel::slopes(const Indices& positions, Vector& out) {
  out.resize(positions.size());
  set_.team.each(count(out), set_.cost_of(positions),
                 [&](Index k) { out[k] = slope(positions[k]); });
}

double ColumnModel::entry(Index i, Index j) {
  if (i == j) return diagonal(i);
  if (!hessian_.coupled && set_.plane[i] != set_.plane[j]) return 0;
  const double* weights = hessian_.curvature.between(set_.plane[i], set_.plane[j], storage_);
  return set_.X.inner(set_.column[i], set_.column[j], weights) - hessian_.overlap(i, j);
}

void ColumnModel::move(Index i, double change) {
  const Index j = set_.column[i], plane = set_.plane[i];
  const Curvature& curvature = hessian_.curvature;
  if (curvature.is_uniform()) {
    set_.X.add(j, change * curvature.weights(plane)[0], &weighted_[plane * n_]);
  } else {
    set_.X.add(j, change, curvature.weights(plane), &weighted_[plane * n_]);
  }
  if (hessian_.coupled) set_.X.add(j, change, curvature.probabilities(plane), means_.data());
  hessian_.tie(i, change, tied_.data());
}

void ColumnModel::follow(const Indices& positions, const Vector& move) {
  change_.resize(weighted_.size());
  set_.combine(positions, move, change_);
  hessian_.curvature.apply(change_, curved_);
  tied_change_.assign(set_.planes, 0);
  for (Index k = 0; k < count(move); ++k) hessian_.tie(positions[k], move[k], tied_change_.data());
}

double ColumnModel::propose(const Indices& positions, const Vector& move) {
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
void ColumnModel::commit() {
  for (Index e = 0; e < count(weighted_); ++e) weighted_[e] += curved_[e];
  for (Index k = 0; k < set_.planes; ++k) tied_[k] += tied_change_[k];
}

void ColumnModel::multiply(const Indices& positions, const Vector& v, Vector& out) {
  follow(positions, v);
  set_.correlate(positions, curved_, out);
  for (Index k = 0; k < count(v); ++k) out[k] -= hessian_.tied(positions[k], tied_change_.data());
}

}  // namespace jaxprox
