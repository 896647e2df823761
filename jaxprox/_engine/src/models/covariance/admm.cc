// Over-relaxed ADMM (Boyd et al. 2011) on the Newton model of a log determinant. The Hessian is
// diagonal in the eigenvectors of `X`, so a nearly singular `X` does not slow it down.
#include <Eigen/Eigenvalues>

#include "models/covariance/kronecker.h"

namespace jaxprox::covariance {
namespace {

using Dense = Eigen::MatrixXd;

constexpr double kRho = 4, kRelaxation = 1.7;  // for a matrix with a unit diagonal
constexpr Index kStepsPerCheck = 10, kMaxSteps = 1000;

// `aᵀ b`.
Dense product(const Dense& a, const Dense& b, ThreadPool& pool) {
  const Index n = a.rows(), parts = ThreadPool::parts_for(0.1 * n * n * n, n / 32);
  Dense out = Dense::Zero(n, n);
  auto columns = [n](const Dense& matrix, Index begin, Index end) {
    return Block{const_cast<double*>(matrix.data()) + begin * n, n, end - begin, n};
  };
  pool.split(n, parts, [&](Index begin, Index end, Index) {
    add_product(columns(a, 0, n), columns(b, begin, end), columns(out, begin, end));
  });
  return out;
}

// `Qᵀ M Q` for a symmetric `M`.
Dense rotated(const Dense& M, const Dense& Q, ThreadPool& pool) {
  return product(product(M, Q, pool), Q, pool);
}

}  // namespace

std::pair<Vector, bool> admm(const Symmetric& X, const Pattern& entries, const Vector& gradient,
                             const Vector& l1, double accuracy, ThreadPool& pool) {
  const Index size = X.size();
  auto scale = [&](Index a, Index b) { return std::sqrt(X[a][a]) * std::sqrt(X[b][b]); };
  const Dense centre =
      Dense::NullaryExpr(size, size, [&](Index a, Index b) { return X[a][b] / scale(a, b); });
  Dense G = Dense::Zero(size, size), lambda = Dense::Constant(size, size, kInfinity);
  for (Index e = 0; e < count(entries); ++e) {
    const auto [a, b] = entries[e];
    G(a, b) = G(b, a) = gradient[e] * scale(a, b) / entries[e].multiplicity();
    lambda(a, b) = lambda(b, a) = l1[e] * scale(a, b) / entries[e].multiplicity();
  }
  const Eigen::SelfAdjointEigenSolver<Dense> eigen(centre);
  const Dense Q = eigen.eigenvectors(), Qt = Q.transpose();
  auto inverse = [&](Index a) { return 1 / std::max(eigen.eigenvalues()[a], kEpsilon); };
  const Dense hessian_diagonal =
      Dense::NullaryExpr(size, size, [&](Index a, Index b) { return inverse(a) * inverse(b); });

  // `U` is a subgradient of the penalty at `Z`.
  Dense Z = centre, best = centre, U = (kRho * centre - G).cwiseMin(lambda).cwiseMax(-lambda);
  double best_gain = 0;
  bool done = false;
  for (Index step = 1; step <= kMaxSteps && !done; ++step) {
    Dense move = rotated(kRho * (Z - centre) - G - U, Q, pool);
    move.array() /= hessian_diagonal.array() + kRho;
    move = rotated(move, Qt, pool);
    for (Index b = 0; b < size; ++b) {
      for (Index a = b; a < size; ++a) {
        const double relaxed = Z(a, b) + kRelaxation * (centre(a, b) - Z(a, b) + move(a, b));
        const double v = kRho * relaxed + U(a, b);
        U(a, b) = U(b, a) = clip(v, -lambda(a, b), lambda(a, b));
        Z(a, b) = Z(b, a) = (v - U(a, b)) / kRho;
      }
    }
    if (step % kStepsPerCheck != 0) continue;
    move = rotated(Z - centre, Q, pool);
    const Dense subgradient = rotated(G + U, Q, pool);
    double gain = 0, gap = 0;
    for (Index k = 0; k < size * size; ++k) {
      const double rise = std::abs(Z(k)) - std::abs(centre(k));
      gain -= G(k) * (Z(k) - centre(k)) + hessian_diagonal(k) * square(move(k)) / 2;
      if (rise != 0) gain -= lambda(k) * rise;
      gap += square(hessian_diagonal(k) * move(k) + subgradient(k)) / hessian_diagonal(k) / 2;
    }
    if (gain > best_gain) best_gain = gain, best = Z;
    done = gap <= accuracy * gain;
  }
  Vector x;
  for (const auto [a, b] : entries) x.push_back(best_gain > 0 ? best(a, b) * scale(a, b) : X[a][b]);
  return {x, done};
}

}  // namespace jaxprox::covariance
