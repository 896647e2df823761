// Separable penalties, as sums over blocks of coordinates.
#pragma once

#include "request.h"

namespace jaxprox {

// `l1 |x| + ½ l2 x²` on `lower ≤ x ≤ upper`.
struct Term {
  double l1, l2, lower, upper;

  // How hard a gradient pulls away from zero, in the directions that are open.
  double pull(double gradient) const {
    return std::max(upper > 0 ? -gradient : 0, lower < 0 ? gradient : 0);
  }
  // The minimiser of `½ curvature · x² − force · x` plus this term.
  double minimiser(double force, double curvature) const {
    return clip(shrink(force, l1) / (curvature + l2), lower, upper);
  }
  double change(double from, double to) const {
    return l1 * (std::abs(to) - std::abs(from)) + l2 * (to - from) * (to + from) / 2;
  }
  bool is_smooth_at(double x) const { return (x != 0 || l1 == 0) && x > lower && x < upper; }
};

// The penalty's side of a duality gap whose dual point is the loss's slopes times `scale`.
struct Dual {
  double scale, gap;
  double optimality;  // `‖x − prox(x − gradient)‖∞`
};

// The coordinate of column `j` and output `k` is `j · outputs + k`. A block is a group, which adds
// `weight · ‖x‖₂` to its terms, or without groups a single coordinate. The bounds within a
// group are zero or infinite.
class Penalty {
 public:
  explicit Penalty(const Request& request);

  // Infinity holds every penalised coordinate as near to zero as its bounds allow.
  void set_strength(double strength) { strength_ = strength; }
  double strength() const { return strength_; }

  bool has_groups() const { return !starts_.empty(); }
  bool is_concave() const { return knee_ >= 0; }
  bool has_ridge() const { return l2_share_ > 0; }
  bool is_bounded() const { return bounded_; }
  Index size() const { return size_; }
  Index num_blocks() const { return has_groups() ? count(starts_) - 1 : size_; }

  template <class Visit>
  void each_member(Index block, Visit visit) const {
    if (!has_groups()) return visit(block);
    for (Index k = starts_[block]; k < starts_[block + 1]; ++k) visit(members_[k]);
  }

  // For a concave penalty it is the tangent at `x`, which lies above the penalty.
  Term term(Index coordinate, double x) const;
  double weight(Index block) const;

  // These take all coordinates, of which those outside `blocks` have to be zero and at rest.
  double value(const Indices& blocks, const Vector& x) const;
  Dual dual(const Indices& blocks, const Vector& x, const Vector& gradient) const;

  // The multiple of the strength that would hold a block at zero, or `least` if that is larger.
  double pull(Index block, const Vector& gradient, double least) const;
  // The blocks not `skipped` whose pull is above `least`, each after its pull.
  std::vector<std::pair<double, Index>> pulled(const Vector& gradient, double least,
                                               const std::vector<char>& skipped) const;
  // The least strength that holds every penalised coordinate at zero.
  double top_strength(const Vector& gradient) const;

 private:
  // One number for all, or one each. Those given for rows are repeated for each output.
  struct Parameter {
    Parameter(const Request& request, const Numbers& given, Index size, double otherwise);
    double operator[](Index i) const { return values[i * stride]; }
    Vector values;
    Index stride;
  };

  void read_groups(const Request& request);
  double holding_strength(Index block, const Vector& gradient, double known) const;

  Index size_;
  bool bounded_;
  double strength_ = 1, gamma_ = 0, knee_ = -1;
  double l1_share_, l2_share_, group_share_ = 0;  // of the strength
  Parameter weights_, lower_, upper_, group_weights_;
  Indices starts_, members_, groups_;
};

}  // namespace jaxprox
