// Symmetric matrices, dense and sparse, and the connected components of their entries.
#pragma once

#include <bitset>

#include "matrix/algebra.h"
#include "matrix/csr_view.h"

namespace jaxprox::covariance {

// Stored by rows. `mirror` fills the upper half from the lower.
template <class T>
class Table {
 public:
  // The entries start undefined.
  explicit Table(Index size = 0) : size_(size), stride_(padded(size)), entries_(size * stride_) {}
  static Table zeros(Index size) {
    Table table(size);
    std::fill(table.entries_.begin(), table.entries_.end(), T{0});
    return table;
  }

  Index size() const { return size_; }
  T* operator[](Index row) { return &entries_[row * stride_]; }
  const T* operator[](Index row) const { return &entries_[row * stride_]; }
  T& lower(Index a, Index b) { return (*this)[std::max(a, b)][std::min(a, b)]; }
  // The transpose, since a block is stored by columns.
  Block block() { return {entries_.data(), size_, size_, stride_}; }

  // Calls `visit(lower, upper)` for each entry below the diagonal in the first `rows`, and its
  // mirror image. Tiles keep the transposed reads in the cache.
  template <class Visit>
  void each_pair(Index rows, Visit visit) {
    static constexpr Index kTile = 16;
    for (Index first = 0; first < rows; first += kTile) {
      for (Index a = first; a < rows; ++a) {
        for (Index b = first; b < std::min(first + kTile, a); ++b) {
          visit((*this)[a][b], (*this)[b][a]);
        }
      }
    }
  }
  void mirror() {
    each_pair(size_, [](T& lower, T& upper) { upper = lower; });
  }

 private:
  // An odd number of cache lines, so that the entries of a column do not evict each other.
  static Index padded(Index size) {
    static constexpr Index kAlignment = 64 / sizeof(T);
    return size < 2 * kAlignment ? size : ((size + kAlignment - 1) / kAlignment | 1) * kAlignment;
  }

  Index size_, stride_;
  Scratch<T> entries_;
};

using Symmetric = Table<double>;

// A place on or below the diagonal.
struct Entry {
  Index row, col;

  // How often it occurs in the whole matrix.
  double multiplicity() const { return row == col ? 1 : 2; }
};

// The entries of a row are adjacent.
using Pattern = std::vector<Entry>;

struct SparseSymmetric {
  Pattern entries;
  Vector values;

  void add(Entry entry, double value) { entries.push_back(entry), values.push_back(value); }
  // The lower half only.
  Symmetric dense(Index size) const {
    Symmetric matrix = Symmetric::zeros(size);
    for (Index e = 0; e < count(values); ++e) matrix[entries[e].row][entries[e].col] = values[e];
    return matrix;
  }
};

// One bit for each of the at most 64 numbers from `first` to `last`, set where `holds`.
template <class Holds>
std::uint64_t bits_where(Index first, Index last, Holds holds) {
  std::uint64_t word = 0;
#pragma omp simd reduction(| : word)
  for (Index j = first; j < last; ++j) word |= std::uint64_t{holds(j)} << (j - first);
  return word;
}

inline Index ones(std::uint64_t word) { return std::bitset<64>(word).count(); }

template <class Visit>
void each_bit(std::uint64_t word, Visit visit) {
  for (; word != 0; word &= word - 1) visit(ones(~word & (word - 1)));
}

// Connected components, by union-find with path halving.
class UnionFind {
 public:
  explicit UnionFind(Index order) : parents_(range(0, order)) {}

  // Joins `i` to each `j < end` for which `linked` holds.
  template <class Linked>
  void join_where(Index i, Index end, Linked linked) {
    const Index own = root(i);
    for (Index first = 0; first < end; first += 64) {
      each_bit(bits_where(first, std::min(first + 64, end), linked),
               [&](Index bit) { parents_[root(first + bit)] = own; });
    }
  }

  // Each in increasing order, and the largest first.
  std::vector<Indices> components() {
    std::vector<Indices> parts(parents_.size());
    for (Index i = 0; i < count(parents_); ++i) parts[root(i)].push_back(i);
    std::stable_sort(parts.begin(), parts.end(),
                     [](auto& a, auto& b) { return a.size() > b.size(); });
    while (!parts.empty() && parts.back().empty()) parts.pop_back();
    return parts;
  }

 private:
  Index root(Index i) {
    while (parents_[i] != i) i = parents_[i] = parents_[parents_[i]];
    return i;
  }

  Indices parents_;
};

// `out += Σ_k scales[k] · row rows[k]`, in the first `size` columns. Four rows at a time
// save loads and stores of `out`.
template <class T>
void add_rows(const Table<T>& table, const Indices& rows, const double* scales, Index size,
              T* out) {
  Index k = 0;
  for (; k + 4 <= count(rows); k += 4) {
    const T *a = table[rows[k]], *b = table[rows[k + 1]];
    const T *c = table[rows[k + 2]], *d = table[rows[k + 3]];
    const T sa = scales[k], sb = scales[k + 1], sc = scales[k + 2], sd = scales[k + 3];
#pragma omp simd
    for (Index i = 0; i < size; ++i) out[i] += sa * a[i] + sb * b[i] + sc * c[i] + sd * d[i];
  }
  for (; k < count(rows); ++k) add_scaled(out, static_cast<T>(scales[k]), table[rows[k]], size);
}

}  // namespace jaxprox::covariance
