// A matrix that is read a line at a time: compressed, or the rows of a dense one.
#pragma once

#include "call.h"

namespace jaxprox::kernels {

template <class T>
class Lines {
 public:
  // Reads the values, the indices, the starts, the number of lines and their length.
  explicit Lines(Arrays& in)
      : values_(in.of<const T>()),
        indices_(in.of<const std::uint32_t>()),
        starts_(in.of<const std::uint32_t>()),
        number_(in.size()),
        length_(in.size()) {
    require(is_dense() ? values_.size() == number_ * length_
                       : starts_.size() == number_ + 1 && indices_.size() == values_.size(),
            "A matrix has the wrong size.");
  }

  bool is_dense() const { return starts_.size() == 0; }
  Index number() const { return number_; }
  Index length() const { return length_; }
  Index room() const { return values_.size(); }
  Index start(Index j) const { return is_dense() ? j * length_ : starts_[j]; }
  const T* dense_line(Index j) const { return &values_[j * length_]; }

  double entries(const Indices& lines) const {
    double total = 0;
    for (Index j : lines) total += start(j + 1) - start(j);
    return total;
  }

  // Calls `visit(index, value)` for each entry of a line. Checking each index as it is read costs
  // far less than a pass of its own.
  template <class Visit>
  void each(Index j, Visit visit) const {
    if (is_dense()) {
      const T* line = dense_line(j);
      for (Index i = 0; i < length_; ++i) visit(i, line[i]);
      return;
    }
    for (Index e = starts_[j], end = stop(j); e < end; ++e) visit(index(e), values_[e]);
  }

  // Calls `visit(k, value)` for each entry of a compressed line at `wanted[k]`. Both are in order.
  template <class Visit>
  void each_among(Index j, Span<const Index> wanted, Visit visit) const {
    require(!is_dense(), "The lines have to be compressed.");
    const std::uint32_t *end = indices_.data + stop(j),
                        *at = indices_.data + checked(starts_[j], stop(j) + 1);
    for (Index k = 0; k < wanted.size() && at != end; ++k) {
      if (*at < wanted[k]) at = std::lower_bound(at, end, wanted[k]);
      if (at != end && *at == wanted[k]) visit(k, values_[at++ - indices_.data]);
    }
  }

  // The sum of `term(index, value)` over a line.
  template <class Term>
  double fold(Index j, Term term) const {
    if (is_dense()) return sum(length_, [&, a = dense_line(j)](Index i) { return term(i, a[i]); });
    double sums[4] = {};
    Index e = starts_[j];
    const Index end = stop(j);
    for (const bool long_one = end - e >= 12; long_one && e + 4 <= end; e += 4) {
      for (Index k = 0; k < 4; ++k) sums[k] += term(index(e + k), values_[e + k]);
    }
    for (; e < end; ++e) sums[0] += term(index(e), values_[e]);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

 private:
  Index stop(Index j) const { return checked(starts_[j + 1], room() + 1); }
  Index index(Index e) const { return checked(indices_[e], length_); }

  Span<const T> values_;
  Span<const std::uint32_t> indices_, starts_;
  Index number_, length_;
};

template <class Target, class Source>
void add_scaled(Target* target, Target scale, const Source* source, Index size) {
#pragma omp simd
  for (Index k = 0; k < size; ++k) target[k] += scale * source[k];
}

}  // namespace jaxprox::kernels
