// The log determinant and its derivatives, at the cost of the matrix's connected components.
#include "components.h"
#include "lines.h"
#include "sweeps.h"

namespace jaxprox::kernels {
namespace {

constexpr Index kPanel = 64;
constexpr Index kMaxColumnSweeps = 60, kSureSweeps = 10, kMaxLassoSweeps = 100;
constexpr double kLassoAccuracy = 0.03;

Numbers filled(Numbers out, double value) {
  for (Index e = 0; e < out.size(); ++e) out.set(e, value);
  return out;
}

double row_dot(const double* a, const double* b, Index size) {
  return sum(size, [=](Index k) { return a[k] * b[k]; });
}

// For each variable of a component, the chosen entries of its row up to the diagonal.
std::vector<Indices> chosen_entries(const Component& part, const Numbers& chosen) {
  std::vector<Indices> rows(part.size());
  part.each([&](Index a, Index b, Index slot) {
    if (chosen[slot] != 0) rows[a].push_back(b);
  });
  return rows;
}

// Block coordinate ascent on the dual of one component: a lasso for each column of `W` in turn.
// Reference: Friedman, Hastie and Tibshirani, "Sparse Inverse Covariance Estimation with the
// Graphical Lasso".
class ColumnLassos {
 public:
  ColumnLassos(const Component& part, const Numbers& S, const Numbers& reach, const Numbers& W,
               const Numbers& X)
      : size_(part.size()), S_(part, S), reach_(part, reach), W_(part, W), X_(part, X) {}

  // Sweeps until the duality gap seems to be `allowed`, or falls too slowly.
  void solve(double allowed) {
    double last_gap = kInfinity;
    for (Index sweep = 0; sweep < kMaxColumnSweeps; ++sweep) {
      double gap = 0;
      for (Index j = 0; j < size_; ++j) gap += regress(j);
      if (!(gap > allowed) || (sweep >= kSureSweeps && !(gap < 0.9 * last_gap))) return;
      last_gap = gap;
    }
  }

  double precision(Index a, Index b) {
    return X_[a][b] == 0 || X_[b][a] == 0 ? 0 : (X_[a][b] + X_[b][a]) / 2;
  }

 private:
  // `min ½ βᵀWβ − sᵀβ + Σ reach_k |β_k|` with `β_j = 0`; then `W β` is the new column.
  double regress(Index j) {
    const double *s = S_[j], *l1 = reach_[j];
    double* row = X_[j];
    beta_.resize(size_), slope_.resize(size_), wanted_.clear();
    for (Index k = 0; k < size_; ++k) beta_[k] = k == j ? 0 : -row[k] / row[j], slope_[k] = -s[k];
    for (Index k = 0; k < size_; ++k) move(k, beta_[k]);
    for (Index k = 0; k < size_; ++k) {
      if (k != j && (beta_[k] != 0 || std::abs(slope_[k]) > l1[k])) wanted_.push_back(k);
    }
    before_ = slope_;
    Sweeps sweeps({kLassoAccuracy});
    sweeps.run(kMaxLassoSweeps, [&] {
      shuffle(wanted_, random_);
      for (Index k : wanted_) {
        move(k, sweeps.step({l1[k], 0, -kInfinity, kInfinity}, beta_[k], slope_[k], W_[k][k]));
      }
    });
    for (Index k = 0; k < size_; ++k) {
      if (k != j) W_[k][j] = W_[j][k] = slope_[k] + s[k];
    }
    const double diagonal = 1 / (W_[j][j] - row_dot(W_[j], beta_.data(), size_));
    for (Index k = 0; k < size_; ++k) row[k] = k == j ? diagonal : -beta_[k] * diagonal;
    return sum(size_, [&](Index k) { return std::abs(row[k] * (slope_[k] - before_[k])); });
  }

  void move(Index k, double change) {
    if (change != 0) add_scaled(slope_.data(), change, W_[k], size_);
  }

  Index size_;
  Symmetric S_, reach_, W_, X_;
  Vector beta_, slope_, before_;
  Indices wanted_;
  std::minstd_rand random_;
};

}  // namespace

void log_determinant(Call& call) {
  const Numbers A = call.in.numbers();
  double total = 0;
  for (const Component& part : components(A.size(), [&](Index e) { return A[e] != 0; })) {
    Symmetric factor(part, A);
    if (!finish_cholesky(factor.block(), 0)) total = kNaN;
    for (Index k = 0; k < part.size(); ++k) total += 2 * std::log(factor[k][k]);
  }
  call.out.numbers(1).set(0, total);
}

void inverse(Call& call) {
  const Numbers A = call.in.numbers(), out = filled(call.out.numbers(A.size()), 0);
  for (const Component& part : components(A.size(), [&](Index e) { return A[e] != 0; })) {
    const Index size = part.size();
    Symmetric factor(part, A);
    if (!finish_cholesky(factor.block(), 0)) return void(filled(out, kNaN));
    // Below the diagonal, a panel of the inverse depends only on the factor's later rows.
    call.team.each((size + kPanel - 1) / kPanel, 0.1 * size * size * size, [&](Index k) {
      const Index first = k * kPanel, height = size - first, width = std::min(kPanel, height);
      Vector storage(height * width);
      const Block panel{storage.data(), height, width, height};
      leading_inverse(factor.block().part(first, first, height, height), panel);
      for (Index a = 0; a < height; ++a) {
        for (Index b = 0; b < std::min(width, a + 1); ++b) {
          out.set(part.slot(first + a, first + b), panel(a, b));
        }
      }
    });
  }
}

// `W M W` at the chosen entries, for an `M` that is zero at the others.
void sandwich(Call& call) {
  const Numbers outer = call.in.numbers(), M = call.in.numbers(outer.size());
  const Numbers chosen = call.in.numbers(M.size()), out = filled(call.out.numbers(M.size()), 0);
  auto linked = [&](Index e) { return chosen[e] != 0 || outer[e] != 0; };
  for (const Component& part : components(M.size(), linked)) {
    const Index size = part.size();
    const std::vector<Indices> lower = chosen_entries(part, chosen);
    std::vector<Indices> both = lower;
    double work = 0;
    for (Index a = 0; a < size; ++a) {
      for (Index b : lower[a]) {
        if (b != a) both[b].push_back(a);
        work += size;
      }
    }
    Symmetric W(part, outer), product(size);
    call.team.each(size, 2 * work, [&](Index a) {
      for (Index b : both[a]) {
        if (const double scale = M[part.slot(a, b)]) add_scaled(product[a], scale, W[b], size);
      }
    });
    product.each_pair([](double& a, double& b) { std::swap(a, b); });
    call.team.each(size, work, [&](Index a) {
      for (Index b : lower[a]) out.set(part.slot(a, b), row_dot(product[a], W[b], size));
    });
  }
}

// Coordinate descent on `D ↦ W D W`, which keeps `D W` for the move `D` so far.
// Reference: Hsieh, Sustik, Dhillon and Ravikumar, "Sparse Inverse Covariance Matrix Estimation
// Using Quadratic Approximation".
void kronecker_sweeps(Call& call) {
  struct Part {
    const Component& own;
    std::vector<Indices> rows;
    Symmetric W, product;
  };
  Arrays& in = call.in;
  const Numbers start = in.numbers();
  const Index slots = start.size();
  const Numbers slope = in.numbers(slots), curvatures = in.numbers(slots);
  const Numbers outer = in.numbers(slots), chosen = in.numbers(slots);
  const Terms terms(in, slots);
  Sweeps sweeps(Accuracy::read(in, epsilon_of(start)));
  Vector x(slots), column;
  for (Index e = 0; e < slots; ++e) x[e] = start[e];
  const auto found = components(slots, [&](Index e) { return chosen[e] != 0 || outer[e] != 0; });
  std::vector<Part> parts;
  for (const Component& own : found) {
    parts.push_back({own, chosen_entries(own, chosen), {own, outer}, Symmetric(own.size())});
  }
  std::minstd_rand random;
  const bool met = sweeps.run(in.size(), [&] {
    for (auto& [own, rows, W, product] : parts) {
      const Index size = own.size();
      Indices order = range(0, size);
      shuffle(order, random);
      column.resize(size);
      for (Index a : order) {
        // A row's entries all read one column of the product, so that is copied out once.
        for (Index k = 0; k < size; ++k) column[k] = product[k][a];
        shuffle(rows[a], random);
        for (Index b : rows[a]) {
          const Index e = own.slot(a, b);
          const double share = a == b ? 0.5 : 1;
          const double pull = slope[e] + 2 * share * row_dot(W[b], column.data(), size);
          const double change = share * sweeps.step(terms[e], x[e], pull, curvatures[e]);
          if (change == 0) continue;
          add_scaled(product[a], change, W[b], size);
          add_scaled(product[b], change, W[a], size);
          column[a] = product[a][a], column[b] = product[b][a];
        }
      }
    }
  });
  call.out.numbers(slots).copy(0, x);
  call.out.numbers(1).set(0, met);
}

void column_sweeps(Call& call) {
  const Numbers S = call.in.numbers(), reach = call.in.numbers(S.size());
  const Numbers W = call.in.numbers(S.size()), X = call.in.numbers(S.size());
  const double allowed = call.in.number() / std::sqrt(2.0 * S.size());  // for each variable
  const Numbers out = filled(call.out.numbers(S.size()), 0);
  const auto parts =
      components(S.size(), [&](Index e) { return std::abs(S[e]) > reach[e] || reach[e] == 0; });
  call.team.run(count(parts), [&](Index k) {
    ColumnLassos lassos(parts[k], S, reach, W, X);
    lassos.solve(allowed * parts[k].size());
    parts[k].each([&](Index a, Index b, Index slot) { out.set(slot, lassos.precision(a, b)); });
  });
}

}  // namespace jaxprox::kernels
