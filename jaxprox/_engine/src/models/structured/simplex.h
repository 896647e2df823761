// The projection onto the probability simplex.
#pragma once

#include "core/base.h"

namespace jaxprox::structured {

// Michelot (1986): drop the entries below the mean excess until none is left to drop. It works
// on differences from the largest entry, so that a vertex comes out exactly.
inline void project_on_simplex(Span<double> v) {
  const double top = *std::max_element(v.begin(), v.end());
  double level = -1;
  for (Index kept = v.size() + 1;;) {
    double total = 0;
    Index above = 0;
    for (double entry : v) {
      if (entry - top > level) total += entry - top, ++above;
    }
    if (above == 0 || above >= kept) break;
    kept = above, level = (total - 1) / above;
  }
  for (double& entry : v) entry = std::max(entry - top - level, 0.0);
}

}  // namespace jaxprox::structured
