// The quadratic model of a linear loss, handed to the machinery of the whole solve.
#include "../subproblem.h"
#include "call.h"

namespace jaxprox::kernels {
namespace {

Request read_matrix(Arrays& in) {
  Request request;
  request.entries = in.numbers();
  request.indices = in.of<const std::uint32_t>();
  request.starts = in.of<const std::uint32_t>();
  request.cols = in.size();
  request.rows = in.size();
  if (request.starts.size() == 0) std::swap(request.rows, request.cols);  // its lines are rows
  require(request.rows > 0 && request.cols > 0 && request.entries.type != Type::kBool,
          "X is empty, or not of floats.");
  return request;
}

// A Gram matrix comes without the columns that it was made from. Their cost rules out any use.
class NoColumns final : public Columns {
 public:
  void hold(const Indices&, Team&) override {}
  double dot(Index, const double*) const override { return 0; }
  double dot(Index, const double*, const double*) const override { return 0; }
  double inner(Index, Index, const double*) const override { return 0; }
  void dots(Span<const Index>, const double*, double*, Team*) const override {}
  void add(Span<const Index>, const double*, const double*, double*, Team&) const override {}
  void combine(const Indices&, const Vector&, double*, Team&) const override {}
  void cross(const Indices&, const Indices&, const double*, Block, Team&) override {}
  double cost(Index) const override { return 1e15; }
  double cross_cost(double, double) const override { return 0; }
};

// `Xᵀ diag(weights) X`, with or without centring. Without weights, `X` is that matrix itself.
struct Design {
  explicit Design(Call& call) : request(read_matrix(call.in)), weights(call.in.vector()) {
    request.intercept = call.in.number() != 0;
    if (weights.empty()) {
      require(request.rows == request.cols && request.entries.size() == square(request.cols) &&
                  !request.intercept,
              "A Gram matrix has the wrong size.");
      if (request.entries.type == Type::kFloat) {
        for (Index e = 0; e < request.entries.size(); ++e) widened.push_back(request.entries[e]);
      }
      double* entries = widened.empty() ? static_cast<double*>(request.entries.data) : &widened[0];
      gram = {entries, request.cols, request.cols, request.cols};
      columns = std::make_unique<NoColumns>();
      weights.assign(request.rows, 1);
    } else {
      require(count(weights) == request.rows, "The weights have the wrong size.");
      X = request.starts.size() > 0 ? sparse_matrix(request, call.team) : dense_matrix(request);
      columns = X->columns();
    }
    request.loss = "squared";
    request.y = {weights.data(), request.rows};
  }

  Request request;
  Vector weights, widened;
  Block gram{};
  std::unique_ptr<Matrix> X;
  std::unique_ptr<Columns> columns;
};

// A design on a working set, with its Hessian ready.
class LinearModel {
 public:
  LinearModel(Design& design, const Penalty& penalty, bool may_store, Team& team)
      : loss_(make_loss(design.request)),
        rows_{*loss_,
              design.request.rows,
              1,
              design.request.intercept,
              design.weights,
              team,
              design.X ? nullptr : &design.gram},
        set(penalty, *design.columns, 1, team),
        subproblem(rows_, set, !design.X ? kInfinity : may_store * max_gram_bytes(*design.X)) {
    subproblem.hessian().curvature.assign(design.weights);
  }

  Vector gathered(const Numbers& all) const {
    Vector part(set.size());
    for (Index i = 0; i < set.size(); ++i) part[i] = all[set.coordinates[i]];
    return part;
  }
  void scatter(const Vector& part, const Numbers& all) const {
    for (Index i = 0; i < set.size(); ++i) all.set(set.coordinates[i], part[i]);
  }

 private:
  std::unique_ptr<Loss> loss_;
  Rows rows_;

 public:
  WorkingSet set;
  Subproblem subproblem;
};

// The blocks of `Penalty`, whose terms come from the caller one coordinate at a time.
class GivenPenalty {
 public:
  GivenPenalty(Arrays& in, Index size)
      : terms_(in, size),
        labels_(in.of<const std::int32_t>()),
        weights_(in.numbers(labels_.size())) {
    require(labels_.size() == 0 || labels_.size() == size, "The groups have the wrong size.");
    chosen_ = read_chosen(in, size);
    const bool ridge =
        std::any_of(chosen_.begin(), chosen_.end(), [&](Index j) { return terms_[j].l2 > 0; });
    blocks_ = blocks_of(size, labels_, ridge);
  }

  static std::unique_ptr<Penalty> blocks_of(Index size, Span<const std::int32_t> labels,
                                            bool ridge) {
    double l1_ratio = ridge ? 0.5 : 1;
    Request request;
    request.cols = request.num_groups = size;
    request.penalty = labels.size() > 0 ? "groups" : "entries";
    request.labels = labels;
    request.l1_ratio = {&l1_ratio, 1};
    return std::make_unique<Penalty>(request);
  }

  const Penalty& blocks() const { return *blocks_; }
  const Indices& chosen() const { return chosen_; }

  void fill(WorkingSet& set) const {
    Indices blocks;
    for (Index j : chosen_) {
      const Index block = labels_.size() > 0 ? labels_[j] : j;
      if (set.has[block]) continue;
      set.has[block] = true;
      blocks.push_back(block);
      set.group_weights.push_back(labels_.size() > 0 ? weights_[j] : 0);
    }
    set.add(blocks);
    for (Index j : set.coordinates) set.terms.push_back(terms_[j]);
  }

 private:
  Terms terms_;
  Span<const std::int32_t> labels_;
  Numbers weights_;
  Indices chosen_;
  std::unique_ptr<Penalty> blocks_;
};

}  // namespace

void gram(Call& call) {
  Design design(call);
  require(design.X != nullptr, "The weights are missing.");
  const Index p = design.request.cols;
  const Numbers out = call.out.numbers(p * p);
  const auto penalty = GivenPenalty::blocks_of(p, {}, false);
  LinearModel model(design, *penalty, true, call.team);
  model.set.add(range(0, p));
  GramModel gram(model.subproblem.hessian());
  gram.start(Vector(p), Vector(p));
  for (Index e = 0; e < p * p; ++e) out.set(e, gram.entry(e % p, e / p));
}

void minimize_model(Call& call) {
  Design design(call);
  const Index p = design.request.cols;
  const bool may_store = call.in.number() != 0;
  const GivenPenalty penalty(call.in, p);
  const Numbers centre = call.in.numbers(p), gradient = call.in.numbers(p);
  // The caller's accuracy is of the decrease. More is worth having while it costs under a pass.
  const double needed = std::sqrt(call.in.number());
  Goal goal{needed, design.X ? needed / 30 : needed, design.X ? 4 * design.X->cost() : 0,
            !design.X};
  goal.achieved = 2 * call.in.number();
  goal.at_most = call.in.number();

  LinearModel model(design, penalty.blocks(), may_store, call.team);
  penalty.fill(model.set);
  model.subproblem.solve(model.gathered(centre), model.gathered(gradient), goal);
  const Numbers x = call.out.numbers(p), products = call.out.numbers();
  for (Index j = 0; j < p; ++j) x.set(j, centre[j]);
  model.scatter(model.subproblem.x(), x);
  if (products.size() == 0) return;

  require(products.size() == design.request.rows, "The products have the wrong size.");
  const Vector rounded = model.gathered(x);
  Vector z(products.size());
  model.set.combine(range(0, count(rounded)), rounded, z);
  const double shift = sum(count(rounded), [&](Index i) {
    return design.columns->shift(model.set.column[i]) * rounded[i];
  });
  for (Index i = 0; i < count(z); ++i) products.set(i, z[i] + shift);
}

void newton_step(Call& call) {
  Design design(call);
  const Index p = design.request.cols;
  const bool may_store = call.in.number() != 0;
  const GivenPenalty penalty(call.in, p);
  const Numbers x = call.in.numbers(p), rhs = call.in.numbers(p), limits = call.in.numbers(9);
  const Truncation rule{limits[0], limits[1], limits[2], limits[3], limits[4],
                        limits[5], limits[6], limits[7], limits[8], call.variant == "exact"};

  LinearModel model(design, penalty.blocks(), may_store, call.team);
  penalty.fill(model.set);
  // The caller says which coordinates are free. It may free one that lies at a kink or a bound.
  std::vector<char> free(p);
  for (Index j : penalty.chosen()) free[j] = true;
  const Vector at = model.gathered(x);
  for (Index i = 0; i < count(at); ++i) {
    Term& term = model.set.terms[i];
    if (!term.is_smooth_at(at[i])) term = {0, term.l2, -kInfinity, kInfinity};
    if (!free[model.set.coordinates[i]]) term.lower = term.upper = at[i];
  }
  Vector direction = model.gathered(rhs);
  model.subproblem.newton_step(at, rule, direction);
  const Numbers out = call.out.numbers(p);
  for (Index j = 0; j < p; ++j) out.set(j, 0);
  model.scatter(direction, out);
}

}  // namespace jaxprox::kernels
