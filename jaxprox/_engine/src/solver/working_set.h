// The blocks that a step may move.
#pragma once

#include "matrix/matrix.h"
#include "prox/prox.h"
#include "solver/cost_model.h"

namespace jaxprox {

// Coordinates are numbered by their position here. New ones join at the end, so that whatever has
// been worked out for the earlier positions still holds.
struct WorkingSet {
  WorkingSet(const Penalty& penalty, Columns& columns, Index outputs, ThreadPool& pool,
             const Prox* whole_prox = nullptr)
      : penalty(penalty),
        X(columns),
        outputs(outputs),
        pool(pool),
        whole_prox(whole_prox),
        has(penalty.num_blocks()) {}

  Index size() const { return count(coordinates); }

  void add(const Indices& entering) {
    const Index known = size();
    for (Index block : entering) {
      has[block] = true;
      blocks.push_back(block);
      penalty.each_member(block, [&](Index c) {
        coordinates.push_back(c);
        column.push_back(c / outputs);
        output.push_back(c % outputs);
      });
      starts.push_back(size());
    }
    cost = cost_of(range(0, size()));
    X.hold(Indices(column.begin() + known, column.end()), pool);
    if (whole_prox && (!prox || size() > known)) prox = whole_prox->restricted(coordinates);
  }

  // Drops the blocks that are not `wanted`, and returns the positions that remain.
  Indices keep(const std::vector<char>& wanted) {
    Indices kept_blocks, kept, new_starts{0};
    for (Index b = 0; b < count(blocks); ++b) {
      has[blocks[b]] = wanted[b];
      if (!wanted[b]) continue;
      kept_blocks.push_back(b);
      for (Index i = starts[b]; i < starts[b + 1]; ++i) kept.push_back(i);
      new_starts.push_back(count(kept));
    }
    starts = new_starts;
    keep_rows(blocks, kept_blocks);
    for (Indices* table : {&coordinates, &column, &output}) keep_rows(*table, kept);
    if (whole_prox) prox = whole_prox->restricted(coordinates);
    return kept;
  }

  // Reads the penalty again, at its present strength and at `x`.
  void read_terms(const Vector& x) {
    terms.resize(size());
    group_weights.resize(blocks.size());
    for (Index i = 0; i < size(); ++i) terms[i] = penalty.term(coordinates[i], x[coordinates[i]]);
    for (Index b = 0; b < count(blocks); ++b) group_weights[b] = penalty.weight(blocks[b]);
  }

  // From `x` to `target`, both given at each position. Separable terms suffer no cancellation.
  double penalty_change(const Vector& x, const Vector& target) const {
    if (prox) return prox->value(target, penalty.strength()) - prox->value(x, penalty.strength());
    double change = 0;
    for (Index i = 0; i < count(x); ++i) change += terms[i].change(x[i], target[i]);
    for (Index b = 0; penalty.has_groups() && b < count(blocks); ++b) {
      double before = 0, after = 0, difference = 0;
      for (Index i = starts[b]; i < starts[b + 1]; ++i) {
        before += square(x[i]);
        after += square(target[i]);
        difference += (target[i] - x[i]) * (target[i] + x[i]);
      }
      if (difference == 0) continue;
      change += group_weights[b] * difference / (std::sqrt(before) + std::sqrt(after));
    }
    return change;
  }

  // `out = X v`, for `values` at `positions` and zero elsewhere.
  void combine(const Indices& positions, const Vector& values, Vector& out) const {
    std::vector<Indices> columns(outputs);
    std::vector<Vector> scales(outputs);
    for (Index k = 0; k < count(positions); ++k) {
      if (values[k] == 0) continue;
      columns[output[positions[k]]].push_back(column[positions[k]]);
      scales[output[positions[k]]].push_back(values[k]);
    }
    const Index n = count(out) / outputs;
    if (outputs < kOutputsWorthThreads) {
      for (Index k = 0; k < outputs; ++k) X.combine(columns[k], scales[k], &out[k * n], pool);
      return;
    }
    pool.each(outputs, cost, [&](Index k) {
      ThreadPool alone;
      X.combine(columns[k], scales[k], &out[k * n], alone);
    });
  }

  // `out = Xᵀ r` at `positions`.
  void correlate(const Indices& positions, const Vector& r, Vector& out) const {
    const Index n = count(r) / outputs;
    if (outputs == 1) {
      return correlate_columns(entries_at<Indices>(column, positions), cost_of(positions), r, out);
    }
    out.resize(positions.size());
    pool.each(count(positions), cost_of(positions),
              [&](Index k) { out[k] = X.dot(column[positions[k]], &r[output[positions[k]] * n]); });
  }

  // The same for a single output, at any `columns` that `X` holds.
  void correlate_columns(const Indices& columns, double work, const Vector& r, Vector& out) const {
    out.resize(columns.size());
    pool.each((count(columns) + kColumnsPerRead - 1) / kColumnsPerRead, work, [&](Index run) {
      const Index first = run * kColumnsPerRead,
                  m = std::min(kColumnsPerRead, count(columns) - first);
      X.dots({&columns[first], m}, r.data(), &out[first], nullptr);
    });
  }

  double cost_of(const Indices& positions) const {
    double total = 0;
    for (Index i : positions) total += X.cost(column[i]);
    return total;
  }

  const Penalty& penalty;
  Columns& X;
  Index outputs;
  ThreadPool& pool;
  // If the penalty couples its coordinates: that of all of them, and that of the positions.
  const Prox* whole_prox;
  std::unique_ptr<Prox> prox;
  std::vector<char> has;

  // For each block. Its positions run from its start to the next.
  Indices blocks, starts{0};
  Vector group_weights;
  // For each position.
  Indices coordinates, column, output;
  std::vector<Term> terms;
  double cost = 0;  // of a pass over them all
};

}  // namespace jaxprox
