// Sparse coding: many least-squares problems on one dictionary, each with a small support.
#pragma once

#include "solver/request.h"

namespace jaxprox {

// An active-set method on the shared Gram matrix (feature-sign search; Lee, Battle, Raina and Ng
// 2006). It is set up once for a block of signals, and allocates nothing for each.
class Coder {
 public:
  // `request` is any of the block. The `gram` of its row weights has both its triangles.
  Coder(const Request& request, const Matrix& X, const Block& gram, ThreadPool& pool);

  // Whether the general solver would do nothing else for it than find this one point.
  static bool takes(const Member& member);
  // Solves and reports members that differ only in `y` and `offset`. Leaves in the list those
  // that it could not prove optimal.
  void solve(std::vector<const Member*>& members);

 private:
  double entry(Index i, Index j) const { return gram_(i, j) - means_[i] * means_[j]; }
  void find_gradient(const double* linear);
  Index worst_violator();
  bool factorise(Index known);
  bool solve_face(const double* linear);
  bool find_support(const double* linear);
  bool report(const Member& member, double* signal, double mean);

  const Matrix& X_;
  const Block& gram_;
  ThreadPool& pool_;
  Index n_, p_;
  bool intercept_, usable_ = true;
  Penalty penalty_;
  std::unique_ptr<Columns> columns_;
  Vector weights_, means_;   // of the rows; and of the columns, or zeros without an intercept
  Vector rising_, falling_;  // the gradient that a zero resists in each direction
  Vector ridges_, lengths_;

  Indices support_;
  Vector signs_, values_, target_, factor_, x_, gradient_, excess_;
};

}  // namespace jaxprox
