#include "models/structured/factor_graph.h"

namespace jaxprox::structured {

FactorGraph::FactorGraph(const Arguments& in) {
  read_unary(in);
  for (Index k = 0; k < in.size("tables"); ++k) read_factors(in, std::to_string(k));
  if (!valid) return;
  if (!(spread > 0 && spread < kInfinity)) spread = 1;
  first_neighbour_.assign(num_variables() + 1, 0);
  for (Index i : scopes_) ++first_neighbour_[i];
  std::partial_sum(first_neighbour_.begin(), first_neighbour_.end(), first_neighbour_.begin());
  neighbours_.resize(scopes_.size());
  for (Index f = num_factors() - 1; f >= 0; --f) {
    for (Index i : scope(f)) neighbours_[--first_neighbour_[i]] = f;
  }
}

void FactorGraph::read_unary(const Arguments& in) {
  const Index number = in.size("n"), width = in.size("states");
  const Numbers given = in.numbers("unary", number * width);
  require(given.size() > 0, "unary", "is empty.");
  Exponents exponents;
  for (Index i = 0; i < number; ++i) {
    Index own = width;
    while (own > 1 && given[i * width + own - 1] == kInfinity) --own;
    for (Index s = 0; s < own; ++s) unary_.push_back(given[i * width + s]);
    starts_.push_back(count(unary_));
    Table table;
    normalise({&unary_[start(i)], own}, table, exponents), add_to_totals(table);
  }
  update_spread(exponents);
}

void FactorGraph::read_factors(const Arguments& in, const std::string& family) {
  const auto table_of = in.span<const std::int32_t>(part_of("table_of", family));
  const auto shape = in.span<const std::int32_t>(part_of("shapes", family));
  const Index order = shape.size();
  require(order > 0 && order <= kMaxOrder, "shapes", "has too few or too many axes.");
  const auto scopes =
      in.span<const std::int32_t>(part_of("scopes", family), order * table_of.size());
  const Numbers given = in.numbers(part_of("tables", family));
  Index whole = 1;
  for (Index length : shape) {
    require(length > 0 && given.size() > 0 && given.size() % (whole *= length) == 0, "tables",
            "does not fit its shape.");
  }
  const Index number = given.size() / whole, first_table = count(tables_);

  // The corner of each table that the variables can reach.
  std::vector<std::int32_t> used(number * order);
  for (Index f = 0; f < table_of.size() && valid; ++f) {
    const std::int32_t* scope = &scopes[f * order];
    valid = table_of[f] >= 0 && table_of[f] < number;
    for (Index a = 0; a < order && valid; ++a) {
      valid = scope[a] >= 0 && scope[a] < num_variables() && size(scope[a]) <= shape[a] &&
              std::find(scope, scope + a, scope[a]) == scope + a;
      std::int32_t& length = used[table_of[f] * order + a];
      if (valid) length = std::max<Index>(length, size(scope[a]));
    }
  }
  if (!valid) return;

  Exponents exponents;
  tables_.reserve(first_table + number);
  strides_.resize(count(strides_) + number * order);
  for (Index t = 0; t < number; ++t) {
    const std::int32_t* lengths = &used[t * order];
    Table table{count(entries_), count(row_minima_), count(strides_) - (number - t) * order};
    std::int32_t* stride = &strides_[table.first_axis];
    Index own = 1;
    for (Index a = order - 1; a >= 0; --a) stride[a] = own, own *= lengths[a];
    std::array<Index, kMaxOrder> at;
    std::fill_n(at.begin(), order, 0);
    for (Index copied = 0; copied < own; copied += lengths[order - 1]) {
      Index source = t;
      for (Index a = 0; a < order; ++a) source = source * shape[a] + at[a];
      for (Index s = 0; s < lengths[order - 1]; ++s) entries_.push_back(given[source + s]);
      for (Index a = order - 2; a >= 0 && ++at[a] == lengths[a]; --a) at[a] = 0;
    }
    double* entries = entries_.data() + table.first_entry;
    normalise({entries, own}, table, exponents);
    for (const double* row = entries; row < entries + own; row += stride[0]) {
      row_minima_.push_back(*std::min_element(row, row + stride[0]));
    }
    tables_.push_back(table);
  }
  update_spread(exponents);
  scopes_.insert(scopes_.end(), scopes.begin(), scopes.end());
  for (Index t : table_of) {
    table_of_.push_back(first_table + t), first_edge_.push_back(first_edge_.back() + order);
    add_to_totals(tables_[first_table + t]);
  }
}

// The typical difference is a harmonic mean, since users often write a huge number for `inf`.
void FactorGraph::normalise(Span<double> energies, Table& table, Exponents& exponents) {
  double low = kInfinity, above = 0, inverses = 0;
  for (double energy : energies) valid &= energy > -kInfinity, low = std::min(low, energy);
  table.low = std::isfinite(low) ? low : 0;
  for (double& energy : energies) {
    energy -= table.low;
    table.forbids |= energy == kInfinity;
    if (energy > 0 && energy < kInfinity) {
      ++above, inverses += 1 / energy, table.high = std::max(table.high, energy);
    }
  }
  if (std::isnormal(above / inverses)) {
    exponents.sum += std::ilogb(above / inverses), ++exponents.number;
  }
}

void FactorGraph::add_to_totals(const Table& table) {
  constant += table.low, magnitude += std::abs(table.low), ceiling += table.high;
}

void FactorGraph::update_spread(const Exponents& exponents) {
  if (exponents.number == 0) return;
  const double mean = static_cast<double>(exponents.sum) / exponents.number;
  spread = std::min(spread, std::ldexp(1.0, static_cast<int>(std::floor(mean)) + 1));
}

double FactorGraph::energy(const States& assignment, double big_m) const {
  double total = 0;
  for (Index i = 0; i < num_variables(); ++i) total += unary(i)[assignment[i]];
  for (Index f = 0; f < num_factors(); ++f)
    total += std::min(entries(f)[place(f, assignment)], big_m);
  return total;
}

Domains FactorGraph::domains() const {
  Domains domains(num_variables());
  for (Index i = 0; i < num_variables(); ++i) {
    domains[i].reserve(size(i));
    for (State s = 0; s < size(i); ++s) {
      if (unary(i)[s] < kInfinity) domains[i].push_back(s);
    }
  }
  return domains;
}

void FactorGraph::restrict_to(const Domains& domains) {
  std::vector<double> kept(unary_.size(), kInfinity);
  for (Index i = 0; i < num_variables(); ++i) {
    for (State s : domains[i]) kept[start(i) + s] = unary(i)[s];
  }
  unary_.swap(kept);
}

}  // namespace jaxprox::structured
