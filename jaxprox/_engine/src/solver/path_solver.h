// Solves for a list of strengths in turn, with warm starts, and reports each.
#pragma once

#include "solver/solver.h"

namespace jaxprox {

// One of a member's strengths.
struct Stop {
  const Member* member;
  Index k;

  double ratio() const { return member->request.strengths[k]; }
};

// Members that differ at most in their strengths.
struct Job {
  const Request* request;
  std::vector<Stop> stops;  // from the strongest to the weakest
  double top;               // what multiplies them; NaN if the null model is to tell
  const Block* gram = nullptr;
  bool counts_steps = false;  // on the progress bar, or else solves
};

// Solves a job for one fold, or (for -1) for all rows. Each stop starts where the last one ended.
class PathSolver {
 public:
  PathSolver(const Job& job, Index fold, const Matrix& X, ThreadPool& pool)
      : job_(job),
        request_(*job.request),
        fold_(fold),
        pool_(pool),
        loss_(make_loss(request_.loss)),
        problem_{request_, X, *loss_, fold < 0 ? job.gram : nullptr},
        turn_(fold < 0 && request_.relative && std::isnan(request_.lambda_max) ? -1 : 0),
        top_(job.top) {}

  // Goes on until it needs a pass over the data, and returns who needs it; or null at the end.
  Newton* advance() {
    while (turn_ < count(job_.stops)) {
      pool_.check_cancelled();
      if (!solving_ && !(solving_ = begin())) {
        finish(Outcome());
      } else if (!solver_->newton().has_gradient()) {
        return &solver_->newton();
      } else {
        // The top of the grid depends on the null model's gradient, so that has to be exact.
        const double exact = turn_ < 0 ? std::pow(request_.epsilon(), kNullModelDigits) : kInfinity;
        const auto outcome =
            solver_->advance(std::min(exact, request_.tol),
                             [&](Index steps, const ConvergenceInfo& now) { observe(steps, now); });
        if (outcome) finish(*outcome);
      }
    }
    return nullptr;
  }

  double top() const { return top_; }

 private:
  // Returns whether this turn has a problem to solve.
  bool begin() {
    bool valid = request_.valid;
    double stride = 0;
    if (turn_ >= 0) {
      const Stop& stop = job_.stops[turn_];
      const double strength = request_.rounded(top_ * stop.ratio()), fall = strength_ - strength;
      stride = fall / fall_, strength_ = strength, fall_ = fall;
      valid = stop.member->request.valid && strength >= 0 && strength < kInfinity;
    }
    if (!valid) return false;
    if (!solver_) {
      solver_.emplace(problem_, normalised(request_.row_weights(request_.training, fold_)),
                      request_.relative ? kInfinity : strength_, pool_);
    }
    if (turn_ >= 0) solver_->weaken(strength_, stride, count(job_.stops) - turn_);
    return true;
  }

  void finish(const Outcome& outcome) {
    const Newton* solved = outcome.status == Status::kInvalidInput ? nullptr : &solver_->newton();
    if (turn_ >= 0) {
      fold_ < 0 ? report(outcome, solved) : score(outcome, solved);
      if (!job_.counts_steps) pool_.post(1, outcome.info.value, outcome.info.gap);
    } else if (solved) {
      const double own = solver_->lambda_max();
      if (std::isnan(top_)) top_ = own;
    }
    solving_ = false;
    ++turn_;
  }

  void observe(Index steps, const ConvergenceInfo& figures) {
    if (turn_ >= 0 && fold_ < 0) job_.stops[turn_].member->results.record(steps, figures);
    if (turn_ >= 0 && job_.counts_steps) pool_.post(steps > 0, figures.value, figures.gap);
  }

  void report(const Outcome& outcome, const Newton* solved) const {
    const Results& results = job_.stops[turn_].member->results;
    const Index k = job_.stops[turn_].k, planes = request_.loss.outputs,
                size = request_.X.cols * planes;
    const Vector unsolved(solved ? 0 : size);
    results.x.copy(k * size, solved ? solved->x() : unsolved);
    results.intercept.copy(k * planes, solved ? solved->intercept() : Vector(planes, kNaN));
    results.strengths.set(k, strength_);
    results.report(k, outcome);
  }

  // Rows without weight have predictions too, so scoring only weighs them differently.
  void score(const Outcome& outcome, const Newton* solved) const {
    double deviance = solved ? 0 : kNaN, constant = 0;
    if (solved) {
      Vector tested = request_.row_weights(request_.held_out, fold_);
      const double unit = total(tested);
      auto add = [&](const Vector& weights, double sign) {
        const Rows rows{*loss_, request_.X.rows,     request_.loss.outputs,
                        false,  normalised(weights), pool_};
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

  const Job& job_;
  const Request& request_;
  Index fold_;
  ThreadPool& pool_;
  std::unique_ptr<Loss> loss_;
  Problem problem_;
  std::optional<Solver> solver_;
  Index turn_;  // the stop, or -1 for the null model
  bool solving_ = false;
  double top_, strength_ = kNaN, fall_ = kNaN;
};

}  // namespace jaxprox
