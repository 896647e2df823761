// One sweep of block coordinate descent on a linear loss itself, as in `solvers/_block_sweep.py`.

#include "glm/loss.h"
#include "glm/penalty.h"
#include "matrix/csr_view.h"

namespace jaxprox::operations {
namespace {

// A point and `X` times it. APPROX (Fercoq and Richtárik 2015) takes gradients at `lead + θ² lag`.
struct Sequence {
  Vector x, products;
};

template <class T>
class BlockSweep {
 public:
  explicit BlockSweep(const Arguments& in)
      : X_(in, "columns"),
        n_(X_.cols()),
        data_(in, n_),
        loss_(make_loss(data_)),
        y_(in.vector("y")),
        outputs_(data_.outputs),
        size_(X_.rows() * outputs_),
        sample_weights_(in.vector("sample_weight", n_)),
        intercept_(in.vector("intercept", outputs_)),
        terms_(in, size_),
        group_weights_(in.optional("group_weight", size_)),
        lipschitz_(in.numbers("lipschitz", size_)),
        members_(in.span<const std::int32_t>("members", size_)),
        starts_(in.span<const std::int32_t>("starts", size_ + 1)),
        blocks_(checked(in.integer("num_blocks"), size_ + 1, "num_blocks")),
        visits_(in.span<const std::int32_t>("visits", size_)),
        theta_(in.vector("weight", in.optional("weight", 1).size())),
        lead_{in.vector("lead", size_), in.vector("lead_products", count(y_))},
        lag_{in.vector("lag", count(theta_) * size_),
             in.vector("lag_products", count(theta_) * count(y_))},
        z_(loss_->is_softmax() ? outputs_ : 1) {}

  void run(const Arguments& out) {
    sweep();
    auto write = [&](std::string_view name, const Vector& result) {
      out.numbers(name, count(result)).copy(0, result);
    };
    write("lead", lead_.x), write("lead_products", lead_.products);
    write("lag", lag_.x), write("lag_products", lag_.products), write("weight", theta_);
  }

 private:
  double z(Index place, Index k) const {
    const double plain = lead_.products[place] + intercept_[k];
    return theta_.empty() ? plain : plain + square(theta_[0]) * lag_.products[place];
  }

  // The weighted gradient of output `k` in the `m` rows `row(0)`, `row(1)` and so on.
  template <class Row>
  void find_row_gradient(Index k, Index m, Row row, double* out) {
    // Gathered side by side, so that the loss's loops are vectorised.
    double ys[Batch::kSize];
    auto gather = [&](auto place) {
      for (Index b = 0; b < count(z_); ++b) {
        const Index output = count(z_) > 1 ? b : k;
        for (Index e = 0; e < m; ++e) z_[b][e] = z(place(row(e), output), output);
      }
      for (Index e = 0; e < m; ++e) ys[e] = y_[place(row(e), k)];
    };
    outputs_ == 1 ? gather([](Index i, Index) { return i; })
                  : gather([&](Index i, Index output) { return i * outputs_ + output; });
    loss_->row_gradient(z_.data(), ys, k, m, out);
    for (Index e = 0; e < m; ++e)
      out[e] = sample_weights_[row(e)] != 0 ? sample_weights_[row(e)] * out[e] : 0;
  }

  // The loss's derivative in coordinate `j`.
  double derivative(Index j) {
    const Index k = j % outputs_;
    if (X_.is_dense()) {  // the row gradient serves until something moves
      row_gradient_.resize(n_);
      for (Index first = 0; k != known_output_ && first < n_; first += Batch::kSize) {
        const Index m = std::min(Batch::kSize, n_ - first);
        find_row_gradient(k, m, [=](Index e) { return first + e; }, &row_gradient_[first]);
      }
      known_output_ = theta_.empty() ? k : -1;
      return X_.fold(j / outputs_, [&](Index i, T value) { return value * row_gradient_[i]; });
    }
    Index rows[Batch::kSize], m = 0;
    double values[Batch::kSize], row_gradient[Batch::kSize], total = 0;
    auto add_up = [&] {
      find_row_gradient(k, m, [&](Index e) { return rows[e]; }, row_gradient);
      total += sum(std::exchange(m, 0), [&](Index e) { return values[e] * row_gradient[e]; });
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
    if (X_.is_dense() && outputs_ == 1) return add_scaled(products, change, X_.dense_row(j), n_);
    X_.each(j / outputs_, [&](Index i, T value) { products[i * outputs_] += change * value; });
  }

  void sweep() {
    Vector targets;
    for (Index turn = 0; turn < blocks_; ++turn) {
      const Index block = checked(visits_[turn], blocks_, "visits"),
                  first = checked(starts_[block], size_, "starts");
      const Index stop = checked(starts_[block + 1], size_ + 1, "starts");
      const Index leader = checked(members_[first], size_, "members");
      const double inflation = theta_.empty() ? 1 : blocks_ * theta_[0];
      const double step = 1 / (inflation * lipschitz_[leader]);
      targets.clear();
      for (Index place = first; place < stop; ++place) {
        const Index j = checked(members_[place], size_, "members");
        const Term term = terms_[j];
        const double aim = term.lower == term.upper ? 0 : lead_.x[j] - step * derivative(j);
        targets.push_back(term.descent_rate(-aim) > 0 ? shrink(aim, step * term.l1) : 0);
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
        if (!theta_.empty()) move(lag_, j, (inflation - 1) / square(theta_[0]) * change);
      }
      for (double& theta : theta_) theta *= 2 / (theta + std::sqrt(square(theta) + 4));
    }
  }

  CsrView<T> X_;
  Index n_;
  LossData data_;
  std::unique_ptr<Loss> loss_;
  Vector y_;
  Index outputs_, size_;
  Vector sample_weights_, intercept_;
  ExpandedTerms terms_;
  Numbers group_weights_, lipschitz_;
  Span<const std::int32_t> members_, starts_;
  Index blocks_;
  Span<const std::int32_t> visits_;
  Vector theta_;  // empty without acceleration
  Sequence lead_, lag_;

  std::vector<Batch> z_;
  Vector row_gradient_;
  Index known_output_ = -1;
};

}  // namespace

void block_sweep(const Call& call) {
  call.in.is_float32("columns.values") ? BlockSweep<float>(call.in).run(call.out)
                                       : BlockSweep<double>(call.in).run(call.out);
}

}  // namespace jaxprox::operations
