#include "matrix/multiplier.h"

#include <Eigen/Core>

namespace jaxprox {
namespace {

using Place = std::uint32_t;

constexpr Index kTileEntries = 16384;  // of `X`, which stay in the cache between the two products
constexpr Index kTileOfRows = 3072;    // entries of `u`, which fit in the nearest cache
constexpr Index kEntriesPerSum = 32;   // that a part has to read for each entry of its own result

template <int kWidth>
using Lanes = Eigen::Array<double, kWidth, 1>;

// Calls `visit(lanes, first)` for strips of the `width`, each narrow enough for the registers.
template <class Visit>
void each_strip(Index width, Visit visit) {
  for (Index first = 0; first < width; first += 20) {
    switch (width - first) {
      case 1:
        visit(std::integral_constant<int, 1>(), first);
        break;
      case 4:
        visit(std::integral_constant<int, 4>(), first);
        break;
      case 8:
        visit(std::integral_constant<int, 8>(), first);
        break;
      case 12:
        visit(std::integral_constant<int, 12>(), first);
        break;
      case 16:
        visit(std::integral_constant<int, 16>(), first);
        break;
      default:
        visit(std::integral_constant<int, 20>(), first);
    }
  }
}

// Compressed columns. `own` has an entry for each of them, and `other` one for each row.
template <class T>
struct Compressed {
  const T* values;
  const Place *places, *starts, *stops;

  template <bool kAdds>
  void gather(Index begin, Index end, Index width, const double* other, double* own) const {
    each_strip(width, [&](auto lanes, Index first) {
      using L = Lanes<decltype(lanes)::value>;
      for (Index k = begin; k < end; ++k) {
        auto term = [&](Index e) {
          return double{values[e]} * L::Map(other + places[e] * width + first);
        };
        L even = kAdds ? L(L::Map(own + k * width + first)) : L(L::Zero()), odd = L::Zero();
        Index e = starts[k];
        const Index stop = stops[k];
        for (; e + 1 < stop; e += 2) even += term(e), odd += term(e + 1);
        if (e < stop) even += term(e);
        L::Map(own + k * width + first) = even + odd;
      }
    });
  }

  void scatter(Index begin, Index end, Index width, const double* own, double* other) const {
    each_strip(width, [&, values = values, places = places](auto lanes, Index first) {
      using L = Lanes<decltype(lanes)::value>;
      double* const target = other + first;
      const Index stride = width;
      for (Index k = begin; k < end; ++k) {
        const L scales = L::Map(own + k * stride + first);
        for (Index e = starts[k], stop = stops[k]; e < stop; ++e)
          L::Map(target + places[e] * stride) += double{values[e]} * scales;
      }
    });
  }
};

// The same two products for dense rows, whose `own` entries are those of the rows. A few rows at a
// time share each load of `other`.
template <class T>
struct DenseRows {
  const T* values;
  Index p;

  static Lanes<8> eight(const T* a) {
    return Eigen::Array<T, 8, 1>::Map(a).template cast<double>();
  }

  template <class Kernel>
  void each_tile(Index begin, Index end, Index width, Kernel kernel) const {
    each_strip(width, [&](auto lanes, Index first) {
      constexpr int kRows = decltype(lanes)::value <= 12 ? 4 : 2;
      Index i = begin;
      for (; i + kRows <= end; i += kRows)
        kernel(lanes, std::integral_constant<int, kRows>(), i, first);
      for (; i < end; ++i) kernel(lanes, std::integral_constant<int, 1>(), i, first);
    });
  }

  void gather(Index begin, Index end, Index width, const double* other, double* own) const {
    each_tile(begin, end, width, [&](auto lanes, auto rows, Index i, Index first) {
      constexpr int kWidth = decltype(lanes)::value, kRows = decltype(rows)::value;
      const T* a = values + i * p;
      using L = Lanes<kWidth == 1 ? 8 : kWidth>;  // one vector is taken eight entries at a time
      L sums[kRows];
      for (L& entry : sums) entry.setZero();
      if constexpr (kWidth == 1) {
        Index j = 0;
        for (; j + 8 <= p; j += 8) {
          for (int r = 0; r < kRows; ++r) sums[r] += eight(a + r * p + j) * L::Map(other + j);
        }
        for (int r = 0; r < kRows; ++r) {
          own[i + r] = sums[r].sum();
          for (Index k = j; k < p; ++k) own[i + r] += a[r * p + k] * other[k];
        }
      } else {
        for (Index j = 0; j < p; ++j) {
          for (int r = 0; r < kRows; ++r)
            sums[r] += double{a[r * p + j]} * L::Map(other + j * width + first);
        }
        for (int r = 0; r < kRows; ++r) L::Map(own + (i + r) * width + first) = sums[r];
      }
    });
  }

  void scatter(Index begin, Index end, Index width, const double* own, double* other) const {
    each_tile(begin, end, width, [&](auto lanes, auto rows, Index i, Index first) {
      constexpr int kWidth = decltype(lanes)::value, kRows = decltype(rows)::value;
      using L = Lanes<kWidth>;
      const T* const a = values + i * p;
      double* const target = other + first;
      const Index cols = p, stride = width;
      L scales[kRows];
      for (int r = 0; r < kRows; ++r) scales[r] = L::Map(own + (i + r) * width + first);
      if constexpr (kWidth == 1) {
#pragma omp simd
        for (Index j = 0; j < cols; ++j) {
          double total = target[j];
          for (int r = 0; r < kRows; ++r) total += a[r * cols + j] * scales[r][0];
          target[j] = total;
        }
      } else {
        for (Index j = 0; j < cols; ++j) {
          L total = L::Map(target + j * stride);
          for (int r = 0; r < kRows; ++r) total += double{a[r * cols + j]} * scales[r];
          L::Map(target + j * stride) = total;
        }
      }
    });
  }
};

// Each part of a product scatters into a result of its own. The first is the caller's.
class PartialSums {
 public:
  PartialSums(Index parts, Index size) : parts_(parts), size_(size), others_((parts - 1) * size) {}

  Index parts() const { return parts_; }
  Index size() const { return size_; }
  double* zeroed(Index part, double* result) {
    double* own = part == 0 ? result : &others_[(part - 1) * size_];
    return std::fill_n(own, size_, 0.0), own;
  }
  void add_up(Index begin, Index end, double* result) const {
    for (Index k = 0; k + 1 < parts_; ++k)
      add_scaled(result + begin, 1.0, others_.data() + k * size_ + begin, end - begin);
  }

 private:
  Index parts_, size_;
  Scratch<double> others_;
};

Index parts_of_scatter(double entries, Index places, Index width) {
  return ThreadPool::parts_for(2 * entries * width, clip(entries / places / kEntriesPerSum, 2, 16));
}

// For `n` rows in tiles of some `height`. Both products of a tile follow each other, within the
// cache.
template <class Tiles>
void pass_by_tiles(const Tiles& tiles, PartialSums& sums, const double* v, double* u,
                   const Multiplier::OnRows& between, double* out, ThreadPool& pool) {
  pool.split((tiles.n + tiles.height - 1) / tiles.height, sums.parts(),
             [&](Index tile, Index stop, Index part) {
               for (double* own = out ? sums.zeroed(part, out) : nullptr; tile < stop; ++tile) {
                 const Index begin = tile * tiles.height,
                             end = std::min(begin + tiles.height, tiles.n);
                 if (v) tiles.forward(begin, end, v, u);
                 between(begin, end);
                 if (out) tiles.backward(begin, end, u, own);
               }
             });
  if (!out) return;
  pool.split(sums.size(), ThreadPool::parts_for(1.0 * sums.size() * sums.parts()),
             [&](Index begin, Index end, Index) { sums.add_up(begin, end, out); });
}

template <class T>
class ByRows final : public Multiplier {
 public:
  ByRows(const MatrixData& X, Index width)
      : n(X.rows),
        height(std::min(kTileEntries / X.cols, n / 64) / 4 * 4 + 4),
        dense_{static_cast<const T*>(X.values.data), X.cols},
        p_(X.cols),
        width_(width),
        sums_(parts_of_scatter(1.0 * n * p_, p_, width), p_ * width) {}

  void pass(const double* v, double* u, const OnRows& between, double* out,
            ThreadPool& pool) override {
    pass_by_tiles(*this, sums_, v, u, between, out, pool);
  }
  void forward(Index begin, Index end, const double* v, double* u) const {
    dense_.gather(begin, end, width_, v, u);
  }
  void backward(Index begin, Index end, const double* u, double* out) const {
    dense_.scatter(begin, end, width_, u, out);
  }

  void moments(const Vector& weights, Vector& sums, Vector& squares, ThreadPool& pool) override {
    Vector both(2 * p_);
    pool.accumulate(n, sums_.parts(), {both.data(), 2 * p_}, [&](Index i, Index end, double* own) {
      for (const Index p = p_; i < end; ++i) {
        const T* row = dense_.values + i * p;
        const double weight = weights[i];
        if (weight == 0) continue;
#pragma omp simd
        for (Index j = 0; j < p; ++j)
          own[j] += weight * row[j], own[p + j] += weight * row[j] * row[j];
      }
    });
    sums.assign(both.begin(), both.begin() + p_), squares.assign(both.begin() + p_, both.end());
  }

  const Index n, height;

 private:
  DenseRows<T> dense_;
  Index p_, width_;
  PartialSums sums_;
};

template <class T>
class ByColumns final : public Multiplier {
 public:
  ByColumns(const MatrixData& X, Index width)
      : n(X.rows),
        height(std::max<Index>(kTileOfRows / width,
                               kEntriesPerSum * n * (X.cols / (X.starts[X.cols] + 1.0)) + 1)),
        columns_{static_cast<const T*>(X.values.data), X.indices.data, X.starts.data,
                 X.starts.data + 1},
        p_(X.cols),
        width_(width),
        sums_(parts_of_scatter(work(p_), is_tiled() ? p_ : n, width),
              (is_tiled() ? p_ : n) * width) {
    if (!is_tiled()) return;
    edges_.resize(((n + height - 1) / height + 1) * p_);
    for (Index j = 0; j < p_; ++j) {
      const Place *at = columns_.places + columns_.starts[j],
                  *stop = columns_.places + columns_.stops[j];
      for (Index tile = 0; tile * p_ < count(edges_); ++tile) {
        at = std::lower_bound(at, stop, tile * height);
        edges_[tile * p_ + j] = static_cast<Place>(at - columns_.places);
      }
    }
  }

  void forward(Index begin, Index end, const double* v, double* u) const {
    std::fill(u + begin * width_, u + end * width_, 0.0);
    tile_at(begin).scatter(0, p_, width_, v, u);
  }
  void backward(Index begin, Index, const double* u, double* out) const {
    tile_at(begin).template gather<true>(0, p_, width_, u, out);
  }

  void pass(const double* v, double* u, const OnRows& between, double* out,
            ThreadPool& pool) override {
    if (is_tiled()) return pass_by_tiles(*this, sums_, v, u, between, out, pool);
    if (v) {
      split(sums_.parts(), pool, [&](Index begin, Index end, Index part) {
        columns_.scatter(begin, end, width_, v, sums_.zeroed(part, u));
      });
    }
    pool.split(n, ThreadPool::parts_for(16.0 * n * width_), [&](Index begin, Index end, Index) {
      if (v) sums_.add_up(begin * width_, end * width_, u);
      between(begin, end);
    });
    if (!out) return;
    split(ThreadPool::parts_for(work(p_) * width_), pool, [&](Index begin, Index end, Index) {
      columns_.template gather<false>(begin, end, width_, u, out);
    });
  }

  void moments(const Vector& weights, Vector& sums, Vector& squares, ThreadPool& pool) override {
    sums.resize(p_), squares.resize(p_);
    pool.each(p_, 2 * work(p_), [&](Index j) {
      double first = 0, second = 0;
      for (Index e = columns_.starts[j]; e < columns_.starts[j + 1]; ++e) {
        const double term = weights[columns_.places[e]] * columns_.values[e];
        first += term, second += term * columns_.values[e];
      }
      sums[j] = first, squares[j] = second;
    });
  }

  const Index n, height;

 private:
  // Only long columns still have enough entries in each tile.
  bool is_tiled() const { return n >= 4 * height; }
  Compressed<T> tile_at(Index row) const {
    const Place* starts = &edges_[row / height * p_];
    return {columns_.values, columns_.places, starts, starts + p_};
  }

  // Of the columns before `j`. Beginning one costs about as much as a few entries.
  double work(Index j) const { return columns_.starts[j] + 4.0 * j; }

  // Into ranges of columns of equal work, which in text are of very unequal lengths.
  template <class Task>
  void split(Index parts, ThreadPool& pool, Task task) const {
    auto edge = [&](Index part) {
      const Place* first = columns_.starts;
      return std::partition_point(first, first + p_,
                                  [&](const Place& start) {
                                    return work(&start - first) * parts < work(p_) * part;
                                  }) -
             first;
    };
    pool.run(parts, [&](Index part) { task(edge(part), edge(part + 1), part); });
  }

  Compressed<T> columns_;
  Index p_, width_;
  PartialSums sums_;
  std::vector<Place> edges_;  // for each tile, where its entries begin in each column
};

template <class T>
std::unique_ptr<Multiplier> make(const MatrixData& X, Index width) {
  if (X.is_sparse()) return std::make_unique<ByColumns<T>>(X, width);
  return std::make_unique<ByRows<T>>(X, width);
}

}  // namespace

std::unique_ptr<Multiplier> make_multiplier(const Matrix& matrix, Index width) {
  const MatrixData& X = matrix.data;
  return X.values.type == Type::kFloat ? make<float>(X, width) : make<double>(X, width);
}

}  // namespace jaxprox
