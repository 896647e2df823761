// Detects separation: a direction in the unpenalised coordinates that widens some margins and
// narrows none.
#include "solver/newton.h"

namespace jaxprox {
namespace {

// Directions in the unpenalised coordinates, followed by the intercepts. Their columns are
// centred and of unit length, which makes a projection quick.
class Directions {
 public:
  Directions(const Newton& solved, Indices positions)
      : set_(solved.set()),
        rows_(solved.rows()),
        positions_(std::move(positions)),
        means_(positions_.size()),
        scales_(positions_.size() + rows_.outputs),
        solution_(scales_.size()) {
    Vector counted(rows_.n);
    for (Index i = 0; i < rows_.n; ++i) counted[i] = rows_.weights[i] > 0;
    const double number = total(counted);
    for (Index f = 0; f < count(positions_); ++f) {
      const Index j = set_.column[positions_[f]];
      if (rows_.intercept) means_[f] = set_.X.dot(j, counted.data()) / number;
      const double squares = set_.X.inner(j, j, counted.data());
      const double length =
          std::sqrt(std::max(squares - number * square(means_[f]), kConstantColumn * squares));
      scales_[f] = length > 0 ? 1 / length : 0;
      solution_[f] = length * solved.x()[set_.coordinates[positions_[f]]];
    }
    for (Index k = 0; rows_.intercept && k < rows_.outputs; ++k) {
      const double* z = &solved.predictions().z[k * rows_.n];
      const double scale = scales_[count(positions_) + k] = 1 / std::sqrt(number);
      solution_[count(positions_) + k] =
          scale * sum(rows_.n, [&](Index i) { return counted[i] > 0 ? z[i] : 0; });
    }
  }

  const Vector& solution() const { return solution_; }
  void drop(Index f) { scales_[f] = solution_[f] = 0; }

  Vector predictions(const Vector& v) const {
    Vector coefficients(positions_.size()), shifts(rows_.outputs), z(rows_.outputs * rows_.n);
    for (Index f = 0; f < count(positions_); ++f) {
      coefficients[f] = scales_[f] * v[f];
      shifts[set_.output[positions_[f]]] -= means_[f] * coefficients[f];
    }
    set_.combine(positions_, coefficients, z);
    for (Index k = 0, f = count(positions_); k < rows_.outputs; ++k, ++f) {
      for (Index i = 0; i < rows_.n; ++i) z[k * rows_.n + i] += shifts[k] + scales_[f] * v[f];
    }
    return z;
  }

  // The transpose of `predictions`.
  Vector correlations(const Vector& r) const {
    Vector v;
    set_.correlate(positions_, r, v);
    for (Index k = 0; k < rows_.outputs; ++k) v.push_back(total(&r[k * rows_.n], rows_.n));
    for (Index f = 0; f < count(positions_); ++f) {
      v[f] -= means_[f] * v[count(positions_) + set_.output[positions_[f]]];
    }
    for (Index f = 0; f < count(v); ++f) v[f] *= scales_[f];
    return v;
  }

 private:
  const WorkingSet& set_;
  const Rows& rows_;
  Indices positions_;
  Vector means_, scales_, solution_;
};

// Projects the solution on the null space of the `narrow` margins, by conjugate gradients.
Vector project(const Directions& directions, const std::vector<Margin>& narrow, double epsilon) {
  auto normal = [&](const Vector& v) {
    const Vector z = directions.predictions(v);
    Vector r(z.size());
    for (const Margin& margin : narrow) {
      const double moved = margin.sign * margin.of(z);
      r[margin.entry] += moved;
      if (margin.rival >= 0) r[margin.rival] -= moved;
    }
    return directions.correlations(r);
  };
  Vector v = directions.solution(), residual = normal(v), search = residual;
  double size = dot(residual, residual);
  const double enough = std::pow(epsilon, kProjectionAim) * size;
  for (int step = 0; step < kMaxProjectionSteps && size > enough && dot(v, v) > kVanishedDirection;
       ++step) {
    const Vector product = normal(search);
    const double length = size / dot(search, product), before = size;
    if (!(length > 0 && length < kInfinity)) break;
    for (Index f = 0; f < count(v); ++f)
      v[f] -= length * search[f], residual[f] -= length * product[f];
    size = dot(residual, residual);
    for (Index f = 0; f < count(v); ++f) search[f] = residual[f] + size / before * search[f];
  }
  return v;
}

}  // namespace

bool is_separated(const Request& request, const Penalty& penalty, const Newton& solved) {
  const WorkingSet& set = solved.set();
  Indices positions;
  std::vector<Term> terms;
  const auto free_of_prox = set.prox ? set.prox->free(set.size(), penalty.strength())
                                     : std::vector<char>(set.size(), true);
  for (Index b = 0, i = 0; b < count(set.blocks); ++b) {
    penalty.each_member(set.blocks[b], [&](Index c) {
      const Term term = penalty.term(c, solved.x()[c]);
      const bool free = term.l1 == 0 && term.l2 == 0 && penalty.weight(set.blocks[b]) == 0;
      if (free && free_of_prox[i] && term.upper - term.lower == kInfinity)
        positions.push_back(i), terms.push_back(term);
      ++i;
    });
  }
  if (positions.empty()) return false;

  Vector storage;
  const Vector& z = solved.rows().loss.with_offset(solved.predictions().z, storage);
  std::vector<Margin> wide, narrow;
  for (const Margin& margin : solved.rows().loss.margins(solved.rows().weights)) {
    (margin.may_grow && margin.of(z) - margin.start > kWideMargin ? wide : narrow)
        .push_back(margin);
  }
  if (wide.empty()) return false;

  Directions directions(solved, positions);
  for (int round = 0; round < kMaxSeparationRounds && !wide.empty(); ++round) {
    const Vector v = project(directions, narrow, request.epsilon());
    const Vector change = directions.predictions(v);
    double largest = 0, leak = 0;
    for (const Margin& margin : wide) largest = std::max(largest, margin.of(change));
    for (const Margin& margin : narrow) leak = std::max(leak, std::abs(margin.of(change)));
    const double noise = kMarginNoise * std::sqrt(request.epsilon()) * largest;
    if (!(largest >= kMinWidening && leak <= noise)) return false;

    // What the direction narrows, or pushes against a bound, has to stay as it is.
    bool blocked = false;
    std::vector<Margin> widened;
    for (const Margin& margin : wide)
      (margin.of(change) < -noise ? narrow : widened).push_back(margin);
    for (Index f = 0; f < count(terms); ++f) {
      const bool bounded = std::isfinite(v[f] > 0 ? terms[f].upper : terms[f].lower);
      if (bounded && std::abs(v[f]) > noise) directions.drop(f), blocked = true;
    }
    if (!blocked && count(widened) == count(wide)) return true;
    wide.swap(widened);
  }
  return false;
}

}  // namespace jaxprox
