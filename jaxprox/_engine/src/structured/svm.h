// What the structural SVMs share: the linear scores, and the passes until the gap is small.
#pragma once

#include <array>
#include <numeric>
#include <tuple>
#include <utility>

#include "../kernels/lines.h"
#include "../solver.h"

namespace jaxprox::structured {

// `X W` for one row at a time, where X has a last column of ones.
class LinearScores {
 public:
  // Reads X, by rows if it is dense and by columns if not, and then the number of outputs.
  explicit LinearScores(kernels::Arrays& in) {
    in.is_single() ? read(kernels::Lines<float>(in)) : read(kernels::Lines<double>(in));
    outputs_ = in.size();
    require(outputs_ > 0 && num_rows() > 0, "A size is wrong.");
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
      const double *a = line(e), *b = line(e + 1), *c = line(e + 2), *d = line(e + 3);
      const double s = values_[e], t = values_[e + 1], u = values_[e + 2], v = values_[e + 3];
#pragma omp simd
      for (Index k = 0; k < outputs_; ++k)
        scores[k] += (s * a[k] + t * b[k]) + (u * c[k] + v * d[k]);
    }
    for (; e < starts_[i + 1]; ++e) kernels::add_scaled(scores, values_[e], line(e), outputs_);
  }

  // Adds row `i` to the weights of some outputs, times a number for each.
  void add(Index i, const std::vector<std::pair<Index, double>>& changes) {
    for (Index e = starts_[i]; e < starts_[i + 1] && !changes.empty(); ++e) {
      double *own = &weights[indices_[e] * outputs_], value = values_[e];
      for (const auto& [k, change] : changes) own[k] += value * change;
    }
  }

 private:
  const double* line(Index e) const { return &weights[indices_[e] * outputs_]; }

  template <class T>
  void read(const kernels::Lines<T>& X) {
    const Index rows = X.is_dense() ? X.number() : X.length();
    features_ = (X.is_dense() ? X.length() : X.number()) + 1;
    auto each = [&](auto visit) {
      for (Index line = 0; line < X.number(); ++line) {
        X.each(line, [&](Index place, T value) {
          if (value != 0) X.is_dense() ? visit(line, place, value) : visit(place, line, value);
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

// As `Settings` in `models/structured/_training.py`, and the mailbox.
struct Settings {
  explicit Settings(kernels::Arrays& in)
      : C(in.number()),
        tol(in.number()),
        max_steps(in.of<const std::int32_t>(1)[0]),
        valid(in.number() != 0 && C > 0),
        mailbox(in.mailbox()) {}

  double C, tol;
  Index max_steps;
  bool valid;
  Mailbox* mailbox;
};

// An upper bound on the sum of the losses, and the size of the numbers in it.
struct Losses {
  double total, size;
};

constexpr double kRoughness = 0.03;

// Writes a `Fit`. A model has `linear` and `pairwise` weights; `visit(sample)`, which takes one
// step of GDMM on the factors of a sample; `losses(allowance of a sample, team)`; and `dual()`.
template <class Model>
void train(Model& model, const Settings& settings, kernels::Call& call) {
  const Numbers linear = call.out.numbers(count(model.linear.weights));
  const Numbers pairwise = call.out.numbers(count(model.pairwise));
  call.team.watch(settings.mailbox);
  std::optional<Status> status;
  if (!settings.valid) status = Status::kInvalidInput;
  Indices order = range(0, model.num_samples());
  std::minstd_rand random;
  Figures figures{kNaN, kNaN, kNaN};
  double dual = 0;
  Index steps = 0;
  while (!status) {
    // A check costs about as much as a pass or two.
    const Index end = std::min(steps + std::min<Index>(5 + steps / 10, 50), settings.max_steps);
    const Index before = steps;
    for (; steps < end; ++steps) {
      kernels::shuffle(order, random), model.begin_pass();
      for (Index sample : order) call.team.check_cancelled(), model.visit(sample);
    }
    // While the dual still climbs, a rough bound on the losses says enough.
    const double gain = std::max(model.dual() - dual, 0.0);
    dual += gain;
    const double allowance = kRoughness * std::max(gain, settings.tol * dual) / settings.C;
    const Losses losses = model.losses(allowance / model.num_samples(), call.team);
    const double squares =
        dot(model.linear.weights, model.linear.weights) + dot(model.pairwise, model.pairwise);
    const double rounding = settings.C * kernels::epsilon_of(linear) * losses.size;
    figures.value = squares / 2 + settings.C * losses.total;
    figures.gap = std::max(figures.value - dual, 0.0) + rounding;
    if (steps >= settings.max_steps) status = Status::kMaxSteps;
    if (figures.gap <= 2 * rounding) status = Status::kStalled;
    if (figures.gap <= settings.tol * dual) status = Status::kConverged;
    if (!std::isfinite(figures.gap)) status = Status::kNonFinite;
    call.team.post(steps - before, figures.value, figures.gap);
  }
  linear.copy(0, model.linear.weights), pairwise.copy(0, model.pairwise);
  call.out.numbers(1).set(0, figures.value), call.out.numbers(1).set(0, figures.gap);
  call.out.of<std::int32_t>(1)[0] = static_cast<std::int32_t>(*status);
  call.out.numbers(1).set(0, status == Status::kConverged);
  call.out.of<std::int32_t>(1)[0] = steps;
}

}  // namespace jaxprox::structured
