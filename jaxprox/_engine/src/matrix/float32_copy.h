// Some columns `A`, stored by rows. `Aᵀ W A v` then reads them once, and does so on all threads.
#pragma once

#include "core/thread_pool.h"

namespace jaxprox {

struct RowCopy {
  virtual ~RowCopy() = default;
  // `u = weights · (u + A v)`, and then `out = Aᵀ u`. Only the first digits need be right.
  virtual void multiply(const Vector& v, const double* weights, double* u, Vector& out,
                        ThreadPool& pool) const = 0;
};

// Dense columns in single precision, which halves their bytes. `sizes` are about those of each
// column's entries. Dividing by them keeps those in range.
class Float32Copy final : public RowCopy {
 public:
  template <class T>
  Float32Copy(const std::vector<const T*>& columns, const Vector& sizes, Index rows,
              ThreadPool& pool)
      : n_(rows), m_(count(columns)), sizes_(sizes), entries_(n_ * m_) {
    static constexpr Index kRows = 64, kColumns = 16;
    pool.each((n_ + kRows - 1) / kRows, 4.0 * n_ * m_, [&](Index tile) {
      const Index begin = tile * kRows, height = std::min(kRows, n_ - begin);
      float corner[kColumns][kRows];
      for (Index first = 0; first < m_; first += kColumns) {
        const Index width = std::min(kColumns, m_ - first);
        for (Index k = 0; k < width; ++k) {
          const T* column = columns[first + k] + begin;
          const double scale = 1 / sizes[first + k];
          for (Index i = 0; i < height; ++i) corner[k][i] = single(scale * column[i]);
        }
        for (Index i = 0; i < height; ++i) {
          for (Index k = 0; k < width; ++k) entries_[(begin + i) * m_ + first + k] = corner[k][i];
        }
      }
    });
  }

  void multiply(const Vector& v, const double* weights, double* u, Vector& out,
                ThreadPool& pool) const override {
    double unit = kTiny;
    for (Index k = 0; k < m_; ++k) unit = std::max(unit, std::abs(sizes_[k] * v[k]));
    Scratch<float> scaled(m_);
    for (Index k = 0; k < m_; ++k) scaled[k] = single(sizes_[k] * v[k] / unit);
    const double total = jaxprox::total(weights, n_);
    out.resize(m_);
    pool.accumulate(n_, ThreadPool::parts_for(1.0 * n_ * m_, 8), {out.data(), m_},
                    [&](Index begin, Index end, double* own) {
                      Scratch<float> sums(m_);
                      const Pass pass{scaled.data(), weights, u, sums.data(), unit, total};
                      for (; begin < end; begin += kRowsPerSum) {
                        const Index last = std::min(begin + kRowsPerSum, end);
                        std::fill(sums.begin(), sums.end(), 0);
                        for (Index i = begin; i < last; i += 4) add_four(pass, i, last);
                        for (Index k = 0; k < m_; ++k) own[k] += sums[k];
                      }
                    });
    for (Index k = 0; k < m_; ++k) out[k] *= sizes_[k] * unit * total;
  }

 private:
  static constexpr Index kRowsPerSum = 256;  // in single precision

  struct Pass {
    const float* v;
    const double* weights;
    double* u;
    float* sums;
    double unit, total;  // of `v` and of the weights
  };

  static float single(double number) { return static_cast<float>(clip(number, -1e15, 1e15)); }

  void add_four(const Pass& pass, Index first, Index end) const {
    auto row = [&](Index k) { return &entries_[std::min(first + k, end - 1) * m_]; };
    const float *a = row(0), *b = row(1), *c = row(2), *d = row(3), *v = pass.v;
    float sa = 0, sb = 0, sc = 0, sd = 0, *sums = pass.sums;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
    for (Index k = 0; k < m_; ++k) {
      sa += a[k] * v[k], sb += b[k] * v[k], sc += c[k] * v[k], sd += d[k] * v[k];
    }
    auto weighted = [&](Index i, float product) {
      if (i >= end) return 0.0f;
      pass.u[i] = pass.weights[i] * (pass.u[i] + pass.unit * product);
      return single(pass.u[i] / (pass.unit * pass.total));
    };
    sa = weighted(first, sa), sb = weighted(first + 1, sb);
    sc = weighted(first + 2, sc), sd = weighted(first + 3, sd);
#pragma omp simd
    for (Index k = 0; k < m_; ++k) sums[k] += sa * a[k] + sb * b[k] + sc * c[k] + sd * d[k];
  }

  Index n_, m_;
  Vector sizes_;
  Scratch<float> entries_;
};

}  // namespace jaxprox
