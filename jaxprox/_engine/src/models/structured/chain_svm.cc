// A structural SVM on chains, by GDMM with sparse beliefs and messages, and Viterbi's algorithm.
#include <tuple>

#include "models/structured/simplex.h"
#include "models/structured/svm.h"
#include "models/structured/transitions.h"

namespace jaxprox::operations {
namespace {

using namespace structured;

// The first row of each sequence, and the number of rows.
Indices read_sequences(const Arguments& in, Index rows) {
  const Numbers starts = in.numbers("starts", rows);
  Indices firsts;
  for (Index t = 0; t < rows; ++t) {
    if (t == 0 || starts[t] != 0) firsts.push_back(t);
  }
  firsts.push_back(rows);
  return firsts;
}

class ChainSvm : public Svm {
 public:
  explicit ChainSvm(const Arguments& in)
      : Svm(in),
        classes_(linear.num_outputs()),
        truth_(in.span<const std::int32_t>("truth", linear.num_rows())),
        firsts_(read_sequences(in, linear.num_rows())),
        table_(pairwise, classes_),
        positions_(linear.num_rows()),
        links_(linear.num_rows()),
        left_(classes_),
        right_(classes_),
        scores_(classes_) {
    pairwise.resize(classes_ * classes_);
    rho_ = 0.3 * C * linear.mean_square() + 2;  // it follows the second derivative of a block
    for (Index k : truth_) valid &= k >= 0 && k < classes_;
    // All belief starts on the truth, which is the dual point of zero weights.
    for (Index s = 0; s < num_samples() && valid; ++s) {
      for (Index t = firsts_[s]; t < firsts_[s + 1]; ++t) {
        const bool first = t == firsts_[s], last = t + 1 == firsts_[s + 1];
        positions_[t].push_back({truth_[t], 1, {{first ? 0.0 : 1.0, 0}, {last ? 0.0 : 1.0, 0}}});
        if (!last)
          links_[t].push_back({0, 0, 1, 0}), seen_.push_back(truth_[t] * classes_ + truth_[t + 1]);
      }
    }
    std::sort(seen_.begin(), seen_.end());
    seen_.erase(std::unique(seen_.begin(), seen_.end()), seen_.end());
  }

  Index num_samples() const { return count(firsts_) - 1; }
  void begin_pass() { table_.sort(seen_); }

  void visit(Index sample) {
    const Index first = firsts_[sample], last = firsts_[sample + 1] - 1;
    for (Index t = first; t <= last; ++t) improve_position(t, (t > first) + (t < last));
    for (Index t = first; t < last; ++t) improve_link(t);
  }

  // Exact, by Viterbi's algorithm.
  std::pair<double, double> losses(double, ThreadPool& pool) {
    table_.sort(seen_);
    double sums[2];
    const Index parts = ThreadPool::parts_for(1.0 * linear.num_entries() * classes_);
    pool.accumulate(num_samples(), parts, {sums, 2}, [&](Index begin, Index end, double* own) {
      std::vector<double> best(classes_), onward(classes_);
      for (Index s = begin; s < end; ++s) {
        std::fill(onward.begin(), onward.end(), 0);
        for (Index t = firsts_[s]; t < firsts_[s + 1]; ++t) {
          if (t > firsts_[s]) table_.advance(best.data(), onward.data());
          linear.all(t, best.data());
          const double truth =
              best[truth_[t]] + (t > firsts_[s] ? table_(truth_[t - 1], truth_[t]) : 0);
          for (Index k = 0; k < classes_; ++k) best[k] += onward[k] + (k != truth_[t]) - truth;
          own[1] += std::abs(truth) + 1;
        }
        own[0] += *std::max_element(best.begin(), best.end());
      }
    });
    return {sums[0], sums[1]};
  }

  // The dual objective, once each link's beliefs are made to agree with those of its positions.
  double dual() {
    double errors = 0;
    std::vector<std::pair<Index, double>> saved;
    for (Index t = 0; t < count(positions_); ++t) {
      errors += 1 - positions_[t][0].mass;
      if (links_[t].empty()) continue;
      round_to_marginals(t, [&](Index from, Index to, double mass) {
        const Index place = place_of(t, from, to);
        saved.emplace_back(place, pairwise[place]), pairwise[place] -= C * mass;
      });
    }
    const double squares = squared_norm();
    for (auto at = saved.rbegin(); at != saved.rend(); ++at) pairwise[at->first] = at->second;
    return C * errors - squares / 2;
  }

 private:
  enum Side { kBefore, kAfter };
  struct Edge {
    double marginal, multiplier;
  };
  // A class that has or had some belief at a position. The true one comes first.
  struct Belief {
    std::int32_t label;
    double mass;
    Edge edges[2];
  };
  // A pair of classes with some belief, as places among the beliefs of the two positions.
  struct Atom {
    std::int32_t from, to;
    double mass, score;
  };

  Index place_of(Index t, Index from, Index to) const {
    return positions_[t][from].label * classes_ + positions_[t + 1][to].label;
  }

  // A block step of a multi-class SVM's dual, augmented for agreement with the links.
  void improve_position(Index t, Index degree) {
    std::vector<Belief>& beliefs = positions_[t];
    const double own = C * linear.square_of_row(t), weight = own + rho_ * degree;
    linear.all(t, scores_.data());
    scores_[truth_[t]] -= 1;
    targets_.clear();
    double threshold = kInfinity;
    for (const Belief& belief : beliefs) {
      double linear_term = std::exchange(scores_[belief.label], -kInfinity) + own * belief.mass;
      for (const Edge& edge : belief.edges) linear_term += edge.multiplier + rho_ * edge.marginal;
      targets_.push_back(linear_term / weight);
      if (belief.mass > 0) threshold = std::min(threshold, linear_term - weight * belief.mass);
    }
    violators_.clear();
    for (Index k = 0, shift = random_() % classes_; k < classes_; ++k) {
      if (scores_[k] > threshold) violators_.emplace_back(-scores_[k], (k + shift) % classes_, k);
    }
    const Index known = count(beliefs), added = std::min<Index>(count(violators_), kNewClasses);
    std::partial_sort(violators_.begin(), violators_.begin() + added, violators_.end());
    for (Index k = 0; k < added; ++k) targets_.push_back(-std::get<0>(violators_[k]) / weight);
    project_on_simplex({targets_.data(), count(targets_)});
    for (Index k = 0; k < added && targets_[known + k] > 0; ++k) {
      beliefs.push_back({std::get<2>(violators_[k]), 0, {}});
    }
    changes_.clear();
    for (Index k = 0; k < count(beliefs); ++k) {
      const double change = std::exchange(beliefs[k].mass, targets_[k]) - targets_[k];
      if (change != 0) changes_.emplace_back(beliefs[k].label, C * change);
    }
    linear.add(t, changes_);
  }

  void send(Index t, Side side, Messages& messages) const {
    messages.negative.clear();
    for (const Belief& belief : positions_[t]) {
      const Edge& edge = belief.edges[side];
      const double message = edge.multiplier + rho_ * (edge.marginal - belief.mass);
      messages.values[belief.label] = message;
      if (message < 0) messages.negative.push_back(belief.label);
    }
  }

  std::int32_t find_or_add(Index t, std::int32_t label) {
    std::vector<Belief>& beliefs = positions_[t];
    for (Index k = 0; k < count(beliefs); ++k) {
      if (beliefs[k].label == label) return k;
    }
    return beliefs.push_back({label, 0, {}}), count(beliefs) - 1;
  }

  double score_of(Index from, Index to) const {
    return table_(from, to) - left_.values[from] - right_.values[to];
  }
  double score_of(Index t, const Atom& atom) const {
    return score_of(positions_[t][atom.from].label, positions_[t + 1][atom.to].label);
  }

  // Admits new pairs, takes pairwise Frank-Wolfe steps, and then updates the multipliers.
  void improve_link(Index t) {
    std::vector<Atom>& atoms = links_[t];
    send(t, kAfter, left_), send(t + 1, kBefore, right_);
    admit_pairs(t);
    for (Index round = 0; round < kRounds; ++round) {
      for (Atom& atom : atoms) atom.score = score_of(t, atom);
      std::sort(atoms.begin(), atoms.end(),
                [](auto& a, auto& b) { return is_before(a.score, b.score); });
      for (Index good = 0, bad = count(atoms) - 1; good < bad;) {
        if (atoms[bad].mass > 0) transfer(t, atoms[bad], atoms[good++]);
        if (atoms[bad].mass == 0 || score_of(t, atoms[bad]) > atoms[bad - 1].score) --bad;
      }
    }
    auto is_empty = [](const Atom& atom) { return atom.mass == 0; };
    atoms.erase(std::remove_if(atoms.begin(), atoms.end(), is_empty), atoms.end());
    for (Belief& belief : positions_[t]) update_multiplier(belief, kAfter, left_);
    for (Belief& belief : positions_[t + 1]) update_multiplier(belief, kBefore, right_);
  }

  // Descending, with NaN last.
  static bool is_before(double a, double b) { return a > b || (a == a && b != b); }

  // Adds the table's best pair. That is too few where belief is spread over many classes, so each
  // class whose marginal is below its belief also tries the true partner and a random one.
  void admit_pairs(Index t) {
    std::vector<Atom>& atoms = links_[t];
    const std::vector<Belief>&here = positions_[t], &next = positions_[t + 1];
    thresholds_[kAfter].assign(count(here), -kInfinity),
        thresholds_[kBefore].assign(count(next), -kInfinity);
    double best = -kInfinity, mean = 0;
    auto note = [&](const Atom& atom, double score) {
      for (double* threshold :
           {&best, &thresholds_[kAfter][atom.from], &thresholds_[kBefore][atom.to]})
        *threshold = std::max(*threshold, score);
    };
    for (const Atom& atom : atoms) {
      const double score = score_of(t, atom);
      note(atom, score), mean += atom.mass * score;
    }
    for (Side side : {kAfter, kBefore}) {
      const std::vector<Belief>& beliefs = side == kAfter ? here : next;
      deficits_[side].clear();
      for (std::int32_t k = 0; k < count(beliefs); ++k) {
        if (beliefs[k].edges[side].marginal < beliefs[k].mass) deficits_[side].push_back(k);
      }
    }
    for (Side side : {kAfter, kBefore}) {
      const auto& others = deficits_[1 - side];
      for (std::int32_t own : deficits_[side]) {
        for (std::int32_t other : {0, others.empty() ? 0 : others[random_() % others.size()]}) {
          const Atom atom = side == kAfter ? Atom{own, other, 0, 0} : Atom{other, own, 0, 0};
          const double score = score_of(t, atom);
          if (score > std::max(mean, thresholds_[side][own]))
            atoms.push_back(atom), note(atom, score);
        }
      }
    }
    const auto found = table_.search(left_, right_, {best, -1, -1}, random_);
    if (found.from >= 0)
      atoms.push_back({find_or_add(t, found.from), find_or_add(t + 1, found.to), 0, 0});
  }

  // A pairwise Frank-Wolfe step (Lacoste-Julien and Jaggi 2015), with an exact line search.
  void transfer(Index t, Atom& loses, Atom& gains) {
    const double second_derivative =
        2 * C + 2 * rho_ * ((gains.from != loses.from) + (gains.to != loses.to));
    const double length =
        std::min((score_of(t, gains) - score_of(t, loses)) / second_derivative, loses.mass);
    if (!(length > 0)) return;
    for (auto [atom, mass] : {std::pair{&gains, length}, {&loses, -length}}) {
      Belief &from = positions_[t][atom->from], &to = positions_[t + 1][atom->to];
      atom->mass += mass, pairwise[from.label * classes_ + to.label] -= C * mass;
      from.edges[kAfter].marginal += mass, to.edges[kBefore].marginal += mass;
      left_.values[from.label] += rho_ * mass, right_.values[to.label] += rho_ * mass;
    }
  }

  void update_multiplier(Belief& belief, Side side, Messages& messages) const {
    Edge& edge = belief.edges[side];
    edge.multiplier += rho_ * (edge.marginal - belief.mass), messages.values[belief.label] = 0;
  }

  // Calls `change(from, to, mass)` so that the link's marginals become the positions' beliefs: the
  // atoms are scaled down to fit, and what is then missing on the two sides is paired up.
  template <class Change>
  void round_to_marginals(Index t, Change change) const {
    const std::vector<Belief>&here = positions_[t], &next = positions_[t + 1];
    std::vector<double> down, across;
    for (const Belief& belief : here) down.push_back(belief.mass);
    for (const Belief& belief : next) across.push_back(belief.mass);
    for (const Atom& atom : links_[t]) {
      const double kept = std::min({atom.mass, down[atom.from], across[atom.to]});
      down[atom.from] -= kept, across[atom.to] -= kept;
      if (kept < atom.mass) change(atom.from, atom.to, kept - atom.mass);
    }
    for (Index from = 0, to = 0; from < count(down) && to < count(across);) {
      const double mass = std::min(down[from], across[to]);
      if (mass > 0) change(from, to, mass);
      down[from] -= mass, across[to] -= mass;
      ++(down[from] > 0 ? to : from);
    }
  }

  static constexpr Index kNewClasses = 3, kRounds = 2;

  const Index classes_;
  const Span<const std::int32_t> truth_;
  const Indices firsts_;
  double rho_;
  Transitions table_;
  Indices seen_;  // the places in the table of the pairs that occur
  std::vector<std::vector<Belief>> positions_;
  std::vector<std::vector<Atom>> links_;  // from each position to the next
  std::minstd_rand random_;
  Messages left_, right_;
  std::vector<double> scores_, targets_, thresholds_[2];
  std::vector<std::int32_t> deficits_[2];
  std::vector<std::tuple<double, Index, std::int32_t>> violators_;
  std::vector<std::pair<Index, double>> changes_;
};

}  // namespace

void fit_chain(const Call& call) { train<ChainSvm>(call); }

// As `_viterbi` in `models/structured/_chain.py`.
void viterbi(const Call& call) {
  const auto out = call.out.span<std::int32_t>("labels");
  if (out.size() == 0) return;
  const Index classes = call.in.size("classes");
  require(classes > 0, "scores", "has no columns.");
  const Numbers scores = call.in.numbers("scores", out.size() * classes);
  const Vector entries = call.in.vector("transitions", classes * classes);
  const Indices firsts = read_sequences(call.in, out.size());
  Indices positive;
  for (Index place = 0; place < count(entries); ++place) {
    if (entries[place] > 0) positive.push_back(place);
  }
  Transitions table(entries, classes);
  table.sort(positive);
  call.pool.each(count(firsts) - 1, 20.0 * scores.size(), [&](Index s) {
    const Index first = firsts[s], length = firsts[s + 1] - first;
    std::vector<double> bests(length * classes);
    for (Index t = 0; t < length; ++t) {
      double* best = &bests[t * classes];
      if (t > 0) table.advance(best - classes, best);
      for (Index k = 0; k < classes; ++k) best[k] += scores[(first + t) * classes + k];
    }
    for (Index t = length - 1; t >= 0; --t) {
      double* best = &bests[t * classes];
      for (Index k = 0; t + 1 < length && k < classes; ++k) best[k] += table(k, out[first + t + 1]);
      out[first + t] = std::max_element(best, best + classes) - best;
    }
  });
}

}  // namespace jaxprox::operations
