#include "solver/request.h"

namespace jaxprox {

Request::Request(const Arguments& in)
    : X(in),
      loss(in, X.rows),
      penalty(in, X.cols, loss.outputs, X.values),
      x0(in.optional("x0", X.cols * loss.outputs)) {}

Vector Request::row_weights(const Numbers& folds, Index fold) const {
  Vector weights = loss.row_weights();
  for (Index i = 0; fold >= 0 && i < X.rows; ++i) weights[i] *= folds[fold * X.rows + i];
  return weights;
}

Member Member::read(const Call& call) {
  const Arguments &in = call.in, &out = call.out;
  Request request(in);
  request.strengths = in.numbers("strengths");
  const Index solves = request.strengths.size(), folds = in.size("folds");
  require(solves > 0, "strengths", "is empty.");
  request.training = in.numbers("training", folds * request.X.rows);
  request.held_out = in.numbers("held_out", folds * request.X.rows);
  request.lambda_max = in.number_or("lambda_max", 1);
  request.relative = in.is_on("relative");
  request.tol = in.number("tol");
  request.max_steps = in.integer("max_steps");
  request.valid =
      in.number("valid") != 0 && (!in.is_on("checks_rows") || has_valid_rows(request.loss));

  Results results(out, solves, request.X.cols * request.loss.outputs);
  results.intercept = out.numbers("intercept", solves * request.loss.outputs);
  results.strengths = out.numbers("strengths", solves);
  results.scores = out.numbers("scores", folds * solves);
  results.deviances = out.numbers("deviances", folds * solves);
  results.fold_status = out.span<std::int32_t>("fold_status", folds * solves);
  results.fold_steps = out.span<std::int32_t>("fold_steps", folds * solves);
  const Index kept = call.in.size("kept_folds");
  require(kept == 0 || kept == folds, "kept_folds", "has to be none or all.");
  results.fold_x = out.numbers("fold_x", kept * results.x.size());
  results.fold_intercept = out.numbers("fold_intercept", kept * results.intercept.size());
  return {request, results};
}

}  // namespace jaxprox
