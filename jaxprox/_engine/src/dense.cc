// A matrix stored by rows, whose working columns are copied out.
#include "matrix.h"

namespace jaxprox {
namespace {

constexpr Index kTileRows = 256, kPanel = 128, kStrip = 2048;
constexpr double kCostOfProduct = 0.13;  // of a multiplication within a product of matrices

template <class T>
class DenseColumns final : public Columns {
 public:
  DenseColumns(const T* entries, Index rows, Index cols, bool may_shift)
      : entries_(entries), n_(rows), p_(cols), may_shift_(may_shift), slots_(cols, -1) {}

  void hold(const Indices& columns, Team& team) override {
    std::vector<char> taken(std::max(shifts_.size(), columns.size()));
    Indices missing;
    for (Index j : columns) {
      if (slots_[j] >= 0) taken[slots_[j]] = true;
      if (slots_[j] < 0) missing.push_back(j);
    }
    if (missing.empty()) return;
    std::sort(missing.begin(), missing.end());
    owners_.resize(taken.size(), -1);
    shifts_.resize(taken.size());
    make_room(count(taken));
    Index slot = 0;
    for (Index j : missing) {
      while (taken[slot]) ++slot;
      if (owners_[slot] >= 0) slots_[owners_[slot]] = -1;
      owners_[slot] = j;
      slots_[j] = slot++;
    }
    copy(missing, team);
    if (may_shift_) {
      team.each(count(missing), 1.0 * n_ * count(missing), [&](Index k) { centre(missing[k]); });
    }
  }

  double shift(Index j) const override { return shifts_[slots_[j]]; }

  double dot(Index j, const double* v) const override {
    return sum(n_, [a = column(j), v](Index i) { return a[i] * v[i]; });
  }
  double dot(Index j, const double* w, const double* v) const override {
    return sum(n_, [a = column(j), w, v](Index i) { return a[i] * w[i] * v[i]; });
  }
  double inner(Index j, Index other, const double* w) const override {
    return sum(n_, [a = column(j), b = column(other), w](Index i) { return a[i] * w[i] * b[i]; });
  }

  void dots(Span<const Index> columns, const double* v, double* out, Team& team) const override {
    const Index m = columns.size(), parts = parts_of_visit(m);
    if (parts == 1) return dot_rows(columns, v, 0, n_, out);
    team.accumulate(n_, parts, {out, m}, [&](Index begin, Index end, double* own) {
      dot_rows(columns, v, begin, end, own);
    });
  }

  void add(Span<const Index> columns, const double* scales, const double* weights, double* v,
           Team& team) const override {
    team.split(n_, parts_of_visit(columns.size()), [&](Index begin, Index end, Index) {
      if (!weights)
        return add_rows(columns, scales, begin, end, [v](Index i, double a) { v[i] += a; });
      add_rows(columns, scales, begin, end, [=](Index i, double a) { v[i] += weights[i] * a; });
    });
  }

  void combine(const Indices& columns, const Vector& scales, double* out,
               Team& team) const override {
    const Index m = count(columns), parts = Team::parts_for(1.0 * m * n_);
    auto add_columns = [&](Index first, Index last, Index begin, Index end, double* v) {
      add_rows({columns.data() + first, last - first}, scales.data() + first, begin, end,
               [v](Index i, double a) { v[i] += a; });
    };
    if (n_ < parts * kStrip / 2 && m >= 16 * parts) {
      team.accumulate(m, parts, {out, n_}, [&](Index first, Index last, double* own) {
        add_columns(first, last, 0, n_, own);
      });
      return;
    }
    team.split(n_, parts, [&](Index begin, Index end, Index) {
      std::fill(out + begin, out + end, 0.0);
      add_columns(0, m, begin, end, out);
    });
  }

  void cross(const Indices& a, const Indices& b, const double* weights, Block out,
             Team& team) override {
    const double work = cross_cost(1.0 * n_ * count(a), 1.0 * n_ * count(b));
    if (count(a) * count(b) <= 2 * kPanel * kPanel) {
      cross_by_rows(a, b, weights, out, Team::parts_for(work, 8), team);
      return;
    }
    // Each pair of panels is a task, so that threads write to different parts.
    std::vector<std::pair<Index, Index>> corners;
    for (Index j = 0; j < count(b); j += 2 * kPanel) {
      for (Index i = &a == &b ? j : 0; i < count(a); i += 2 * kPanel) corners.emplace_back(i, j);
    }
    team.run(count(corners), [&](Index task) {
      const auto [i, j] = corners[task];
      const Index height = std::min(2 * kPanel, count(a) - i);
      const Index width = std::min(2 * kPanel, count(b) - j);
      const Block part = out.part(i, j, height, width);
      for (Index k = 0; k < width; ++k) std::fill_n(&part(0, k), height, 0.0);
      add_cross(&a[i], &b[j], weights, 0, n_, part);
    });
  }

  double cost(Index) const override { return n_ + 20.0; }
  double cross_cost(double a, double b) const override {
    return kCostOfProduct * a * b / n_ + 2 * (a + b);
  }

 private:
  const T* column(Index j) const { return places_[slots_[j]]; }

  // Visits follow each other closely, so that helpers are awake and a small share pays.
  Index parts_of_visit(Index columns) const {
    return Team::parts_for(12.0 * columns * n_, std::max<Index>(n_ / 2048, n_ >= 256 ? 2 : 1));
  }

  // Four columns at a time share their loads of the vector, and keep more reads in flight.
  void dot_rows(Span<const Index> columns, const double* v, Index begin, Index end,
                double* out) const {
    Index k = 0;
    for (; k + 4 <= columns.size(); k += 4) {
      const Index* j = &columns[k];
      const T *a = column(j[0]), *b = column(j[1]), *c = column(j[2]), *d = column(j[3]);
      double sa = 0, sb = 0, sc = 0, sd = 0;
#pragma omp simd reduction(+ : sa, sb, sc, sd)
      for (Index i = begin; i < end; ++i) {
        sa += a[i] * v[i];
        sb += b[i] * v[i];
        sc += c[i] * v[i];
        sd += d[i] * v[i];
      }
      out[k] = sa, out[k + 1] = sb, out[k + 2] = sc, out[k + 3] = sd;
    }
    for (; k < columns.size(); ++k) {
      out[k] = sum(end - begin, [a = column(columns[k]) + begin, w = v + begin](Index i) {
        return a[i] * w[i];
      });
    }
  }

  template <class Add>
  void add_rows(Span<const Index> columns, const double* scales, Index begin, Index end,
                Add add) const {
    Index k = 0;
    for (; k + 4 <= columns.size(); k += 4) {
      const Index* j = &columns[k];
      const T *a = column(j[0]), *b = column(j[1]), *c = column(j[2]), *d = column(j[3]);
      const double sa = scales[k], sb = scales[k + 1], sc = scales[k + 2], sd = scales[k + 3];
#pragma omp simd
      for (Index i = begin; i < end; ++i) add(i, sa * a[i] + sb * b[i] + sc * c[i] + sd * d[i]);
    }
    for (; k < columns.size(); ++k) {
      const T* a = column(columns[k]);
      const double scale = scales[k];
#pragma omp simd
      for (Index i = begin; i < end; ++i) add(i, scale * a[i]);
    }
  }

  // Earlier columns never move, and memory that is not touched costs nothing.
  void make_room(Index slots) {
    if (slots <= count(places_)) return;
    const Index added = std::min(std::max(2 * slots, Index{64}), p_) - count(places_);
    const Index stride = (n_ + 15) / 16 * 16;
    T* slab = slabs_.emplace_back(added * stride).data();
    for (Index k = 0; k < added; ++k) places_.push_back(slab + k * stride);
  }

  void copy(const Indices& columns, Team& team) {
    constexpr Index kRows = 16;
    team.each((n_ + kRows - 1) / kRows, 8.0 * n_ * count(columns), [&](Index tile) {
      const Index begin = tile * kRows, end = std::min(begin + kRows, n_);
      for (Index j : columns) {
        T* target = places_[slots_[j]];
        for (Index i = begin; i < end; ++i) target[i] = entries_[i * p_ + j];
      }
    });
  }

  // Entries within a factor of two of each other subtract exactly, and only those need it.
  void centre(Index j) {
    T* a = places_[slots_[j]];
    const T first = a[0];
    const bool alike =
        std::all_of(a, a + n_, [&](T entry) { return entry / first >= 0.5 && entry / first <= 2; });
    shifts_[slots_[j]] = alike ? first : 0;
    for (Index i = 0; alike && i < n_; ++i) a[i] -= first;
  }

  void cross_by_rows(const Indices& a, const Indices& b, const double* weights, Block out,
                     Index parts, Team& team) const {
    Vector total(out.rows * out.cols);
    team.accumulate(
        n_, parts, {total.data(), count(total)}, [&](Index from, Index to, double* own) {
          add_cross(a.data(), b.data(), weights, from, to, {own, out.rows, out.cols, out.rows});
        });
    for (Index k = 0; k < out.cols; ++k) std::copy_n(&total[k * out.rows], out.rows, &out(0, k));
  }

  void add_cross(const Index* a, const Index* b, const double* weights, Index begin, Index end,
                 Block out) const {
    const Index stride = std::min(kTileRows, end - begin);
    Scratch<double> storage(stride * (out.rows + out.cols));
    for (Index first = begin; first < end; first += kTileRows) {
      const Index height = std::min(kTileRows, end - first);
      const Block left{storage.data(), height, out.rows, stride};
      const Block right{&storage[stride * out.rows], height, out.cols, stride};
      for (Index k = 0; k < out.rows; ++k) std::copy_n(column(a[k]) + first, height, &left(0, k));
      for (Index k = 0; k < out.cols; ++k) {
        const T* source = column(b[k]) + first;
        for (Index i = 0; i < height; ++i) right(i, k) = weights[first + i] * source[i];
      }
      // On the diagonal, narrow panels skip most of the upper triangle.
      const Index step = a == b ? kPanel / 2 : out.cols;
      for (Index j = 0; j < out.cols; j += step) {
        const Index width = std::min(step, out.cols - j), i = a == b ? j : 0;
        add_product(left.part(0, i, height, out.rows - i), right.part(0, j, height, width),
                    out.part(i, j, out.rows - i, width));
      }
    }
  }

  const T* entries_;
  Index n_, p_;
  bool may_shift_;
  Indices slots_, owners_;  // the slot of each column and the column in each slot, or -1
  Vector shifts_;
  std::vector<T*> places_;
  std::vector<Scratch<T>> slabs_;
};

template <class T>
class Dense final : public Matrix {
 public:
  explicit Dense(const Request& request)
      : entries_(static_cast<const T*>(request.entries.data)), n_(request.rows), p_(request.cols) {}

  void correlate(const double* r, Index planes, double* out, Team& team) const override {
    const Index parts = Team::parts_for(cost() * planes);
    Vector by_planes(planes > 1 ? p_ * planes : 0);
    double* sums = planes > 1 ? by_planes.data() : out;
    if (n_ >= 32 * parts) {
      team.accumulate(n_, parts, {sums, p_ * planes}, [&](Index begin, Index end, double* own) {
        add_rows(r, planes, begin, end, 0, p_, own);
      });
    } else {
      std::fill_n(sums, p_ * planes, 0.0);
      team.split(p_, parts, [&](Index first, Index last, Index) {
        add_rows(r, planes, 0, n_, first, last, sums);
      });
    }
    for (Index k = 0; planes > 1 && k < planes; ++k) {
      for (Index j = 0; j < p_; ++j) out[j * planes + k] = sums[k * p_ + j];
    }
  }

  std::unique_ptr<Columns> columns(bool may_shift) const override {
    return std::make_unique<DenseColumns<T>>(entries_, n_, p_, may_shift);
  }
  double cost() const override { return 1.0 * n_ * p_; }
  double bytes() const override { return cost() * sizeof(T); }

 private:
  void add_rows(const double* r, Index planes, Index begin, Index end, Index first, Index last,
                double* sums) const {
    constexpr Index kRows = 6;
    for (; begin + kRows <= end; begin += kRows) {
      for (Index k = 0; k < planes; ++k) {
        add_some<kRows>(r + k * n_, begin, first, last, sums + k * p_);
      }
    }
    for (; begin < end; ++begin) {
      for (Index k = 0; k < planes; ++k) add_some<1>(r + k * n_, begin, first, last, sums + k * p_);
    }
  }

  template <Index kRows>
  void add_some(const double* r, Index row, Index first, Index last, double* sums) const {
    const T* entries = entries_ + row * p_;
    const Index stride = p_;
    double scales[kRows];
    std::copy_n(r + row, kRows, scales);
#pragma omp simd
    for (Index j = first; j < last; ++j) {
      double total = sums[j];
      for (Index i = 0; i < kRows; ++i) total += scales[i] * entries[i * stride + j];
      sums[j] = total;
    }
  }

  const T* entries_;
  Index n_, p_;
};

}  // namespace

std::unique_ptr<Matrix> dense_matrix(const Request& request) {
  require(request.entries.size() / request.cols == request.rows, "X has the wrong size.");
  if (request.entries.type == Type::kFloat) return std::make_unique<Dense<float>>(request);
  return std::make_unique<Dense<double>>(request);
}

}  // namespace jaxprox
