#include "solver/newton.h"

namespace jaxprox {

Newton::Newton(const Problem& problem, const Penalty& penalty, Vector weights, ThreadPool& pool)
    : problem_(problem),
      penalty_(penalty),
      prox_(make_prox(problem.request.penalty)),
      rows_{problem.loss,
            problem.request.X.rows,
            problem.request.loss.outputs,
            problem.request.loss.intercept,
            std::move(weights),
            pool,
            problem.gram},
      columns_(problem.X.columns()),
      set_(penalty, *columns_, rows_.outputs, pool, prox_.get()),
      subproblem_(rows_, set_, max_gram_bytes(problem.X.bytes())),
      screen_(problem.X, set_),
      point_(rows_),
      trial_(rows_),
      scratch_hessian_(rows_),
      x_(problem.request.X.cols * rows_.outputs),
      gradient_(x_.size()) {}

void Newton::start(const Numbers& x0, bool may_be_dense) {
  for (Index c = 0; c < x0.size(); ++c) x_[c] = x0[c];
  for (Index c = 0; (x0.size() > 0 || penalty_.is_bounded()) && c < count(x_); ++c) {
    if (x_[c] == 0 && !penalty_.is_bounded()) continue;
    const Term term = penalty_.term(c, 0);
    x_[c] = clip(x_[c], term.lower, term.upper);
  }
  if (prox_) prox_->apply(x_, penalty_.strength() == kInfinity ? kInfinity : 0);
  if (may_be_dense && !penalty_.has_l1() && suits_dense())
    dense_.emplace(problem_.X, rows_, penalty_);
  locate();
}

// Works out the predictions of `x_`, and unless it is dense the working set that holds it.
void Newton::locate() {
  const bool is_zero = std::all_of(x_.begin(), x_.end(), [](double a) { return a == 0; });
  const bool whole = prox_ && !prox_->is_sparse();
  Indices support;
  for (Index block = 0; !dense_ && (whole || !is_zero) && block < penalty_.num_blocks(); ++block) {
    bool moved = whole;
    penalty_.each_member(block, [&](Index c) { moved |= x_[c] != 0; });
    if (moved) support.push_back(block);
  }
  set_.add(support);
  dense_ && !is_zero ? dense_->predict(x_, point_.z)
                     : set_.combine(range(0, set_.size()), working_x(), point_.z);
  point_.intercept.assign(rows_.outputs, 0);
  find_intercept(rows_, point_, trial_, scratch_hessian_);
  gradient_from_ = kNaN;
}

// What a solve would cost with Gram matrices of all columns, in passes. Where those are tiny it is
// zero, and where they do not fit it is infinite.
double Newton::passes_of_exact_steps() const {
  const double pass = problem_.X.cost(), size = count(x_), outputs = rows_.outputs;
  if (problem_.gram || pass * outputs * size < kTinyGram) return 0;
  if (2 * size * size * sizeof(double) > max_gram_bytes(problem_.X.bytes())) return kInfinity;
  const double pairs = problem_.loss.is_softmax() ? outputs * outputs : outputs;
  const double each =
      pairs * columns_->cross_cost(pass / 2, pass) + kCholeskyCubic * size * size * size;
  return (problem_.loss.is_quadratic() ? 1 : kNewtonSteps) * each / (pass * outputs);
}

bool Newton::suits_dense() const {
  return !was_dense_ && penalty_.is_ridged() && !problem_.loss.couples_rows() &&
         passes_of_exact_steps() > kPassesOfDenseSolve;
}

void Newton::become_dense() {
  keep(std::vector<char>(set_.blocks.size()));
  dense_.emplace(problem_.X, rows_, penalty_);
  locate();
}

void Newton::reconsider_dense(bool failed) {
  if (!dense_) return;
  if (!failed && penalty_.is_ridged() && dense_->passes() < passes_of_exact_steps() &&
      !dense_->cancels(x_, point_.sums.deviance))
    return;
  dense_.reset(), was_dense_ = true;
  locate();
}

void Newton::dense_step(double gap) {
  if (!dense_->step(gap, gradient_, point_, x_, trial_)) return reconsider_dense(true);
  accept({});
}

void Newton::keep(const std::vector<char>& wanted) {
  subproblem_.keep(set_.keep(wanted));
  working_gradient_.clear();
}

Vector Newton::intercept() const {
  Vector intercept = point_.intercept;
  for (Index i = 0; i < set_.size(); ++i) {
    const double x = problem_.request.rounded(x_[set_.coordinates[i]]);
    intercept[set_.output[i]] -= columns_->shift(set_.column[i]) * x;
  }
  return rows_.loss.reported(intercept);
}

bool Newton::has_gradient() {
  if (penalty_.strength() >= gradient_from_) return true;
  if (dense_) return dense_->find_gradient(point_, gradient_), gradient_from_ = 0, true;
  const bool whole = set_.size() == count(x_);
  if (!whole && !(screened_fraction_ > 0 &&
                  screen_.update(point_.row_gradient, screened_fraction_, gradient_))) {
    return false;
  }
  update_working_gradient();
  gradient_from_ = whole ? 0 : screened_fraction_ * penalty_.strength();
  return true;
}

void Newton::update_gradients(const std::vector<Newton*>& all, ThreadPool& pool) {
  std::vector<Product> products;
  for (Newton* one : all) {
    for (Index k = 0, outputs = one->rows_.outputs; k < outputs; ++k) {
      products.push_back(
          {&one->point_.row_gradient[k * one->rows_.n], &one->gradient_[k], outputs});
    }
  }
  all[0]->problem_.X.correlate(products, pool);
  for (Newton* one : all) one->finish_gradient();
}

// A column with a large mean suffers cancellation in a pass, so its shifted copy is used instead.
void Newton::finish_gradient() {
  Indices shifted;
  for (Index i = 0; i < set_.size(); ++i) {
    if (columns_->shift(set_.column[i]) != 0) shifted.push_back(i);
  }
  Vector found;
  set_.correlate(shifted, point_.row_gradient, found);
  for (Index k = 0; k < count(found); ++k) gradient_[set_.coordinates[shifted[k]]] = found[k];
  if (screened_fraction_ > 0) screen_.remember(point_.row_gradient, gradient_);
  gradient_from_ = 0;
  work_at_pass_ = work();
}

bool Newton::should_batch_pass() const {
  const double pass = problem_.X.cost();
  const bool small = !subproblem_.has_gram() || kWaitingGramCost * square(set_.size()) < pass;
  return small && work() - work_at_pass_ < kPassesWorthBatching * pass;
}

void Newton::update_working_gradient() {
  if (working_gradient_.empty())
    set_.correlate(range(0, set_.size()), point_.row_gradient, working_gradient_);
  set_entries(gradient_, set_.coordinates, working_gradient_);
}

Certificate Newton::working_certificate() const {
  if (!prox_) return certificate(Indices());
  const Vector x = working_x(), gradient = entries_at(gradient_, set_.coordinates);
  const double t = penalty_.strength();
  return certificate(set_.prox->value(x, t), set_.prox->dual(x, gradient, t));
}

Certificate Newton::certificate(const Indices& violators) const {
  if (dense_) {
    const auto [value, dual] = dense_->measure(x_, gradient_);
    return certificate(value, dual);
  }
  const double t = penalty_.strength();
  if (prox_) return certificate(set_.prox->value(working_x(), t), prox_->dual(x_, gradient_, t));
  Indices blocks = set_.blocks;
  blocks.insert(blocks.end(), violators.begin(), violators.end());
  return certificate(penalty_.value(set_.blocks, x_), penalty_.dual(blocks, x_, gradient_));
}

Certificate Newton::certificate(double penalty, const Dual& dual) const {
  const Sums& sums = point_.sums;
  const double slack = 1 - dual.scale;
  const double of_loss = std::fmin(sums.deviance, sums.linear + slack * sums.quadratic) * slack;
  const bool convex = !penalty_.is_concave();
  return {sums.deviance + penalty,
          rows_.loss.scale(point_.z, rows_.weights, sums.deviance) + penalty,
          point_.rounding() + kEpsilon * penalty,
          convex ? of_loss + dual.gap : kNaN,
          dual.optimality,
          convex && dual.scale > 0};
}

double Newton::overhead() const {
  return set_.cost + kStepCostPerRow * count(point_.z) + kStepCostPerPosition * set_.size();
}

// Starts from the coefficients and not from their change, so that rounding errors do not add up.
void Newton::predict(const Vector& x, const Vector& intercept_move) {
  dense_ ? dense_->predict(x, trial_.z) : set_.combine(range(0, set_.size()), x, trial_.z);
  Vector intercept = point_.intercept;
  for (Index k = 0; k < rows_.outputs; ++k) intercept[k] += intercept_move[k];
  trial_.intercept.assign(rows_.outputs, 0);
  trial_.shift(intercept, 1);
  trial_.evaluate(rows_);
  work_ += overhead();
}

// Of the objective, from the present point `x` to the trial point `target`.
double Newton::trial_change(const Vector& x, const Vector& target) const {
  return trial_.sums.deviance - point_.sums.deviance + set_.penalty_change(x, target);
}

void Newton::accept(const Vector& x) {
  set_entries(x_, set_.coordinates, x);
  std::swap(point_, trial_);
  gradient_from_ = kNaN;
  working_gradient_.clear();
  minimise_intercept(rows_, point_, trial_, scratch_hessian_);
}

bool Newton::try_point(const Vector& x) {
  set_.read_terms(x_);
  predict(x, Vector(rows_.outputs));
  // The old intercept fits the new point only after the mean change has been taken out.
  Vector means(rows_.outputs);
  for (Index k = 0; rows_.intercept && k < rows_.outputs; ++k) {
    const double *old = &point_.z[k * rows_.n], *moved = &trial_.z[k * rows_.n];
    means[k] = sum(rows_.n, [&](Index i) { return rows_.weights[i] * (moved[i] - old[i]); });
  }
  if (rows_.intercept) trial_.shift(means, -1), trial_.evaluate(rows_);
  if (!(trial_change(working_x(), x) < 0)) return false;
  accept(x);
  return true;
}

double Newton::cost_of_rounding() {
  if (problem_.request.epsilon() == kEpsilon) return 0;
  const Vector x = dense_ ? x_ : working_x();
  Vector rounded = x;
  for (double& entry : rounded) entry = problem_.request.rounded(entry);
  if (rounded == x) return 0;
  set_.read_terms(x_);
  predict(rounded, Vector(rows_.outputs));
  if (!dense_) return trial_change(x, rounded);
  return trial_.sums.deviance - point_.sums.deviance + dense_->measure(rounded, gradient_).first -
         dense_->measure(x, gradient_).first;
}

// Levenberg-Marquardt damping. A step that was cut hard shows that the Hessian is too flat, as
// Huber's is far from the optimum. `needed` would have made that step about the right length.
void Newton::adapt_damping(double length, double derivative) {
  if (length == 1) damping_ /= kDampingDecay;
  if (length > kShortStepLength) return;
  double squares = 0;
  for (Index k = 0; k < rows_.outputs; ++k) {
    const double *old = &point_.z[k * rows_.n], *moved = &trial_.z[k * rows_.n];
    const Vector added = rows_.loss.damping(point_.z, rows_.weights, k);
    squares += sum(rows_.n, [&](Index i) { return added[i] * square(moved[i] - old[i]); });
  }
  const double needed = -length * derivative / squares;
  if (std::isfinite(needed))
    damping_ = std::max(needed / kDampingDiscount, kDampingGrowth * damping_);
}

// One Newton step in `t` on `t · x`, which keeps the support and needs no pass over the data.
// Newton's method falls short in that direction wherever the curvature fades as the fit improves.
void Newton::rescale(const Vector& x) {
  if (prox_ && prox_->is_set()) return;
  Vector target = x;
  auto scaled = [&](double t) {
    for (Index i = 0; i < count(x); ++i) target[i] = t * x[i];
    return set_.penalty_change(x, target);
  };
  // The predictions are scaled about their mean, which stands in for the best intercept.
  scratch_hessian_.update(point_, 0);
  Vector &z = trial_.z, &cz = trial_.row_gradient, totals;
  scratch_hessian_.apply(z = point_.z, cz);
  const Vector means =
      rows_.intercept ? scratch_hessian_.intercept_step(cz, totals) : Vector(rows_.outputs);
  trial_.intercept = point_.intercept;
  trial_.shift(means, 1);
  const double second_derivative = dot(z, cz), up = scaled(2), down = scaled(0);
  const double extra =
      std::min(-(dot(z, point_.row_gradient) + (up - down) / 2) / (second_derivative + up + down),
               kMaxRescaling);
  if (!(extra > kMinRescaling)) return;
  const double of_penalty = scaled(1 + extra);
  for (Index i = 0; i < count(x); ++i) {
    if (target[i] < set_.terms[i].lower || target[i] > set_.terms[i].upper) return;
  }
  for (Index e = 0; e < count(z); ++e) z[e] = point_.z[e] + extra * z[e];
  for (Index k = 0; k < rows_.outputs; ++k) {
    trial_.intercept[k] = point_.intercept[k] + extra * trial_.intercept[k];
  }
  trial_.evaluate(rows_);
  if (trial_.sums.deviance - point_.sums.deviance + of_penalty < 0) accept(target);
}

// Renews the model's Hessian, unless it is constant or may be reused and has hardly changed.
void Newton::refresh_hessian(bool may_reuse, bool exact) {
  if (has_hessian_ && problem_.loss.is_quadratic()) return;
  const double max_drift = !subproblem_.has_gram()      ? kMaxDriftOnColumns
                           : subproblem_.expects_more() ? kMaxDriftOnPath
                                                        : kMaxDrift;
  if (may_reuse && subproblem_.hessian().of_rows.drift(point_) < max_drift) return;
  // Coupling the rows costs a pass over all of them for each column, however sparse that is.
  subproblem_.update_hessian(point_, damping_, exact || has_long_columns());
  has_hessian_ = true;
}

// Backtracks from the model's minimiser `x` towards `centre` until Armijo's condition holds, and
// moves there. Returns the decrease that the model's linear part predicts for the full step.
double Newton::armijo(const Vector& centre, const Vector& gradient, Vector x) {
  Vector move(x.size());
  for (Index i = 0; i < count(x); ++i) move[i] = x[i] - centre[i];
  const double derivative = dot(gradient, move) + set_.penalty_change(centre, x);
  const double noise =
      kValueNoise * (point_.rounding() + kEpsilon * std::abs(dot(gradient, centre)));
  const Vector intercept_move = subproblem_.hessian().intercept_move(move);
  double length = 1;
  for (int trial = 0; trial < kMaxBacktracks && x != centre; ++trial) {
    Vector shift = intercept_move;
    for (double& entry : shift) entry *= length;
    predict(x, shift);
    const double change = trial_change(centre, x);
    if (change <= kArmijo * length * std::min(derivative, 0.0) + noise) {
      if (-derivative > kTrustedDecrease * noise) adapt_damping(length, derivative);
      size_ = length == 1 ? subproblem_.size_of(x) : 0;
      const bool large = -change > kWorthRescaling * point_.sums.deviance;
      was_singular_ &= !(-change > noise);
      accept(x);
      if (large && length == 1 && !problem_.loss.is_quadratic()) rescale(x);
      break;
    }
    length /= backtracking_divisor(trial);
    for (Index i = 0; i < count(x); ++i) {
      x[i] = clip(centre[i] + length * move[i], set_.terms[i].lower, set_.terms[i].upper);
    }
  }
  return std::abs(derivative);
}

double Newton::step(const Goal& goal, bool may_reuse_hessian, bool slow) {
  const bool quadratic = problem_.loss.is_quadratic();
  const bool rescue = was_singular_ && !quadratic;
  damping_ = rescue ? kRescueDamping : goal.accurate || quadratic ? 0 : damping_;
  refresh_hessian(may_reuse_hessian && !goal.accurate && !rescue, goal.accurate || slow);
  set_.read_terms(x_);

  const Vector centre = working_x();
  Vector gradient = entries_at(gradient_, set_.coordinates);
  // Centring zeroes a constant column. The noise in its gradient would send a free one far away.
  for (Index block = 0; !prox_ && block < count(set_.blocks); ++block) {
    if (penalty_.has_groups() && set_.group_weights[block] > 0) continue;
    for (Index i = set_.starts[block]; i < set_.starts[block + 1]; ++i) {
      const Index j = set_.column[i];
      const bool free = set_.terms[i].l1 == 0 && set_.terms[i].l2 == 0;
      if (free && set_.X.inner(j, j, rows_.weights.data()) == 0) gradient[i] = 0;
    }
  }
  const bool solved = subproblem_.solve(centre, gradient, goal) && !rescue;
  size_ = subproblem_.size_of(centre);
  was_singular_ = !solved && !rescue;  // unless the point moves after all
  const double gain = subproblem_.x() == centre ? 0 : armijo(centre, gradient, subproblem_.x());
  return solved ? gain + subproblem_.left_over() : kInfinity;
}

Vector Newton::solve_on_face(const Numbers& rhs) {
  Indices free;
  for (Index block = 0; block < penalty_.num_blocks(); ++block) {
    bool smooth = false;
    penalty_.each_member(block, [&](Index c) { smooth |= penalty_.term(c, 0).is_smooth_at(0); });
    if (smooth && !set_.has[block] && penalty_.weight(block) == 0) free.push_back(block);
  }
  set_.add(free);
  set_.read_terms(x_);
  subproblem_.update_hessian(point_, 0, true);
  Vector working = entries_at(rhs, set_.coordinates), solution(x_.size());
  const bool solved = subproblem_.solve_on_face(working_x(), problem_.request.epsilon(), working);
  for (Index c = 0; c < count(x_); ++c) solution[c] = rhs[c];
  set_entries(solution, set_.coordinates, working);
  return solved ? solution : Vector(x_.size(), kNaN);
}

}  // namespace jaxprox
