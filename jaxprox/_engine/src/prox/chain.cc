// Sums over the pieces of a sequence, and the pieces of two piecewise constant solutions.
#include <algorithm>

#include "core/arguments.h"

namespace jaxprox::operations {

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

// Marks the `number` largest positive scores, and any that tie with the last of them.
void largest(const Call& call) {
  const Numbers scores = call.in.numbers("scores");
  const Numbers chosen = call.out.numbers("chosen", scores.size());
  const Index number = call.in.integer("number");
  Vector positive;
  for (Index k = 0; k < scores.size(); ++k) {
    if (scores[k] > 0) positive.push_back(scores[k]);
  }
  double least = 0;
  if (number > 0 && number < static_cast<Index>(positive.size())) {
    std::nth_element(positive.begin(), positive.end() - number, positive.end());
    least = *(positive.end() - number);
  }
  for (Index k = 0; k < scores.size(); ++k) {
    chosen.set(k, number > 0 && scores[k] > 0 && scores[k] >= least);
  }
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

// Antitonic regression by pool adjacent violators (Ayer et al. 1955). It marks where pieces start.
void pooled_starts(const Call& call) {
  struct Piece {
    Index first, size;
    double total;
  };
  const Numbers values = call.in.numbers("values"),
                starts = call.out.numbers("starts", values.size());
  std::vector<Piece> stack;
  for (Index k = 0; k < values.size(); ++k) {
    Piece piece{k, 1, values[k]};
    while (!stack.empty() && piece.total / piece.size > stack.back().total / stack.back().size) {
      piece = {stack.back().first, stack.back().size + piece.size,
               stack.back().total + piece.total};
      stack.pop_back();
    }
    stack.push_back(piece);
    starts.set(k, false);
  }
  for (const Piece& piece : stack) starts.set(piece.first, true);
}

// The signs of the fused lasso's jumps, by dynamic programming (Johnson 2013). The derivative of
// the cost so far is piecewise linear, and is kept as a double-ended queue of knots. Each segment
// belongs to a last piece of some length. Thresholds are never added to the sums of values, so that
// a huge one of either kind does not swamp the rest.
void fused_jumps(const Call& call) {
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
  const Numbers values = call.in.numbers("values"), t = call.in.numbers("t", values.size());
  const Index size = values.size();
  const Numbers jumps = call.out.numbers("jumps", size);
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

}  // namespace jaxprox::operations
