// Searches of a square table of scores that read few of its entries.
#pragma once

#include "core/base.h"

namespace jaxprox::structured {

// The messages to one side of a factor. They are zero but for a few classes.
struct Messages {
  explicit Messages(Index classes) : values(classes) {}

  std::vector<double> values;
  Indices negative;
};

// A trained table is positive only at pairs of classes that occur in the data. Those entries are
// kept in descending order: all together, by row, and by column.
class Transitions {
 public:
  struct Entry {
    double score;
    std::int32_t from, to;
  };

  Transitions(const Vector& table, Index classes)
      : table_(table), classes_(classes), rows_(classes), columns_(classes) {}

  double operator()(Index from, Index to) const { return table_[from * classes_ + to]; }

  // No entry outside `places` may be positive.
  void sort(const Indices& places) {
    all_.clear();
    for (Index k = 0; k < classes_; ++k) rows_[k].clear(), columns_[k].clear();
    for (Index place : places) {
      const std::int32_t from = place / classes_, to = place % classes_;
      if (table_[place] > 0) all_.push_back({table_[place], from, to});
    }
    std::stable_sort(all_.begin(), all_.end(),
                     [](const Entry& a, const Entry& b) { return a.score > b.score; });
    for (const Entry& entry : all_)
      rows_[entry.from].push_back(entry), columns_[entry.to].push_back(entry);
  }

  // The entry whose score less its two messages is highest, if it beats `best`. The table may have
  // changed since it was sorted, which can only hide an entry until the next sort.
  // The four cases of Yan's appendix B.2, by which of the two messages are negative.
  Entry search(const Messages& left, const Messages& right, Entry best,
               std::minstd_rand& random) const {
    auto offer = [&](std::int32_t from, std::int32_t to) {
      const double score = (*this)(from, to) - left.values[from] - right.values[to];
      if (score > best.score) best = {score, from, to};
    };
    auto walk = [&](const std::vector<Entry>& sorted, double offset) {
      for (auto at = sorted.begin(); at != sorted.end() && at->score + offset > best.score; ++at)
        offer(at->from, at->to);
    };
    // Unlisted entries are at most zero, and mostly zero, so a scan from a random place ends early.
    auto probe = [&](double offset, auto offer_at) {
      if (!(offset > best.score)) return;
      for (Index k = random() % classes_, left = classes_; left > 0 && offset > best.score;
           --left) {
        offer_at(k), k = k + 1 < classes_ ? k + 1 : 0;
      }
    };
    for (Index from : left.negative) {
      const double bound = (rows_[from].empty() ? 0 : rows_[from][0].score) - left.values[from];
      for (Index to : right.negative) {
        if (bound - right.values[to] > best.score) offer(from, to);
      }
    }
    for (Index from : left.negative) {
      walk(rows_[from], -left.values[from]);
      probe(-left.values[from], [&](Index to) { offer(from, to); });
    }
    for (Index to : right.negative) {
      walk(columns_[to], -right.values[to]);
      probe(-right.values[to], [&](Index from) { offer(from, to); });
    }
    walk(all_, 0);
    probe(0, [&](Index from) { offer(from, random() % classes_); });
    return best;
  }

  // A step of Viterbi's algorithm, `next[b] = max_a last[a] + table[a, b]`, exactly.
  void advance(const double* last, double* next) const {
    // An entry that is not positive matters only while its row is ahead of its column's best.
    std::vector<std::pair<double, Index>> heap(classes_);
    for (Index a = 0; a < classes_; ++a) heap[a] = {last[a], a};
    std::make_heap(heap.begin(), heap.end());
    std::fill_n(next, classes_, -kInfinity);
    for (Indices open = range(0, classes_); !open.empty() && !heap.empty();) {
      std::pop_heap(heap.begin(), heap.end());
      const auto [score, from] = heap.back();
      heap.pop_back();
      Index kept = 0;
      for (Index to : open) {
        next[to] = std::max(next[to], score + (*this)(from, to));
        if (!heap.empty() && next[to] < heap[0].first) open[kept++] = to;
      }
      open.resize(kept);
    }
    const double least = *std::min_element(next, next + classes_);
    for (Index from = 0; from < classes_; ++from) {
      for (const Entry& entry : rows_[from]) {
        if (!(last[from] + entry.score > least)) break;
        next[entry.to] = std::max(next[entry.to], last[from] + entry.score);
      }
    }
  }

 private:
  const Vector& table_;
  const Index classes_;
  std::vector<Entry> all_;
  std::vector<std::vector<Entry>> rows_, columns_;
};

}  // namespace jaxprox::structured
