// Coordinate descent on `scale · I + F diag(signs) Fᵀ`, at the cost of one row of `F` a visit.
// This is the subproblem of LHAC (Scheinberg and Tang 2016, §6).

#include "matrix/algebra.h"
#include "solver/sweeps.h"

namespace jaxprox::operations {

void low_rank_sweeps(const Call& call) {
  const Arguments& in = call.in;
  const Numbers start = in.numbers("x");
  const Index size = start.size();
  const Numbers gradient = in.numbers("gradient", size);
  const double scale = in.number("scale");
  const Vector signs = in.vector("signs");
  const Index rank = count(signs);
  Vector mixing = in.vector("mixing", rank * rank);
  const Numbers pairs = in.numbers("pairs", rank * size);
  const ExpandedTerms terms(in, size);
  const Indices chosen = in.places("chosen", size);
  const auto seed = in.span<const std::uint32_t>("seed");
  Sweeps sweeps(Accuracy::read(in, start.epsilon()));

  // All that a visit reads lies side by side.
  struct Coordinate {
    Term term;
    double x, start, gradient, diagonal;
  };
  const Index m = count(chosen);
  Scratch<Coordinate> visited(m);
  Vector rows(m * rank);
  call.pool.split(
      m, ThreadPool::parts_for(kLowRankSetupCost * m * rank), [&](Index begin, Index end, Index) {
        Scratch<double> gathered(rank * kLowRankTile);
        for (Index first = begin; first < end; first += kLowRankTile) {
          const Index width = std::min(kLowRankTile, end - first);
          for (Index r = 0; r < rank; ++r) {
            for (Index k = 0; k < width; ++k)
              gathered[k * rank + r] = pairs[r * size + chosen[first + k]];
          }
          add_product({mixing.data(), rank, rank, rank}, {gathered.data(), rank, width, rank},
                      {rows.data() + first * rank, rank, width, rank});
        }
        const double least = kMinLowRankDiagonal * start.epsilon() * scale;
        for (Index k = begin; k < end; ++k) {
          const double* row = rows.data() + k * rank;
          double diagonal = scale;
          for (Index r = 0; r < rank; ++r) diagonal += signs[r] * square(row[r]);
          const Index j = chosen[k];
          visited[k] = {terms[j], start[j], start[j], gradient[j], std::max(diagonal, least)};
        }
      });

  Vector moved(rank);  // `signs · Fᵀ d` for the move `d` so far
  Indices order = range(0, m);
  std::minstd_rand random(seed.size() > 0 ? seed[0] : 0);
  sweeps.run(in.integer("max_sweeps"), [&] {
    if (seed.size() > 0) shuffle(order, random);
    for (Index k : order) {
      Coordinate& own = visited[k];
      const double* row = rows.data() + k * rank;
      double derivative = own.gradient + scale * (own.x - own.start);
#pragma omp simd reduction(+ : derivative) simdlen(4)
      for (Index r = 0; r < rank; ++r) derivative += row[r] * moved[r];
      const double change = sweeps.step(own.term, own.x, derivative, own.diagonal);
      if (change == 0) continue;
#pragma omp simd
      for (Index r = 0; r < rank; ++r) moved[r] += change * signs[r] * row[r];
    }
  });
  const Numbers out = call.out.numbers("x", size);
  require(out.type == start.type, "x", "has to keep its type.");
  if (size > 0) std::memcpy(out.data, start.data, start.bytes());
  for (Index k = 0; k < count(chosen); ++k) out.set(chosen[k], visited[k].x);
  double change = sum(rank, [&](Index r) { return signs[r] * square(moved[r]); }) / 2;
  for (const Coordinate& own : visited) {
    const double move = own.x - own.start;
    change += move * (own.gradient + scale * move / 2) + own.term.change(own.start, own.x);
  }
  call.out.numbers("change", 1).set(0, change);
}

}  // namespace jaxprox::operations
