// The quadratic model `gᵀd + ½ dᵀ H d` of the loss on a working set.
#pragma once

#include "glm/predictions.h"
#include "matrix/inner_products.h"
#include "solver/working_set.h"

namespace jaxprox {

// `H` is the Schur complement `Xᵀ C X − Q Qᵀ` that eliminates the intercept, where `C` is the
// Hessian in the predictions. For a loss whose rows interact, `Q` holds their coupling instead.
// Each position has a row of `Q`, which like its diagonal entry is computed on first use.
class Hessian {
 public:
  Hessian(const Rows& rows, const WorkingSet& set)
      : rows(rows),
        set(set),
        of_rows(rows),
        coupled(rows.loss.is_softmax()),
        rank_(rank_of_intercept()) {}

  void update(const Predictions& at, double damping, bool exact) {
    of_rows.update(at, damping);
    if (exact) of_rows.couple(at);
    rank_ = of_rows.coupling() ? of_rows.coupling()->rank() : rank_of_intercept();
    q_.clear();
    diagonal_.clear();
  }

  void keep(const Indices& positions) {
    if (rank_ > 0) keep_rows(q_, positions, rank_);
    keep_rows(diagonal_, positions);
  }

  void prepare_q() {
    if (rank_ == 0) return;
    const Index known = count(q_) / rank_, added = set.size() - known;
    q_.resize(set.size() * rank_);
    const double each =
        of_rows.coupling() ? kCouplingCostPerRow * rows.n : set.cost / (set.size() + 1) * rank_;
    set.pool.each(added, each * added, [&](Index k) {
      const Index i = known + k, j = set.column[i], output = set.output[i];
      const double* weights = of_rows.weights(output);
      double* q_row = &q_[i * rank_];
      if (const Coupling* coupling = of_rows.coupling()) {
        ThreadPool alone;
        Vector column(rows.n);
        const double one = 1;
        set.X.add({&j, 1}, &one, nullptr, column.data(), alone);
        return coupling->project(column.data(), q_row);
      }
      if (!coupled) {
        q_row[0] = set.X.dot(j, weights) / of_rows.root(output);
        return;
      }
      // The entries sum to zero, which gives the one that would otherwise cancel.
      double total = 0;
      for (Index other = 0; other < rank_; ++other) {
        if (other != output)
          total += q_row[other] = -set.X.dot(j, weights, of_rows.probabilities(other));
      }
      q_row[output] = -total;
      of_rows.whiten(q_row);
    });
  }

  void prepare_diagonal() {
    prepare_q();
    std::vector<Indices> missing(rows.outputs);
    for (Index i = count(diagonal_); i < set.size(); ++i) missing[set.output[i]].push_back(i);
    diagonal_.resize(set.size());
    Vector storage;
    for (Index output = 0; output < rows.outputs; ++output) {
      const Indices& positions = missing[output];
      if (positions.empty()) continue;
      const double* weights = of_rows.between(output, output, storage);
      set.pool.each(count(positions), set.cost_of(positions), [&](Index k) {
        const Index i = positions[k];
        diagonal_[i] = centred(i, set.X.inner(set.column[i], set.column[i], weights));
      });
    }
  }

  Index width() const { return std::max(rank_, rows.outputs); }

  // `q_row(i) · v` and `v += scale · q_row(i)`, for a `v` of that width.
  double q_dot(Index i, const double* v) const {
    if (rank_ <= 1) return rank_ == 0 ? 0 : q_[i] * v[set.output[i]];
    return sum(rank_, [q_row = &q_[i * rank_], v](Index k) { return q_row[k] * v[k]; });
  }

  void add_q_row(Index i, double scale, double* v) const {
    if (!coupled) v += set.output[i];
    for (Index k = 0; k < rank_; ++k) v[k] += scale * q_[i * rank_ + k];
  }

  double q_inner(Index i, Index j) const {
    if (rank_ > 1) return q_dot(i, &q_[j * rank_]);
    return rank_ == 1 && set.output[i] == set.output[j] ? q_[i] * q_[j] : 0;
  }

  // `out(k, l) = q_inner(a[k], b[l])`, for a high rank. `out` has no gaps.
  void q_inners(const Indices& a, const Indices& b, Block out) const {
    std::vector<const double*> left, right;
    for (Index i : a) left.push_back(&q_[i * rank_]);
    for (Index j : b) right.push_back(&q_[j * rank_]);
    const Index parts = ThreadPool::parts_for(kInnerProductCost * rank_ * count(a) * count(b));
    inner_products(left.data(), right.data(), rank_, out, parts, set.pool);
  }

  // A diagonal entry, from that of `Xᵀ C X`. It is positive even for a constant column.
  double centred(Index i, double whole) const {
    return std::max(whole - q_inner(i, i), 0.0) + (rank_ > 0 ? kRelativeRidge * whole : 0) + kTiny;
  }

  double diagonal(Index i) const { return diagonal_[i]; }

  // The change of the optimal intercept that goes with a move of the positions.
  Vector intercept_move(const Vector& move) {
    Vector change(rows.outputs);
    if (rank_ == 0 || of_rows.coupling()) return change;
    for (Index i = 0; i < count(move); ++i) add_q_row(i, -move[i], change.data());
    of_rows.unwhiten(change.data());
    return change;
  }

  const Rows& rows;
  const WorkingSet& set;
  RowHessian of_rows;
  bool coupled;

 private:
  Index rank_of_intercept() const { return !rows.intercept ? 0 : coupled ? rows.outputs : 1; }

  Index rank_;
  Vector q_, diagonal_;
};

// A model at a point that moves. Lists of positions come with one value each.
class Model {
 public:
  virtual ~Model() = default;

  // For the `m` positions from `first` on.
  virtual void gradient(Index first, Index m, double* out) = 0;
  virtual void move(Index first, Index m, const double* changes) = 0;

  virtual void gradient(const Indices& positions, Vector& out) = 0;
  virtual double diagonal(Index i) const = 0;
  virtual double entry(Index i, Index j) = 0;
  // `out` becomes the square block of the `m` positions from `first` on. For a single
  // output, several threads may call it at once.
  virtual void block(Index first, Index m, double* out) {
    for (Index k = 0; k < m; ++k) {
      for (Index l = 0; l <= k; ++l) out[k * m + l] = out[l * m + k] = entry(first + k, first + l);
    }
  }
  // How much a move would change the model. `commit` then makes it.
  virtual double propose(const Indices& positions, const Vector& move) = 0;
  virtual void commit() = 0;
  virtual void multiply(const Indices& positions, const Vector& v, Vector& out) = 0;
};

}  // namespace jaxprox
