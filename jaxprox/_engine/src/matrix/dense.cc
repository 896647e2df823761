// A matrix stored by rows.
#include "matrix/column_store.h"
#include "matrix/inner_products.h"
#include "matrix/matrix.h"

namespace jaxprox {
namespace {

constexpr Index kTileRows = 256, kPanel = 128, kStrip = 2048, kManyProducts = 5, kFewColumns = 48;
constexpr double kCostOfProduct = 0.13;  // of a multiplication within a product of matrices

template <class T>
class DenseColumns final : public Columns {
 public:
  DenseColumns(ColumnStore<T>& store, Index rows) : store_(store), n_(rows) {}

  void hold(const Indices& columns, ThreadPool& pool) override { store_.hold(columns, pool); }
  double shift(Index j) const override { return store_.shift(j); }

  double dot(Index j, const double* v) const override {
    return sum(n_, [a = column(j), v](Index i) { return a[i] * v[i]; });
  }
  double dot(Index j, const double* w, const double* v) const override {
    return sum(n_, [a = column(j), w, v](Index i) { return a[i] * w[i] * v[i]; });
  }
  double inner(Index j, Index other, const double* w) const override {
    return sum(n_, [a = column(j), b = column(other), w](Index i) { return a[i] * w[i] * b[i]; });
  }

  void dots(Span<const Index> columns, const double* v, double* out,
            ThreadPool* pool) const override {
    const Index m = columns.size(), parts = pool ? parts_of_visit(m) : 1;
    if (parts == 1) return dot_rows(columns, v, 0, n_, out);
    pool->accumulate(n_, parts, {out, m}, [&](Index begin, Index end, double* own) {
      dot_rows(columns, v, begin, end, own);
    });
  }

  void add(Span<const Index> columns, const double* scales, const double* weights, double* v,
           ThreadPool& pool) const override {
    pool.split(n_, parts_of_visit(columns.size()), [&](Index begin, Index end, Index) {
      if (!weights)
        return add_rows(columns, scales, begin, end, [v](Index i, double a) { v[i] += a; });
      add_rows(columns, scales, begin, end, [=](Index i, double a) { v[i] += weights[i] * a; });
    });
  }

  void combine(const Indices& columns, const Vector& scales, double* out,
               ThreadPool& pool) const override {
    const Index m = count(columns), parts = ThreadPool::parts_for(1.0 * m * n_);
    auto add_columns = [&](Index first, Index last, Index begin, Index end, double* v) {
      add_rows({columns.data() + first, last - first}, scales.data() + first, begin, end,
               [v](Index i, double a) { v[i] += a; });
    };
    if (n_ < parts * kStrip / 2 && m >= 16 * parts) {
      return pool.accumulate(m, parts, {out, n_}, [&](Index first, Index last, double* own) {
        add_columns(first, last, 0, n_, own);
      });
    }
    pool.split(n_, parts, [&](Index begin, Index end, Index) {
      std::fill(out + begin, out + end, 0.0);
      add_columns(0, m, begin, end, out);
    });
  }

  void cross(const Indices& a, const Indices& b, const double* weights, Block out,
             ThreadPool& pool) override {
    const double work = cross_cost(1.0 * n_ * count(a), 1.0 * n_ * count(b));
    if (count(a) <= kFewColumns && (2 * count(a) < count(b) || count(b) <= kFewColumns / 3)) {
      return cross_with_few(a, b, weights, out, ThreadPool::parts_for(work), pool);
    }
    if (count(a) * count(b) <= 2 * kPanel * kPanel) {
      return accumulate_block(n_, ThreadPool::parts_for(work, 8), out, pool,
                              [&](Index from, Index to, Block own) {
                                add_cross(a.data(), b.data(), weights, from, to, own);
                              });
    }
    // Each pair of panels is a task, so that threads write to different parts.
    std::vector<std::pair<Index, Index>> corners;
    for (Index j = 0; j < count(b); j += 2 * kPanel) {
      for (Index i = &a == &b ? j : 0; i < count(a); i += 2 * kPanel) corners.emplace_back(i, j);
    }
    pool.run(count(corners), [&](Index task) {
      const auto [i, j] = corners[task];
      const Index height = std::min(2 * kPanel, count(a) - i);
      const Index width = std::min(2 * kPanel, count(b) - j);
      const Block part = out.part(i, j, height, width);
      for (Index k = 0; k < width; ++k) std::fill_n(&part(0, k), height, 0.0);
      add_cross(&a[i], &b[j], weights, 0, n_, part);
    });
  }

  bool is_copied() const override { return true; }
  std::unique_ptr<RowCopy> row_copy(const Indices& columns, const Vector& sizes,
                                    ThreadPool& pool) const override {
    return std::make_unique<Float32Copy>(places(columns), sizes, n_, pool);
  }

  double cost(Index) const override { return n_ + 20.0; }
  double cross_cost(double a, double b) const override {
    return kCostOfProduct * a * b / n_ + 2 * (a + b);
  }

 private:
  const T* column(Index j) const { return store_.column(j); }

  std::vector<const T*> places(const Indices& columns) const {
    std::vector<const T*> found;
    for (Index j : columns) found.push_back(column(j));
    return found;
  }

  // Visits follow each other closely, so the threads are still awake and small parts pay.
  Index parts_of_visit(Index columns) const {
    return ThreadPool::parts_for(12.0 * columns * n_,
                                 std::max<Index>(n_ / 2048, n_ >= 256 ? 2 : 1));
  }

  // Four columns at a time share their loads of the vector, and keep more reads in flight.
  void dot_rows(Span<const Index> columns, const double* v, Index begin, Index end,
                double* out) const {
    Index k = 0;
    for (; k + 4 <= columns.size(); k += 4) {
      const Index* j = &columns[k];
      const T *a = column(j[0]), *b = column(j[1]), *c = column(j[2]), *d = column(j[3]);
      double sa = 0, sb = 0, sc = 0, sd = 0;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
      for (Index i = begin; i < end; ++i) {
        sa += a[i] * v[i];
        sb += b[i] * v[i];
        sc += c[i] * v[i];
        sd += d[i] * v[i];
      }
      out[k] = sa, out[k + 1] = sb, out[k + 2] = sc, out[k + 3] = sd;
    }
    for (; k < columns.size(); ++k) {
      out[k] = sum(end - begin, [a = column(columns[k]) + begin, w = v + begin](Index i) {
        return a[i] * w[i];
      });
    }
  }

  template <class Add>
  void add_rows(Span<const Index> columns, const double* scales, Index begin, Index end,
                Add add) const {
    Index k = 0;
    for (; k + 4 <= columns.size(); k += 4) {
      const Index* j = &columns[k];
      const T *a = column(j[0]), *b = column(j[1]), *c = column(j[2]), *d = column(j[3]);
      const double sa = scales[k], sb = scales[k + 1], sc = scales[k + 2], sd = scales[k + 3];
#pragma omp simd
      for (Index i = begin; i < end; ++i) add(i, sa * a[i] + sb * b[i] + sc * c[i] + sd * d[i]);
    }
    for (; k < columns.size(); ++k) {
      const T* a = column(columns[k]);
      const double scale = scales[k];
#pragma omp simd
      for (Index i = begin; i < end; ++i) add(i, scale * a[i]);
    }
  }

  void cross_with_few(const Indices& a, const Indices& b, const double* weights, Block out,
                      Index parts, ThreadPool& pool) const {
    Scratch<double> weighted(n_ * count(a)), transposed(count(b) * count(a));
    std::vector<const double*> few(a.size());
    pool.each(count(a), 2.0 * count(weighted), [&](Index k) {
      const T* source = column(a[k]);
      for (Index i = 0; i < n_; ++i) weighted[k * n_ + i] = weights[i] * source[i];
      few[k] = &weighted[k * n_];
    });
    const Block found{transposed.data(), count(b), count(a), count(b)};
    inner_products(places(b).data(), few.data(), n_, found, parts, pool);
    for (Index l = 0; l < out.cols; ++l) {
      for (Index k = 0; k < out.rows; ++k) out(k, l) = found(l, k);
    }
  }

  void add_cross(const Index* a, const Index* b, const double* weights, Index begin, Index end,
                 Block out) const {
    const Index stride = std::min(kTileRows, end - begin);
    Scratch<double> storage(stride * (out.rows + out.cols));
    for (Index first = begin; first < end; first += kTileRows) {
      const Index height = std::min(kTileRows, end - first);
      const Block left{storage.data(), height, out.rows, stride};
      const Block right{&storage[stride * out.rows], height, out.cols, stride};
      for (Index k = 0; k < out.rows; ++k) std::copy_n(column(a[k]) + first, height, &left(0, k));
      for (Index k = 0; k < out.cols; ++k) {
        const T* source = column(b[k]) + first;
        for (Index i = 0; i < height; ++i) right(i, k) = weights[first + i] * source[i];
      }
      // On the diagonal, narrow panels skip most of the upper triangle.
      const Index step = a == b ? kPanel / 2 : out.cols;
      for (Index j = 0; j < out.cols; j += step) {
        const Index width = std::min(step, out.cols - j), i = a == b ? j : 0;
        add_product(left.part(0, i, height, out.rows - i), right.part(0, j, height, width),
                    out.part(i, j, out.rows - i, width));
      }
    }
  }

  ColumnStore<T>& store_;
  Index n_;
};

template <class T>
class Dense final : public Matrix {
 public:
  Dense(const MatrixData& X, bool intercept, const Numbers& weights)
      : Matrix(X),
        entries_(static_cast<const T*>(X.values.data)),
        n_(X.rows),
        p_(X.cols),
        store_(entries_, n_, p_, intercept, weights) {}

  void correlate(const std::vector<Product>& products, ThreadPool& pool) const override {
    const Index m = count(products), parts = ThreadPool::parts_for(cost() * m);
    const bool in_place = m == 1 && products[0].stride == 1;
    Scratch<double> storage(in_place ? 0 : p_ * m);
    double* sums = in_place ? products[0].out : storage.data();
    if (m >= kManyProducts) {
      // Shifted columns give the same products, since with an intercept each vector sums to zero.
      std::vector<const double*> vectors;
      for (const Product& product : products) vectors.push_back(product.r);
      inner_products(store_.all(pool), vectors.data(), n_, {sums, p_, m, p_}, parts, pool);
    } else if (n_ >= 32 * parts) {
      pool.accumulate(n_, parts, {sums, p_ * m}, [&](Index begin, Index end, double* own) {
        add_rows(products, begin, end, 0, p_, own);
      });
    } else {
      std::fill_n(sums, p_ * m, 0.0);
      pool.split(p_, parts, [&](Index first, Index last, Index) {
        add_rows(products, 0, n_, first, last, sums);
      });
    }
    for (Index k = 0; !in_place && k < m; ++k) {
      for (Index j = 0; j < p_; ++j) products[k].out[j * products[k].stride] = sums[k * p_ + j];
    }
  }

  std::unique_ptr<Columns> columns() const override {
    return std::make_unique<DenseColumns<T>>(store_, n_);
  }
  double cost() const override { return 1.0 * n_ * p_; }
  double bytes() const override { return cost() * sizeof(T); }

 private:
  Norms measure(ThreadPool& pool) const override {
    Norms norms{Vector(p_), Vector(p_)};
    pool.split(p_, ThreadPool::parts_for(cost(), 1 + p_ / 512),
               [&](Index first, Index last, Index) {
                 double *l1 = norms.l1.data(), *l2 = norms.l2.data();
                 for (const T* row = entries_; row < entries_ + n_ * p_; row += p_) {
#pragma omp simd
                   for (Index j = first; j < last; ++j)
                     l1[j] += std::abs(row[j]), l2[j] += square(row[j]);
                 }
                 for (Index j = first; j < last; ++j) l2[j] = std::sqrt(l2[j] + kTiny);
               });
    return norms;
  }

  // Adds the rows from `begin` to `end` to the sums of the columns from `first` to `last`.
  void add_rows(const std::vector<Product>& products, Index begin, Index end, Index first,
                Index last, double* sums) const {
    constexpr Index kRows = 6;
    for (; begin < end; begin += begin + kRows <= end ? kRows : 1) {
      for (Index k = 0; k < count(products); ++k) {
        const double* r = products[k].r;
        begin + kRows <= end ? add_some<kRows>(r, begin, first, last, sums + k * p_)
                             : add_some<1>(r, begin, first, last, sums + k * p_);
      }
    }
  }

  template <Index kRows>
  void add_some(const double* r, Index row, Index first, Index last, double* sums) const {
    const T* entries = entries_ + row * p_;
    const Index stride = p_;
    double scales[kRows];
    std::copy_n(r + row, kRows, scales);
#pragma omp simd
    for (Index j = first; j < last; ++j) {
      double total = sums[j];
      for (Index i = 0; i < kRows; ++i) total += scales[i] * entries[i * stride + j];
      sums[j] = total;
    }
  }

  const T* entries_;
  Index n_, p_;
  mutable ColumnStore<T> store_;
};

}  // namespace

std::unique_ptr<Matrix> dense_matrix(const MatrixData& X, bool intercept, const Numbers& weights) {
  require(X.values.size() == X.rows * X.cols, "X.values", "does not have n × p entries.");
  if (X.values.type == Type::kFloat) return std::make_unique<Dense<float>>(X, intercept, weights);
  return std::make_unique<Dense<double>>(X, intercept, weights);
}

}  // namespace jaxprox
