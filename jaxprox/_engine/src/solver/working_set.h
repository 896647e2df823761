// The blocks that a step may move.
#pragma once

#include "glm/penalty.h"
#include "matrix/matrix.h"
#include "solver/cost_model.h"

namespace jaxprox {

// Coordinates are numbered by their position here. Newcomers join at the end, so that whatever has
// been worked out for the earlier positions still holds.
struct WorkingSet {
  WorkingSet(const Penalty& penalty, Columns& columns, Index planes, ThreadPool& pool)
      : penalty(penalty), X(columns), planes(planes), pool(pool), has(penalty.num_blocks()) {}

  Index size() const { return count(coordinates); }

  void add(const Indices& newcomers);
  // Drops the blocks that are not `wanted`, and returns the positions that remain.
  Indices keep(const std::vector<char>& wanted);
  // Reads the penalty again, at its present strength and at `x`.
  void read_terms(const Vector& x);
  // From `x` to `target`, both given at each position, without cancellation.
  double penalty_change(const Vector& x, const Vector& target) const;

  // `out = X v`, for `values` at `positions` and zero elsewhere.
  void combine(const Indices& positions, const Vector& values, Vector& out) const;
  // `out = Xᵀ r` at `positions`.
  void correlate(const Indices& positions, const Vector& r, Vector& out) const;
  // The same for a single plane, at any `columns` that `X` holds.
  void correlate_columns(const Indices& columns, double work, const Vector& r, Vector& out) const;
  double cost_of(const Indices& positions) const;

  const Penalty& penalty;
  Columns& X;
  Index planes;
  ThreadPool& pool;
  std::vector<char> has;

  // For each block. Its positions run from its start to the next.
  Indices blocks, starts{0};
  Vector group_weights;
  // For each position.
  Indices coordinates, column, plane;
  std::vector<Term> terms;
  double cost = 0;  // of a pass over them all
};

}  // namespace jaxprox
