#include "glm/predictions.h"

namespace jaxprox {
namespace {

constexpr double kCostOfRow = 16;
constexpr double kLinearGain = 1e-13;  // a step that gains less needs no new evaluation
constexpr double kShortStep = 1e-3;    // over which no loss changes its curvature much
constexpr int kMaxInterceptSteps = 200, kStepsPerPlane = 20, kMaxTrials = 100;

void try_shift(const Rows& rows, const Predictions& point, const Vector& step, double length,
               Predictions& trial) {
  trial.z = point.z;
  trial.intercept = point.intercept;
  trial.shift(step, length);
  trial.evaluate(rows);
}

// Puts `trial` near the minimum along `step`, on which the loss starts with `slope`.
// At large margins a loss is all but piecewise linear, and Newton's step can be wrong by any
// factor. So this brackets the length by factors that grow, and bisects on the sign of the
// derivative.
void line_search(const Rows& rows, const Predictions& point, const Vector& step, double slope,
                 Predictions& trial) {
  double low = 0, high = kInfinity, length = 1, factor = 2;
  for (int turn = 0; turn < kMaxTrials; ++turn) {
    try_shift(rows, point, step, length, trial);
    const double ratio = (trial.sums.deviance - point.sums.deviance) / (length * slope);
    if (turn == 0 && ratio > 0.01 && ratio < 0.9) return;
    double derivative = 0;
    for (Index k = 0; k < rows.planes; ++k) {
      derivative += step[k] * total(&trial.slopes[k * rows.n], rows.n);
    }
    if (ratio > 0 && std::abs(derivative) < -0.1 * slope) return;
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
    : z(rows.n * rows.planes), intercept(rows.planes), slopes(z.size()), curvatures(z.size()) {}

void Predictions::evaluate(const Rows& rows) {
  const Planes planes{rows.loss.with_offset(z, storage).data(), rows.shares.data(), slopes.data(),
                      curvatures.data()};
  std::vector<Sums> parts(rows.loss.couples_rows() ? 1
                                                   : ThreadPool::parts_for(kCostOfRow * count(z)));
  rows.pool.split(rows.n, count(parts), [&](Index begin, Index end, Index k) {
    parts[k] = rows.loss.evaluate(planes, begin, end);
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

void Curvature::assign(const Vector& weights) {
  weights_ = weights;
  roots_ = {std::sqrt(total(weights))};
  uniform_ = std::equal(weights_.begin() + 1, weights_.end(), weights_.begin());
}

void Curvature::update(const Predictions& at, double damping) {
  const Index n = rows_.n, planes = rows_.planes;
  const Vector& shares = rows_.shares;
  coupling_.reset();
  weights_.resize(n * planes);
  roots_.resize(planes);
  for (Index k = 0; k < planes; ++k) {
    const double* exact = &at.curvatures[k * n];
    const double mean = total(exact, n);
    // Without any curvature, take that of a parabola with this value and these slopes.
    const double* slopes = &at.slopes[k * n];
    auto squared = [&](Index i) { return shares[i] > 0 ? square(slopes[i]) / shares[i] : 0; };
    const double secant = mean > 0 ? 0 : sum(n, squared) / (2 * at.sums.deviance);
    const double floor = mean > 0 ? kCurvatureFloor * mean : secant > 0 ? secant : 1;
    double* weights = &weights_[k * n];
    for (Index i = 0; i < n; ++i) weights[i] = exact[i] + shares[i] * floor;
    const Vector added = damping > 0 ? rows_.loss.damping(at.z, shares, k) : Vector();
    for (Index i = 0; i < count(added); ++i) weights[i] += damping * added[i];
    roots_[k] = std::sqrt(mean + floor + damping * total(added));
  }
  uniform_ = std::equal(weights_.begin() + 1, weights_.end(), weights_.begin());
  if (!rows_.loss.is_softmax()) return;

  // Dividing by the sum of the weights keeps each row's Hessian semidefinite.
  Vector totals(n, kTiny);
  for (Index k = 0; k < planes; ++k) {
    for (Index i = 0; i < n; ++i) totals[i] += weights(k)[i] * (1 + 8 * kEpsilon);
  }
  probabilities_.resize(n * planes);
  for (Index k = 0; k < planes; ++k) {
    for (Index i = 0; i < n; ++i) probabilities_[k * n + i] = weights(k)[i] / totals[i];
  }
  if (!rows_.intercept) return;
  factor_.resize(planes);
  const Block hessian = factor_.block();
  rows_.pool.each(planes, 0.5 * n * planes * planes, [&](Index k) {
    for (Index l = 0; l <= k; ++l) {
      const double *w = weights(k), *p = probabilities(l);
      hessian(k, l) = sum(n, [=](Index i) { return w[i] * ((k == l) - p[i]); });
    }
  });
  // A common shift changes nothing. Curvature along it makes each step sum to zero.
  const double common = sum(planes, [&](Index k) { return hessian(k, k); }) / square(planes);
  for (Index k = 0; k < planes; ++k) {
    for (Index l = 0; l <= k; ++l) hessian(k, l) += common * (1 + (k == l) * 1e-13);
  }
  if (finish_cholesky(hessian, 0)) return;
  for (Index k = 0; k < planes; ++k) {
    for (Index l = 0; l <= k; ++l) hessian(k, l) = k == l ? roots_[k] : 0;
  }
}

void Curvature::couple(const Predictions& at) {
  Vector storage;
  coupling_ = rows_.loss.coupling(rows_.loss.with_offset(at.z, storage), rows_.shares);
}

double Curvature::drift(const Predictions& at) const {
  if (weights_.empty()) return kInfinity;
  const Vector& now = at.curvatures;
  return sum(count(now), [&](Index e) { return std::abs(now[e] - weights_[e]); }) /
         sum(count(now), [&](Index e) { return now[e]; });
}

const double* Curvature::between(Index plane, Index other, Vector& storage) const {
  if (!rows_.loss.is_softmax()) return weights(plane);
  storage.resize(rows_.n);
  const double *w = weights(plane), *p = probabilities(other), same = plane == other;
  for (Index i = 0; i < rows_.n; ++i) storage[i] = w[i] * (same - p[i]);
  return storage.data();
}

void Curvature::apply(const Vector& change, Vector& out) const {
  const Index n = rows_.n;
  out.resize(change.size());
  for (Index e = 0; e < count(change); ++e) out[e] = weights_[e] * change[e];
  if (!rows_.loss.is_softmax()) return;
  Vector means(n);
  for (Index k = 0; k < rows_.planes; ++k) {
    for (Index i = 0; i < n; ++i) means[i] += probabilities(k)[i] * change[k * n + i];
  }
  for (Index k = 0; k < rows_.planes; ++k) {
    for (Index i = 0; i < n; ++i) out[k * n + i] -= weights(k)[i] * means[i];
  }
}

void Curvature::whiten(double* v) {
  if (rows_.loss.is_softmax()) return solve_lower(factor_.block(), v);
  for (Index k = 0; k < rows_.planes; ++k) v[k] /= roots_[k];
}

void Curvature::unwhiten(double* v) {
  if (rows_.loss.is_softmax()) return solve_upper(factor_.block(), v);
  whiten(v);
}

Vector Curvature::intercept_step(const Vector& slopes, Vector& totals) {
  Vector step(rows_.planes);
  totals.resize(rows_.planes);
  for (Index k = 0; k < rows_.planes; ++k) {
    totals[k] = total(&slopes[k * rows_.n], rows_.n);
    step[k] = -totals[k];
  }
  whiten(step.data());
  unwhiten(step.data());
  return step;
}

void settle_intercept(const Rows& rows, Predictions& point, Predictions& trial, Curvature& spare) {
  if (!rows.intercept || rows.loss.couples_rows()) return;
  Vector step, totals;
  for (int turn = 0;; ++turn) {
    spare.update(point, 0);
    step = spare.intercept_step(point.slopes, totals);
    const double slope = dot(step, totals), value = point.sums.deviance;
    const double noise = kLinearGain * value + point.rounding();
    if (!(-slope > noise)) {
      // Without curvature, a slope that is only rounding error can still ask for a long step.
      if (!(dot(step, step) > square(kShortStep))) break;
      try_shift(rows, point, step, 1, trial);
      if (trial.sums.deviance <= value + noise) break;
      return;
    }
    line_search(rows, point, step, slope, trial);
    const bool lower = trial.sums.deviance < value;
    if (!lower || turn == kMaxInterceptSteps + kStepsPerPlane * rows.planes) return;
    std::swap(point, trial);
  }
  // What is left is so small that the slopes follow it linearly.
  point.shift(step, 1);
  for (Index k = 0; k < rows.planes; ++k) std::fill_n(&trial.z[k * rows.n], rows.n, step[k]);
  spare.apply(trial.z, trial.slopes);
  for (Index e = 0; e < count(point.z); ++e) point.slopes[e] += trial.slopes[e];
}

void find_intercept(const Rows& rows, Predictions& point, Predictions& trial, Curvature& spare) {
  Vector first(rows.planes);
  const Vector& z = rows.loss.with_offset(point.z, point.storage);
  for (Index k = 0; rows.intercept && k < rows.planes; ++k) {
    first[k] = rows.loss.first_intercept(&z[k * rows.n], rows.shares, k);
  }
  point.shift(first, 1);
  point.evaluate(rows);
  settle_intercept(rows, point, trial, spare);
}

namespace operations {

void loss_value(const Call& call) {
  const LossData data(call.in, call.in.size("n"));
  const auto loss = make_loss(data);
  const Rows rows{*loss,    data.rows, data.outputs, data.intercept, normalised(data.row_weights()),
                  call.pool};
  Predictions point(rows), trial(rows);
  Curvature spare(rows);
  find_intercept(rows, point, trial, spare);
  call.out.numbers("value", 1).set(0, point.sums.deviance + loss->constant(rows.shares));
  call.out.numbers("intercept", data.outputs).copy(0, loss->reported(point.intercept));
}

}  // namespace operations
}  // namespace jaxprox
