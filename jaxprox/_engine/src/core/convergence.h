// How a solve ends, and where it reports that.
#pragma once

#include "core/arguments.h"

namespace jaxprox {

// As `Status` in `_driver/_solution.py`.
enum class Status : std::int32_t {
  kConverged,
  kMaxSteps,
  kStalled,
  kLineSearchFailed,
  kNonFinite,
  kInvalidInput,
  kNoMinimum,
};

// As a user sees it: with the loss's constant, and the rounding of the results' type.
struct ConvergenceInfo {
  double value = kNaN, optimality = kNaN, gap = kNaN;
};

struct Outcome {
  ConvergenceInfo info;
  Status status = Status::kInvalidInput;
  Index steps = 0;
};

// The fields of a `Solution`, with one entry for each solve, and the history of a single solve.
struct Solutions {
  Solutions() = default;
  Solutions(const Arguments& out, Index solves, Index coefficients)
      : x(out.numbers("x", solves * coefficients)),
        value(out.numbers("value", solves)),
        optimality(out.numbers("optimality", solves)),
        gap(out.numbers("gap", solves)),
        converged(out.numbers("converged", solves)),
        status(out.span<std::int32_t>("status", solves)),
        num_steps(out.span<std::int32_t>("num_steps", solves)),
        history_value(out.numbers("history_value")),
        history_optimality(out.numbers("history_optimality", history_value.size())),
        history_gap(out.numbers("history_gap", history_value.size())) {
    for (Index step = 0; step < history_value.size(); ++step) record(step, {});
  }

  bool has_history() const { return history_value.size() > 0; }
  void record(Index step, const ConvergenceInfo& info) const {
    if (step >= history_value.size()) return;
    history_value.set(step, info.value);
    history_optimality.set(step, info.optimality);
    history_gap.set(step, info.gap);
  }
  void report(Index solve, const Outcome& outcome) const {
    value.set(solve, outcome.info.value);
    optimality.set(solve, outcome.info.optimality);
    gap.set(solve, outcome.info.gap);
    converged.set(solve, outcome.status == Status::kConverged);
    status[solve] = static_cast<std::int32_t>(outcome.status);
    num_steps[solve] = static_cast<std::int32_t>(outcome.steps);
  }

  Numbers x, value, optimality, gap, converged;
  Span<std::int32_t> status, num_steps;
  Numbers history_value, history_optimality, history_gap;
};

}  // namespace jaxprox
