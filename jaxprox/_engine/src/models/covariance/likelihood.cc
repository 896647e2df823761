#include "models/covariance/likelihood.h"

namespace jaxprox::covariance {

std::vector<Indices> Input::components() const {
  Links links(order);
  S.typed([&](const auto* row) {
    for (Index i = 0; i < order; ++i, row += order) {
      if (weights.size() == 1) {
        links.join_where(i, order,
                         [row, t = reach(0)](Index j) { return std::abs(1.0 * row[j]) > t; });
      } else {
        links.join_where(i, order,
                         [&](Index j) { return std::abs(1.0 * row[j]) > reach(i * order + j); });
      }
    }
  });
  return links.components();
}

Symmetric Input::part(const Numbers& matrix, const Indices& variables) const {
  Symmetric own(count(variables));
  for (Index a = 0; a < own.size(); ++a) {
    for (Index b = 0; b < own.size(); ++b) own[a][b] = matrix[variables[a] * order + variables[b]];
  }
  own.each_pair([](double& lower, double& upper) { lower = upper = (lower + upper) / 2; });
  return own;
}

Likelihood::Likelihood(const Input& input, const Indices& variables)
    : S(input.part(input.S, variables)),
      on_diagonal_(size()),
      single_(input.S.type == Type::kFloat) {
  for (Index a = 0; input.penalize_diagonal && a < size(); ++a) {
    S[a][a] += on_diagonal_[a] = input.reach(variables[a] * (input.order + 1));
  }
  if (input.weights.size() == 1) {
    uniform_.assign(size(), input.reach(0));
    return;
  }
  reach_ = input.part(input.weights, variables);
  for (Index a = 0; a < size(); ++a) {
    for (Index b = 0; b < size(); ++b) {
      if (reach_[a][b] != kInfinity) reach_[a][b] *= input.strength;
    }
  }
}

std::pair<Point, Cholesky> Likelihood::evaluate(const SparseSymmetric& X, ThreadPool& pool) const {
  Point point{{}, 0, 0};
  for (Index e = 0; e < count(X.values); ++e) {
    const Entry at = X.entries[e];
    const double x = single_ ? static_cast<float>(X.values[e]) : X.values[e];
    if (x == 0) continue;
    point.X.add(at, x);
    const double linear = at.multiplicity() * S[at.row][at.col] * x;
    const double penalty = at.multiplicity() * reach(at) * std::abs(x);
    point.value += linear + penalty;
    point.magnitude += 2 * std::abs(linear) + penalty;
  }
  Cholesky factor(point.X.dense(size()), pool);
  point.value -= factor.log_determinant();
  if (!std::isfinite(point.value)) point.value = kInfinity;
  point.magnitude += std::abs(point.value);
  return {std::move(point), std::move(factor)};
}

double Likelihood::optimality(const SparseSymmetric& X, const Symmetric& W) const {
  double worst = 0;
  for (Index a = 0; a < size(); ++a) {
    const double *s = S[a], *w = W[a], *reach = reaches(a);
    // No less than this holds on the support too, unless the step would cross zero.
#pragma omp simd reduction(max : worst)
    for (Index b = 0; b < a; ++b) worst = std::max(worst, 2 * (std::abs(s[b] - w[b]) - reach[b]));
  }
  for (Index e = 0; e < count(X.values); ++e) {
    const auto [a, b] = X.entries[e];
    const double x = X.values[e], slope = S[a][b] - W[a][b];
    const double next = a == b ? shrink(x - slope + on_diagonal_[a], on_diagonal_[a])
                               : shrink(x - 2 * slope, 2 * reach({a, b}));
    worst = std::max(worst, std::abs(x - next));
  }
  return worst;
}

double Likelihood::floor(ThreadPool& pool) const {
  double share = 1;
  for (Index a = 0; a < size(); ++a) {
    for (Index b = 0; b < a; ++b) {
      if (S[a][b] != 0) share = std::min(share, reach({a, b}) / std::abs(S[a][b]));
    }
  }
  return bound(1 - 4 * size() * epsilon(), 1 - share, pool);  // rounding must not pass for proof
}

bool Likelihood::is_semidefinite(ThreadPool& pool) const {
  return bound(1 + 4 * size() * epsilon(), 1, pool) > -kInfinity;
}

double Likelihood::bound(double diagonal, double rest, ThreadPool& pool) const {
  Symmetric V(size());
  for (Index a = 0; a < size(); ++a) {
    for (Index b = 0; b <= a; ++b) V[a][b] = (a == b ? diagonal : rest) * S[a][b];
  }
  return bound(std::move(V), pool);
}

bool Likelihood::is_unpenalised() const {
  for (Index a = 0; a < size(); ++a) {
    if (is_penalised({a, a})) return false;
    if (std::any_of(reaches(a), reaches(a) + a, [](double r) { return r != 0; })) return false;
  }
  return true;
}

double Likelihood::bound(Symmetric V, ThreadPool& pool) const {
  const double log_determinant = Cholesky(std::move(V), pool).log_determinant();
  return std::isfinite(log_determinant) ? log_determinant + size() : -kInfinity;
}

}  // namespace jaxprox::covariance
