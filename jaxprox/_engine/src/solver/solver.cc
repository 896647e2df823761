#include "solver/solver.h"

#include <utility>

#include "solver/separation.h"

namespace jaxprox {
namespace {

constexpr double kSafety = 100;  // an estimate has to beat the tolerance by this much
constexpr Index kPatience = 4;   // steps without progress that count as a stall
constexpr Index kManySteps = 20, kSolvesPerCurvature = 8;
constexpr double kNearly = 0.9, kIdle = 0.8;
constexpr double kTinyGram = 4e6;  // products, which cost about as much as the call itself
constexpr int kMaxNewtonSteps = 10, kSolvesWorthScreening = 5;

}  // namespace

Solver::Solver(const Problem& problem, Vector shares, double strength, ThreadPool& pool)
    : problem_(problem),
      penalty_(problem.request.penalty),
      newton_(problem, penalty_, std::move(shares), pool),
      constant_(problem.loss.constant(newton_.rows().shares)),
      nearly_(kNearly) {
  penalty_.set_strength(strength);
  newton_.start(problem.request.x0);
}

double Solver::lambda_max() {
  // Rounded up, so that the first solution is exactly zero.
  const double top = penalty_.lambda_max(newton_.gradient());
  penalty_.set_strength(problem_.request.rounded(top * (1 + 4 * problem_.request.epsilon())));
  return penalty_.strength();
}

void Solver::weaken(double strength, double stride, Index solves_left) {
  if (strength == penalty_.strength()) return;
  // The strong rule of Tibshirani and others: a pull rarely grows faster than the strength falls.
  nearly_ = clip(2 - penalty_.strength() / strength, kNearly, 0.99);
  // The next fall is likely to be as steep as this one. Few solves would not repay the norms.
  const double fall = clip(0.999 * strength / penalty_.strength(), 0.5, 0.95);
  if (solves_left >= kSolvesWorthScreening || screens_) screens_ = true, newton_.screen_for(fall);
  penalty_.set_strength(strength);
  gain_ = estimate_ = kInfinity;
  // A concave penalty has several minima, and a jump could leave the one being followed.
  stride_ = penalty_.is_concave() || last_.empty() ? 0 : stride;
  earlier_.swap(last_);
  last_ = newton_.x();
  const bool lasts = problem_.loss.is_quadratic() || (fall > 0.85 && keeping_pays());
  newton_.subproblem().expect(lasts ? std::min(solves_left, kSolvesPerCurvature) : 1);
}

// Whether a costly Gram matrix should outlast a strength. With many rows for each of its columns,
// the changes of their curvatures mostly cancel.
bool Solver::keeping_pays() const {
  const Index size = newton_.set().size();
  const bool tall = problem_.request.X.rows >= 8 * size || problem_.loss.couples_rows();
  return tall && size >= 64 && newton_.has_long_columns();
}

Certificate Solver::check() {
  pulled_ = penalty_.pulled(newton_.gradient(), nearly_, newton_.set().has);
  Indices violators;
  for (const auto& [pull, block] : pulled_) {
    if (pull > 1) violators.push_back(block);
  }
  violators_ = count(violators);
  return newton_.certificate(violators);
}

bool Solver::is_optimal(const Certificate& now, double tol, double rounded_up_by) const {
  const double epsilon = problem_.request.epsilon();
  const double allowed = tol * now.scale - 2 * now.rounding - rounded_up_by -
                         (epsilon > kEpsilon ? 2 * epsilon * now.value : 0);
  if (now.gap <= allowed) return true;
  // No relative accuracy exists at an optimum of zero, so there rounding has the last word.
  const double resolution = rounded_up_by > 0 ? epsilon : kEpsilon;
  const double size = newton_.size() + square(kEpsilon) * first_value_;
  if (now.value + rounded_up_by <= square(64 * resolution) * size) return true;
  return violators_ == 0 && kSafety * (newton_.set().size() == 0 ? 0 : estimate_) <= allowed;
}

ConvergenceInfo Solver::figures(const Certificate& now, double rounded_up_by) const {
  const double value = now.value + rounded_up_by;
  const double reported = 2 * problem_.request.epsilon() * (value + 2 * std::abs(constant_));
  return {value + constant_, now.optimality,
          now.gap + std::max(rounded_up_by, 0.0) + 2 * now.rounding + reported};
}

// The support, what is still pulled, and as many newcomers as the support has members.
void Solver::choose_working_set() {
  const WorkingSet& set = newton_.set();
  std::vector<char> wanted(set.blocks.size());
  Index support = 0, idle = 0;
  for (Index b = 0; b < count(wanted); ++b) {
    penalty_.each_member(set.blocks[b], [&](Index c) { wanted[b] |= newton_.x()[c] != 0; });
    support += wanted[b];
    wanted[b] = wanted[b] || penalty_.pull(set.blocks[b], newton_.gradient(), kIdle) > kIdle;
    idle += !wanted[b];
  }
  // Dropping a few would save less than it costs to compact what is known of the others.
  if (idle > 4 + count(wanted) / 8) newton_.keep(wanted);

  // A pass over all the data costs as much as many sweeps over this many.
  const Index blocks = penalty_.num_blocks(), per_block = count(newton_.x()) / blocks;
  const Index cheap = std::max({std::min<Index>(blocks / 64, problem_.request.X.rows),
                                problem_.request.X.rows / 64 / per_block, Index{16}});
  // If nearly all that were tried are in use, many more will be.
  const Index many = 10 * support > 9 * count(wanted) ? std::min(3 * support, violators_) : 0;
  Index room = std::max({support, many, cheap});
  settled_ = 20 * violators_ <= support || count(wanted) + count(pulled_) == blocks;
  for (const auto& candidate : pulled_) room += candidate.first == kInfinity;
  if (room < count(pulled_)) {
    std::nth_element(pulled_.begin(), pulled_.begin() + room, pulled_.end(), std::greater<>());
    pulled_.resize(room);
    settled_ = false;
  }
  Indices newcomers;
  for (const auto& candidate : pulled_) newcomers.push_back(candidate.second);
  std::sort(newcomers.begin(), newcomers.end());
  newton_.add(newcomers);
}

// Goes on along the line through the last two solutions.
void Solver::predict_along_path() {
  const double stride = std::exchange(stride_, 0);
  // An exact Gram matrix finds that line by itself, without a pass over the data.
  if (stride == 0 || (problem_.loss.is_quadratic() && newton_.subproblem().has_gram())) return;
  Vector x = newton_.working_x();
  for (Index i = 0; i < count(x); ++i) {
    const Index c = newton_.set().coordinates[i];
    const Term term = penalty_.term(c, 0);
    const double ahead = x[i] + stride * (x[i] - earlier_[c]);
    const bool stops = x[i] == 0 || (term.l1 > 0 && ahead * x[i] < 0);
    x[i] = clip(stops ? 0 : ahead, term.lower, term.upper);
  }
  if (newton_.try_point(x)) newton_.update_working_gradient();
}

// Newton steps on the working set, for as long as they are better spent than on a new one.
void Solver::descend(Certificate now, double tol, bool stuck) {
  const bool on_path = stride_ > 0, quadratic = problem_.loss.is_quadratic();
  if (on_path) predict_along_path(), now = newton_.certificate({});
  const double pass = problem_.X.cost() * problem_.request.loss.outputs, start = newton_.work();
  const double reachable = std::max(tol, problem_.request.epsilon() / 8);
  const double final_gap = 0.9 * reachable * now.scale;
  const double loose_gap = settled_ || on_path ? final_gap : std::max(0.3 * now.gap, final_gap);
  // A gap goes with the error of the gradient, or beside a ridge with its square.
  auto accuracy_for = [&](double gap) {
    return std::min(0.3,
                    penalty_.has_ridge() ? 0.7 * std::sqrt(gap / now.gap) : 0.4 * gap / now.gap);
  };
  // So beside a ridge, the last digits of `x` depend on how the models were solved. Where exact
  // steps cost nothing, they make weighted and repeated rows, dense or sparse, give the same `x`.
  const bool exact =
      penalty_.has_ridge() && !quadratic && newton_.set().cost * newton_.set().size() < kTinyGram;
  for (int turn = 1;; ++turn) {
    const bool estimating = stuck || !now.has_dual;
    Goal goal{0.1, 1e-3, newton_.overhead(),
              estimating && (stuck || gain_ <= reachable * now.scale)};
    // Only a gap has a use for digits beyond those of the data. What goes on gaining is not noise.
    const double epsilon = problem_.request.epsilon();
    if (!now.has_dual && epsilon > kEpsilon && steps_ < kManySteps) goal.noise = epsilon;
    if (!estimating) {
      const double forcing = quadratic ? 0 : clip(now.gap / now.scale, 0.03, 0.2);
      goal.needed = std::max(accuracy_for(loose_gap), forcing);
      goal.useful = std::max(accuracy_for(final_gap), forcing / 100);
      if (quadratic) goal.budget = pass / 4;
      if (exact) goal.needed = goal.useful = 1e-9;
    }
    const bool had_new = !fast_;
    const double gain = newton_.step(goal, fast_ && !exact, steps_ >= kManySteps);
    fast_ = gain < gain_ / (had_new                               ? 10
                            : newton_.subproblem().expects_more() ? 50
                                                                  : 300) ||
            (turn == 1 && on_path);
    gain_ = gain;
    estimate_ = goal.thorough ? gain : kInfinity;
    if (goal.thorough || gain == 0 || turn == kMaxNewtonSteps || 2 * newton_.set().cost > pass)
      break;

    // An exact model on a settled set rarely needs more, so the next check may as well be whole.
    if (quadratic && !estimating && (settled_ || on_path) && newton_.subproblem().has_gram()) break;

    newton_.update_working_gradient();
    now = newton_.certificate({});
    const bool affordable = newton_.work() - start < pass / 2;
    if (estimating ? !affordable : !(now.gap > (affordable ? final_gap : loose_gap))) break;
    if (!(gain > now.rounding) && turn > 2) break;
  }
}

std::optional<Outcome> Solver::advance(double tol, const Observer& observe) {
  const Certificate now = check();
  if (std::isnan(first_value_)) first_value_ = now.value;
  const Vector& gradient = newton_.gradient();
  const double poison = sum(count(gradient), [&](Index c) { return 0 * gradient[c]; });
  const Index idle = stall_.update(now);
  const bool exhausted = steps_ >= problem_.request.max_steps;

  std::optional<Status> status;
  if (!std::isfinite(problem_.request.rounded(now.value + poison))) {
    status = Status::kNonFinite;
  } else if (is_optimal(now, tol, 0)) {
    status = Status::kConverged;
  } else if (idle >= std::max(kPatience, steps_ / 4)) {
    status = Status::kStalled;
  } else if (exhausted) {
    status = Status::kMaxSteps;
  }
  const double rounded_up_by = status ? newton_.cost_of_rounding() : 0;
  if (status == Status::kConverged && !is_optimal(now, tol, rounded_up_by)) {
    status = idle > 0 || exhausted ? std::optional(Status::kStalled) : std::nullopt;
  }
  // Only a problem with a minimum has a dual point that is much better than zero.
  const bool suspect = status && status != Status::kNonFinite && !(now.gap < now.value / 2);
  if (suspect && is_separated(problem_.request, penalty_, newton_)) status = Status::kNoMinimum;
  ConvergenceInfo shown = figures(now, rounded_up_by);
  if (status == Status::kNonFinite) shown.gap = kNaN;
  observe(steps_, shown);
  if (status) {
    stall_ = Stall();
    return Outcome{shown, *status, std::exchange(steps_, 0)};
  }
  choose_working_set();
  descend(now, tol, idle > 0);
  ++steps_;
  return std::nullopt;
}

}  // namespace jaxprox
