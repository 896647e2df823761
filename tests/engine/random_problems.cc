// Seeded random calls of the engine, for the sanitisers to watch. `.ci/engine` builds and runs it.
//
// A sound problem has to be solved, with the same bits on one thread as on three, and in a batch to
// the same value as alone. Bad numbers have to end in a status, and bad indices or sizes in an
// error.
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <thread>

#include "solver/batch.h"

namespace jaxprox {
namespace {

enum class Fault { kNone, kNumber, kStructure };

class Case {
 public:
  explicit Case(int seed) : random_(seed), type_(below(3) ? Type::kDouble : Type::kFloat) {
    const bool large = below(25) == 0;              // enough for threads
    const bool signals = !large && below(25) == 0;  // enough to be coded together
    request.X.rows = large ? 300 + below(2000) : 8 + below(40);
    request.loss.rows = request.X.rows;
    request.X.cols = 1 + below(large ? 400 : 60);
    draw_matrix();
    draw_loss(signals);
    below(4) == 0 && !signals ? draw_coupled_penalty() : draw_penalty();
    draw_plan(large);
    if (large && below(2)) leave_it_dense();
    if (signals)
      request.strengths = one(0.1), request.relative = false, request.lambda_max = 0.1,
      request.x0 = request.training = request.held_out = {}, folds_ = 0, history_ = 0;
    fault = below(3) ? Fault::kNone : below(2) ? Fault::kNumber : Fault::kStructure;
    if (fault == Fault::kNumber) spoil_a_number();
    if (fault == Fault::kStructure) spoil_the_structure();
    requests_.push_back(request);
    for (Index more = signals || below(6) ? 0 : below(large ? 24 : 8); more > 0; --more)
      add_a_member();
    for (Index more = signals ? 40 : 0; more > 0; --more) {
      requests_.emplace_back(request).loss.y =
          filled(request.X.rows, [&](Index) { return uniform(); });
    }
  }

  std::vector<Member> members() {
    std::vector<Member> all;
    for (const Request& own : requests_) all.push_back({own, results()});
    return all;
  }

  Request request;
  Fault fault;

 private:
  Results results() {
    const Index solves = request.strengths.size(), by_fold = folds_ * solves;
    Results r;
    r.x = zeros(solves * request.X.cols * request.loss.outputs);
    r.intercept = zeros(solves * request.loss.outputs);
    for (Numbers* field : {&r.value, &r.optimality, &r.gap, &r.converged, &r.strengths}) {
      *field = zeros(solves);
    }
    for (Numbers* field : {&r.history_value, &r.history_optimality, &r.history_gap}) {
      *field = zeros(history_);
    }
    r.scores = zeros(by_fold), r.deviances = zeros(by_fold);
    r.fold_x = zeros(folds_ * r.x.size()), r.fold_intercept = zeros(folds_ * r.intercept.size());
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
      const Index one_in = below(3) ? 1 : 15;
      request.X.values = filled(request.X.rows * request.X.cols,
                                [&](Index e) { return below(one_in) ? 0 : entry(e); });
      return;
    }
    starts_.push_back(0);
    for (Index j = 0; j < request.X.cols; ++j) {
      const Index stride = 1 + below(request.X.rows);
      for (Index i = below(stride + 1); i < request.X.rows; i += 1 + below(stride)) {
        rows_.push_back(i);
      }
      starts_.push_back(rows_.size());
    }
    request.X.values = filled(count(rows_), entry);
    request.X.indices = {rows_.data(), count(rows_)};
    request.X.starts = {starts_.data(), count(starts_)};
  }

  void draw_loss(bool signals) {
    LossData& loss = request.loss;
    const char* names[] = {"squared",     "clipped", "squared_hinge", "logistic",         "poisson",
                           "multinomial", "tweedie", "cox",           "negative_binomial"};
    loss.name = names[signals ? 0 : below(std::size(names))];
    const bool softmax = loss.name == "multinomial";
    const Index outputs = loss.outputs = softmax                                     ? 2 + below(3)
                                         : below(4) || signals || loss.name == "cox" ? 1
                                                                                     : 2 + below(4);
    // Every run of four rows has every class.
    loss.y = filled(request.X.rows * outputs, [&](Index e) -> double {
      if (softmax) return e / outputs % outputs == e % outputs;
      return e / outputs % 2 * (1 + below(3));
    });
    loss.intercept = below(2);
    loss.parameters = one(loss.name == "cox" ? below(2) : 1 + 0.9 * uniform());
    if (loss.name == "clipped") {
      loss.parameters = filled(3, [&](Index k) { return (k == 0 ? -1 : 1) * uniform(); });
    }
    if (below(3) == 0) loss.offset = filled(loss.y.size(), [&](Index) { return uniform(); });
    if (loss.name == "cox") draw_risk_sets();
    if (below(2)) {
      loss.sample_weight = filled(request.X.rows, [&](Index i) { return below(3) + (i < 8); });
    }
  }

  void draw_risk_sets() {
    const Index n = request.X.rows, tied = 1 + below(4), stratum = tied * (4 + below(n));
    request.loss.y = filled(n, [](Index i) { return i % 2; });
    risk_sets_.resize(3 * n);
    for (Index j = 0; j < n; ++j) {
      risk_sets_[j] = n - 1 - j;
      risk_sets_[n + j] = std::min((j / tied + 1) * tied, n) - 1;
      risk_sets_[2 * n + j] = j / stratum;
    }
    request.loss.risk_sets = {risk_sets_.data(), 3 * n};
  }

  void draw_penalty() {
    // The first term, the second, and the profile.
    const char* kinds[][3] = {{"l1", "l2", ""},    {"l1", "l2", ""},    {"l1", "group", ""},
                              {"l1", "group", ""}, {"group", "l2", ""}, {"l1", "", "mcp"},
                              {"l1", "", "scad"}};
    PenaltyData& h = request.penalty;
    h.rows = request.X.cols, h.outputs = request.loss.outputs, h.like = request.X.values;
    const Index size = h.rows * h.outputs;
    auto weight = [&](Index) { return below(10) ? uniform() + 0.5 : kInfinity; };
    const auto& kind = kinds[below(std::size(kinds))];
    h.first_term = kind[0], h.second_term = kind[1], h.profile = kind[2], h.gamma = 3;
    if (below(2)) h.weights = filled(below(2) ? size : h.rows, weight);
    if (h.first_term == "l1" && h.second_term == "l2") {
      if (below(2)) h.l1_ratio = uniform();
      if (below(3) == 0) h.lower = filled(size, [&](Index) { return -uniform() * below(2); });
      if (below(3) == 0) h.upper = one(uniform());
    } else if (!h.is_concave()) {
      h.l1_ratio = (h.first_term == "l1" ? below(2) : 1) * uniform();
      if (below(3) == 0) h.lower = one(0);
      h.num_groups = 1 + below(h.rows);
      const auto labels = integers(below(2) ? size : h.rows);
      for (auto& label : labels) label = below(h.num_groups);
      h.labels = {labels.data, labels.size()};
      if (below(2)) h.group_weights = filled(h.num_groups, weight);
    }
  }

  void draw_coupled_penalty() {
    const char* names[] = {"tree",    "slope",   "total_variation", "group_linf",
                           "l1_ball", "l2_ball", "simplex"};
    PenaltyData& h = request.penalty;
    h.rows = request.X.cols, h.outputs = request.loss.outputs, h.like = request.X.values;
    const Index kind = below(std::size(names)), size = h.rows * h.outputs;
    h.first_term = names[kind], is_set_ = kind > 3;
    h.num_groups = kind == 3 ? 1 + below(h.rows) : 0;
    const Index weights[] = {h.rows, size, h.rows - 1, h.num_groups, 1, 1, 1};
    h.group_weights = filled(weights[kind], [&](Index k) {
      return kind == 1 ? 2 - 1.0 * k / size : is_set_ || below(10) ? uniform() + 0.5 : kInfinity;
    });
    if (kind != 0 && kind != 3) return;
    const auto labels = integers(h.rows);
    for (Index j = 0; j < h.rows; ++j)
      labels[j] = kind == 3 ? below(h.num_groups) : j + 1 + below(h.rows - j);
    h.labels = {labels.data, labels.size()};
  }

  // A ridge, or an elastic net that is nearly one.
  void leave_it_dense() {
    PenaltyData& h = request.penalty = PenaltyData();
    h.rows = request.X.cols, h.outputs = request.loss.outputs, h.like = request.X.values;
    h.second_term = "l2", h.l1_ratio = below(2) * 0.01;
    request.relative = false, request.lambda_max = 0.1;
  }

  void draw_plan(bool large) {
    request.relative = below(3) == 0 && !is_set_;
    request.lambda_max = request.relative ? kNaN : 0.1;
    request.strengths = filled(below(2) ? 1 : 4, [&](Index) { return 0.05 + uniform(); });
    request.tol = type_ == Type::kFloat ? 1e-4 : 1e-6;
    request.max_steps = 200;
    if (below(4) == 0) {
      request.x0 =
          filled(request.X.cols * request.loss.outputs, [&](Index) { return uniform() / 20; });
    }
    folds_ = large || below(5) ? 0 : 2;
    const Index n = request.X.rows;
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
    if (way == 2 && own.loss.name != "multinomial" && own.loss.name != "cox")
      own.loss.y = scaled(own.loss.y);
    if (way == 3) own.loss.sample_weight = scaled(own.loss.sample_weight);
    if (way == 4 && below(3) == 0) own.X.values = scaled(own.X.values);
    own.tol *= 1 - below(2) * uniform() / 2;
    requests_.push_back(own);
  }

  void spoil_a_number() {
    const double bad[] = {kNaN, kInfinity, -kInfinity, -1, 1e30, 0};
    const LossData& f = request.loss;
    PenaltyData& h = request.penalty;
    std::vector<Numbers> all = {request.X.values, request.X.values};
    all.insert(all.end(), {f.y, f.sample_weight, f.parameters, f.offset});
    all.insert(all.end(), {h.weights, h.lower, h.upper, h.group_weights});
    all.insert(all.end(), {request.x0, request.strengths});
    for (double* x : {&h.l1_ratio, &h.gamma, &request.tol, &request.lambda_max})
      all.push_back({x, 1});
    const Numbers& chosen = all[below(std::size(all))];
    if (chosen.size() > 0) chosen.set(below(chosen.size()), bad[below(std::size(bad))]);
    request.max_steps = 20;
  }

  void spoil_the_structure() {
    if (!risk_sets_.empty() && below(2)) {
      risk_sets_[below(request.X.rows)] = below(2) ? -1 : request.X.rows;
    } else if (request.penalty.labels.size() > 0 && below(2)) {
      integers_.front()[below(request.penalty.labels.size())] = below(2) ? -1 : request.X.cols + 1;
    } else if (count(rows_) < 2) {
      ++request.X.cols;
    } else if (const Index way = below(4); way == 0) {
      rows_[below(count(rows_))] = request.X.rows + below(2) * 4'000'000'000;
    } else if (way == 1) {
      starts_[below(count(starts_))] = count(rows_) + 1 + below(1000);
    } else if (way == 2) {
      --request.X.starts.length;
    } else {
      std::fill(starts_.begin() + 1, starts_.end(), count(rows_));
      rows_[1] = rows_[0];
    }
  }

  std::mt19937 random_;
  Type type_;
  bool is_set_ = false;
  Index folds_ = 0, history_ = 3;
  std::vector<Request> requests_;
  std::vector<std::uint32_t> rows_, starts_;
  std::vector<std::int32_t> risk_sets_;
  std::deque<std::vector<char>> buffers_;
  std::deque<std::vector<std::int32_t>> integers_;
};

std::vector<Member> solved(std::vector<Member> members, Index threads) {
  struct Threads : std::vector<std::thread> {
    ~Threads() {
      for (std::thread& thread : *this) thread.join();
    }
  } started;
  std::mutex launching;
  ThreadPool pool(threads, [&](std::function<void()> help) {
    const std::lock_guard<std::mutex> lock(launching);
    started.emplace_back(std::move(help));
  });
  solve_members(members, pool);
  return members;
}

const char* complaint(const Member& shared, const Member& serial, const Member& solo) {
  const Results& found = serial.results;
  for (Index c = 0; c < found.x.size(); ++c) {
    if (found.x[c] != shared.results.x[c]) return "threads changed the result";
  }
  if (serial.request.penalty.is_concave()) return nullptr;  // it may leave no minimum
  for (const auto& statuses : {found.status, found.fold_status}) {
    for (std::int32_t status : statuses) {
      if (status != 0) return "it did not converge";
    }
  }
  for (Index k = 0; k < found.value.size(); ++k) {
    const double allowed = 4 * serial.request.tol * (1 + std::abs(found.value[k]));
    if (std::abs(found.value[k] - solo.results.value[k]) > allowed) return "the batch changed it";
  }
  return nullptr;
}

const char* complaint(int seed) {
  Case problem(seed);
  try {
    const auto shared = solved(problem.members(), 3);
    if (problem.fault == Fault::kStructure) return "a bad structure was accepted";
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
