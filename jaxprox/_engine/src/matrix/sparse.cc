// A matrix of compressed columns.

#include "matrix/inner_products.h"
#include "matrix/matrix.h"

namespace jaxprox {
namespace {

using Row = std::uint32_t;

constexpr double kCostOfEntry = 2.5, kCostOfColumn = 30;
constexpr Index kMaxPrivateGram = 512;
constexpr Index kLongColumn = 256, kRowsWorthThreads = 1 << 16;

template <class T>
struct Compressed {
  const T* values;
  const Row *rows, *starts;
  Index n, p;

  Index entries(Index j) const { return starts[j + 1] - starts[j]; }
  Index entries(const Indices& columns) const {
    Index total = 0;
    for (Index j : columns) total += entries(j);
    return total;
  }

  // Each range of rows costs a search in every column, which only long columns repay.
  Index row_parts(const Indices& columns, Index total) const {
    return ThreadPool::parts_for(kCostOfEntry * total, total / (count(columns) + 1) / 128);
  }

  // The sum of `value · term(row)` over a column.
  template <class Term>
  double fold(Index j, Term term) const {
    return sparse_sum(starts[j], starts[j + 1], [&](Index e) { return values[e] * term(rows[e]); });
  }

  // The entries of a column in the rows from `begin` to `end`.
  std::pair<Index, Index> within(Index j, Index begin, Index end) const {
    const Row *first = rows + starts[j], *last = rows + starts[j + 1];
    if (begin > 0) first = std::lower_bound(first, last, begin);
    if (end < n) last = std::lower_bound(first, last, end);
    return {first - rows, last - rows};
  }

  // Calls `visit(row, value)` for each of those.
  template <class Visit>
  void visit(Index j, Index begin, Index end, Visit visit) const {
    for (auto [e, stop] = within(j, begin, end); e < stop; ++e) visit(rows[e], values[e]);
  }
};

// Some columns as compressed rows, with each entry's place in their list.
template <class T>
class SparseRows final : public RowCopy {
 public:
  SparseRows(Compressed<T> X, const Indices& columns, ThreadPool& pool)
      : n_(X.n), starts_(n_ + 2), places_(X.entries(columns)), values_(places_.size()) {
    const Index parts = X.row_parts(columns, count(places_));
    std::fill(starts_.begin(), starts_.end(), 0);
    pool.split(n_, parts, [&](Index begin, Index end, Index) {
      for (Index j : columns) X.visit(j, begin, end, [&](Row i, T) { ++starts_[i + 2]; });
    });
    for (Index i = 0; i < n_; ++i) starts_[i + 2] += starts_[i + 1];
    pool.split(n_, parts, [&](Index begin, Index end, Index) {
      for (Index k = 0; k < count(columns); ++k) {
        X.visit(columns[k], begin, end, [&](Row i, T value) {
          const Row e = starts_[i + 1]++;
          places_[e] = static_cast<Row>(k);
          values_[e] = value;
        });
      }
    });
  }

  void multiply(const Vector& v, const double* weights, double* u, Vector& out,
                ThreadPool& pool) const override {
    out.resize(v.size());
    const Index parts = ThreadPool::parts_for(kCostOfEntry * count(places_), 8);
    pool.accumulate(n_, parts, {out.data(), count(out)}, [&](Index begin, Index end, double* own) {
      const Row* places = places_.data();
      const T* values = values_.data();
      for (Index i = begin; i < end; ++i) {
        const Index first = starts_[i], stop = starts_[i + 1];
        const double product = sparse_sum(
            first, stop, [&, v = v.data()](Index e) { return values[e] * v[places[e]]; });
        const double scale = u[i] = weights[i] * (u[i] + product);
        for (Index e = first; e < stop; ++e) own[places[e]] += scale * values[e];
      }
    });
  }

  // Adds `scale` times row `i` to `target`, from the place `lowest` on.
  void add_row(Row i, double scale, Row lowest, double* target) const {
    for (Index e = Index{starts_[i + 1]} - 1; e >= starts_[i] && places_[e] >= lowest; --e) {
      target[places_[e]] += scale * values_[e];
    }
  }

  void gram(const double* weights, Block out, Index parts, ThreadPool& pool) const {
    const Index size = out.rows;
    accumulate_block(n_, parts, out, pool, [&](Index from, Index to, Block part) {
      double* own = part.data;
      const Row* places = places_.data();
      const T* values = values_.data();
      for (Index i = from; i < to; ++i) {
        const Index end = starts_[i + 1];
        Index e = starts_[i];
        // Four columns at once share their loads. What they add above the diagonal is ignored.
        for (; e + 4 <= end; e += 4) {
          double *a = own + places[e] * size, *b = own + places[e + 1] * size;
          double *c = own + places[e + 2] * size, *d = own + places[e + 3] * size;
          const double sa = weights[i] * values[e], sb = weights[i] * values[e + 1];
          const double sc = weights[i] * values[e + 2], sd = weights[i] * values[e + 3];
          for (Index f = e; f < end; ++f) {
            const Row place = places[f];
            const double value = values[f];
            a[place] += sa * value;
            b[place] += sb * value;
            c[place] += sc * value;
            d[place] += sd * value;
          }
        }
        for (; e < end; ++e) {
          double* a = own + places[e] * size;
          const double scale = weights[i] * values[e];
          for (Index f = e; f < end; ++f) a[places[f]] += scale * values[f];
        }
      }
    });
  }

 private:
  Index n_;
  Scratch<Row> starts_, places_;
  Scratch<T> values_;
};

template <class T>
class SparseColumns final : public Columns {
 public:
  explicit SparseColumns(Compressed<T> X) : X_(X) {}

  void hold(const Indices&, ThreadPool&) override {}
  void expect(Index soon, Index later) const override {
    prefetch(X_.starts + later);
    prefetch(X_.values + X_.starts[soon]);
    prefetch(X_.rows + X_.starts[soon]);
  }

  double dot(Index j, const double* v) const override {
    return X_.fold(j, [v](Row i) { return v[i]; });
  }
  double dot(Index j, const double* w, const double* v) const override {
    return X_.fold(j, [w, v](Row i) { return w[i] * v[i]; });
  }
  double inner(Index j, Index other, const double* w) const override {
    double total = 0;
    if (j == other) {
      X_.visit(j, 0, X_.n, [&](Row i, double value) { total += value * w[i] * value; });
      return total;
    }
    Index e = X_.starts[other];
    const Index end = X_.starts[other + 1];
    X_.visit(j, 0, X_.n, [&](Row i, double value) {
      while (e < end && X_.rows[e] < i) ++e;
      if (e < end && X_.rows[e] == i) total += value * w[i] * X_.values[e];
    });
    return total;
  }

  void dots(Span<const Index> columns, const double* v, double* out,
            ThreadPool* pool) const override {
    for (Index j : columns) {
      const Index parts = pool ? parts_of_visit(j) : 1;
      double sums[2] = {};
      auto add_up = [&](Index begin, Index end, Index k) {
        const auto [first, stop] = X_.within(j, begin, end);
        sums[k] = sparse_sum(first, stop, [&](Index e) { return X_.values[e] * v[X_.rows[e]]; });
      };
      parts == 1 ? add_up(0, X_.n, 0) : pool->split(X_.n, parts, add_up);
      *out++ = sums[0] + sums[1];
    }
  }
  void add(Span<const Index> columns, const double* scales, const double* w, double* v,
           ThreadPool& pool) const override {
    for (Index j : columns) {
      pool.split(X_.n, parts_of_visit(j), [=, scale = *scales++](Index begin, Index end, Index) {
        if (w) X_.visit(j, begin, end, [=](Row i, double value) { v[i] += scale * value * w[i]; });
        if (!w) X_.visit(j, begin, end, [=](Row i, double value) { v[i] += scale * value; });
      });
    }
  }

  void combine(const Indices& columns, const Vector& scales, double* out,
               ThreadPool& pool) const override {
    const Index entries = X_.entries(columns),
                parts = ThreadPool::parts_for(kCostOfEntry * entries);
    if (const Index by_rows = X_.row_parts(columns, entries);
        by_rows >= std::min<Index>(parts, 8)) {
      pool.split(X_.n, by_rows, [&](Index begin, Index end, Index) {
        std::fill(out + begin, out + end, 0.0);
        for (Index k = 0; k < count(columns); ++k) {
          const double scale = scales[k];
          X_.visit(columns[k], begin, end, [=](Row i, double value) { out[i] += scale * value; });
        }
      });
      return;
    }
    const Index copies = std::min(parts, std::max<Index>(entries / X_.n / 2, 2));
    pool.accumulate(count(columns), copies, {out, X_.n}, [&](Index first, Index last, double* own) {
      ThreadPool alone;
      add({columns.data() + first, last - first}, scales.data() + first, nullptr, own, alone);
    });
  }

  void cross(const Indices& a, const Indices& b, const double* weights, Block out,
             ThreadPool& pool) override {
    // Most of a narrow matrix costs little less than all of it, which has to be stored only once.
    if (&a == &b && count(a) < X_.p && X_.p <= kMaxPrivateGram &&
        10 * X_.entries(a) > 9 * Index{X_.starts[X_.p]}) {
      return cross_within_all(a, weights, out, pool);
    }
    if (a != listed_) rows_.emplace(X_, listed_ = a, pool);
    const double work = cross_cost(kCostOfEntry * X_.entries(a), kCostOfEntry * X_.entries(b));
    if (&a == &b && count(a) <= kMaxPrivateGram) {
      rows_->gram(weights, out, ThreadPool::parts_for(work / count(a) * 16, 8), pool);
      return;
    }
    pool.each(count(b), work, [&](Index k) {
      double* target = &out(0, k);
      std::fill_n(target, out.rows, 0.0);
      const Row lowest = &a == &b ? static_cast<Row>(k) : 0;
      X_.visit(b[k], 0, X_.n,
               [&](Row i, double value) { rows_->add_row(i, weights[i] * value, lowest, target); });
    });
  }

  std::unique_ptr<RowCopy> row_copy(const Indices& columns, const Vector&,
                                    ThreadPool& pool) const override {
    return std::make_unique<SparseRows<T>>(X_, columns, pool);
  }

  double cost(Index j) const override { return kCostOfEntry * X_.entries(j) + kCostOfColumn; }
  double cross_cost(double a, double b) const override { return 0.6 * a * b / X_.n + 2 * (a + b); }

 private:
  // Two threads share a visit to a long column. With more parts, rows would move between caches.
  Index parts_of_visit(Index j) const {
    return X_.entries(j) >= kLongColumn && X_.n >= kRowsWorthThreads ? 2 : 1;
  }

  void cross_within_all(const Indices& columns, const double* weights, Block out,
                        ThreadPool& pool) {
    const Indices all = range(0, X_.p);
    Vector storage(X_.p * X_.p);
    const Block whole{storage.data(), X_.p, X_.p, X_.p};
    cross(all, all, weights, whole, pool);
    for (Index l = 0; l < out.cols; ++l) {
      for (Index k = l; k < out.rows; ++k) out(k, l) = whole.symmetric(columns[k], columns[l]);
    }
  }

  Compressed<T> X_;
  Indices listed_;
  std::optional<SparseRows<T>> rows_;  // of the columns `listed_`
};

template <class T>
class Sparse final : public Matrix {
 public:
  explicit Sparse(const MatrixData& X)
      : Matrix(X),
        X_{static_cast<const T*>(X.values.data), X.indices.data, X.starts.data, X.rows, X.cols} {}

  void correlate(const std::vector<Product>& products, ThreadPool& pool) const override {
    for (Index first = 0, left; (left = count(products) - first) > 0; first += 8) {
      const Span<const Product> some{&products[first], std::min<Index>(left, 8)};
      if (left > 4) {
        correlate<8>(some, pool);
      } else if (left > 1) {
        correlate<4>(some, pool);
      } else {
        pool.each(X_.p, cost(), [&, one = some[0]](Index j) {
          one.out[j * one.stride] = X_.fold(j, [r = one.r](Row i) { return r[i]; });
        });
      }
    }
  }

  std::unique_ptr<Columns> columns() const override {
    return std::make_unique<SparseColumns<T>>(X_);
  }
  double cost() const override { return kCostOfEntry * X_.starts[X_.p] + kCostOfColumn * X_.p; }
  double bytes() const override { return 1.0 * X_.starts[X_.p] * (sizeof(T) + sizeof(Row)); }

 private:
  Norms measure(ThreadPool& pool) const override {
    Norms norms{Vector(X_.p), Vector(X_.p)};
    pool.each(X_.p, cost(), [&](Index j) {
      double l1 = 0, squares = kTiny;
      X_.visit(j, 0, X_.n,
               [&](Row, double value) { l1 += std::abs(value), squares += square(value); });
      norms.l1[j] = l1, norms.l2[j] = std::sqrt(squares);
    });
    return norms;
  }

  // With the vectors side by side, an entry finds all its factors in one line of the cache.
  template <Index kWidth>
  void correlate(Span<const Product> products, ThreadPool& pool) const {
    Scratch<double> by_rows(X_.n * kWidth);
    pool.each(X_.n, 4.0 * count(by_rows), [&](Index i) {
      for (Index k = 0; k < kWidth; ++k) {
        by_rows[i * kWidth + k] = k < products.size() ? products[k].r[i] : 0;
      }
    });
    pool.each(X_.p, cost() * kWidth / 2, [&](Index j) {
      double sums[kWidth] = {};
      for (Index e = X_.starts[j], end = X_.starts[j + 1]; e < end; ++e) {
        const double *row = &by_rows[X_.rows[e] * kWidth], value = X_.values[e];
#pragma omp simd
        for (Index k = 0; k < kWidth; ++k) sums[k] += value * row[k];
      }
      for (Index k = 0; k < products.size(); ++k) products[k].out[j * products[k].stride] = sums[k];
    });
  }

  Compressed<T> X_;
};

void check_indices(const MatrixData& X, ThreadPool& pool) {
  const auto starts = X.starts, rows = X.indices;
  require(starts.size() == X.cols + 1 && std::is_sorted(starts.begin(), starts.end()) &&
              starts[X.cols] <= std::min(rows.size(), X.values.size()),
          "X.starts", "is out of order or out of range.");
  pool.each(X.cols, starts[X.cols], [&](Index j) {
    const Index begin = starts[j], end = starts[j + 1];
    Row faults = end > begin && rows[end - 1] >= X.rows;
    for (Index e = begin + 1; e < end; ++e) faults |= rows[e] <= rows[e - 1];
    require(faults == 0, "X.indices", "is out of order or out of range.");
  });
}

}  // namespace

std::unique_ptr<Matrix> sparse_matrix(const MatrixData& X, ThreadPool& pool) {
  check_indices(X, pool);
  if (X.values.type == Type::kFloat) return std::make_unique<Sparse<float>>(X);
  return std::make_unique<Sparse<double>>(X);
}

}  // namespace jaxprox
