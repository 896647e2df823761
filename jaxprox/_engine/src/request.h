// What a call hands to the engine, and where the answers go. `_call.py` describes each field.
#pragma once

#include <string_view>

#include "base.h"

namespace jaxprox {

enum class Type { kBool, kFloat, kDouble };

// An array of numbers in any of the types that JAX may hold them in.
struct Numbers {
  void* data = nullptr;
  Index length = 0;
  Type type = Type::kDouble;

  Index size() const { return length; }
  Index bytes() const { return length * (type == Type::kBool ? 1 : type == Type::kFloat ? 4 : 8); }
  double operator[](Index i) const {
    if (type == Type::kBool) return static_cast<const std::uint8_t*>(data)[i];
    return type == Type::kFloat ? static_cast<const float*>(data)[i]
                                : static_cast<const double*>(data)[i];
  }
  // Calls `visit` with a pointer of the right type, for a loop too long to ask at each entry.
  template <class Visit>
  void typed(Visit visit) const {
    if (type == Type::kBool) visit(static_cast<const std::uint8_t*>(data));
    if (type == Type::kFloat) visit(static_cast<const float*>(data));
    if (type == Type::kDouble) visit(static_cast<const double*>(data));
  }
  void set(Index i, double value) const {
    if (type == Type::kBool) static_cast<std::uint8_t*>(data)[i] = value != 0;
    if (type == Type::kFloat) static_cast<float*>(data)[i] = static_cast<float>(value);
    if (type == Type::kDouble) static_cast<double*>(data)[i] = value;
  }
  void copy(Index first, const Vector& values) const {
    if (type == Type::kDouble) {
      std::copy(values.begin(), values.end(), static_cast<double*>(data) + first);
    } else {
      for (Index i = 0; i < count(values); ++i) set(first + i, values[i]);
    }
  }
  double only() const {
    require(length == 1, "A parameter is not one number.");
    return (*this)[0];
  }
};

enum class Status : std::int32_t {
  kConverged,
  kMaxSteps,
  kStalled,
  kLineSearchFailed,
  kNonFinite,
  kInvalidInput,
  kNoMinimum,
};

struct Request {
  Index rows = 0, cols = 0, outputs = 1;
  Numbers entries;
  Span<const std::uint32_t> indices, starts;  // empty for a dense matrix

  std::string_view loss;
  bool intercept = false;
  Numbers y, sample_weight, offset, loss_parameters;
  Span<const std::int32_t> risk_sets;

  std::string_view penalty;
  Numbers l1_ratio, weights, lower, upper, gamma, group_weights;
  Span<const std::int32_t> labels;
  Index num_groups = 0;

  Numbers strengths, top, x0, rhs, tol, valid;
  bool relative = false;
  Index max_steps = 0;
  Numbers training, held_out;
  Span<const std::uint32_t> mailbox;

  Index num_folds() const { return training.size() / rows; }
  // Within one of the `folds`, or for -1 in all.
  Vector row_weights(const Numbers& folds, Index fold) const;
  bool is_concave() const { return penalty == "mcp" || penalty == "scad"; }
  bool is_quadratic() const { return loss == "squared"; }

  // Results have the type of the entries. All that lies between is in double precision.
  double rounded(double value) const {
    return entries.type == Type::kFloat ? static_cast<float>(value) : value;
  }
  double epsilon() const {
    return entries.type == Type::kFloat ? std::numeric_limits<float>::epsilon() : kEpsilon;
  }
};

struct Results {
  Numbers x, intercept, value, optimality, gap, converged, strengths;
  Span<std::int32_t> status, num_steps;
  Numbers history_value, history_optimality, history_gap;
  Numbers scores, deviances;
  Span<std::int32_t> fold_status, fold_steps;
};

// A call has one member, or under `vmap` many. They agree in all sizes and names.
struct Member {
  Request request;
  Results results;

  void check_sizes() const;
};

}  // namespace jaxprox
