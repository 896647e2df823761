// Solves for a list of strengths in turn, with warm starts, and reports each.
#pragma once

#include "solver/solver.h"

namespace jaxprox {

// One of a member's strengths.
struct PathPoint {
  const Member* member;
  Index k;

  double ratio() const { return member->request.strengths[k]; }
};

// Members that differ at most in their strengths.
struct Path {
  const Request* request;
  std::vector<PathPoint> points;  // from the strongest to the weakest
  double lambda_max;              // multiplies them; NaN until the null model is solved
  const Block* gram = nullptr;
  bool counts_steps = false;  // on the progress bar, or else solves
};

// Solves a path for one fold, or (for -1) for all rows.
class PathSolver {
 public:
  PathSolver(const Path& path, Index fold, const Matrix& X, ThreadPool& pool)
      : path_(path),
        request_(*path.request),
        fold_(fold),
        pool_(pool),
        loss_(make_loss(request_.loss)),
        problem_{request_, X, *loss_, fold < 0 ? path.gram : nullptr},
        index_(fold < 0 && request_.relative && std::isnan(request_.lambda_max) ? -1 : 0),
        lambda_max_(path.lambda_max) {}

  // Goes on until it needs a pass over the data, and returns who needs it; or null at the end.
  Newton* advance() {
    while (index_ < count(path_.points)) {
      pool_.check_cancelled();
      if (!solving_ && !(solving_ = begin())) {
        finish(Outcome());
      } else if (!solver_->newton().has_gradient()) {
        return &solver_->newton();
      } else {
        // lambda_max depends on the null model's gradient, so that has to be exact.
        const double exact =
            index_ < 0 ? std::pow(request_.epsilon(), kNullModelDigits) : kInfinity;
        const auto outcome =
            solver_->advance(std::min(exact, request_.tol),
                             [&](Index steps, const ConvergenceInfo& now) { observe(steps, now); });
        if (outcome) finish(*outcome);
      }
    }
    return nullptr;
  }

  double lambda_max() const { return lambda_max_; }

 private:
  // Returns whether this point has a valid problem.
  bool begin() {
    bool valid = request_.valid;
    double stride = 0;
    if (index_ >= 0) {
      const PathPoint& point = path_.points[index_];
      const double strength = request_.rounded(lambda_max_ * point.ratio()),
                   step = strength_ - strength;
      stride = step / last_step_, strength_ = strength, last_step_ = step;
      valid = point.member->request.valid && strength >= 0 && strength < kInfinity;
    }
    if (!valid) return false;
    if (!solver_) {
      solver_.emplace(problem_, normalised(request_.row_weights(request_.training, fold_)),
                      request_.relative ? kInfinity : strength_, pool_);
    }
    if (index_ >= 0) solver_->set_strength(strength_, stride, count(path_.points) - index_);
    return true;
  }

  void finish(const Outcome& outcome) {
    const Newton* solved = outcome.status == Status::kInvalidInput ? nullptr : &solver_->newton();
    if (index_ >= 0) {
      fold_ < 0 ? report(outcome, solved) : score(outcome, solved);
      if (!path_.counts_steps) pool_.post(1, outcome.info.value, outcome.info.gap);
    } else if (solved) {
      const double own = solver_->lambda_max();
      if (std::isnan(lambda_max_)) lambda_max_ = own;
    }
    solving_ = false;
    ++index_;
  }

  void observe(Index steps, const ConvergenceInfo& info) {
    if (index_ >= 0 && fold_ < 0) path_.points[index_].member->results.record(steps, info);
    if (index_ >= 0 && path_.counts_steps) pool_.post(steps > 0, info.value, info.gap);
  }

  void write(const Newton* solved, const Numbers& x, const Numbers& intercept, Index k) const {
    const Index outputs = request_.loss.outputs, size = request_.X.cols * outputs;
    const Vector unsolved(solved ? 0 : size);
    x.copy(k * size, solved ? solved->x() : unsolved);
    intercept.copy(k * outputs, solved ? solved->intercept() : Vector(outputs, kNaN));
  }

  void report(const Outcome& outcome, const Newton* solved) const {
    const Results& results = path_.points[index_].member->results;
    const Index k = path_.points[index_].k;
    write(solved, results.x, results.intercept, k);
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
        constant += sign * total(weights) / unit * loss_->constant(rows.weights);
      };
      // Where rows interact, the score is what the held-out ones add to the training rows.
      if (loss_->couples_rows()) {
        const Vector trained = request_.row_weights(request_.training, fold_);
        for (Index i = 0; i < count(tested); ++i) tested[i] += trained[i];
        add(trained, -1);
      }
      add(tested, 1);
    }
    const Results& results = path_.points[index_].member->results;
    const Index place = fold_ * request_.strengths.size() + path_.points[index_].k;
    if (results.fold_x.size()) write(solved, results.fold_x, results.fold_intercept, place);
    results.deviances.set(place, deviance);
    results.scores.set(place, deviance + constant);
    results.fold_status[place] = static_cast<std::int32_t>(outcome.status);
    results.fold_steps[place] = static_cast<std::int32_t>(outcome.steps);
  }

  const Path& path_;
  const Request& request_;
  Index fold_;
  ThreadPool& pool_;
  std::unique_ptr<Loss> loss_;
  Problem problem_;
  std::optional<Solver> solver_;
  Index index_;  // of the point, or -1 for the null model
  bool solving_ = false;
  double lambda_max_, strength_ = kNaN, last_step_ = kNaN;
};

}  // namespace jaxprox
