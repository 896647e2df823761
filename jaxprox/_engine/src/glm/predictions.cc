#include "glm/predictions.h"

namespace jaxprox {
namespace {

constexpr double kCostOfRow = 16;
constexpr double kLinearGain = 1e-13;  // a step that gains less needs no new evaluation
constexpr double kShortStep = 1e-3;    // over which no loss changes its curvature much
constexpr int kMaxInterceptSteps = 200, kStepsPerOutput = 20, kMaxTrials = 100;

void try_shift(const Rows& rows, const Predictions& point, const Vector& step, double length,
               Predictions& trial) {
  trial.z = point.z;
  trial.intercept = point.intercept;
  trial.shift(step, length);
  trial.evaluate(rows);
}

// Puts `trial` near the minimum along `step`, on which the loss starts with `derivative`.
// At large margins a loss is all but piecewise linear, and Newton's step can be wrong by any
// factor. So this brackets the length by factors that grow, and bisects on the sign of the
// derivative.
void line_search(const Rows& rows, const Predictions& point, const Vector& step, double initial,
                 Predictions& trial) {
  double low = 0, high = kInfinity, length = 1, factor = 2;
  for (int turn = 0; turn < kMaxTrials; ++turn) {
    try_shift(rows, point, step, length, trial);
    const double ratio = (trial.sums.deviance - point.sums.deviance) / (length * initial);
    if (turn == 0 && ratio > 0.01 && ratio < 0.9) return;
    double derivative = 0;
    for (Index k = 0; k < rows.outputs; ++k) {
      derivative += step[k] * total(&trial.row_gradient[k * rows.n], rows.n);
    }
    if (ratio > 0 && std::abs(derivative) < -0.1 * initial) return;
    (derivative < 0 && std::isfinite(ratio) ? low : high) = length;
    if (high - low < 1e-15 * low) break;
    length = low == 0            ? high / factor
             : high == kInfinity ? low * factor
             : high > 4 * low    ? std::sqrt(low) * std::sqrt(high)
                                 : (low + high) / 2;
    factor = std::min(factor * factor, 1e30);
  }
  try_shift(rows, point, step, low, trial);
}

}  // namespace

Predictions::Predictions(const Rows& rows)
    : z(rows.n * rows.outputs),
      intercept(rows.outputs),
      row_gradient(z.size()),
      hessian_diagonal(z.size()) {}

void Predictions::evaluate(const Rows& rows) {
  const RowBuffers buffers{rows.loss.with_offset(z, storage).data(), rows.weights.data(),
                           row_gradient.data(), hessian_diagonal.data()};
  std::vector<Sums> parts(rows.loss.couples_rows() ? 1
                                                   : ThreadPool::parts_for(kCostOfRow * count(z)));
  rows.pool.split(rows.n, count(parts), [&](Index begin, Index end, Index k) {
    parts[k] = rows.loss.evaluate(buffers, begin, end);
  });
  sums = {};
  for (const Sums& part : parts) sums += part;
}

void Predictions::shift(const Vector& change, double length) {
  const Index n = count(z) / count(change);
  for (Index k = 0; k < count(change); ++k) {
    const double step = length * change[k];
    intercept[k] += step;
    for (Index i = 0; step != 0 && i < n; ++i) z[k * n + i] += step;
  }
}

void RowHessian::assign(const Vector& weights) {
  weights_ = weights;
  roots_ = {std::sqrt(total(weights))};
  uniform_ = std::equal(weights_.begin() + 1, weights_.end(), weights_.begin());
}

void RowHessian::update(const Predictions& at, double damping) {
  const Index n = rows_.n, outputs = rows_.outputs;
  const Vector& sample = rows_.weights;
  coupling_.reset();
  weights_.resize(n * outputs);
  roots_.resize(outputs);
  for (Index k = 0; k < outputs; ++k) {
    const double* exact = &at.hessian_diagonal[k * n];
    const double mean = total(exact, n);
    // Without any curvature, take that of a parabola with this value and gradient.
    const double* row_gradient = &at.row_gradient[k * n];
    auto squared = [&](Index i) { return sample[i] > 0 ? square(row_gradient[i]) / sample[i] : 0; };
    const double secant = mean > 0 ? 0 : sum(n, squared) / (2 * at.sums.deviance);
    const double floor = mean > 0 ? kHessianFloor * mean : secant > 0 ? secant : 1;
    double* weights = &weights_[k * n];
    for (Index i = 0; i < n; ++i) weights[i] = exact[i] + sample[i] * floor;
    const Vector added = damping > 0 ? rows_.loss.damping(at.z, sample, k) : Vector();
    for (Index i = 0; i < count(added); ++i) weights[i] += damping * added[i];
    roots_[k] = std::sqrt(mean + floor + damping * total(added));
  }
  uniform_ = std::equal(weights_.begin() + 1, weights_.end(), weights_.begin());
  if (!rows_.loss.is_softmax()) return;

  // Dividing by the sum of the weights keeps each row's Hessian semidefinite.
  Vector totals(n, kTiny);
  for (Index k = 0; k < outputs; ++k) {
    for (Index i = 0; i < n; ++i) totals[i] += weights(k)[i] * (1 + 8 * kEpsilon);
  }
  probabilities_.resize(n * outputs);
  for (Index k = 0; k < outputs; ++k) {
    for (Index i = 0; i < n; ++i) probabilities_[k * n + i] = weights(k)[i] / totals[i];
  }
  if (!rows_.intercept) return;
  factor_.resize(outputs);
  const Block hessian = factor_.block();
  rows_.pool.each(outputs, 0.5 * n * outputs * outputs, [&](Index k) {
    for (Index l = 0; l <= k; ++l) {
      const double *w = weights(k), *p = probabilities(l);
      hessian(k, l) = sum(n, [=](Index i) { return w[i] * ((k == l) - p[i]); });
    }
  });
  // A common shift changes nothing. Curvature along it makes each step sum to zero.
  const double common = sum(outputs, [&](Index k) { return hessian(k, k); }) / square(outputs);
  for (Index k = 0; k < outputs; ++k) {
    for (Index l = 0; l <= k; ++l) hessian(k, l) += common * (1 + (k == l) * 1e-13);
  }
  if (finish_cholesky(hessian, 0)) return;
  for (Index k = 0; k < outputs; ++k) {
    for (Index l = 0; l <= k; ++l) hessian(k, l) = k == l ? roots_[k] : 0;
  }
}

void RowHessian::couple(const Predictions& at) {
  Vector storage;
  coupling_ = rows_.loss.coupling(rows_.loss.with_offset(at.z, storage), rows_.weights);
}

double RowHessian::drift(const Predictions& at) const {
  if (weights_.empty()) return kInfinity;
  const Vector& now = at.hessian_diagonal;
  return sum(count(now), [&](Index e) { return std::abs(now[e] - weights_[e]); }) /
         sum(count(now), [&](Index e) { return now[e]; });
}

const double* RowHessian::between(Index output, Index other, Vector& storage) const {
  if (!rows_.loss.is_softmax()) return weights(output);
  storage.resize(rows_.n);
  const double *w = weights(output), *p = probabilities(other), same = output == other;
  for (Index i = 0; i < rows_.n; ++i) storage[i] = w[i] * (same - p[i]);
  return storage.data();
}

void RowHessian::apply(const Vector& change, Vector& out) const {
  const Index n = rows_.n;
  out.resize(change.size());
  for (Index e = 0; e < count(change); ++e) out[e] = weights_[e] * change[e];
  if (!rows_.loss.is_softmax()) return;
  Vector means(n);
  for (Index k = 0; k < rows_.outputs; ++k) {
    for (Index i = 0; i < n; ++i) means[i] += probabilities(k)[i] * change[k * n + i];
  }
  for (Index k = 0; k < rows_.outputs; ++k) {
    for (Index i = 0; i < n; ++i) out[k * n + i] -= weights(k)[i] * means[i];
  }
}

void RowHessian::whiten(double* v) {
  if (rows_.loss.is_softmax()) return solve_lower(factor_.block(), v);
  for (Index k = 0; k < rows_.outputs; ++k) v[k] /= roots_[k];
}

void RowHessian::unwhiten(double* v) {
  if (rows_.loss.is_softmax()) return solve_upper(factor_.block(), v);
  whiten(v);
}

Vector RowHessian::intercept_step(const Vector& row_gradient, Vector& totals) {
  Vector step(rows_.outputs);
  totals.resize(rows_.outputs);
  for (Index k = 0; k < rows_.outputs; ++k) {
    totals[k] = total(&row_gradient[k * rows_.n], rows_.n);
    step[k] = -totals[k];
  }
  whiten(step.data());
  unwhiten(step.data());
  return step;
}

void minimise_intercept(const Rows& rows, Predictions& point, Predictions& trial,
                        RowHessian& hessian) {
  if (!rows.intercept || rows.loss.couples_rows()) return;
  Vector step, totals;
  for (int turn = 0;; ++turn) {
    hessian.update(point, 0);
    step = hessian.intercept_step(point.row_gradient, totals);
    const double derivative = dot(step, totals), value = point.sums.deviance;
    const double noise = kLinearGain * value + point.rounding();
    if (!(-derivative > noise)) {
      // Without curvature, a gradient that is only rounding error can still ask for a long step.
      if (!(dot(step, step) > square(kShortStep))) break;
      try_shift(rows, point, step, 1, trial);
      if (trial.sums.deviance <= value + noise) break;
      return;
    }
    line_search(rows, point, step, derivative, trial);
    const bool lower = trial.sums.deviance < value;
    if (!lower || turn == kMaxInterceptSteps + kStepsPerOutput * rows.outputs) return;
    std::swap(point, trial);
  }
  // What is left is so small that a first-order update of the row gradient is exact.
  point.shift(step, 1);
  for (Index k = 0; k < rows.outputs; ++k) std::fill_n(&trial.z[k * rows.n], rows.n, step[k]);
  hessian.apply(trial.z, trial.row_gradient);
  for (Index e = 0; e < count(point.z); ++e) point.row_gradient[e] += trial.row_gradient[e];
}

void find_intercept(const Rows& rows, Predictions& point, Predictions& trial, RowHessian& hessian) {
  Vector first(rows.outputs);
  const Vector& z = rows.loss.with_offset(point.z, point.storage);
  for (Index k = 0; rows.intercept && k < rows.outputs; ++k) {
    first[k] = rows.loss.first_intercept(&z[k * rows.n], rows.weights, k);
  }
  point.shift(first, 1);
  point.evaluate(rows);
  minimise_intercept(rows, point, trial, hessian);
}

namespace operations {

void loss_value(const Call& call) {
  const LossData data(call.in, call.in.size("n"));
  const auto loss = make_loss(data);
  const Rows rows{*loss,    data.rows, data.outputs, data.intercept, normalised(data.row_weights()),
                  call.pool};
  Predictions point(rows), trial(rows);
  RowHessian hessian(rows);
  find_intercept(rows, point, trial, hessian);
  call.out.numbers("value", 1).set(0, point.sums.deviance + loss->constant(rows.weights));
  call.out.numbers("intercept", data.outputs).copy(0, loss->reported(point.intercept));
}

}  // namespace operations
}  // namespace jaxprox
