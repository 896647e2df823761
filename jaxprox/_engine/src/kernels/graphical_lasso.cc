// The whole graphical lasso, at one strength or along a path.
#include <cstring>

#include "../covariance/fit.h"
#include "call.h"

namespace jaxprox::kernels {
namespace {

using covariance::Fit;
using covariance::Input;

constexpr double kSpareWork = 3e7;  // a few milliseconds

// One solve. Its components take their steps side by side.
class Components {
 public:
  Components(const Input& input, const Numbers& x0, Fit::Options options, Team& team)
      : order_(input.order), variables_(input.components()), fits_(variables_.size()), team_(team) {
    each_running([&](Index k, Team& own) {
      Fit::Options share = options;
      share.spare_work *= 1.0 * count(variables_[k]) / order_;
      fits_[k].emplace(input, variables_[k], x0, share, own);
    });
  }

  bool is_running() const {
    return status() != Status::kNonFinite &&
           std::any_of(fits_.begin(), fits_.end(), [](auto& fit) { return !fit->status; });
  }
  void step() {
    each_running([&](Index k, Team& own) { fits_[k]->step(own); });
  }
  void stop() {
    each_running([&](Index k, Team& own) { fits_[k]->stop(own); });
  }

  Status status() const {
    Status worst = Status::kConverged;
    for (const auto& fit : fits_) worst = std::max(worst, fit->status.value_or(worst));
    return worst;
  }

  Figures figures() const {
    Figures total{0, 0, 0};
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
  // A component that outweighs all smaller ones has the whole team. The others share it.
  template <class Task>
  void each_running(Task task) {
    Indices running;
    double rest = 0;
    auto cost = [&](Index k) { return square(count(variables_[k])) + 1000; };
    for (Index k = 0; k < count(fits_); ++k) {
      if (!fits_[k] || !fits_[k]->status) running.push_back(k), rest += cost(k);
    }
    Index first = 0;
    for (; first < count(running) && 3 * cost(running[first]) > 2 * rest; ++first) {
      task(running[first], team_);
      rest -= cost(running[first]);
    }
    team_.spread(count(running) - first,
                 [&](Index k, Team& own) { task(running[first + k], own); });
  }

  Index order_;
  std::vector<Indices> variables_;
  std::vector<std::optional<Fit>> fits_;
  Team& team_;
};

struct Answers {
  Answers(Arrays& out, Index solves, Index entries)
      : x(out.numbers(solves * entries)),
        value(out.numbers(solves)),
        optimality(out.numbers(solves)),
        gap(out.numbers(solves)),
        status(out.of<std::int32_t>(solves)),
        converged(out.numbers(solves)),
        num_steps(out.of<std::int32_t>(solves)),
        history{out.numbers(), out.numbers(), out.numbers()},
        entries_(entries) {
    for (const Numbers& log : history) {
      for (Index k = 0; k < log.size(); ++k) log.set(k, kNaN);
    }
  }

  Numbers matrix(Index k) const {
    Numbers own{x.data, entries_, x.type};
    own.data = static_cast<char*>(x.data) + k * own.bytes();
    return own;
  }

  void record(Index step, const Figures& now) const {
    const double figures[] = {now.value, now.optimality, now.gap};
    for (Index k = 0; k < 3; ++k) {
      if (step < history[k].size()) history[k].set(step, figures[k]);
    }
  }

  void report(Index k, const Outcome& outcome) const {
    value.set(k, outcome.figures.value);
    optimality.set(k, outcome.figures.optimality);
    gap.set(k, outcome.figures.gap);
    status[k] = static_cast<std::int32_t>(outcome.status);
    converged.set(k, outcome.status == Status::kConverged);
    num_steps[k] = static_cast<std::int32_t>(outcome.steps);
  }

  Numbers x, value, optimality, gap;
  Span<std::int32_t> status;
  Numbers converged;
  Span<std::int32_t> num_steps;
  Numbers history[3];

 private:
  Index entries_;
};

}  // namespace

void graphical_lasso(Call& call) {
  Arrays& in = call.in;
  const Index order = in.size(), entries = order * order;
  Input input{order, in.numbers(entries), in.numbers(), in.number() != 0, 0};
  const Vector strengths = in.vector();
  Numbers x0 = in.numbers();
  const double tol = in.number();
  const Index max_steps = in.of<const std::int32_t>(1)[0];
  const bool valid = in.number() != 0 && tol >= 0 && max_steps >= 0;
  call.team.watch(in.mailbox());
  require(order > 0 && (input.weights.size() == 1 || input.weights.size() == entries) &&
              (x0.size() == 0 || x0.size() == entries),
          "A size is wrong.");
  const Answers answers(call.out, count(strengths), entries);
  const Fit::Options options{tol, answers.history[0].size() > 0, kSpareWork};

  Indices turns = range(0, count(strengths));
  auto usable = [&](Index k) { return strengths[k] >= 0 && strengths[k] < kInfinity; };
  std::stable_sort(turns.begin(), turns.end(), [&](Index a, Index b) {
    return (usable(a) ? strengths[a] : -1) > (usable(b) ? strengths[b] : -1);
  });
  for (Index k : turns) {
    const Numbers x = answers.matrix(k);
    std::memset(x.data, 0, x.bytes());
    if (!valid || !usable(k)) {
      answers.report(k, {});
      continue;
    }
    input.strength = strengths[k];
    Components solve(input, x0, options, call.team);
    auto post = [&](bool advance) {
      const Figures now = solve.figures();
      call.team.post(advance, now.value, now.gap);
    };
    Index steps = 0;
    for (; solve.is_running() && steps < max_steps; ++steps) {
      answers.record(steps, solve.figures());
      solve.step();
      post(count(strengths) == 1);
    }
    solve.stop();
    answers.record(steps, solve.figures());
    answers.report(k, {solve.figures(), solve.status(), steps});
    post(count(strengths) > 1);
    solve.write(x);
    if (solve.status() != Status::kNonFinite) x0 = x;
  }
}

}  // namespace jaxprox::kernels
