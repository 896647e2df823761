// A Cholesky factor that follows a changing set of positions.
#pragma once

#include "core/thread_pool.h"
#include "matrix/algebra.h"
#include "solver/cost_model.h"

namespace jaxprox {

class Factor {
 public:
  using Entry = std::function<double(Index, Index)>;

  explicit Factor(const ThreadPool& pool) : pool_(pool) {}

  Index size() const { return count(members_); }
  void clear() { members_.clear(); }

  // Renumbers the members after only `positions` were kept.
  void keep(const Indices& positions) {
    for (Index& i : members_) {
      const auto place = std::lower_bound(positions.begin(), positions.end(), i);
      i = place != positions.end() && *place == i ? place - positions.begin() : -1;
    }
  }

  // The cost of `solve`, at which a few changes are far cheaper than a new factor.
  double cost(const Indices& positions) const {
    const double size = count(positions);
    return std::min(cost_to_update(positions), cost_to_factorise(size)) + size * size;
  }

  // `v = A⁻¹ v`, for the part of the matrix `entry` at `positions`, which increase. Entries must
  // not have changed since `clear`. False if that part is far from positive definite.
  bool solve(const Indices& positions, const Entry& entry, Vector& v) {
    if (members_.empty() || cost_to_update(positions) > cost_to_factorise(count(positions))) {
      clear();
      ridge_ = kFirstRidge * (1 + count(positions) / kRowsPerRidge);
    }
    for (Index slot = count(members_) - 1; slot >= 0; --slot) {
      if (!is_among(positions, slot)) remove(slot);
    }
    while (!append(positions, entry)) {
      clear();
      if ((ridge_ *= kRidgeGrowth) > kLastRidge) return false;
    }
    Indices places = members_;
    for (Index& i : places)
      i = std::lower_bound(positions.begin(), positions.end(), i) - positions.begin();
    Vector ordered = entries_at(v, places);
    solve_lower(triangle_.block(), ordered.data());
    solve_upper(triangle_.block(), ordered.data());
    set_entries(v, places, ordered);
    return true;
  }

 private:
  static double cost_to_factorise(double size) {
    return kCholeskyCubic * size * size * size + kCholeskyQuadratic * size * size;
  }
  bool is_among(const Indices& positions, Index slot) const {
    return std::binary_search(positions.begin(), positions.end(), members_[slot]);
  }

  double cost_to_update(const Indices& positions) const {
    const double size = count(members_);
    double removals = 0, staying = 0;
    for (Index slot = 0; slot < size; ++slot) {
      const bool stays = is_among(positions, slot);
      staying += stays;
      removals += stays ? 0 : kGivensCost * size * (size - slot);
    }
    return removals + cost_to_factorise(count(positions)) - cost_to_factorise(staying);
  }

  // Givens rotations fold the column of `slot` into the later ones, which move up and left by one.
  void remove(Index slot) {
    pool_.check_cancelled();
    const Index size = count(members_);
    Vector lost(triangle_.column(slot), triangle_.column(slot) + size);
    for (Index j = 0; j < slot; ++j) {
      double* column = triangle_.column(j);
      std::copy(column + slot + 1, column + size, column + slot);
    }
    for (Index j = slot + 1; j < size; ++j) {
      const double* source = triangle_.column(j);
      double *target = triangle_.column(j - 1), *rest = lost.data();
      const double norm = std::sqrt(square(source[j]) + square(rest[j]));
      const double cosine = source[j] / norm, sine = rest[j] / norm;
#pragma omp simd
      for (Index i = j; i < size; ++i) {
        const double a = source[i], b = rest[i];
        target[i - 1] = cosine * a + sine * b;
        rest[i] = cosine * b - sine * a;
      }
    }
    members_.erase(members_.begin() + slot);
  }

  bool append(const Indices& positions, const Entry& entry) {
    const Index known = count(members_);
    triangle_.resize(known);
    if (known == count(positions)) return true;
    Indices present = members_;
    std::sort(present.begin(), present.end());
    std::set_difference(positions.begin(), positions.end(), present.begin(), present.end(),
                        std::back_inserter(members_));
    triangle_.resize(count(members_));
    for (Index j = 0; j < count(members_); ++j) {
      pool_.check_cancelled();
      double* column = triangle_.column(j);
      for (Index i = std::max(j, known); i < count(members_); ++i) {
        column[i] = entry(members_[i], members_[j]) * (i == j ? 1 + ridge_ : 1);
      }
    }
    const Index size = count(members_);
    const auto band = static_cast<Index>(std::max(kWorkPerBand / square(size), kMinBand));
    for (Index done = known; done < size; done += band) {
      pool_.check_cancelled();
      const Index end = std::min(done + band, size);
      if (!finish_cholesky(triangle_.block().part(0, 0, end, end), done)) return false;
    }
    return true;
  }

  const ThreadPool& pool_;
  Indices members_;
  Square triangle_;
  double ridge_ = 0;
};

}  // namespace jaxprox
