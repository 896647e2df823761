// Each row's best labels under weights that are sparse by feature. The work follows the labels that
// a row's features touch, and not the number of labels.
#include "matrix/csr_view.h"

namespace jaxprox::operations {
namespace {

// The weights of a feature that touches one label in this many are quicker to add as a dense row.
constexpr Index kDenseRatio = 8, kRowsWorthDense = 64, kRun = 32;
constexpr Index kSparseRatio = 4;  // labels for each entry read, from which a list beats a scan

template <class T>
class Search {
 public:
  explicit Search(const Call& call)
      : X_(call.in, "X"),
        W_(call.in, "W"),
        size_(W_.cols()),
        intercept_(call.in.span<const T>("intercept", size_)),
        taken_starts_(call.in.span<const std::int32_t>("taken_starts")),
        taken_(call.in.span<const std::int32_t>("taken")),
        scores_(call.out.span<T>("scores", X_.rows() * call.in.size("k"))),
        labels_(call.out.span<std::int32_t>("labels", scores_.size())),
        k_(X_.rows() > 0 ? checked(call.in.size("k"), size_ + 1, "k") : 0),
        ranked_(range(0, size_)),
        dense_(W_.rows()) {
    require(X_.cols() == W_.rows(), "W", "needs a row for each column of X.");
    require(!is_training() || taken_starts_.size() == X_.rows() + 1, "taken_starts",
            "needs one more entry than X has rows.");
    if (k_ == 0) return;
    if (!is_training()) {
      std::partial_sort(
          ranked_.begin(), ranked_.begin() + std::min(size_, k_ + size_ / kSparseRatio + 1),
          ranked_.end(),
          [&](Index a, Index b) { return entry(intercept_[a], a) < entry(intercept_[b], b); });
    }
    if (X_.rows() >= kRowsWorthDense) make_rows_dense(call.pool);
    const double work = 20.0 * X_.start(X_.rows());
    call.pool.split(X_.rows(), ThreadPool::parts_for(work, 32), [&](Index begin, Index end, Index) {
      Storage storage{std::vector<T>(size_), std::vector<char>(size_), {}, {}};
      for (Index i = begin; i < end; ++i) search(i, storage);
    });
  }

 private:
  // Smaller is better. NaN counts as the largest score, as in JAX.
  using Entry = std::pair<T, Index>;
  static Entry entry(T score, Index place) { return {score == score ? -score : -kInfinity, place}; }

  struct Storage {
    std::vector<T> sums;
    std::vector<char> seen;
    Indices touched;
    std::vector<Entry> best;
  };

  // A search in training leaves out the labels that a row has already taken.
  bool is_training() const { return taken_starts_.size() > 0; }
  Index entries(Index j) const { return W_.start(j + 1) - W_.start(j); }

  void make_rows_dense(ThreadPool& pool) {
    Indices chosen;
    for (Index j = 0; j < W_.rows(); ++j) {
      if (kDenseRatio * entries(j) >= size_) chosen.push_back(j);
    }
    table_.resize(count(chosen) * size_);
    pool.each(count(chosen), count(table_), [&](Index k) {
      T* row = dense_[chosen[k]] = &table_[k * size_];
      std::fill_n(row, size_, 0);
      W_.each(chosen[k], [=](Index label, T weight) { row[label] += weight; });
    });
  }

  // Returns whether `touched` lists the labels with a sum. Otherwise they are too many for that.
  bool accumulate_scores(Index i, Storage& s) const {
    Index work = 0;
    X_.each(i, [&](Index j, T value) { work += value != 0 ? entries(j) : 0; });
    T* sums = s.sums.data();
    const bool listed = kSparseRatio * work < size_;
    const T* rows[4];
    T values[4];
    Index waiting = 0;
    X_.each(i, [&](Index j, T value) {
      if (value == 0) return;
      if (listed) {
        return W_.each(j, [&](Index label, T weight) {
          if (!std::exchange(s.seen[label], true)) s.touched.push_back(label);
          sums[label] += value * weight;
        });
      }
      if (!dense_[j])
        return W_.each(j, [=](Index label, T weight) { sums[label] += value * weight; });
      rows[waiting] = dense_[j], values[waiting] = value;
      if (++waiting < 4) return;
      const T *p = rows[0], *q = rows[1], *r = rows[2], *t = rows[3], a = values[0], b = values[1],
              c = values[2];
#pragma omp simd
      for (Index l = 0; l < size_; ++l)
        sums[l] += (a * p[l] + b * q[l]) + (c * r[l] + value * t[l]);
      waiting = 0;
    });
    for (Index k = 0; k < waiting; ++k) add_scaled(sums, values[k], rows[k], size_);
    return listed;
  }

  void search(Index i, Storage& s) const {
    const bool listed = accumulate_scores(i, s);
    T* sums = s.sums.data();
    // Ties are broken by a hash of the taken labels, or all rows would pick the same label in turn.
    Index rotation = 0;
    auto taken_start = [&](Index row) {
      return is_training() ? checked(taken_starts_[row], taken_.size() + 1, "taken_starts") : 0;
    };
    for (Index k = taken_start(i), end = taken_start(i + 1); k < end; ++k) {
      const Index label = checked(taken_[k], size_, "taken");
      if (listed && !std::exchange(s.seen[label], true)) s.touched.push_back(label);
      sums[label] = -kInfinity;
      rotation = ((rotation + label + k) * 48271 % 2147483647 * 48271 + 11) % 2147483647 % size_;
    }
    auto label_at = [&](Index place) {
      return place + rotation - (place + rotation < size_ ? 0 : size_);
    };
    std::vector<Entry>& best = s.best;  // a heap, with its worst on top
    auto offer = [&](Index label) {
      const Entry next =
          entry(sums[label] + intercept_[label], label - rotation + (label < rotation ? size_ : 0));
      if (count(best) == k_) {
        if (!(next < best[0])) return;
        std::pop_heap(best.begin(), best.end()), best.pop_back();
      }
      best.push_back(next), std::push_heap(best.begin(), best.end());
    };
    if (listed) {
      for (Index label : s.touched) offer(label);
      for (Index place = 0, left = k_; left > 0 && place < size_; ++place) {
        if (const Index label = ranked_[label_at(place)]; !s.seen[label]) offer(label), --left;
      }
    } else {
      for (const auto& [from, to] : {std::pair(rotation, size_), std::pair(Index{0}, rotation)}) {
        for (Index begin = from; begin < to; begin += kRun) {
          const Index end = std::min(begin + kRun, to);
          const T threshold =
              count(best) == k_ ? -best[0].first : std::numeric_limits<T>::quiet_NaN();
          int any = 0;
#pragma omp simd reduction(| : any)
          for (Index l = begin; l < end; ++l) any |= !(sums[l] + intercept_[l] <= threshold);
          for (Index l = begin; any && l < end; ++l) offer(l);
        }
      }
    }
    std::sort_heap(best.begin(), best.end());
    for (Index k = 0; k < k_; ++k) {
      const Index label = labels_[i * k_ + k] = label_at(best[k].second);
      scores_[i * k_ + k] = sums[label] + intercept_[label];
    }
    if (!listed) std::fill_n(sums, size_, 0);
    for (Index label : s.touched) sums[label] = 0, s.seen[label] = false;
    s.touched.clear(), best.clear();
  }

  CsrView<T> X_, W_;
  Index size_;
  Span<const T> intercept_;
  Span<const std::int32_t> taken_starts_, taken_;
  Span<T> scores_;
  Span<std::int32_t> labels_;
  Index k_;
  Indices ranked_;  // by intercept, as far as a row can need them
  std::vector<T*> dense_;
  Scratch<T> table_;
};

}  // namespace

void best_labels(const Call& call) {
  call.in.is_float32("X.values") ? void(Search<float>(call)) : void(Search<double>(call));
}

}  // namespace jaxprox::operations
