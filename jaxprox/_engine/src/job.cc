#include "job.h"

#include <mutex>

#include "solver.h"

namespace jaxprox {
namespace {

constexpr double kLongestStride = 2;

void check_sizes(const Request& request, const Results& results) {
  constexpr Index kLimit = Index{1} << 31;
  const Index n = request.rows, p = request.cols, planes = request.outputs;
  const Index solves = request.strengths.size();
  auto holds = [](const auto& array, Index a, Index b) {
    return array.size() % b == 0 && array.size() / b == a;
  };
  require(std::min({n, p, planes, solves}) > 0 && std::max({n, p, planes}) < kLimit,
          "A size is out of range.");
  require(request.num_groups >= 0 && request.num_groups <= p * planes,
          "There are too many groups.");
  require(request.entries.type != Type::kBool, "X has to hold floats.");
  require(holds(request.y, n, planes), "y has the wrong size.");
  require(request.sample_weight.size() == 0 || request.sample_weight.size() == n,
          "sample_weight has the wrong size.");
  require(request.x0.size() == 0 || holds(request.x0, p, planes), "x0 has the wrong size.");
  const Index folds = request.training.size() / n;
  require(holds(request.training, folds, n) && holds(request.held_out, folds, n),
          "The folds have the wrong size.");
  require(request.mailbox.size() == 0 || request.mailbox.size() == 4, "The mailbox is wrong.");

  bool fit = holds(results.x, solves, p * planes) && holds(results.intercept, solves, planes);
  for (Index size : {results.value.size(), results.optimality.size(), results.gap.size(),
                     results.converged.size(), results.strengths.size(), results.status.size(),
                     results.num_steps.size()}) {
    fit &= size == solves;
  }
  fit &= holds(results.scores, folds, solves) && holds(results.deviances, folds, solves);
  fit &= holds(results.fold_status, folds, solves) && holds(results.fold_steps, folds, solves);
  fit &= results.history_optimality.size() == results.history_value.size();
  require(fit && results.history_gap.size() == results.history_value.size(),
          "A result has the wrong size.");
}

// Four numbers that a waiting caller shares with the engine: a request to stop, and the count,
// value and gap for a progress bar.
class Mailbox {
 public:
  explicit Mailbox(Span<volatile float> slots) : slots_(slots) {}

  bool is_cancelled() const { return slots_.size() > 0 && slots_[0] != 0; }
  void post(const Figures& figures, Index advance) {
    if (slots_.size() == 0) return;
    const std::lock_guard<std::mutex> lock(posting_);
    slots_[1] = static_cast<float>(count_ += advance);
    slots_[2] = static_cast<float>(figures.value);
    slots_[3] = static_cast<float>(figures.gap);
  }

 private:
  Span<volatile float> slots_;
  std::mutex posting_;
  Index count_ = 0;
};

class Job {
 public:
  Job(const Problem& problem, const Results& results)
      : problem_(problem),
        request_(problem.request),
        results_(results),
        penalty_(request_),
        mailbox_(request_.mailbox),
        solves_(request_.strengths.size()),
        folds_(request_.training.size() / request_.rows),
        order_(range(0, solves_)) {
    auto key = [&](Index k) { return std::fmax(request_.strengths[k], -kInfinity); };
    std::stable_sort(order_.begin(), order_.end(),
                     [&](Index a, Index b) { return key(a) > key(b); });
  }

  void run(Team& team) {
    for (Index k = 0; k < results_.history_value.size(); ++k) record(k, Figures());
    // With folds, each path gets a thread, which is busier than a share of each loop would be.
    Team alone;
    Team& of_whole = folds_ > 0 ? alone : team;
    top_ = request_.top.only();
    auto whole = request_.relative && std::isnan(top_) ? null_model(of_whole) : nullptr;
    if (whole) top_ = whole->top_strength();
    if (folds_ == 0) return follow(-1, std::move(whole), team);
    team.run(folds_ + 1,
             [&](Index k) { follow(k - 1, k == 0 ? std::move(whole) : nullptr, alone); });
  }

 private:
  // Each row's share of the weight, within one of the `folds` or (for -1) in all.
  Vector shares(const Numbers& folds, Index fold) const {
    const Index n = request_.rows;
    Vector weights(n, 1);
    for (Index i = 0; i < request_.sample_weight.size(); ++i)
      weights[i] = request_.sample_weight[i];
    for (Index i = 0; fold >= 0 && i < n; ++i) weights[i] *= folds[fold * n + i];
    const double total = sum(n, [&](Index i) { return weights[i]; });
    for (double& weight : weights) weight /= total;
    return weights;
  }

  std::unique_ptr<Solver> start(Index fold, double strength, Team& team) const {
    return std::make_unique<Solver>(problem_, penalty_, shares(request_.training, fold), strength,
                                    team);
  }

  // The top of the grid depends on this model's gradient, so that has to be exact.
  std::unique_ptr<Solver> null_model(Team& team) const {
    if (request_.valid.only() == 0) return nullptr;
    auto solver = start(-1, kInfinity, team);
    const double exact = std::min(std::pow(request_.epsilon(), 0.75), request_.tol.only());
    solver->solve(exact, [&](Index, const Figures&) { return !mailbox_.is_cancelled(); });
    return solver;
  }

  void record(Index step, const Figures& figures) const {
    if (step >= results_.history_value.size()) return;
    results_.history_value.set(step, figures.value);
    results_.history_optimality.set(step, figures.optimality);
    results_.history_gap.set(step, figures.gap);
  }

  // Solves from the strongest to the weakest, each from where the last one ended.
  void follow(Index fold, std::unique_ptr<Solver> solver, Team& team) {
    const bool single = solves_ == 1 && folds_ == 0;
    double last = kNaN, last_fall = kNaN;
    for (Index turn = 0; turn < solves_; ++turn) {
      const Index k = order_[turn];
      const double strength = request_.rounded(top_ * request_.strengths[k]);
      const double fall = last - strength, stride = fall / last_fall;
      const bool valid = request_.valid.only() != 0 && strength >= 0 && strength < kInfinity;
      Outcome outcome;
      if (valid && !mailbox_.is_cancelled()) {
        if (!solver) solver = start(fold, request_.relative ? kInfinity : strength, team);
        solver->weaken(strength, stride <= kLongestStride ? stride : 0, solves_ - turn);
        outcome = solver->solve(request_.tol.only(), [&](Index steps, const Figures& figures) {
          if (single) record(steps, figures), mailbox_.post(figures, steps > 0);
          return !mailbox_.is_cancelled();
        });
      }
      const Solver* solved = outcome.status == Status::kInvalidInput ? nullptr : solver.get();
      if (fold < 0) report(k, strength, outcome, solved);
      if (fold >= 0) score(fold, k, outcome, solved);
      if (!single) mailbox_.post(outcome.figures, 1);
      last = strength, last_fall = fall;
    }
  }

  void report(Index k, double strength, const Outcome& outcome, const Solver* solver) const {
    const Index planes = request_.outputs, size = request_.cols * planes;
    const Vector unsolved(solver ? 0 : size);
    results_.x.copy(k * size, solver ? solver->newton().x() : unsolved);
    results_.intercept.copy(k * planes,
                            solver ? solver->newton().intercept() : Vector(planes, kNaN));
    results_.value.set(k, outcome.figures.value);
    results_.optimality.set(k, outcome.figures.optimality);
    results_.gap.set(k, outcome.figures.gap);
    results_.converged.set(k, outcome.status == Status::kConverged);
    results_.strengths.set(k, strength);
    results_.status[k] = static_cast<std::int32_t>(outcome.status);
    results_.num_steps[k] = static_cast<std::int32_t>(outcome.steps);
  }

  // Rows without weight have predictions too, so scoring only weighs them differently.
  void score(Index fold, Index k, const Outcome& outcome, const Solver* solver) const {
    double deviance = kNaN, constant = kNaN;
    if (solver) {
      Team alone;
      const Rows rows{
          problem_.loss, request_.rows, request_.outputs, false, shares(request_.held_out, fold),
          alone};
      Predictions held_out = solver->newton().predictions();
      held_out.evaluate(rows);
      deviance = held_out.sums.deviance;
      constant = problem_.loss.constant(rows.shares);
    }
    results_.deviances.set(fold * solves_ + k, deviance);
    results_.scores.set(fold * solves_ + k, deviance + constant);
    results_.fold_status[fold * solves_ + k] = static_cast<std::int32_t>(outcome.status);
    results_.fold_steps[fold * solves_ + k] = static_cast<std::int32_t>(outcome.steps);
  }

  const Problem& problem_;
  const Request& request_;
  const Results& results_;
  const Penalty penalty_;
  Mailbox mailbox_;
  Index solves_, folds_;
  Indices order_;
  double top_ = 1;
};

}  // namespace

void run(const Request& request, const Results& results, Team& team) {
  check_sizes(request, results);
  const auto X = request.starts.size() > 0 ? sparse_matrix(request, team) : dense_matrix(request);
  const auto loss = make_loss(request);
  const Problem problem{request, *X, *loss};
  Job(problem, results).run(team);
}

}  // namespace jaxprox
