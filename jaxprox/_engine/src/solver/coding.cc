#include "solver/coding.h"

#include "solver/cost_model.h"

namespace jaxprox {

Coder::Coder(const Request& request, const Matrix& X, const Block& gram, ThreadPool& pool)
    : X_(X),
      gram_(gram),
      pool_(pool),
      n_(request.X.rows),
      p_(request.X.cols),
      intercept_(request.loss.intercept),
      penalty_(request.penalty),
      columns_(X.columns()),
      weights_(normalised(request.loss.row_weights())),
      means_(p_),
      rising_(p_),
      falling_(p_),
      ridges_(p_),
      lengths_(p_),
      signs_(kMaxCodeSize),
      values_(kMaxCodeSize),
      target_(kMaxCodeSize),
      factor_(kMaxCodeSize * kMaxCodeSize),
      x_(p_),
      gradient_(p_),
      excess_(p_) {
  penalty_.set_strength(request.rounded(request.lambda_max * request.strengths[0]));
  usable_ = !penalty_.has_groups() && penalty_.strength() > 0 && penalty_.strength() < kInfinity;
  columns_->hold(range(0, p_), pool);
  for (Index j = 0; usable_ && j < p_; ++j) {
    const auto [l1, l2, lower, upper] = penalty_.term(j, 0);
    usable_ = (lower == 0 || lower == -kInfinity) && (upper == 0 || upper == kInfinity) &&
              (l1 > 0 || lower == upper);
    rising_[j] = upper > 0 ? l1 : kInfinity, falling_[j] = lower < 0 ? l1 : kInfinity,
    ridges_[j] = l2;
    if (intercept_) means_[j] = columns_->dot(j, weights_.data());
    lengths_[j] = std::sqrt(gram(j, j)) + std::abs(columns_->shift(j));
  }
}

bool Coder::takes(const Member& member) {
  const Request& request = member.request;
  return request.valid && request.loss.outputs == 1 && request.penalty.is_separable() &&
         !request.penalty.is_concave() && request.strengths.size() == 1 && !request.relative &&
         request.num_folds() == 0 && request.x0.size() == 0 && request.max_steps > 0 &&
         !member.results.has_history();
}

void Coder::find_gradient(const double* linear) {
  const Index size = count(support_), p = p_;
  const double level = sum(size, [&](Index k) { return means_[support_[k]] * values_[k]; });
  double* g = gradient_.data();
  for (Index j = 0; j < p; ++j) g[j] = -linear[j] - level * means_[j];
  add_columns(g, p, values_.data(), size, [&](Index k) { return &gram_(0, support_[k]); });
}

// Or -1 if there is none.
Index Coder::worst_violator() {
  double *excess = excess_.data(), worst = 0;
  const double *g = gradient_.data(), *rising = rising_.data(), *falling = falling_.data();
  for (Index j = 0; j < p_; ++j) excess[j] = std::max(-g[j] - rising[j], g[j] - falling[j]);
  for (Index j : support_) excess[j] = 0;
#pragma omp simd reduction(max : worst)
  for (Index j = 0; j < p_; ++j) worst = excess[j] > worst ? excess[j] : worst;
  return worst > 0 ? std::find(excess, excess + p_, worst) - excess : -1;
}

// The rows of the Cholesky factor from `known` on, with the inverses of its diagonal entries. A
// dependent column gets a tiny pivot, so that its step is long and pushes another out.
bool Coder::factorise(Index known) {
  for (Index k = known; k < count(support_); ++k) {
    const Index j = support_[k];
    double* row = &factor_[k * kMaxCodeSize];
    double pivot = entry(j, j) + ridges_[j];
    for (Index l = 0; l < k; ++l) {
      const double* earlier = &factor_[l * kMaxCodeSize];
      double value = entry(support_[l], j);
      for (Index m = 0; m < l; ++m) value -= earlier[m] * row[m];
      pivot -= square(row[l] = value * earlier[l]);
    }
    row[k] = 1 / std::sqrt(std::max(pivot, kRelativeRidge * gram_(j, j)));
    if (!(row[k] < kInfinity)) return false;
  }
  return true;
}

// Moves to the best point with these signs, and drops each entry that reaches zero on the way.
bool Coder::solve_face(const double* linear) {
  for (Index known = count(support_) - 1; factorise(known);) {
    const Index size = count(support_);
    for (Index k = 0; k < size; ++k) {
      const Index j = support_[k];
      const double* row = &factor_[k * kMaxCodeSize];
      double value = linear[j] + (signs_[k] > 0 ? -rising_[j] : falling_[j]);
      for (Index l = 0; l < k; ++l) value -= row[l] * target_[l];
      target_[k] = value * row[k];
    }
    double length = 1;
    Index leaving = -1;
    for (Index k = size - 1; k >= 0; --k) {
      const double* row = &factor_[k * kMaxCodeSize];
      const double value = target_[k] *= row[k];
      for (Index l = 0; l < k; ++l) target_[l] -= row[l] * value;
      const double reach = value * signs_[k] < 0 ? values_[k] / (values_[k] - value) : 1;
      if (reach < length) length = reach, leaving = k;
    }
    for (Index k = 0; k < size; ++k) values_[k] += length * (target_[k] - values_[k]);
    if (leaving < 0) return true;
    support_.erase(support_.begin() + leaving), known = leaving;
    for (Index k = leaving; k + 1 < size; ++k)
      signs_[k] = signs_[k + 1], values_[k] = values_[k + 1];
  }
  return false;
}

bool Coder::find_support(const double* linear) {
  support_.clear();
  for (Index turn = 0; turn < kMaxCodePivots; ++turn) {
    find_gradient(linear);
    const Index j = worst_violator(), size = count(support_);
    if (j < 0) return true;
    if (size == kMaxCodeSize) break;
    support_.push_back(j), signs_[size] = gradient_[j] < 0 ? 1 : -1, values_[size] = 0;
    if (!solve_face(linear)) break;
    // A violation by rounding error alone leaves again at once.
    if (support_.empty() || support_.back() != j) return find_gradient(linear), true;
  }
  return false;
}

// The gap is that of the lasso which has the ridge among its rows. The gradient comes from the Gram
// matrix, so the gap allows for its rounding error; the value comes from the data.
bool Coder::report(const Member& member, double* signal, double mean) {
  const Request& request = member.request;
  const Index size = count(support_);
  auto mean_square = [&](double shift) {
    return sum(n_, [&](Index i) { return weights_[i] * square(signal[i] + shift); });
  };
  double terms = std::sqrt(mean_square(0)), level = 0, shift = 0, l1 = 0, ridge = 0, product = 0;
  double moved = 0, optimality = 0;  // by rounding to the type of the results; by a prox step
  std::fill(x_.begin(), x_.end(), 0);
  for (Index k = 0; k < size; ++k) {
    const Index j = support_[k];
    const double x = x_[j] = values_[k], own = x > 0 ? rising_[j] : falling_[j];
    const double gradient = gradient_[j] += ridges_[j] * x;
    terms += lengths_[j] * std::abs(x), level += means_[j] * x;
    shift += (means_[j] + columns_->shift(j)) * request.rounded(x);
    moved += (lengths_[j] + std::sqrt(ridges_[j])) * std::abs(request.rounded(x) - x);
    if (x != 0) l1 += own * std::abs(x), ridge += ridges_[j] * x * x / 2, product += gradient * x;
    if (x != 0)
      optimality =
          std::max(optimality, std::abs(gradient + std::copysign(own, x)) / (1 + ridges_[j]));
    target_[k] = -x;
  }
  columns_->add({support_.data(), size}, target_.data(), nullptr, signal, pool_);
  const double smooth = mean_square(level) / 2 + ridge, value = smooth + l1;

  const double error = kGradientRounding * terms;
  double largest = 1;
#pragma omp simd reduction(max : largest)
  for (Index j = 0; j < p_; ++j) {
    const double g = gradient_[j], slack = error * lengths_[j];
    const double ratio = std::max((slack - g) / rising_[j], (slack + g) / falling_[j]);
    largest = ratio > largest ? ratio : largest;
  }
  const double gap = square(1 - 1 / largest) * smooth + std::max(l1 + product / largest, 0.0) +
                     error * terms + square(moved) + 4 * request.epsilon() * value;
  if (!(gap <= request.tol * value && std::isfinite(request.rounded(value) + total(gradient_))))
    return false;
  const Results& results = member.results;
  results.x.copy(0, x_);
  results.intercept.set(0, intercept_ ? mean - shift : 0);
  results.strengths.set(0, penalty_.strength());
  results.report(0, {{value, optimality, gap}, Status::kConverged, size > 0});
  pool_.post(1, value, gap);
  return true;
}

void Coder::solve(std::vector<const Member*>& members) {
  Vector signals(kMaxVectorsPerPass * n_), weighted(signals.size()),
      linear(kMaxVectorsPerPass * p_);
  double means[kMaxVectorsPerPass];
  std::vector<Product> products;
  Index first = 0, left = 0;
  // Once most fail, as large supports do, the rest are left alone.
  for (; usable_ && first < count(members) && 2 * left <= first; first += count(products)) {
    products.clear();
    for (Index k = 0; k < std::min(kMaxVectorsPerPass, count(members) - first); ++k) {
      const LossData& loss = members[first + k]->request.loss;
      double* y = &signals[k * n_];
      for (Index i = 0; i < n_; ++i) y[i] = loss.y[i];
      for (Index i = 0; i < loss.offset.size(); ++i) y[i] -= loss.offset[i];
      means[k] = 0;
      for (int turn = 0; intercept_ && turn < 2; ++turn) {  // the second takes off the rounding
        const double mean = sum(n_, [&](Index i) { return weights_[i] * y[i]; });
        for (Index i = 0; i < n_; ++i) y[i] -= mean;
        means[k] += mean;
      }
      for (Index i = 0; i < n_; ++i) weighted[k * n_ + i] = weights_[i] * y[i];
      products.push_back({&weighted[k * n_], &linear[k * p_], 1});
    }
    X_.correlate(products, pool_);
    for (Index k = 0; k < count(products); ++k) {
      const Member* member = members[first + k];
      if (!find_support(&linear[k * p_]) || !report(*member, &signals[k * n_], means[k]))
        members[left++] = member;
    }
  }
  members.erase(members.begin() + left, members.begin() + first);
}

}  // namespace jaxprox
