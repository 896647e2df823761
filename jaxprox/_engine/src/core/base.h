// Sizes, views and storage.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <exception>
#include <functional>
#include <iterator>
#include <limits>
#include <memory>
#include <mutex>
#include <new>
#include <numeric>
#include <optional>
#include <random>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxprox {

using Index = std::ptrdiff_t;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kTiny = 1e-280;

[[noreturn]] inline void refuse(std::string_view argument, std::string_view fault) {
  throw std::invalid_argument(std::string(argument).append(" ").append(fault));
}

inline void require(bool condition, std::string_view argument, std::string_view fault) {
  if (!condition) refuse(argument, fault);
}

// An `index` that comes from `argument`, if it lies below `size`.
inline Index checked(Index index, Index size, std::string_view argument) {
  require(index >= 0 && index < size, argument, "holds an index that is out of range.");
  return index;
}

// The value beside `name` in a table of pairs.
template <class Table>
auto by_name(const Table& table, std::string_view name, std::string_view argument) {
  for (const auto& [known, value] : table) {
    if (known == name) return value;
  }
  refuse(argument, "is not one that the engine knows.");
}

// Takes the first word off `words`.
inline std::string_view next_word(std::string_view& words) {
  const std::string_view word = words.substr(0, words.find(' '));
  words.remove_prefix(std::min(word.size() + 1, words.size()));
  return word;
}

template <class Container>
Index count(const Container& items) {
  return static_cast<Index>(items.size());
}

template <class T>
struct Span {
  T* data = nullptr;
  Index length = 0;

  Index size() const { return length; }
  Index bytes() const { return length * sizeof(T); }
  T* begin() const { return data; }
  T* end() const { return data + length; }
  T& operator[](Index i) const { return data[i]; }
};

// Asks for huge pages, since touching many small ones can take longer than a solve.
// With `kZeroed` false, new elements are left untouched and cost nothing until they are used.
template <class T, bool kZeroed>
struct Allocator {
  using value_type = T;
  template <class U>
  struct rebind {
    using other = Allocator<U, kZeroed>;
  };
  static constexpr std::size_t kHugePage = std::size_t{1} << 21;

  Allocator() = default;
  template <class U>
  Allocator(const Allocator<U, kZeroed>&) {}

  static bool is_small(std::size_t n) { return n * sizeof(T) < 4096; }
  static std::align_val_t alignment(std::size_t n) {
    return std::align_val_t{n * sizeof(T) >= kHugePage ? kHugePage : 64};
  }
  T* allocate(std::size_t n) {
    if (is_small(n)) return static_cast<T*>(::operator new(n * sizeof(T)));
    void* memory = ::operator new(n * sizeof(T), alignment(n));
#ifdef MADV_HUGEPAGE
    if (n * sizeof(T) >= kHugePage) madvise(memory, n * sizeof(T), MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, std::size_t n) {
    // Not `?:`, whose two arms Clang takes to be free of side effects here, and so runs both.
    if (is_small(n)) return ::operator delete(memory);
    ::operator delete(memory, alignment(n));
  }
  void construct(T* place) {
    if constexpr (kZeroed) *place = T();
  }
  bool operator==(const Allocator&) const { return true; }
  bool operator!=(const Allocator&) const { return false; }
};

template <class T>
using Scratch = std::vector<T, Allocator<T, false>>;
using Vector = std::vector<double, Allocator<double, true>>;
using Indices = std::vector<Index>;

inline Indices range(Index begin, Index end) {
  Indices numbers(end - begin);
  std::iota(numbers.begin(), numbers.end(), begin);
  return numbers;
}

// The order is the same on every platform, which std::shuffle does not promise.
inline void shuffle(Indices& items, std::minstd_rand& random) {
  for (Index k = count(items); k > 1; --k) {
    std::swap(items[k - 1], items[static_cast<std::uint64_t>(random()) * k >> 31]);
  }
}

// Keeps the rows `kept`, which increase, of a table of that `width`. It may lack the last ones.
template <class Table>
void keep_rows(Table& table, const Indices& kept, Index width = 1) {
  Index size = 0;
  for (Index row : kept) {
    if (row * width >= count(table)) break;
    for (Index k = 0; k < width; ++k) table[size++] = table[row * width + k];
  }
  table.resize(size);
}

// The sum of `term(i)` for `i < n`, in a fixed order that the compiler can vectorise.
template <class Term>
double sum(Index n, Term term) {
  double total = 0;
#pragma omp simd reduction(+ : total) simdlen(16)
  for (Index i = 0; i < n; ++i) total += term(i);
  return total;
}

// The same from `begin` to `end`, for terms that gather. Four running sums hide the latency.
template <class Term>
double sparse_sum(Index begin, Index end, Term term) {
  double a = 0, b = 0, c = 0, d = 0;
  Index e = begin;
  // A short range skips this loop, whose end would be one more branch to mispredict.
  for (const bool is_long = end - e >= 12; is_long && e + 4 <= end; e += 4) {
    a += term(e), b += term(e + 1), c += term(e + 2), d += term(e + 3);
  }
  for (; e < end; ++e) a += term(e);
  return (a + b) + (c + d);
}

template <class Target, class Source>
void add_scaled(Target* target, Target scale, const Source* source, Index size) {
#pragma omp simd
  for (Index k = 0; k < size; ++k) target[k] += scale * source[k];
}

// `target += Σ_k scales[k] · column(k)`. Four columns at a time share each load and store.
template <class Column>
void add_columns(double* target, Index size, const double* scales, Index number, Column column) {
  for (Index k = 0; k < number;) {
    const double* found[4];
    double own[4];
    Index m = 0;
    for (; k < number && m < 4; ++k) {
      if (scales[k] != 0) found[m] = column(k), own[m++] = scales[k];
    }
    for (Index l = 0; m < 4 && l < m; ++l) add_scaled(target, own[l], found[l], size);
    if (m < 4) return;
    const double *a = found[0], *b = found[1], *c = found[2], *d = found[3];
    const double sa = own[0], sb = own[1], sc = own[2], sd = own[3];
#pragma omp simd
    for (Index i = 0; i < size; ++i) target[i] += sa * a[i] + sb * b[i] + sc * c[i] + sd * d[i];
  }
}

// The entries of `all` at `places`.
template <class Result = Vector, class Array>
Result entries_at(const Array& all, const Indices& places) {
  Result part(places.size());
  for (Index k = 0; k < count(places); ++k) part[k] = all[places[k]];
  return part;
}

inline void set_entries(Vector& all, const Indices& places, const Vector& part) {
  for (Index k = 0; k < count(places); ++k) all[places[k]] = part[k];
}

inline double total(const double* v, Index n) {
  return sum(n, [v](Index i) { return v[i]; });
}
inline double total(const Vector& v) { return total(v.data(), count(v)); }

inline Vector normalised(Vector weights) {
  const double whole = total(weights);
  for (double& weight : weights) weight /= whole;
  return weights;
}

inline double dot(const Vector& a, const Vector& b) {
  return sum(count(a), [&](Index i) { return a[i] * b[i]; });
}

inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

inline double square(double x) { return x * x; }

// Unlike std::clamp it is defined for any bounds.
inline double clip(double x, double lower, double upper) {
  return std::min(std::max(x, lower), upper);
}

// Soft thresholding.
inline double shrink(double x, double threshold) { return x - clip(x, -threshold, threshold); }

}  // namespace jaxprox
