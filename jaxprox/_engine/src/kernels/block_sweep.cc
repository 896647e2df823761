// One sweep of block coordinate descent on a linear loss itself, as in `solvers/_block_sweep.py`.
#include <utility>

#include "../algebra.h"
#include "lines.h"

namespace jaxprox::kernels {
namespace {

// A point with its products. The slopes are taken at `lead + weight² · lag`.
struct Sequence {
  Vector x, products;
};

template <class T>
class BlockSweep {
 public:
  explicit BlockSweep(Arrays& in)
      : X_(in),
        n_(X_.length()),
        y_(in.vector()),
        outputs_(width_of(count(y_), n_)),
        size_(X_.number() * outputs_),
        shares_(in.vector(n_)),
        intercept_(in.vector(outputs_)),
        parameters_(in.vector()),
        terms_(in, size_),
        group_weights_(in.numbers()),
        curvatures_(in.numbers(size_)),
        members_(in.of<const std::int32_t>(size_)),
        starts_(in.of<const std::int32_t>(size_ + 1)),
        blocks_(checked(in.size(), size_ + 1)),
        visits_(in.of<const std::int32_t>(size_)),
        lead_{in.vector(size_), in.vector(count(y_))},
        lag_{in.vector(), in.vector()},
        weight_(in.vector()) {
    const Index lags = count(weight_);
    require(lags <= 1 && count(lag_.x) == lags * size_ &&
                count(lag_.products) == lags * count(y_) &&
                (group_weights_.size() == 0 || group_weights_.size() == size_),
            "A size is wrong.");
  }

  void run(std::string_view loss, Arrays& out) {
    loss_ = loss;
    sweep();
    for (const Vector* result : {&lead_.x, &lead_.products, &lag_.x, &lag_.products, &weight_}) {
      if (!result->empty()) out.numbers(count(*result)).copy(0, *result);
    }
  }

 private:
  double z(Index place, Index k) const {
    const double plain = lead_.products[place] + intercept_[k];
    return weight_.empty() ? plain : plain + square(weight_[0]) * lag_.products[place];
  }

  // The weighted slopes of output `k` in the `m` rows `row(0)`, `row(1)` and so on.
  template <class Row>
  void find_slopes(Index k, Index m, Row row, double* out) {
    // Side by side, so that the loops below are vectorised.
    double zs[Batch::kSize], ys[Batch::kSize], shares[Batch::kSize];
    auto gather = [&](auto place) {
      for (Index e = 0; e < m; ++e) zs[e] = z(place(row(e)), k);
      for (Index e = 0; e < m; ++e) ys[e] = y_[place(row(e))], shares[e] = shares_[row(e)];
    };
    outputs_ == 1 ? gather([](Index i) { return i; })
                  : gather([&](Index i) { return i * outputs_ + k; });
    auto each = [&](auto slope) {
#pragma omp simd
      for (Index e = 0; e < m; ++e) {
        const double found = shares[e] * slope(e, zs[e], ys[e]);
        out[e] = shares[e] != 0 ? found : 0;
      }
    };
    auto exponentials = [&](auto exponent) {
      for (Index e = 0; e < m; ++e) batch_[e] = exponent(zs[e], ys[e]);
      batch_.exp(m);
    };
    auto sign = [](double y) { return y > 0 ? 1.0 : -1.0; };
    if (loss_ == "logistic") {
      exponentials([&](double z, double y) { return sign(y) * z; });
      each([&](Index e, double, double y) { return -sign(y) / (1 + batch_[e]); });
    } else if (loss_ == "squared") {
      each([](Index, double z, double y) { return z - y; });
    } else if (loss_ == "clipped") {
      const double least = parameters_.at(0), largest = parameters_.at(1), bend = parameters_.at(2);
      each([=](Index, double z, double y) { return clip(bend * (z - y), least, largest); });
    } else if (loss_ == "tweedie") {
      const double power = parameters_.at(0);
      exponentials([=](double z, double y) { return y > 0 ? (1 - power) * z : 0; });
      for (Index e = 0; e < m; ++e) ys[e] *= batch_[e];
      exponentials([=](double z, double) { return (2 - power) * z; });
      each([&](Index e, double, double up) { return batch_[e] - up; });
    } else if (loss_ == "poisson") {
      exponentials([](double z, double) { return z; });
      each([&](Index e, double, double y) { return batch_[e] - y; });
    } else if (loss_ == "relative_poisson") {
      const double level = parameters_.at(0);
      each([=](Index, double z, double y) { return level * std::expm1(z) - (y - level); });
    } else if (loss_ == "squared_hinge") {
      each([&](Index, double z, double y) { return 2 * sign(y) * std::min(sign(y) * z - 1, 0.0); });
    } else {
      require(loss_ == "multinomial", "The loss is unknown.");
      each([&](Index e, double own, double y) {
        return 1 / sum(outputs_,
                       [&](Index l) { return std::exp(z(row(e) * outputs_ + l, l) - own); }) -
               y;
      });
    }
  }

  // The loss's derivative in coordinate `j`.
  double pull(Index j) {
    const Index k = j % outputs_;
    if (X_.is_dense()) {  // the slopes of all rows serve until something moves
      slopes_.resize(n_);
      for (Index first = 0; k != known_output_ && first < n_; first += Batch::kSize) {
        const Index m = std::min(Batch::kSize, n_ - first);
        find_slopes(k, m, [=](Index e) { return first + e; }, &slopes_[first]);
      }
      known_output_ = weight_.empty() ? k : -1;
      return X_.fold(j / outputs_, [&](Index i, T value) { return value * slopes_[i]; });
    }
    Index rows[Batch::kSize], m = 0;
    double values[Batch::kSize], slopes[Batch::kSize], total = 0;
    auto add_up = [&] {
      find_slopes(k, m, [&](Index e) { return rows[e]; }, slopes);
      total += sum(std::exchange(m, 0), [&](Index e) { return values[e] * slopes[e]; });
    };
    X_.each(j / outputs_, [&](Index i, T value) {
      rows[m] = i, values[m] = value;
      if (++m == Batch::kSize) add_up();
    });
    return add_up(), total;
  }

  void move(Sequence& sequence, Index j, double change) {
    if (change == 0) return;
    sequence.x[j] += change, known_output_ = -1;
    double* products = &sequence.products[j % outputs_];
    if (X_.is_dense() && outputs_ == 1) return add_scaled(products, change, X_.dense_line(j), n_);
    X_.each(j / outputs_, [&](Index i, T value) { products[i * outputs_] += change * value; });
  }

  void sweep() {
    Vector targets;
    for (Index turn = 0; turn < blocks_; ++turn) {
      const Index block = checked(visits_[turn], blocks_), first = checked(starts_[block], size_);
      const Index stop = checked(starts_[block + 1], size_ + 1);
      const Index leader = checked(members_[first], size_);
      const double softness = weight_.empty() ? 1 : blocks_ * weight_[0];
      const double step = 1 / (softness * curvatures_[leader]);
      targets.clear();
      for (Index place = first; place < stop; ++place) {
        const Index j = checked(members_[place], size_);
        const Term term = terms_[j];
        const double aim = term.lower == term.upper ? 0 : lead_.x[j] - step * pull(j);
        targets.push_back(term.pull(-aim) > 0 ? shrink(aim, step * term.l1) : 0);
      }
      const double t = group_weights_.size() > 0 ? step * group_weights_[leader] : 0;
      const double kept = t > 0 ? std::max(1 - t / std::sqrt(dot(targets, targets)), 0.0) : 1;
      for (Index place = first; place < stop; ++place) {
        const Index j = members_[place];
        const Term term = terms_[j];
        const double best =
            clip(targets[place - first] * kept / (1 + step * term.l2), term.lower, term.upper);
        const double change = best - lead_.x[j];
        move(lead_, j, change);
        lead_.x[j] = best;
        if (!weight_.empty()) move(lag_, j, (softness - 1) / square(weight_[0]) * change);
      }
      for (double& weight : weight_) weight *= 2 / (weight + std::sqrt(square(weight) + 4));
    }
  }

  // In the order in which they are read.
  Lines<T> X_;
  Index n_;
  Vector y_;
  Index outputs_, size_;
  Vector shares_, intercept_;
  Vector parameters_;
  Terms terms_;
  Numbers group_weights_, curvatures_;
  Span<const std::int32_t> members_, starts_;
  Index blocks_;
  Span<const std::int32_t> visits_;
  Sequence lead_, lag_;
  Vector weight_;  // empty without acceleration

  std::string_view loss_;
  Batch batch_;
  Vector slopes_;
  Index known_output_ = -1;
};

}  // namespace

void block_sweep(Call& call) {
  call.in.is_single() ? BlockSweep<float>(call.in).run(call.variant, call.out)
                      : BlockSweep<double>(call.in).run(call.variant, call.out);
}

}  // namespace jaxprox::kernels
