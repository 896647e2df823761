// Beam search down a tree of labels, as `_walk` in `models/hierarchy/_walk.py`. It scores only the
// children of the nodes in a row's beam.
#include "matrix/csr_view.h"

namespace jaxprox::operations {
namespace {

struct Way {
  double log_probability, score;
  Index node;

  bool operator<(const Way& other) const {
    return std::tie(other.log_probability, other.score, node) <
           std::tie(log_probability, score, other.node);
  }
};

// Those of row `i` for some nodes in increasing order. False if one is NaN.
template <class T>
bool score(const CsrView<T>& X, Index i, const CsrView<T>& W, Span<const T> intercept,
           const Indices& nodes, std::vector<T>& scores) {
  scores.assign(nodes.size(), 0);
  X.each(i, [&](Index j, T value) {
    if (value != value && W.start(j + 1) > W.start(j)) scores[0] = value;
    if (value != 0) {
      W.each_among(j, {nodes.data(), count(nodes)},
                   [&](Index k, T weight) { scores[k] += value * weight; });
    }
  });
  for (Index k = 0; k < count(nodes); ++k) scores[k] += intercept[nodes[k]];
  return std::none_of(scores.begin(), scores.end(), [](T a) { return a != a; });
}

double log_sigmoid(double z) { return std::min(z, 0.0) - std::log1p(std::exp(-std::abs(z))); }

template <class T>
void walk(const Call& call) {
  const CsrView<T> X(call.in, "X"), W(call.in, "W"), leaves(call.in, "leaves");
  const Index size = W.cols(), width = call.in.size("width");
  const auto intercept = call.in.span<const T>("intercept", size),
             leaf_intercept = call.in.span<const T>("leaf_intercept", size);
  const auto parents = call.in.span<const std::int32_t>("parents", size);
  const auto out = call.out.span<std::int32_t>("nodes", X.rows() * width);
  require(X.cols() == W.rows(), "W", "needs a row for each column of X.");
  require(leaves.rows() == W.rows() && leaves.cols() == size, "leaves", "needs the shape of W.");
  // The children of node `j`, or for -1 the roots, lie from `starts[j + 1]` to `starts[j + 2]`.
  Indices starts(size + 3), children(size);
  for (Index parent : parents) ++starts[checked(parent + 1, size + 1, "parents") + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for (Index j = 0; j < size; ++j) children[starts[parents[j] + 2]++] = j;
  std::fill(out.begin(), out.end(), -1);

  call.pool.each(X.rows(), 200.0 * width * X.start(X.rows()), [&](Index i) {
    std::vector<T> scores;
    std::vector<Way> beam{{0, 0, -1}}, next;
    Indices nodes;
    for (Index depth = 0; depth < size; ++depth, beam.swap(next)) {
      nodes.clear(), next.clear();
      for (const Way& way : beam) {
        std::copy_if(children.data() + starts[way.node + 1], children.data() + starts[way.node + 2],
                     std::back_inserter(nodes),
                     [&](Index j) { return intercept[j] != -kInfinity; });
      }
      if (nodes.empty()) break;
      std::sort(nodes.begin(), nodes.end());
      if (!score(X, i, W, intercept, nodes, scores)) return;
      for (const Way& way : beam) {
        const Index first = count(next);
        double top = -kInfinity, total = 0;
        for (Index k = 0; k < count(nodes); ++k) {
          if (parents[nodes[k]] != way.node || scores[k] == -kInfinity) continue;
          top = std::max(
              top,
              next.emplace_back(Way{log_sigmoid(scores[k]), scores[k], nodes[k]}).log_probability);
        }
        for (Index k = first; k < count(next); ++k)
          total += std::exp(next[k].log_probability - top);
        for (Index k = first; k < count(next); ++k)
          next[k].log_probability += way.log_probability - top - std::log(total);
        if (first == count(next)) next.push_back(way);
      }
      const Index kept = std::min(width, count(next));
      std::partial_sort(next.begin(), next.begin() + kept, next.end());
      next.resize(kept);
    }
    if (count(beam) > 1) {
      std::sort(beam.begin(), beam.end(), [](auto& a, auto& b) { return a.node < b.node; });
      nodes.clear();
      for (const Way& way : beam) nodes.push_back(way.node);
      if (!score(X, i, leaves, leaf_intercept, nodes, scores)) return;
      for (Index k = 0; k < count(beam); ++k) {
        beam[k].score = beam[k].log_probability;
        beam[k].log_probability = scores[k];
      }
      std::sort(beam.begin(), beam.end());
    }
    for (Index k = 0; k < std::min(width, count(beam)); ++k) out[i * width + k] = beam[k].node;
  });
}

}  // namespace

void walk_down(const Call& call) {
  call.in.is_float32("X.values") ? walk<float>(call) : walk<double>(call);
}

}  // namespace jaxprox::operations
