#include "matrix/algebra.h"

#include <Eigen/Cholesky>
#include <Eigen/Core>

namespace jaxprox {
namespace {

using View = Eigen::Map<Eigen::MatrixXd, Eigen::Unaligned, Eigen::OuterStride<>>;
using Values = Eigen::Map<Eigen::ArrayXd, Eigen::Aligned64>;

View view(Block b) { return View(b.data, b.rows, b.cols, Eigen::OuterStride<>(b.stride)); }

// Eigen orders some sums by the address of an operand, which in its own vectors never varies.
template <class Triangle>
void solve(const Triangle& triangle, double* v) {
  Eigen::Map<Eigen::VectorXd> given(v, triangle.rows());
  Eigen::VectorXd own = given;
  triangle.solveInPlace(own);
  given = own;
}

}  // namespace

void add_product(Block a, Block b, Block out) {
  view(out).noalias() += view(a).transpose() * view(b);
}

void subtract_outer(Block a, Block b, Block out) {
  view(out).noalias() -= view(a) * view(b).transpose();
}

bool finish_cholesky(Block triangle, Index known) {
  const Index added = triangle.rows - known;
  const Block border = triangle.part(known, 0, added, known);
  View corner = view(triangle.part(known, known, added, added));
  if (known > 0) {
    const View factor = view(triangle.part(0, 0, known, known));
    Eigen::MatrixXd solved = view(border).transpose();
    if (added < 4) {  // packing the factor would cost more than these solves
      for (Index j = 0; j < added; ++j) solve(factor.triangularView<Eigen::Lower>(), &solved(0, j));
    } else {
      factor.triangularView<Eigen::Lower>().solveInPlace(solved);
    }
    view(border) = solved.transpose();
    corner.selfadjointView<Eigen::Lower>().rankUpdate(view(border), -1);
  }
  Eigen::Ref<Eigen::MatrixXd> in_place(corner);
  return Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>>(in_place).info() == Eigen::Success;
}

void solve_lower(Block triangle, double* v) {
  const View factor = view(triangle);
  solve(factor.triangularView<Eigen::Lower>(), v);
}

void solve_upper(Block triangle, double* v) {
  const View factor = view(triangle);
  solve(factor.transpose().triangularView<Eigen::Upper>(), v);
}

void solve_right(Block triangle, Block rows) {
  const View factor = view(triangle);
  factor.transpose().triangularView<Eigen::Upper>().solveInPlace<Eigen::OnTheRight>(view(rows));
}

void leading_inverse(Block triangle, Block out) {
  const View factor = view(triangle);
  Eigen::MatrixXd columns = Eigen::MatrixXd::Identity(out.rows, out.cols);
  factor.triangularView<Eigen::Lower>().solveInPlace(columns);
  factor.transpose().triangularView<Eigen::Upper>().solveInPlace(columns);
  view(out) = columns;
}

void Batch::exp(Index n) { Values(values, n) = Values(values, n).exp(); }
void Batch::log(Index n) { Values(values, n) = Values(values, n).log(); }

void Square::resize(Index size) {
  if (size > stride_) {
    // An odd number of cache lines, so that the entries of a row do not evict each other.
    const Index stride = ((size + size / 4) / 8 + 1) * 8 | 8;
    Scratch<double> larger(stride * stride);
    for (Index j = 0; j < size_; ++j) std::copy_n(column(j), size_, &larger[j * stride]);
    entries_.swap(larger);
    stride_ = stride;
  }
  size_ = size;
}

}  // namespace jaxprox
