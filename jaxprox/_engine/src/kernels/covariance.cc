// The log determinant and its derivatives, at the cost of the matrix's connected components.
// A symmetric matrix comes as its lower triangle, row after row.
#include <cstring>
#include <deque>

#include "../covariance/cholesky.h"
#include "../covariance/kronecker.h"
#include "sweeps.h"

namespace jaxprox::kernels {
namespace {

using covariance::Cholesky;
using covariance::Pattern;
using covariance::Symmetric;

// Some variables, in increasing order.
struct Component {
  Indices variables;

  Index size() const { return count(variables); }
  Index slot(covariance::Entry at) const {
    return variables[at.row] * (variables[at.row] + 1) / 2 + variables[at.col];
  }
  // Calls `visit(a, b, slot)` for each `b ≤ a`.
  template <class Visit>
  void each(Team& team, Visit visit) const {
    team.each(size(), 2.0 * size() * size(), [&](Index a) {
      const Index first = variables[a] * (variables[a] + 1) / 2;
      for (Index b = 0; b <= a; ++b) visit(a, b, first + variables[b]);
    });
  }

  Symmetric lower(const Numbers& triangle, Team& team) const {
    Symmetric own(size());
    triangle.typed([&](const auto* entries) {
      each(team, [&](Index a, Index b, Index slot) { own[a][b] = entries[slot]; });
    });
    return own;
  }
  Symmetric whole(const Numbers& triangle, Team& team) const {
    Symmetric own = lower(triangle, team);
    own.mirror();
    return own;
  }
  Pattern entries(const Numbers& chosen) const {
    Pattern found;
    Team alone;
    each(alone, [&](Index a, Index b, Index slot) {
      if (chosen[slot] != 0) found.push_back({a, b});
    });
    return found;
  }
};

// The connected components of the entries at which any of the triangles is not zero.
std::vector<Component> components(std::initializer_list<Numbers> triangles) {
  const Index slots = triangles.begin()->size(), order = std::sqrt(2.0 * slots);
  require(order * (order + 1) / 2 == slots, "A triangle has the wrong size.");
  covariance::Links links(order);
  for (const Numbers& triangle : triangles) {
    triangle.typed([&](const auto* row) {
      for (Index i = 0; i < order; row += ++i) {
        links.join_where(i, i, [row](Index j) { return row[j] != 0; });
      }
    });
  }
  std::vector<Component> parts;
  for (Indices& variables : links.components()) parts.push_back({std::move(variables)});
  return parts;
}

Numbers zeroed(Numbers out) {
  if (out.size() > 0) std::memset(out.data, 0, out.bytes());
  return out;
}

}  // namespace

void log_determinant(Call& call) {
  const Numbers A = call.in.numbers();
  double total = 0;
  for (const Component& part : components({A})) {
    total += Cholesky(part.lower(A, call.team), call.team).log_determinant();
  }
  call.out.numbers(1).set(0, total);
}

void inverse(Call& call) {
  const Numbers A = call.in.numbers(), out = zeroed(call.out.numbers(A.size()));
  for (const Component& part : components({A})) {
    Cholesky factor(part.lower(A, call.team), call.team);
    if (std::isnan(factor.log_determinant())) {
      for (Index e = 0; e < out.size(); ++e) out.set(e, kNaN);
      return;
    }
    const Symmetric W = std::move(factor).inverse(call.team);
    part.each(call.team, [&](Index a, Index b, Index slot) { out.set(slot, W[a][b]); });
  }
}

// `W M W` at the chosen entries, for an `M` that is zero at the others.
void sandwich(Call& call) {
  const Numbers outer = call.in.numbers(), M = call.in.numbers(outer.size());
  const Numbers chosen = call.in.numbers(M.size()), out = zeroed(call.out.numbers(M.size()));
  for (const Component& part : components({chosen, outer})) {
    const Pattern entries = part.entries(chosen);
    Vector values;
    for (const auto at : entries) values.push_back(M[part.slot(at)]);
    values = covariance::sandwich(part.whole(outer, call.team), entries, values, call.team);
    for (Index e = 0; e < count(values); ++e) out.set(part.slot(entries[e]), values[e]);
  }
}

void kronecker_sweeps(Call& call) {
  struct Part {
    Part(const Component& part, const Numbers& outer, const Numbers& chosen, Team& team)
        : own(part),
          W(part.whole(outer, team)),
          entries(part.entries(chosen)),
          kronecker(W, entries) {}

    const Component& own;
    Symmetric W;
    Pattern entries;
    covariance::KroneckerSweeps kronecker;
  };
  Arrays& in = call.in;
  Vector x = in.vector();
  const Index slots = count(x);
  const Numbers slope = in.numbers(slots), curvatures = in.numbers(slots);
  const Numbers outer = in.numbers(slots), chosen = in.numbers(slots);
  const Terms terms(in, slots);
  Sweeps sweeps(Accuracy::read(in, epsilon_of(slope)));
  const auto found = components({chosen, outer});
  std::deque<Part> parts;
  for (const Component& own : found) parts.emplace_back(own, outer, chosen, call.team);
  std::minstd_rand random;
  const bool met = sweeps.run(in.size(), [&] {
    for (Part& part : parts) {
      part.kronecker.sweep(random, [&](Index k, double added) {
        const Index e = part.own.slot(part.entries[k]);
        return sweeps.step(terms[e], x[e], slope[e] + added, curvatures[e]);
      });
    }
  });
  call.out.numbers(slots).copy(0, x);
  call.out.numbers(1).set(0, met);
}

}  // namespace jaxprox::kernels
