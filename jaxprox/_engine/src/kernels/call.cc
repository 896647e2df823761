#include "call.h"

#include <cstring>

namespace jaxprox::kernels {

const Buffer& Arrays::peek() const {
  require(used_ < buffers_.size(), "A buffer is missing.");
  return buffers_[used_];
}

Buffer Arrays::next(Index size) {
  require(size == kAnySize || peek().length == size, "A size is wrong.");
  const Buffer buffer = peek();
  return ++used_, buffer;
}

Numbers Arrays::numbers(Index size) {
  const auto [data, length, element] = next(size);
  require(element != Element::kInt && element != Element::kUnsigned, "A type is wrong.");
  return {data, length,
          element == Element::kDouble  ? Type::kDouble
          : element == Element::kFloat ? Type::kFloat
                                       : Type::kBool};
}

Vector Arrays::vector(Index size) {
  const Numbers given = numbers(size);
  Vector values(given.size());
  for (Index i = 0; i < given.size(); ++i) values[i] = given[i];
  return values;
}

Index Arrays::size() {
  const Index size = of<const std::int32_t>(1)[0];
  require(size >= 0, "A size is negative.");
  return size;
}

Indices read_chosen(Arrays& in, Index size) {
  const auto mask = in.of<const std::uint8_t>();
  if (mask.size() == 0) return range(0, size);
  require(mask.size() == size, "A mask has the wrong size.");
  Indices chosen;
  for (Index first = 0; first < size; first += 8) {
    std::uint64_t word = 1;  // most masks are nearly empty, so eight places are skipped at a time
    if (first + 8 <= size) std::memcpy(&word, &mask[first], 8);
    for (Index i = first; word != 0 && i < std::min(first + 8, size); ++i) {
      if (mask[i]) chosen.push_back(i);
    }
  }
  return chosen;
}

Kernel* find_kernel(std::string_view name) {
  static constexpr std::pair<std::string_view, Kernel*> kAll[] = {
      {"matvec", matvec},
      {"rmatvec", rmatvec},
      {"square_sums", square_sums},
      {"row_products", row_products},
      {"gram", gram},
      {"minimize_model", minimize_model},
      {"newton_step", newton_step},
      {"low_rank_sweeps", low_rank_sweeps},
      {"block_sweep", block_sweep},
      {"sum_up", sum_up},
      {"pass_down", pass_down},
      {"subtree_norms", subtree_norms},
      {"tree_prox", tree_prox},
      {"segment_sums", segment_sums},
      {"piece_means", piece_means},
      {"pooled_starts", pooled_starts},
      {"fused_jumps", fused_jumps},
      {"log_determinant", log_determinant},
      {"inverse", inverse},
      {"sandwich", sandwich},
      {"kronecker_sweeps", kronecker_sweeps},
      {"graphical_lasso", graphical_lasso},
      {"one_against_all", one_against_all},
      {"correct_pairs", correct_pairs},
      {"best_labels", best_labels},
      {"walk_down", walk_down},
      {"top_k", top_k},
      {"map_inference", map_inference},
      {"fit_chain", fit_chain},
      {"viterbi", viterbi},
      {"fit_pairwise", fit_pairwise},
  };
  for (const auto& [known, kernel] : kAll) {
    if (known == name) return kernel;
  }
  throw std::invalid_argument("The kernel is unknown.");
}

}  // namespace jaxprox::kernels
