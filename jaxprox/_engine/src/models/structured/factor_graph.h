// A factor graph in which each variable and table stores only its own states.
#pragma once

#include <array>

#include "core/arguments.h"

namespace jaxprox::structured {

using State = std::int32_t;
using States = std::vector<State>;
using Domains = std::vector<States>;  // some states of each variable

constexpr Index kMaxOrder = 32;

// Each table is shifted so that its least entry is zero, since a constant would round differences
// away. An edge joins a factor to one variable of its scope.
class FactorGraph {
 public:
  struct Table {
    Index first_entry = 0, first_row = 0, first_axis = 0;
    double low = 0, high = 0;
    bool forbids = false;
  };

  explicit FactorGraph(const Arguments& in);

  bool valid = true;          // if not, nothing else may be used
  double ceiling = 0;         // no finite energy is higher
  double spread = kInfinity;  // a typical difference within a table
  double constant = 0;        // the sum of the shifts
  double magnitude = 0;       // the sum of their absolute values

  Index num_variables() const { return count(starts_) - 1; }
  Index num_factors() const { return count(table_of_); }
  Index num_states() const { return starts_.back(); }
  Index start(Index i) const { return starts_[i]; }
  Index size(Index i) const { return starts_[i + 1] - starts_[i]; }
  const double* unary(Index i) const { return unary_.data() + starts_[i]; }
  Span<const std::int32_t> factors_of(Index i) const {
    return {neighbours_.data() + first_neighbour_[i],
            first_neighbour_[i + 1] - first_neighbour_[i]};
  }
  Span<const std::int32_t> scope(Index f) const {
    return {scopes_.data() + first_edge_[f], first_edge_[f + 1] - first_edge_[f]};
  }
  const Table& table(Index f) const { return tables_[table_of_[f]]; }
  const double* entries(Index f) const { return entries_.data() + table(f).first_entry; }
  const double* row_minima(Index f) const { return row_minima_.data() + table(f).first_row; }
  const std::int32_t* strides(Index f) const { return strides_.data() + table(f).first_axis; }

  Index place(Index f, const States& assignment) const {
    Index place = 0;
    for (Index a = 0; a < scope(f).size(); ++a) place += strides(f)[a] * assignment[scope(f)[a]];
    return place;
  }
  // A forbidden entry of a table costs `big_m`.
  double energy(const States& assignment, double big_m = kInfinity) const;

  Domains domains() const;
  void restrict_to(const Domains& domains);

  // Calls `visit(energy, states)` on each entry of a factor that `lists(axis)` allows, the last
  // axis fastest, until it returns true. Returns whether it did.
  template <class Lists, class Visit>
  bool find_entry(Index f, Lists lists, Visit visit) const {
    const Index order = scope(f).size();
    const std::int32_t* stride = strides(f);
    std::array<const State*, kMaxOrder> begin, at, end;
    std::array<State, kMaxOrder> states;
    const double* entry = entries(f);
    for (Index a = 0; a < order; ++a) {
      const auto& list = lists(a);
      if (list.size() == 0) return false;
      at[a] = begin[a] = &list[0], end[a] = begin[a] + list.size();
      entry += stride[a] * (states[a] = *at[a]);
    }
    while (!visit(*entry, states.data())) {
      for (Index a = order - 1;; --a) {
        const bool wraps = ++at[a] == end[a];
        if (wraps && a == 0) return false;
        if (wraps) at[a] = begin[a];
        entry += stride[a] * (*at[a] - states[a]), states[a] = *at[a];
        if (!wraps) break;
      }
    }
    return true;
  }

 private:
  // For a geometric mean of typical differences, in powers of two so that it scales exactly.
  struct Exponents {
    Index sum = 0, number = 0;
  };

  void read_unary(const Arguments& in);
  void read_factors(const Arguments& in, const std::string& family);
  void normalise(Span<double> energies, Table& table, Exponents& exponents);
  void add_to_totals(const Table& table);
  void update_spread(const Exponents& exponents);

  Indices starts_{0}, first_edge_{0}, first_neighbour_;
  std::vector<double> unary_, entries_, row_minima_;
  std::vector<std::int32_t> scopes_, table_of_, strides_, neighbours_;
  std::vector<Table> tables_;
};

inline Span<const State> all_of(const States& states) { return {states.data(), count(states)}; }

}  // namespace jaxprox::structured
