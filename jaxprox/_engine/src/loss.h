// Losses as functions of the predictions `z`. Each output has a plane of one number for each row.
#pragma once

#include "request.h"

namespace jaxprox {

// Weighted sums over the rows. With the slopes scaled by `s` as the dual point, the loss's share
// of the duality gap is at most `(1 − s) · linear + (1 − s)² · quadratic`.
struct Sums {
  double deviance = 0, linear = 0, quadratic = 0;
  double sensitivity = 0;  // of the deviance to relative errors in `z`

  void operator+=(const Sums& other) {
    deviance += other.deviance;
    linear += other.linear;
    quadratic += other.quadratic;
    sensitivity += other.sensitivity;
  }
};

// Where an evaluation reads and writes. Slopes and curvatures are multiplied by the `shares`.
struct Planes {
  const double *z, *shares;
  double *slopes, *curvatures;
};

class Loss {
 public:
  explicit Loss(const Request& request);
  virtual ~Loss() = default;

  virtual Sums evaluate(Planes planes, Index begin, Index end) const = 0;

  // What the loss has beyond its deviance.
  virtual double constant(const Vector&) const { return 0; }
  // The loss's share of what the tolerance is relative to.
  virtual double scale(const Vector&, const Vector&, double deviance) const { return deviance; }
  // Where to begin the search for the intercept of one plane.
  virtual double first_intercept(const double* z, const Vector& shares, Index plane) const;

  // Whether the Hessian of a row is `diag(p) − p pᵀ`, with `p` for its curvatures.
  virtual bool is_softmax() const { return false; }
  // What has been taken from a plane of the targets, for the intercept to make up.
  double origin(Index plane) const { return origins_[plane]; }

 protected:
  Index n_, planes_;
  Vector y_, origins_;
};

std::unique_ptr<Loss> make_loss(const Request& request);

}  // namespace jaxprox
