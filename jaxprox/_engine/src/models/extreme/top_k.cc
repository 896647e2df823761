// Top-k in one pass, by quickselect on a buffer of candidates whenever it fills.
#include "core/arguments.h"

namespace jaxprox::operations {

// The places of the largest scores, from the top down. NaN counts as the largest, as in JAX.
void top_k(const Call& call) {
  const Numbers scores = call.in.numbers("scores");
  const auto out = call.out.span<std::int32_t>("places");
  const Index k = checked(out.size(), scores.size() + 1, "k");
  std::vector<std::pair<double, Index>> kept;  // of negated scores
  double threshold = kNaN;
  auto trim = [&] {
    std::nth_element(kept.begin(), kept.begin() + k - 1, kept.end());
    kept.resize(k), threshold = kept.back().first;
  };
  for (Index i = 0; k > 0 && i < scores.size(); ++i) {
    const double cost = -scores[i];
    if (cost >= threshold) continue;
    kept.emplace_back(std::isnan(cost) ? -kInfinity : cost, i);
    if (count(kept) >= 2 * k + 8) trim();
  }
  std::partial_sort(kept.begin(), kept.begin() + k, kept.end());
  for (Index i = 0; i < k; ++i) out[i] = kept[i].second;
}

}  // namespace jaxprox::operations
