// Separable penalties, as sums over blocks of coordinates.
#pragma once

#include "core/arguments.h"

namespace jaxprox {

// The arguments that describe a penalty, as `SeparableForm` does in `penalties/_form.py`.
struct PenaltyData {
  PenaltyData() = default;
  // The parameters will be rounded to the type of `like`.
  PenaltyData(const Arguments& in, Index rows, Index outputs, const Numbers& like);
  bool is_concave() const { return !profile.empty(); }
  // Any other is one of `prox/prox.h`, beside which every `Term` is zero.
  bool is_separable() const {
    return first_term == "l1" || first_term == "l2" || first_term == "group";
  }
  // The group of each coordinate.
  Indices groups() const;

  std::string_view first_term = "l1", second_term, profile;
  Index rows = 0, outputs = 1, num_groups = 0;
  double l1_ratio = 1, gamma = 0;
  Numbers like, weights, lower, upper, group_weights;
  Span<const std::int32_t> labels;
};

// A concave function of `size = |x|` that takes the place of the l1 term `t · size`.
struct Profile {
  virtual ~Profile() = default;
  virtual double value(double t, double size) const = 0;
  virtual double derivative(double t, double size) const = 0;
};

// `l1 |x| + ½ l2 x²` on `lower ≤ x ≤ upper`.
struct Term {
  double l1, l2, lower, upper;

  // How fast a loss with this gradient falls from zero, in the best feasible direction.
  double descent_rate(double gradient) const {
    return std::max(upper > 0 ? -gradient : 0, lower < 0 ? gradient : 0);
  }
  // The minimiser of `½ hessian · x² − linear · x` plus this term.
  double minimiser(double linear, double hessian) const {
    return clip(shrink(linear, l1) / (hessian + l2), lower, upper);
  }
  double change(double from, double to) const {
    return l1 * (std::abs(to) - std::abs(from)) + l2 * (to - from) * (to + from) / 2;
  }
  // `to` within the bounds, or zero if it has crossed the kink on its way from `from`.
  double project_on_orthant(double to, double from) const {
    return clip(l1 > 0 && to * from < 0 ? 0 : to, lower, upper);
  }
  bool is_smooth_at(double x) const { return (x != 0 || l1 == 0) && x > lower && x < upper; }
};

// The terms of a penalty that the caller has expanded to one for each coordinate.
class ExpandedTerms {
 public:
  ExpandedTerms(const Arguments& in, Index size)
      : l1_(in.numbers("l1", size)),
        l2_(in.numbers("l2", size)),
        lower_(in.numbers("lower", size)),
        upper_(in.numbers("upper", size)) {}
  Term operator[](Index i) const { return {l1_[i], l2_[i], lower_[i], upper_[i]}; }

 private:
  Numbers l1_, l2_, lower_, upper_;
};

// The penalty's side of a duality gap whose dual point is the row gradient times `scale`.
struct Dual {
  double scale, gap;
  double optimality;  // `‖x − prox(x − gradient)‖∞`
};

// The coordinate of column `j` and output `k` is `j · outputs + k`. A block is a group, which adds
// `weight · ‖x‖₂` to its terms, or without groups a single coordinate. The bounds within a
// group are zero or infinite.
class Penalty {
 public:
  explicit Penalty(const PenaltyData& data);

  // Infinity holds every penalised coordinate as near to zero as its bounds allow.
  void set_strength(double strength) { strength_ = strength; }
  double strength() const { return strength_; }

  bool has_groups() const { return !starts_.empty(); }
  bool is_concave() const { return profile_ != nullptr; }
  bool has_ridge() const { return l2_fraction_ > 0; }
  // Whether it has a ridge on every coordinate, and beside that at most an l1 term.
  bool is_ridged() const;
  bool has_l1() const { return l1_fraction_ > 0; }
  // The weights of those two terms, if so.
  double ridge(Index c) const { return strength_ * l2_fraction_ * weights_[c]; }
  double l1(Index c) const { return strength_ * l1_fraction_ * weights_[c]; }
  bool is_bounded() const { return bounded_; }
  Index size() const { return size_; }
  Index num_blocks() const { return has_groups() ? count(starts_) - 1 : size_; }

  template <class Visit>
  void each_member(Index block, Visit visit) const {
    if (!has_groups()) return visit(block);
    for (Index k = starts_[block]; k < starts_[block + 1]; ++k) visit(members_[k]);
  }

  // For a concave penalty, the local linear approximation at `x` (Zou and Li 2008), an upper bound.
  Term term(Index coordinate, double x) const;
  double weight(Index block) const;

  // These take all coordinates, of which those outside `blocks` have to be zero and optimal.
  double value(const Indices& blocks, const Vector& x) const;
  Dual dual(const Indices& blocks, const Vector& x, const Vector& gradient) const;

  // A block's own lambda_max over the strength, or `least` if that is larger. Above 1, zero
  // violates the KKT conditions.
  double kkt_ratio(Index block, const Vector& gradient, double least) const;
  // The blocks not `skipped` whose KKT ratio is above `least`, each after that ratio.
  std::vector<std::pair<double, Index>> kkt_candidates(const Vector& gradient, double least,
                                                       const std::vector<char>& skipped) const;
  // The least strength that holds every penalised coordinate at zero.
  double lambda_max(const Vector& gradient) const;

 private:
  // One number for all, or one each. Those given for rows are repeated for each output.
  struct Parameter {
    Parameter(const PenaltyData& data, std::string_view name, const Numbers& given, Index size,
              double otherwise);
    double operator[](Index i) const { return values[i * stride]; }
    Vector values;
    Index stride;
  };

  void read_groups(const PenaltyData& data);
  double block_lambda_max(Index block, const Vector& gradient, double known) const;

  Index size_;
  bool bounded_;
  double strength_ = 1;
  std::unique_ptr<Profile> profile_;
  double l1_fraction_, l2_fraction_, group_fraction_;  // of the strength
  Parameter weights_, lower_, upper_, group_weights_;
  Indices starts_, members_, groups_;
};

}  // namespace jaxprox
