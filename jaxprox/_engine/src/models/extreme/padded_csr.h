// A sparse matrix for loops that read each row many times. Its indices have been checked, and
// zeros fill each row to a whole number of vectors, since the branches of a ragged end cost more.
#pragma once

#include <bitset>

#include "matrix/csr_view.h"

namespace jaxprox {

constexpr Index kChunk = 8;

// Calls `visit(k)` for each `k < 16` at which `holds(k)`, with few branches if those are few.
template <class Test, class Visit>
void each_where(Test holds, Visit visit, unsigned skipped = 0) {
  unsigned bits = 0;
#pragma omp simd reduction(| : bits)
  for (int k = 0; k < 16; ++k) bits |= unsigned{holds(k)} << k;
  for (bits &= ~skipped; bits != 0; bits &= bits - 1)
    visit(std::bitset<16>(~bits & (bits - 1)).count());
}

template <class T>
struct PaddedRow {
  const T* values;
  const std::uint32_t* indices;
  Index size;

  // The product with `v` after a soft threshold.
  T dot_thresholded(const T* v, T threshold) const {
    T sums[kChunk] = {};
    for (Index e = 0; e < size; e += kChunk) {
      const T* own = values + e;
      const std::uint32_t* places = indices + e;
#pragma omp simd
      for (Index k = 0; k < kChunk; ++k) {
        const T a = v[static_cast<std::int32_t>(places[k])], low = a < -threshold ? -threshold : a;
        sums[k] += own[k] * (a - (low > threshold ? threshold : low));
      }
    }
    return ((sums[0] + sums[4]) + (sums[2] + sums[6])) +
           ((sums[1] + sums[5]) + (sums[3] + sums[7]));
  }

  void prefetch_entries() const {
    for (Index e = 0; e < size; e += 2 * kChunk) prefetch(values + e), prefetch(indices + e);
  }

  void add_to(T* v, T scale) const {
    for (Index e = 0; e < size; e += kChunk) {
      for (Index k = e; k < e + kChunk; ++k) v[indices[k]] += scale * values[k];
    }
  }
};

// The padding points beyond `cols()`, so a vector that a row indexes needs `capacity()` entries.
template <class T>
class PaddedCsr {
 public:
  explicit PaddedCsr(const CsrView<T>& given) : cols_(given.cols()), starts_(given.rows() + 1) {
    for (Index j = 0; j < given.rows(); ++j) {
      const Index size =
          checked(given.start(j + 1) - given.start(j), given.capacity() + 1, given.name());
      starts_[j + 1] = starts_[j] + (size + kChunk - 1) / kChunk * kChunk;
    }
    values_.resize(entries()), indices_.resize(entries());
    for (Index j = 0, e = 0; j < given.rows(); ++j) {
      given.each(j, [&](Index i, T value) { values_[e] = value, indices_[e++] = i; });
      for (; e < starts_[j + 1]; ++e) values_[e] = 0, indices_[e] = cols_ + e % kChunk;
    }
  }

  Index rows() const { return count(starts_) - 1; }
  Index cols() const { return cols_; }
  Index capacity() const { return cols_ + 2 * kChunk; }
  Index entries() const { return starts_.back(); }
  bool outgrows_cache() const { return entries() > 1'000'000; }
  PaddedRow<T> row(Index j) const {
    return {values_.data() + starts_[j], indices_.data() + starts_[j], starts_[j + 1] - starts_[j]};
  }

 private:
  Index cols_;
  Indices starts_;
  Scratch<T> values_;
  Scratch<std::uint32_t> indices_;
};

}  // namespace jaxprox
