#include "loss.h"

#include "algebra.h"

namespace jaxprox {
namespace {

// What a family works out for a batch of rows, before they are weighted. See `Sums`.
struct Terms {
  Batch deviance, slope, curvature, linear, quadratic;

  void set(Index i, double value, double first, double second, double gap, double squared_gap) {
    deviance[i] = value;
    slope[i] = first;
    curvature[i] = second;
    linear[i] = gap;
    quadratic[i] = squared_gap;
  }

  // A row without weight may overflow, and must not turn a sum into NaN.
  Sums weigh(Planes planes, Index row, Index place, Index m) {
    const double *shares = planes.shares + row, *z = planes.z + place;
    double *slopes = planes.slopes + place, *curvatures = planes.curvatures + place;
    double value = 0, gap = 0, squared_gap = 0, sensitivity = 0;
#pragma omp simd reduction(+ : value, gap, squared_gap, sensitivity)
    for (Index i = 0; i < m; ++i) {
      const double share = shares[i];
      auto weighted = [share](double term) { return share * (share > 0 ? term : 0); };
      slopes[i] = weighted(slope[i]);
      curvatures[i] = weighted(curvature[i]);
      value += weighted(deviance[i]);
      gap += weighted(linear[i]);
      squared_gap += weighted(quadratic[i]);
      sensitivity += std::abs(slopes[i] * z[i]);
    }
    return {value, gap, squared_gap, sensitivity};
  }
};

// A loss whose outputs do not interact. `Family::terms` is all that a new one has to supply.
template <class Family>
class Elementwise : public Loss {
 public:
  using Loss::Loss;

  Sums evaluate(Planes planes, Index begin, Index end) const final {
    Sums sums;
    Terms terms;
    for (Index k = 0; k < planes_; ++k) {
      for (Index row = begin; row < end; row += Batch::kSize) {
        const Index m = std::min(Batch::kSize, end - row), place = k * n_ + row;
        static_cast<const Family*>(this)->terms(planes.z + place, &y_[place], place, m, terms);
        sums += terms.weigh(planes, row, place, m);
      }
    }
    return sums;
  }
};

// A loss of `z − y`, whose targets are moved to about zero if there is an intercept.
template <class Family>
class OfResiduals : public Elementwise<Family> {
 public:
  explicit OfResiduals(const Request& request) : Elementwise<Family>(request) {
    const Index n = this->n_;
    for (Index k = 0; request.intercept && k < this->planes_; ++k) {
      double* y = &this->y_[k * n];
      Vector sample;
      for (Index i = 0; i < n; i += n / 64 + 1) {
        const bool counted = request.sample_weight.size() == 0 || request.sample_weight[i] > 0;
        if (counted && std::isfinite(y[i])) sample.push_back(y[i]);
      }
      std::sort(sample.begin(), sample.end());
      const double median = this->origins_[k] = sample.empty() ? 0 : sample[sample.size() / 2];
      for (Index i = 0; i < n; ++i) y[i] -= median;
    }
  }
};

struct Squared final : OfResiduals<Squared> {
  using OfResiduals::OfResiduals;

  void terms(const double* z, const double* y, Index, Index m, Terms& out) const {
    for (Index i = 0; i < m; ++i) {
      const double r = z[i] - y[i];
      out.set(i, r * r / 2, r, 1, 0, r * r / 2);
    }
  }
};

struct Huber final : OfResiduals<Huber> {
  explicit Huber(const Request& request)
      : OfResiduals(request), delta_(request.loss_parameter.only()) {}

  void terms(const double* z, const double* y, Index, Index m, Terms& out) const {
    const double delta = delta_;
    for (Index i = 0; i < m; ++i) {
      const double r = z[i] - y[i], s = clip(r, -delta, delta);
      out.set(i, s * (r - s / 2), s, s == r ? 1 : 0, s * (r - s), s * s / 2);
    }
  }

  // An outlier's distance is a constant in the loss, which a geometric mean hardly sees.
  double scale(const Vector& z, const Vector& shares, double deviance) const override {
    double typical = 0;
    for (Index k = 0; k < planes_; ++k) {
      typical += std::exp(sum(n_, [&](Index i) {
        const double r = z[k * n_ + i] - y_[k * n_ + i], s = clip(r, -delta_, delta_);
        return shares[i] > 0 ? shares[i] * std::log(s * (r - s / 2) + delta_ * delta_) : 0;
      }));
    }
    return std::fmin(deviance, 10 * typical);
  }

  double delta_;
};

struct SquaredHinge final : Elementwise<SquaredHinge> {
  using Elementwise::Elementwise;

  void terms(const double* z, const double* y, Index, Index m, Terms& out) const {
    for (Index i = 0; i < m; ++i) {
      const double sign = y[i] > 0 ? 1 : -1, r = std::max(1 - sign * z[i], 0.0);
      out.set(i, r * r, -2 * sign * r, r > 0 ? 2 : 0, 0, r * r);
    }
  }
};

// Below, a gap is a Kullback-Leibler divergence. The χ² divergence bounds it by a square, which is
// poor for a row that is far off; there convexity bounds it by the deviance.
constexpr double kMaxChiSquared = 1e3;

struct Logistic final : Elementwise<Logistic> {
  using Elementwise::Elementwise;

  void terms(const double* z, const double* y, Index, Index m, Terms& out) const {
    Batch odds, logs;
    for (Index i = 0; i < m; ++i) odds[i] = std::max(-std::abs(z[i]), -600.0);
    odds.exp(m);
    for (Index i = 0; i < m; ++i) logs[i] = 1 + odds[i];
    logs.log(m);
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

struct Poisson final : Elementwise<Poisson> {
  explicit Poisson(const Request& request) : Elementwise(request), logs_(logs_where_positive(y_)) {}

  void terms(const double* z, const double* y, Index place, Index m, Terms& out) const {
    const double* logs = &logs_[place];
    Batch rates;
    for (Index i = 0; i < m; ++i) rates[i] = std::max(z[i], -600.0);
    rates.exp(m);
    for (Index i = 0; i < m; ++i) {
      const double rate = rates[i], value = divergence(y[i], rate, z[i] - logs[i]);
      const double slope = rate - y[i], chi = slope * slope / rate;
      const bool near = chi < kMaxChiSquared * value;
      out.set(i, value, slope, rate, near ? 0 : value, near ? chi : 0);
    }
  }

  double constant(const Vector& shares) const override {
    double total = 0;
    for (Index first = 0; first < count(y_); first += n_) {
      total += sum(n_, [&](Index i) { return shares[i] * y_[first + i] * (1 - logs_[first + i]); });
    }
    return total;
  }

  double first_intercept(const double* z, const Vector& shares, Index plane) const override {
    double top = -kInfinity;
    for (Index i = 0; i < n_; ++i) top = shares[i] > 0 ? std::max(top, z[i]) : top;
    const double rates =
        sum(n_, [&](Index i) { return z[i] < top ? shares[i] * std::exp(z[i] - top) : shares[i]; });
    return std::log(sum(n_, [&](Index i) { return shares[i] * y_[plane * n_ + i]; }) / rates) - top;
  }

  Vector logs_;
};

struct Multinomial final : Loss {
  explicit Multinomial(const Request& request) : Loss(request), logs_(logs_where_positive(y_)) {}

  bool is_softmax() const override { return true; }

  double constant(const Vector& shares) const override {
    return -sum(count(y_), [&](Index e) { return shares[e % n_] * y_[e] * logs_[e]; });
  }

  Sums evaluate(Planes planes, Index begin, Index end) const override {
    Sums sums;
    for (Index row = begin; row < end; row += Batch::kSize) {
      sums += evaluate_batch(planes, row, std::min(Batch::kSize, end - row));
    }
    return sums;
  }

  // The odds against each row's leading class keep their digits where its probability would not.
  Sums evaluate_batch(Planes planes, Index row, Index m) const {
    Batch top{}, leader{}, odds{}, relative, log_total;
    for (Index k = 0; k < planes_; ++k) {
      const double* z = planes.z + k * n_ + row;
      for (Index i = 0; i < m; ++i) {
        leader[i] = k == 0 || z[i] > top[i] ? k : leader[i];
        top[i] = k == 0 || z[i] > top[i] ? z[i] : top[i];
      }
    }
    for (Index k = 0; k < planes_; ++k) {
      const double* z = planes.z + k * n_ + row;
      for (Index i = 0; i < m; ++i) relative[i] = std::max(z[i] - top[i], -600.0);
      relative.exp(m);
      std::copy_n(relative.values, m, planes.curvatures + k * n_ + row);
      for (Index i = 0; i < m; ++i) odds[i] += leader[i] == k ? 0 : relative[i];
    }
    for (Index i = 0; i < m; ++i) log_total[i] = std::log1p(odds[i]);
    Sums sums;
    Terms terms;
    for (Index k = 0; k < planes_; ++k) {
      const Index place = k * n_ + row;
      const double *z = planes.z + place, *y = &y_[place], *logs = &logs_[place];
      for (Index i = 0; i < m; ++i) {
        const double likeliest = 1 / (1 + odds[i]), p = planes.curvatures[place + i] * likeliest;
        const double slope = leader[i] == k ? (1 - y[i]) - odds[i] * likeliest : p - y[i];
        const double value = divergence(y[i], p, z[i] - top[i] - log_total[i] - logs[i]);
        const double chi = slope * slope / p;
        const bool near = chi < kMaxChiSquared;
        terms.set(i, value, slope, p, near ? 0 : value, near ? chi : 0);
      }
      sums += terms.weigh(planes, row, place, m);
    }
    return sums;
  }

  Vector logs_;
};

}  // namespace

Loss::Loss(const Request& request)
    : n_(request.rows), planes_(request.outputs), y_(n_ * planes_), origins_(planes_) {
  for (Index i = 0; i < n_; ++i) {
    for (Index k = 0; k < planes_; ++k) y_[k * n_ + i] = request.y[i * planes_ + k];
  }
}

double Loss::first_intercept(const double* z, const Vector& shares, Index) const {
  return -sum(n_, [&](Index i) { return shares[i] * z[i]; });
}

std::unique_ptr<Loss> make_loss(const Request& request) {
  if (request.loss == "squared") return std::make_unique<Squared>(request);
  if (request.loss == "huber") return std::make_unique<Huber>(request);
  if (request.loss == "squared_hinge") return std::make_unique<SquaredHinge>(request);
  if (request.loss == "logistic") return std::make_unique<Logistic>(request);
  if (request.loss == "poisson") return std::make_unique<Poisson>(request);
  require(request.loss == "multinomial", "The loss is unknown.");
  return std::make_unique<Multinomial>(request);
}

}  // namespace jaxprox
