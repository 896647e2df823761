#include "course.h"

namespace jaxprox {
namespace {

constexpr double kLongestStride = 2;

void record(const Results& results, Index step, const Figures& figures) {
  if (step >= results.history_value.size()) return;
  results.history_value.set(step, figures.value);
  results.history_optimality.set(step, figures.optimality);
  results.history_gap.set(step, figures.gap);
}

}  // namespace

Course::Course(const Job& job, Index fold, const Matrix& X, Team& team)
    : job_(job),
      request_(*job.request),
      fold_(fold),
      team_(team),
      loss_(make_loss(request_)),
      problem_{request_, X, *loss_, fold < 0 ? job.gram : nullptr},
      turn_(fold < 0 && request_.relative && std::isnan(request_.top.only()) ? -1 : 0),
      top_(job.top) {}

Newton* Course::advance() {
  while (turn_ < count(job_.stops)) {
    team_.check_cancelled();
    if (!solving_ && !(solving_ = begin())) {
      finish(Outcome());
    } else if (request_.rhs.size() > 0) {
      const Vector solution = solver_->newton().solve_on_face(request_.rhs);
      const Results& results = job_.stops[turn_].member->results;
      finish(Outcome());
      results.x.copy(0, solution);
    } else if (!solver_->newton().has_gradient()) {
      return &solver_->newton();
    } else {
      // The top of the grid depends on the null model's gradient, so that has to be exact.
      const double exact = turn_ < 0 ? std::pow(request_.epsilon(), 0.75) : kInfinity;
      const auto outcome =
          solver_->advance(std::min(exact, request_.tol.only()),
                           [&](Index steps, const Figures& now) { observe(steps, now); });
      if (outcome) finish(*outcome);
    }
  }
  return nullptr;
}

// Returns whether this turn has a problem to solve.
bool Course::begin() {
  bool valid = request_.valid.only() != 0;
  double stride = 0;
  if (turn_ >= 0) {
    const Stop& stop = job_.stops[turn_];
    const Results& results = stop.member->results;
    for (Index k = 0; fold_ < 0 && k < results.history_value.size(); ++k) record(results, k, {});
    const double strength = request_.rounded(top_ * stop.ratio()), fall = strength_ - strength;
    stride = fall / fall_, strength_ = strength, fall_ = fall;
    valid = stop.member->request.valid.only() != 0 && strength >= 0 && strength < kInfinity;
  }
  if (!valid) return false;
  if (!solver_) {
    solver_.emplace(problem_, as_shares(request_.row_weights(request_.training, fold_)),
                    request_.relative ? kInfinity : strength_, team_);
  }
  if (turn_ < 0) return true;
  solver_->weaken(strength_, stride <= kLongestStride ? stride : 0, count(job_.stops) - turn_);
  return true;
}

void Course::observe(Index steps, const Figures& figures) {
  if (turn_ >= 0 && fold_ < 0) record(job_.stops[turn_].member->results, steps, figures);
  if (turn_ >= 0 && job_.counts_steps) team_.post(steps > 0, figures.value, figures.gap);
}

void Course::finish(const Outcome& outcome) {
  const Newton* solved = outcome.status == Status::kInvalidInput ? nullptr : &solver_->newton();
  if (turn_ >= 0) {
    fold_ < 0 ? report(outcome, solved) : score(outcome, solved);
    if (!job_.counts_steps) team_.post(1, outcome.figures.value, outcome.figures.gap);
  } else if (solved) {
    const double own = solver_->top_strength();
    if (std::isnan(top_)) top_ = own;
  }
  solving_ = false;
  ++turn_;
}

void Course::report(const Outcome& outcome, const Newton* solved) const {
  const Results& results = job_.stops[turn_].member->results;
  const Index k = job_.stops[turn_].k, planes = request_.outputs, size = request_.cols * planes;
  const Vector unsolved(solved ? 0 : size);
  results.x.copy(k * size, solved ? solved->x() : unsolved);
  results.intercept.copy(k * planes, solved ? solved->intercept() : Vector(planes, kNaN));
  results.value.set(k, outcome.figures.value);
  results.optimality.set(k, outcome.figures.optimality);
  results.gap.set(k, outcome.figures.gap);
  results.converged.set(k, outcome.status == Status::kConverged);
  results.strengths.set(k, strength_);
  results.status[k] = static_cast<std::int32_t>(outcome.status);
  results.num_steps[k] = static_cast<std::int32_t>(outcome.steps);
}

// Rows without weight have predictions too, so scoring only weighs them differently.
void Course::score(const Outcome& outcome, const Newton* solved) const {
  double deviance = solved ? 0 : kNaN, constant = 0;
  if (solved) {
    Vector tested = request_.row_weights(request_.held_out, fold_);
    const double unit = total(tested);
    auto add = [&](const Vector& weights, double sign) {
      const Rows rows{*loss_, request_.rows, request_.outputs, false, as_shares(weights), team_};
      Predictions at = solved->predictions();
      at.evaluate(rows);
      deviance += sign * total(weights) / unit * at.sums.deviance;
      constant += sign * total(weights) / unit * loss_->constant(rows.shares);
    };
    // Where rows interact, the score is what the held-out ones add to the training rows.
    if (loss_->couples_rows()) {
      const Vector trained = request_.row_weights(request_.training, fold_);
      for (Index i = 0; i < count(tested); ++i) tested[i] += trained[i];
      add(trained, -1);
    }
    add(tested, 1);
  }
  const Results& results = job_.stops[turn_].member->results;
  const Index place = fold_ * request_.strengths.size() + job_.stops[turn_].k;
  results.deviances.set(place, deviance);
  results.scores.set(place, deviance + constant);
  results.fold_status[place] = static_cast<std::int32_t>(outcome.status);
  results.fold_steps[place] = static_cast<std::int32_t>(outcome.steps);
}

}  // namespace jaxprox
