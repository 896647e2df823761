#include "solver/dense_newton.h"

namespace jaxprox {

DenseNewton::DenseNewton(const Matrix& X, const Rows& rows, const Penalty& penalty)
    : rows_(rows),
      penalty_(penalty),
      p_(X.data.cols),
      outputs_(rows.outputs),
      width_(Multiplier::width_for(outputs_)),
      X_(make_multiplier(X, width_)),
      inverses_(p_) {
  for (Vector* v : {&residual_, &search_, &product_, &direction_}) v->resize((p_ + 1) * width_);
  signs_.resize(p_ * width_);
  for (Vector* v : {&hessian_, &weighted_, &change_of_search_, &change_})
    v->resize(rows.n * width_);
}

// Calls `visit(j, k, place, of_output, first, second)` for each coefficient, and adds up what it
// adds to the last three.
template <class Visit>
DenseNewton::Totals DenseNewton::each_column(Visit visit) const {
  Vector found(outputs_ + 2);
  const Index parts = ThreadPool::parts_for(kDenseVectorCost * p_ * outputs_);
  rows_.pool.accumulate(
      p_, parts, {found.data(), count(found)}, [&](Index begin, Index end, double* own) {
        const Index outputs = outputs_, width = width_;
        // Threads would fight over the cache line that `own` shares with its neighbours.
        Vector storage(3 * outputs + 8);
        double *a = &storage[0], *b = a + outputs, *c = b + outputs, x = 0, y = 0, z = 0;
        if (outputs == 1) {
#pragma omp simd reduction(+ : x, y, z)
          for (Index j = begin; j < end; ++j) visit(j, 0, j, x, y, z);
        }
        for (Index j = begin; outputs > 1 && j < end; ++j) {
#pragma omp simd
          for (Index k = 0; k < outputs; ++k) visit(j, k, j * width + k, a[k], b[k], c[k]);
        }
        std::copy_n(a, outputs, own);
        own[0] += x, own[outputs] = y + total(b, outputs), own[outputs + 1] = z + total(c, outputs);
      });
  return {Vector(found.begin(), found.end() - 2), found[outputs_], found[outputs_ + 1]};
}

void DenseNewton::predict(const Vector& x, Vector& z) {
  each_column([&](Index j, Index k, Index e, double&, double&, double&) {
    search_[e] = x[j * outputs_ + k];
  });
  auto keep = [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      for (Index k = 0; k < outputs_; ++k) z[k * rows_.n + i] = weighted_[i * width_ + k];
    }
  };
  X_->pass(search_.data(), weighted_.data(), keep, nullptr, rows_.pool), ++passes_;
}

void DenseNewton::find_gradient(const Predictions& at, Vector& gradient) {
  auto fill = [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      for (Index k = 0; k < outputs_; ++k)
        weighted_[i * width_ + k] = at.row_gradient[k * rows_.n + i];
    }
  };
  double* out = width_ == outputs_ ? gradient.data() : product_.data();
  X_->pass(nullptr, weighted_.data(), fill, out, rows_.pool), ++passes_;
  if (width_ == outputs_) return;
  each_column([&](Index j, Index k, Index e, double&, double&, double&) {
    gradient[j * outputs_ + k] = product_[e];
  });
}

std::pair<double, Dual> DenseNewton::measure(const Vector& x, const Vector& gradient) const {
  double value = 0, gap = 0, optimality = 0;
#pragma omp simd reduction(+ : value, gap) reduction(max : optimality)
  for (Index c = 0; c < count(x); ++c) {
    const double l1 = penalty_.l1(c), l2 = penalty_.ridge(c), g = gradient[c];
    const double within = clip(-g, -l1, l1), beyond = l2 * x[c] + (g + within);
    const double moved = std::abs(x[c] - shrink(x[c] - g, l1) / (1 + l2));
    value += l1 * std::abs(x[c]) + l2 * square(x[c]) / 2;
    gap += beyond * (beyond / l2) / 2 + (l1 * std::abs(x[c]) - within * x[c]);
    optimality = moved > optimality ? moved : optimality;
  }
  return {value, {1, gap, optimality}};
}

bool DenseNewton::cancels(const Vector& x, double value) const {
  if (means_.empty()) return false;
  const Totals sizes = each_column([&](Index j, Index k, Index, double&, double& size, double&) {
    size += square(means_[j] * x[j * outputs_ + k]);
  });
  return curvature_ * sizes.first > kMaxCancellation * value;
}

// One preconditioner serves all outputs. With one for each, a softmax's steps would pick up a
// common shift, along which only the ridge curves.
void DenseNewton::set_hessian(const Predictions& at) {
  const Index n = rows_.n;
  Vector weights(n);
  rows_.pool.each(n, 4.0 * n * outputs_, [&](Index i) {
    const double per_weight =
        rows_.loss.is_softmax() && rows_.weights[i] > 0 ? 1 / rows_.weights[i] : 0;
    for (Index k = 0; k < outputs_; ++k) {
      const double entry = hessian_[i * width_ + k] = at.hessian_diagonal[k * n + i];
      weights[i] += entry * (1 - entry * per_weight) / outputs_;
    }
    weights[i] += kMinDenseCurvature * rows_.weights[i];
  });
  curvature_ = total(weights);
  if (means_.empty() || cg_steps_ > kCgStepsWorthMoments) {
    X_->moments(normalised(weights), means_, squares_, rows_.pool), ++passes_;
  }
  for (Index j = 0; j < p_; ++j) {
    const double variance = std::max(squares_[j] - square(means_[j]), kMinVariance * squares_[j]);
    inverses_[j] = 1 / (curvature_ * variance + ridge(j, 0));
  }
}

// `product_` becomes the loss's Hessian times `search_`. Returns their inner product.
double DenseNewton::multiply() {
  const double* shift = &search_[p_ * width_];
  const bool softmax = rows_.loss.is_softmax();
  auto weigh = [&](Index begin, Index end) {
    for (Index i = begin, width = width_; i < end; ++i) {
      double *u = &weighted_[i * width], *kept = &change_of_search_[i * width], mean = 0;
      const double* h = &hessian_[i * width];
      for (Index k = 0; k < width; ++k) kept[k] = u[k] + shift[k], mean += h[k] * kept[k];
      mean = softmax && rows_.weights[i] > 0 ? mean / rows_.weights[i] : 0;
      for (Index k = 0; k < width; ++k) u[k] = h[k] == 0 ? 0 : h[k] * (kept[k] - mean);
    }
  };
  X_->pass(search_.data(), weighted_.data(), weigh, product_.data(), rows_.pool), ++passes_;
  double* of_intercept = &product_[p_ * width_];
  std::fill_n(of_intercept, width_, 0.0);
  for (Index i = 0; rows_.intercept && i < rows_.n; ++i)
    add_scaled(of_intercept, 1.0, &weighted_[i * width_], width_);
  return dot(weighted_, change_of_search_);
}

// The preconditioner is inverted by the Sherman-Morrison formula. Beside an intercept that amounts
// to centring the columns.
void DenseNewton::conjugate_gradients(double gap) {
  const Index last = p_ * width_;
  const Vector pivots = each_column([&](Index j, Index, Index e, double& total, double&, double&) {
                          total += std::abs(signs_[e]) * square(means_[j]) * inverses_[j];
                        }).by_output;
  auto pivot = [&](Index k) { return 1 / curvature_ + pivots[k]; };
  double length = 0, previous = kInfinity;
  for (cg_steps_ = 0;; ++cg_steps_) {
    const Totals left = each_column([&](Index j, Index k, Index e, double& along, double& size,
                                        double& rest) {
      const double l2 = ridge(j, k), r = residual_[e] -=
                                     std::abs(signs_[e]) * length * (product_[e] + l2 * search_[e]);
      direction_[e] += length * search_[e];
      along += means_[j] * inverses_[j] * r, size += inverses_[j] * r * r, rest += r * (r / l2) / 2;
    });
    Vector shifts(outputs_);
    double size = left.first;
    for (Index k = 0; k < outputs_; ++k) {
      direction_[last + k] += length * search_[last + k];
      const double r = residual_[last + k] -= length * product_[last + k],
                   along = left.by_output[k];
      shifts[k] = rows_.intercept ? r : along / pivot(k);
      size += shifts[k] * (shifts[k] * pivot(k) - 2 * along);
    }
    if (!(left.second > gap && size > 0) || cg_steps_ == kMaxDenseCgSteps) return;

    const double momentum = size / std::exchange(previous, size);
    const Totals next =
        each_column([&](Index j, Index k, Index e, double&, double& of_ridge, double&) {
          const double s = search_[e] =
              std::abs(signs_[e]) * inverses_[j] * (residual_[e] - means_[j] * shifts[k]) +
              momentum * search_[e];
          of_ridge += ridge(j, k) * s * s;
        });
    for (Index k = 0; rows_.intercept && k < outputs_; ++k) {
      search_[last + k] = shifts[k] * pivot(k) - left.by_output[k] + momentum * search_[last + k];
    }
    length = size / (multiply() + next.first);
    if (!(length > 0 && length < kInfinity)) return;
    add_scaled(change_.data(), length, change_of_search_.data(), count(change_));
  }
}

// `direction_` becomes a `share` of `search_`, stopped at zero wherever it would leave the orthant.
void DenseNewton::project(const Vector& x, double share) {
  for (Index e = p_ * width_; e < count(search_); ++e) direction_[e] = share * search_[e];
  each_column([&](Index j, Index k, Index e, double&, double&, double&) {
    const double at = x[j * outputs_ + k];
    direction_[e] = (at + share * search_[e]) * signs_[e] < 0 ? -at : share * search_[e];
  });
  X_->pass(direction_.data(), change_.data(), [](Index, Index) {}, nullptr, rows_.pool), ++passes_;
  for (Index i = 0; i < rows_.n; ++i)
    add_scaled(&change_[i * width_], 1.0, &direction_[p_ * width_], width_);
}

// A trial needs no pass over the data, so this seeks the minimum, by secants on the derivative.
// Newton's step falls short wherever the curvature fades as the fit improves.
double DenseNewton::line_search(const Vector& x, const Predictions& at, Predictions& trial) const {
  const Index n = rows_.n;
  const Totals of_ridge =
      each_column([&](Index j, Index k, Index e, double&, double& slope, double& curvature) {
        slope += (ridge(j, k) * x[j * outputs_ + k] + l1(j, k) * signs_[e]) * direction_[e],
            curvature += ridge(j, k) * square(direction_[e]);
      });
  Vector change(at.z.size());
  for (Index k = 0; k < outputs_; ++k) {
    for (Index i = 0; i < n; ++i) change[k * n + i] = change_[i * width_ + k];
  }
  const double initial = dot(at.row_gradient, change) + of_ridge.first;
  double low = 0, at_low = initial, high = kInfinity, length = 1;
  for (int turn = 0; turn < kMaxBacktracks && initial < 0; ++turn) {
    add_scaled((trial.z = at.z).data(), length, change.data(), count(change));
    trial.evaluate(rows_);
    const double slope =
        dot(trial.row_gradient, change) + of_ridge.first + length * of_ridge.second;
    const double rise = trial.sums.deviance - at.sums.deviance +
                        length * (of_ridge.first + length * of_ridge.second / 2);
    const bool lower = rise <= kArmijo * length * initial + kValueNoise * at.rounding();
    const bool at_edge = penalty_.has_l1() && slope < 0;
    if (lower && (std::abs(slope) < -kFlatSlope * initial || at_edge || turn >= kMaxSecants))
      return length;
    const double secant = low + (length - low) * at_low / (at_low - slope);
    if (lower && slope < 0)
      low = length, at_low = slope;
    else
      high = length;
    length = high == kInfinity
                 ? std::fmin(secant, 4 * low)
                 : clip(std::fmax(secant, low), low + (high - low) / 10, high - (high - low) / 10);
  }
  return 0;
}

// A step that is cut reaches none of its zeros, and the next would be cut again. So a shorter one
// is projected anew.
double DenseNewton::projected_search(const Vector& x, const Predictions& at, Predictions& trial) {
  search_.swap(direction_);
  for (int cut = 0; cut < kMaxProjections; ++cut) {
    project(x, std::pow(kFaceCut, -cut));
    if (const double length = line_search(x, at, trial); length > kLongEnough) return length;
  }
  return 0;
}

bool DenseNewton::step(double gap, const Vector& gradient, const Predictions& at, Vector& x,
                       Predictions& trial) {
  set_hessian(at);
  each_column([&](Index j, Index k, Index e, double&, double&, double&) {
    const double at = x[j * outputs_ + k], smooth = gradient[j * outputs_ + k] + ridge(j, k) * at;
    const double side = at != 0 ? at : -shrink(smooth, l1(j, k));
    signs_[e] = side > 0 || l1(j, k) == 0 ? 1 : side < 0 ? -1 : 0;
    residual_[e] = -std::abs(signs_[e]) * (smooth + l1(j, k) * signs_[e]);
    search_[e] = product_[e] = direction_[e] = 0;
  });
  for (Vector* v : {&residual_, &search_, &product_, &direction_})
    std::fill(v->end() - width_, v->end(), 0);
  std::fill(change_.begin(), change_.end(), 0);
  conjugate_gradients(gap);
  const double length =
      penalty_.has_l1() ? projected_search(x, at, trial) : line_search(x, at, trial);
  if (!(length > 0)) return false;
  each_column([&](Index j, Index k, Index e, double&, double&, double&) {
    x[j * outputs_ + k] += length * direction_[e];
  });
  trial.intercept = at.intercept;
  add_scaled(trial.intercept.data(), length, &direction_[p_ * width_], outputs_);
  return true;
}

}  // namespace jaxprox
