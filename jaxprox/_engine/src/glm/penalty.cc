#include "glm/penalty.h"

namespace jaxprox {
namespace {

// MCP (Zhang 2010) for a knee of 0, and SCAD (Fan and Li 2001) for 1. The derivative is `t` up to
// `knee · t`, and falls to zero at `gamma · t`.
template <int kKnee>
struct FoldedConcave final : Profile {
  explicit FoldedConcave(double gamma) : gamma(gamma) {}

  double value(double t, double size) const override {
    size = std::min(size, gamma * t);
    return t * size - square(std::max(size - kKnee * t, 0.0)) / (gamma - kKnee) / 2;
  }
  double derivative(double t, double size) const override {
    return clip((gamma * t - size) / (gamma - kKnee), 0, t);
  }

  double gamma;
};

template <class Kind>
std::unique_ptr<Profile> make(double gamma) {
  return std::make_unique<Kind>(gamma);
}

// By the `name` of each `Profile` in Python.
constexpr std::pair<std::string_view, std::unique_ptr<Profile> (*)(double)> kProfiles[] = {
    {"mcp", make<FoldedConcave<0>>}, {"scad", make<FoldedConcave<1>>}};

// The part of the strength that goes to a term: "l1", "l2" or "group".
double fraction_of(const PenaltyData& data, std::string_view term) {
  const double ratio = data.like.rounded(data.l1_ratio);
  return term == data.first_term ? ratio : term == data.second_term ? 1 - ratio : 0;
}

}  // namespace

PenaltyData::PenaltyData(const Arguments& in, Index rows, Index outputs, const Numbers& like)
    : first_term(in.text("first_term")),
      second_term(in.text("second_term")),
      profile(in.text("profile")),
      rows(rows),
      outputs(outputs),
      num_groups(in.size("num_groups")),
      l1_ratio(in.number_or("l1_ratio", 1)),
      gamma(in.number_or("gamma", 0)),
      like(like),
      weights(in.numbers("weights")),
      lower(in.numbers("lower")),
      upper(in.numbers("upper")),
      group_weights(in.numbers("group_weights")),
      labels(in.span<const std::int32_t>("labels")) {
  require(num_groups <= rows * outputs, "num_groups", "exceeds the number of coefficients.");
}

Indices PenaltyData::groups() const {
  Indices found(rows * outputs);
  require(labels.size() == 0 || labels.size() == rows || labels.size() == count(found), "labels",
          "needs one entry for each coefficient, or for each row of them.");
  for (Index c = 0; c < count(found); ++c) {
    const Index row = c / outputs;
    const Index label = labels.size() == 0 ? row : labels[labels.size() == rows ? row : c];
    found[c] = checked(label, num_groups, "labels");
  }
  return found;
}

Penalty::Parameter::Parameter(const PenaltyData& data, std::string_view name, const Numbers& given,
                              Index size, double otherwise)
    : values(given.size() > 1 ? size : 1, otherwise), stride(given.size() > 1) {
  if (given.size() == 0) return;
  const Index repeats = count(values) / given.size();
  require(repeats * given.size() == count(values) && (repeats == 1 || repeats == data.outputs),
          name, "has the wrong number of entries.");
  for (Index i = 0; i < given.size(); ++i) {
    std::fill_n(&values[i * repeats], repeats, data.like.rounded(given[i]));
  }
}

Penalty::Penalty(const PenaltyData& data)
    : size_(data.rows * data.outputs),
      bounded_(data.lower.size() + data.upper.size() > 0),
      profile_(data.is_concave() ? by_name(kProfiles, data.profile, "profile")(data.gamma)
                                 : nullptr),
      l1_fraction_(fraction_of(data, "l1")),
      l2_fraction_(fraction_of(data, "l2")),
      group_fraction_(fraction_of(data, "group")),
      weights_(data, "weights", data.weights, size_, 1),
      lower_(data, "lower", data.lower, size_, -kInfinity),
      upper_(data, "upper", data.upper, size_, kInfinity),
      group_weights_(data, "group_weights", data.is_separable() ? data.group_weights : Numbers(),
                     data.num_groups, 1) {
  if (data.first_term == "group" || data.second_term == "group") read_groups(data);
}

void Penalty::read_groups(const PenaltyData& data) {
  groups_ = data.groups();
  starts_.assign(data.num_groups + 2, 0);
  members_.resize(size_);
  for (Index group : groups_) ++starts_[group + 2];
  for (Index g = 0; g < data.num_groups; ++g) starts_[g + 2] += starts_[g + 1];
  for (Index c = 0; c < size_; ++c) members_[starts_[groups_[c] + 1]++] = c;
  starts_.pop_back();
}

bool Penalty::is_ridged() const {
  auto is_usable = [&](double w) {
    return strength_ * l2_fraction_ * w > kTiny && strength_ * w < kInfinity;
  };
  return has_ridge() && !bounded_ && !has_groups() &&
         std::all_of(weights_.values.begin(), weights_.values.end(), is_usable);
}

Term Penalty::term(Index c, double x) const {
  const double w = weights_[c], v = has_groups() ? group_weights_[groups_[c]] : 0;
  const double l1 = l1_fraction_ * w, l2 = l2_fraction_ * (has_groups() ? v : w);
  const bool penalised = l1 + l2 + group_fraction_ * v > 0;
  if (w == kInfinity || v == kInfinity || (strength_ == kInfinity && penalised)) {
    const double nearest = clip(0, lower_[c], upper_[c]);
    return {0, 0, nearest, nearest};
  }
  if (strength_ == kInfinity) return {0, 0, lower_[c], upper_[c]};
  const double t = strength_ * l1;
  return {is_concave() ? profile_->derivative(t, std::abs(x)) : t, strength_ * l2, lower_[c],
          upper_[c]};
}

double Penalty::weight(Index block) const {
  if (!has_groups() || strength_ == kInfinity || group_weights_[block] == kInfinity) return 0;
  return strength_ * group_fraction_ * group_weights_[block];
}

double Penalty::value(const Indices& blocks, const Vector& x) const {
  double total = 0;
  for (Index block : blocks) {
    double squares = 0;
    each_member(block, [&](Index c) {
      if (x[c] == 0) return;
      const Term h = term(c, 0);
      const double own = is_concave() ? profile_->value(h.l1, std::abs(x[c])) : h.change(0, x[c]);
      total += weights_[c] == kInfinity ? kInfinity : own;
      squares += square(x[c]);
    });
    if (has_groups()) total += weight(block) * std::sqrt(squares);
  }
  return total;
}

Dual Penalty::dual(const Indices& blocks, const Vector& x, const Vector& gradient) const {
  // `largest` is the dual norm of the gradient, or 1 if that is larger.
  double largest = 1, optimality = 0, gap = 0;
  for (Index block : blocks) {
    const double a = weight(block);
    if (a > 0 && !has_ridge())
      largest = block_lambda_max(block, gradient, largest * strength_) / strength_;
    double squares = 0;
    each_member(block, [&](Index c) {
      const Term h = term(c, x[c]);
      const double g = gradient[c], bound = g < 0 ? h.upper : -h.lower;
      if (a == 0 && h.l2 == 0 && bound == kInfinity && std::abs(g) > largest * h.l1) {
        largest = std::abs(g) / h.l1;
      }
      if (a > 0) squares += square(h.minimiser(x[c] - g, 1) * (1 + h.l2));
    });
    const double kept = a == 0 ? 1 : squares > a * a ? 1 - a / std::sqrt(squares) : 0;
    each_member(block, [&](Index c) {
      const double moved = kept * term(c, x[c]).minimiser(x[c] - gradient[c], 1);
      optimality = std::max(optimality, std::abs(x[c] - moved));
    });
  }
  for (Index block : blocks) {
    const double a = weight(block);
    double squares = 0, excess_squares = 0, ridge = 0;
    each_member(block, [&](Index c) {
      const Term h = term(c, x[c]);
      const double v = -gradient[c] / largest, excess = shrink(v, h.l1);
      double best = clip(excess == 0 || a > 0 ? 0 : excess / h.l2, h.lower, h.upper);
      // The scale has ruled out an infinite maximiser, up to rounding.
      if (std::isinf(best) && h.l2 == 0) best = clip(0, h.lower, h.upper);
      gap += std::isinf(best) ? kInfinity : h.change(best, x[c]) - v * (x[c] - best);
      squares += square(x[c]), excess_squares += square(h.descent_rate(-v)),
          ridge = std::max(ridge, h.l2);
    });
    if (a > 0) gap += a * std::sqrt(squares);
    if (a > 0 && ridge > 0)
      gap += square(std::max(std::sqrt(excess_squares) - a, 0.0)) / (2 * ridge);
  }
  return {1 / largest, std::max(gap, 0.0), optimality};
}

// The least strength from `known` on at which the penalised part of a block stays at zero.
double Penalty::block_lambda_max(Index block, const Vector& gradient, double known) const {
  const double a = has_groups() ? group_fraction_ * group_weights_[block] : 0;
  if (has_groups() && group_weights_[block] == kInfinity) return known;
  double strength = known;
  if (a == 0) {
    each_member(block, [&](Index c) {
      const double rate = Term{0, 0, lower_[c], upper_[c]}.descent_rate(gradient[c]),
                   w = weights_[c];
      const bool penalised = w > 0 && w < kInfinity && (l1_fraction_ > 0 || has_ridge());
      if (penalised && rate > 0) strength = std::max(strength, rate / (l1_fraction_ * w));
    });
    return strength;
  }
  // `‖shrink(gradient, strength · l1)‖ − strength · a` is convex, so Newton cannot overshoot.
  for (int turn = 0; turn < 100; ++turn) {
    double squares = 0, derivative = 0;
    each_member(block, [&](Index c) {
      if (weights_[c] == kInfinity) return;
      const double l1 = l1_fraction_ * weights_[c];
      const double excess =
          Term{0, 0, lower_[c], upper_[c]}.descent_rate(gradient[c]) - strength * l1;
      if (excess > 0) squares += square(excess), derivative += excess * l1;
    });
    const double norm = std::sqrt(squares), step = (norm - strength * a) / (derivative / norm + a);
    if (!(step > 0)) break;
    strength += step;
    if (step <= 4 * kEpsilon * strength) break;
  }
  return strength;
}

double Penalty::kkt_ratio(Index block, const Vector& gradient, double least) const {
  bool free = false;
  if (weight(block) == 0) {
    each_member(block, [&](Index c) {
      const Term h = term(c, 0);
      free |= h.l1 == 0 && h.descent_rate(gradient[c]) > 0;
    });
  }
  if (free) return kInfinity;
  if (strength_ == kInfinity || strength_ == 0) return least;
  const double needed = block_lambda_max(block, gradient, least * strength_);
  return needed > least * strength_ ? needed / strength_ : least;
}

std::vector<std::pair<double, Index>> Penalty::kkt_candidates(
    const Vector& gradient, double least, const std::vector<char>& skipped) const {
  std::vector<std::pair<double, Index>> found;
  const double per_weight = least * strength_ * l1_fraction_;
  auto consider = [&](Index block) {
    if (skipped[block]) return;
    if (const double size = kkt_ratio(block, gradient, least); size > least)
      found.emplace_back(size, block);
  };
  if (has_groups()) {
    for (Index block = 0; block < num_blocks(); ++block) consider(block);
  } else {
    const double *g = gradient.data(), *w = weights_.values.data();
    for (Index c = 0, size = size_, stride = weights_.stride; c < size; ++c) {
      if (!(std::abs(g[c]) <= per_weight * w[c * stride])) consider(c);
    }
  }
  return found;
}

double Penalty::lambda_max(const Vector& gradient) const {
  double largest = 0;
  for (Index block = 0; block < num_blocks(); ++block)
    largest = block_lambda_max(block, gradient, largest);
  return largest;
}

}  // namespace jaxprox
