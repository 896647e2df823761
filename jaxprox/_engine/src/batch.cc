#include "batch.h"

#include <cstring>
#include <deque>

#include "course.h"

namespace jaxprox {
namespace {

constexpr Index kMaxVectors = 24;    // in a shared pass, beyond which little is gained
constexpr Index kLeastBlocks = 8;    // so that the threads finish at about the same time
constexpr double kCachedPass = 5e4;  // a pass this cheap is not worth waiting for
constexpr Index kColumnsPerJob = 8;  // up to which one whole Gram matrix beats a small one each

using Members = Span<const Member* const>;
using Order = int (*)(const Request&, const Request&);

// Members are compared by content, so it does not matter how the axes of a `vmap` were arranged.
template <auto... kFields>
int compare(const Request& a, const Request& b) {
  int order = 0;
  auto differ = [&](const auto& x, const auto& y) {
    if (x.data != y.data && x.size() > 0) order = std::memcmp(x.data, y.data, x.bytes());
    return order != 0;
  };
  (void)(differ(a.*kFields, b.*kFields) || ...);
  return order;
}

using R = Request;
constexpr Order by_matrix = compare<&R::entries, &R::indices, &R::starts>;
constexpr Order by_weights = compare<&R::sample_weight>;

int by_problem(const Request& a, const Request& b) {
  if (a.max_steps != b.max_steps) return a.max_steps < b.max_steps ? -1 : 1;
  return compare<&R::y, &R::offset, &R::loss_parameters, &R::risk_sets, &R::l1_ratio, &R::weights,
                 &R::lower, &R::upper, &R::gamma, &R::labels, &R::group_weights, &R::top, &R::x0,
                 &R::tol, &R::training, &R::held_out>(a, b);
}

int never_equal(const Request&, const Request&) { return 1; }

// Cuts sorted members into runs of equal ones.
std::vector<Members> runs(Members members, Order order) {
  std::vector<Members> found;
  for (Index begin = 0, end = 1; begin < members.size(); begin = end++) {
    while (end < members.size() && !order(members[begin]->request, members[end]->request)) ++end;
    found.push_back({&members[begin], end - begin});
  }
  return found;
}

Job job_of(Members members) {
  const Request& request = members[0]->request;
  Job job{&request, {}, request.top.only()};
  for (const Member* member : members) {
    for (Index k = 0; k < request.strengths.size(); ++k) job.stops.push_back({member, k});
  }
  auto key = [](const Stop& stop) { return std::fmax(stop.ratio(), -kInfinity); };
  std::stable_sort(job.stops.begin(), job.stops.end(),
                   [&](const Stop& a, const Stop& b) { return key(a) > key(b); });
  return job;
}

// A row counts for the matrix if any member gives it weight.
std::unique_ptr<Matrix> shared_dense(Members members) {
  Request request = members[0]->request;
  Vector weights(request.sample_weight.size());
  for (Members alike : runs(members, by_weights)) {
    for (Index i = 0; i < count(weights); ++i) weights[i] += alike[0]->request.sample_weight[i];
  }
  request.sample_weight = {weights.data(), count(weights), Type::kDouble};
  return dense_matrix(request);
}

// Members with the same matrix, and what is worked out once for them.
class Family {
 public:
  Family(Members members, bool counts_steps, Team& team) {
    const Request& request = members[0]->request;
    X_ = request.starts.size() > 0 ? sparse_matrix(request, team) : shared_dense(members);
    // A concave penalty's minimum depends on the start, and so does a history.
    const bool alone = request.is_concave() || request.rhs.size() > 0 ||
                       members[0]->results.history_value.size() > 0;
    for (Members weighted_alike : runs(members, by_weights)) {
      const std::vector<Members> alike = runs(weighted_alike, alone ? never_equal : by_problem);
      const Block* gram = shared_gram(weighted_alike[0]->request, count(alike), team);
      for (Members some : alike) jobs_.emplace_back(job_of(some)).gram = gram;
    }
    jobs_[0].counts_steps = counts_steps;
    courses_per_job_ = request.num_folds() + 1;
    // Copying all columns at once is far quicker for each than copying a few.
    if (num_courses() >= std::min(2 * kLeastBlocks, 2 + request.cols / 32)) {
      X_->columns()->hold(range(0, request.cols), team);
    }
    if (courses_per_job_ > 1) {
      team.spread(count(jobs_), [&](Index k, Team& own) { find_top(jobs_[k], own); });
    }
    const Index widest = X_->cost() < kCachedPass ? 1 : kMaxVectors / request.outputs;
    width_ = std::max<Index>(std::min(num_courses() / kLeastBlocks, widest), 1);
  }

  Index num_blocks() const { return (num_courses() + width_ - 1) / width_; }

  // A block's courses take their steps in turn, and share the passes over the data between them.
  void run_block(Index block, Team& team) const {
    Team alone = team.alone();
    const Index first = block * width_, size = std::min(width_, num_courses() - first);
    std::vector<std::optional<Course>> courses(size);
    for (Index k = 0; k < size; ++k) {
      const Index job = (first + k) / courses_per_job_, fold = (first + k) % courses_per_job_ - 1;
      courses[k].emplace(jobs_[job], fold, *X_, size > 1 ? alone : team);
    }
    for (;;) {
      std::vector<Newton*> waiting(size);
      team.run(size, [&](Index k) {
        while (courses[k] && (waiting[k] = courses[k]->advance())) {
          if (size > 1 && waiting[k]->should_share_pass()) return;
          Newton::update_gradients({waiting[k]}, size > 1 ? alone : team);
        }
        courses[k].reset();
      });
      waiting.erase(std::remove(waiting.begin(), waiting.end(), nullptr), waiting.end());
      if (waiting.empty()) return;
      Newton::update_gradients(waiting, team);
    }
  }

 private:
  Index num_courses() const { return count(jobs_) * courses_per_job_; }

  const Block* shared_gram(const Request& request, Index jobs, Team& team) {
    const Index p = request.cols;
    if (!request.is_quadratic() || jobs == 1 || p > kColumnsPerJob * jobs ||
        square(p) * sizeof(double) > max_gram_bytes(*X_)) {
      return nullptr;
    }
    Vector weights = as_shares(request.row_weights(request.training, -1));
    for (double& weight : weights) weight *= 1 + kCurvatureFloor;
    const Block& gram = grams_.emplace_back(Block{storage_.emplace_back(p * p).data(), p, p, p});
    const Indices all = range(0, p);
    const auto columns = X_->columns();
    columns->hold(all, team);
    columns->cross(all, all, weights.data(), gram, team);
    return &gram;
  }

  // The folds use the grid of all rows.
  void find_top(Job& job, Team& team) const {
    const Job null_model{job.request, {}, job.top};
    Course course(null_model, -1, *X_, team);
    while (Newton* waiting = course.advance()) Newton::update_gradients({waiting}, team);
    job.top = course.top();
  }

  std::unique_ptr<Matrix> X_;
  std::vector<Scratch<double>> storage_;
  std::deque<Block> grams_;
  std::vector<Job> jobs_;
  Index courses_per_job_, width_;
};

}  // namespace

void run(const std::vector<Member>& members, Team& team) {
  std::vector<const Member*> sorted;
  for (const Member& member : members) member.check_sizes(), sorted.push_back(&member);
  std::stable_sort(sorted.begin(), sorted.end(), [](const Member* a, const Member* b) {
    for (Order order : {by_matrix, by_weights, by_problem}) {
      if (const int sign = order(a->request, b->request)) return sign < 0;
    }
    return false;
  });
  const Request& any = members[0].request;
  team.watch(Mailbox::at(any.mailbox));
  const bool counts_steps =
      count(members) == 1 && any.strengths.size() == 1 && any.num_folds() == 0;

  const std::vector<Members> families = runs({sorted.data(), count(sorted)}, by_matrix);
  team.spread(count(families), [&](Index k, Team& own) {
    const Family family(families[k], counts_steps, own);
    own.spread(family.num_blocks(), [&](Index block, Team& its) { family.run_block(block, its); });
  });
}

}  // namespace jaxprox
