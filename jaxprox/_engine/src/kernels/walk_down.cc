// As `_walk` in `models/hierarchy/_walk.py`. Only the children of the nodes on a row's way are
// scored.
#include <numeric>

#include "lines.h"

namespace jaxprox::kernels {
namespace {

template <class T>
void walk(Call& call) {
  const Lines<T> X(call.in), W(call.in);
  const Index size = W.length();
  const auto intercept = call.in.of<const T>(size);
  const auto parents = call.in.of<const std::int32_t>(size);
  const auto out = call.out.of<std::int32_t>(X.number());
  require(X.length() == W.number(), "A size is wrong.");
  // The children of node `j`, or for -1 the roots, lie from `starts[j + 1]` to `starts[j + 2]`.
  Indices starts(size + 3), children(size);
  for (Index parent : parents) ++starts[checked(parent + 1, size + 1) + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (Index j = 0; j < size; ++j) children[starts[parents[j] + 2]++] = j;

  call.team.each(X.number(), 200.0 * X.start(X.number()), [&](Index i) {
    std::vector<T> scores;
    Index node = -1;
    for (Index depth = 0; depth < size; ++depth) {
      const Span<const Index> siblings{children.data() + starts[node + 1],
                                       starts[node + 2] - starts[node + 1]};
      if (siblings.size() == 0) break;
      scores.assign(siblings.size(), 0);
      X.each(i, [&](Index j, T value) {
        if (value != value && W.start(j + 1) > W.start(j)) scores[0] = value;
        if (value != 0)
          W.each_among(j, siblings, [&](Index k, T weight) { scores[k] += value * weight; });
      });
      T best = -kInfinity;
      const Index parent = node;
      for (Index k = 0; k < count(scores); ++k) {
        const T score = scores[k] + intercept[siblings[k]];
        if (score != score) return void(out[i] = -1);
        if (score > best) best = score, node = siblings[k];
      }
      if (node == parent) break;
    }
    out[i] = node;
  });
}

}  // namespace

void walk_down(Call& call) { call.in.is_single() ? walk<float>(call) : walk<double>(call); }

}  // namespace jaxprox::kernels
