// The quadratic model `gᵀd + ½ dᵀ H d` of the loss on a working set.
#pragma once

#include "glm/predictions.h"
#include "matrix/inner_products.h"
#include "solver/working_set.h"

namespace jaxprox {

// `H`, with the intercept minimised out: `Xᵀ C X − Q Qᵀ` for the curvature `C`. A position's row of
// `Q` is its `ties` to the intercept, or else to the coupling of the rows. Everything is worked out
// on first use and then kept.
class Hessian {
 public:
  Hessian(const Rows& rows, const WorkingSet& set)
      : rows(rows),
        set(set),
        curvature(rows),
        coupled(rows.loss.is_softmax()),
        rank_(rank_of_intercept()) {}

  void update(const Predictions& at, double damping, bool exact) {
    curvature.update(at, damping);
    if (exact) curvature.couple(at);
    rank_ = curvature.coupling() ? curvature.coupling()->rank() : rank_of_intercept();
    ties_.clear();
    diagonal_.clear();
  }

  void keep(const Indices& positions) {
    if (rank_ > 0) keep_rows(ties_, positions, rank_);
    keep_rows(diagonal_, positions);
  }

  void prepare_ties() {
    if (rank_ == 0) return;
    const Index known = count(ties_) / rank_, added = set.size() - known;
    ties_.resize(set.size() * rank_);
    const double each =
        curvature.coupling() ? kCouplingCostPerRow * rows.n : set.cost / (set.size() + 1) * rank_;
    set.pool.each(added, each * added, [&](Index k) {
      const Index i = known + k, j = set.column[i], plane = set.plane[i];
      const double* weights = curvature.weights(plane);
      double* ties = &ties_[i * rank_];
      if (const Coupling* coupling = curvature.coupling()) {
        ThreadPool alone;
        Vector column(rows.n);
        const double one = 1;
        set.X.add({&j, 1}, &one, nullptr, column.data(), alone);
        return coupling->project(column.data(), ties);
      }
      if (!coupled) {
        ties[0] = set.X.dot(j, weights) / curvature.root(plane);
        return;
      }
      // The entries sum to zero, which gives the one that would otherwise cancel.
      double total = 0;
      for (Index other = 0; other < rank_; ++other) {
        if (other != plane)
          total += ties[other] = -set.X.dot(j, weights, curvature.probabilities(other));
      }
      ties[plane] = -total;
      curvature.whiten(ties);
    });
  }

  void prepare_diagonal() {
    prepare_ties();
    std::vector<Indices> missing(rows.planes);
    for (Index i = count(diagonal_); i < set.size(); ++i) missing[set.plane[i]].push_back(i);
    diagonal_.resize(set.size());
    Vector storage;
    for (Index plane = 0; plane < rows.planes; ++plane) {
      const Indices& positions = missing[plane];
      if (positions.empty()) continue;
      const double* weights = curvature.between(plane, plane, storage);
      set.pool.each(count(positions), set.cost_of(positions), [&](Index k) {
        const Index i = positions[k];
        diagonal_[i] = centred(i, set.X.inner(set.column[i], set.column[i], weights));
      });
    }
  }

  Index width() const { return std::max(rank_, rows.planes); }

  // `ties(i) · v` and `v += scale · ties(i)`, for a `v` of that width.
  double tied(Index i, const double* v) const {
    if (rank_ <= 1) return rank_ == 0 ? 0 : ties_[i] * v[set.plane[i]];
    return sum(rank_, [ties = &ties_[i * rank_], v](Index k) { return ties[k] * v[k]; });
  }

  void tie(Index i, double scale, double* v) const {
    if (!coupled) v += set.plane[i];
    for (Index k = 0; k < rank_; ++k) v[k] += scale * ties_[i * rank_ + k];
  }

  double overlap(Index i, Index j) const {
    if (rank_ > 1) return tied(i, &ties_[j * rank_]);
    return rank_ == 1 && set.plane[i] == set.plane[j] ? ties_[i] * ties_[j] : 0;
  }

  // `out(k, l) = overlap(a[k], b[l])`, for long ties. `out` has no gaps.
  void overlaps(const Indices& a, const Indices& b, Block out) const {
    std::vector<const double*> left, right;
    for (Index i : a) left.push_back(&ties_[i * rank_]);
    for (Index j : b) right.push_back(&ties_[j * rank_]);
    const Index parts = ThreadPool::parts_for(kInnerProductCost * rank_ * count(a) * count(b));
    inner_products(left.data(), right.data(), rank_, out, parts, set.pool);
  }

  // A diagonal entry, from that of `Xᵀ C X`. It is positive even for a constant column.
  double centred(Index i, double whole) const {
    return std::max(whole - overlap(i, i), 0.0) + (rank_ > 0 ? kRelativeRidge * whole : 0) + kTiny;
  }

  double diagonal(Index i) const { return diagonal_[i]; }

  // How the best intercept follows a move of the positions.
  Vector intercept_move(const Vector& move) {
    Vector change(rows.planes);
    if (rank_ == 0 || curvature.coupling()) return change;
    for (Index i = 0; i < count(move); ++i) tie(i, -move[i], change.data());
    curvature.unwhiten(change.data());
    return change;
  }

  const Rows& rows;
  const WorkingSet& set;
  Curvature curvature;
  bool coupled;

 private:
  Index rank_of_intercept() const { return !rows.intercept ? 0 : coupled ? rows.planes : 1; }

  Index rank_;
  Vector ties_, diagonal_;
};

// A model at a point that moves. Lists of positions come with one value each.
class Model {
 public:
  virtual ~Model() = default;

  // For the `m` positions from `first` on.
  virtual void slopes(Index first, Index m, double* out) = 0;
  virtual void move(Index first, Index m, const double* changes) = 0;

  virtual void slopes(const Indices& positions, Vector& out) = 0;
  virtual double diagonal(Index i) const = 0;
  virtual double entry(Index i, Index j) = 0;
  // How much a move would change the model. `commit` then makes it.
  virtual double propose(const Indices& positions, const Vector& move) = 0;
  virtual void commit() = 0;
  virtual void multiply(const Indices& positions, const Vector& v, Vector& out) = 0;
};

}  // namespace jaxprox
