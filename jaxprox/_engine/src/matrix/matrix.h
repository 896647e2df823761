// The design matrix, dense or sparse.
#pragma once

#include "core/arguments.h"
#include "matrix/algebra.h"
#include "matrix/float32_copy.h"

namespace jaxprox {

// The argument `X`: dense rows, or with `indices` and `starts` compressed columns.
struct MatrixData {
  MatrixData() = default;
  explicit MatrixData(const Arguments& in)
      : rows(in.size("n")),
        cols(in.size("p")),
        values(in.numbers("X.values")),
        indices(in.span<const std::uint32_t>("X.indices")),
        starts(in.span<const std::uint32_t>("X.starts")) {
    require(rows > 0 && cols > 0 && values.type != Type::kBool, "X", "is empty, or not of floats.");
  }
  bool is_sparse() const { return starts.size() > 0; }

  Index rows = 0, cols = 0;
  Numbers values;
  Span<const std::uint32_t> indices, starts;
};

// One solve's access to single columns. Vectors have one entry for each row.
class Columns {
 public:
  virtual ~Columns() = default;

  // Makes these columns ready for use.
  virtual void hold(const Indices& columns, ThreadPool& pool) = 0;
  // A hint that one column will be read `soon`, and another `later`.
  virtual void expect(Index /*soon*/, Index /*later*/) const {}
  // The constant subtracted from a column to avoid cancellation. The intercept absorbs it.
  virtual double shift(Index) const { return 0; }

  virtual double dot(Index j, const double* v) const = 0;
  virtual double dot(Index j, const double* weights, const double* v) const = 0;
  virtual double inner(Index j, Index other, const double* weights) const = 0;

  // `dot` for several columns, with a pool if there is one to spare.
  virtual void dots(Span<const Index> columns, const double* v, double* out,
                    ThreadPool* pool) const = 0;
  // `v += weights · Σ_k scales[k] · column columns[k]`, where null weights stand for ones.
  virtual void add(Span<const Index> columns, const double* scales, const double* weights,
                   double* v, ThreadPool& pool) const = 0;

  // `out = Σ_k scales[k] · column columns[k]`.
  virtual void combine(const Indices& columns, const Vector& scales, double* out,
                       ThreadPool& pool) const = 0;
  // `out = Aᵀ diag(weights) B`. If `a` is `b` itself, only the lower triangle is certain.
  virtual void cross(const Indices& a, const Indices& b, const double* weights, Block out,
                     ThreadPool& pool) = 0;

  // Whether `hold` makes copies.
  virtual bool is_copied() const { return false; }
  virtual std::unique_ptr<RowCopy> row_copy(const Indices& columns, const Vector& sizes,
                                            ThreadPool& pool) const = 0;

  virtual double cost(Index j) const = 0;
  // The cost of `cross`, given those of reading its two sides. `solver/cost_model.h` has the unit.
  virtual double cross_cost(double a, double b) const = 0;
};

// Asks for `out[j · stride] = (Xᵀ r)_j`.
struct Product {
  const double* r;
  double* out;
  Index stride;
};

// Of each column.
struct Norms {
  Vector l1, l2;
};

// Any number of threads may use one at once.
class Matrix {
 public:
  explicit Matrix(const MatrixData& data) : data(data) {}
  virtual ~Matrix() = default;

  // Computes all the products in one pass over the data.
  virtual void correlate(const std::vector<Product>& products, ThreadPool& pool) const = 0;
  virtual std::unique_ptr<Columns> columns() const = 0;
  virtual double cost() const = 0;
  virtual double bytes() const = 0;

  const Norms& norms(ThreadPool& pool) const {
    const std::lock_guard<std::mutex> lock(measuring_);
    if (norms_.l1.empty()) norms_ = measure(pool);
    return norms_;
  }

  const MatrixData data;
  std::shared_ptr<void> storage;  // of `data`, unless the caller owns it

 private:
  virtual Norms measure(ThreadPool& pool) const = 0;

  mutable std::mutex measuring_;
  mutable Norms norms_;
};

// Beside an `intercept`, dense columns may be centred on the rows that have `weights`, if given.
std::unique_ptr<Matrix> dense_matrix(const MatrixData& X, bool intercept, const Numbers& weights);
std::unique_ptr<Matrix> sparse_matrix(const MatrixData& X, ThreadPool& pool);
// A sparse copy of a dense `X`. Null if over `density` of it is non-zero, or a column needs
// centring.
std::unique_ptr<Matrix> compressed_matrix(const MatrixData& X, double density, bool intercept,
                                          const Numbers& weights, ThreadPool& pool);

}  // namespace jaxprox
