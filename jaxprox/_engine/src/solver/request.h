// What a call of `solve` asks for, and where the answers go. `operations.py` describes each field.
#pragma once

#include "core/convergence.h"
#include "glm/loss.h"
#include "glm/penalty.h"
#include "matrix/matrix.h"

namespace jaxprox {

struct Request {
  Request() = default;
  // Only the problem and `x0`.
  explicit Request(const Arguments& in);

  MatrixData X;
  LossData loss;
  PenaltyData penalty;
  Numbers x0;

  Numbers strengths, training, held_out;
  double lambda_max = 1, tol = 0;
  bool relative = false, valid = true;
  Index max_steps = 0;

  Index num_folds() const { return training.size() / X.rows; }
  // Within one of the `folds`, or for -1 in all.
  Vector row_weights(const Numbers& folds, Index fold) const;

  // Results have the type of X. All that lies between is in double precision.
  double rounded(double value) const { return X.values.rounded(value); }
  double epsilon() const { return X.values.epsilon(); }
};

// The fits to all rows, and for each fold a row of scores.
struct Results : Solutions {
  using Solutions::Solutions;

  Numbers intercept, strengths, scores, deviances;
  Numbers fold_x, fold_intercept;  // empty unless they are kept
  Span<std::int32_t> fold_status, fold_steps;
};

// A call has one member, or under `vmap` many. They agree in all sizes and texts.
struct Member {
  static Member read(const Call& call);

  Request request;
  Results results;
};

}  // namespace jaxprox
