// The quadratic model `gᵀd + ½ dᵀ H d` of the loss on a working set.
#pragma once

#include "glm/predictions.h"
#include "solver/working_set.h"

namespace jaxprox {

// `H`, with the intercept minimised out: `Xᵀ C X − Q Qᵀ` for the curvature `C`. A position's row of
// `Q` is its `ties` to the intercept, or else to the coupling of the rows. Everything is worked out
// on first use and then kept.
class Hessian {
 public:
  Hessian(const Rows& rows, const WorkingSet& set);

  void update(const Predictions& at, double damping, bool exact);
  void keep(const Indices& positions);

  void prepare_ties();
  void prepare_diagonal();
  Index width() const { return std::max(rank_, rows.planes); }
  // `ties(i) · v` and `v += scale · ties(i)`, for a `v` of that width.
  double tied(Index i, const double* v) const;
  void tie(Index i, double scale, double* v) const;
  double overlap(Index i, Index j) const;
  // `out(k, l) = overlap(a[k], b[l])`, for long ties. `out` has no gaps.
  void overlaps(const Indices& a, const Indices& b, Block out) const;
  // A diagonal entry, from that of `Xᵀ C X`. It is positive even for a constant column.
  double centred(Index i, double whole) const;
  double diagonal(Index i) const { return diagonal_[i]; }
  // How the best intercept follows a move of the positions.
  Vector intercept_move(const Vector& move);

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

// A visit reads a column of the data.
class ColumnModel final : public Model {
 public:
  explicit ColumnModel(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  void start(const Vector& gradient);
  void slopes(Index first, Index m, double* out) override;
  void slopes(const Indices& positions, Vector& out) override;
  double diagonal(Index i) const override { return hessian_.diagonal(i); }
  double entry(Index i, Index j) override;
  void move(Index first, Index m, const double* changes) override;
  double propose(const Indices& positions, const Vector& move) override;
  void commit() override;
  void multiply(const Indices& positions, const Vector& v, Vector& out) override;

 private:
  double rest_of_slope(Index i) const;
  void follow(const Indices& positions, const Vector& move);

  Hessian& hessian_;
  const WorkingSet& set_;
  Index n_ = 0;
  Vector gradient_, storage_, scales_;
  // For the change `u` of the predictions: `weights · u`, each row's mean of `u`, and `Qᵀ d`.
  Vector weighted_, means_, tied_;
  // For the latest proposal: `u`, `C u` and `Qᵀ d`.
  Vector change_, curved_, tied_change_;
};

// Products with `H` in single precision, through a copy of most of the columns.
class Float32Products {
 public:
  explicit Float32Products(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  // Groups bend the penalty too much for a Newton step to beat sweeps.
  bool is_possible() const {
    return set_.X.is_copied() && hessian_.width() == 1 && !set_.penalty.has_groups();
  }
  // Of `start` and that many products.
  double cost(const Indices& positions, double products) const;
  void start(const Indices& positions);
  void multiply(const Indices& positions, const Vector& v, Vector& out);

 private:
  // The cost of one product with the present copy, or infinity if there is none.
  double cost_as_it_is(const Indices& positions) const;
  double cost_anew(const Indices& positions, double products) const;

  Hessian& hessian_;
  const WorkingSet& set_;
  std::unique_ptr<Float32Copy> copy_;
  Indices slots_;  // each column's place in the copy, or -1
  Index size_ = 0;
  double cost_of_copied_ = 0;
  Vector given_, found_, change_;
};

// A visit reads a column of `H`.
class GramModel final : public Model {
 public:
  explicit GramModel(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  Index size() const { return gram_.size(); }
  void clear() { gram_.resize(0); }
  void keep(const Indices& positions);
  // Of the entries that `start` would have to add.
  double cost_to_start() const;
  void start(const Vector& gradient, const Vector& move);

  void slopes(Index first, Index m, double* out) override { std::copy_n(&slopes_[first], m, out); }
  void slopes(const Indices& positions, Vector& out) override {
    out = entries_at(slopes_, positions);
  }
  double diagonal(Index i) const override { return diagonal_[i]; }
  double entry(Index i, Index j) override { return gram_.column(j)[i]; }
  void move(Index first, Index m, const double* changes) override;
  double propose(const Indices& positions, const Vector& move) override;
  void commit() override { add_scaled(slopes_.data(), 1.0, change_.data(), size()); }
  void multiply(const Indices& positions, const Vector& v, Vector& out) override {
    follow(positions, v);
    out = entries_at(change_, positions);
  }

 private:
  void extend();
  void fill(const Indices& a, const Indices& b, const double* weights);
  void follow(const Indices& positions, const Vector& move);

  Hessian& hessian_;
  const WorkingSet& set_;
  Square gram_;
  Vector diagonal_, slopes_, change_;
};

}  // namespace jaxprox
