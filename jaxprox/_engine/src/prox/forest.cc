// The tree norm, and recurrences up and down a forest, in time linear in its nodes.
#include "prox/prox.h"

namespace jaxprox {
namespace {

// A root's parent is `size`. Each node has a row of values, with a spare row for that parent.
class Forest {
 public:
  explicit Forest(const Arguments& in) : Forest(in.span<const std::int32_t>("parents")) {}
  explicit Forest(Span<const std::int32_t> parents) : parents_(parents), size_(parents_.size()) {
    bool sorted = true, in_range = true;
    for (Index i = 0; i < size_; ++i) {
      in_range &= (parents_[i] >= 0) & (parents_[i] <= size_);
      sorted &= (parents_[i] < i) | (parents_[i] == size_);
    }
    valid_ = in_range && (sorted || find_order());
  }

  Index size() const { return size_; }
  bool is_valid() const { return valid_; }

  // What does not form a forest gives NaN.
  template <class Values>
  void write(const Values& values, const Numbers& out) const {
    for (Index e = 0; e < out.size(); ++e) out.set(e, valid_ ? values[e] : kNaN);
  }

  // Calls `visit(place, parent's place)` for each value, children first or else parents first.
  template <bool kUpward, class Visit>
  void each(Index width, Visit visit) const {
    for (Index turn = 0; valid_ && turn < size_; ++turn) {
      const Index k = kUpward ? turn : size_ - 1 - turn;
      const Index node = order_.empty() ? size_ - 1 - k : order_[k], parent = parents_[node];
      if (width == 1) visit(node, parent);
      for (Index c = 0; width > 1 && c < width; ++c) visit(node * width + c, parent * width + c);
    }
  }

 private:
  // Kahn's topological order, which reaches every node unless there is a cycle.
  bool find_order() {
    std::vector<std::int32_t> waiting(size_ + 1);
    for (Index parent : parents_) ++waiting[parent];
    order_.reserve(size_);
    for (Index i = 0; i < size_; ++i) {
      if (waiting[i] == 0) order_.push_back(i);
    }
    for (Index k = 0; k < count(order_); ++k) {
      const Index parent = parents_[order_[k]];
      if (--waiting[parent] == 0 && parent < size_) order_.push_back(parent);
    }
    return count(order_) == size_;
  }

  Span<const std::int32_t> parents_;
  Index size_;
  std::vector<std::int32_t> order_;  // empty if every parent comes before its children
  bool valid_;
};

// Whether the square of some entry could overflow or vanish in double precision.
template <class Values>
bool is_extreme(const Values& x) {
  bool extreme = false;
  for (Index e = 0; e < x.size(); ++e) {
    const double size = std::abs(x[e]);
    extreme |= (size > 1e130) | ((size < 1e-130) & (size > 0));
  }
  return extreme;
}

// A Euclidean norm that grows by one entry at a time. It is kept as its square, unless the entries
// are `extreme` and need the slower `hypot`.
struct RunningNorm {
  bool extreme;
  double start(double entry) const { return extreme ? std::abs(entry) : square(entry); }
  void add(double& kept, double entry) const {
    kept = extreme ? std::hypot(kept, entry) : kept + square(entry);
  }
  double read(double kept) const { return extreme ? kept : std::sqrt(kept); }
};

// The prox of a tree norm composes those of its subtrees, leaves first (Jenatton et al. 2011).
template <class T>
void shrink_subtrees(const Call& call) {
  const Forest forest(call.in);
  const Index size = forest.size(), width = call.in.size("width");
  const auto x = call.in.span<const T>("x", size * width), t = call.in.span<const T>("t", size);
  const auto out = call.out.span<T>("x", x.size());
  const RunningNorm running{std::is_same_v<T, double> && is_extreme(x)};
  Scratch<double> values(size + 1);
  for (Index i = 0; width == 1 && i < size; ++i) values[i] = running.start(x[i]);
  for (Index i = 0; width != 1 && i < size; ++i) {
    values[i] = running.extreme ? 0 : sum(width, [&](Index k) { return square(x[i * width + k]); });
    for (Index k = 0; running.extreme && k < width; ++k) running.add(values[i], x[i * width + k]);
  }
  values[size] = 0;
  // Children first, each node passes its shrunk norm to its parent and keeps its scale factor.
  forest.each<true>(1, [&](Index own, Index parent) {
    const double norm = running.read(values[own]), shrunk = std::max(norm - t[own], 0.0);
    running.add(values[parent], shrunk);
    values[own] = t[own] == 0 ? 1 : shrunk / std::max(norm, std::numeric_limits<double>::min());
  });
  values[size] = 1;
  forest.each<false>(1, [&](Index own, Index parent) { values[own] *= values[parent]; });
  if (!forest.is_valid()) std::fill(values.begin(), values.end(), kNaN);
  for (Index i = 0; width == 1 && i < size; ++i) out[i] = values[i] * x[i];
  for (Index e = 0; width != 1 && e < x.size(); ++e) out[e] = values[e / width] * x[e];
}

// `sums = sources + gains · sums`, from each node into its parent or the other way.
template <bool kUpward>
void accumulate(const Call& call) {
  const Forest forest(call.in);
  const Index width = call.in.size("width"), size = forest.size() * width;
  const Numbers gains = call.in.numbers("gains", size), sources = call.in.numbers("sources", size);
  Scratch<double> sums(size + width);
  for (Index e = 0; e < size; ++e) sums[e] = sources[e];
  std::fill(sums.begin() + size, sums.end(), 0);
  forest.each<kUpward>(width, [&](Index own, Index parent) {
    sums[kUpward ? parent : own] += gains[own] * sums[kUpward ? own : parent];
  });
  forest.write(sums, call.out.numbers("sums", size));
}

// Nodes are numbered level by level, so that the square roots of successive ones can overlap. Node
// 0 has no weight, and stands above the roots.
struct Tree final : Prox {
  // Only the ancestors of the `coordinates` remain.
  std::unique_ptr<Prox> restricted(const Indices& coordinates) const override {
    Indices numbers(parents.size());
    for (Index c : coordinates) numbers[nodes[c]] = 1;
    for (Index i = size() - 1; i > 0; --i) numbers[parents[i]] |= numbers[i];
    auto part = std::make_unique<Tree>();
    numbers[0] = 0;
    for (Index i = 1; i < size(); ++i) {
      if (numbers[i]) numbers[i] = part->add(numbers[parents[i]], weights[i]);
    }
    for (Index c : coordinates) part->nodes.push_back(numbers[nodes[c]]);
    return part;
  }

  void apply(Vector& v, double t) const override {
    Vector& values = own_squares(v);
    for (Index i = size() - 1; i > 0; --i) {
      const double norm = std::sqrt(values[i]), limit = threshold(t, weights[i]);
      const double shrunk = std::max(norm - limit, 0.0);
      values[parents[i]] += square(shrunk);
      values[i] = limit == 0 ? 1 : shrunk / std::max(norm, kTiny);
    }
    values[0] = 1;
    for (Index i = 1; i < size(); ++i) values[i] *= values[parents[i]];
    for (Index c = 0; c < count(v); ++c) v[c] *= values[nodes[c]];
  }

  double value(const Vector& x) const override {
    const Vector& squares = sum_up(own_squares(x));
    return sum(size(),
               [&](Index i) { return squares[i] == 0 ? 0 : weights[i] * std::sqrt(squares[i]); });
  }

  // A subtree of norm `r` adds `t w / r · (I − x xᵀ / r²)` to the Hessian.
  Manifold manifold(const Vector& x, const Vector&, double t) const override {
    const Vector squares = sum_up(own_squares(x));
    Vector isotropic(size()), radial(size());
    for (Index i = 1; i < size(); ++i) {
      const double limit = threshold(t, weights[i]);
      if (limit > 0)
        isotropic[i] = limit / std::sqrt(squares[i]), radial[i] = isotropic[i] / squares[i];
    }
    Vector radial_sums = radial;
    pass_down(isotropic), pass_down(radial_sums);
    Manifold found;
    Indices owners;
    Vector entries;
    for (Index c = 0; c < count(x); ++c) {
      const Index i = nodes[c];
      if (!(radial_sums[i] < kInfinity)) continue;  // within a subtree that is held at zero
      found.add(c, false, 1, isotropic[i] * x[c]).hessian_diagonal =
          std::max(isotropic[i] - radial_sums[i] * square(x[c]), 0.0);
      if (radial[i] > 0 && square(x[c]) == squares[i]) found.add_edge();  // alone in its subtree
      owners.push_back(i), entries.push_back(x[c]);
    }
    found.add_hessian = [this, isotropic, radial, owners, entries](const Vector& v, Vector& out) {
      work.assign(size(), 0);
      for (Index k = 0; k < count(v); ++k) work[owners[k]] += entries[k] * v[k];
      sum_up(work);
      for (Index i = 0; i < size(); ++i) work[i] *= radial[i];
      pass_down(work);
      for (Index k = 0; k < count(v); ++k)
        out[k] += isotropic[owners[k]] * v[k] - work[owners[k]] * entries[k];
    };
    return found;
  }

  // The best scores then form a rooted subtree.
  void raise_scores(Vector& scores) const override {
    work.assign(size(), 0);
    for (Index c = 0; c < count(scores); ++c) work[nodes[c]] = std::max(work[nodes[c]], scores[c]);
    for (Index i = size() - 1; i > 0; --i)
      work[parents[i]] = std::max(work[parents[i]], kAhead * work[i]);
    for (Index c = 0; c < count(scores); ++c) scores[c] = work[nodes[c]];
  }

  Index size() const { return count(parents); }
  Index add(Index parent, double weight) {
    return parents.push_back(parent), weights.push_back(weight), size() - 1;
  }
  Vector& own_squares(const Vector& v) const {
    work.assign(size(), 0);
    for (Index c = 0; c < count(v); ++c) work[nodes[c]] += square(v[c]);
    return work;
  }
  Vector& sum_up(Vector& values) const {
    for (Index i = size() - 1; i > 0; --i) values[parents[i]] += values[i];
    return values;
  }
  void pass_down(Vector& values) const {
    for (Index i = 1; i < size(); ++i) values[i] += values[parents[i]];
  }

  static constexpr double kAhead = 1 + 1e-9;  // so that a parent wins the tie with its child

  Indices parents{0}, nodes;  // of each node, and of each coordinate
  Vector weights = Vector(1);
  mutable Vector work;
};

}  // namespace

std::unique_ptr<Prox> make_tree(const PenaltyData& data) {
  const Forest forest(data.labels);
  const Index size = data.rows;
  require(forest.size() == size && forest.is_valid(), "labels", "are not the parents of a forest.");
  const Vector weights = weights_of(data, size);
  Indices depths(size + 1), order = range(0, size), numbers(size + 1);
  forest.each<false>(1, [&](Index own, Index parent) { depths[own] = depths[parent] + 1; });
  std::stable_sort(order.begin(), order.end(),
                   [&](Index a, Index b) { return depths[a] < depths[b]; });
  auto tree = std::make_unique<Tree>();
  for (Index j : order) numbers[j] = tree->add(numbers[data.labels[j]], weights[j]);
  for (Index j = 0; j < size; ++j) tree->nodes.insert(tree->nodes.end(), data.outputs, numbers[j]);
  return tree;
}

namespace operations {

void sum_up(const Call& call) { accumulate<true>(call); }
void pass_down(const Call& call) { accumulate<false>(call); }

void subtree_norms(const Call& call) {
  const Forest forest(call.in);
  const Index width = call.in.size("width"), size = forest.size() * width;
  const Numbers t = call.in.numbers("t", size), entries = call.in.numbers("entries", size);
  const RunningNorm running{is_extreme(entries)};
  Vector norms(size + width);
  for (Index e = 0; e < size; ++e) norms[e] = running.start(entries[e]);
  forest.each<true>(width, [&](Index own, Index parent) {
    norms[own] = running.read(norms[own]);
    running.add(norms[parent], std::max(norms[own] - t[own], 0.0));
  });
  forest.write(norms, call.out.numbers("norms", size));
}

void tree_prox(const Call& call) {
  call.in.is_float32("x") ? shrink_subtrees<float>(call) : shrink_subtrees<double>(call);
}

}  // namespace operations
}  // namespace jaxprox
