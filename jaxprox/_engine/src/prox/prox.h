// Penalties that couple their coordinates, and that a solver therefore knows by their prox.
#pragma once

#include "glm/penalty.h"

namespace jaxprox {

// The smooth piece of a penalty around a point. It is spanned by clusters of coordinates, each of
// which moves as one, and may lie on the boundary of a set.
struct Manifold {
  struct Member {
    Index position, cluster;
    double sign;      // its value over the cluster's
    double gradient;  // of the penalty. Only its signed sum over a cluster has a meaning
    double hessian_diagonal = 0;  // of the penalty
    double normal = 0;            // of the boundary
  };
  // A kink, where the value of `cluster` is `sign` times that of `other`, or without one zero.
  struct Edge {
    Index cluster, other;
    double sign;
  };

  // The member starts a cluster, unless it is `tied` to the one before.
  Member& add(Index position, bool tied, double sign, double gradient) {
    clusters += !tied;
    return members.emplace_back(Member{position, clusters - 1, sign, gradient});
  }
  // Of the latest cluster.
  void add_edge(Index other = -1, double sign = 1) { edges.push_back({clusters - 1, other, sign}); }

  std::vector<Member> members;
  std::vector<Edge> edges;
  Index clusters = 0;
  // Adds the penalty's Hessian times `v` to `out`, if it has one. Both have an entry per member.
  std::function<void(const Vector& v, Vector& out)> add_hessian;
};

// A seminorm `h`, or the indicator of a set. Vectors have one entry for each of its coordinates.
class Prox {
 public:
  virtual ~Prox() = default;

  // The penalty of these `coordinates`, in their order, while all others are zero.
  virtual std::unique_ptr<Prox> restricted(const Indices& coordinates) const = 0;
  // `v = prox(v, t)`. A `t` of zero only enforces constraints, and an infinite one leaves the part
  // of `v` that costs nothing.
  virtual void apply(Vector& v, double t) const = 0;
  // At an `x` that meets the constraints, which infinite weights are too.
  virtual double value(const Vector& x) const = 0;
  // That of `t · h` at `x`, where the loss has this `gradient`.
  virtual Manifold manifold(const Vector& x, const Vector& gradient, double t) const = 0;

  // False if solutions have no zeros. Such a penalty is restricted only to all its coordinates.
  virtual bool is_sparse() const { return true; }
  virtual bool is_set() const { return false; }
  // `max ⟨v, x⟩` over a set.
  virtual double support(const Vector&) const { return 0; }
  // Raises each score to that of the coordinates that cannot leave zero before it.
  virtual void raise_scores(Vector&) const {}

  double value(const Vector& x, double t) const { return t < kInfinity ? t * value(x) : 0; }
  Dual dual(const Vector& x, const Vector& gradient, double t) const;
  double lambda_max(Vector gradient) const;
  // Positive for each coordinate that is not zero after a very short proximal gradient step, taken
  // at the strength `t`. The larger, the more it has to gain.
  Vector scores(const Vector& x, const Vector& gradient, double t) const;
  // Which of that many coordinates cost nothing at the strength `t`.
  std::vector<char> free(Index size, double t) const;

 private:
  double vanishing_strength(const Vector& v, double from, Vector& rest) const;
};

// A weight of zero frees a term, and an infinite one is a constraint, whatever `t` is.
inline double threshold(double t, double weight) {
  return weight == 0 || weight == kInfinity ? weight : t * weight;
}

inline double sign_of(double x) { return (x > 0) - (x < 0); }

// `data.group_weights`, of which there have to be one or `size`, or else ones.
Vector weights_of(const PenaltyData& data, Index size);

// Null if the penalty is separable.
std::unique_ptr<Prox> make_prox(const PenaltyData& data);

using MakeProx = std::unique_ptr<Prox>(const PenaltyData&);
MakeProx make_tree;                                                  // forest.cc
MakeProx make_slope, make_total_variation;                           // chain.cc
MakeProx make_group_linf, make_l1_ball, make_l2_ball, make_simplex;  // levels.cc

}  // namespace jaxprox
