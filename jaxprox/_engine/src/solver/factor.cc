#include "solver/factor.h"

namespace jaxprox {

void Factor::keep(const Indices& positions) {
  for (Index& i : members_) {
    const auto place = std::lower_bound(positions.begin(), positions.end(), i);
    i = place != positions.end() && *place == i ? place - positions.begin() : -1;
  }
}

double Factor::cost_to_update(const Indices& positions) const {
  const double size = count(members_);
  double removals = 0, staying = 0;

  for (Index slot = 0; slot < size; ++slot) {
    const bool stays = is_among(positions, slot);
    staying += stays;
    removals += stays ? 0 : kGivensCost * size * (size - slot);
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
  const auto band = static_cast<Index>(std::max(kWorkPerBand / square(size), kMinBand));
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
    ridge_ = kFirstRidge * (1 + count(positions) / kRowsPerRidge);
  }

  for (Index slot = count(members_) - 1; slot >= 0; --slot) {
    if (!is_among(positions, slot)) remove(slot);
  }
  while (!append(positions, entry)) {
    clear();
    if ((ridge_ *= kRidgeGrowth) > kLastRidge) return false;
  }
  Indices places = members_;
  for (Index& i : places)
    i = std::lower_bound(positions.begin(), positions.end(), i) - positions.begin();
  Vector ordered = entries_at(v, places);
  solve_lower(triangle_.block(), ordered.data());
  solve_upper(triangle_.block(), ordered.data());
  set_entries(v, places, ordered);
  return true;
}

}  // namespace jaxprox
