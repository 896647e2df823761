// Cox's partial likelihood, as in `losses/_cox.py`.

#include "glm/loss.h"

namespace jaxprox {
namespace {

// The places from `begin` to `stop` join the risk set at this time, and those from `first` fail.
struct Time {
  Index begin, first, stop;
  bool opens_stratum;
};

// The rows from the latest time to the earliest, without those that are at risk at no event.
struct RiskSets {
  std::vector<std::int32_t> rows;
  std::vector<Time> times;
  bool efron;

  RiskSets(const LossData& data, const Vector& events) : efron(data.parameter()) {
    const Index n = data.rows;
    require(data.outputs == 1 && data.risk_sets.size() == 3 * n, "risk_sets",
            "needs three rows of n entries, and one output.");
    const std::int32_t *order = data.risk_sets.data, *last = order + n, *strata = last + n;
    for (Index j = 0; j < n; ++j) checked(order[j], n, "risk_sets");
    bool opens = true;
    for (Index j = 0, stop = 0, begin = 0; j < n; j = stop) {
      while (stop < n && last[stop] == last[j]) ++stop;
      if (j > 0 && strata[j] != strata[j - 1]) rows.resize(begin), opens = true;
      auto failed = [&](Index row) { return events[row] > 0; };
      std::remove_copy_if(order + j, order + stop, std::back_inserter(rows), failed);
      const Index first = count(rows);
      std::copy_if(order + j, order + stop, std::back_inserter(rows), failed);
      if (count(rows) == first) continue;
      times.push_back({begin, first, count(rows), opens});
      begin = count(rows), opens = false;
    }
    rows.resize(times.empty() ? 0 : times.back().stop);
  }

  // Calls `visit(weight, fraction, tied)` for each logarithm that a time adds to the loss. In it,
  // that fraction of the tied events is at risk (Efron 1977). `tied` is their whole weight.
  template <class Visit>
  void each_term(const Time& time, const double* weights, Visit visit) const {
    double tied = 0, number = 0;
    for (Index j = time.first; j < time.stop; ++j) {
      tied += weights[rows[j]], number += weights[rows[j]] > 0;
    }
    if (number == 1 || (number > 1 && !efron)) return visit(tied, 1.0, tied);
    for (double k = 0; k < number; ++k) visit(tied / number, 1 - k / number, tied);
  }
};

template <void (Batch::*kFunction)(Index)>
void apply(Vector& values) {
  Batch batch;
  for (Index first = 0; first < count(values); first += Batch::kSize) {
    const Index m = std::min(Batch::kSize, count(values) - first);
    std::copy_n(&values[first], m, batch.values);
    (batch.*kFunction)(m);
    std::copy_n(batch.values, m, &values[first]);
  }
}

// The weighted hazards at given predictions. As in log-sum-exp, each time is scaled by its largest,
// so that none overflows.
struct Hazards {
  Vector logs, rates;              // for each place
  Vector carried, others, failed;  // for each time: the change of unit, and two sums of rates

  Hazards(const RiskSets& sets, const double* z, const double* weights)
      : logs(sets.rows.size()),
        rates(logs.size()),
        carried(sets.times.size()),
        others(carried.size()),
        failed(carried.size()) {
    for (Index j = 0; j < count(logs); ++j) {
      logs[j] = weights[sets.rows[j]] > 0 ? z[sets.rows[j]] : -kInfinity;
    }
    double unit = -kInfinity;
    for (Index t = 0; t < count(carried); ++t) {
      const Time& time = sets.times[t];
      const double before = unit = time.opens_stratum ? -kInfinity : unit;
      for (Index j = time.begin; j < time.stop; ++j) unit = std::max(unit, logs[j]);
      for (Index j = time.begin; j < time.stop; ++j)
        logs[j] = logs[j] == -kInfinity ? 0 : logs[j] - unit;
      carried[t] = before == -kInfinity ? 0 : before == unit ? 1 : std::exp(before - unit);
    }
    for (Index j = 0; j < count(logs); ++j) rates[j] = std::max(logs[j], -600.0);
    apply<&Batch::exp>(rates);
    for (Index j = 0; j < count(logs); ++j) rates[j] *= weights[sets.rows[j]];
    double total = 0;
    for (Index t = 0; t < count(carried); ++t) {
      const Time& time = sets.times[t];
      others[t] = carried[t] * total;
      for (Index j = time.begin; j < time.first; ++j) others[t] += rates[j];
      for (Index j = time.first; j < time.stop; ++j) failed[t] += rates[j];
      total = others[t] + failed[t];
    }
  }
};

// A column of `Q` is a mean over a risk set. However many events are tied, two columns span theirs.
class RiskMeans final : public Coupling {
 public:
  RiskMeans(const RiskSets& sets, const double* z, const double* weights)
      : rows_(sets.rows), carried_(rows_.size(), 1) {
    Hazards at(sets, z, weights);
    for (Index t = 0; t < count(sets.times); ++t) {
      const Time& time = sets.times[t];
      double a = 0, b = 0, c = 0;
      sets.each_term(time, weights, [&](double weight, double fraction, double) {
        const double factor = weight / square(at.others[t] + fraction * at.failed[t]);
        a += factor, b += factor * fraction, c += factor * fraction * fraction;
      });
      carried_[time.begin] = at.carried[t];
      const double before = time.first == time.begin ? at.carried[t] : 1;
      auto add = [&](double of_others, double of_failed) {
        columns_.push_back({time.first, time.stop, (of_others - of_failed) * before, of_failed});
      };
      if (a > 0) add(std::sqrt(a), b / std::sqrt(a));
      if (b < a && c > b * (b / a)) add(0, std::sqrt(c - b * (b / a)));
    }
    rates_ = std::move(at.rates);
  }

  Index rank() const override { return count(columns_); }

  void project(const double* v, double* out) const override {
    Scratch<double> sums(rows_.size() + 1);
    double running = sums[0] = 0;
    for (Index j = 0; j < count(rows_); ++j) {
      sums[j + 1] = running = carried_[j] * running + rates_[j] * v[rows_[j]];
    }
    for (const Column& q : columns_) *out++ = q.at_first * sums[q.first] + q.at_stop * sums[q.stop];
  }

 private:
  struct Column {
    Index first, stop;
    double at_first, at_stop;
  };

  const std::vector<std::int32_t>& rows_;
  Vector carried_, rates_;
  std::vector<Column> columns_;
};

class Cox final : public Loss {
 public:
  explicit Cox(const LossData& data) : Loss(data), sets_(data, y_), given_(data.risk_sets) {}

  bool couples_rows() const override { return true; }

  std::unique_ptr<Coupling> coupling(const Vector& z, const Vector& weights) const override {
    return std::make_unique<RiskMeans>(sets_, z.data(), weights.data());
  }

  // The likelihood is monotone if each row's score is below that of the latest other event at which
  // it is at risk. Tied events must have equal scores.
  std::vector<Margin> margins(const Vector& weights) const override {
    const Index n = n_;
    const std::int32_t *order = given_.data, *last = order + n, *strata = last + n;
    auto failed = [&](Index j) { return y_[order[j]] > 0 && weights[order[j]] > 0; };
    Indices next_event(n + 1, n);
    for (Index j = n - 1; j >= 0; --j) next_event[j] = failed(j) ? j : next_event[j + 1];
    std::vector<Margin> margins;
    for (Index j = 0, first_tied = 0; j < n; ++j) {
      if (last[j] != last[first_tied]) first_tied = j;
      const Index above = next_event[failed(j) ? j + 1 : first_tied];
      if (above == n || strata[above] != strata[j] || weights[order[j]] == 0) continue;
      margins.push_back({order[j], order[above], -1, !(failed(j) && last[above] == last[j])});
    }
    return margins;
  }

  double constant(const Vector& weights) const override {
    const double counted = sum(n_, [&](Index i) { return weights[i] > 0; });
    double total = 0;
    for (const Time& time : sets_.times) {
      sets_.each_term(time, weights.data(), [&](double weight, double fraction, double tied) {
        total += weight * std::log(counted * tied * fraction);
      });
    }
    return total;
  }

  Sums evaluate(RowBuffers buffers, Index, Index) const override {
    const Hazards at(sets_, buffers.z, buffers.weights);
    std::fill_n(buffers.hessian_diagonal, n_, 0);
    Sums sums;
    Vector term_weights, risk_ratios;  // for each term
    term_weights.reserve(n_), risk_ratios.reserve(n_);
    double exposure = 0;
    for (Index t = count(sets_.times) - 1; t >= 0; --t) {
      const Time& time = sets_.times[t];
      double of_failed = exposure, mean_ratio = 0;
      sets_.each_term(time, buffers.weights, [&](double weight, double fraction, double tied) {
        const double total = at.others[t] + fraction * at.failed[t], hazard = weight / total;
        exposure += hazard, of_failed += fraction * hazard;
        term_weights.push_back(weight), risk_ratios.push_back(total / (tied * fraction));
        mean_ratio += weight / tied * risk_ratios.back();
      });
      for (Index j = time.begin; j < time.first; ++j) {
        buffers.hessian_diagonal[sets_.rows[j]] = at.rates[j] * exposure;
      }
      for (Index j = time.first; j < time.stop; ++j) {
        const double weight = buffers.weights[sets_.rows[j]];
        buffers.hessian_diagonal[sets_.rows[j]] = at.rates[j] * of_failed;
        sums.deviance -= weight * at.logs[j];
        if (weight > 0) sums.quadratic += weight * (mean_ratio * weight / at.rates[j] - 1);
      }
      exposure *= at.carried[t];
    }
    apply<&Batch::log>(risk_ratios);
    sums.deviance += dot(term_weights, risk_ratios);
    for (Index i = 0; i < n_; ++i)
      buffers.row_gradient[i] = buffers.hessian_diagonal[i] - buffers.weights[i] * y_[i];
    sums.sensitivity = sum(
        n_, [&](Index i) { return buffers.hessian_diagonal[i] * (1 + std::abs(buffers.z[i])); });
    return sums;
  }

 private:
  RiskSets sets_;
  Span<const std::int32_t> given_;
};

}  // namespace

std::unique_ptr<Loss> make_cox(const LossData& data) { return std::make_unique<Cox>(data); }

}  // namespace jaxprox
