// The design matrix, dense or sparse.
#pragma once

#include <mutex>

#include "algebra.h"
#include "request.h"
#include "rough_copy.h"
#include "team.h"

namespace jaxprox {

// Costs here and elsewhere are in units of one dense entry read from the cache.

// One solve's access to single columns. Vectors have one entry for each row.
class Columns {
 public:
  virtual ~Columns() = default;

  // Makes these columns ready for use.
  virtual void hold(const Indices& columns, Team& team) = 0;
  // A hint that one column will be read `soon`, and another `later`.
  virtual void expect(Index /*soon*/, Index /*later*/) const {}
  // What has been taken from each entry of a column, for an intercept to make up.
  virtual double shift(Index) const { return 0; }

  virtual double dot(Index j, const double* v) const = 0;
  virtual double dot(Index j, const double* weights, const double* v) const = 0;
  virtual double inner(Index j, Index other, const double* weights) const = 0;

  // `dot` for several columns, with a team if there is one to spare.
  virtual void dots(Span<const Index> columns, const double* v, double* out, Team* team) const = 0;
  // `v += weights · Σ_k scales[k] · column columns[k]`, where null weights stand for ones.
  virtual void add(Span<const Index> columns, const double* scales, const double* weights,
                   double* v, Team& team) const = 0;

  // `out = Σ_k scales[k] · column columns[k]`.
  virtual void combine(const Indices& columns, const Vector& scales, double* out,
                       Team& team) const = 0;
  // `out = Aᵀ diag(weights) B`. If `a` is `b` itself, only the lower triangle is certain.
  virtual void cross(const Indices& a, const Indices& b, const double* weights, Block out,
                     Team& team) = 0;

  // Whether `hold` makes copies. Only such columns have a rough copy too.
  virtual bool is_copied() const { return false; }
  virtual std::unique_ptr<RoughCopy> rough_copy(const Indices&, const Vector& /*sizes*/,
                                                Team&) const {
    return nullptr;
  }

  virtual double cost(Index j) const = 0;
  // Of `cross`, for each pair of entries in a row, given the costs of the two sides.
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
  virtual ~Matrix() = default;

  // Works them all out in one pass over the data.
  virtual void correlate(const std::vector<Product>& products, Team& team) const = 0;
  virtual std::unique_ptr<Columns> columns() const = 0;
  virtual double cost() const = 0;
  virtual double bytes() const = 0;

  const Norms& norms(Team& team) const {
    const std::lock_guard<std::mutex> lock(measuring_);
    if (norms_.l1.empty()) norms_ = measure(team);
    return norms_;
  }

 private:
  virtual Norms measure(Team& team) const = 0;

  mutable std::mutex measuring_;
  mutable Norms norms_;
};

inline double max_gram_bytes(const Matrix& X) { return std::max<double>(X.bytes() / 2, 32 << 20); }

std::unique_ptr<Matrix> dense_matrix(const Request& request);
std::unique_ptr<Matrix> sparse_matrix(const Request& request, Team& team);

}  // namespace jaxprox
