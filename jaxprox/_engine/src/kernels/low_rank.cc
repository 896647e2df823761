// Coordinate descent on `scale · I + F diag(signs) Fᵀ`, at the cost of one row of `F` a visit.
// Reference: Scheinberg and Tang, "Practical Inexact Proximal Quasi-Newton Method with Global
// Complexity Analysis", §6.
#include "sweeps.h"

namespace jaxprox::kernels {

void low_rank_sweeps(Call& call) {
  Arrays& in = call.in;
  const Numbers start = in.numbers();
  const Index size = start.size();
  const Numbers slope = in.numbers(size), diagonal = in.numbers(size);
  const double scale = in.number();
  const Vector signs = in.vector();
  const Index rank = count(signs);
  const Numbers factor = in.numbers(size * rank);
  const Terms terms(in, size);
  const Indices chosen = read_chosen(in, size);
  const auto seed = in.of<const std::uint32_t>();
  Sweeps sweeps(Accuracy::read(in, epsilon_of(start)));

  Scratch<double> rows(count(chosen) * rank);
  Vector x(chosen.size()), moved(rank);  // `moved` is `signs · Fᵀ d` for the move `d` so far
  for (Index k = 0; k < count(chosen); ++k) {
    x[k] = start[chosen[k]];
    for (Index r = 0; r < rank; ++r) rows[k * rank + r] = factor[chosen[k] * rank + r];
  }
  Indices order = range(0, count(chosen));
  std::minstd_rand random(seed.size() > 0 ? seed[0] : 0);
  const bool met = sweeps.run(in.size(), [&] {
    if (seed.size() > 0) shuffle(order, random);
    for (Index k : order) {
      const Index j = chosen[k];
      const double* row = rows.data() + k * rank;
      double pull = slope[j] + scale * (x[k] - start[j]);
#pragma omp simd reduction(+ : pull) simdlen(4)
      for (Index r = 0; r < rank; ++r) pull += row[r] * moved[r];
      const double change = sweeps.step(terms[j], x[k], pull, diagonal[j]);
      if (change == 0) continue;
      for (Index r = 0; r < rank; ++r) moved[r] += change * signs[r] * row[r];
    }
  });
  const Numbers out = call.out.numbers(size);
  for (Index j = 0; j < size; ++j) out.set(j, start[j]);
  for (Index k = 0; k < count(chosen); ++k) out.set(chosen[k], x[k]);
  call.out.numbers(1).set(0, met);
}

}  // namespace jaxprox::kernels
