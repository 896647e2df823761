// Images and one-hot tables come as dense arrays, although most of their entries are zero.
#include "matrix/matrix.h"

namespace jaxprox {
namespace {

constexpr Index kSampledEntries = 2048;
constexpr Index kFewEntries = 1 << 16;  // so few are read from the cache either way

template <class T>
struct Storage {
  Scratch<T> values;
  Scratch<std::uint32_t> rows, starts;
};

// As `ColumnStore::centre` would find it, but for a constant column, whose mean does no harm.
template <class T>
bool needs_centring(const Storage<T>& X, Index j, Index counted, const Numbers& weights) {
  double least = kInfinity, largest = -kInfinity;
  for (Index e = X.starts[j]; counted <= X.starts[j + 1] - X.starts[j] && e < X.starts[j + 1];
       ++e) {
    if (weights.size() > 0 && weights[X.rows[e]] == 0) continue;
    least = std::fmin(least, X.values[e]), largest = std::fmax(largest, X.values[e]);
  }
  return least < largest && largest - least < std::abs(largest + least) / 2;
}

template <class T>
std::unique_ptr<Matrix> compress(MatrixData X, double density, bool intercept,
                                 const Numbers& weights, ThreadPool& pool) {
  const T* entries = static_cast<const T*>(X.values.data);
  const Index n = X.rows, p = X.cols, parts = ThreadPool::parts_for(1.0 * n * p, n / 64);
  std::minstd_rand random;
  Index found = 0;
  for (Index k = 0; k < kSampledEntries; ++k) {
    const Index i = random() % n;
    found += entries[i * p + random() % p] != 0;
  }
  if (found > density * kSampledEntries) return nullptr;

  // Each part of the rows counts its entries in each column, and later fills those places.
  std::vector<std::uint32_t> next(parts * p);
  pool.split(n, parts, [&](Index i, Index end, Index part) {
    for (std::uint32_t* counts = &next[part * p]; i < end; ++i) {
      for (Index j = 0, cols = p; j < cols; ++j) counts[j] += entries[i * cols + j] != 0;
    }
  });
  const auto own = std::make_shared<Storage<T>>();
  own->starts.resize(p + 1);
  Index size = own->starts[0] = 0;
  for (Index j = 0; j < p; own->starts[++j] = size) {
    for (Index part = 0; part < parts; ++part) size += std::exchange(next[part * p + j], size);
  }
  if (size > std::numeric_limits<std::int32_t>::max()) return nullptr;
  own->values.resize(size), own->rows.resize(size);
  pool.split(n, parts, [&](Index i, Index end, Index part) {
    for (Scratch<std::uint32_t> columns(p + 1); i < end; ++i) {
      const T* row = entries + i * p;
      Index m = 0;
      for (Index j = 0, cols = p; j < cols; ++j) columns[m] = j, m += row[j] != 0;
      for (Index k = 0; k < m; ++k) {
        const Index e = next[part * p + columns[k]]++;
        own->values[e] = row[columns[k]], own->rows[e] = i;
      }
    }
  });

  const Index counted = n - sum(weights.size(), [&](Index i) { return weights[i] == 0; });
  for (Index j = 0; intercept && j < p; ++j) {
    if (needs_centring(*own, j, counted, weights)) return nullptr;
  }
  X.values = {own->values.data(), size, X.values.type};
  X.indices = {own->rows.data(), size}, X.starts = {own->starts.data(), p + 1};
  std::unique_ptr<Matrix> matrix = sparse_matrix(X, pool);
  matrix->storage = own;
  return matrix;
}

}  // namespace

std::unique_ptr<Matrix> compressed_matrix(const MatrixData& X, double density, bool intercept,
                                          const Numbers& weights, ThreadPool& pool) {
  if (X.values.size() != X.rows * X.cols || X.values.size() < kFewEntries) return nullptr;
  return (X.values.type == Type::kFloat ? compress<float> : compress<double>)(X, density, intercept,
                                                                              weights, pool);
}

}  // namespace jaxprox
