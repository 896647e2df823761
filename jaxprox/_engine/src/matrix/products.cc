// Products with the chosen columns of a matrix, which holds sparse columns or dense rows.
#include "matrix/csr_view.h"

namespace jaxprox::operations {
namespace {

constexpr double kCostOfEntry = 2.5;

template <class T>
void combine_columns(const CsrView<T>& X, const Indices& chosen, const T* x, Index width, T* out,
                     ThreadPool& pool) {
  Indices used;
  for (Index j : chosen) {
    if (std::any_of(x + j * width, x + (j + 1) * width, [](T a) { return a != 0; })) {
      used.push_back(j);
    }
  }
  // Each part adds into a result of its own, so the parts are few. They get equal work.
  const double entries = X.entries(used);
  const Index parts = ThreadPool::parts_for(kCostOfEntry * entries * width,
                                            entries > 16.0 * X.cols() && width == 1 ? 8 : 2);
  Indices edges{0};
  double before = 0;
  for (Index k = 0; k < count(used) && count(edges) < parts; ++k) {
    before += X.start(used[k] + 1) - X.start(used[k]);
    if (before * parts >= entries * count(edges)) edges.push_back(k + 1);
  }
  edges.resize(parts + 1, count(used));
  pool.accumulate<T>(parts, parts, {out, X.cols() * width}, [&](Index part, Index, T* own) {
    for (Index k = edges[part]; k < edges[part + 1]; ++k) {
      const T* scales = x + used[k] * width;
      if (width == 1) {
        X.each(used[k], [own, scale = *scales](Index i, T value) { own[i] += scale * value; });
      } else {
        X.each(used[k], [=](Index i, T a) { add_scaled(own + i * width, a, scales, width); });
      }
    }
  });
}

template <class T>
void times(const Call& call) {
  const CsrView<T> X(call.in, "X");
  const Index p = X.is_dense() ? X.cols() : X.rows();
  const Indices chosen = call.in.places("chosen", p);
  const Index n = X.is_dense() ? X.rows() : X.cols(), m = count(chosen);
  const Index width = X.is_dense() ? 1 : call.in.size("outputs");
  const auto x = call.in.span<const T>("x", p * width);
  const auto out = call.out.span<T>("product", n * width);
  if (!X.is_dense()) return combine_columns(X, chosen, x.data, width, out.data, call.pool);
  if (4 * m > p) {
    return call.pool.each(n, 1.0 * n * p, [&](Index i) {
      out[i] = sum(p, [row = X.dense_row(i), x](Index j) { return row[j] * x[j]; });
    });
  }
  // Four rows at a time share the indices, and keep more reads in flight.
  call.pool.each((n + 3) / 4, 2.0 * n * m, [&](Index quartet) {
    const Index first = 4 * quartet;
    auto row = [&](Index k) { return X.dense_row(std::min(first + k, n - 1)); };
    const T *a = row(0), *b = row(1), *c = row(2), *d = row(3);
    double sums[4] = {};
    for (Index j : chosen) {
      const double scale = x[j];
      sums[0] += scale * a[j], sums[1] += scale * b[j], sums[2] += scale * c[j],
          sums[3] += scale * d[j];
    }
    std::copy_n(sums, std::min<Index>(4, n - first), &out[first]);
  });
}

template <class T>
void transposed_times(const Call& call) {
  const CsrView<T> X(call.in, "X");
  const Index p = X.is_dense() ? X.cols() : X.rows();
  const Index n = X.is_dense() ? X.rows() : X.cols();
  const Indices chosen = call.in.places("chosen", p);
  const Index width = X.is_dense() ? 1 : call.in.size("outputs"), m = count(chosen);
  const auto r = call.in.span<const T>("r", n * width);
  const auto out = call.out.span<T>("product", p * width);
  std::fill(out.begin(), out.end(), 0);
  if (X.is_dense()) {
    Vector sums(m);
    call.pool.accumulate(n, ThreadPool::parts_for(2.0 * n * m, 8), {sums.data(), m},
                         [&](Index i, Index end, double* own) {
                           for (; i < end; ++i) {
                             const T* row = X.dense_row(i);
                             for (Index k = 0; k < m; ++k) own[k] += r[i] * row[chosen[k]];
                           }
                         });
    for (Index k = 0; k < m; ++k) out[chosen[k]] = sums[k];
    return;
  }
  call.pool.each(m, kCostOfEntry * X.entries(chosen) * width, [&](Index k) {
    T* own = out.data + chosen[k] * width;
    if (width == 1) {
      *own = X.fold(chosen[k], [r = r.data](Index i, T value) { return value * r[i]; });
    } else {
      X.each(chosen[k], [&](Index i, T a) { add_scaled(own, a, r.data + i * width, width); });
    }
  });
}

template <class T>
void rows_times(const Call& call) {
  const CsrView<T> rows(call.in, "X"), W(call.in, "W");
  const auto chosen = call.in.span<const std::int32_t>("chosen");
  const auto out = call.out.span<T>("products", chosen.size() * W.cols());
  require(rows.cols() == W.rows(), "W", "needs a row for each column of X.");
  call.pool.each(chosen.size(), 20.0 * out.size(), [&](Index k) {
    T* own = out.data + k * W.cols();
    std::fill_n(own, W.cols(), 0);
    rows.each(checked(chosen[k], rows.rows(), "chosen"), [&](Index j, T scale) {
      W.each(j, [=](Index label, T weight) { own[label] += scale * weight; });
    });
  });
}

// `Σ_i weights_i X_ij²` for a dense `X`.
template <class T>
void weighted_squares(const Call& call) {
  const CsrView<T> X(call.in, "X");
  require(X.is_dense(), "X", "has to be dense.");
  const Index n = X.rows(), p = X.cols();
  const auto weights = call.in.span<const T>("weights", n);
  Vector sums(p);
  call.pool.accumulate(n, ThreadPool::parts_for(1.0 * n * p, 8), {sums.data(), p},
                       [&](Index i, Index end, double* own) {
                         for (; i < end; ++i) {
                           const T *row = X.dense_row(i), weight = weights[i];
                           if (weight == 0) continue;  // its squares may overflow
#pragma omp simd
                           for (Index j = 0; j < p; ++j) own[j] += weight * square(row[j]);
                         }
                       });
  call.out.numbers("sums", p).copy(0, sums);
}

}  // namespace

void square_sums(const Call& call) {
  call.in.is_float32("X.values") ? weighted_squares<float>(call) : weighted_squares<double>(call);
}

void matvec(const Call& call) {
  call.in.is_float32("X.values") ? times<float>(call) : times<double>(call);
}

void rmatvec(const Call& call) {
  call.in.is_float32("X.values") ? transposed_times<float>(call) : transposed_times<double>(call);
}

void row_products(const Call& call) {
  call.in.is_float32("X.values") ? rows_times<float>(call) : rows_times<double>(call);
}

}  // namespace jaxprox::operations
