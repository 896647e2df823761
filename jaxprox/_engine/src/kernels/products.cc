// Products with the chosen columns of a matrix, which holds sparse columns or dense rows.
#include "lines.h"

namespace jaxprox::kernels {
namespace {

constexpr double kCostOfEntry = 2.5;

template <class T>
void combine_columns(const Lines<T>& X, const Indices& chosen, const T* x, Index width, T* out,
                     Team& team) {
  const Index size = X.length() * width;
  Indices used;
  for (Index j : chosen) {
    if (std::any_of(x + j * width, x + (j + 1) * width, [](T a) { return a != 0; })) {
      used.push_back(j);
    }
  }
  // Each part adds into a result of its own, so the parts are few. They get equal work.
  const double entries = X.entries(used);
  const Index parts = Team::parts_for(kCostOfEntry * entries * width,
                                      entries > 16.0 * X.length() && width == 1 ? 8 : 2);
  Indices edges{0};
  double before = 0;
  for (Index k = 0; k < count(used) && count(edges) < parts; ++k) {
    before += X.start(used[k] + 1) - X.start(used[k]);
    if (before * parts >= entries * count(edges)) edges.push_back(k + 1);
  }
  edges.resize(parts + 1, count(used));
  Scratch<T> others((parts - 1) * size);
  team.run(parts, [&](Index part) {
    T* own = part == 0 ? out : others.data() + (part - 1) * size;
    std::fill_n(own, size, 0);
    for (Index k = edges[part]; k < edges[part + 1]; ++k) {
      const T* scales = x + used[k] * width;
      if (width == 1) {
        X.each(used[k], [own, scale = *scales](Index i, T value) { own[i] += scale * value; });
      } else {
        X.each(used[k], [=](Index i, T a) { add_scaled(own + i * width, a, scales, width); });
      }
    }
  });
  for (Index k = 1; k < parts; ++k) add_scaled(out, T{1}, others.data() + (k - 1) * size, size);
}

template <class T>
void times(Call& call) {
  const Lines<T> X(call.in);
  const Index p = X.is_dense() ? X.length() : X.number();
  const Indices chosen = read_chosen(call.in, p);
  const auto x = call.in.of<const T>(X.is_dense() ? p : kAnySize);
  if (!X.is_dense()) {
    const Index width = width_of(x.size(), p);
    T* out = call.out.of<T>(X.length() * width).data;
    return combine_columns(X, chosen, x.data, width, out, call.team);
  }
  const auto out = call.out.of<T>(X.number());
  const Index n = X.number(), m = count(chosen);
  if (4 * m > p) {
    return call.team.each(n, 1.0 * n * p, [&](Index i) {
      out[i] = sum(p, [row = X.dense_line(i), x](Index j) { return row[j] * x[j]; });
    });
  }
  // Four rows at a time share the indices, and keep more reads in flight.
  call.team.each((n + 3) / 4, 2.0 * n * m, [&](Index quartet) {
    const Index first = 4 * quartet;
    auto line = [&](Index k) { return X.dense_line(std::min(first + k, n - 1)); };
    const T *a = line(0), *b = line(1), *c = line(2), *d = line(3);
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
void transposed_times(Call& call) {
  const Lines<T> X(call.in);
  const Index p = X.is_dense() ? X.length() : X.number();
  const Index n = X.is_dense() ? X.number() : X.length();
  const Indices chosen = read_chosen(call.in, p);
  const auto r = call.in.of<const T>(X.is_dense() ? n : kAnySize);
  const Index width = X.is_dense() ? 1 : width_of(r.size(), n), m = count(chosen);
  const auto out = call.out.of<T>(p * width);
  std::fill(out.begin(), out.end(), 0);
  if (X.is_dense()) {
    Vector sums(m);
    call.team.accumulate(n, Team::parts_for(2.0 * n * m, 8), {sums.data(), m},
                         [&](Index i, Index end, double* own) {
                           for (; i < end; ++i) {
                             const T* row = X.dense_line(i);
                             for (Index k = 0; k < m; ++k) own[k] += r[i] * row[chosen[k]];
                           }
                         });
    for (Index k = 0; k < m; ++k) out[chosen[k]] = sums[k];
    return;
  }
  call.team.each(m, kCostOfEntry * X.entries(chosen) * width, [&](Index k) {
    T* own = out.data + chosen[k] * width;
    if (width == 1) {
      *own = X.fold(chosen[k], [r = r.data](Index i, T value) { return value * r[i]; });
    } else {
      X.each(chosen[k], [&](Index i, T a) { add_scaled(own, a, r.data + i * width, width); });
    }
  });
}

template <class T>
void rows_times(Call& call) {
  const Lines<T> rows(call.in), W(call.in);
  const auto chosen = call.in.of<const std::int32_t>();
  const auto out = call.out.of<T>(chosen.size() * W.length());
  require(rows.length() == W.number(), "The matrices do not fit.");
  call.team.each(chosen.size(), 20.0 * out.size(), [&](Index k) {
    T* own = out.data + k * W.length();
    std::fill_n(own, W.length(), 0);
    rows.each(checked(chosen[k], rows.number()), [&](Index j, T scale) {
      W.each(j, [=](Index label, T weight) { own[label] += scale * weight; });
    });
  });
}

// `Σ_i weights_i X_ij²` for a dense `X`.
template <class T>
void weighted_squares(Call& call) {
  const Lines<T> X(call.in);
  require(X.is_dense(), "X is not dense.");
  const Index n = X.number(), p = X.length();
  const auto weights = call.in.of<const T>(n);
  Vector sums(p);
  call.team.accumulate(n, Team::parts_for(1.0 * n * p, 8), {sums.data(), p},
                       [&](Index i, Index end, double* own) {
                         for (; i < end; ++i) {
                           const T *row = X.dense_line(i), weight = weights[i];
                           if (weight == 0) continue;  // its squares may overflow
#pragma omp simd
                           for (Index j = 0; j < p; ++j) own[j] += weight * square(row[j]);
                         }
                       });
  call.out.numbers(p).copy(0, sums);
}

}  // namespace

void square_sums(Call& call) {
  call.in.is_single() ? weighted_squares<float>(call) : weighted_squares<double>(call);
}

void matvec(Call& call) { call.in.is_single() ? times<float>(call) : times<double>(call); }

void rmatvec(Call& call) {
  call.in.is_single() ? transposed_times<float>(call) : transposed_times<double>(call);
}

void row_products(Call& call) {
  call.in.is_single() ? rows_times<float>(call) : rows_times<double>(call);
}

}  // namespace jaxprox::kernels
