// QUIC's model of the graphical lasso around a point, and how to minimise it.
#pragma once

#include "models/covariance/kronecker.h"
#include "models/covariance/likelihood.h"

namespace jaxprox::covariance {

// As `Subproblem` on `Kronecker` in `jaxprox/quadratic`. Vectors run over the working set.
class NewtonModel {
 public:
  // The working set is the support of `X` and the entries that most want to join it.
  NewtonModel(const Likelihood& problem, const SparseSymmetric& X, const Symmetric& inverse,
              ThreadPool& pool);

  // A point at which the decrease still to be had is `accuracy` times that achieved.
  Vector minimize(double accuracy);
  // The change of the objective on the way to `x`, if the likelihood were linear.
  double slope_towards(const Vector& x) const;
  SparseSymmetric partway(const Vector& x, double length) const;

 private:
  struct Candidate {
    Vector x, slope;
    double value;
  };

  void add(Entry at, double x);
  Index num_inflated(double factor) const;
  Candidate candidate(Vector x) const;
  bool improves(const Candidate& other, const Candidate& best) const;
  bool sweep(Candidate& at, double accuracy);
  Candidate face_step(const Candidate& start, double allowance, bool cautious) const;
  Vector residual(const Candidate& at) const;
  Vector solve_on_face(const Candidate& at, double allowance) const;
  Vector multiply(const Vector& v) const;
  Vector precondition(const Vector& x, Vector r) const;
  double edge(const Vector& x, const Vector& direction) const;
  Vector advanced(Vector x, const Vector& direction, double length) const;
  bool is_free(const Vector& x, Index e) const { return x[e] != 0 || l1_[e] == 0; }

  const Likelihood& problem_;
  const Symmetric& W_;
  ThreadPool& pool_;
  Symmetric X_;
  Pattern entries_;
  Vector centre_, gradient_, l1_, curvatures_;
  std::minstd_rand random_;
};

}  // namespace jaxprox::covariance
