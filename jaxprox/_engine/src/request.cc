#include "request.h"

namespace jaxprox {

void Member::check_sizes() const {
  constexpr Index kLimit = Index{1} << 31;
  const Index n = request.rows, p = request.cols, planes = request.outputs;
  const Index solves = request.strengths.size();
  auto holds = [](const auto& array, Index a, Index b) {
    return array.size() % b == 0 && array.size() / b == a;
  };
  require(std::min({n, p, planes, solves}) > 0 && std::max({n, p, planes}) < kLimit,
          "A size is out of range.");
  require(request.num_groups >= 0 && request.num_groups <= p * planes,
          "There are too many groups.");
  require(request.entries.type != Type::kBool, "X has to hold floats.");
  require(holds(request.y, n, planes), "y has the wrong size.");
  require(request.sample_weight.size() == 0 || request.sample_weight.size() == n,
          "sample_weight has the wrong size.");
  require(request.offset.size() == 0 || holds(request.offset, n, planes),
          "offset has the wrong size.");
  require(request.x0.size() == 0 || holds(request.x0, p, planes), "x0 has the wrong size.");
  require(request.rhs.size() == 0 || holds(request.rhs, p, planes), "rhs has the wrong size.");
  require(request.rhs.size() == 0 || !request.relative, "rhs needs an absolute strength.");
  const Index folds = request.num_folds();
  require(holds(request.training, folds, n) && holds(request.held_out, folds, n),
          "The folds have the wrong size.");

  bool fit = holds(results.x, solves, p * planes) && holds(results.intercept, solves, planes);
  for (Index size : {results.value.size(), results.optimality.size(), results.gap.size(),
                     results.converged.size(), results.strengths.size(), results.status.size(),
                     results.num_steps.size()}) {
    fit &= size == solves;
  }
  fit &= holds(results.scores, folds, solves) && holds(results.deviances, folds, solves);
  fit &= holds(results.fold_status, folds, solves) && holds(results.fold_steps, folds, solves);
  fit &= results.history_optimality.size() == results.history_value.size();
  require(fit && results.history_gap.size() == results.history_value.size(),
          "A result has the wrong size.");
}

Vector Request::row_weights(const Numbers& folds, Index fold) const {
  Vector weights(rows, 1);
  for (Index i = 0; i < sample_weight.size(); ++i) weights[i] = sample_weight[i];
  for (Index i = 0; fold >= 0 && i < rows; ++i) weights[i] *= folds[fold * rows + i];
  return weights;
}

}  // namespace jaxprox
