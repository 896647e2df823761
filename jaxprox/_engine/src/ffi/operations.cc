#include "ffi/operations.h"

#include "solver/batch.h"

namespace jaxprox::operations {

using Operation = void(const Call&);

Operation matvec, rmatvec, square_sums, row_products;             // matrix/products.cc
Operation loss_value;                                             // glm/predictions.cc
Operation segment_sums, piece_means, pooled_starts, fused_jumps;  // prox/chain.cc
Operation largest;                                                // prox/levels.cc
Operation sum_up, pass_down, subtree_norms, tree_prox;            // prox/forest.cc
Operation gram, minimize_model, newton_step;                      // solver/linear_model.cc
Operation low_rank_sweeps, block_sweep;                           // solver/
Operation log_determinant, inverse, sandwich, kronecker_sweeps;   // models/covariance/triangles.cc
Operation graphical_lasso;                                        // models/covariance/
Operation one_against_all, correct_pairs, best_labels, top_k;     // models/extreme/
Operation walk_down;                                              // models/hierarchy/
Operation map_inference, fit_chain, viterbi, fit_pairwise;        // models/structured/

#define NAMED(function) {#function, function}
constexpr std::pair<std::string_view, Operation*> kAll[] = {
    NAMED(matvec),          NAMED(rmatvec),
    NAMED(square_sums),     NAMED(row_products),
    NAMED(loss_value),      NAMED(segment_sums),
    NAMED(piece_means),     NAMED(pooled_starts),
    NAMED(fused_jumps),     NAMED(sum_up),
    NAMED(pass_down),       NAMED(subtree_norms),
    NAMED(tree_prox),       NAMED(gram),
    NAMED(minimize_model),  NAMED(newton_step),
    NAMED(low_rank_sweeps), NAMED(block_sweep),
    NAMED(log_determinant), NAMED(inverse),
    NAMED(sandwich),        NAMED(kronecker_sweeps),
    NAMED(graphical_lasso), NAMED(one_against_all),
    NAMED(correct_pairs),   NAMED(best_labels),
    NAMED(top_k),           NAMED(walk_down),
    NAMED(map_inference),   NAMED(fit_chain),
    NAMED(viterbi),         NAMED(fit_pairwise),
    NAMED(largest)};

}  // namespace jaxprox::operations

namespace jaxprox {

constexpr Index kMaxMembers = 1 << 16;  // at a time, since each takes a kilobyte to describe
constexpr double kCostOfEntry = 10;     // a guess that serves for every operation

void run_operation(std::string_view name, const std::vector<NamedArray>& inputs,
                   const std::vector<NamedArray>& outputs, std::string_view options, Shape batch,
                   ThreadPool& pool) {
  auto product = [](Shape shape) {
    return std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies<>());
  };
  auto member = [&](Index k, ThreadPool& own) {
    return Call{{inputs, options, batch, k}, {outputs, options, batch, k}, own};
  };
  const Index size = product(batch);

  // These two see all members at once, and find out what they share.
  if (name == "solve" || name == "solve_on_face") {
    for (Index first = 0; first < size; first += kMaxMembers) {
      std::vector<Call> calls;
      for (Index k = first; k < std::min(size, first + kMaxMembers); ++k) {
        calls.push_back(member(k, pool));
      }
      name == "solve" ? operations::solve(calls) : operations::solve_on_face(calls);
    }
    return;
  }
  operations::Operation* const operation = by_name(operations::kAll, name, "operation");
  if (size == 1) return operation(member(0, pool));
  double entries = 0;
  for (const NamedArray& input : inputs) entries += product(input.shape);
  pool.each(size, kCostOfEntry * entries, [&](Index k) {
    ThreadPool alone;
    operation(member(k, alone));
  });
}

}  // namespace jaxprox
