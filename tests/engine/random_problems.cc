// Seeded random calls of the engine, for the sanitisers to watch. `.ci/engine` builds and runs it.
//
// A sound problem has to be solved, with the same bits on one thread as on three, and in a batch to
// the same value as alone. Bad numbers have to end in a status, and bad indices or sizes in an
// error.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <mutex>
#include <random>
#include <thread>

#include "batch.h"

namespace jaxprox {
namespace {

enum class Fault { kNone, kNumber, kStructure };

class Case {
 public:
  explicit Case(int seed) : random_(seed), type_(below(3) ? Type::kDouble : Type::kFloat) {
    const bool large = below(25) == 0;  // enough for threads
    request.rows = large ? 300 + below(2000) : 8 + below(40);
    request.cols = 1 + below(large ? 200 : 60);
    draw_matrix();
    draw_loss();
    draw_penalty();
    draw_plan(large);
    fault = below(3) ? Fault::kNone : below(2) ? Fault::kNumber : Fault::kStructure;
    if (fault == Fault::kNumber) spoil_a_number();
    if (fault == Fault::kStructure) spoil_the_structure();
    requests_.push_back(request);
    for (Index more = below(6) ? 0 : below(large ? 24 : 8); more > 0; --more) add_a_member();
  }

  std::vector<Member> members() {
    std::vector<Member> all;
    for (const Request& own : requests_) all.push_back({own, results()});
    return all;
  }

  // What a derivative asks for: the Newton system at a solution.
  Member derivative_at(const Member& solved) {
    Member member{solved.request, results()};
    member.request.x0 = solved.results.x;
    member.request.strengths = solved.results.strengths;
    member.request.relative = false, member.request.top = one(1);
    member.request.rhs = filled(solved.results.x.size(), [&](Index) { return uniform(); });
    return member;
  }

  Request request;
  Fault fault;

 private:
  Results results() {
    const Index solves = request.strengths.size(), by_fold = folds_ * solves;
    Results r;
    r.x = zeros(solves * request.cols * request.outputs);
    r.intercept = zeros(solves * request.outputs);
    for (Numbers* field : {&r.value, &r.optimality, &r.gap, &r.converged, &r.strengths}) {
      *field = zeros(solves);
    }
    for (Numbers* field : {&r.history_value, &r.history_optimality, &r.history_gap}) {
      *field = zeros(3);
    }
    r.scores = zeros(by_fold), r.deviances = zeros(by_fold);
    r.status = integers(solves), r.num_steps = integers(solves);
    r.fold_status = integers(by_fold), r.fold_steps = integers(by_fold);
    return r;
  }

  Index below(Index n) { return random_() % n; }
  double uniform() { return (1 + below(1000)) / 1000.0; }

  Numbers zeros(Index size) {
    auto& bytes = buffers_.emplace_back(size * (type_ == Type::kFloat ? 4 : 8));
    return {bytes.data(), size, type_};
  }
  Span<std::int32_t> integers(Index size) { return {integers_.emplace_back(size).data(), size}; }

  template <class Draw>
  Numbers filled(Index size, Draw draw) {
    const Numbers numbers = zeros(size);
    for (Index i = 0; i < size; ++i) numbers.set(i, draw(i));
    return numbers;
  }
  Numbers one(double value) {
    return filled(1, [=](Index) { return value; });
  }

  void draw_matrix() {
    auto entry = [&](Index) { return 2 * uniform() - 0.8; };
    if (below(2)) {
      request.entries = filled(request.rows * request.cols, entry);
      return;
    }
    starts_.push_back(0);
    for (Index j = 0; j < request.cols; ++j) {
      const Index stride = 1 + below(request.rows);
      for (Index i = below(stride + 1); i < request.rows; i += 1 + below(stride)) {
        rows_.push_back(i);
      }
      starts_.push_back(rows_.size());
    }
    request.entries = filled(count(rows_), entry);
    request.indices = {rows_.data(), count(rows_)};
    request.starts = {starts_.data(), count(starts_)};
  }

  void draw_loss() {
    const char* names[] = {"squared", "clipped",     "squared_hinge", "logistic",
                           "poisson", "multinomial", "tweedie",       "cox"};
    request.loss = names[below(std::size(names))];
    const bool softmax = request.loss == "multinomial";
    const Index planes = request.outputs = softmax                             ? 2 + below(3)
                                           : below(4) || request.loss == "cox" ? 1
                                                                               : 2 + below(4);
    // Every run of four rows has every class.
    request.y = filled(request.rows * planes, [&](Index e) -> double {
      if (softmax) return e / planes % planes == e % planes;
      return e / planes % 2 * (1 + below(3));
    });
    request.intercept = below(2);
    request.loss_parameters = one(request.loss == "cox" ? below(2) : 1 + 0.9 * uniform());
    if (request.loss == "clipped") {
      request.loss_parameters = filled(3, [&](Index k) { return (k == 0 ? -1 : 1) * uniform(); });
    }
    if (below(3) == 0) request.offset = filled(request.y.size(), [&](Index) { return uniform(); });
    if (request.loss == "cox") draw_risk_sets();
    if (below(2)) {
      request.sample_weight = filled(request.rows, [&](Index i) { return below(3) + (i < 8); });
    }
  }

  void draw_risk_sets() {
    const Index n = request.rows, tied = 1 + below(4), stratum = tied * (4 + below(n));
    request.y = filled(n, [](Index i) { return i % 2; });
    risk_sets_.resize(3 * n);
    for (Index j = 0; j < n; ++j) {
      risk_sets_[j] = n - 1 - j;
      risk_sets_[n + j] = std::min((j / tied + 1) * tied, n) - 1;
      risk_sets_[2 * n + j] = j / stratum;
    }
    request.risk_sets = {risk_sets_.data(), 3 * n};
  }

  void draw_penalty() {
    const char* names[] = {"entries",       "entries", "groups", "groups",
                           "ridged_groups", "mcp",     "scad"};
    const Index size = request.cols * request.outputs;
    auto weight = [&](Index) { return below(10) ? uniform() + 0.5 : kInfinity; };
    request.penalty = names[below(std::size(names))];
    request.gamma = one(3);
    request.l1_ratio = one(1);
    if (below(2)) request.weights = filled(below(2) ? size : request.cols, weight);
    if (request.penalty == "entries") {
      if (below(2)) request.l1_ratio = one(uniform());
      if (below(3) == 0) request.lower = filled(size, [&](Index) { return -uniform() * below(2); });
      if (below(3) == 0) request.upper = one(uniform());
    } else if (!request.is_concave()) {
      request.l1_ratio = one((request.penalty == "groups" ? below(2) : 1) * uniform());
      if (below(3) == 0) request.lower = one(0);
      request.num_groups = 1 + below(request.cols);
      const auto labels = integers(below(2) ? size : request.cols);
      for (auto& label : labels) label = below(request.num_groups);
      request.labels = {labels.data, labels.size()};
      if (below(2)) request.group_weights = filled(request.num_groups, weight);
    }
  }

  void draw_plan(bool large) {
    request.relative = below(3) == 0;
    request.top = one(request.relative ? kNaN : 0.1);
    request.strengths = filled(below(2) ? 1 : 4, [&](Index) { return 0.05 + uniform(); });
    request.tol = one(type_ == Type::kFloat ? 1e-4 : 1e-6);
    request.valid = one(1);
    request.max_steps = 200;
    if (below(4) == 0) {
      request.x0 = filled(request.cols * request.outputs, [&](Index) { return uniform() / 20; });
    }
    folds_ = large || below(5) ? 0 : 2;
    const Index n = request.rows;
    request.training = filled(folds_ * n, [&](Index e) { return e % n / 4 % 2 == e / n; });
    request.held_out = filled(folds_ * n, [&](Index e) { return e % n / 4 % 2 != e / n; });
  }

  void add_a_member() {
    Request own = requests_[below(count(requests_))];
    auto scaled = [&](Numbers old) {
      return filled(old.size(), [&](Index i) { return old[i] * (0.5 + uniform()); });
    };
    const Index way = below(5);
    if (way < 2) own.strengths = scaled(own.strengths);
    if (way == 2 && own.loss != "multinomial" && own.loss != "cox") own.y = scaled(own.y);
    if (way == 3) own.sample_weight = scaled(own.sample_weight);
    if (way == 4 && below(3) == 0) own.entries = scaled(own.entries);
    own.tol = one(own.tol[0] * (1 - below(2) * uniform() / 2));
    requests_.push_back(own);
  }

  void spoil_a_number() {
    const double bad[] = {kNaN, kInfinity, -kInfinity, -1, 1e30, 0};
    const Request& r = request;
    const Numbers all[] = {
        r.entries,  r.entries, r.y,         r.sample_weight, r.loss_parameters, r.offset,
        r.l1_ratio, r.weights, r.lower,     r.upper,         r.gamma,           r.x0,
        r.tol,      r.top,     r.strengths, r.group_weights};
    const Numbers& chosen = all[below(std::size(all))];
    if (chosen.size() > 0) chosen.set(below(chosen.size()), bad[below(std::size(bad))]);
    request.max_steps = 20;
  }

  void spoil_the_structure() {
    if (!risk_sets_.empty() && below(2)) {
      risk_sets_[below(request.rows)] = below(2) ? -1 : request.rows;
    } else if (request.labels.size() > 0 && below(2)) {
      integers_.front()[below(request.labels.size())] = below(2) ? -1 : request.num_groups;
    } else if (count(rows_) < 2) {
      ++(below(2) ? request.rows : request.outputs);
    } else if (const Index way = below(4); way == 0) {
      rows_[below(count(rows_))] = request.rows + below(2) * 4'000'000'000;
    } else if (way == 1) {
      starts_[below(count(starts_))] = count(rows_) + 1 + below(1000);
    } else if (way == 2) {
      --request.starts.length;
    } else {
      std::fill(starts_.begin() + 1, starts_.end(), count(rows_));
      rows_[1] = rows_[0];
    }
  }

  std::mt19937 random_;
  Type type_;
  Index folds_ = 0;
  std::vector<Request> requests_;
  std::vector<std::uint32_t> rows_, starts_;
  std::vector<std::int32_t> risk_sets_;
  std::deque<std::vector<char>> buffers_;
  std::deque<std::vector<std::int32_t>> integers_;
};

std::vector<Member> solved(std::vector<Member> members, Index threads) {
  struct Pool : std::vector<std::thread> {
    ~Pool() {
      for (std::thread& thread : *this) thread.join();
    }
  } pool;
  std::mutex launching;
  Team team(threads, [&](std::function<void()> help) {
    const std::lock_guard<std::mutex> lock(launching);
    pool.emplace_back(std::move(help));
  });
  run(members, team);
  return members;
}

const char* complaint(const Member& shared, const Member& serial, const Member& solo) {
  const Results& found = serial.results;
  for (Index c = 0; c < found.x.size(); ++c) {
    if (found.x[c] != shared.results.x[c]) return "threads changed the result";
  }
  if (serial.request.is_concave()) return nullptr;  // it may leave no minimum
  for (const auto& statuses : {found.status, found.fold_status}) {
    for (std::int32_t status : statuses) {
      if (status != 0) return "it did not converge";
    }
  }
  for (Index k = 0; k < found.value.size(); ++k) {
    const double allowed = 4 * serial.request.tol[0] * (1 + std::abs(found.value[k]));
    if (std::abs(found.value[k] - solo.results.value[k]) > allowed) return "the batch changed it";
  }
  return nullptr;
}

const char* complaint(int seed) {
  Case problem(seed);
  try {
    const auto shared = solved(problem.members(), 3);
    if (problem.fault == Fault::kStructure) return "a bad structure was accepted";
    if (problem.request.strengths.size() == 1 && problem.request.num_folds() == 0) {
      solved({problem.derivative_at(shared.front()), problem.derivative_at(shared.back())}, 3);
    }
    if (problem.fault == Fault::kNumber) return nullptr;
    const auto serial = solved(problem.members(), 1), solo = problem.members();
    for (Index k = 0; k < count(serial); ++k) {
      const Member alone = count(serial) > 1 ? solved({solo[k]}, 1)[0] : serial[k];
      if (const char* text = complaint(shared[k], serial[k], alone)) return text;
    }
  } catch (const std::invalid_argument& error) {
    if (problem.fault != Fault::kStructure) return "a sound structure was refused";
  }
  return nullptr;
}

}  // namespace
}  // namespace jaxprox

int main(int count, char** arguments) {
  const int cases = count > 1 ? std::atoi(arguments[1]) : 100;
  int failed = 0;
  for (int seed = 0; seed < cases; ++seed) {
    if (const char* text = jaxprox::complaint(seed)) {
      std::printf("seed %d: %s\n", seed, text);
      ++failed;
    }
  }
  std::printf("engine: %d passed, %d failed\n", cases - failed, failed);
  return failed > 0;
}
