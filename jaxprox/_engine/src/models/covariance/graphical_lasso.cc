// The whole graphical lasso, at one strength or along a path.
#include "models/covariance/fit.h"

namespace jaxprox::operations {
namespace {

using namespace covariance;

constexpr double kSpareWork = 3e7;   // a few milliseconds
constexpr double kFixedCost = 1000;  // of a step on any component, in entries

// One solve. Its components take their steps side by side.
class Components {
 public:
  Components(const Input& input, const Numbers& x0, Fit::Options options, ThreadPool& pool)
      : order_(input.order), variables_(input.components()), fits_(variables_.size()), pool_(pool) {
    each_running([&](Index k, ThreadPool& own) {
      Fit::Options scaled = options;
      scaled.spare_work *= 1.0 * count(variables_[k]) / order_;
      fits_[k].emplace(input, variables_[k], x0, scaled, own);
    });
  }

  bool is_running() const {
    return status() != Status::kNonFinite &&
           std::any_of(fits_.begin(), fits_.end(), [](auto& fit) { return !fit->status; });
  }
  void step() {
    each_running([&](Index k, ThreadPool& own) { fits_[k]->step(own); });
  }
  void stop() {
    each_running([&](Index k, ThreadPool& own) { fits_[k]->stop(own); });
  }

  Status status() const {
    Status worst = Status::kConverged;
    for (const auto& fit : fits_) worst = std::max(worst, fit->status.value_or(worst));
    return worst;
  }

  ConvergenceInfo info() const {
    ConvergenceInfo total{0, 0, 0};
    for (const auto& fit : fits_) {
      total.value += fit->value(), total.gap += fit->gap();
      total.optimality = std::max(total.optimality, fit->optimality());
    }
    if (status() == Status::kNonFinite) total.gap = kNaN;
    return total;
  }

  void write(const Numbers& x) const {
    for (Index k = 0; k < count(fits_); ++k) {
      const auto& [entries, values] = fits_[k]->precision();
      for (Index e = 0; e < count(values); ++e) {
        const Index i = variables_[k][entries[e].row], j = variables_[k][entries[e].col];
        x.set(i * order_ + j, values[e]), x.set(j * order_ + i, values[e]);
      }
    }
  }

 private:
  // A component that outweighs all smaller ones has the whole pool. The others run side by side.
  template <class Task>
  void each_running(Task task) {
    Indices running;
    double rest = 0;
    auto cost = [&](Index k) { return square(count(variables_[k])) + kFixedCost; };
    for (Index k = 0; k < count(fits_); ++k) {
      if (!fits_[k] || !fits_[k]->status) running.push_back(k), rest += cost(k);
    }
    Index first = 0;
    for (; first < count(running) && 3 * cost(running[first]) > 2 * rest; ++first) {
      task(running[first], pool_);
      rest -= cost(running[first]);
    }
    pool_.spread(count(running) - first,
                 [&](Index k, ThreadPool& own) { task(running[first + k], own); });
  }

  Index order_;
  std::vector<Indices> variables_;
  std::vector<std::optional<Fit>> fits_;
  ThreadPool& pool_;
};

}  // namespace

void graphical_lasso(const Call& call) {
  const Arguments& in = call.in;
  const Index order = in.size("p"), entries = order * order;
  Input input{order, in.numbers("S", entries), in.numbers("weights"), in.is_on("penalize_diagonal"),
              0};
  require(order > 0, "S", "is empty.");
  require(input.weights.size() == 1 || input.weights.size() == entries, "weights",
          "needs one entry, or as many as S has.");
  const Vector strengths = in.vector("strengths");
  Numbers x0 = in.optional("x0", entries);
  const double tol = in.number("tol");
  const Index max_steps = in.integer("max_steps");
  const bool valid = in.number("valid") != 0 && tol >= 0 && max_steps >= 0;
  call.pool.watch(in.mailbox());
  const Solutions solutions(call.out, count(strengths), entries);
  const Fit::Options options{tol, solutions.has_history(), kSpareWork};

  Indices descending = range(0, count(strengths));
  auto usable = [&](Index k) { return strengths[k] >= 0 && strengths[k] < kInfinity; };
  std::stable_sort(descending.begin(), descending.end(), [&](Index a, Index b) {
    return (usable(a) ? strengths[a] : -1) > (usable(b) ? strengths[b] : -1);
  });
  for (Index k : descending) {
    const Numbers x = solutions.x.part(k * entries, entries);
    x.clear();
    if (!valid || !usable(k)) {
      solutions.report(k, {});
      continue;
    }
    input.strength = strengths[k];
    Components solve(input, x0, options, call.pool);
    auto post = [&](bool advance) {
      const ConvergenceInfo now = solve.info();
      call.pool.post(advance, now.value, now.gap);
    };
    Index steps = 0;
    for (; solve.is_running() && steps < max_steps; ++steps) {
      solutions.record(steps, solve.info());
      solve.step();
      post(count(strengths) == 1);
    }
    solve.stop();
    solutions.record(steps, solve.info());
    solutions.report(k, {solve.info(), solve.status(), steps});
    post(count(strengths) > 1);
    solve.write(x);
    if (solve.status() != Status::kNonFinite) x0 = x;
  }
}

}  // namespace jaxprox::operations
