#include "solver/subproblem.h"

namespace jaxprox {
namespace {

constexpr int kMaxRounds = 100, kSweepsPerRound = 5, kMaxPivots = 100;
constexpr double kSweepsWorthConjugateGradients = 60, kSlowestRate = 1e-4;
constexpr Index kManyBlocks = 4096;
constexpr double kCostOfRun = 2000, kUsualProducts = 10;

}  // namespace

Subproblem::Subproblem(const Rows& rows, const WorkingSet& set, double max_gram_bytes)
    : set_(set),
      max_gram_bytes_(max_gram_bytes),
      hessian_(rows, set),
      columns_(hessian_),
      gram_(hessian_),
      rough_(hessian_),
      factor_(set.pool),
      at_{set, &columns_, {}} {}

void Subproblem::update_curvature(const Predictions& at, double damping, bool exact) {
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
  return has_gram() ? set_.size() * (0.7 * set_.size() + 40)
                    : 2 * set_.cost * (1 + hessian_.coupled);
}

double Subproblem::sweeps_for(double reduction) const {
  return 1 + std::max(-std::log(reduction), 0.0) / rate_;
}

bool Subproblem::gram_pays(double sweeps, bool thorough) const {
  const double size = set_.size();
  if (2 * size * size * sizeof(double) > max_gram_bytes_) return false;
  if (thorough) sweeps += kSweepsWorthConjugateGradients;
  const double by_factor = factor_.cost(range(0, set_.size())) + 8 * size * size;
  const double on_gram = std::min(sweeps * 0.7 * size * size, by_factor);
  const double on_columns = (1 + sweeps) * 2 * set_.cost * (1 + hessian_.coupled);
  // What has been spent with this curvature is a guess at what is still to come.
  const double saved = (on_columns - on_gram) * solves_ + spent_on_columns_ / 2;
  return on_gram < on_columns && gram_.cost_to_start() < saved;
}

void Subproblem::use_gram(const Vector& centre, const Vector& gradient) {
  Vector move = at_.x;
  for (Index i = 0; i < count(move); ++i) move[i] -= centre[i];
  work_ += gram_.cost_to_start();
  gram_.start(gradient, move);
  at_.model = &gram_;
}

void Subproblem::start(const Vector& centre, const Vector& gradient, double sweeps, bool thorough) {
  if (gram_pays(sweeps, thorough)) return use_gram(centre, gradient);
  columns_.start(gradient);
  at_.model = &columns_;
}

// Where columns are dependent but for rounding, that alone gives them curvature, and a Newton step
// would fit it with huge coefficients. A column's rounding goes with its size before centring.
void Subproblem::damp_noise(double noise) {
  if (at_.ridge.empty() != (noise == 0)) factor_.clear();
  at_.ridge.resize(noise == 0 ? 0 : set_.size());
  if (noise > 0) hessian_.prepare_ties();
  const bool has_roots = hessian_.rows.intercept && !hessian_.coupled;
  for (Index i = 0; i < count(at_.ridge); ++i) {
    const double centred = at_.model->diagonal(i);
    const double root = has_roots ? hessian_.curvature.root(set_.plane[i]) : 0;
    const double whole =
        centred + hessian_.overlap(i, i) + square(root * set_.X.shift(set_.column[i]));
    at_.ridge[i] = noise * std::min(std::sqrt(noise) * whole, centred);
  }
}

// Short columns are shuffled in runs, since each would otherwise wait for its own cache lines.
// The order is the same on every platform, which std::shuffle does not promise.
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

double Subproblem::sweep(const Indices& blocks) {
  const double cost = sweep_cost() * count(blocks) / count(set_.blocks);
  work_ += cost;
  if (!has_gram()) spent_on_columns_ += cost;
  return descent_.sweep(at_, blocks);
}

// A few sweeps over the blocks that are not at rest, and an extrapolation. True if that is enough.
bool Subproblem::descend_on_support(double& progress, double enough) {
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
  } while (progress > enough && count(sweeps) <= kSweepsPerRound);
  const double rate = std::log(before / (progress + kTiny)) / (count(sweeps) - 1);
  rate_ = clip(count(sweeps) > 2 ? rate : std::min(rate, rate_), kSlowestRate, 3);
  if (progress > enough) extrapolate(at_, sweeps);
  return !(progress > enough);
}

// Takes a Newton step by rough products if that should beat these sweeps. Returns whether it did.
bool Subproblem::rough_face_step(double sweeps, double enough) {
  if (has_gram() || !rough_.is_possible()) return false;
  Face face(at_, &rough_);
  const Indices& positions = face.positions();
  const double reading = set_.cost_of(positions);
  if (!(rough_.cost(positions, 1.5 * sweeps) + 4 * reading < 2 * sweeps * reading)) return false;
  rough_.start(positions);
  face.iterate(1e-11, enough / 4, static_cast<Index>(std::min(4 * sweeps + 10, 100.0)));
  const double cost = rough_.cost(positions, face.products()) + 3 * reading;
  work_ += cost, spent_on_columns_ += cost;
  face.advance();
  return true;
}

// Returns whether the point is now the best of its face.
bool Subproblem::face_steps(double enough, bool thorough) {
  const bool cheap_pivots = has_gram() && !set_.penalty.has_groups();
  for (int pivot = 0; pivot < (cheap_pivots ? kMaxPivots : 1); ++pivot) {
    Face face(at_);
    const Index size = count(face.positions());
    if (size == 0) return true;
    if (has_gram()) work_ += factor_.cost(face.positions());
    const bool accurate = has_gram()
                              ? face.solve(factor_)
                              : face.iterate(thorough ? 1e-10 : 1e-3, thorough ? 0 : enough / 4,
                                             std::min<Index>(3 * size + 10, thorough ? 2000 : 100));
    const double cost = (face.products() + 2) * sweep_cost() / 2;
    work_ += cost;
    if (!has_gram()) spent_on_columns_ += cost;
    if (!face.advance()) return accurate || (thorough && !has_gram());
  }
  return false;
}

bool Subproblem::solve(const Vector& centre, const Vector& gradient, const Goal& goal) {
  at_.x = centre;
  if (set_.size() == 0) return true;
  if (set_.penalty.has_ridge() && set_.penalty.strength() != factored_strength_) factor_.clear();
  factored_strength_ = set_.penalty.strength();
  start(centre, gradient, sweeps_for(square(goal.needed)), goal.thorough);
  damp_noise(goal.noise);

  // Along a path the last face is nearly right, and a sweep first would fill it with strays.
  if (has_gram() && solves_ > 1 && factor_.size() > 0) face_steps(0, false);

  const double earlier = work_;
  double first = 0;
  bool on_best_of_face = false;
  for (int round = 0; round < kMaxRounds; ++round) {
    shuffle();
    double progress = sweep(order_);
    if (round == 0) first = progress + goal.achieved;
    const double accuracy = work_ - earlier < goal.budget ? goal.useful : goal.needed;
    const double aim = std::min(square(accuracy) * first, std::max(goal.at_most, 1e-11 * first));
    const double enough = std::max(aim, square(4 * kEpsilon + goal.noise) * size_of(at_.x));
    if (!(progress > enough) && (on_best_of_face || !goal.thorough)) return true;

    const double sweeps = sweeps_for(enough / progress);
    if (!has_gram() && round > 0 && gram_pays(sweeps, goal.thorough)) use_gram(centre, gradient);
    bool newton = sweeps > kSweepsWorthConjugateGradients && round % 2 == 1;
    if (has_gram()) {
      if (set_.penalty.has_groups()) factor_.clear();
      // Each coordinate beyond the rank of the data takes a pivot of its own.
      const Face face(at_);
      const double excess = count(face.positions()) - hessian_.rows.n * set_.planes;
      const double pivots =
          set_.penalty.has_ridge() || set_.penalty.has_groups() ? 0 : std::max(excess, 0.0);
      newton = factor_.cost(face.positions()) + 4 * pivots * sweep_cost() <
               (sweeps - 2) * sweep_cost() * solves_;
    }
    on_best_of_face = false;
    if (!goal.thorough && !newton && rough_face_step(sweeps, enough)) continue;
    if (newton || (goal.thorough && (round % 2 == 1 || !(progress > enough)))) {
      on_best_of_face = face_steps(enough, goal.thorough);
    }
    if (!on_best_of_face && descend_on_support(progress, enough) && !goal.thorough) return true;
  }
  return false;
}

void Subproblem::newton_step(const Vector& x, const Truncation& rule, Vector& v) {
  if (set_.size() == 0) return;
  start(at_.x = x, Vector(x.size()), kUsualProducts, rule.exact);
  Face(at_).truncated(rule, rule.exact && has_gram() ? &factor_ : nullptr, v);
}

bool Subproblem::solve_on_face(const Vector& x, double epsilon, Vector& v) {
  if (set_.size() == 0) return true;
  start(at_.x = x, Vector(x.size()), 0, true);
  return Face(at_).respond(epsilon, v);
}

}  // namespace jaxprox
