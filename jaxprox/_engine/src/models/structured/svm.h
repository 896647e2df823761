// What the structural SVMs share: the linear scores, and the passes until the gap is small.
#pragma once

#include "core/convergence.h"
#include "matrix/csr_view.h"

namespace jaxprox::structured {

// `X W` for one row at a time, where X has a last column of ones.
class LinearScores {
 public:
  explicit LinearScores(const Arguments& in) {
    in.is_float32("X.values") ? read(CsrView<float>(in, "X")) : read(CsrView<double>(in, "X"));
    outputs_ = in.size("outputs");
    require(outputs_ > 0, "outputs", "is zero.");
    require(num_rows() > 0, "X", "has no rows.");
    weights.resize(features_ * outputs_);
  }

  Vector weights;

  Index num_rows() const { return count(starts_) - 1; }
  Index num_outputs() const { return outputs_; }
  Index num_entries() const { return count(values_); }
  double square_of_row(Index i) const {
    return sum(starts_[i + 1] - starts_[i],
               [&](Index e) { return square(values_[starts_[i] + e]); });
  }
  double mean_square() const { return dot(values_, values_) / num_rows(); }

  void all(Index i, double* scores) const {
    std::fill_n(scores, outputs_, 0.0);
    Index e = starts_[i];
    for (; e + 4 <= starts_[i + 1]; e += 4) {
      const double *a = weights_at(e), *b = weights_at(e + 1), *c = weights_at(e + 2),
                   *d = weights_at(e + 3);
      const double s = values_[e], t = values_[e + 1], u = values_[e + 2], v = values_[e + 3];
#pragma omp simd
      for (Index k = 0; k < outputs_; ++k)
        scores[k] += (s * a[k] + t * b[k]) + (u * c[k] + v * d[k]);
    }
    for (; e < starts_[i + 1]; ++e) add_scaled(scores, values_[e], weights_at(e), outputs_);
  }

  // Adds row `i` to the weights of some outputs, times a number for each.
  void add(Index i, const std::vector<std::pair<Index, double>>& changes) {
    for (Index e = starts_[i]; e < starts_[i + 1] && !changes.empty(); ++e) {
      double *own = &weights[indices_[e] * outputs_], value = values_[e];
      for (const auto& [k, change] : changes) own[k] += value * change;
    }
  }

 private:
  const double* weights_at(Index e) const { return &weights[indices_[e] * outputs_]; }

  template <class T>
  void read(const CsrView<T>& X) {
    const Index rows = X.is_dense() ? X.rows() : X.cols();
    features_ = (X.is_dense() ? X.cols() : X.rows()) + 1;
    auto each = [&](auto visit) {
      for (Index outer = 0; outer < X.rows(); ++outer) {
        X.each(outer, [&](Index inner, T value) {
          if (value != 0) X.is_dense() ? visit(outer, inner, value) : visit(inner, outer, value);
        });
      }
      for (Index i = 0; i < rows; ++i) visit(i, features_ - 1, 1);
    };
    starts_.assign(rows + 1, 0);
    each([&](Index i, Index, double) { ++starts_[i + 1]; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    values_.resize(starts_.back()), indices_.resize(starts_.back());
    Indices next = starts_;
    each(
        [&](Index i, Index j, double value) { indices_[next[i]] = j, values_[next[i]++] = value; });
  }

  Index features_, outputs_;
  Indices starts_;
  std::vector<std::int32_t> indices_;
  Vector values_;
};

// The state of both models. Each adds `num_samples()`; `begin_pass()`; `visit(sample)`, one step of
// GDMM on a sample's factors; `dual()`; and `losses(tolerance of a sample, pool)`, an upper bound
// on the sum of the losses, with the magnitude of its terms.
struct Svm {
  explicit Svm(const Arguments& in)
      : linear(in), C(in.number("C")), valid(in.number("valid") != 0 && C > 0) {}

  double squared_norm() const {
    return dot(linear.weights, linear.weights) + dot(pairwise, pairwise);
  }

  LinearScores linear;
  Vector pairwise;
  const double C;
  bool valid;
};

constexpr double kLossAccuracy = 0.03;  // as a fraction of the dual's latest gain

// Writes the `Fit` of `models/structured/_layout.py`.
template <class Model>
void train(const Call& call) {
  Model model(call.in);
  const double tol = call.in.number("tol");
  const Index max_steps = call.in.integer("max_steps");
  const Numbers linear = call.out.numbers("linear", count(model.linear.weights));
  const Numbers pairwise = call.out.numbers("pairwise", count(model.pairwise));
  call.pool.watch(call.in.mailbox());
  std::optional<Status> status;
  if (!model.valid) status = Status::kInvalidInput;
  Indices order = range(0, model.num_samples());
  std::minstd_rand random;
  ConvergenceInfo info;
  double dual = 0;
  Index steps = 0;
  while (!status) {
    // A check costs about as much as a pass or two.
    const Index end = std::min(steps + std::min<Index>(5 + steps / 10, 50), max_steps);
    const Index before = steps;
    for (; steps < end; ++steps) {
      shuffle(order, random), model.begin_pass();
      for (Index sample : order) call.pool.check_cancelled(), model.visit(sample);
    }
    // While the dual still rises fast, a loose bound on the losses is enough.
    const double gain = std::max(model.dual() - dual, 0.0);
    dual += gain;
    const double tolerance = kLossAccuracy * std::max(gain, tol * dual) / model.C;
    const auto [losses, magnitude] = model.losses(tolerance / model.num_samples(), call.pool);
    const double rounding = model.C * linear.epsilon() * magnitude;
    info.value = model.squared_norm() / 2 + model.C * losses;
    info.gap = std::max(info.value - dual, 0.0) + rounding;
    if (steps >= max_steps) status = Status::kMaxSteps;
    if (info.gap <= 2 * rounding) status = Status::kStalled;
    if (info.gap <= tol * dual) status = Status::kConverged;
    if (!std::isfinite(info.gap)) status = Status::kNonFinite;
    call.pool.post(steps - before, info.value, info.gap);
  }
  linear.copy(0, model.linear.weights), pairwise.copy(0, model.pairwise);
  call.out.numbers("value", 1).set(0, info.value);
  call.out.numbers("gap", 1).set(0, info.gap);
  call.out.integer("status") = static_cast<std::int32_t>(*status);
  call.out.numbers("converged", 1).set(0, status == Status::kConverged);
  call.out.integer("num_steps") = steps;
}

}  // namespace jaxprox::structured
