#include "models/structured/decoding.h"

namespace jaxprox::structured {
namespace {

constexpr Index kMaxCandidates = 32, kMaxSweeps = 100;
constexpr double kNegligible = 1e-3;

// Keeps the domains arc consistent: each state has an allowed entry in each of its factors.
class Propagator {
 public:
  Propagator(const FactorGraph& graph, Domains& domains)
      : graph_(graph),
        domains_(domains),
        queued_(graph.num_factors()),
        broken_(graph.num_factors()) {}

  // If `lenient`, a factor that can no longer be satisfied is ignored from then on.
  bool start(bool lenient) {
    for (Index f = graph_.num_factors() - 1; f >= 0; --f) enqueue(f);
    return run(lenient);
  }

  // A choice that fails is undone.
  bool fix(Index i, State state, bool lenient) {
    trail_.clear(), replace(i, {state});
    if (run(lenient)) return true;
    for (; !trail_.empty(); trail_.pop_back())
      domains_[trail_.back().first].swap(trail_.back().second);
    return false;
  }

 private:
  void enqueue(Index f) {
    if (graph_.table(f).forbids && !queued_[f] && !broken_[f])
      queued_[f] = true, queue_.push_back(f);
  }

  void replace(Index i, States states) {
    domains_[i].swap(states), trail_.emplace_back(i, std::move(states));
    for (Index f : graph_.factors_of(i)) enqueue(f);
  }

  bool run(bool lenient) {
    bool holds = true;
    while (!queue_.empty()) {
      const Index f = queue_.back();
      queue_.pop_back();
      if (holds && !revise(f)) lenient ? broken_[f] = true : holds = false;
      queued_[f] = false;
    }
    return holds;
  }

  bool revise(Index f) {
    const auto scope = graph_.scope(f);
    for (Index axis = 0; axis < scope.size(); ++axis) {
      kept_.clear();
      for (const State& state : domains_[scope[axis]]) {
        auto lists = [&](Index a) {
          return a == axis ? Span<const State>{&state, 1} : all_of(domains_[scope[a]]);
        };
        auto is_allowed = [](double energy, const State*) { return energy < kInfinity; };
        if (graph_.find_entry(f, lists, is_allowed)) kept_.push_back(state);
      }
      if (kept_.empty()) return false;
      if (kept_.size() < domains_[scope[axis]].size()) replace(scope[axis], kept_);
    }
    return true;
  }

  const FactorGraph& graph_;
  Domains& domains_;
  std::vector<char> queued_, broken_;
  Indices queue_;
  States kept_;
  std::vector<std::pair<Index, States>> trail_;
};

// For each state of a variable, the least that its factors cost with their multipliers.
std::vector<double> min_marginals(const FactorGraph& graph, const Relaxation& relaxation,
                                  const Domains& domains, Index i) {
  std::vector<double> totals(graph.size(i)), least;
  relaxation.reduced_energies(i, totals.data());
  for (Index f : graph.factors_of(i)) {
    const auto scope = graph.scope(f);
    const Index axis = std::find(scope.begin(), scope.end(), i) - scope.begin();
    const double* multipliers = relaxation.multipliers(f);
    least.assign(graph.size(i), big_m_of(graph));
    auto visit = [&](double energy, const State* states) {
      const double* own = multipliers;
      for (Index a = 0; own && a < scope.size(); own += graph.size(scope[a++]))
        energy += own[states[a]];
      least[states[axis]] = std::min(least[states[axis]], energy);
      return false;
    };
    graph.find_entry(f, [&](Index a) { return all_of(domains[scope[a]]); }, visit);
    for (State s : domains[i]) totals[s] += least[s];
  }
  return totals;
}

}  // namespace

bool propagate(const FactorGraph& graph, Domains& domains) {
  return std::none_of(domains.begin(), domains.end(), [](auto& own) { return own.empty(); }) &&
         Propagator(graph, domains).start(false);
}

Domains candidates(const FactorGraph& graph, const Relaxation& relaxation, double gap,
                   std::minstd_rand& random) {
  Domains domains(graph.num_variables());
  std::vector<double> reduced;
  std::vector<std::pair<double, State>> ranked;
  for (Index i = 0; i < graph.num_variables(); ++i) {
    reduced.resize(graph.size(i)), relaxation.reduced_energies(i, reduced.data());
    const double least = *std::min_element(reduced.begin(), reduced.end());
    ranked.clear();
    for (State s = 0; s < graph.size(i); ++s) {
      const double belief = relaxation.beliefs()[graph.start(i) + s], excess = reduced[s] - least;
      if (graph.unary(i)[s] == kInfinity || (excess > gap && belief == 0)) continue;
      ranked.emplace_back(
          belief > 0 ? -belief : excess + kNegligible * graph.spread * uniform(random), s);
      if (std::isnan(ranked.back().first)) ranked.back().first = kInfinity;
    }
    const Index kept = std::min(count(ranked), kMaxCandidates);
    std::partial_sort(ranked.begin(), ranked.begin() + kept, ranked.end());
    for (Index k = 0; k < kept; ++k) domains[i].push_back(ranked[k].second);
  }
  return domains;
}

States rounded(const FactorGraph& graph, const Relaxation& relaxation, Domains domains,
               std::minstd_rand& random) {
  States assignment = relaxation.likeliest();
  auto belief = [&](Index i, State s) { return relaxation.beliefs()[graph.start(i) + s]; };
  std::vector<std::pair<double, Index>> order;
  for (Index i = 0; i < graph.num_variables(); ++i) {
    const double confidence = belief(i, assignment[i]);
    order.emplace_back(confidence > 0 ? (1 - confidence) * (1 + uniform(random)) : 2, i);
  }
  std::sort(order.begin(), order.end());
  Propagator propagator(graph, domains);
  propagator.start(true);
  for (const auto& [uncertainty, i] : order) {
    States left = domains[i];
    const bool sure = uncertainty < kNegligible && left[0] == assignment[i];
    if (count(left) > 1 && !(sure && propagator.fix(i, left[0], false))) {
      std::vector<double> costs = min_marginals(graph, relaxation, domains, i);
      for (State s : left) costs[s] -= graph.spread * belief(i, s) * uniform(random);
      auto cheapest = [&] {
        return std::min_element(left.begin(), left.end(),
                                [&](State a, State b) { return costs[a] < costs[b]; });
      };
      const State first = *cheapest();
      while (!left.empty() && !propagator.fix(i, *cheapest(), false)) left.erase(cheapest());
      if (left.empty()) propagator.fix(i, first, true);
    }
    assignment[i] = domains[i][0];
  }
  return assignment;
}

void iterated_conditional_modes(const FactorGraph& graph, States& assignment) {
  const double big_m = big_m_of(graph);
  std::vector<char> stale(graph.num_variables(), true);
  std::vector<double> costs;
  bool moved = true;
  for (Index sweep = 0; sweep < kMaxSweeps && std::exchange(moved, false); ++sweep) {
    for (Index i = 0; i < graph.num_variables(); ++i) {
      if (!std::exchange(stale[i], false)) continue;
      costs.assign(graph.unary(i), graph.unary(i) + graph.size(i));
      for (Index f : graph.factors_of(i)) {
        const auto scope = graph.scope(f);
        const Index stride =
            graph.strides(f)[std::find(scope.begin(), scope.end(), i) - scope.begin()];
        const double* entries =
            graph.entries(f) + graph.place(f, assignment) - stride * assignment[i];
        for (Index s = 0; s < count(costs); ++s) costs[s] += std::min(entries[s * stride], big_m);
      }
      const auto best = std::min_element(costs.begin(), costs.end());
      if (!(*best < costs[assignment[i]])) continue;
      assignment[i] = best - costs.begin(), moved = true;
      for (Index f : graph.factors_of(i)) {
        for (Index other : graph.scope(f)) stale[other] = other != i;
      }
    }
  }
}

}  // namespace jaxprox::structured
