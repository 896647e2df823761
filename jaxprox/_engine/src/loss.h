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

// The part `−Q Qᵀ` of a Hessian whose rows interact, beside its diagonal of curvatures.
class Coupling {
 public:
  virtual ~Coupling() = default;

  virtual Index rank() const = 0;
  // `out = Qᵀ v`.
  virtual void project(const double* v, double* out) const = 0;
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

  // What a unit of damping adds to the curvature of each row of a plane.
  virtual Vector damping(const Vector& /*z*/, const Vector& shares, Index /*plane*/) const {
    return shares;
  }

  // Whether the Hessian of a row is `diag(p) − p pᵀ`, with `p` for its curvatures.
  virtual bool is_softmax() const { return false; }
  // Such a loss is evaluated for all rows at once, and ignores a common shift of them.
  virtual bool couples_rows() const { return false; }
  virtual std::unique_ptr<Coupling> coupling(const Vector& /*z*/, const Vector& /*shares*/) const {
    return nullptr;
  }

  // What the functions above take for `z`: the predictions plus the offset, kept in `storage`.
  const Vector& with_offset(const Vector& z, Vector& storage) const;
  // What has been taken from a plane of the targets, for the intercept to make up.
  double origin(Index plane) const { return origins_[plane]; }

 protected:
  Index n_, planes_;
  Vector y_, offset_, origins_;
};

std::unique_ptr<Loss> make_loss(const Request& request);
std::unique_ptr<Loss> make_cox(const Request& request);

}  // namespace jaxprox
