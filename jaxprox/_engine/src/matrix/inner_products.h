// Inner products of vectors that lie anywhere, for when one side has too few to repay Eigen's
// packing.
#pragma once

#include "core/thread_pool.h"
#include "matrix/algebra.h"

namespace jaxprox {

// `out(j, k) += Σ_i a[j][i] · b[k][i]` over the rows from `begin` to `end`.
template <class T>
void add_inner_products(const T* const* a, const double* const* b, Index begin, Index end,
                        Block out) {
  static constexpr Index kRows = 512;  // so that four of `a` stay in the nearest cache
  for (; begin < end; begin += kRows) {
    const Index last = std::min(begin + kRows, end);
    for (Index j = 0; j < out.rows; j += 4) {
      auto left = [&](Index l) { return a[std::min(j + l, out.rows - 1)]; };
      const T *p = left(0), *q = left(1), *r = left(2), *s = left(3);
      for (Index k = 0; k < out.cols; k += 3) {
        auto right = [&](Index l) { return b[std::min(k + l, out.cols - 1)]; };
        const double *u = right(0), *v = right(1), *w = right(2);
        // Twelve sums fill the vector registers.
        double pu = 0, qu = 0, ru = 0, su = 0, pv = 0, qv = 0, rv = 0, sv = 0;
        double pw = 0, qw = 0, rw = 0, sw = 0;
#pragma omp simd reduction(+ : pu, qu, ru, su, pv, qv, rv, sv, pw, qw, rw, sw) simdlen(4)
        for (Index i = begin; i < last; ++i) {
          pu += p[i] * u[i], pv += p[i] * v[i], pw += p[i] * w[i];
          qu += q[i] * u[i], qv += q[i] * v[i], qw += q[i] * w[i];
          ru += r[i] * u[i], rv += r[i] * v[i], rw += r[i] * w[i];
          su += s[i] * u[i], sv += s[i] * v[i], sw += s[i] * w[i];
        }
        const double sums[3][4] = {{pu, qu, ru, su}, {pv, qv, rv, sv}, {pw, qw, rw, sw}};
        for (Index c = 0; c < std::min<Index>(3, out.cols - k); ++c) {
          for (Index l = 0; l < std::min<Index>(4, out.rows - j); ++l)
            out(j + l, k + c) += sums[c][l];
        }
      }
    }
  }
}

// `ThreadPool::accumulate` into a block, which may have gaps. The task's block has none.
template <class Task>
void accumulate_block(Index size, Index parts, Block out, ThreadPool& pool, Task task) {
  const Index entries = out.rows * out.cols;
  Scratch<double> packed(out.stride == out.rows ? 0 : entries);
  pool.accumulate(size, parts, {packed.empty() ? out.data : packed.data(), entries},
                  [&](Index begin, Index end, double* own) {
                    task(begin, end, Block{own, out.rows, out.cols, out.rows});
                  });
  for (Index k = 0; !packed.empty() && k < out.cols; ++k) {
    std::copy_n(&packed[k * out.rows], out.rows, &out(0, k));
  }
}

// `add_inner_products` from zero and over all rows, in that many parts. `out` has no gaps.
template <class T>
void inner_products(const T* const* a, const double* const* b, Index rows, Block out, Index parts,
                    ThreadPool& pool) {
  if (out.rows < 16 * parts) {
    return accumulate_block(rows, parts, out, pool, [&](Index begin, Index end, Block own) {
      add_inner_products(a, b, begin, end, own);
    });
  }
  std::fill_n(out.data, out.rows * out.cols, 0.0);
  pool.split(out.rows, parts, [&](Index first, Index last, Index) {
    add_inner_products(a + first, b, 0, rows, out.part(first, 0, last - first, out.cols));
  });
}

}  // namespace jaxprox
