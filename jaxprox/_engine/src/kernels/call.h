// What a kernel is handed. The Python that calls each one lists its arrays in the same order.
#pragma once

#include <random>

#include "../penalty.h"
#include "../team.h"

namespace jaxprox::kernels {

enum class Element { kBool, kFloat, kDouble, kInt, kUnsigned };

struct Buffer {
  void* data;
  Index length;
  Element element;
};

constexpr Index kAnySize = -1;

// Hands out buffers in order, after checking their types and sizes. An absent array is empty.
class Arrays {
 public:
  explicit Arrays(std::vector<Buffer> buffers) : buffers_(std::move(buffers)) {}

  template <class T>
  Span<T> of(Index size = kAnySize) {
    const Buffer buffer = next(size);
    require(buffer.length == 0 || buffer.element == element_of<std::remove_const_t<T>>(),
            "A type is wrong.");
    return {static_cast<T*>(buffer.data), buffer.length};
  }
  Numbers numbers(Index size = kAnySize);
  Vector vector(Index size = kAnySize);
  double number() { return numbers(1)[0]; }
  Index size();  // one whole number that is not negative
  Index seed() { return of<const std::uint32_t>(1)[0]; }
  Mailbox* mailbox() { return Mailbox::at(of<const std::uint32_t>()); }
  // Whether the next buffer is in single precision.
  bool is_single() const { return peek().element == Element::kFloat; }

 private:
  template <class T>
  static constexpr Element element_of() {
    return std::is_same_v<T, float>           ? Element::kFloat
           : std::is_same_v<T, double>        ? Element::kDouble
           : std::is_same_v<T, std::int32_t>  ? Element::kInt
           : std::is_same_v<T, std::uint32_t> ? Element::kUnsigned
                                              : Element::kBool;
  }
  const Buffer& peek() const;
  Buffer next(Index size);

  std::vector<Buffer> buffers_;
  std::size_t used_ = 0;
};

struct Call {
  Arrays in, out;
  std::string_view variant;
  Team& team;
};

using Kernel = void(Call&);
Kernel* find_kernel(std::string_view name);

Kernel matvec, rmatvec, square_sums, row_products;            // products.cc
Kernel gram, minimize_model, newton_step;                     // linear_model.cc
Kernel low_rank_sweeps;                                       // low_rank.cc
Kernel block_sweep;                                           // block_sweep.cc
Kernel sum_up, pass_down, subtree_norms, tree_prox;           // forest.cc
Kernel segment_sums, piece_means;                             // chain.cc
Kernel pooled_starts, fused_jumps;                            // chain.cc
Kernel log_determinant, inverse, sandwich, kronecker_sweeps;  // covariance.cc
Kernel graphical_lasso;                                       // graphical_lasso.cc
Kernel one_against_all;                                       // one_against_all.cc
Kernel correct_pairs;                                         // active_pairs.cc
Kernel walk_down;                                             // walk_down.cc
Kernel best_labels;                                           // best_labels.cc
Kernel top_k;                                                 // search.cc
Kernel map_inference;                                         // map_inference.cc
Kernel fit_chain, viterbi;                                    // chain_svm.cc
Kernel fit_pairwise;                                          // pairwise_svm.cc

inline double epsilon_of(const Numbers& numbers) {
  return numbers.type == Type::kFloat ? std::numeric_limits<float>::epsilon() : kEpsilon;
}

inline Index checked(Index index, Index size) {
  require(index >= 0 && index < size, "An index is out of range.");
  return index;
}

// How many columns a table of that size has.
inline Index width_of(Index size, Index rows) {
  require(rows > 0 ? size % rows == 0 : size == 0, "A size is wrong.");
  return rows > 0 ? size / rows : 0;
}

// The order is the same on every platform, which std::shuffle does not promise.
inline void shuffle(Indices& items, std::minstd_rand& random) {
  for (Index k = count(items); k > 1; --k) {
    std::swap(items[k - 1], items[static_cast<std::uint64_t>(random()) * k >> 31]);
  }
}

// The places where a mask holds. An absent mask holds everywhere.
Indices read_chosen(Arrays& in, Index size);

// The four arrays of a separable penalty without its groups.
class Terms {
 public:
  Terms(Arrays& in, Index size)
      : l1_(in.numbers(size)),
        l2_(in.numbers(size)),
        lower_(in.numbers(size)),
        upper_(in.numbers(size)) {}
  Term operator[](Index i) const { return {l1_[i], l2_[i], lower_[i], upper_[i]}; }

 private:
  Numbers l1_, l2_, lower_, upper_;
};

}  // namespace jaxprox::kernels
