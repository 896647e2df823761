// Greedy top-down decoding, as `_walk` in `models/hierarchy/_walk.py`. It scores only the children
// of the nodes on a row's path.
#include "matrix/csr_view.h"

namespace jaxprox::operations {
namespace {

template <class T>
void walk(const Call& call) {
  const CsrView<T> X(call.in, "X"), W(call.in, "W");
  const Index size = W.cols();
  const auto intercept = call.in.span<const T>("intercept", size);
  const auto parents = call.in.span<const std::int32_t>("parents", size);
  const auto out = call.out.span<std::int32_t>("nodes", X.rows());
  require(X.cols() == W.rows(), "W", "needs a row for each column of X.");
  // The children of node `j`, or for -1 the roots, lie from `starts[j + 1]` to `starts[j + 2]`.
  Indices starts(size + 3), children(size);
  for (Index parent : parents) ++starts[checked(parent + 1, size + 1, "parents") + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (Index j = 0; j < size; ++j) children[starts[parents[j] + 2]++] = j;

  call.pool.each(X.rows(), 200.0 * X.start(X.rows()), [&](Index i) {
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

void walk_down(const Call& call) {
  call.in.is_float32("X.values") ? walk<float>(call) : walk<double>(call);
}

}  // namespace jaxprox::operations
