// Losses as functions of the predictions `z`. Arrays hold one output after another.
#pragma once

#include "core/arguments.h"
#include "matrix/algebra.h"

namespace jaxprox {

// The arguments that describe a loss.
struct LossData {
  LossData() = default;
  LossData(const Arguments& in, Index rows);
  Vector row_weights() const;
  double parameter() const {
    require(parameters.size() == 1, "parameters", "needs one number for this loss.");
    return parameters[0];
  }

  std::string_view name;
  Index rows = 0, outputs = 1;
  bool intercept = false;
  Numbers y, sample_weight, offset, parameters;
  Span<const std::int32_t> risk_sets;
};

// Weighted sums over the rows. With the row gradient times `s` as the dual point, the loss's part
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

// Where an evaluation reads and writes. The derivatives are multiplied by the `weights`.
struct RowBuffers {
  const double *z, *weights;
  double *row_gradient, *hessian_diagonal;
};

// The part `−Q Qᵀ` of a Hessian whose rows interact, beside its diagonal.
class Coupling {
 public:
  virtual ~Coupling() = default;

  virtual Index rank() const = 0;
  // `out = Qᵀ v`.
  virtual void project(const double* v, double* out) const = 0;
};

// `sign · (z[entry] − z[rival])`, or without a rival `sign · z[entry]`. A loss has no minimum if
// some direction widens a margin and narrows none (Albert and Anderson 1984).
struct Margin {
  Index entry, rival;
  double sign;
  bool may_grow;
  double start = 0;  // where the fit is no better than a constant

  double of(const Vector& z) const { return sign * (z[entry] - (rival < 0 ? 0 : z[rival])); }
};

class Loss {
 public:
  explicit Loss(const LossData& data);
  virtual ~Loss() = default;

  virtual Sums evaluate(RowBuffers buffers, Index begin, Index end) const = 0;

  // The unweighted gradient in one `output`, for `m` rows whose targets `y` are those of that
  // output. `z` has one batch, or for a softmax one for each output.
  virtual void row_gradient(const Batch* /*z*/, const double* /*y*/, Index /*output*/, Index /*m*/,
                            double* /*out*/) const {
    refuse("loss", "has rows that interact.");
  }
  // Those of the rows that have weight. A loss that always has a minimum has none.
  virtual std::vector<Margin> margins(const Vector& /*weights*/) const { return {}; }
  virtual bool is_quadratic() const { return false; }

  // What the loss has beyond its deviance.
  virtual double constant(const Vector&) const { return 0; }
  // The loss's part of what the tolerance is relative to.
  virtual double scale(const Vector&, const Vector&, double deviance) const { return deviance; }
  // Where to begin the search for the intercept of one output.
  virtual double first_intercept(const double* z, const Vector& weights, Index output) const;

  // What a unit of damping adds to the Hessian's diagonal for one output.
  virtual Vector damping(const Vector& /*z*/, const Vector& weights, Index /*output*/) const {
    return weights;
  }

  // Whether the Hessian of a row is `diag(p) − p pᵀ`, with `p` in `hessian_diagonal`.
  virtual bool is_softmax() const { return false; }
  // Such a loss is evaluated for all rows at once, and ignores a common shift of them.
  virtual bool couples_rows() const { return false; }
  virtual std::unique_ptr<Coupling> coupling(const Vector& /*z*/, const Vector& /*weights*/) const {
    return nullptr;
  }

  // What the functions above take for `z`: the predictions plus the offset, kept in `storage`.
  const Vector& with_offset(const Vector& z, Vector& storage) const;
  // Converts an `intercept` for the shifted targets to one for those that were given.
  Vector reported(Vector intercept) const;

 protected:
  Index n_, outputs_;
  Vector y_, offset_;
  Vector origins_;  // subtracted from each output's targets, and absorbed by the intercept
};

bool has_valid_rows(const LossData& data);
std::unique_ptr<Loss> make_loss(const LossData& data);
std::unique_ptr<Loss> make_cox(const LossData& data);

}  // namespace jaxprox
