#include "glm/loss.h"

namespace jaxprox {
namespace {

// What a family works out for a batch of rows, before they are weighted. See `Sums`.
struct RowTerms {
  static constexpr bool kHasValue = true;
  Batch deviance, derivative, hessian, linear, quadratic;

  void set(Index i, double value, double first, double second, double gap, double squared_gap) {
    deviance[i] = value;
    derivative[i] = first;
    hessian[i] = second;
    linear[i] = gap;
    quadratic[i] = squared_gap;
  }

  // A row without weight may overflow, and must not turn a sum into NaN.
  Sums weigh(RowBuffers buffers, Index row, Index place, Index m) {
    const double *weights = buffers.weights + row, *z = buffers.z + place;
    double *row_gradient = buffers.row_gradient + place,
           *hessian_diagonal = buffers.hessian_diagonal + place;
    double value = 0, gap = 0, squared_gap = 0, sensitivity = 0;
#pragma omp simd reduction(+ : value, gap, squared_gap, sensitivity)
    for (Index i = 0; i < m; ++i) {
      const double weight = weights[i];
      auto weighted = [weight](double term) { return weight * (weight > 0 ? term : 0); };
      row_gradient[i] = weighted(derivative[i]);
      hessian_diagonal[i] = weighted(hessian[i]);
      value += weighted(deviance[i]);
      gap += weighted(linear[i]);
      squared_gap += weighted(quadratic[i]);
      sensitivity += std::abs(row_gradient[i] * z[i]);
    }
    return {value, gap, squared_gap, sensitivity};
  }
};

// Stands in for `RowTerms` where only the gradient is wanted. The compiler drops the rest.
struct GradientOnly {
  static constexpr bool kHasValue = false;
  double* gradient;

  void set(Index i, double, double first, double, double, double) { gradient[i] = first; }
};

// A loss whose outputs do not interact. `Family::terms` is all that a new one has to supply.
template <class Family>
class Elementwise : public Loss {
 public:
  using Loss::Loss;

  Sums evaluate(RowBuffers buffers, Index begin, Index end) const final {
    Sums sums;
    RowTerms terms;
    for (Index k = 0; k < outputs_; ++k) {
      for (Index row = begin; row < end; row += Batch::kSize) {
        const Index m = std::min(Batch::kSize, end - row), place = k * n_ + row;
        static_cast<const Family*>(this)->terms(buffers.z + place, &y_[place], place, m, terms);
        sums += terms.weigh(buffers, row, place, m);
      }
    }
    return sums;
  }

  void row_gradient(const Batch* z, const double* y, Index, Index m, double* out) const final {
    GradientOnly only{out};
    static_cast<const Family*>(this)->terms(z->values, y, 0, m, only);
  }
};

// A loss of `z − y`. Its targets take in the offset, and move to about zero beside an intercept.
template <class Family>
class OfResiduals : public Elementwise<Family> {
 public:
  explicit OfResiduals(const LossData& data) : Elementwise<Family>(data) {
    const Index n = this->n_;
    for (Index e = 0; e < count(this->offset_); ++e) this->y_[e] -= this->offset_[e];
    this->offset_.clear();
    for (Index k = 0; data.intercept && k < this->outputs_; ++k) {
      double* y = &this->y_[k * n];
      Vector sample;
      for (Index i = 0; i < n; ++i) {
        const bool counted = data.sample_weight.size() == 0 || data.sample_weight[i] > 0;
        if (counted && std::isfinite(y[i])) sample.push_back(y[i]), i += n / 64;
      }
      std::sort(sample.begin(), sample.end());
      const double median = this->origins_[k] = sample.empty() ? 0 : sample[sample.size() / 2];
      for (Index i = 0; i < n; ++i) y[i] -= median;
    }
  }
};

struct Squared final : OfResiduals<Squared> {
  using OfResiduals::OfResiduals;

  bool is_quadratic() const override { return true; }

  template <class Out>
  void terms(const double* z, const double* y, Index, Index m, Out& out) const {
    for (Index i = 0; i < m; ++i) {
      const double r = z[i] - y[i];
      out.set(i, r * r / 2, r, 1, 0, r * r / 2);
    }
  }
};

// Huber's loss and the rounded quantile loss: a parabola whose derivative is clipped.
struct Clipped final : OfResiduals<Clipped> {
  explicit Clipped(const LossData& data) : OfResiduals(data) {
    const Numbers& given = data.parameters;
    require(given.size() == 3, "parameters", "needs three numbers for a clipped loss.");
    least_ = given[0], largest_ = given[1], hessian_ = given[2];
  }

  template <class Out>
  void terms(const double* z, const double* y, Index, Index m, Out& out) const {
    const double least = least_, largest = largest_, hessian = hessian_, width = 1 / hessian;
    for (Index i = 0; i < m; ++i) {
      const double r = z[i] - y[i], s = clip(hessian * r, least, largest);
      const bool inside = s > least && s < largest;
      const double beyond = inside ? 0 : s * (r - s * width), within = s * s * width / 2;
      out.set(i, beyond + within, s, inside ? hessian : 0, beyond, within);
    }
  }

  // Outliers add a near constant to the loss, which would loosen a relative tolerance. So the scale
  // is capped by a geometric mean, which is robust to them.
  double scale(const Vector& z, const Vector& weights, double deviance) const override {
    const double floor = square(largest_ - least_) / (4 * hessian_);
    double typical = 0;
    for (Index k = 0; k < outputs_; ++k) {
      typical += std::exp(sum(n_, [&](Index i) {
        const double r = z[k * n_ + i] - y_[k * n_ + i], s = clip(hessian_ * r, least_, largest_);
        return weights[i] > 0 ? weights[i] * std::log(s * (r - s / (2 * hessian_)) + floor) : 0;
      }));
    }
    return std::fmin(deviance, 10 * typical);
  }

  // The weights of iteratively reweighted least squares, which damp most the rows that are about to
  // enter the quadratic part.
  Vector damping(const Vector& z, const Vector& weights, Index output) const override {
    Vector added = weights;
    for (Index i = 0; i < n_; ++i) {
      const double r = std::abs(z[output * n_ + i] - y_[output * n_ + i]);
      added[i] *= std::fmin(hessian_, (largest_ - least_) / (2 * r));
    }
    return added;
  }

  double least_, largest_, hessian_;
};

struct SquaredHinge final : Elementwise<SquaredHinge> {
  using Elementwise::Elementwise;

  template <class Out>
  void terms(const double* z, const double* y, Index, Index m, Out& out) const {
    for (Index i = 0; i < m; ++i) {
      const double sign = y[i] > 0 ? 1 : -1, r = std::max(1 - sign * z[i], 0.0);
      out.set(i, r * r, -2 * sign * r, r > 0 ? 2 : 0, 0, r * r);
    }
  }
};

// `margin(entry, row, output)` for each entry whose row has weight.
template <class Make>
std::vector<Margin> each_entry(const Vector& weights, Index outputs, Make margin) {
  std::vector<Margin> margins;
  for (Index i = 0, n = count(weights); i < n; ++i) {
    for (Index k = 0; k < outputs && weights[i] > 0; ++k)
      margins.push_back(margin(k * n + i, i, k));
  }
  return margins;
}

// Below, a gap is a Kullback-Leibler divergence. The χ² divergence bounds it by a square, which is
// poor for a row that is far off; there convexity bounds it by the deviance.
constexpr double kMaxChiSquared = 1e3;

struct Logistic final : Elementwise<Logistic> {
  using Elementwise::Elementwise;

  template <class Out>
  void terms(const double* z, const double* y, Index, Index m, Out& out) const {
    Batch odds, logs;
    for (Index i = 0; i < m; ++i) odds[i] = std::max(-std::abs(z[i]), -600.0);
    odds.exp(m);
    for (Index i = 0; i < m; ++i) logs[i] = 1 + odds[i];
    if (Out::kHasValue) logs.log(m);
    for (Index i = 0; i < m; ++i) {
      const double sign = y[i] > 0 ? 1 : -1, margin = sign * z[i], e = odds[i];
      const double likelier = 1 / (1 + e), lost = e - ((1 + e) - 1);
      const double value = std::max(-margin, 0.0) + (logs[i] + lost * likelier);
      const double chi = margin > 0 ? e : 1 / e;
      const bool near = chi < kMaxChiSquared;
      out.set(i, value, -sign * (margin > 0 ? e : 1) * likelier, e * likelier * likelier,
              near ? 0 : value, near ? chi : 0);
    }
  }

  std::vector<Margin> margins(const Vector& weights) const override {
    return each_entry(weights, outputs_, [&](Index e, Index, Index) {
      return Margin{e, -1, y_[e] > 0 ? 1. : -1., true};
    });
  }
};

// `rate − y − y u` for `u = log(rate / y)`, by a series where that would lose its digits.
inline double divergence(double y, double rate, double u) {
  const double tail = 1. / 120 + u * (1. / 720 + u * (1. / 5040 + u * (1. / 40320 + u / 362880)));
  const double series = y * u * u * (1. / 2 + u * (1. / 6 + u * (1. / 24 + u * tail)));
  return y > 0 ? (std::abs(u) < 0.04 ? series : rate - y * (1 + u)) : rate;
}

Vector logs_where_positive(const Vector& y) {
  Vector logs(y.size());
  for (Index i = 0; i < count(y); ++i) logs[i] = y[i] > 0 && y[i] != 1 ? std::log(y[i]) : 0;
  return logs;
}

// `log Σ weight(i) · exp(factor · z_i)` over the rows that have weight.
template <class Weight>
double log_sum(Index n, const double* z, double factor, Weight weight) {
  double largest = -kInfinity;
  for (Index i = 0; i < n; ++i)
    largest = weight(i) > 0 ? std::max(largest, factor * z[i]) : largest;
  return largest + std::log(sum(n, [&](Index i) {
           return factor * z[i] < largest ? weight(i) * std::exp(factor * z[i] - largest)
                                          : weight(i);
         }));
}

// A loss whose predictions are the logarithms of means, with the variance `meanᵖᵒʷᵉʳ`.
template <class Family>
class LogLink : public Elementwise<Family> {
 public:
  LogLink(const LossData& data, double power)
      : Elementwise<Family>(data), power_(power), logs_(logs_where_positive(this->y_)) {}

  double first_intercept(const double* z, const Vector& weights, Index output) const override {
    const Index n = this->n_;
    const double* y = &this->y_[output * n];
    return log_sum(n, z, 1 - power_, [&](Index i) { return weights[i] * y[i]; }) -
           log_sum(n, z, 2 - power_, [&](Index i) { return weights[i]; });
  }

  std::vector<Margin> margins(const Vector& weights) const override {
    const Vector& y = this->y_;
    Vector starts(this->outputs_);
    for (Index k = 0, n = this->n_; k < count(starts); ++k) {
      const double mean =
          sum(n, [&](Index i) { return weights[i] > 0 ? weights[i] * y[k * n + i] : 0; });
      starts[k] = std::isfinite(std::log(mean)) ? -std::log(mean) : 0;
    }
    return each_entry(weights, count(starts), [&](Index e, Index, Index k) {
      return Margin{e, -1, -1, !(y[e] > 0), starts[k]};
    });
  }

 protected:
  double power_;
  Vector logs_;
};

struct Poisson final : LogLink<Poisson> {
  explicit Poisson(const LossData& data)
      : LogLink(data, 1), level_(data.parameters.size() > 0 ? data.parameter() : 0) {}

  template <class Out>
  void terms(const double* z, const double* y, Index place, Index m, Out& out) const {
    // A JAX solver's sweeps predict `log(rate / level)`, in which large counts lose no digits.
    if (!Out::kHasValue && level_ > 0) {
      for (Index i = 0; i < m; ++i)
        out.set(i, 0, level_ * std::expm1(z[i]) - (y[i] - level_), 0, 0, 0);
      return;
    }
    const double* logs = &logs_[place];
    Batch rates;
    for (Index i = 0; i < m; ++i) rates[i] = std::max(z[i], -600.0);
    rates.exp(m);
    for (Index i = 0; i < m; ++i) {
      const double rate = rates[i], value = divergence(y[i], rate, z[i] - logs[i]);
      const double derivative = rate - y[i], chi = derivative * derivative / rate;
      const bool near = chi < kMaxChiSquared * value;
      out.set(i, value, derivative, rate, near ? 0 : value, near ? chi : 0);
    }
  }

  double constant(const Vector& weights) const override {
    double total = 0;
    for (Index first = 0; first < count(y_); first += n_) {
      total +=
          sum(n_, [&](Index i) { return weights[i] * y_[first + i] * (1 - logs_[first + i]); });
    }
    return total;
  }

  double level_;
};

// The half deviance is a sum of two divergences, one for each term of the derivative.
struct Tweedie final : LogLink<Tweedie> {
  explicit Tweedie(const LossData& data) : LogLink(data, data.parameter()), sizes_(y_.size()) {
    for (Index i = 0; i < count(y_); ++i)
      sizes_[i] = y_[i] > 0 ? std::exp((2 - power_) * logs_[i]) : 0;
  }

  template <class Out>
  void terms(const double* z, const double* y, Index place, Index m, Out& out) const {
    const double *logs = &logs_[place], *sizes = &sizes_[place];
    const double a = 2 - power_, b = power_ - 1, per_a = a > 0 ? 1 / a : 0,
                 per_b = b > 0 ? 1 / b : 0;
    Batch downs, ups;
    for (Index i = 0; i < m; ++i) downs[i] = std::max(a * z[i], -600.0);
    for (Index i = 0; i < m; ++i) ups[i] = y[i] > 0 ? -b * z[i] : 0;
    downs.exp(m), ups.exp(m);
#pragma omp simd
    for (Index i = 0; i < m; ++i) {
      const double down = downs[i], up = y[i] * ups[i], u = z[i] - logs[i];
      const double value =
          per_a * divergence(sizes[i], down, a * u) + per_b * divergence(sizes[i], up, -b * u);
      const double derivative = down - up, hessian = a * down + b * up,
                   chi = derivative * derivative / hessian;
      const bool near = chi < kMaxChiSquared * value;
      out.set(i, value, derivative, hessian, near ? 0 : value, near ? chi : 0);
    }
  }

  Vector sizes_;
};

// The deviance of a binomial with `y` successes and `r` failures, at the odds `exp(z) / r`.
struct NegativeBinomial final : LogLink<NegativeBinomial> {
  explicit NegativeBinomial(const LossData& data)
      : LogLink(data, 1), r_(1 / data.parameter()), trials_(y_.size()) {
    for (Index i = 0; i < count(y_); ++i) trials_[i] = std::log1p(y_[i] / r_);
  }

  template <class Out>
  void terms(const double* z, const double* y, Index place, Index m, Out& out) const {
    const double *logs = &logs_[place], *trials = &trials_[place], r = r_, origin = std::log(r);
    Batch odds, softplus;
    for (Index i = 0; i < m; ++i) odds[i] = std::max(-std::abs(z[i] - origin), -600.0);
    odds.exp(m);
    for (Index i = 0; i < m; ++i) softplus[i] = 1 + odds[i];
    if (Out::kHasValue) softplus.log(m);
    for (Index i = 0; i < m; ++i) {
      const double t = z[i] - origin, e = odds[i], likelier = 1 / (1 + e), lost = e - ((1 + e) - 1);
      const double success = (t > 0 ? 1 : e) * likelier, failure = (t > 0 ? e : 1) * likelier;
      const double shared = trials[i] - (std::max(t, 0.0) + softplus[i] + lost * likelier);
      const double value = divergence(y[i], (y[i] + r) * success, z[i] - logs[i] + shared) +
                           divergence(r, (y[i] + r) * failure, shared);
      const double derivative = r * success - y[i] * failure,
                   hessian = (y[i] + r) * success * failure,
                   chi = derivative * derivative / hessian;
      const bool near = chi < kMaxChiSquared * value;
      out.set(i, value, derivative, hessian, near ? 0 : value, near ? chi : 0);
    }
  }

  double r_;
  Vector trials_;  // the logarithms of `(y + r) / r`
};

// The softmax of a batch of rows. The odds against each row's leading class keep their digits where
// its probability would not.
struct Softmax {
  // Reads output `k` at `z + k · stride`, and calls `keep(k, exp(z − largest))` for each.
  template <class Keep>
  Softmax(const double* z, Index stride, Index outputs, Index m, Keep keep) {
    for (Index k = 0; k < outputs; ++k) {
      const double* own = z + k * stride;
      for (Index i = 0; i < m; ++i) {
        argmax[i] = k == 0 || own[i] > largest[i] ? k : argmax[i];
        largest[i] = k == 0 || own[i] > largest[i] ? own[i] : largest[i];
      }
    }
    Batch relative;
    for (Index k = 0; k < outputs; ++k) {
      for (Index i = 0; i < m; ++i) relative[i] = std::max(z[k * stride + i] - largest[i], -600.0);
      relative.exp(m);
      keep(k, relative.values);
      for (Index i = 0; i < m; ++i) odds[i] += argmax[i] == k ? 0 : relative[i];
    }
  }

  double likeliest(Index i) { return 1 / (1 + odds[i]); }
  double gradient(Index i, Index k, double probability, double y) {
    return argmax[i] == k ? (1 - y) - odds[i] * likeliest(i) : probability - y;
  }

  Batch largest{}, argmax{}, odds{};
};

struct Multinomial final : Loss {
  explicit Multinomial(const LossData& data) : Loss(data), logs_(logs_where_positive(y_)) {}

  bool is_softmax() const override { return true; }

  double constant(const Vector& weights) const override {
    return -sum(count(y_), [&](Index e) { return weights[e % n_] * y_[e] * logs_[e]; });
  }

  Sums evaluate(RowBuffers buffers, Index begin, Index end) const override {
    Sums sums;
    for (Index row = begin; row < end; row += Batch::kSize) {
      sums += evaluate_batch(buffers, row, std::min(Batch::kSize, end - row));
    }
    return sums;
  }

  void row_gradient(const Batch* z, const double* y, Index output, Index m,
                    double* out) const override {
    Softmax at(z->values, Batch::kSize, outputs_, m, [&](Index k, const double* relative) {
      if (k == output) std::copy_n(relative, m, out);
    });
    for (Index i = 0; i < m; ++i) out[i] = at.gradient(i, output, out[i] * at.likeliest(i), y[i]);
  }

  std::vector<Margin> margins(const Vector& weights) const override {
    Indices likeliest = range(0, n_);
    for (Index e = n_; e < count(y_); ++e) {
      if (y_[e] > y_[likeliest[e % n_]]) likeliest[e % n_] = e;
    }
    return each_entry(weights, outputs_, [&](Index e, Index i, Index) {
      return Margin{e, likeliest[i], -1, !(y_[e] > 0)};
    });
  }

  Sums evaluate_batch(RowBuffers buffers, Index row, Index m) const {
    Softmax at(buffers.z + row, n_, outputs_, m, [&](Index k, const double* relative) {
      std::copy_n(relative, m, buffers.hessian_diagonal + k * n_ + row);
    });
    Batch log_total;
    for (Index i = 0; i < m; ++i) log_total[i] = std::log1p(at.odds[i]);
    Sums sums;
    RowTerms terms;
    for (Index k = 0; k < outputs_; ++k) {
      const Index place = k * n_ + row;
      const double *z = buffers.z + place, *y = &y_[place], *logs = &logs_[place];
      for (Index i = 0; i < m; ++i) {
        const double p = buffers.hessian_diagonal[place + i] * at.likeliest(i);
        const double derivative = at.gradient(i, k, p, y[i]);
        const double value = divergence(y[i], p, z[i] - at.largest[i] - log_total[i] - logs[i]);
        const double chi = derivative * derivative / p;
        const bool near = chi < kMaxChiSquared;
        terms.set(i, value, derivative, p, near ? 0 : value, near ? chi : 0);
      }
      sums += terms.weigh(buffers, row, place, m);
    }
    return sums;
  }

  Vector logs_;
};

Vector by_outputs(const Numbers& by_rows, Index outputs) {
  Vector values(by_rows.size());
  for (Index i = 0, n = by_rows.size() / outputs; i < n; ++i) {
    for (Index k = 0; k < outputs; ++k) values[k * n + i] = by_rows[i * outputs + k];
  }
  return values;
}

template <class Family>
std::unique_ptr<Loss> make(const LossData& data) {
  return std::make_unique<Family>(data);
}

// By the `_engine_name` of each Python class.
constexpr std::pair<std::string_view, std::unique_ptr<Loss> (*)(const LossData&)> kLosses[] = {
    {"squared", make<Squared>},
    {"clipped", make<Clipped>},
    {"squared_hinge", make<SquaredHinge>},
    {"logistic", make<Logistic>},
    {"poisson", make<Poisson>},
    {"tweedie", make<Tweedie>},
    {"negative_binomial", make<NegativeBinomial>},
    {"multinomial", make<Multinomial>},
    {"cox", make_cox}};

}  // namespace

LossData::LossData(const Arguments& in, Index rows)
    : name(in.text("loss")),
      rows(rows),
      outputs(in.size("outputs")),
      intercept(in.is_on("fit_intercept")),
      y(in.numbers("y", rows * outputs)),
      sample_weight(in.optional("sample_weight", rows)),
      offset(in.optional("offset", rows * outputs)),
      parameters(in.numbers("parameters")),
      risk_sets(in.span<const std::int32_t>("risk_sets")) {
  require(y.size() > 0, "y", "is empty.");
}

Vector LossData::row_weights() const {
  Vector weights(rows, 1);
  for (Index i = 0; i < sample_weight.size(); ++i) weights[i] = sample_weight[i];
  return weights;
}

Vector Loss::reported(Vector intercept) const {
  if (couples_rows()) return Vector(1);
  const double mean = total(intercept) / outputs_;
  for (Index k = 0; k < outputs_; ++k) intercept[k] += is_softmax() ? -mean : origins_[k];
  return intercept;
}

Loss::Loss(const LossData& data)
    : n_(data.rows),
      outputs_(data.outputs),
      y_(by_outputs(data.y, outputs_)),
      offset_(by_outputs(data.offset, outputs_)),
      origins_(outputs_) {}

const Vector& Loss::with_offset(const Vector& z, Vector& storage) const {
  if (offset_.empty()) return z;
  storage.resize(z.size());
  for (Index e = 0; e < count(z); ++e) storage[e] = z[e] + offset_[e];
  return storage;
}

double Loss::first_intercept(const double* z, const Vector& weights, Index) const {
  return -sum(n_, [&](Index i) { return weights[i] * z[i]; });
}

std::unique_ptr<Loss> make_loss(const LossData& data) {
  return by_name(kLosses, data.name, "loss")(data);
}

}  // namespace jaxprox
