#include "solver/solver.h"

namespace jaxprox {
namespace {

// Strong rule (Tibshirani et al. 2012): skip a block whose gradient is below `2λ − λ_prev`.
double strong_rule(double strength, double previous) {
  return clip(2 - previous / strength, kEnteringRatio, kMaxEnteringRatio);
}

}  // namespace

Solver::Solver(const Problem& problem, Vector weights, double strength, ThreadPool& pool)
    : problem_(problem),
      penalty_(problem.request.penalty),
      newton_(problem, penalty_, std::move(weights), pool),
      constant_(problem.loss.constant(newton_.rows().weights)),
      entering_ratio_(kEnteringRatio) {
  penalty_.set_strength(strength);
  newton_.start(problem.request.x0, true);
}

double Solver::lambda_max() {
  // Rounded up, so that the first solution is exactly zero.
  const Prox* prox = newton_.set().whole_prox;
  const double exact =
      prox ? prox->lambda_max(newton_.gradient()) : penalty_.lambda_max(newton_.gradient());
  penalty_.set_strength(
      problem_.request.rounded(exact * (1 + kLambdaMaxMargin * problem_.request.epsilon())));
  return penalty_.strength();
}

void Solver::set_strength(double strength, double stride, Index solves_left) {
  const double previous = penalty_.strength();
  if (strength == previous) return;
  penalty_.set_strength(strength);
  newton_.reconsider_dense(false);
  entering_ratio_ = strong_rule(strength, previous);
  // The next ratio is likely to be the same, so screening proves that far ahead.
  const double ratio = clip(kScreenMargin * strength / previous, kMinScreenRatio, kMaxScreenRatio);
  screens_ |= solves_left >= kSolvesWorthScreening;
  if (screens_) newton_.screen_for(ratio);
  gain_ = estimate_ = kInfinity;
  stride_ = may_extrapolate(stride) ? stride : 0;
  earlier_.swap(last_);
  last_ = newton_.x();
  newton_.subproblem().expect(hessian_lasts(ratio) ? std::min(solves_left, kSolvesPerHessian) : 1);
}

// A concave penalty has several minima, and a jump could leave the one being followed.
bool Solver::may_extrapolate(double stride) const {
  return stride <= kMaxPathStride && !penalty_.is_concave() && !last_.empty();
}

// Whether a Gram matrix should serve several strengths, each this `ratio` of the last.
bool Solver::hessian_lasts(double ratio) const {
  if (problem_.loss.is_quadratic()) return true;
  const Index size = newton_.set().size();
  const bool tall = problem_.request.X.rows >= kTallRatio * size || problem_.loss.couples_rows();
  return ratio > kFineGrid && tall && size >= kCostlyGram && newton_.has_long_columns();
}

// A penalty that couples its coordinates has no KKT ratios. Scores raised above 1 stand in for
// them.
void Solver::find_candidates() {
  const WorkingSet& set = newton_.set();
  if (!set.whole_prox) {
    candidates_ = penalty_.kkt_candidates(newton_.gradient(), entering_ratio_, set.has);
    return;
  }
  scores_ = set.whole_prox->scores(newton_.x(), newton_.gradient(),
                                   entering_ratio_ * penalty_.strength());
  candidates_.clear();
  for (Index c = 0; c < count(scores_); ++c) {
    if (scores_[c] > 0 && !set.has[c]) candidates_.emplace_back(2 + scores_[c], c);
  }
}

Certificate Solver::check() {
  if (newton_.is_dense()) return newton_.certificate(Indices());
  find_candidates();
  Indices violators;
  for (const auto& [ratio, block] : candidates_) {
    if (ratio > 1) violators.push_back(block);
  }
  violators_ = count(violators);
  return newton_.certificate(violators);
}

bool Solver::is_optimal(const Certificate& now, double tol, double rounded_up_by) const {
  const double epsilon = problem_.request.epsilon();
  const double allowed = tol * now.scale - 2 * now.rounding - rounded_up_by -
                         (epsilon > kEpsilon ? 2 * epsilon * now.value : 0);
  if (now.gap <= allowed) return true;
  // No relative accuracy exists at an optimum of zero, so there rounding error sets the limit.
  const double resolution = rounded_up_by > 0 ? epsilon : kEpsilon;
  const double size = newton_.size() + square(kEpsilon) * first_value_;
  if (now.value + rounded_up_by <= square(kZeroObjective * resolution) * size) return true;
  return violators_ == 0 && !newton_.is_dense() &&
         kEstimateSafety * (newton_.set().size() == 0 ? 0 : estimate_) <= allowed;
}

ConvergenceInfo Solver::convergence_info(const Certificate& now, double rounded_up_by) const {
  const double value = now.value + rounded_up_by;
  const double reported = 2 * problem_.request.epsilon() * (value + 2 * std::abs(constant_));
  return {value + constant_, now.optimality,
          now.gap + std::max(rounded_up_by, 0.0) + 2 * now.rounding + reported};
}

bool Solver::is_far_from_entering(Index block) const {
  if (newton_.set().whole_prox) return !(scores_[block] > 0);
  return !(penalty_.kkt_ratio(block, newton_.gradient(), kLeavingRatio) > kLeavingRatio);
}

// Drops the blocks that are zero and well within their KKT conditions, if that is worth it. Returns
// the number of non-zero blocks.
Index Solver::shrink_working_set() {
  const Indices& blocks = newton_.set().blocks;
  std::vector<char> wanted(blocks.size());
  Index support = 0, inactive = 0;
  for (Index b = 0; b < count(wanted); ++b) {
    penalty_.each_member(blocks[b], [&](Index c) { wanted[b] |= newton_.x()[c] != 0; });
    support += wanted[b];
    wanted[b] = wanted[b] || !is_far_from_entering(blocks[b]);
    inactive += !wanted[b];
  }
  if (inactive > kFewInactive + count(wanted) / kInactiveDivisor) newton_.keep(wanted);
  return support;
}

// How many blocks may enter a set that had `tried` blocks. It doubles, as in Celer (Massias et al.
// 2018), or grows faster where that is cheap or clearly needed. Unpenalised blocks always enter.
Index Solver::max_entering(Index support, Index tried) const {
  const Index blocks = penalty_.num_blocks(), rows = problem_.request.X.rows;
  const Index cheap = std::max({std::min(blocks / kSweepsPerPass, rows),
                                rows / kSweepsPerPass / (penalty_.size() / blocks), kMinEntering});
  const Index needed =
      10 * support > kFullTenths * tried ? std::min(kFastGrowth * support, violators_) : 0;
  auto is_unpenalised = [](const auto& candidate) { return candidate.first == kInfinity; };
  return std::max({support, needed, cheap}) +
         std::count_if(candidates_.begin(), candidates_.end(), is_unpenalised);
}

// Whether an elastic net is heading for so large a support that a working set would save little.
// Only several outputs make a pass much cheaper than a sweep, and least squares has its Gram
// matrix.
bool Solver::looks_dense() const {
  if (!penalty_.has_ridge() || problem_.loss.is_quadratic() ||
      problem_.request.loss.outputs < kOutputsWorthThreads)
    return false;
  const Vector x = newton_.working_x();
  const double support = count(x) - std::count(x.begin(), x.end(), 0.0), size = penalty_.size();
  return support > kDenseSupport * size && support + violators_ > kDenseWithViolators * size;
}

// The support, the blocks that are nearly active, and the worst violators of the KKT conditions.
void Solver::choose_working_set() {
  const Index tried = count(newton_.set().blocks), support = shrink_working_set();
  const Index capacity = max_entering(support, tried);
  const bool complete = tried + count(candidates_) == penalty_.num_blocks();
  set_is_final_ =
      capacity >= count(candidates_) && (complete || kSupportPerViolator * violators_ <= support);
  if (capacity < count(candidates_)) {
    std::nth_element(candidates_.begin(), candidates_.begin() + capacity, candidates_.end(),
                     std::greater<>());
    candidates_.resize(capacity);
  }
  Indices entering;
  for (const auto& candidate : candidates_) entering.push_back(candidate.second);
  std::sort(entering.begin(), entering.end());
  newton_.add(entering);
}

// A secant predictor: extrapolates the last two solutions of the path.
void Solver::predict_along_path() {
  const double stride = std::exchange(stride_, 0);
  // An exact Gram matrix finds that point by itself, without a pass over the data.
  if (stride == 0 || (problem_.loss.is_quadratic() && newton_.subproblem().has_gram())) return;
  Vector x = newton_.working_x();
  for (Index i = 0; i < count(x); ++i) {
    const Index c = newton_.set().coordinates[i];
    const double ahead = x[i] == 0 ? 0 : x[i] + stride * (x[i] - earlier_[c]);
    x[i] = penalty_.term(c, 0).project_on_orthant(ahead, x[i]);
  }
  if (newton_.try_point(x)) newton_.update_working_gradient();
}

Solver::Targets Solver::targets_for(const Certificate& now, double tol, bool on_path) const {
  tol = std::max(tol, kMinTolerance * problem_.request.epsilon());
  const double final_gap = kFinalGap * tol * now.scale;
  const bool last_set = set_is_final_ || on_path;
  const double loose_gap = last_set ? final_gap : std::max(kLooseGap * now.gap, final_gap);
  // Beside a ridge, the last digits of `x` depend on how the models were solved. Where exact steps
  // cost nothing, they make weighted and repeated rows, dense or sparse, give the same `x`.
  const bool exact = penalty_.has_ridge() && !problem_.loss.is_quadratic() &&
                     newton_.set().cost * newton_.set().size() < kTinyGram;
  return {tol, final_gap, loose_gap, newton_.work(), last_set, exact};
}

// Inexact Newton (Dembo et al. 1982): how far the model's gradient error must fall to reach a gap.
// A gap goes with that error, or beside a ridge with its square.
double Solver::forcing_term(const Certificate& now, double gap) const {
  return std::min(kMaxForcing, penalty_.has_ridge() ? kForcingPerRootGap * std::sqrt(gap / now.gap)
                                                    : kForcingPerGap * gap / now.gap);
}

// A model is solved no more accurately than it fits the loss.
Goal Solver::goal_from_gap(const Certificate& now, const Targets& targets) const {
  if (targets.exact) return {kExactForcing, kExactForcing, newton_.overhead()};
  const bool quadratic = problem_.loss.is_quadratic();
  const double error = quadratic ? 0 : clip(now.gap / now.scale, kMinModelError, kMaxModelError);
  return {std::max(forcing_term(now, targets.loose_gap), error),
          std::max(forcing_term(now, targets.final_gap), error / kUsefulOverNeeded),
          quadratic ? kQuadraticBudget * pass_cost() : newton_.overhead()};
}

// Without a usable gap, the Newton decrement of an accurate step estimates what is left to gain.
Goal Solver::goal_without_gap(const Certificate& now, const Targets& targets, bool stalled) const {
  Goal goal{kNeededWithoutGap, kUsefulWithoutGap, newton_.overhead()};
  goal.accurate = stalled || gain_ <= targets.tol * now.scale;
  // Only a gap has a use for digits beyond those of the data. A slow solve is not fitting noise.
  const double epsilon = problem_.request.epsilon();
  if (!now.has_dual && epsilon > kEpsilon && steps_ < kSlowSolve) goal.noise = epsilon;
  return goal;
}

// Shamanskii's method: a Hessian is kept for as long as the gains fall fast.
bool Solver::may_reuse_hessian(double gain) {
  if (!reuses_hessian_) return gain < gain_ / kSpeedupOfNewHessian;
  return gain <
         gain_ / (newton_.subproblem().expects_more() ? kSpeedupOnPath : kSpeedupOfOldHessian);
}

// Whether to skip the check on the working set, and go straight to one on all coordinates.
bool Solver::prefers_full_check(const Targets& targets, bool has_gap) {
  if (newton_.set().cost > kCostlySet * pass_cost()) return true;
  if (newton_.work() - targets.work_before > kCostlySteps * pass_cost()) return true;
  // An exact model on the last working set rarely needs a second step.
  return problem_.loss.is_quadratic() && has_gap && targets.last_set &&
         newton_.subproblem().has_gram();
}

bool Solver::is_set_solved(const Certificate& now, const Targets& targets, bool has_gap) const {
  const bool affordable = newton_.work() - targets.work_before < kInnerBudget * pass_cost();
  return has_gap ? !(now.gap > (affordable ? targets.final_gap : targets.loose_gap)) : !affordable;
}

// Inexact proximal Newton (Lee et al. 2014) on the working set, until a new set would gain more.
void Solver::descend(Certificate now, double tol, bool stalled) {
  const bool on_path = stride_ > 0;
  if (on_path) predict_along_path(), now = newton_.working_certificate();
  const Targets targets = targets_for(now, tol, on_path);
  for (int step = 1;; ++step) {
    const bool has_gap = now.has_dual && !stalled;
    const Goal goal =
        has_gap ? goal_from_gap(now, targets) : goal_without_gap(now, targets, stalled);
    const double gain = newton_.step(goal, reuses_hessian_ && !targets.exact, steps_ >= kSlowSolve);
    reuses_hessian_ = may_reuse_hessian(gain) || (step == 1 && on_path);
    gain_ = gain, estimate_ = goal.accurate ? gain : kInfinity;
    if (goal.accurate || gain == 0 || step == kMaxNewtonSteps) return;
    if (prefers_full_check(targets, has_gap) || (gain == kInfinity && newton_.set().prox)) return;

    newton_.update_working_gradient();
    now = newton_.working_certificate();
    if (is_set_solved(now, targets, has_gap)) return;
    if (!(gain > now.rounding) && step > kStepsAtRounding) return;
  }
}

// The status with which the solve ends here, if it does. Only then is `rounded_up_by` worked out.
std::optional<Status> Solver::stopping_test(const Certificate& now, double tol, Index stalled_for,
                                            double& rounded_up_by) {
  const Vector& gradient = newton_.gradient();
  const double zero_or_nan = sum(count(gradient), [&](Index c) { return 0 * gradient[c]; });
  const bool finite = std::isfinite(problem_.request.rounded(now.value + zero_or_nan));
  const bool optimal = is_optimal(now, tol, 0), exhausted = steps_ >= problem_.request.max_steps;
  const bool stalled = stalled_for >= std::max(kStallSteps, steps_ / kStallDivisor);
  if (finite && !optimal && !stalled && !exhausted) return std::nullopt;

  rounded_up_by = newton_.cost_of_rounding();
  if (!finite) return Status::kNonFinite;
  const bool converged = optimal && is_optimal(now, tol, rounded_up_by);
  if (optimal && !converged && stalled_for == 0 && !exhausted) return std::nullopt;
  const bool has_minimum = now.gap < kGapOfSeparation * now.value;
  if (!has_minimum && is_separated(problem_.request, penalty_, newton_)) return Status::kNoMinimum;
  return converged ? Status::kConverged : optimal || stalled ? Status::kStalled : Status::kMaxSteps;
}

std::optional<Outcome> Solver::advance(double tol, const Observer& observe) {
  const Certificate now = check();
  if (std::isnan(first_value_)) first_value_ = now.value;
  const Index stalled_for = stall_.update(now);
  double rounded_up_by = 0;
  const std::optional<Status> status = stopping_test(now, tol, stalled_for, rounded_up_by);
  ConvergenceInfo info = convergence_info(now, rounded_up_by);
  if (status == Status::kNonFinite) info.gap = kNaN;
  observe(steps_, info);
  if (status) {
    stall_ = Stall();
    return Outcome{info, *status, std::exchange(steps_, 0)};
  }
  if (newton_.is_dense()) {
    const double final_gap = kDenseFinalGap * std::max(tol, kEpsilon) * now.scale;
    newton_.dense_step(problem_.loss.is_quadratic() ? final_gap
                                                    : std::max(final_gap, kDenseForcing * now.gap));
    newton_.reconsider_dense(stalled_for > 0 || steps_ >= kMaxDenseSteps);
    if (!newton_.is_dense()) stall_ = Stall();
  } else if (looks_dense() && newton_.suits_dense()) {
    newton_.become_dense(), stall_ = Stall();
  } else {
    choose_working_set();
    descend(now, tol, stalled_for > 0);
  }
  ++steps_;
  return std::nullopt;
}

}  // namespace jaxprox
