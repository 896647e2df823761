// Penalties that tie neighbours together: in size for SLOPE, in place for total variation.
#include "prox/prox.h"

namespace jaxprox {
namespace {

struct Piece {
  Index first, size;
  double total;
};

// Antitonic regression of `value(0)`, `value(1)` and so on, by pool adjacent violators (Ayer et al.
// 1955).
template <class Value>
void pool_violators(Index size, Value value, std::vector<Piece>& stack) {
  stack.clear();
  for (Index k = 0; k < size; ++k) {
    Piece piece{k, 1, value(k)};
    while (!stack.empty() && piece.total / piece.size > stack.back().total / stack.back().size) {
      piece = {stack.back().first, stack.back().size + piece.size,
               stack.back().total + piece.total};
      stack.pop_back();
    }
    stack.push_back(piece);
  }
}

// The signs of the fused lasso's jumps, by dynamic programming (Johnson 2013). The derivative of
// the cost so far is piecewise linear, and is kept as a double-ended queue of knots. Each segment
// belongs to a last piece of some length. Thresholds are never added to the sums of values, so that
// a huge one of either kind does not swamp the rest.
template <class Values>
void find_jumps(const Values& values, const Values& t, const Numbers& jumps) {
  // `size * v - total + offset`, where `offset` is the signed threshold at the start of the piece.
  struct Segment {
    double size, total, offset;
    double excess(double place, double level) const {
      return (size * place - total) - (level - offset);
    }
    double place_of(double level) const { return (total + (level - offset)) / size; }
  };
  // From left to right, a segment gains `size` and `total`, and its offset changes.
  struct Knot {
    double place, size, total, left_offset, right_offset;
  };
  const Index size = values.size();
  if (size == 0) return;
  const std::unique_ptr<Knot[]> queue(new Knot[2 * size + 2]);  // untouched until it is used
  Scratch<double> lows(size), highs(size);
  Index first = size + 1, last = size;
  double previous = 0;
  for (Index k = 0; k < size; ++k) {
    const double limit = std::min(t[k], std::numeric_limits<double>::max() / 4);
    Segment left{1, values[k], -previous}, right{1, values[k], previous};
    while (first <= last && left.excess(queue[first].place, -limit) < 0) {
      const Knot& knot = queue[first++];
      left = {left.size + knot.size, left.total + knot.total, knot.right_offset};
      if (first > last) left = right;  // the same segment, without the cancellation
    }
    while (first <= last && right.excess(queue[last].place, limit) > 0) {
      const Knot& knot = queue[last--];
      right = {right.size - knot.size, right.total - knot.total, knot.left_offset};
      if (first > last) right = left;
    }
    lows[k] = left.place_of(-limit);
    highs[k] = right.place_of(limit);
    queue[--first] = {lows[k], left.size, left.total, -limit, left.offset};
    queue[++last] = {highs[k], -right.size, -right.total, right.offset, limit};
    previous = limit;
  }
  double following = lows[size - 1];
  jumps.set(size - 1, 0);
  for (Index k = size - 2; k >= 0; --k) {
    const double here = clip(following, lows[k], highs[k]);
    jumps.set(k, (following > here) - (following < here));
    following = here;
  }
}

class Slope final : public Prox {
 public:
  explicit Slope(Vector weights) : weights_(std::move(weights)) {}

  std::unique_ptr<Prox> restricted(const Indices& coordinates) const override {
    return std::make_unique<Slope>(Vector(weights_.begin(), weights_.begin() + count(coordinates)));
  }

  void apply(Vector& v, double t) const override {
    // An entry below the last threshold becomes zero, so most need no sorting.
    sort(v, v.empty() ? 0 : threshold(t, weights_.back()));
    auto excess = [&](Index k) { return sorted_[k].first - threshold(t, weights_[k]); };
    pool_violators(count(sorted_), excess, pieces_);
    shrunk_.assign(v.size(), 0);
    for (const auto& [first, size, total] : pieces_) {
      for (Index k = first; total > 0 && k < first + size; ++k) {
        shrunk_[sorted_[k].second] = std::copysign(total / size, v[sorted_[k].second]);
      }
    }
    v.swap(shrunk_);
  }

  double value(const Vector& x) const override {
    sort(x, 0);
    return sum(count(sorted_), [&](Index k) { return weights_[k] * sorted_[k].first; });
  }

  // Entries of one size form a cluster (Larsson, Klopfenstein, Massias and Wallin 2023).
  Manifold manifold(const Vector& x, const Vector&, double t) const override {
    sort(x, 0);
    Manifold found;
    for (Index k = 0; k < count(sorted_); ++k) {
      const auto [size, c] = sorted_[k];
      const double slope = threshold(t, weights_[k]);
      const bool penalised = threshold(t, weights_[0]) > 0;
      const bool tied = penalised && k > 0 && size == sorted_[k - 1].first;
      found.add(c, tied, sign_of(x[c]), slope * sign_of(x[c]));
      if (tied || !penalised) continue;
      found.add_edge();
      if (k > 0 && weights_[k] < weights_[k - 1]) found.add_edge(found.clusters - 2);
    }
    return found;
  }

 private:
  // `sorted_` becomes the sizes above `least`, from the largest down, each with its place.
  void sort(const Vector& v, double least) const {
    sorted_.clear();
    for (Index c = 0; c < count(v); ++c) {
      if (std::abs(v[c]) > least) sorted_.emplace_back(std::abs(v[c]), c);
    }
    std::sort(sorted_.begin(), sorted_.end(), std::greater<>());
  }

  Vector weights_;
  mutable std::vector<std::pair<double, Index>> sorted_;
  mutable std::vector<Piece> pieces_;
  mutable Vector shrunk_;
};

// Each output is a chain of its own. `weights` has one for each pair of rows, and a last of zero.
class TotalVariation final : public Prox {
 public:
  TotalVariation(Vector weights, Index outputs) : weights_(std::move(weights)), outputs_(outputs) {}

  std::unique_ptr<Prox> restricted(const Indices&) const override {
    return std::make_unique<TotalVariation>(*this);
  }
  bool is_sparse() const override { return false; }

  // A piece is its mean, moved by the thresholds of the jumps at its two ends.
  void apply(Vector& v, double t) const override {
    const Index rows = count(weights_);
    Vector values(rows), limits(rows), jumps(rows);
    for (Index j = 0; j < rows; ++j) limits[j] = threshold(t, weights_[j]);
    for (Index k = 0; k < outputs_; ++k) {
      for (Index j = 0; j < rows; ++j) values[j] = v[j * outputs_ + k];
      const double ceiling =
          kBeyondAnyDual * sum(rows, [&](Index j) { return std::abs(values[j]); });
      Vector capped = limits;
      for (double& limit : capped) limit = std::min(limit, ceiling);
      find_jumps(values, capped, {jumps.data(), rows});
      double before = 0;
      for (Index first = 0, j = 0; j < rows; ++j) {
        if (limits[j] != 0 && (jumps[j] == 0 || limits[j] >= ceiling) && j + 1 < rows) continue;
        const double after = jumps[j] * limits[j], size = j + 1 - first;
        const double level = total(&values[first], j + 1 - first) / size + (after - before) / size;
        for (; first <= j; ++first) v[first * outputs_ + k] = level;
        before = after;
      }
    }
  }

  double value(const Vector& x) const override {
    double found = 0;
    for (Index j = 0; j + 1 < count(weights_); ++j) {
      for (Index c = j * outputs_; weights_[j] < kInfinity && c < (j + 1) * outputs_; ++c)
        found += weights_[j] * std::abs(x[c + outputs_] - x[c]);
    }
    return found;
  }

  Manifold manifold(const Vector& x, const Vector&, double t) const override {
    Manifold found;
    for (Index k = 0; k < outputs_; ++k) {
      bool tied = false;
      double before = 0;
      for (Index j = 0, c = k; j < count(weights_); ++j, c += outputs_) {
        const double limit = threshold(t, weights_[j]);
        const double jump = limit == 0 ? 0 : sign_of(x[c + outputs_] - x[c]);
        const double after = jump == 0 ? 0 : jump * limit;
        found.add(c, tied, 1, before - after);
        if (before != 0) found.add_edge(found.clusters - 2);
        tied = limit > 0 && jump == 0, before = after;
      }
    }
    return found;
  }

 private:
  static constexpr double kBeyondAnyDual = 4;  // times `‖v‖₁`

  Vector weights_;
  Index outputs_;
};

}  // namespace

std::unique_ptr<Prox> make_slope(const PenaltyData& data) {
  return std::make_unique<Slope>(weights_of(data, data.rows * data.outputs));
}

std::unique_ptr<Prox> make_total_variation(const PenaltyData& data) {
  Vector weights = weights_of(data, data.rows - 1);
  weights.push_back(0);
  return std::make_unique<TotalVariation>(std::move(weights), data.outputs);
}

namespace operations {

// A label that is out of range drops its value.
void segment_sums(const Call& call) {
  const Numbers values = call.in.numbers("values"), out = call.out.numbers("sums");
  const auto labels = call.in.span<const std::int32_t>("labels", values.size());
  Vector sums(out.size());
  for (Index k = 0; k < values.size(); ++k) {
    if (labels[k] >= 0 && labels[k] < out.size()) sums[labels[k]] += values[k];
  }
  out.copy(0, sums);
}

void piece_means(const Call& call) {
  const Numbers values = call.in.numbers("values"),
                starts = call.in.numbers("starts", values.size());
  const Numbers means = call.out.numbers("means", values.size());
  for (Index first = 0, end = 0; first < values.size(); first = end) {
    double total = values[end++];
    while (end < values.size() && starts[end] == 0) total += values[end++];
    const double mean = total / (end - first);
    for (Index k = first; k < end; ++k) means.set(k, mean);
  }
}

void pooled_starts(const Call& call) {
  const Numbers values = call.in.numbers("values"),
                starts = call.out.numbers("starts", values.size());
  std::vector<Piece> pieces;
  pool_violators(values.size(), [&](Index k) { return values[k]; }, pieces);
  starts.clear();
  for (const Piece& piece : pieces) starts.set(piece.first, true);
}

void fused_jumps(const Call& call) {
  const Numbers values = call.in.numbers("values");
  find_jumps(values, call.in.numbers("t", values.size()), call.out.numbers("jumps", values.size()));
}

}  // namespace operations
}  // namespace jaxprox
