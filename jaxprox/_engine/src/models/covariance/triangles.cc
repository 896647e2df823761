// The log determinant and its derivatives, at the cost of the matrix's connected components.
// A symmetric matrix comes as its lower triangle, row after row.
#include <deque>

#include "models/covariance/cholesky.h"
#include "models/covariance/kronecker.h"
#include "solver/sweeps.h"

namespace jaxprox::operations {
namespace {

using namespace covariance;

// Some variables, in increasing order.
struct Component {
  Indices variables;

  Index size() const { return count(variables); }
  Index slot(Entry at) const {
    return variables[at.row] * (variables[at.row] + 1) / 2 + variables[at.col];
  }
  // Calls `visit(a, b, slot)` for each `b ≤ a`.
  template <class Visit>
  void each(ThreadPool& pool, Visit visit) const {
    pool.each(size(), 2.0 * size() * size(), [&](Index a) {
      const Index first = variables[a] * (variables[a] + 1) / 2;
      for (Index b = 0; b <= a; ++b) visit(a, b, first + variables[b]);
    });
  }

  Symmetric lower(const Numbers& triangle, ThreadPool& pool) const {
    Symmetric own(size());
    triangle.typed([&](const auto* entries) {
      each(pool, [&](Index a, Index b, Index slot) { own[a][b] = entries[slot]; });
    });
    return own;
  }
  Symmetric whole(const Numbers& triangle, ThreadPool& pool) const {
    Symmetric own = lower(triangle, pool);
    own.mirror();
    return own;
  }
  Pattern entries(const Numbers& chosen) const {
    Pattern found;
    ThreadPool alone;
    each(alone, [&](Index a, Index b, Index slot) {
      if (chosen[slot] != 0) found.push_back({a, b});
    });
    return found;
  }
};

// The connected components of the entries at which any of the triangles is not zero.
std::vector<Component> components(std::initializer_list<Numbers> triangles, std::string_view name) {
  const Index slots = triangles.begin()->size(), order = std::sqrt(2.0 * slots);
  require(order * (order + 1) / 2 == slots, name, "does not have a triangular number of entries.");
  UnionFind sets(order);
  for (const Numbers& triangle : triangles) {
    triangle.typed([&](const auto* row) {
      for (Index i = 0; i < order; row += ++i) {
        sets.join_where(i, i, [row](Index j) { return row[j] != 0; });
      }
    });
  }
  std::vector<Component> parts;
  for (Indices& variables : sets.components()) parts.push_back({std::move(variables)});
  return parts;
}

}  // namespace

void log_determinant(const Call& call) {
  const Numbers A = call.in.numbers("triangle");
  double total = 0;
  for (const Component& part : components({A}, "triangle")) {
    total += Cholesky(part.lower(A, call.pool), call.pool).log_determinant();
  }
  call.out.numbers("value", 1).set(0, total);
}

void inverse(const Call& call) {
  const Numbers A = call.in.numbers("triangle"), out = call.out.numbers("inverse", A.size());
  out.clear();
  for (const Component& part : components({A}, "triangle")) {
    Cholesky factor(part.lower(A, call.pool), call.pool);
    if (std::isnan(factor.log_determinant())) {
      for (Index e = 0; e < out.size(); ++e) out.set(e, kNaN);
      return;
    }
    const Symmetric W = std::move(factor).inverse(call.pool);
    part.each(call.pool, [&](Index a, Index b, Index slot) { out.set(slot, W[a][b]); });
  }
}

// `W M W` at the chosen entries, for an `M` that is zero at the others.
void sandwich(const Call& call) {
  const Numbers outer = call.in.numbers("outer"), M = call.in.numbers("triangle", outer.size());
  const Numbers chosen = call.in.numbers("chosen", M.size()),
                out = call.out.numbers("product", M.size());
  out.clear();
  for (const Component& part : components({chosen, outer}, "outer")) {
    const Pattern entries = part.entries(chosen);
    Vector values;
    for (const auto at : entries) values.push_back(M[part.slot(at)]);
    values = covariance::sandwich(part.whole(outer, call.pool), entries, values, call.pool);
    for (Index e = 0; e < count(values); ++e) out.set(part.slot(entries[e]), values[e]);
  }
}

void kronecker_sweeps(const Call& call) {
  struct Part {
    Part(const Component& part, const Numbers& outer, const Numbers& chosen, ThreadPool& pool)
        : own(part),
          W(part.whole(outer, pool)),
          entries(part.entries(chosen)),
          kronecker(W, entries) {}

    Component own;
    Symmetric W;
    Pattern entries;
    KroneckerSweeps kronecker;
  };
  const Arguments& in = call.in;
  Vector x = in.vector("x");
  const Index slots = count(x);
  const Numbers gradient = in.numbers("gradient", slots),
                hessian_diagonal = in.numbers("hessian_diagonal", slots);
  const Numbers outer = in.numbers("inverse", slots), chosen = in.numbers("chosen", slots);
  const ExpandedTerms terms(in, slots);
  Sweeps sweeps(Accuracy::read(in, gradient.epsilon()));
  std::deque<Part> parts;
  for (const Component& own : components({chosen, outer}, "inverse"))
    parts.emplace_back(own, outer, chosen, call.pool);
  std::minstd_rand random;
  const bool met = sweeps.run(in.integer("max_sweeps"), [&] {
    for (Part& part : parts) {
      part.kronecker.sweep(random, [&](Index k, double added) {
        const Index e = part.own.slot(part.entries[k]);
        return sweeps.step(terms[e], x[e], gradient[e] + added, hessian_diagonal[e]);
      });
    }
  });
  call.out.numbers("x", slots).copy(0, x);
  call.out.numbers("done", 1).set(0, met);
}

}  // namespace jaxprox::operations
