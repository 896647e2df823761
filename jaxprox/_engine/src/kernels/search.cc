// Finding the best entries without reading or sorting them all.
#include "call.h"

namespace jaxprox::kernels {
namespace {

// The least of `term(k)` for `k < size`, and its first place.
template <class Term>
std::pair<double, Index> least(Index size, Term term) {
  std::pair<double, Index> best{term(0), 0};
  for (Index k = 1; k < size; ++k) {
    if (const double value = term(k); value < best.first) best = {value, k};
  }
  return best;
}

}  // namespace

// The places of the largest scores, from the top down. NaN counts as the largest, as in JAX.
void top_k(Call& call) {
  const Numbers scores = call.in.numbers();
  const auto out = call.out.of<std::int32_t>();
  const Index k = checked(out.size(), scores.size() + 1);
  std::vector<std::pair<double, Index>> kept;  // of negated scores
  double bar = kNaN;
  auto trim = [&] {
    std::nth_element(kept.begin(), kept.begin() + k - 1, kept.end());
    kept.resize(k), bar = kept.back().first;
  };
  for (Index i = 0; k > 0 && i < scores.size(); ++i) {
    const double cost = -scores[i];
    if (cost >= bar) continue;
    kept.emplace_back(std::isnan(cost) ? -kInfinity : cost, i);
    if (count(kept) >= 2 * k + 8) trim();
  }
  std::partial_sort(kept.begin(), kept.begin() + k, kept.end());
  for (Index i = 0; i < k; ++i) out[i] = kept[i].second;
}

// As `_best_row` in `models/structured/_oracle.py`, for one factor after another.
void best_rows(Call& call) {
  const auto table_of = call.in.of<const std::int32_t>();
  const Numbers all_down = call.in.numbers(), all_across = call.in.numbers();
  const Index factors = table_of.size();
  const Index height = width_of(all_down.size(), factors);
  const Index width = width_of(all_across.size(), factors);
  const Numbers rows = call.in.numbers(), columns = call.in.numbers(rows.size());
  const Numbers minima = call.in.numbers();
  const auto out = call.out.of<std::int32_t>(factors);
  if (factors == 0) return;
  const Index tables = width_of(rows.size(), height * width);
  require(minima.size() == tables * height, "A size is wrong.");
  call.team.each(factors, 20.0 * factors * (height + width), [&](Index f) {
    const Index table = checked(table_of[f], tables), first = table * height * width;
    auto down = [&](Index i) { return all_down[f * height + i]; };
    auto across = [&](Index j) { return all_across[f * width + j]; };
    // An unread entry is at least its row's hope plus its column's message.
    Vector hopes(height), unread(width);
    for (Index i = 0; i < height; ++i) hopes[i] = down(i) + minima[table * height + i];
    for (Index j = 0; j < width; ++j) unread[j] = across(j);
    std::pair<double, Index> best{kInfinity, 0};
    while (true) {
      const auto row = least(height, [&](Index k) { return hopes[k]; });
      const auto column = least(width, [&](Index k) { return unread[k]; });
      if (!(row.first + column.first < best.first)) break;
      const Index i = row.second, j = column.second;
      auto in_row = least(width, [&](Index k) { return rows[first + i * width + k] + across(k); });
      auto in_column =
          least(height, [&](Index k) { return columns[first + j * height + k] + down(k); });
      in_row = {in_row.first + down(i), i}, in_column.first += across(j);
      for (const auto& found : {in_row, in_column}) best = found.first < best.first ? found : best;
      hopes[i] = unread[j] = kInfinity;
    }
    out[f] = best.second;
  });
}

}  // namespace jaxprox::kernels
