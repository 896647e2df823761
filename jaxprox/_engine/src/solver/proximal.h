// Steps on a model plus a penalty that couples its coordinates.
#pragma once

#include "solver/descent.h"

namespace jaxprox {

// Accelerated proximal gradient steps find the manifold on which the solution lies, and Newton
// steps move along it (Bareilles, Iutzeler and Malick 2023). Only products with `H` are needed.
class Proximal {
 public:
  explicit Proximal(Iterate& at) : at_(at), set_(at.set) {}

  // At the model's centre.
  void start(const Vector& gradient);
  // A step of FISTA, with backtracking and restarts. Returns the gradient mapping's squared norm.
  double step();
  // The value of that at which rounding hides the rest.
  double noise() const;

  // Conjugate gradients and a projected search, and again for as long as that reaches a smaller
  // manifold. Returns the first Newton decrement, as far as they found it.
  double newton_step(double reduction, Index max_products, double ridge);
  // About what could be gained by parting ties, with steps that rounding has swallowed.
  double hidden_gain() const { return hidden_gain_; }

  // How far the objective has fallen since `start`, and the rounding error of that.
  double gain() const;
  double rounding() const;
  Index products() const { return products_; }

 private:
  void multiply(const Indices& positions, const Vector& v, Vector& out);
  void restart();
  double gain_behind_ties(const Manifold& manifold) const;
  Vector direction(const Manifold& manifold, const Vector& diagonal, double reduction,
                   Index max_products, double ridge, double& decrement);
  bool advance(const Manifold& manifold, const Vector& direction, const Vector& diagonal);
  bool try_values(const Manifold& manifold, const Vector& values);

  Iterate& at_;
  const WorkingSet& set_;
  Indices all_;
  Vector centre_, first_gradient_, gradient_;
  Vector ahead_, gradient_ahead_;  // FISTA's extrapolated point
  Vector next_, move_, product_;
  double lipschitz_ = 0, least_lipschitz_ = 0, momentum_ = 1, hidden_gain_ = 0;
  Index products_ = 0;
};

}  // namespace jaxprox
