// A structural SVM on binary labels and their pairs, by GDMM on a few active factors of each row.
//
// A row has a belief x for each label and y for each pair, bound by y ≤ x_j, y ≤ x_k and
// x_j + x_k − 1 ≤ y, as in Yan's (3.35). A pair is inactive while y = 0 is right for it.
#include <array>

#include "models/structured/svm.h"

namespace jaxprox::operations {
namespace {

using namespace structured;

class PairwiseSvm : public Svm {
 public:
  explicit PairwiseSvm(const Arguments& in)
      : Svm(in),
        labels_(linear.num_outputs()),
        truth_(in.span<const std::int32_t>("truth", linear.num_rows() * labels_)),
        ends_(in.span<const std::int32_t>("pairs", 2 * in.size("num_pairs"))),
        partners_(labels_),
        rows_(linear.num_rows()),
        attraction_(labels_),
        scores_(labels_),
        slot_of_(labels_, -1) {
    pairwise.resize(ends_.size() / 2), observed_.resize(count(pairwise));
    held_.resize(count(pairwise));
    rho_ = 0.1 * C * linear.mean_square() + 0.3;  // it follows the second derivative of a block
    for (Index truth : truth_) valid &= truth == 0 || truth == 1;
    for (std::int32_t pair = 0; pair < count(pairwise) && valid; ++pair) {
      const std::int32_t j = ends_[2 * pair], k = ends_[2 * pair + 1];
      valid = j != k && std::min(j, k) >= 0 && std::max(j, k) < labels_;
      if (valid) partners_[j].push_back({k, pair}), partners_[k].push_back({j, pair});
    }
    // All belief starts on the truth, which is the dual point of zero weights.
    for (Index i = 0; i < count(rows_) && valid; ++i) {
      for (std::int32_t j = 0; j < labels_; ++j) {
        if (truth_[i * labels_ + j]) rows_[i].labels.push_back({j, 1});
      }
      each_pair_among(rows_[i].labels, [&](std::int32_t pair, Index, Index) {
        rows_[i].factors.push_back({pair, 1, {}}), ++observed_[pair];
      });
    }
  }

  Index num_samples() const { return count(rows_); }

  void begin_pass() {
    std::fill(attraction_.begin(), attraction_.end(), 0);
    for (Index e = 0; e < ends_.size(); ++e)
      attraction_[ends_[e]] += std::max(pairwise[e / 2], 0.0);
  }

  void visit(Index i) {
    Row& row = rows_[i];
    score(i, scores_.data());
    choose_labels(row), choose_factors(row);
    const double own = C * linear.square_of_row(i);
    x_.clear();
    for (const Label& label : active_) x_.push_back(label.mass);
    for (Index sweep = 0; sweep < kSweeps; ++sweep) {
      incoming_.assign(count(active_), {});
      for (Link& link : links_) improve(link);
      for (Index a = 0; a < count(active_); ++a) {
        const double ascent =
            scores_[active_[a].number] - own * (x_[a] - active_[a].mass) + incoming_[a].sum;
        x_[a] = clip(x_[a] + ascent / (own + rho_ * incoming_[a].degree), 0, 1);
      }
      for (Link& link : links_) link.factor.multipliers = messages(link);
    }
    store(i);
  }

  // An upper bound on each row's relaxed loss, from its multipliers and sweeps of MPLP (Globerson
  // and Jaakkola 2007) until those gain little.
  std::pair<double, double> losses(double tolerance, ThreadPool& pool) const {
    Indices attractive;
    for (Index pair = 0; pair < count(pairwise); ++pair) {
      if (pairwise[pair] > 0) attractive.push_back(pair);
    }
    std::minstd_rand random;
    shuffle(attractive, random);  // so that successive updates seldom depend on each other
    double sums[2];
    const Index parts = ThreadPool::parts_for(1.0 * linear.num_entries() * labels_);
    pool.accumulate(count(rows_), parts, {sums, 2}, [&](Index begin, Index end, double* own) {
      std::vector<double> scores(labels_);
      std::vector<char> held(count(pairwise));
      for (Index i = begin; i < end; ++i) {
        score(i, scores.data());
        for (Index j = 0; j < labels_; ++j) {
          if (truth_[i * labels_ + j]) own[0] -= scores[j], own[1] += std::abs(scores[j]) + 1;
        }
        const double best = bound(rows_[i], attractive, tolerance, scores, held);
        own[0] += best, own[1] += best + 1;
      }
    });
    const double truth = dot(pairwise, observed_);
    return {sums[0] - truth, sums[1] + std::abs(truth)};
  }

  // The dual objective at the labels' beliefs, with the best beliefs of pairs that those allow.
  double dual() {
    Vector least(count(pairwise)), most(count(pairwise));
    double errors = 0, squares = dot(linear.weights, linear.weights);
    for (Index truth : truth_) errors += truth;
    for (Index i = 0; i < count(rows_); ++i) {
      for (const auto& [j, mass] : rows_[i].labels)
        errors += truth_[i * labels_ + j] ? -mass : mass;
      each_pair_among(rows_[i].labels, [&](Index pair, Index a, Index b) {
        const double first = rows_[i].labels[a].mass, second = rows_[i].labels[b].mass;
        least[pair] += std::max(first + second - 1, 0.0), most[pair] += std::min(first, second);
      });
    }
    for (Index pair = 0; pair < count(pairwise); ++pair) {
      squares += square(C * (observed_[pair] - clip(observed_[pair], least[pair], most[pair])));
    }
    return C * errors - squares / 2;
  }

 private:
  struct Label {
    std::int32_t number;
    double mass;
  };
  struct Factor {
    std::int32_t pair;
    double mass;
    std::array<double, 3> multipliers;
  };
  struct Row {
    std::vector<Label> labels;
    std::vector<Factor> factors;
  };
  // A factor of the row in hand, with the places of its labels among the active ones.
  struct Link {
    Factor factor;
    std::int32_t first, second;
    double score, start;
  };
  // The sum of the messages to a label, and their number.
  struct Incoming {
    double sum, degree;
  };
  struct Partner {
    std::int32_t label, pair;
  };

  // What each label adds to the score and to the number of wrong labels.
  void score(Index i, double* scores) const {
    linear.all(i, scores);
    for (Index j = 0; j < labels_; ++j) scores[j] += 1 - 2 * truth_[i * labels_ + j];
  }

  // Calls `visit(pair, a, b)` with the places among `labels` of a pair's first and second label.
  template <class Visit>
  void each_pair_among(const std::vector<Label>& labels, Visit visit) {
    for (Index a = 0; a < count(labels); ++a) slot_of_[labels[a].number] = a;
    for (Index a = 0; a < count(labels); ++a) {
      for (const auto& [other, pair] : partners_[labels[a].number]) {
        if (slot_of_[other] >= 0 && ends_[2 * pair + 1] == other) visit(pair, a, slot_of_[other]);
      }
    }
    for (const Label& label : labels) slot_of_[label.number] = -1;
  }

  // A label stays out if its score is negative even with all that it could gain from active labels
  // and half of what it could gain from the others. Then no set of such labels gains together.
  void choose_labels(const Row& row) {
    active_ = row.labels;
    gain_bounds_.resize(labels_);
    for (Index j = 0; j < labels_; ++j) gain_bounds_[j] = scores_[j] + attraction_[j] / 2;
    for (const Factor& factor : row.factors) {
      if (factor.mass > 0)
        gain_bounds_[ends_[2 * factor.pair]] = gain_bounds_[ends_[2 * factor.pair + 1]] = kInfinity;
    }
    for (const Label& label : active_)
      gain_bounds_[label.number] = kNaN;  // which is never positive
    for (Index counted = 0;;) {
      for (; counted < count(active_); ++counted) {
        for (const auto& [other, pair] : partners_[active_[counted].number]) {
          gain_bounds_[other] += std::max(pairwise[pair], 0.0) / 2;
        }
      }
      for (std::int32_t j = 0; j < labels_; ++j) {
        if (gain_bounds_[j] > 0) active_.push_back({j, 0}), gain_bounds_[j] = kNaN;
      }
      if (counted == count(active_)) return;
    }
  }

  // A pair of active labels is active if its weight is positive or its beliefs sum to over one.
  void choose_factors(const Row& row) {
    for (const Factor& factor : row.factors) held_[factor.pair] = &factor;
    links_.clear();
    each_pair_among(active_, [&](std::int32_t pair, std::int32_t a, std::int32_t b) {
      if (!held_[pair] && !(pairwise[pair] > 0) && active_[a].mass + active_[b].mass <= 1) return;
      const Factor factor = held_[pair] ? *held_[pair] : Factor{pair, 0, {}};
      links_.push_back({factor, a, b, pairwise[pair], factor.mass});
    });
    for (const Factor& factor : row.factors) held_[factor.pair] = nullptr;
  }

  // The multipliers of the three constraints after a step of the method of multipliers.
  std::array<double, 3> messages(const Link& link) const {
    const double y = link.factor.mass, first = x_[link.first], second = x_[link.second];
    std::array<double, 3> found{y - first, y - second, first + second - 1 - y};
    for (int c = 0; c < 3; ++c)
      found[c] = std::max(link.factor.multipliers[c] + rho_ * found[c], 0.0);
    return found;
  }

  // A projected step on the augmented Lagrangian, and the messages to the two labels after it.
  void improve(Link& link) {
    double& y = link.factor.mass;
    const auto before = messages(link);
    const double ascent = link.score - C * (y - link.start) - before[0] - before[1] + before[2];
    y = clip(y + ascent / (C + 2 * rho_), 0, 1);
    const auto after = messages(link);
    Incoming &first = incoming_[link.first], &second = incoming_[link.second];
    first.sum += after[0] - after[2], second.sum += after[1] - after[2];
    ++first.degree, ++second.degree;
  }

  void store(Index i) {
    Row& row = rows_[i];
    row.labels.clear(), row.factors.clear(), changes_.clear();
    for (Index a = 0; a < count(active_); ++a) {
      const auto [j, before] = active_[a];
      if (x_[a] > 0) row.labels.push_back({j, x_[a]});
      if (x_[a] != before) changes_.emplace_back(j, C * (before - x_[a]));
    }
    linear.add(i, changes_);
    for (const Link& link : links_) {
      const auto& [pair, y, multipliers] = link.factor;
      pairwise[pair] -= C * (y - link.start);
      const double change = std::max(pairwise[pair], 0.0) - std::max(link.score, 0.0);
      attraction_[ends_[2 * pair]] += change, attraction_[ends_[2 * pair + 1]] += change;
      if (y + multipliers[0] + multipliers[1] + multipliers[2] > 0)
        row.factors.push_back(link.factor);
    }
  }

  // No beliefs of the row have a higher score than this. It overwrites `scores`.
  double bound(const Row& row, const Indices& attractive, double tolerance,
               std::vector<double>& scores, std::vector<char>& held) const {
    struct Edge {
      std::int32_t j, k;
      double score, to_j, to_k;
    };
    std::vector<Edge> edges;
    auto add = [&](Index pair, double to_j, double to_k) {
      edges.push_back({ends_[2 * pair], ends_[2 * pair + 1], pairwise[pair], to_j, to_k});
      scores[edges.back().j] += to_j, scores[edges.back().k] += to_k;
    };
    for (const auto& [pair, y, m] : row.factors)
      add(pair, m[0] - m[2], m[1] - m[2]), held[pair] = true;
    for (Index pair : attractive) {
      if (!held[pair]) add(pair, 0, 0);
    }
    for (const Factor& factor : row.factors) held[factor.pair] = false;
    double total = kInfinity;
    for (Index sweep = 1; sweep <= kBoundSweeps; ++sweep) {
      for (Edge& edge : edges) {
        const double p = scores[edge.j] - edge.to_j, q = scores[edge.k] - edge.to_k;
        edge.to_j = (std::max(q + edge.score, 0.0) - std::max(q, 0.0) - p) / 2;
        edge.to_k = (std::max(p + edge.score, 0.0) - std::max(p, 0.0) - q) / 2;
        scores[edge.j] = p + edge.to_j, scores[edge.k] = q + edge.to_k;
      }
      if (sweep % kSweepsAtOnce != 0) continue;
      const double before = total;
      total = sum(labels_, [&](Index j) { return std::max(scores[j], 0.0); });
      for (const Edge& e : edges)
        total += std::max({0.0, -e.to_j, -e.to_k, e.score - e.to_j - e.to_k});
      if (!(total < before - tolerance)) break;
    }
    return total;
  }

  static constexpr Index kSweeps = 3, kSweepsAtOnce = 4, kBoundSweeps = 200;

  const Index labels_;
  const Span<const std::int32_t> truth_, ends_;
  double rho_;
  Vector observed_;  // how many rows have both labels of each pair
  std::vector<std::vector<Partner>> partners_;
  std::vector<Row> rows_;
  std::vector<double> attraction_;  // the sum of each label's positive pairwise weights

  // For the row in hand.
  std::vector<double> scores_, gain_bounds_, x_;
  std::vector<std::int32_t> slot_of_;
  std::vector<const Factor*> held_;
  std::vector<Label> active_;
  std::vector<Link> links_;
  std::vector<Incoming> incoming_;
  std::vector<std::pair<Index, double>> changes_;
};

}  // namespace

void fit_pairwise(const Call& call) { train<PairwiseSvm>(call); }

}  // namespace jaxprox::operations
