#include "solver/factor.h"

namespace jaxprox {
namespace {

// Dependent columns leave a direction that only the ridge bounds.
constexpr double kFirstRidge = 1e-14, kLastRidge = 1e-3;
// A large factor grows by bands of rows, between which it can be cancelled.
constexpr double kWorkPerBand = 2e9, kLeastBand = 128;

double cost_to_factorise(double size) { return 0.07 * size * size * size + 4 * size * size; }

std::vector<char> marks(const Indices& increasing) {
  std::vector<char> marked(increasing.empty() ? 0 : increasing.back() + 1);
  for (Index i : increasing) marked[i] = true;
  return marked;
}

bool is_marked(const std::vector<char>& marked, Index i) {
  return i >= 0 && i < count(marked) && marked[i];
}

}  // namespace

void Factor::keep(const Indices& positions) {
  for (Index& i : members_) {
    const auto place = std::lower_bound(positions.begin(), positions.end(), i);
    i = place != positions.end() && *place == i ? place - positions.begin() : -1;
  }
}

double Factor::cost_to_update(const Indices& positions) const {
  const double size = count(members_);
  double removals = 0, staying = 0;
  const std::vector<char> wanted = marks(positions);
  for (Index slot = 0; slot < size; ++slot) {
    const bool stays = is_marked(wanted, members_[slot]);
    staying += stays;
    removals += stays ? 0 : 1.5 * size * (size - slot);
  }
  return removals + cost_to_factorise(count(positions)) - cost_to_factorise(staying);
}

double Factor::cost(const Indices& positions) const {
  const double size = count(positions);
  return std::min(cost_to_update(positions), cost_to_factorise(size)) + size * size;
}

// Rotations fold the column of `slot` into the later ones, which move up and left by one.
void Factor::remove(Index slot) {
  pool_.check_cancelled();
  const Index size = count(members_);
  Vector lost(triangle_.column(slot), triangle_.column(slot) + size);
  for (Index j = 0; j < slot; ++j) {
    double* column = triangle_.column(j);
    std::copy(column + slot + 1, column + size, column + slot);
  }
  for (Index j = slot + 1; j < size; ++j) {
    const double* source = triangle_.column(j);
    double *target = triangle_.column(j - 1), *rest = lost.data();
    const double norm = std::sqrt(square(source[j]) + square(rest[j]));
    const double cosine = source[j] / norm, sine = rest[j] / norm;
#pragma omp simd
    for (Index i = j; i < size; ++i) {
      const double a = source[i], b = rest[i];
      target[i - 1] = cosine * a + sine * b;
      rest[i] = cosine * b - sine * a;
    }
  }
  members_.erase(members_.begin() + slot);
}

bool Factor::append(const Indices& positions, const Entry& entry) {
  const Index known = count(members_);
  if (known == count(positions)) return triangle_.resize(known), true;
  Indices present = members_;
  std::sort(present.begin(), present.end());
  std::set_difference(positions.begin(), positions.end(), present.begin(), present.end(),
                      std::back_inserter(members_));
  triangle_.resize(known);
  triangle_.resize(count(members_));
  for (Index j = 0; j < count(members_); ++j) {
    pool_.check_cancelled();
    double* column = triangle_.column(j);
    for (Index i = std::max(j, known); i < count(members_); ++i) {
      column[i] = entry(members_[i], members_[j]) * (i == j ? 1 + ridge_ : 1);
    }
  }
  const Index size = count(members_);
  const auto band = static_cast<Index>(std::max(kWorkPerBand / square(size), kLeastBand));
  for (Index done = known; done < size; done += band) {
    pool_.check_cancelled();
    const Index end = std::min(done + band, size);
    if (!finish_cholesky(triangle_.block().part(0, 0, end, end), done)) return false;
  }
  return true;
}

bool Factor::solve(const Indices& positions, const Entry& entry, Vector& v) {
  if (members_.empty() || cost_to_update(positions) > cost_to_factorise(count(positions))) {
    clear();
    ridge_ = kFirstRidge * (1 + count(positions) / 8);
  }
  const std::vector<char> wanted = marks(positions);
  for (Index slot = count(members_) - 1; slot >= 0; --slot) {
    if (!is_marked(wanted, members_[slot])) remove(slot);
  }
  while (!append(positions, entry)) {
    clear();
    if ((ridge_ *= 30) > kLastRidge) return false;
  }
  Indices places = members_;
  Vector ordered(v.size());
  for (Index slot = 0; slot < count(places); ++slot) {
    places[slot] =
        std::lower_bound(positions.begin(), positions.end(), places[slot]) - positions.begin();
    ordered[slot] = v[places[slot]];
  }
  solve_lower(triangle_.block(), ordered.data());
  solve_upper(triangle_.block(), ordered.data());
  for (Index slot = 0; slot < count(places); ++slot) v[places[slot]] = ordered[slot];
  return true;
}

}  // namespace jaxprox
