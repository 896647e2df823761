// Where neighbours in a sequence merge, for two problems whose solutions are piecewise constant.
#include "call.h"

namespace jaxprox::kernels {

// The closest sequence that does not increase, by pooling adjacent violators.
void pooled_starts(Call& call) {
  struct Piece {
    Index first, size;
    double total;
  };
  const Numbers values = call.in.numbers(), starts = call.out.numbers(values.size());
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

// The derivative of the cost so far is piecewise linear, and is kept as a double-ended queue of
// knots and their changes of slope.
// Reference: Johnson, "A Dynamic Programming Algorithm for the Fused Lasso and L0-Segmentation".
void fused_jumps(Call& call) {
  struct Knot {
    double place, bend;
  };
  struct Line {
    double slope, offset;
    double at(const Knot& knot) const { return slope * knot.place + offset; }
    void cross(const Knot& knot, int side) {
      slope += side * knot.bend, offset -= side * knot.bend * knot.place;
    }
  };
  const Numbers values = call.in.numbers(), t = call.in.numbers(values.size());
  const Index size = values.size();
  const Numbers jumps = call.out.numbers(size);
  if (size == 0) return;
  std::vector<Knot> queue(2 * size + 2);
  Vector lows(size), highs(size);
  Index first = size + 1, last = size;
  double previous = 0;
  for (Index k = 0; k < size; ++k) {
    const double limit = t[k];
    Line left{1, -previous - values[k]}, right{1, previous - values[k]};
    while (first <= last && left.at(queue[first]) < -limit) left.cross(queue[first++], 1);
    while (first <= last && right.at(queue[last]) > limit) right.cross(queue[last--], -1);
    lows[k] = (-limit - left.offset) / left.slope;
    highs[k] = (limit - right.offset) / right.slope;
    queue[--first] = {lows[k], left.slope};
    queue[++last] = {highs[k], -right.slope};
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

}  // namespace jaxprox::kernels
