// One label's classifier, by coordinate descent in its dual on an active set of rows.
// Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.2.
#pragma once

#include "core/convergence.h"
#include "models/extreme/padded_csr.h"

namespace jaxprox {

// As `Hinge` in `models/extreme/_active_rows.py`.
template <class T>
struct Hinge {
  Hinge(double C, bool squared)
      : C(C), ridge(squared ? 0.5 / C : 0), upper(squared ? kInfinity : C), squared(squared) {}

  T operator()(T slack) const { return C * std::max<T>(slack, 0) * (squared ? slack : 1); }
  T gap(T alpha, T slack) const {
    const T over = std::max<T>(slack, 0), excess = over - ridge * alpha;
    return (squared ? C * excess * excess : (C - alpha) * over) + alpha * (over - slack);
  }

  T C, ridge, upper;
  bool squared;
};

template <class T>
struct Examples {
  PaddedCsr<T> rows;
  CsrView<T> columns;
  Span<const T> squares;
  Hinge<T> hinge;
  T l1;
};

// The rows of the largest slacks among those offered.
template <class T>
class Violators {
 public:
  void start(Index wanted, T threshold) { kept_.clear(), wanted_ = wanted, threshold_ = threshold; }
  T threshold() const { return threshold_; }
  void offer(T slack, Index row) {
    if (!(slack > threshold_)) return;
    kept_.emplace_back(slack, row);
    if (count(kept_) >= 3 * wanted_) worst();
  }
  const std::vector<std::pair<T, std::uint32_t>>& worst() {
    if (count(kept_) <= wanted_) return kept_;
    std::nth_element(kept_.begin(), kept_.begin() + wanted_, kept_.end(),
                     [](auto& a, auto& b) { return a.first > b.first; });
    threshold_ = kept_[wanted_].first, kept_.resize(wanted_);
    return kept_;
  }

 private:
  std::vector<std::pair<T, std::uint32_t>> kept_;
  Index wanted_ = 0;
  T threshold_ = 0;
};

// Several solvers mark their active rows in one table, with a bit each.
using Marks = std::vector<std::uint16_t>;

template <class T>
class ActiveRows {
 public:
  ActiveRows(const Examples<T>& data, Marks& marks, Index bit)
      : data_(data), marks_(marks), mark_(1 << bit), sums_(data.rows.capacity()) {}

  // The active set starts with the positives and a random sample of negatives.
  void start(const CsrView<T>& positives, Index label, Index seed) {
    for (const Row& row : rows_) marks_[row.number] &= ~mark_;
    rows_.clear(), std::fill(sums_.begin(), sums_.end(), 0);
    bias_ = 0, state_ = seed, below(1);
    positives.each(label, [&](Index i, T) { add(i, 1); });
    for (Index k = kFirstNegatives + 2 * count(rows_); k > 0; --k) add(below(count(marks_)), -1);
  }

  // Sweeps until the gap within the active set is below `goal`, or is that `fraction` of the dual.
  void descend(double goal, double fraction) {
    const Hinge<T> hinge = data_.hinge;
    const T ridge = hinge.ridge, l1 = data_.l1;
    T *sums = sums_.data(), bias = bias_;
    Index live = count(rows_);
    const bool uncached = data_.rows.outgrows_cache();
    for (Index sweep = 0; sweep < kMaxSweeps; ++sweep) {
      for (Index k = live; sweep % 2 == 0 && k > 1; --k) std::swap(rows_[k - 1], rows_[below(k)]);
      double gap = 0, mass = 0;
      for (Index k = 0; k < live; ++k) {
        if (k + 3 < live && uncached) rows_[k + 3].entries.prefetch_entries();
        Row& row = rows_[k];
        const T alpha = row.alpha, score = row.entries.dot_thresholded(sums, l1);
        const T slack = row.slack = (1 - row.sign * score) - row.sign * bias;
        gap += hinge.gap(alpha, slack), mass += alpha;
        row.alpha =
            std::min(std::max<T>(alpha + (slack - ridge * alpha) * row.step, 0), hinge.upper);
        if (const T change = row.sign * (row.alpha - alpha); change != 0) {
          row.entries.add_to(sums, change), bias += change;
        } else if (alpha == 0 && slack < -kShrinkMargin) {
          std::swap(rows_[k--], rows_[--live]);  // shrinking (Hsieh et al. 2008)
        }
      }
      if (sweep > 0 && !(gap > std::max(goal, fraction * mass / 2))) break;
    }
    bias_ = bias, weights_.clear();
    for (Index first = 0; first < data_.rows.cols(); first += 16) {
      const T *sums = &sums_[first], l1 = data_.l1;
      each_where([=](int k) { return std::abs(sums[k]) > l1; },
                 [&](Index k) { weights_.emplace_back(first + k, shrink(sums[k], l1)); });
    }
    found_.start(2 * live + kMinAdded, 0);
  }

  // Finds violators with an importance sample of about `size` of the weights. It gives up if that
  // would read more than `most` entries. `scores` has an entry for each row, and 16 more.
  bool search_by_sample(double size, double most, std::vector<T>& scores) {
    const double unit =
        sum(count(weights_), [&](Index k) { return std::abs(weights_[k].second); }) / size;
    Weights sample;
    double entries = count(scores) / 4.0, due = unit * below(1 << 30) / (1 << 30);
    for (const auto& [j, weight] : weights_) {
      const bool sure = std::abs(weight) >= unit;
      if (!sure && (due -= std::abs(weight)) >= 0) continue;
      if (!sure) due += unit;
      sample.emplace_back(j, sure ? weight : std::copysign(unit, weight));
      entries += data_.columns.start(j + 1) - data_.columns.start(j);
    }
    if (entries > most) return false;
    std::fill(scores.begin(), scores.end(), 0);
    for (const auto& [j, weight] : sample) {
      data_.columns.each(j,
                         [&, weight = weight](Index i, T value) { scores[i] += weight * value; });
    }
    found_.start(2 * count(rows_) + kMinAdded, std::max<T>(-1 - bias_, 0));
    for (Index first = 0; first < count(marks_); first += 16) {
      const T *own = &scores[first], threshold = found_.threshold();
      each_where([=](int k) { return own[k] > threshold; },
                 [&](Index k) {
                   if (!(marks_[first + k] & mark_)) found_.offer(own[k], first + k);
                 });
    }
    return true;
  }

  // An exact search reports each row outside the active set that violates its margin.
  void report(T slack, Index row) { outside_ += data_.hinge(slack), found_.offer(slack, row); }

  // The objective and the duality gap after that search, in which row `i` scored `score(i)`.
  template <class Score>
  std::pair<double, double> value_and_gap(Score score) {
    double gap = std::exchange(outside_, 0), value = gap + square(bias_) / 2;
    for (const auto& [j, weight] : weights_)
      value += std::abs(weight) * (data_.l1 + std::abs(weight) / 2);
    for (Row& row : rows_) {
      row.slack = 1 - row.sign * score(row.number);
      value += data_.hinge(row.slack), gap += data_.hinge.gap(row.alpha, row.slack);
    }
    return {value, gap};
  }

  // Drops the inactive negatives and adds the worst violators. Returns the fraction that is new.
  double update_active_set() {
    Index kept = 0;
    for (const Row& row : rows_) {
      const bool used = row.alpha > 0 || row.sign > 0 || row.slack > 0;
      marks_[row.number] &= used ? ~0 : ~mark_;
      rows_[kept] = row, kept += used;
    }
    rows_.resize(kept);
    for (const auto& [slack, i] : found_.worst()) add(i, -1);
    return 1 - kept / (count(rows_) + 1.0);
  }

  using Weights = std::vector<std::pair<std::uint32_t, T>>;
  const Weights& weights() const { return weights_; }
  double bias() const { return bias_; }

 private:
  static constexpr Index kMaxSweeps = 30, kMinAdded = 32, kFirstNegatives = 200;
  static constexpr double kShrinkMargin = 0.05;
  // Later rows undo a step's part in the bias and the frequent features, so a longer one pays.
  static constexpr double kOverRelaxation = 1.3;

  struct Row {
    PaddedRow<T> entries;
    std::uint32_t number;
    T sign, step, alpha, slack;
  };

  // Knuth's linear congruential generator, which is quicker than the standard ones.
  Index below(Index size) {
    state_ = state_ * 6364136223846793005u + 1442695040888963407u;
    return (state_ >> 32) * size >> 32;
  }

  void add(Index i, T sign) {
    if (marks_[i] & mark_) return;
    marks_[i] |= mark_;
    const T step = kOverRelaxation / (data_.squares[i] + 1 + data_.hinge.ridge);
    rows_.push_back({data_.rows.row(i), static_cast<std::uint32_t>(i), sign, step, 0, 0});
  }

  const Examples<T>& data_;
  Marks& marks_;
  std::uint16_t mark_;
  std::vector<T> sums_;  // `Xᵀ(y · alpha)`, which the soft threshold turns into the weights
  std::vector<Row> rows_;
  Weights weights_;
  Violators<T> found_;
  double bias_ = 0, outside_ = 0;
  std::uint64_t state_ = 0;
};

}  // namespace jaxprox
