#include "solver/subproblem.h"

namespace jaxprox {

Subproblem::Subproblem(const Rows& rows, const WorkingSet& set, double max_gram_bytes)
    : set_(set),
      max_gram_bytes_(max_gram_bytes),
      hessian_(rows, set),
      columns_(hessian_),
      gram_(hessian_),
      by_rows_(hessian_),
      factor_(set.pool),
      at_{set, &columns_, {}},
      proximal_(at_) {}

void Subproblem::update_hessian(const Predictions& at, double damping, bool exact) {
  hessian_.update(at, damping, exact);
  gram_.clear();
  descent_.clear();
  factor_.clear();
  spent_on_columns_ = 0;
}

void Subproblem::keep(const Indices& positions) {
  hessian_.keep(positions);
  gram_.keep(positions);
  factor_.keep(positions);
}

double Subproblem::size_of(const Vector& x) const {
  return sum(count(x), [&](Index i) { return at_.model->diagonal(i) * square(x[i]); });
}

double Subproblem::sweep_cost() const {
  return has_gram() ? set_.size() * (kGramEntryCost * set_.size() + kGramVisitCost)
                    : 2 * set_.cost * (1 + hessian_.coupled);
}

double Subproblem::sweeps_for(double reduction) const {
  return 1 + std::max(-std::log(reduction), 0.0) / rate_;
}

bool Subproblem::gram_pays(double sweeps, bool accurate) const {
  const double size = set_.size();
  if (2 * size * size * sizeof(double) > max_gram_bytes_) return false;
  if (accurate) sweeps += kSweepsWorthCg;
  const double by_factor =
      set_.prox ? kInfinity : factor_.cost(range(0, set_.size())) + kFaceSolveCost * size * size;
  const double on_gram = std::min(sweeps * kGramEntryCost * size * size, by_factor);
  const double on_columns = (1 + sweeps) * 2 * set_.cost * (1 + hessian_.coupled);
  const double saved = (on_columns - on_gram) * solves_ + kFutureOverPastWork * spent_on_columns_;
  return on_gram < on_columns && gram_.cost_to_start() < saved;
}

void Subproblem::use_gram(const Vector& centre, const Vector& gradient) {
  Vector move = at_.x;
  for (Index i = 0; i < count(move); ++i) move[i] -= centre[i];
  work_ += gram_.cost_to_start();
  gram_.start(gradient, move);
  at_.model = &gram_;
}

void Subproblem::start(const Vector& centre, const Vector& gradient, double sweeps, bool accurate) {
  if (gram_pays(sweeps, accurate)) return use_gram(centre, gradient);
  columns_.start(gradient);
  at_.model = &columns_;
}

// Tikhonov damping at the level of the data's rounding error, which is relative to a column's size
// before centring. Without it, a Newton step would fit that error in dependent columns with huge
// coefficients.
void Subproblem::damp_noise(double noise) {
  if (at_.ridge.empty() != (noise == 0)) factor_.clear();
  at_.ridge.resize(noise == 0 ? 0 : set_.size());
  if (noise > 0) hessian_.prepare_q();
  const bool has_roots = hessian_.rows.intercept && !hessian_.coupled;
  for (Index i = 0; i < count(at_.ridge); ++i) {
    const double centred = at_.model->diagonal(i);
    const double root = has_roots ? hessian_.of_rows.root(set_.output[i]) : 0;
    const double whole =
        centred + hessian_.q_inner(i, i) + square(root * set_.X.shift(set_.column[i]));
    at_.ridge[i] = noise * std::min(std::sqrt(noise) * whole, centred);
  }
}

// Short columns are shuffled in runs, since each would otherwise wait for its own cache lines.
void Subproblem::shuffle() {
  const Index blocks = count(set_.blocks);
  const Index run =
      blocks < kManyBlocks ? 1 : 1 + static_cast<Index>(kCostOfRun * blocks / set_.cost);
  Indices runs = range(0, (blocks + run - 1) / run);
  for (Index k = count(runs); k > 1; --k) std::swap(runs[k - 1], runs[random_() % k]);
  order_.clear();
  for (Index k : runs) {
    for (Index b = k * run; b < std::min((k + 1) * run, blocks); ++b) order_.push_back(b);
  }
}

void Subproblem::charge(double cost) {
  work_ += cost;
  if (!has_gram()) spent_on_columns_ += cost;
}

double Subproblem::sweep(const Indices& blocks) {
  charge(sweep_cost() * count(blocks) / count(set_.blocks));
  return descent_.sweep(at_, blocks);
}

// Active-set cycling (Friedman et al. 2010) with Anderson acceleration. True if that is enough.
bool Subproblem::descend_on_support(double progress, double enough) {
  Indices support;
  for (Index b : order_) {
    bool moving = has_gram();
    for (Index i = set_.starts[b]; i < set_.starts[b + 1]; ++i) moving |= at_.x[i] != 0;
    if (moving) support.push_back(b);
  }
  std::vector<Vector> sweeps{at_.x};
  const double before = progress;
  do {
    progress = sweep(support);
    sweeps.push_back(at_.x);
  } while (progress > enough && count(sweeps) <= kAndersonMemory);
  const double rate = std::log(before / (progress + kTiny)) / (count(sweeps) - 1);
  rate_ = clip(count(sweeps) > 2 ? rate : std::min(rate, rate_), kMinRate, kMaxRate);
  if (progress > enough) extrapolate(at_, sweeps);
  return !(progress > enough);
}

// Takes a Newton step with float32 products if that should beat these sweeps. Returns whether it
// did.
bool Subproblem::face_step_by_rows(double sweeps, double enough) {
  if (has_gram() || !by_rows_.is_possible()) return false;
  Face face(at_, &by_rows_);
  const Indices& positions = face.positions();
  const double reading = set_.cost_of(positions);
  const double expected = by_rows_.cost(positions, kProductsPerSweep * sweeps);
  if (!(expected + kRowExpectedReads * reading < 2 * sweeps * reading)) return false;
  by_rows_.start(positions);
  face.iterate(kMinReduction, kCgMargin * enough, kRowCgSteps(sweeps));
  charge(by_rows_.cost(positions, face.products()) + kRowActualReads * reading);
  face.advance();
  return true;
}

// An active-set method: Newton steps, each on the face that the last one reached. Returns whether
// the point is now the best of its face.
bool Subproblem::face_steps(double enough, bool accurate) {
  const bool cheap_pivots = has_gram() && !set_.penalty.has_groups();
  for (int pivot = 0; pivot < (cheap_pivots ? kMaxPivots : 1); ++pivot) {
    Face face(at_);
    const Index size = count(face.positions());
    if (size == 0) return true;
    if (has_gram()) charge(factor_.cost(face.positions()));
    const bool solved = has_gram() ? face.solve(factor_)
                        : accurate ? face.iterate(kAccurateCgReduction, 0, kAccurateCgSteps(size))
                                   : face.iterate(kCgReduction, kCgMargin * enough, kCgSteps(size));
    charge((face.products() + kProductsAroundFace) * sweep_cost() / 2);
    if (!face.advance()) return solved || (accurate && !has_gram());
  }
  return false;
}

// Whether Newton steps on the face should cost less than that many sweeps. Conjugate gradients get
// only every other round, so that sweeps can change the face in between.
bool Subproblem::newton_pays(double sweeps, int round) {
  if (!has_gram()) return sweeps > kSweepsWorthCg && round % 2 == 1;
  if (set_.penalty.has_groups()) factor_.clear();
  // Each coordinate beyond the rank of the data takes a pivot of its own.
  const Face face(at_);
  const double excess = count(face.positions()) - hessian_.rows.n * set_.outputs;
  const double pivots =
      set_.penalty.has_ridge() || set_.penalty.has_groups() ? 0 : std::max(excess, 0.0);
  return factor_.cost(face.positions()) + kSweepsPerPivot * pivots * sweep_cost() <
         (sweeps - kSweepsAroundFace) * sweep_cost() * solves_;
}

// The progress of a sweep at which the goal is met, given the `first` one's and the work `spent`.
double Subproblem::stopping_threshold(const Goal& goal, double first, double spent) const {
  const double accuracy = spent < goal.budget ? goal.useful : goal.needed;
  const double aim =
      std::min(square(accuracy) * first, std::max(goal.at_most, kMinReduction * first));
  return std::max(aim, square(kIterateRounding * kEpsilon + goal.noise) * size_of(at_.x));
}

bool Subproblem::solve(const Vector& centre, const Vector& gradient, const Goal& goal) {
  at_.x = centre;
  left_over_ = 0;
  if (set_.size() == 0) return true;
  return set_.prox ? solve_by_prox(centre, gradient, goal)
                   : solve_by_sweeps(centre, gradient, goal);
}

// Each round is a full sweep, which finds the face, and then the cheapest method on that face.
bool Subproblem::solve_by_sweeps(const Vector& centre, const Vector& gradient, const Goal& goal) {
  if (set_.penalty.has_ridge() && set_.penalty.strength() != factored_strength_) factor_.clear();
  factored_strength_ = set_.penalty.strength();
  start(centre, gradient, sweeps_for(square(goal.needed)), goal.accurate);
  damp_noise(goal.noise);
  if (!has_gram()) descent_.prepare(at_);

  // Warm start: on a path the last face is nearly right, and is already factorised. A sweep before
  // its Newton step would activate coordinates that then cost a pivot each to remove.
  if (has_gram() && expects_more() && factor_.size() > 0) face_steps(0, false);

  const double work_before = work_;
  double first = 0;
  bool face_solved = false;
  for (int round = 0; round < kMaxSubproblemRounds; ++round) {
    shuffle();
    const double progress = sweep(order_);
    if (round == 0) first = progress + goal.achieved;
    const double enough = stopping_threshold(goal, first, work_ - work_before);
    const bool met = !(progress > enough);
    if (met && (face_solved || !goal.accurate)) return true;

    const double sweeps = sweeps_for(enough / progress);
    if (!has_gram() && round > 0 && gram_pays(sweeps, goal.accurate)) use_gram(centre, gradient);
    const bool newton = newton_pays(sweeps, round) || (goal.accurate && (round % 2 == 1 || met));
    face_solved = newton && face_steps(enough, goal.accurate);
    if (face_solved || (!newton && !goal.accurate && face_step_by_rows(sweeps, enough))) continue;
    if (descend_on_support(progress, enough) && !goal.accurate) return true;
  }
  return false;
}

// Each round is a burst of proximal steps, which finds the manifold, and a Newton step on that.
// Whichever gained more for each product gets more of them in the next round.
bool Subproblem::solve_by_prox(const Vector& centre, const Vector& gradient, const Goal& goal) {
  start(centre, gradient, kProductsPerSweep * sweeps_for(square(goal.needed)), false);
  proximal_.start(gradient);
  const Index before = proximal_.products();
  const double work_before = work_, ridge = kRelativeRidge + std::pow(goal.noise, 1.5);
  Index charged = before, burst = kFirstBurst, cg_steps = 2 * kFirstBurst;
  auto new_products = [&] {
    const Index number = proximal_.products() - std::exchange(charged, proximal_.products());
    return charge(number * sweep_cost()), number;
  };
  for (double first = kNaN, gained = 0; charged - before < kMaxProximalProducts;) {
    double residual = kInfinity, enough = 0;
    const double noise = proximal_.noise();
    Index spent = 0;
    for (; spent < burst && residual > std::max(enough, noise); spent += new_products()) {
      residual = proximal_.step();
      if (std::isnan(first)) first = residual;
      enough = square(work_ - work_before < goal.budget ? goal.useful : goal.needed) * first;
    }
    if (!(residual > enough) && residual > noise && !goal.accurate) return true;
    if (!has_gram() && gram_pays(burst + cg_steps, goal.accurate)) use_gram(centre, gradient);

    const bool last = !(residual > std::max(enough, noise));
    const double by_burst = proximal_.gain() - gained;
    const double decrement =
        last ? proximal_.newton_step(kAccurateCgReduction, kMaxProximalProducts, ridge)
             : proximal_.newton_step(std::max(kCgMargin * enough / residual, kMinReduction),
                                     cg_steps, ridge);
    const double by_newton = proximal_.gain() - gained - by_burst;
    gained += by_burst + by_newton;
    const Index products = new_products();
    if (last && !(decrement > kSettled * gained + proximal_.rounding())) {
      left_over_ = decrement + proximal_.hidden_gain();
      return true;
    }
    const bool newton_won = by_newton * spent > by_burst * products;
    burst = newton_won ? std::max(burst / 2, kFirstBurst / 2) : 2 * burst;
    cg_steps = std::max(burst, newton_won && products > cg_steps ? 2 * cg_steps : cg_steps);
  }
  return false;
}

void Subproblem::newton_step(const Vector& x, const Truncation& rule, Vector& v) {
  if (set_.size() == 0) return;
  start(at_.x = x, Vector(x.size()), kProductsPerStep, rule.exact);
  Face(at_).truncated(rule, rule.exact && has_gram() ? &factor_ : nullptr, v);
}

bool Subproblem::solve_on_face(const Vector& x, double epsilon, Vector& v) {
  if (set_.size() == 0) return true;
  start(at_.x = x, Vector(x.size()), 0, true);
  return Face(at_).solve_accurately(epsilon, v);
}

}  // namespace jaxprox
