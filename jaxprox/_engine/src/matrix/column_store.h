// Copies of a dense matrix's columns, made on first use and shared by all its solves.
#pragma once

#include "core/arguments.h"

namespace jaxprox {

template <class T>
class ColumnStore {
 public:
  // `entries` are stored by rows. Only rows with `weights`, if there are any, decide on a shift.
  ColumnStore(const T* entries, Index rows, Index cols, bool may_shift, const Numbers& weights)
      : entries_(entries), n_(rows), p_(cols), may_shift_(may_shift) {
    for (Index i = 0; may_shift && i < weights.size(); ++i) ignored_.push_back(weights[i] == 0);
  }

  // A thread may read the columns that it has asked for here.
  void hold(const Indices& columns, ThreadPool& pool) {
    const std::lock_guard<std::mutex> lock(copying_);
    if (places_.empty()) places_.resize(p_), shifts_.resize(may_shift_ ? p_ : 0);
    Indices missing;
    for (Index j : columns) {
      if (!places_[j]) missing.push_back(j);
    }
    if (missing.empty()) return;
    std::sort(missing.begin(), missing.end());
    missing.erase(std::unique(missing.begin(), missing.end()), missing.end());
    for (Index k = 0; k < count(missing); ++k) places_[missing[k]] = next_place(count(missing) - k);
    copy(missing, pool);
    if (!may_shift_) return;
    pool.each(count(missing), 1.0 * n_ * count(missing), [&](Index k) { centre(missing[k]); });
  }

  const T* const* all(ThreadPool& pool) {
    hold(range(0, p_), pool);
    return places_.data();
  }

  const T* column(Index j) const { return places_[j]; }
  double shift(Index j) const { return may_shift_ ? shifts_[j] : 0; }

 private:
  // Earlier columns never move, and memory that is not touched costs nothing.
  T* next_place(Index wanted) {
    const Index stride = (n_ + 15) / 16 * 16;
    if (capacity_ == 0) {
      capacity_ = std::min(std::max({2 * wanted, held_, Index{64}}), p_ - held_);
      next_ = slabs_.emplace_back(capacity_ * stride).data();
    }
    --capacity_, ++held_, next_ += stride;
    return next_ - stride;
  }

  void copy(const Indices& columns, ThreadPool& pool) {
    static constexpr Index kRows = 16;
    pool.each((n_ + kRows - 1) / kRows, 8.0 * n_ * count(columns), [&](Index tile) {
      const Index begin = tile * kRows, end = std::min(begin + kRows, n_);
      for (Index j : columns) {
        T* target = places_[j];
        for (Index i = begin; i < end; ++i) target[i] = entries_[i * p_ + j];
      }
    });
  }

  // Shifts a column whose entries lie within a factor of two of the first. Only such a column
  // suffers cancellation, and for it the subtraction is exact (Sterbenz 1974).
  void centre(Index j) {
    T* a = places_[j];
    auto counts = [&](Index i) { return ignored_.empty() || !ignored_[i]; };
    Index row = 0;
    while (row + 1 < n_ && !counts(row)) ++row;
    const T first = a[row];
    bool alike = true;
    for (; alike && row < n_; ++row) {
      alike = !counts(row) || (a[row] / first >= 0.5 && a[row] / first <= 2);
    }
    shifts_[j] = alike ? first : 0;
    for (Index i = 0; alike && i < n_; ++i) a[i] -= first;
  }

  const T* entries_;
  Index n_, p_;
  bool may_shift_;
  std::vector<char> ignored_;
  std::mutex copying_;
  std::vector<T*> places_;
  Vector shifts_;
  std::vector<Scratch<T>> slabs_;
  T* next_ = nullptr;
  Index held_ = 0, capacity_ = 0;
};

}  // namespace jaxprox
