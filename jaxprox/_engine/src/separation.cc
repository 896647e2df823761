#include "separation.h"

namespace jaxprox {
namespace {

constexpr double kWideMargin = 2;
constexpr double kVanished = 1e-2;  // a squared length at which a direction can widen nothing
constexpr int kMaxRounds = 8, kMaxSteps = 300;

// `sign · (z[entry] − z[rival])`, or without a rival `sign · z[entry]`.
struct Margin {
  Index entry, rival;
  double sign;
  bool may_grow;
  double start = 0;  // where the fit is no better than a constant

  double of(const Vector& z) const { return sign * (z[entry] - (rival < 0 ? 0 : z[rival])); }
};

// Each row lies below the latest other event at which it is at risk. Tied events stay level.
std::vector<Margin> cox_margins(const Request& request, const Vector& shares) {
  const Index n = request.rows;
  const std::int32_t *order = request.risk_sets.data, *last = order + n, *strata = last + n;
  auto failed = [&](Index j) { return request.y[order[j]] > 0 && shares[order[j]] > 0; };
  Indices next_event(n + 1, n);
  for (Index j = n - 1; j >= 0; --j) next_event[j] = failed(j) ? j : next_event[j + 1];
  std::vector<Margin> margins;
  for (Index j = 0, first_tied = 0; j < n; ++j) {
    if (last[j] != last[first_tied]) first_tied = j;
    const Index above = next_event[failed(j) ? j + 1 : first_tied];
    if (above == n || strata[above] != strata[j] || shares[order[j]] == 0) continue;
    margins.push_back({order[j], order[above], -1, !(failed(j) && last[above] == last[j])});
  }
  return margins;
}

// Those of the rows that have weight. A loss that always has a minimum has none.
std::vector<Margin> margins_of(const Request& request, const Vector& shares) {
  if (request.loss == "cox") return cox_margins(request, shares);
  const Index n = request.rows, planes = request.outputs;
  const bool counts = request.loss == "poisson" || request.loss == "tweedie";
  auto y = [&](Index i, Index k) { return request.y[i * planes + k]; };
  Vector starts(planes);
  for (Index k = 0; counts && k < planes; ++k) {
    starts[k] = -std::log(sum(n, [&](Index i) { return shares[i] > 0 ? shares[i] * y(i, k) : 0; }));
  }
  std::vector<Margin> margins;
  for (Index i = 0; i < n; ++i) {
    Index own = 0;
    for (Index k = 1; k < planes; ++k) own = y(i, k) > y(i, own) ? k : own;
    for (Index k = 0; k < planes && shares[i] > 0; ++k) {
      const Index entry = k * n + i;
      const bool zero = !(y(i, k) > 0);
      if (request.loss == "logistic") margins.push_back({entry, -1, zero ? -1.0 : 1.0, true});
      if (request.loss == "multinomial") margins.push_back({entry, own * n + i, -1, zero});
      if (counts)
        margins.push_back({entry, -1, -1, zero, std::isfinite(starts[k]) ? starts[k] : 0});
    }
  }
  return margins;
}

// Directions in the unpenalised coordinates, followed by the intercepts. Their columns are
// centred and of unit length, which makes a projection quick.
class Directions {
 public:
  Directions(const Newton& solved, Indices positions)
      : set_(solved.set()),
        rows_(solved.rows()),
        positions_(std::move(positions)),
        means_(positions_.size()),
        scales_(positions_.size() + rows_.planes),
        answer_(scales_.size()) {
    Vector counted(rows_.n);
    for (Index i = 0; i < rows_.n; ++i) counted[i] = rows_.shares[i] > 0;
    const double number = total(counted);
    for (Index f = 0; f < count(positions_); ++f) {
      const Index j = set_.column[positions_[f]];
      if (rows_.intercept) means_[f] = set_.X.dot(j, counted.data()) / number;
      const double squares = set_.X.inner(j, j, counted.data());
      const double length =
          std::sqrt(std::max(squares - number * square(means_[f]), 1e-12 * squares));
      scales_[f] = length > 0 ? 1 / length : 0;
      answer_[f] = length * solved.x()[set_.coordinates[positions_[f]]];
    }
    for (Index k = 0; rows_.intercept && k < rows_.planes; ++k) {
      const double* z = &solved.predictions().z[k * rows_.n];
      const double scale = scales_[count(positions_) + k] = 1 / std::sqrt(number);
      answer_[count(positions_) + k] =
          scale * sum(rows_.n, [&](Index i) { return counted[i] > 0 ? z[i] : 0; });
    }
  }

  const Vector& answer() const { return answer_; }
  void drop(Index f) { scales_[f] = answer_[f] = 0; }

  Vector predictions(const Vector& v) const {
    Vector coefficients(positions_.size()), shifts(rows_.planes), z(rows_.planes * rows_.n);
    for (Index f = 0; f < count(positions_); ++f) {
      coefficients[f] = scales_[f] * v[f];
      shifts[set_.plane[positions_[f]]] -= means_[f] * coefficients[f];
    }
    set_.combine(positions_, coefficients, z);
    for (Index k = 0, f = count(positions_); k < rows_.planes; ++k, ++f) {
      for (Index i = 0; i < rows_.n; ++i) z[k * rows_.n + i] += shifts[k] + scales_[f] * v[f];
    }
    return z;
  }

  // The transpose of `predictions`.
  Vector correlations(const Vector& r) const {
    Vector v;
    set_.correlate(positions_, r, v);
    for (Index k = 0; k < rows_.planes; ++k) {
      v.push_back(sum(rows_.n, [&](Index i) { return r[k * rows_.n + i]; }));
    }
    for (Index f = 0; f < count(positions_); ++f) {
      v[f] -= means_[f] * v[count(positions_) + set_.plane[positions_[f]]];
    }
    for (Index f = 0; f < count(v); ++f) v[f] *= scales_[f];
    return v;
  }

 private:
  const WorkingSet& set_;
  const Rows& rows_;
  Indices positions_;
  Vector means_, scales_, answer_;
};

// Conjugate gradients take from the answer all that moves a margin in `narrow`.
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
  Vector v = directions.answer(), residual = normal(v), search = residual;
  double size = dot(residual, residual);
  const double enough = std::pow(epsilon, 1.5) * size;
  for (int step = 0; step < kMaxSteps && size > enough && dot(v, v) > kVanished; ++step) {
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
  for (Index b = 0, i = 0; b < count(set.blocks); ++b) {
    penalty.each_member(set.blocks[b], [&](Index c) {
      const Term term = penalty.term(c, solved.x()[c]);
      const bool free = term.l1 == 0 && term.l2 == 0 && penalty.weight(set.blocks[b]) == 0;
      if (free && term.upper - term.lower == kInfinity)
        positions.push_back(i), terms.push_back(term);
      ++i;
    });
  }
  if (positions.empty()) return false;

  Vector storage;
  const Vector& z = solved.rows().loss.with_offset(solved.predictions().z, storage);
  std::vector<Margin> wide, narrow;
  for (const Margin& margin : margins_of(request, solved.rows().shares)) {
    (margin.may_grow && margin.of(z) - margin.start > kWideMargin ? wide : narrow)
        .push_back(margin);
  }
  if (wide.empty()) return false;

  Directions directions(solved, positions);
  for (int round = 0; round < kMaxRounds && !wide.empty(); ++round) {
    const Vector v = project(directions, narrow, request.epsilon());
    const Vector change = directions.predictions(v);
    double largest = 0, stray = 0;
    for (const Margin& margin : wide) largest = std::max(largest, margin.of(change));
    for (const Margin& margin : narrow) stray = std::max(stray, std::abs(margin.of(change)));
    const double noise = 4 * std::sqrt(request.epsilon()) * largest;
    if (!(largest >= kWideMargin / 4 && stray <= noise)) return false;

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
