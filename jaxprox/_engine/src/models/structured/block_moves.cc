// Large-neighbourhood search, with exact moves by bucket elimination (Dechter 1999). A block is a
// neighbourhood, less the variables that are fixed so that no table exceeds a limit.
#include "models/structured/decoding.h"

namespace jaxprox::structured {
namespace {

constexpr Index kMaxVariables = 512, kMaxEdges = 1 << 13;
constexpr Index kFirstLimit = 1 << 6, kLastLimit = 1 << 16, kPatience = 4;

using Members = std::vector<std::int32_t>;  // places in the block, in increasing order

class BlockMover {
 public:
  BlockMover(const FactorGraph& graph, const Domains& domains, std::minstd_rand& random,
             States& assignment)
      : graph_(graph),
        domains_(domains),
        random_(random),
        assignment_(assignment),
        big_m_(big_m_of(graph)),
        member_of_(graph.num_variables(), -1),
        taken_(graph.num_factors()) {}

  double work = 0;
  bool was_exact = false;  // whether the last move left no neighbour of its block in place

  // Returns what the move gains.
  double move(Index seed, Index limit) {
    grow(seed), choose_order(limit);
    const double before = fill_buckets(), gain = before - eliminate();
    for (Index i : block_) member_of_[i] = -1;
    for (Index f : factors_) taken_[f] = false;
    return gain > 1e-12 * before ? gain : 0;  // less is rounding
  }

  const Indices& block() const { return block_; }

 private:
  // A table over some members, in the order of `scope`, with the last one fastest.
  struct Function {
    Members scope;
    std::vector<double> values;
  };

  Index size(Index member) const { return count(domains_[block_[member]]); }

  void grow(Index seed) {
    block_.clear(), factors_.clear(), was_exact = true;
    Index edges = 0;
    auto add = [&](Index i) {
      if (member_of_[i] >= 0 || count(domains_[i]) == 1) return;
      if (count(block_) == kMaxVariables || edges > kMaxEdges) return void(was_exact = false);
      member_of_[i] = count(block_), block_.push_back(i), edges += graph_.factors_of(i).size();
    };
    add(seed);
    for (Index k = 0; k < count(block_); ++k) {
      const auto factors = graph_.factors_of(block_[k]);
      for (Index e = 0, first = random_(); e < factors.size(); ++e) {
        const Index f = factors[(first + e) % factors.size()];
        if (std::exchange(taken_[f], true)) continue;
        factors_.push_back(f);
        for (Index i : graph_.scope(f)) add(i);
      }
    }
    work += 30 * edges;
  }

  // Min-weight order: the member with the smallest table is eliminated next. If even that is too
  // large, one with many neighbours is fixed, and so leaves the block.
  void choose_order(Index limit) {
    const Index number = count(block_);
    std::vector<Members> neighbours(number);
    for (Index f : factors_) {
      for (Index i : graph_.scope(f)) {
        for (Index j : graph_.scope(f)) {
          if (i != j && member_of_[i] >= 0 && member_of_[j] >= 0)
            neighbours[member_of_[i]].push_back(member_of_[j]);
        }
      }
    }
    std::vector<double> bits(number), costs(number), jitter(number);
    auto weigh = [&](Index k) {
      costs[k] = bits[k];
      for (Index other : neighbours[k]) costs[k] += bits[other];
      work += 4 * count(neighbours[k]);
    };
    for (Index k = 0; k < number; ++k) bits[k] = std::log2(size(k)), jitter[k] = uniform(random_);
    for (Index k = 0; k < number; ++k) {
      std::sort(neighbours[k].begin(), neighbours[k].end());
      neighbours[k].erase(std::unique(neighbours[k].begin(), neighbours[k].end()),
                          neighbours[k].end()),
          weigh(k);
    }
    order_.clear();
    Members joined;
    for (Indices left = range(0, number); !left.empty();) {
      auto next = std::min_element(left.begin(), left.end(), [&](Index a, Index b) {
        return costs[a] + 0.5 * jitter[a] < costs[b] + 0.5 * jitter[b];
      });
      const bool stays = costs[*next] > std::log2(limit) + 1e-9;
      if (stays) {
        next = std::max_element(left.begin(), left.end(), [&](Index a, Index b) {
          return costs[a] * jitter[a] < costs[b] * jitter[b];
        });
      }
      const Index k = *next;
      *next = left.back(), left.pop_back(), work += count(left);
      stays ? void((member_of_[block_[k]] = -1, was_exact = false)) : order_.push_back(k);
      for (Index other : neighbours[k]) {
        Members& own = neighbours[other];
        if (!stays) {
          joined.clear();
          std::set_union(own.begin(), own.end(), neighbours[k].begin(), neighbours[k].end(),
                         std::back_inserter(joined));
          own.swap(joined);
        }
        own.erase(
            std::remove_if(own.begin(), own.end(), [&](Index m) { return m == k || m == other; }),
            own.end());
        weigh(other);
      }
    }
    turn_.resize(number);
    for (Index t = 0; t < count(order_); ++t) turn_[order_[t]] = t;
  }

  // A function goes in the bucket of the first of its members to be eliminated.
  void store(Function function) {
    Index first = count(order_);
    for (Index k : function.scope) first = std::min(first, turn_[k]);
    buckets_[first].push_back(std::move(function));
  }

  // Returns the present energy of all that is stored.
  double fill_buckets() {
    buckets_.assign(count(order_) + 1, {});
    std::vector<Function> singles(count(block_));
    double present = 0;
    for (std::int32_t k : order_) {
      const Index i = block_[k];
      singles[k].scope = {k}, present += graph_.unary(i)[assignment_[i]];
      for (State s : domains_[i]) singles[k].values.push_back(graph_.unary(i)[s]);
    }
    Function function;
    for (Index f : factors_) {
      const auto scope = graph_.scope(f);
      function.scope.clear(), function.values.clear();
      for (Index i : scope) {
        if (member_of_[i] >= 0) function.scope.push_back(member_of_[i]);
      }
      if (function.scope.empty()) continue;
      auto lists = [&](Index a) {
        const Index i = scope[a];
        return member_of_[i] >= 0 ? all_of(domains_[i]) : Span<const State>{&assignment_[i], 1};
      };
      graph_.find_entry(f, lists, [&](double energy, const State*) {
        return function.values.push_back(std::min(energy, big_m_)), false;
      });
      present += std::min(graph_.entries(f)[graph_.place(f, assignment_)], big_m_);
      work += 4 * count(function.values);
      if (count(function.scope) > 1) {
        store(function);
      } else {
        std::vector<double>& values = singles[function.scope[0]].values;
        for (Index s = 0; s < count(values); ++s) values[s] += function.values[s];
      }
    }
    for (Index k : order_) store(std::move(singles[k]));
    return present;
  }

  // Adds a function to `sums`, a table over `scope` with the last member fastest.
  void add(const Function& function, const Members& scope, std::vector<double>& sums) {
    // The places in the function are the sum of one for the slow members and one for the fast.
    slow_.assign(1, 0), fast_.assign(1, 0);
    for (Index a = count(scope) - 1; a >= 0; --a) {
      Index stride = 1, at = count(function.scope) - 1;
      while (at >= 0 && function.scope[at] != scope[a]) stride *= size(function.scope[at--]);
      Members& places = count(fast_) < 64 ? fast_ : slow_;
      const Index old = count(places);
      places.resize(old * size(scope[a]));
      for (Index k = old; k < count(places); ++k)
        places[k] = places[k - old] + (at < 0 ? 0 : stride);
    }
    double* sum = sums.data();
    for (Index first : slow_) {
      for (Index place : fast_) *sum++ += function.values[first + place];
    }
    work += count(sums) + 100;
  }

  // Moves to the best states, and returns their energy.
  double eliminate() {
    std::vector<Members> given(count(order_));
    std::vector<std::vector<std::uint8_t>> choices(count(order_));
    std::vector<double> sums;
    for (Index t = 0; t < count(order_); ++t) {
      Members scope{order_[t]};
      Index rest = 1;
      for (const Function& function : buckets_[t]) {
        for (std::int32_t k : function.scope) {
          if (std::find(scope.begin(), scope.end(), k) == scope.end())
            scope.push_back(k), rest *= size(k);
        }
      }
      sums.assign(rest * size(order_[t]), 0);
      for (const Function& function : buckets_[t]) add(function, scope, sums);
      buckets_[t].clear(), given[t].assign(scope.begin() + 1, scope.end()), choices[t].resize(rest);
      std::vector<double> least(sums.begin(), sums.begin() + rest);
      for (Index s = 1; s < size(order_[t]); ++s) {
        const double* own = &sums[s * rest];
        std::uint8_t* choice = choices[t].data();
        for (Index r = 0; r < rest; ++r) choice[r] = own[r] < least[r] ? s : choice[r];
        for (Index r = 0; r < rest; ++r) least[r] = std::min(least[r], own[r]);
      }
      store({given[t], std::move(least)}), work += 2 * count(sums) + 300;
    }
    Indices chosen(count(block_));
    for (Index t = count(order_) - 1; t >= 0; --t) {
      Index place = 0;
      for (Index k : given[t]) place = place * size(k) + chosen[k];
      const Index i = block_[order_[t]];
      assignment_[i] = domains_[i][chosen[order_[t]] = choices[t][place]];
    }
    double energy = 0;
    for (const Function& constant : buckets_.back()) energy += constant.values[0];
    return energy;
  }

  const FactorGraph& graph_;
  const Domains& domains_;
  std::minstd_rand& random_;
  States& assignment_;
  const double big_m_;
  Indices block_, factors_, turn_;
  Members member_of_, order_, slow_, fast_;
  std::vector<char> taken_;
  std::vector<std::vector<Function>> buckets_;
};

}  // namespace

void move_blocks(const FactorGraph& graph, Domains domains, double budget, double enough,
                 std::minstd_rand& random, States& assignment) {
  Indices seeds;
  for (Index i = 0; i < graph.num_variables(); ++i) {
    States& own = domains[i];
    if (std::find(own.begin(), own.end(), assignment[i]) == own.end()) own.push_back(assignment[i]);
    if (count(own) > 1) seeds.push_back(i);
  }
  BlockMover mover(graph, domains, random, assignment);
  double energy = graph.energy(assignment, big_m_of(graph));
  for (Index limit = kFirstLimit, idle = 0; limit <= kLastLimit;) {
    shuffle(seeds, random);
    std::vector<char> covered(graph.num_variables());
    bool exact = true;
    ++idle;
    for (Index seed : seeds) {
      if (mover.work > budget || energy <= enough) return;
      if (covered[seed]) continue;
      if (const double gain = mover.move(seed, limit); gain > 0) energy -= gain, idle = 0;
      exact &= mover.was_exact;
      for (Index i : mover.block()) covered[i] = true;
    }
    if (exact) return;
    if (idle == kPatience) limit *= 4, idle = 0;
  }
}

}  // namespace jaxprox::structured
