// What the engine takes from Eigen: products, factorisations, and vectorised exp and log.
#pragma once

#include "core/base.h"

namespace jaxprox {

// Part of a matrix that is stored by columns.
struct Block {
  double* data;
  Index rows, cols, stride;

  double& operator()(Index i, Index j) const { return data[i + j * stride]; }
  // Of a symmetric matrix of which only the lower triangle is stored.
  double symmetric(Index i, Index j) const { return (*this)(std::max(i, j), std::min(i, j)); }
  Block part(Index i, Index j, Index height, Index width) const {
    return {data + i + j * stride, height, width, stride};
  }
};

// `out += aᵀ b`.
void add_product(Block a, Block b, Block out);

// `out −= a bᵀ`.
void subtract_outer(Block a, Block b, Block out);

// Given the Cholesky factor in the first `known` columns and rows of a lower triangle, and the
// matrix itself in its other rows, finishes the factor. False if it is not positive definite.
bool finish_cholesky(Block triangle, Index known);

// `v = L⁻¹ v` and `v = L⁻ᵀ v`.
void solve_lower(Block triangle, double* v);
void solve_upper(Block triangle, double* v);

// `rows = rows L⁻ᵀ`.
void solve_right(Block triangle, Block rows);

// The first columns of `(L Lᵀ)⁻¹`, as many as `out` has.
void leading_inverse(Block triangle, Block out);

// A few rows' worth of numbers, aligned so that each is computed alike on every run.
struct alignas(64) Batch {
  static constexpr Index kSize = 256;
  double values[kSize];

  double& operator[](Index i) { return values[i]; }
  void exp(Index n);
  void log(Index n);
};

// A square matrix that can grow and shrink in place.
class Square {
 public:
  Index size() const { return size_; }
  Block block() { return {entries_.data(), size_, size_, stride_}; }
  double* column(Index j) { return &entries_[j * stride_]; }
  void resize(Index size);

 private:
  Scratch<double> entries_;
  Index size_ = 0, stride_ = 0;
};

}  // namespace jaxprox
