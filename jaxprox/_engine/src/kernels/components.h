// A symmetric matrix that is stored as its lower triangle, split into its diagonal blocks.
#pragma once

#include "../algebra.h"
#include "call.h"

namespace jaxprox::kernels {

// Some variables, in increasing order.
struct Component {
  Indices variables;

  Index size() const { return count(variables); }
  // The place in the triangle of two of them.
  Index slot(Index a, Index b) const {
    const Index row = variables[std::max(a, b)];
    return row * (row + 1) / 2 + variables[std::min(a, b)];
  }
  // Calls `visit(a, b, slot)` for each `b ≤ a`.
  template <class Visit>
  void each(Visit visit) const {
    for (Index a = 0; a < size(); ++a) {
      for (Index b = 0; b <= a; ++b) visit(a, b, slot(a, b));
    }
  }
};

// One component's part of a triangle, with both halves.
class Symmetric {
 public:
  explicit Symmetric(Index size) : size_(size), entries_(size * size) {}
  Symmetric(const Component& part, const Numbers& triangle) : Symmetric(part.size()) {
    part.each([&](Index a, Index b, Index slot) { (*this)[a][b] = triangle[slot]; });
    each_pair([](double& lower, double& upper) { upper = lower; });
  }

  double* operator[](Index row) { return &entries_[row * size_]; }
  Block block() { return {entries_.data(), size_, size_, size_}; }

  // Calls `visit(lower, upper)` for each entry below the diagonal and its mirror image.
  template <class Visit>
  void each_pair(Visit visit) {
    constexpr Index kTile = 16;
    for (Index first = 0; first < size_; first += kTile) {
      for (Index a = first; a < size_; ++a) {
        for (Index b = first; b < std::min(first + kTile, a); ++b) {
          visit((*this)[a][b], (*this)[b][a]);
        }
      }
    }
  }

 private:
  Index size_;
  Vector entries_;
};

// The connected components of the slots at which `linked` holds, the largest first.
template <class Linked>
std::vector<Component> components(Index slots, Linked linked) {
  const Index order = static_cast<Index>(std::sqrt(2.0 * slots));
  require(order * (order + 1) / 2 == slots, "A triangle has the wrong size.");
  Indices leaders = range(0, order);
  auto leader = [&](Index i) {
    while (leaders[i] != i) i = leaders[i] = leaders[leaders[i]];
    return i;
  };
  for (Index i = 0, slot = 0; i < order; ++i, ++slot) {
    for (Index j = 0; j < i; ++j, ++slot) {
      if (linked(slot)) leaders[leader(i)] = leader(j);
    }
  }
  std::vector<Component> parts(order);
  for (Index i = 0; i < order; ++i) parts[leader(i)].variables.push_back(i);
  std::stable_sort(parts.begin(), parts.end(),
                   [](auto& a, auto& b) { return a.size() > b.size(); });
  while (!parts.empty() && parts.back().size() == 0) parts.pop_back();
  return parts;
}

}  // namespace jaxprox::kernels
