#include "solver/batch.h"

#include <deque>

#include "solver/coding.h"
#include "solver/path_solver.h"

namespace jaxprox {
namespace {

using Members = Span<const Member* const>;
using Order = int (*)(const Request&, const Request&);

// Members are compared by content, so it does not matter how the axes of a `vmap` were arranged.
template <class Array>
int compare(const Array& a, const Array& b) {
  return a.data == b.data || a.size() == 0 ? 0 : std::memcmp(a.data, b.data, a.bytes());
}

int compare(double a, double b) { return std::memcmp(&a, &b, sizeof a); }

// By the first of these fields that differs.
template <class Data, class... Fields>
int compare_fields(const Data& a, const Data& b, Fields... fields) {
  int order = 0;
  (void)((order = compare(a.*fields, b.*fields)) || ...);
  return order;
}

int by_matrix(const Request& a, const Request& b) {
  return compare_fields(a.X, b.X, &MatrixData::values, &MatrixData::indices, &MatrixData::starts);
}

int by_weights(const Request& a, const Request& b) {
  return compare(a.loss.sample_weight, b.loss.sample_weight);
}

int by_penalty(const Request& a, const Request& b) {
  using P = PenaltyData;
  return compare_fields(a.penalty, b.penalty, &P::l1_ratio, &P::weights, &P::lower, &P::upper,
                        &P::gamma, &P::labels, &P::group_weights);
}

// By all else but the strengths.
int by_problem(const Request& a, const Request& b) {
  using L = LossData;
  using R = Request;
  if (a.max_steps != b.max_steps) return a.max_steps < b.max_steps ? -1 : 1;
  const int order =
      compare_fields(a.loss, b.loss, &L::y, &L::offset, &L::parameters, &L::risk_sets);
  return order ? order
               : compare_fields(a, b, &R::lambda_max, &R::x0, &R::tol, &R::training, &R::held_out);
}

int never_equal(const Request&, const Request&) { return 1; }

void sort_by(std::vector<const Member*>& members, std::initializer_list<Order> orders) {
  auto precedes = [&](const Member* a, const Member* b) {
    for (Order order : orders) {
      if (const int sign = order(a->request, b->request)) return sign < 0;
    }
    return false;
  };
  if (std::is_sorted(members.begin(), members.end(), precedes)) return;
  std::stable_sort(members.begin(), members.end(), precedes);
}

// Cuts sorted members into runs of equal ones.
std::vector<Members> runs(Members members, Order order) {
  std::vector<Members> found;
  for (Index begin = 0, end = 1; begin < members.size(); begin = end++) {
    while (end < members.size() && !order(members[begin]->request, members[end]->request)) ++end;
    found.push_back({&members[begin], end - begin});
  }
  return found;
}

Path path_of(Members members) {
  const Request& request = members[0]->request;
  Path path{&request, {}, request.lambda_max};
  for (const Member* member : members) {
    for (Index k = 0; k < request.strengths.size(); ++k) path.points.push_back({member, k});
  }
  auto key = [](const PathPoint& point) { return std::fmax(point.ratio(), -kInfinity); };
  std::stable_sort(path.points.begin(), path.points.end(),
                   [&](const PathPoint& a, const PathPoint& b) { return key(a) > key(b); });
  return path;
}

// A row counts for a dense matrix if any member gives it weight.
std::unique_ptr<Matrix> shared_matrix(Members members, ThreadPool& pool) {
  const Request& request = members[0]->request;
  if (request.X.is_sparse()) return sparse_matrix(request.X, pool);
  Vector weights(request.loss.sample_weight.size());
  for (Members alike : runs(members, by_weights)) {
    for (Index i = 0; i < count(weights); ++i)
      weights[i] += alike[0]->request.loss.sample_weight[i];
  }
  const Numbers counted{weights.data(), count(weights)};
  const double density = density_worth_compressing(request.loss.outputs);
  auto sparse = compressed_matrix(request.X, density, request.loss.intercept, counted, pool);
  return sparse ? std::move(sparse) : dense_matrix(request.X, request.loss.intercept, counted);
}

void copy_columns_ahead(const Matrix& X, Index cols, Index solves, ThreadPool& pool) {
  if (solves >= solves_worth_copying(cols)) X.columns()->hold(range(0, cols), pool);
}

// Calls `task(group, pool)` for each set of members that have the same matrix.
template <class Task>
void each_matrix_group(const std::vector<Member>& members, ThreadPool& pool, Task task) {
  std::vector<const Member*> sorted;
  for (const Member& member : members) sorted.push_back(&member);
  sort_by(sorted, {by_matrix, by_weights, by_penalty});
  const std::vector<Members> groups = runs({sorted.data(), count(sorted)}, by_matrix);
  pool.spread(count(groups), [&](Index k, ThreadPool& own) { task(groups[k], own); });
}

// Members with the same matrix, and what is worked out once for them.
class MatrixGroup {
 public:
  MatrixGroup(Members members, bool counts_steps, ThreadPool& pool) {
    const Request& request = members[0]->request;
    X_ = shared_matrix(members, pool);
    // A concave penalty's minimum depends on the start, and so does a history.
    const bool alone = request.penalty.is_concave() || members[0]->results.has_history();
    for (Members weighted_alike : runs(members, by_weights)) {
      const Block* gram = shared_gram(weighted_alike, pool);
      for (Members penalised_alike : runs(weighted_alike, by_penalty)) {
        std::vector<const Member*> left(penalised_alike.begin(), penalised_alike.end());
        if (gram) code(left, *gram, pool);
        sort_by(left, {by_problem});
        for (Members some : runs({left.data(), count(left)}, alone ? never_equal : by_problem))
          paths_.emplace_back(path_of(some)).gram = gram;
      }
    }
    if (counts_steps) paths_[0].counts_steps = true;
    solvers_per_path_ = request.num_folds() + 1;
    copy_columns_ahead(*X_, request.X.cols, num_solvers(), pool);
    if (solvers_per_path_ > 1) {
      pool.spread(count(paths_),
                  [&](Index k, ThreadPool& own) { find_lambda_max(paths_[k], own); });
    }
    const Index widest = X_->cost() < kCachedPass ? 1 : kMaxVectorsPerPass / request.loss.outputs;
    width_ = std::max<Index>(std::min(num_solvers() / kMinBatchBlocks, widest), 1);
  }

  Index num_blocks() const { return (num_solvers() + width_ - 1) / width_; }

  // A block's solvers step in lockstep, so that one pass over the data gives all their gradients.
  void run_block(Index block, ThreadPool& pool) const {
    ThreadPool alone = pool.alone();
    const Index first = block * width_, size = std::min(width_, num_solvers() - first);
    std::vector<std::optional<PathSolver>> solvers(size);
    for (Index k = 0; k < size; ++k) {
      const Index path = (first + k) / solvers_per_path_,
                  fold = (first + k) % solvers_per_path_ - 1;
      solvers[k].emplace(paths_[path], fold, *X_, size > 1 ? alone : pool);
    }
    for (;;) {
      std::vector<Newton*> waiting(size);
      pool.run(size, [&](Index k) {
        while (solvers[k] && (waiting[k] = solvers[k]->advance())) {
          if (size > 1 && waiting[k]->should_batch_pass()) return;
          Newton::update_gradients({waiting[k]}, size > 1 ? alone : pool);
        }
        solvers[k].reset();
      });
      waiting.erase(std::remove(waiting.begin(), waiting.end(), nullptr), waiting.end());
      if (waiting.empty()) return;
      Newton::update_gradients(waiting, pool);
    }
  }

 private:
  Index num_solvers() const { return count(paths_) * solvers_per_path_; }

  // Members that differ only in their strengths make one path, which keeps a Gram matrix of its
  // own.
  const Block* shared_gram(Members members, ThreadPool& pool) {
    const Request& request = members[0]->request;
    const Index p = request.X.cols;
    Index paths = 1;
    for (Index k = 1; k < members.size() && kColumnsPerPath * (paths - 1) < p; ++k) {
      const Request &a = members[k - 1]->request, &b = members[k]->request;
      paths += by_penalty(a, b) || by_problem(a, b);
    }
    if (paths == 1 || p > kColumnsPerPath * paths ||
        square(p) * sizeof(double) > max_gram_bytes(X_->bytes()) ||
        !make_loss(request.loss)->is_quadratic()) {
      return nullptr;
    }
    Vector weights = normalised(request.row_weights(request.training, -1));
    for (double& weight : weights) weight *= 1 + kHessianFloor;
    const Block& gram = grams_.emplace_back(Block{storage_.emplace_back(p * p).data(), p, p, p});
    const Indices all = range(0, p);
    const auto columns = X_->columns();
    columns->hold(all, pool);
    columns->cross(all, all, weights.data(), gram, pool);
    for (Index j = 0; j < p; ++j) {
      for (Index i = 0; i < j; ++i) gram(i, j) = gram(j, i);
    }
    return &gram;
  }

  // Solves the members that are signals to be coded at one strength, and leaves the others.
  void code(std::vector<const Member*>& members, const Block& gram, ThreadPool& pool) const {
    const Request& first = members[0]->request;
    const bool all_alike = std::all_of(members.begin(), members.end(), [&](const Member* member) {
      return Coder::takes(*member) && member->request.strengths[0] == first.strengths[0];
    });
    if (!all_alike || count(members) < kMaxVectorsPerPass) return;
    const Index size =
        std::clamp(count(members) / kMinBatchBlocks, kMaxVectorsPerPass, kSignalsPerBlock);
    std::vector<std::vector<const Member*>> blocks;
    for (Index k = 0; k < count(members); k += size)
      blocks.emplace_back(members.begin() + k,
                          members.begin() + std::min(k + size, count(members)));
    pool.run(count(blocks), [&](Index k) {
      ThreadPool alone = pool.alone();
      Coder(first, *X_, gram, alone).solve(blocks[k]);
    });
    members.clear();
    for (const auto& left : blocks) members.insert(members.end(), left.begin(), left.end());
  }

  // The folds use the grid of all rows.
  void find_lambda_max(Path& path, ThreadPool& pool) const {
    const Path null_model{path.request, {}, path.lambda_max};
    PathSolver solver(null_model, -1, *X_, pool);
    while (Newton* waiting = solver.advance()) Newton::update_gradients({waiting}, pool);
    path.lambda_max = solver.lambda_max();
  }

  std::unique_ptr<Matrix> X_;
  std::vector<Scratch<double>> storage_;
  std::deque<Block> grams_;
  std::vector<Path> paths_;
  Index solvers_per_path_, width_;
};

}  // namespace

void solve_members(const std::vector<Member>& members, ThreadPool& pool) {
  const Request& any = members[0].request;
  const bool counts_steps =
      count(members) == 1 && any.strengths.size() == 1 && any.num_folds() == 0;
  each_matrix_group(members, pool, [&](Members some, ThreadPool& own) {
    const MatrixGroup group(some, counts_steps, own);
    own.spread(group.num_blocks(),
               [&](Index block, ThreadPool& its) { group.run_block(block, its); });
  });
}

void operations::solve(const std::vector<Call>& calls) {
  std::vector<Member> members(calls.size());
  calls[0].pool.each(count(calls), kCostOfMember * count(calls),
                     [&](Index k) { members[k] = Member::read(calls[k]); });
  calls[0].pool.watch(calls[0].in.mailbox());
  solve_members(members, calls[0].pool);
}

void operations::solve_on_face(const std::vector<Call>& calls) {
  std::vector<Member> members;
  for (const Call& call : calls) members.push_back({Request(call.in), {}});
  each_matrix_group(members, calls[0].pool, [&](Members group, ThreadPool& pool) {
    const auto X = shared_matrix(group, pool);
    copy_columns_ahead(*X, group[0]->request.X.cols, group.size(), pool);
    pool.spread(group.size(), [&](Index k, ThreadPool& own) {
      const Call& call = calls[group[k] - members.data()];
      const Request& request = group[k]->request;
      Penalty penalty(request.penalty);
      const Numbers rhs = call.in.numbers("rhs", penalty.size());
      const Numbers out = call.out.numbers("solution", rhs.size());
      penalty.set_strength(request.rounded(call.in.number("strength")));
      if (!(penalty.strength() >= 0 && penalty.strength() < kInfinity)) return out.clear();
      const auto loss = make_loss(request.loss);
      const Problem problem{request, *X, *loss, nullptr};
      Newton newton(problem, penalty, normalised(request.loss.row_weights()), own);
      newton.start(request.x0, false);
      out.copy(0, newton.solve_on_face(rhs));
    });
  });
}

}  // namespace jaxprox
