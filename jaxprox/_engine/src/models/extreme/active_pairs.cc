// The dual of PD-Sparse on some pairs of a row and a label, as `Corrector` in
// `models/extreme/_active_pairs.py`.
// Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.1.
#include "models/extreme/padded_csr.h"

namespace jaxprox::operations {
namespace {

// Variable fixing (Bitran and Hax 1981), as `balanced` in `prox/_bi_simplex.py`. It works in place,
// and the last two arguments are scratch space.
void project_on_bi_simplex(Vector& x, const std::vector<char>& positive, double total,
                           Vector& excess, Indices& kept) {
  double tops[2] = {-kInfinity, -kInfinity}, below[2];
  auto side = [&](Index k) { return positive[k] ? 0 : 1; };
  for (Index k = 0; k < count(x); ++k) {
    if (!positive[k]) x[k] = -x[k];
    tops[side(k)] = std::max(tops[side(k)], x[k]);
  }
  excess.resize(x.size()), kept.resize(x.size());
  std::iota(kept.begin(), kept.end(), 0);
  do {
    double sizes[2] = {}, sums[2] = {};
    for (Index k : kept) sizes[side(k)] += 1, sums[side(k)] += x[k] - tops[side(k)];
    if (sizes[0] * sizes[1] == 0) return x.assign(x.size(), 0);
    const double free = (sums[0] / sizes[0] + sums[1] / sizes[1] + (tops[0] + tops[1])) /
                        (1 / sizes[0] + 1 / sizes[1]);
    below[0] = below[1] = 0;
    for (Index k : kept) {
      excess[k] = x[k] - tops[side(k)] - (sums[side(k)] - std::min(free, total)) / sizes[side(k)];
      if (excess[k] < 0) below[side(k)] -= excess[k];
    }
    auto dropped = [&](Index k) {
      return excess[k] < 0 && (free >= total || (side(k) == 0) == (below[0] >= below[1]));
    };
    kept.erase(std::remove_if(kept.begin(), kept.end(), dropped), kept.end());
  } while (below[0] + below[1] > 0);
  x.assign(x.size(), 0);
  for (Index k : kept) x[k] = positive[k] ? excess[k] : -excess[k];
}

template <class T>
class ActivePairs {
 public:
  explicit ActivePairs(const Call& call)
      : pool_(call.pool),
        X_(CsrView<T>(call.in, "X")),
        squares_(call.in.span<const T>("squares", X_.rows())),
        starts_(call.in.span<const std::int32_t>("starts", X_.rows() + 1)),
        labels_(call.in.span<const std::int32_t>("labels")),
        positive_(call.in.span<const std::uint8_t>("positive", labels_.size())),
        alpha_(call.in.vector("alpha", labels_.size())),
        by_label_(call.in.size("num_labels")),
        l1_(call.in.number("l1")),
        C_(call.in.number("C")),
        ridge_(call.in.number("ridge")) {
    require(starts_[0] == 0 && std::is_sorted(starts_.begin(), starts_.end()), "starts",
            "has to increase from 0.");
    index_features(checked(starts_[X_.rows()], labels_.size() + 1, "starts"));
    const double goal = call.in.number("goal");
    std::minstd_rand random(call.in.span<const std::uint32_t>("seed", 1)[0]);
    descend(goal, call.in.size("max_sweeps"), random);
    write(call.out);
  }

 private:
  // A label holds `Xᵀ alpha` only on the features of its rows.
  struct Label {
    std::vector<std::pair<std::int32_t, std::int32_t>> members;  // a row and its pair
    std::vector<std::uint32_t> features;
    std::vector<T> sums;
  };

  // The row of a pair, with the places of its features in the label's `sums` for indices.
  PaddedRow<T> local_row(Index row, Index pair) const {
    const PaddedRow<T> whole = X_.row(row);
    return {whole.values, places_.data() + first_places_[pair], whole.size};
  }
  T* sums(Index pair) { return by_label_[labels_[pair]].sums.data(); }

  void index_features(Index pairs) {
    first_places_.resize(pairs + 1);
    for (Index i = 0; i < X_.rows(); ++i) {
      for (Index k = starts_[i]; k < starts_[i + 1]; ++k) {
        by_label_[checked(labels_[k], count(by_label_), "labels")].members.emplace_back(i, k);
        first_places_[k + 1] = first_places_[k] + X_.row(i).size;
      }
    }
    places_.resize(first_places_.back());
    const Index parts = ThreadPool::parts_for(4.0 * count(places_));
    pool_.split(count(by_label_), parts, [&](Index begin, Index end, Index) {
      std::vector<std::uint32_t> known(X_.capacity()),
          features(X_.capacity() + 1);  // 1 + a place
      for (Index l = begin; l < end; ++l) {
        Label& label = by_label_[l];
        std::uint32_t used = 0;
        for (const auto& [i, k] : label.members) {
          const PaddedRow<T> row = X_.row(i);
          std::uint32_t* places = places_.data() + first_places_[k];
          for (Index e = 0; e < row.size; ++e) {
            const std::uint32_t j = features[used] = row.indices[e], place = known[j];
            used += place == 0;
            places[e] = (known[j] = place == 0 ? used : place) - 1;
          }
        }
        label.features.assign(features.begin(), features.begin() + used);
        label.sums.resize(used);
        for (std::uint32_t j : label.features) known[j] = 0;
        for (const auto& [i, k] : label.members) {
          if (alpha_[k] != 0) local_row(i, k).add_to(label.sums.data(), alpha_[k]);
        }
      }
    });
  }

  // A block coordinate step, which returns the row's Frank-Wolfe gap. Shrinking (Hsieh et al. 2008)
  // skips a wrong label that is at zero and well inside its margin, until the next search.
  double visit(Index i, bool may_shrink) {
    // An empty row has no curvature, and any long step takes it to its bound.
    const double step = 1 / std::max<double>(squares_[i] + ridge_, 1e-12 / C_);
    double worst_true = kInfinity, best_wrong = -kInfinity, gap = 0;
    live_.clear(), next_alpha_.clear(), sides_.clear(), scores_.clear();
    for (Index k = starts_[i]; k < starts_[i + 1]; ++k) {
      if (shrunk_[k]) continue;
      const double score = local_row(i, k).dot_thresholded(sums(k), l1_),
                   gradient = score - positive_[k] + ridge_ * alpha_[k];
      positive_[k] ? worst_true = std::min(worst_true, gradient + 1)
                   : best_wrong = std::max(best_wrong, gradient);
      gap += alpha_[k] * gradient;
      live_.push_back(k), next_alpha_.push_back(alpha_[k] - step * gradient);
      sides_.push_back(positive_[k]), scores_.push_back(score);
    }
    project_on_bi_simplex(next_alpha_, sides_, C_, excess_, kept_);
    const double threshold = std::max(best_wrong, worst_true - 1) - kShrinkMargin;
    for (Index e = 0; e < count(live_); ++e) {
      const Index k = live_[e];
      if (next_alpha_[e] != alpha_[k]) local_row(i, k).add_to(sums(k), next_alpha_[e] - alpha_[k]);
      shrunk_[k] = may_shrink && !positive_[k] && next_alpha_[e] == 0 && alpha_[k] == 0 &&
                   scores_[e] < threshold;
      alpha_[k] = next_alpha_[e];
    }
    return gap + C_ * std::max(1 + best_wrong - worst_true, 0.0);
  }

  void descend(double goal, Index budget, std::minstd_rand& random) {
    Indices order = range(0, X_.rows());
    shrunk_.resize(labels_.size());
    double gap = kInfinity;
    for (Index sweep = 0; sweep < 2 || (gap > goal && sweep < budget); ++sweep) {
      shuffle(order, random);
      gap = 0;
      for (Index i : order) gap += visit(i, sweep > 0);
    }
  }

  // The weights go out by feature. The rest of their capacity is left untouched.
  void write(const Arguments& out) {
    out.numbers("alpha", count(alpha_)).copy(0, alpha_);
    const auto scores = out.span<T>("scores", count(alpha_)), weights = out.span<T>("weights");
    const auto labels = out.span<std::int32_t>("labels", weights.size()),
               starts = out.span<std::int32_t>("starts", X_.cols() + 1);
    std::fill(scores.begin(), scores.end(), 0);
    pool_.each(count(by_label_), 2.0 * count(places_), [&](Index l) {
      Label& label = by_label_[l];
      for (const auto& [i, k] : label.members)
        scores[k] = local_row(i, k).dot_thresholded(label.sums.data(), l1_);
      Index kept = 0;
      for (Index e = 0; e < count(label.sums); ++e) {
        label.features[kept] = label.features[e];
        label.sums[kept] = shrink(label.sums[e], l1_);
        kept += label.sums[kept] != 0 && label.features[kept] < X_.cols();
      }
      label.features.resize(kept);
    });
    Indices next(X_.cols() + 1);
    for (const Label& label : by_label_) {
      for (Index j : label.features) ++next[j + 1];
    }
    std::partial_sum(next.begin(), next.end(), next.begin());
    checked(next.back(), weights.size() + 1, "capacity");
    std::copy(next.begin(), next.end(), starts.begin());
    for (Index l = 0; l < count(by_label_); ++l) {
      for (Index e = 0; e < count(by_label_[l].features); ++e) {
        const Index place = next[by_label_[l].features[e]]++;
        labels[place] = l, weights[place] = by_label_[l].sums[e];
      }
    }
  }

  static constexpr double kShrinkMargin = 0.05;

  ThreadPool& pool_;
  PaddedCsr<T> X_;
  Span<const T> squares_;
  Span<const std::int32_t> starts_, labels_;
  Span<const std::uint8_t> positive_;
  Vector alpha_;
  std::vector<Label> by_label_;
  T l1_;
  double C_, ridge_;

  Indices first_places_;
  Scratch<std::uint32_t> places_;
  std::vector<char> shrunk_;
  // For the row that is being visited.
  Indices live_, kept_;
  Vector next_alpha_, scores_, excess_;
  std::vector<char> sides_;
};

}  // namespace

void correct_pairs(const Call& call) {
  call.in.is_float32("X.values") ? void(ActivePairs<float>(call)) : void(ActivePairs<double>(call));
}

}  // namespace jaxprox::operations
