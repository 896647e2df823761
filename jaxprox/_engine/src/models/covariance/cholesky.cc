#include "models/covariance/cholesky.h"

namespace jaxprox::covariance {
namespace {

constexpr Index kPanel = 64, kRowsPerTask = 192;
// Elimination goes on while a variable has at most one in this many of the others as neighbours.
constexpr Index kSparse = 4;

// The neighbours of each variable, as bits.
class Graph {
 public:
  explicit Graph(const Symmetric& matrix)
      : words_((matrix.size() + 63) / 64), bits_(matrix.size() * words_), degrees_(matrix.size()) {
    for (Index a = 0; a < matrix.size(); ++a) {
      for (Index first = 0; first < a; first += 64) {
        auto linked = [entries = matrix[a]](Index b) { return entries[b] != 0; };
        const Word word = row(a)[first / 64] = bits_where(first, std::min(first + 64, a), linked);
        each_bit(word,
                 [&](Index bit) { flip(first + bit, a), ++degrees_[first + bit], ++degrees_[a]; });
      }
    }
  }

  Index degree(Index a) const { return degrees_[a]; }

  // Eliminates a variable, whose neighbours become a clique.
  Indices remove(Index a) {
    Indices neighbours;
    for (Index w = 0; w < words_; ++w) {
      each_bit(row(a)[w], [&](Index bit) { neighbours.push_back(64 * w + bit); });
    }
    for (Index b : neighbours) {
      Index degree = -2;
      for (Index w = 0; w < words_; ++w) degree += ones(row(b)[w] |= row(a)[w]);
      flip(b, a), flip(b, b);
      degrees_[b] = degree;
    }
    return neighbours;
  }

 private:
  using Word = std::uint64_t;

  Word* row(Index a) { return &bits_[a * words_]; }
  void flip(Index a, Index b) { row(a)[b / 64] ^= Word{1} << b % 64; }

  Index words_;
  std::vector<Word> bits_;
  Indices degrees_;
};

// Judged by a few rows, to spare a dense matrix the building of its graph.
bool is_dense(const Symmetric& matrix) {
  for (Index a = matrix.size() - 1; a >= matrix.size() / 2; a -= 1 + matrix.size() / 16) {
    if (std::count(matrix[a], matrix[a] + a, 0.0) > a / 4) return false;
  }
  return true;
}

// Left-looking blocked Cholesky, with the rows of each panel in parallel.
bool factorise(Block A, ThreadPool& pool) {
  const Index panel = kPanel * std::clamp<Index>(A.rows / 1000, 1, 3);
  for (Index first = 0; first < A.rows; first += panel) {
    const Index width = std::min(panel, A.rows - first);
    auto each_tile = [&](Index top, auto task) {
      const Index rows = A.rows - top, tiles = (rows + 2 * kRowsPerTask - 1) / kRowsPerTask / 2 * 2;
      pool.split(rows, rows <= kPanel ? 1 : tiles, [&](Index begin, Index end, Index) {
        if (end > begin) task(top + begin, end - begin);
      });
    };
    each_tile(first, [&](Index top, Index rows) {
      subtract_outer(A.part(top, 0, rows, first), A.part(first, 0, width, first),
                     A.part(top, first, rows, width));
    });
    const Block corner = A.part(first, first, width, width);
    if (!finish_cholesky(corner, 0)) return false;
    each_tile(first + width,
              [&](Index top, Index rows) { solve_right(corner, A.part(top, first, rows, width)); });
  }
  return true;
}

}  // namespace

Cholesky::Cholesky(Symmetric matrix, ThreadPool& pool)
    : matrix_(std::move(matrix)), core_(range(0, matrix_.size())) {
  if (!is_dense(matrix_)) {
    Graph graph(matrix_);
    while (!core_.empty() && !std::isnan(log_determinant_)) {
      const auto least = std::min_element(core_.begin(), core_.end(), [&](Index a, Index b) {
        return graph.degree(a) < graph.degree(b);
      });
      if (kSparse * graph.degree(*least) > count(core_)) break;
      pool.check_cancelled();
      eliminate(*least, graph.remove(*least));
      core_.erase(least);
    }
  }
  if (std::isnan(log_determinant_)) return;
  factor_ = Symmetric(count(core_));
  for (Index a = 0; a < count(core_); ++a) {
    for (Index b = 0; b <= a; ++b) factor_[a][b] = matrix_[core_[a]][core_[b]];
  }
  factor_.mirror();
  if (!factorise(factor_.block(), pool)) log_determinant_ = kNaN;
  for (Index k = 0; k < count(core_); ++k) log_determinant_ += 2 * std::log(factor_[k][k]);
}

void Cholesky::eliminate(Index variable, Indices neighbours) {
  const double pivot = matrix_[variable][variable];
  log_determinant_ += pivot > 0 ? std::log(pivot) : kNaN;
  Vector weights(neighbours.size());
  for (Index a = 0; a < count(neighbours); ++a) {
    const double entry = matrix_.lower(neighbours[a], variable);
    double* row = matrix_[neighbours[a]];
    weights[a] = -entry / pivot;
    for (Index b = 0; b <= a; ++b) row[neighbours[b]] += entry * weights[b];
  }
  eliminated_.push_back({variable, std::move(neighbours), std::move(weights), pivot});
}

// Takahashi's recurrence (Erisman and Tinney 1975): the inverse is a covariance, so a variable's
// row follows from its regression on the later ones.
Symmetric Cholesky::inverse(ThreadPool& pool) && {
  const Index size = matrix_.size(), core = count(core_);
  Symmetric& W = matrix_;  // with the core first, and then the others from the last to the first
  // Below the diagonal, a panel of the core's inverse depends only on the factor's later rows.
  pool.each((core + kPanel - 1) / kPanel, 0.1 * core * core * core, [&](Index k) {
    const Index first = k * kPanel, height = core - first;
    leading_inverse(factor_.block().part(first, first, height, height),
                    W.block().part(first, first, height, std::min(kPanel, height)));
  });
  factor_ = Symmetric();
  W.each_pair(core, [](double& lower, double& upper) { lower = upper; });
  if (core == size) return std::move(W);

  Indices place(size);
  for (Index k = 0; k < core; ++k) place[core_[k]] = k;
  for (Index k = core; k < size; ++k) {
    Regression& own = eliminated_[size - 1 - k];
    place[own.variable] = k;
    for (Index& other : own.others) other = place[other];
    double* row = W[k];
    std::fill_n(row, k, 0.0);
    add_rows(W, own.others, own.weights.data(), k, row);
    row[k] = 1 / own.pivot +
             sum(count(own.others), [&](Index a) { return own.weights[a] * row[own.others[a]]; });
    for (Index i = 0; i < k; ++i) W[i][k] = row[i];
  }
  Symmetric restored(size);
  pool.each(size, 2.0 * size * size, [&](Index a) {
    const double* source = W[place[a]];
    for (Index b = 0; b < size; ++b) restored[a][b] = source[place[b]];
  });
  return restored;
}

}  // namespace jaxprox::covariance
