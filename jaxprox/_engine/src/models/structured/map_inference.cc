// MAP inference, with the contract of `solve` in `models/structured/_search.py`.
#include "models/structured/decoding.h"

namespace jaxprox::operations {
namespace {

using namespace structured;

enum class MapStatus : std::int32_t {
  kOptimal,
  kMaxSteps,
  kFractional,
  kInfeasible,
  kInvalidInput = 5
};

constexpr Index kStepsPerCheck = 10, kRhoDecaySteps = 200, kFirstRounding = 160, kRoundings = 8,
                kIncumbents = 2;
constexpr double kSolved = 1e-4, kRoundoff = 4 * kEpsilon;
constexpr double kResidualRatio = 30;  // dual over primal, squared, at which rho stays
// Entries that block moves may read for each allowed step, after one rounding and at the end.
constexpr double kLightEffort = 1e3, kFullEffort = 5e4;

class Search {
 public:
  Search(const FactorGraph& graph, double tol, Index limit, ThreadPool& pool)
      : graph_(graph), tol_(tol), limit_(limit), pool_(pool), relaxation_(graph, pool) {
    offer(relaxation_.likeliest());
    bool solved = false;
    for (Index due = kFirstRounding; is_open() && !solved && steps < limit;) {
      solved = advance();
      if (steps >= due && is_open() && !solved) round(kIncumbents), due *= 2;
    }
    if (is_open()) round(kRoundings);
    if (is_open()) finish();
    status = is_infeasible() ? MapStatus::kInfeasible
             : is_optimal()  ? MapStatus::kOptimal
             : solved        ? MapStatus::kFractional
                             : MapStatus::kMaxSteps;
  }

  const States& assignment() const { return found_[0].second; }

  double energy = kInfinity, bound = 0;
  Index steps = 0;
  MapStatus status;

 private:
  bool is_infeasible() const { return bound > graph_.ceiling * (1 + kRoundoff); }
  bool is_optimal() const {
    // Huge multipliers inflate the bound's rounding error, so what it may excuse is capped.
    const double rounding = std::min(2 * bound_error_, (16 * kRoundoff + 100 * tol_) * energy);
    return energy < kInfinity && energy - bound <= tol_ * energy + rounding;
  }
  bool is_open() const { return !is_infeasible() && !is_optimal(); }

  // Keeps the few best assignments.
  void offer(States assignment) {
    const double cost = graph_.energy(assignment, big_m_of(graph_));
    auto place =
        std::find_if(found_.begin(), found_.end(), [&](auto& old) { return old.first >= cost; });
    if (place != found_.end() && place->first == cost) return;
    if (place == found_.begin())
      energy = cost < big_m_of(graph_) ? cost : graph_.energy(assignment);
    found_.emplace(place, cost, std::move(assignment));
    if (count(found_) > kIncumbents) found_.pop_back();
  }

  // Some steps and a check. Returns whether the relaxation is solved.
  bool advance() {
    const Vector before = relaxation_.beliefs();
    for (const Index end = std::min(steps + kStepsPerCheck, limit_); steps < end; ++steps)
      relaxation_.step();
    offer(relaxation_.likeliest());
    const auto [dual, size] = relaxation_.bound();
    dual_ = dual - kRoundoff * size;
    if (dual_ > bound) bound = dual_, bound_error_ = kRoundoff * size;

    // Residual balancing (He, Yang and Wang 2000), damped over time so that rho converges.
    const auto [primal_residual, dual_residual] = relaxation_.residuals(before);
    const double imbalance =
        (kResidualRatio * primal_residual + kEpsilon) / (dual_residual + kEpsilon);
    const double ratio = clip(std::pow(imbalance, 0.25), 0.5, 2);
    relaxation_.rho *= std::pow(ratio, 1 / (1 + static_cast<double>(steps) / kRhoDecaySteps));
    const double distance =
        std::max(std::sqrt(primal_residual) - kRoundoff * std::sqrt(relaxation_.num_edges()), 0.0);
    const double error = std::abs(relaxation_.expected_energy() - bound) +
                         graph_.spread * distance - 4 * bound_error_;
    return error <= std::min(kSolved * (bound + graph_.spread), (energy - bound) / 100);
  }

  // Calls `make(k, candidates, random)` side by side, and offers the results.
  template <class Make>
  void try_several(Index number, Make make) {
    std::vector<States> made(number);
    pool_.run(number, [&](Index k) {
      std::minstd_rand random(std::mt19937(tries_ + k)());
      made[k] = make(k, candidates(graph_, relaxation_, energy - dual_, random), random);
    });
    tries_ += number;
    for (States& assignment : made) offer(std::move(assignment));
  }

  void improve(States& assignment, const Domains& domains, double effort,
               std::minstd_rand& random) const {
    move_blocks(graph_, domains, effort * limit_, bound * (1 + tol_), random, assignment);
    iterated_conditional_modes(graph_, assignment);
  }

  void round(Index number) {
    try_several(number, [&](Index, const Domains& domains, std::minstd_rand& random) {
      States assignment = rounded(graph_, relaxation_, domains, random);
      iterated_conditional_modes(graph_, assignment),
          improve(assignment, domains, kLightEffort, random);
      return assignment;
    });
  }

  void finish() {
    try_several(kIncumbents, [&](Index k, const Domains& domains, std::minstd_rand& random) {
      States assignment = found_[k % count(found_)].second;
      improve(assignment, domains, kFullEffort, random);
      return assignment;
    });
  }

  const FactorGraph& graph_;
  const double tol_;
  const Index limit_;
  ThreadPool& pool_;
  Relaxation relaxation_;
  double dual_ = 0,
         bound_error_ = 0;  // the latest bound, and the allowance for rounding in the best
  Index tries_ = 0;
  std::vector<std::pair<double, States>> found_;
};

}  // namespace

void map_inference(const Call& call) {
  FactorGraph graph(call.in);
  const bool valid = call.in.number("valid") != 0 && graph.valid;
  const double tol = call.in.number("tol");
  const Index limit = call.in.integer("max_steps");
  call.pool.watch(call.in.mailbox());
  const auto assignment = call.out.span<std::int32_t>("assignment", graph.num_variables());
  auto write = [&](double energy, double bound, MapStatus status, Index steps) {
    call.out.numbers("energy", 1).set(0, energy);
    const Numbers out = call.out.numbers("bound", 1);
    const double rounding = out.epsilon() * std::abs(bound) + kRoundoff * graph.magnitude;
    out.set(0, bound < kInfinity ? bound - rounding : bound);
    call.out.integer("status") = static_cast<std::int32_t>(status);
    call.out.numbers("converged", 1).set(0, status == MapStatus::kOptimal);
    call.out.integer("num_steps") = steps;
  };
  std::fill(assignment.begin(), assignment.end(), 0);
  if (!valid) return write(kNaN, kNaN, MapStatus::kInvalidInput, 0);
  Domains domains = graph.domains();
  if (!propagate(graph, domains)) return write(kInfinity, kInfinity, MapStatus::kInfeasible, 0);
  graph.restrict_to(domains);

  const Search search(graph, tol, limit, call.pool);
  std::copy(search.assignment().begin(), search.assignment().end(), assignment.begin());
  const double bound =
      search.status == MapStatus::kInfeasible ? kInfinity : std::min(search.bound, search.energy);
  write(search.energy + graph.constant, bound + graph.constant, search.status, search.steps);
}

}  // namespace jaxprox::operations
