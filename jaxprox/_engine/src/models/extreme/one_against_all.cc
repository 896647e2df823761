// PPDSparse for a batch of labels, with the contract of `solve_batch` in
// `models/extreme/_active_rows.py`. Each label has its own active set and its own sampled searches.
// Only the exact pass over the data, which proves the gap, is shared between several.
#include <Eigen/Core>

#include "models/extreme/active_rows.h"

namespace jaxprox::operations {
namespace {

constexpr Index kLanes = 16, kPatience = 10, kMaxSampledSearches = 4, kMaxWorkers = 256;
constexpr double kMinNewFraction = 0.2;  // of the active set, to go on with sampled searches

// The same rule as in the JAX form.
struct StoppingRule {
  double value = kInfinity, gap = kInfinity, best_dual = -kInfinity, best_gap = kInfinity;
  Index steps = 0, last_progress = 0;
  std::optional<Status> status;

  void update(std::pair<double, double> found, double epsilon, double tol, Index max_steps) {
    const double dual = found.first - found.second, rounding = 4 * epsilon * found.first;
    value = found.first, gap = std::max(found.second, rounding), ++steps;
    if (dual > best_dual + rounding || found.second < 0.99 * best_gap) last_progress = steps;
    best_dual = std::max(best_dual, dual), best_gap = std::min(best_gap, found.second);
    if (steps >= max_steps) status = Status::kMaxSteps;
    if (steps >= last_progress + kPatience + steps / 4) status = Status::kStalled;
    if (gap <= tol * (value - gap)) status = Status::kConverged;
    if (!std::isfinite(dual)) status = Status::kNonFinite;
  }
};

template <class T>
class Labels {
 public:
  explicit Labels(const Call& call)
      : data_{PaddedCsr<T>(CsrView<T>(call.in, "rows")),
              CsrView<T>(call.in, "columns"),
              call.in.span<const T>("squares"),
              {call.in.number("C"), call.in.text("loss") == "squared_hinge"},
              static_cast<T>(call.in.number("l1"))},
        positives_(call.in, "positives"),
        tol_(call.in.number("tol")),
        max_steps_(call.in.integer("max_steps")),
        search_size_(std::max(call.in.integer("search_size"), 0)),
        seed_(call.in.span<const std::uint32_t>("seed", 1)[0]),
        numbers_(call.in.span<const std::int32_t>("labels")),
        fits_(numbers_.size()) {
    call.pool.watch(call.in.mailbox());
    const Index n = data_.rows.rows();
    require(n > 0 && data_.squares.size() == n, "squares", "needs one entry for each of the rows.");
    require(data_.columns.cols() == n && data_.columns.rows() == data_.rows.cols(), "columns",
            "has to be the transpose of rows.");
    require(positives_.cols() == n, "positives", "needs one column for each of the rows.");
    require(!(data_.l1 < 0), "l1", "is negative.");
    call.pool.run(std::min<Index>((count(fits_) + kLanes - 1) / kLanes, kMaxWorkers),
                  [&](Index) { work(call.pool); });
    write(call.out);
  }

 private:
  struct Fit {
    typename ActiveRows<T>::Weights weights;
    double bias = 0;
    StoppingRule stopping;
  };

  struct Lane {
    ActiveRows<T> solver;
    Fit* fit = nullptr;
  };

  // The weights of all lanes side by side. Features without any share the first row, of zeros.
  struct Table {
    std::vector<std::uint32_t> starts;
    std::vector<T, Allocator<T, true>> weights;
  };

  // Takes labels from the common queue. A label's result does not depend on its neighbours.
  void work(const ThreadPool& pool) {
    if (next_ >= count(fits_)) return;
    Marks marks(data_.rows.rows());
    std::vector<Lane> lanes;
    for (Index k = 0; k < std::min(kLanes, count(fits_)); ++k) lanes.push_back({{data_, marks, k}});
    std::vector<T> sampled(data_.rows.rows() + 16);
    Table table{std::vector<std::uint32_t>(data_.rows.capacity()), {}};
    Scratch<T> scores(kLanes * count(marks));
    for (;;) {
      bool busy = false;
      for (Lane& lane : lanes) {
        pool.check_cancelled();
        if (!lane.fit) take_a_label(lane);
        if (lane.fit) busy = true, improve(lane, sampled);
      }
      if (!busy) return;
      search_exactly(lanes, marks, table, scores.data());
      for (Index k = 0; k < count(lanes); ++k) {
        if (lanes[k].fit) check(lanes[k], &scores[k]);
      }
    }
  }

  // A negative label is padding.
  void take_a_label(Lane& lane) {
    const Index k = next_++;
    if (k >= count(fits_) || numbers_[k] < 0) return;
    lane.solver.start(positives_, checked(numbers_[k], positives_.rows(), "labels"),
                      seed_ + 7919 * Index{numbers_[k]});
    lane.fit = &fits_[k];
  }

  // Sampled searches go on while they find many rows and cost less than an exact one.
  void improve(Lane& lane, std::vector<T>& scores) {
    StoppingRule& stopping = lane.fit->stopping;
    // A sweep measures the gap as it goes, and leaves less than half of that.
    if (stopping.steps > 0) return lane.solver.descend(0.3 * stopping.gap, 1.5 * tol_);
    const double exact_cost = 0.5 * data_.rows.entries() / kLanes;
    while (search_size_ > 0 && stopping.steps < std::min(kMaxSampledSearches, max_steps_ - 1)) {
      lane.solver.descend(0, 1);
      if (!lane.solver.search_by_sample(search_size_, exact_cost, scores)) break;
      ++stopping.steps, ++stopping.last_progress;
      if (lane.solver.update_active_set() < kMinNewFraction) break;
    }
    lane.solver.descend(0, stopping.steps > 0 ? 0.1 : 0.3);
  }

  void search_exactly(std::vector<Lane>& lanes, const Marks& marks, Table& table, T* scores) const {
    T biases[kLanes];
    std::fill_n(biases, kLanes, -2);  // so that an idle lane has no violators
    std::fill(table.starts.begin(), table.starts.end(), 0);
    std::uint32_t used = 1, *starts = table.starts.data();
    for (const Lane& lane : lanes) {
      for (Index e = 0; lane.fit && e < count(lane.solver.weights()); ++e) {
        std::uint32_t& start = starts[lane.solver.weights()[e].first];
        used += start == 0, start = start == 0 ? used - 1 : start;
      }
    }
    table.weights.assign(kLanes * used, 0);
    T* weights = table.weights.data();
    for (Index k = 0; k < count(lanes); ++k) {
      if (!lanes[k].fit) continue;
      biases[k] = lanes[k].solver.bias();
      for (const auto& [j, weight] : lanes[k].solver.weights())
        weights[starts[j] * kLanes + k] = weight;
    }
    for (Index i = 0; i < data_.rows.rows(); ++i) {
      const PaddedRow<T> row = data_.rows.row(i);
      T* own = scores + i * kLanes;
      Eigen::Array<T, kLanes, 1> even = Eigen::Map<const decltype(even)>(biases),
                                 odd = decltype(even)::Zero();
      for (Index e = 0; e < row.size; e += 4) {
        auto term = [&](Index k) {
          return row.values[e + k] *
                 Eigen::Map<const decltype(even)>(weights + starts[row.indices[e + k]] * kLanes);
        };
        even += term(0) + term(1), odd += term(2) + term(3);
      }
      Eigen::Map<decltype(even)>{own} = even + odd;
      each_where([=](int k) { return own[k] > -1; },
                 [&](Index k) { lanes[k].solver.report(1 + own[k], i); }, marks[i]);
    }
  }

  void check(Lane& lane, const T* scores) const {
    Fit& fit = *lane.fit;
    fit.stopping.update(lane.solver.value_and_gap([=](Index i) { return scores[i * kLanes]; }),
                        std::numeric_limits<T>::epsilon(), tol_, max_steps_);
    if (!fit.stopping.status) return void(lane.solver.update_active_set());
    fit.weights = lane.solver.weights(), fit.bias = lane.solver.bias();
    lane.fit = nullptr;
  }

  // The weights of one label after another. The rest of their capacity is left untouched.
  void write(const Arguments& out) const {
    const auto weights = out.span<T>("weights");
    const auto features = out.span<std::int32_t>("features", weights.size()),
               sizes = out.span<std::int32_t>("sizes", count(fits_));
    const Numbers bias = out.numbers("intercept", count(fits_)),
                  value = out.numbers("value", count(fits_)),
                  gap = out.numbers("gap", count(fits_));
    const auto status = out.span<std::int32_t>("status", count(fits_)),
               steps = out.span<std::int32_t>("num_steps", count(fits_));
    for (Index k = 0, used = 0; k < count(fits_); ++k) {
      const Fit& fit = fits_[k];
      for (const auto& [j, weight] : fit.weights) {
        features[checked(used, weights.size(), "capacity")] = j, weights[used++] = weight;
      }
      bias.set(k, fit.bias), value.set(k, fit.stopping.value), gap.set(k, fit.stopping.gap);
      status[k] = static_cast<std::int32_t>(fit.stopping.status.value_or(Status::kInvalidInput));
      sizes[k] = count(fit.weights), steps[k] = fit.stopping.steps;
    }
  }

  Examples<T> data_;
  CsrView<T> positives_;
  double tol_;
  Index max_steps_, search_size_, seed_;
  Span<const std::int32_t> numbers_;
  std::vector<Fit> fits_;
  std::atomic<Index> next_{0};
};

}  // namespace

void one_against_all(const Call& call) {
  call.in.is_float32("rows.values") ? void(Labels<float>(call)) : void(Labels<double>(call));
}

}  // namespace jaxprox::operations
