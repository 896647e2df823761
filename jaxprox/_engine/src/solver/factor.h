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
  void keep(const Indices& positions);

  // The cost of `solve`, at which a few changes are far cheaper than a new factor.
  double cost(const Indices& positions) const;
  // `v = A⁻¹ v`, for the part of the matrix `entry` at `positions`, which increase. Entries must
  // not have changed since `clear`. False if that part is far from positive definite.
  bool solve(const Indices& positions, const Entry& entry, Vector& v);

 private:
  static double cost_to_factorise(double size) {
    return kCholeskyCubic * size * size * size + kCholeskyQuadratic * size * size;
  }
  bool is_among(const Indices& positions, Index slot) const {
    return std::binary_search(positions.begin(), positions.end(), members_[slot]);
  }
  double cost_to_update(const Indices& positions) const;
  void remove(Index slot);
  bool append(const Indices& positions, const Entry& entry);

  const ThreadPool& pool_;
  Indices members_;
  Square triangle_;
  double ridge_ = 0;
};

}  // namespace jaxprox
