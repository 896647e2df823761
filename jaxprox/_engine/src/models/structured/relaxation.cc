#include "models/structured/relaxation.h"

#include "models/structured/simplex.h"

namespace jaxprox::structured {
namespace {

constexpr Index kTransfers = 4, kTinyTable = 16, kMaxProbes = 64;
constexpr double kWorkPerState = 12, kMinTransfer = 1e-9;

double least_sum(const double* a, const double* b, Index size) {
  double least = kInfinity;
#pragma omp simd reduction(min : least)
  for (Index k = 0; k < size; ++k) least = std::min(least, a[k] + b[k]);
  return least;
}

}  // namespace

Relaxation::Relaxation(const FactorGraph& graph, ThreadPool& pool)
    : rho(graph.spread / 4),
      graph_(graph),
      pool_(pool),
      x_(graph.num_states()),
      supports_(graph.num_variables()),
      changed_(graph.num_variables(), true),
      widened_(graph.num_variables()),
      edges_(graph.num_variables()),
      slot_of_(graph.num_factors(), -1) {
  for (Index i = 0; i < graph.num_variables(); ++i) {
    const double* unary = graph.unary(i);
    supports_[i].push_back(std::min_element(unary, unary + graph.size(i)) - unary);
    x_[graph.start(i) + supports_[i][0]] = 1;
  }
  for (Index f = 0; f < graph.num_factors(); ++f) activate(f);
}

void Relaxation::activate(Index f) {
  const auto scope = graph_.scope(f);
  Index probes = 0;
  auto supports = [&](Index a) -> const States& { return supports_[scope[a]]; };
  auto activates = [&](double energy, const State*) { return energy > 0 || ++probes > kMaxProbes; };
  if (slot_of_[f] >= 0 || !graph_.find_entry(f, supports, activates)) return;

  Factor factor{f, count(multipliers_), {}, {}};
  Index place = 0, end = factor.first;
  for (Index a = 0; a < scope.size(); ++a) {
    edges_[scope[a]].push_back({count(active_), end});
    end += graph_.size(scope[a]), place += graph_.strides(f)[a] * supports(a)[0];
  }
  multipliers_.resize(end), marginals_.resize(end), num_edges_ += scope.size();
  if (graph_.entries(f)[place] == kInfinity) {
    gather_messages(factor, rho, work_);
    place = best_state(factor, work_).second;
  }
  factor.atoms[admit(factor, place)].mass = 1;
  write_marginals(factor);
  slot_of_[f] = count(active_), active_.push_back(std::move(factor));
}

void Relaxation::gather_messages(const Factor& factor, double penalty, Workspace& work) const {
  Index size = 0;
  for (Index i : graph_.scope(factor.number)) size += graph_.size(i);
  if (count(work.messages) < size) work.messages.resize(size);
  Index k = 0;
  for (Index i : graph_.scope(factor.number)) {
    const double *unary = graph_.unary(i), *x = &x_[graph_.start(i)];
    const double *own = &multipliers_[factor.first + k], *marginal = &marginals_[factor.first + k];
    double* message = &work.messages[k];
    for (Index s = 0, n = graph_.size(i); s < n; ++s) {
      message[s] = unary[s] < kInfinity ? own[s] + penalty * (marginal[s] - x[s]) : kInfinity;
    }
    k += graph_.size(i);
  }
}

// The linear oracle, on the table as a matrix: the first axis against all others. Few columns have
// a negative message, and the rest of a row is read only if its minimum could beat the best.
std::pair<double, Index> Relaxation::best_state(const Factor& factor, Workspace& work) const {
  const auto scope = graph_.scope(factor.number);
  const std::int32_t* strides = graph_.strides(factor.number);
  const double *entries = graph_.entries(factor.number), *minima = graph_.row_minima(factor.number);
  const Index height = graph_.size(scope[0]), order = scope.size();
  const double *down = work.messages.data(), *across = down + height;
  Index width = order == 2 ? graph_.size(scope[1]) : strides[0];
  if (order != 2) {
    work.across.assign(width, kInfinity), work.across[0] = 0;
    for (Index a = 1; a < order; across += graph_.size(scope[a++])) {
      for (Index first = 0; first < width; first += strides[a - 1]) {
        for (Index s = graph_.size(scope[a]) - 1; s >= 0; --s) {
          work.across[first + s * strides[a]] = work.across[first] + across[s];
        }
      }
    }
    across = work.across.data();
  }

  std::pair<double, Index> best{kInfinity, 0};
  auto offer = [&](double value, Index place) {
    if (value < best.first) best = {value, place};
  };
  auto read_row = [&](Index i) {
    const double* row = entries + i * strides[0];
    if (width > 8 && !(least_sum(row, across, width) + down[i] < best.first)) return;
    for (Index j = 0; j < width; ++j) offer(row[j] + across[j] + down[i], i * strides[0] + j);
  };
  if (height * width <= kTinyTable) {
    for (Index i = 0; i < height; ++i) read_row(i);
    return best;
  }
  for (Index k = 0; k < count(factor.atoms); ++k) {
    double value = factor.atoms[k].energy;
    for (Index a = 0; a < order; ++a) value += down[factor.states[k * order + a]];
    offer(value, factor.atoms[k].place);
  }
  work.negative.clear();
  for (Index j = 0; j < width; ++j) {
    if (across[j] < 0) work.negative.emplace_back(across[j], j);
  }
  std::sort(work.negative.begin(), work.negative.end());
  for (Index i = 0; i < height; ++i) {
    const double bound = down[i] + minima[i];
    for (const auto& [message, j] : work.negative) {
      if (!(bound + message < best.first) || bound < best.first) break;
      offer(entries[i * strides[0] + j] + message + down[i], i * strides[0] + j);
    }
    if (bound < best.first) read_row(i);
  }
  return best;
}

Index Relaxation::admit(Factor& factor, Index place) const {
  for (Index k = 0; k < count(factor.atoms); ++k) {
    if (factor.atoms[k].place == place) return k;
  }
  factor.atoms.push_back({place, graph_.entries(factor.number)[place], 0});
  const std::int32_t* stride = graph_.strides(factor.number);
  std::int32_t first = 0, rest = place;
  for (Index i : graph_.scope(factor.number)) {
    factor.states.push_back(first + rest / *stride);
    rest %= *stride++, first += graph_.size(i);
  }
  return count(factor.atoms) - 1;
}

// Pairwise Frank-Wolfe steps (Lacoste-Julien and Jaggi 2015), each with an exact line search.
void Relaxation::improve(Factor& factor, Workspace& work) {
  const auto scope = graph_.scope(factor.number);
  const Index order = scope.size();
  if (factor.stationary &&
      std::none_of(scope.begin(), scope.end(), [&](Index i) { return changed_[i]; }))
    return;
  gather_messages(factor, rho, work);
  auto& atoms = factor.atoms;
  const bool tiny = graph_.size(scope[0]) * graph_.strides(factor.number)[0] <= kTinyTable;
  factor.stationary = true;
  for (Index transfer = 0; transfer < kTransfers + count(atoms); ++transfer) {
    if (transfer == 0 || tiny) admit(factor, best_state(factor, work).second);
    std::pair<double, Index> low{kInfinity, 0}, high{-kInfinity, 0};
    for (Index k = 0; k < count(atoms); ++k) {
      double gradient = atoms[k].energy;
      for (Index a = 0; a < order; ++a) gradient += work.messages[factor.states[k * order + a]];
      if (gradient < low.first) low = {gradient, k};
      if (gradient > high.first && atoms[k].mass > 0) high = {gradient, k};
    }
    if (!(low.first < high.first)) break;
    const State *to = &factor.states[low.second * order],
                *off = &factor.states[high.second * order];
    double second_derivative = 0;
    for (Index a = 0; a < order; ++a) second_derivative += to[a] != off[a] ? 2 * rho : 0;
    const double length =
        std::min((high.first - low.first) / second_derivative, atoms[high.second].mass);
    atoms[low.second].mass += length, atoms[high.second].mass -= length;
    for (Index a = 0; a < order; ++a) {
      if (to[a] != off[a])
        work.messages[to[a]] += rho * length, work.messages[off[a]] -= rho * length;
    }
    factor.stationary = false;
    if (length < kMinTransfer) break;
  }
  if (!factor.stationary) {
    for (State state : factor.states) marginals_[factor.first + state] = 0;
  }
  Index kept = 0;
  for (Index k = 0; k < count(atoms); ++k) {
    if (atoms[k].mass == 0) continue;
    for (Index a = 0; a < order; ++a)
      factor.states[kept * order + a] = factor.states[k * order + a];
    atoms[kept++] = atoms[k];
  }
  atoms.resize(kept), factor.states.resize(kept * order);
  if (kept == 1) atoms[0].mass = 1;
  if (!factor.stationary) write_marginals(factor);
}

void Relaxation::write_marginals(const Factor& factor) {
  const State* state = factor.states.data();
  for (const Atom& atom : factor.atoms) {
    for (Index a = graph_.scope(factor.number).size(); a > 0; --a) {
      marginals_[factor.first + *state++] += atom.mass;
    }
  }
}

// Projects a variable's beliefs on the simplex, and then updates the multipliers of its edges.
void Relaxation::improve_variable(Index i, std::vector<double>& target) {
  const auto& edges = edges_[i];
  auto is_stationary = [&](Edge edge) { return active_[edge.slot].stationary; };
  widened_[i] = false;
  if (edges.empty() || (!changed_[i] && std::all_of(edges.begin(), edges.end(), is_stationary))) {
    return void(changed_[i] = false);
  }
  const Index size = graph_.size(i);
  double* x = &x_[graph_.start(i)];
  target.assign(graph_.unary(i), graph_.unary(i) + size);
  for (const Edge& edge : edges) {
    const double *own = &multipliers_[edge.first], *marginal = &marginals_[edge.first];
    for (Index s = 0; s < size; ++s) target[s] -= own[s] + rho * marginal[s];
  }
  const double scale = -1 / (rho * count(edges));
  for (double& entry : target) entry *= scale;
  project_on_simplex({target.data(), size});

  bool changed = false;
  States& support = supports_[i];
  support.clear();
  for (State s = 0; s < size; ++s) {
    if (target[s] > 0) support.push_back(s), widened_[i] |= x[s] == 0;
    changed |= x[s] != target[s], x[s] = target[s];
  }
  if (support.empty()) support.push_back(0);  // after an overflow
  std::swap(support[0], *std::max_element(support.begin(), support.end(),
                                          [=](State a, State b) { return x[a] < x[b]; }));
  for (const Edge& edge : edges) {
    double *own = &multipliers_[edge.first], *marginal = &marginals_[edge.first];
    for (Index s = 0; s < size; ++s) own[s] += rho * (marginal[s] - x[s]);
    changed = changed || !std::equal(x, x + size, marginal);
  }
  changed_[i] = changed;
}

void Relaxation::step() {
  const Index parts = ThreadPool::parts_for(kWorkPerState * count(multipliers_));
  pool_.split(count(active_), parts, [&](Index begin, Index end, Index) {
    Workspace work;
    for (Index k = begin; k < end; ++k) improve(active_[k], work);
  });
  pool_.split(graph_.num_variables(), parts, [&](Index begin, Index end, Index) {
    std::vector<double> target;
    for (Index i = begin; i < end; ++i) improve_variable(i, target);
  });
  for (Index i = 0; i < graph_.num_variables(); ++i) {
    if (!widened_[i]) continue;
    for (Index f : graph_.factors_of(i)) {
      if (slot_of_[f] < 0) activate(f), changed_[i] = true;
    }
  }
}

void Relaxation::reduced_energies(Index i, double* out) const {
  std::copy_n(graph_.unary(i), graph_.size(i), out);
  for (const Edge& edge : edges_[i]) {
    for (Index s = 0; s < graph_.size(i); ++s) out[s] -= multipliers_[edge.first + s];
  }
}

std::pair<double, double> Relaxation::bound() const {
  double sums[2];
  const Index parts = ThreadPool::parts_for(kWorkPerState * count(multipliers_));
  pool_.accumulate(count(active_), parts, {sums, 2}, [&](Index begin, Index end, double* own) {
    Workspace work;
    for (Index k = begin; k < end; ++k) {
      gather_messages(active_[k], 0, work);
      const double least = best_state(active_[k], work).first;
      own[0] += least, own[1] += std::abs(least);
    }
  });
  std::vector<double> reduced;
  for (Index i = 0; i < graph_.num_variables(); ++i) {
    reduced.resize(graph_.size(i)), reduced_energies(i, reduced.data());
    const double least = *std::min_element(reduced.begin(), reduced.end());
    sums[0] += least, sums[1] += std::abs(least);
  }
  return {sums[0],
          sums[1] + sum(count(multipliers_), [&](Index k) { return std::abs(multipliers_[k]); })};
}

double Relaxation::expected_energy() const {
  double total = 0;
  for (Index i = 0; i < graph_.num_variables(); ++i) {
    for (State s : supports_[i]) total += x_[graph_.start(i) + s] * graph_.unary(i)[s];
  }
  for (const Factor& factor : active_) {
    for (const Atom& atom : factor.atoms) total += atom.mass * atom.energy;
  }
  return total;
}

std::pair<double, double> Relaxation::residuals(const Vector& before) const {
  double primal = 0, dual = 0;
  for (Index i = 0; i < graph_.num_variables(); ++i) {
    const double *x = &x_[graph_.start(i)], *old = &before[graph_.start(i)];
    for (Index s = 0; s < graph_.size(i); ++s) dual += count(edges_[i]) * square(x[s] - old[s]);
    if (!changed_[i]) continue;
    for (const Edge& edge : edges_[i]) {
      for (Index s = 0; s < graph_.size(i); ++s)
        primal += square(marginals_[edge.first + s] - x[s]);
    }
  }
  return {primal, dual};
}

States Relaxation::likeliest() const {
  States assignment;
  for (const States& support : supports_) assignment.push_back(support[0]);
  return assignment;
}

}  // namespace jaxprox::structured
