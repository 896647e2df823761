// Searches of a square table of scores that read few of its entries.
#pragma once

#include <random>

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
  void sort(const Indices& places);

  // The entry whose score less its two messages is highest, if it beats `best`. The table may have
  // changed since it was sorted, which can only hide an entry until the next sort.
  Entry search(const Messages& left, const Messages& right, Entry best,
               std::minstd_rand& random) const;

  // A step of Viterbi's algorithm, `next[b] = max_a last[a] + table[a, b]`, exactly.
  void advance(const double* last, double* next) const;

 private:
  const Vector& table_;
  const Index classes_;
  std::vector<Entry> all_;
  std::vector<std::vector<Entry>> rows_, columns_;
};

}  // namespace jaxprox::structured
