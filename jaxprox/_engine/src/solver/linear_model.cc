// The quadratic model of a linear loss, handed to the machinery of the whole solve.
#include "solver/subproblem.h"

namespace jaxprox::operations {
namespace {

// A Gram matrix comes without the columns that it was made from. Their cost rules out any use.
class NoColumns final : public Columns {
 public:
  void hold(const Indices&, ThreadPool&) override {}
  double dot(Index, const double*) const override { return 0; }
  double dot(Index, const double*, const double*) const override { return 0; }
  double inner(Index, Index, const double*) const override { return 0; }
  void dots(Span<const Index>, const double*, double*, ThreadPool*) const override {}
  void add(Span<const Index>, const double*, const double*, double*, ThreadPool&) const override {}
  void combine(const Indices&, const Vector&, double*, ThreadPool&) const override {}
  void cross(const Indices&, const Indices&, const double*, Block, ThreadPool&) override {}
  std::unique_ptr<RowCopy> row_copy(const Indices&, const Vector&, ThreadPool&) const override {
    return nullptr;
  }
  double cost(Index) const override { return kProhibitiveCost; }
  double cross_cost(double, double) const override { return 0; }
};

// `Xᵀ diag(weights) X`, with or without centring. Without weights, `X` is that matrix itself.
struct Design {
  explicit Design(const Call& call)
      : data(call.in), centred(call.in.is_on("centred")), weights(call.in.vector("weights")) {
    if (weights.empty()) {
      require(data.rows == data.cols && data.values.size() == square(data.cols) && !centred, "X",
              "has to be a Gram matrix if there are no weights.");
      if (data.values.type == Type::kFloat) widened = call.in.vector("X.values");
      double* entries = widened.empty() ? static_cast<double*>(data.values.data) : &widened[0];
      gram = {entries, data.cols, data.cols, data.cols};
      columns = std::make_unique<NoColumns>();
      weights.assign(data.rows, 1);
    } else {
      require(count(weights) == data.rows, "weights", "needs one entry for each row of X.");
      X = data.is_sparse() ? sparse_matrix(data, call.pool) : dense_matrix(data, centred, {});
      columns = X->columns();
    }
    // The model has the Hessian of weighted least squares, whatever the targets.
    LossData squared;
    squared.name = "squared", squared.rows = data.rows, squared.y = {weights.data(), data.rows};
    loss = make_loss(squared);
  }

  MatrixData data;
  bool centred;
  Vector weights, widened;
  Block gram{};
  std::unique_ptr<Matrix> X;
  std::unique_ptr<Columns> columns;
  std::unique_ptr<Loss> loss;
};

// A design on a working set, with its Hessian ready.
struct LinearModel {
  LinearModel(Design& design, const Penalty& penalty, bool may_store, ThreadPool& pool)
      : rows{*design.loss, design.data.rows, 1, design.centred, design.weights, pool},
        set(penalty, *design.columns, 1, pool),
        subproblem(rows, set,
                   !design.X ? kInfinity : may_store * max_gram_bytes(design.X->bytes())) {
    if (!design.X) rows.gram = &design.gram;
    subproblem.hessian().of_rows.assign(design.weights);
  }

  Vector gathered(const Numbers& all) const { return entries_at(all, set.coordinates); }
  void scatter(const Vector& part, const Numbers& all) const {
    for (Index i = 0; i < set.size(); ++i) all.set(set.coordinates[i], part[i]);
  }

  Rows rows;
  WorkingSet set;
  Subproblem subproblem;
};

// The blocks of a `Penalty` on `size` coordinates. Its terms are never read.
Penalty blocks_of(Index size, Span<const std::int32_t> labels, bool ridge) {
  PenaltyData data;
  data.rows = data.num_groups = size;
  data.second_term = labels.size() > 0 ? "group" : "l2";
  data.labels = labels;
  data.l1_ratio = ridge ? 0.5 : 1;
  return Penalty(data);
}

// A penalty whose terms come from the caller one coordinate at a time.
struct GivenPenalty {
  GivenPenalty(const Arguments& in, Index size)
      : terms(in, size),
        labels(in.span<const std::int32_t>("groups")),
        weights(in.numbers("group_weight", labels.size())),
        chosen(in.places("chosen", size)) {
    require(labels.size() == 0 || labels.size() == size, "groups",
            "needs one label for each coefficient.");
    auto has_ridge = [&](Index j) { return terms[j].l2 > 0; };
    blocks = blocks_of(size, labels, std::any_of(chosen.begin(), chosen.end(), has_ridge));
  }

  void fill(WorkingSet& set) const {
    Indices entering;
    for (Index j : chosen) {
      const Index block = labels.size() > 0 ? labels[j] : j;
      if (set.has[block]) continue;
      set.has[block] = true;
      entering.push_back(block);
      set.group_weights.push_back(labels.size() > 0 ? weights[j] : 0);
    }
    set.add(entering);
    for (Index j : set.coordinates) set.terms.push_back(terms[j]);
  }

  ExpandedTerms terms;
  Span<const std::int32_t> labels;
  Numbers weights;
  Indices chosen;
  std::optional<Penalty> blocks;
};

}  // namespace

void gram(const Call& call) {
  Design design(call);
  require(design.X != nullptr, "weights", "is missing.");
  const Index p = design.data.cols;
  const Numbers out = call.out.numbers("gram", p * p);
  const Penalty penalty = blocks_of(p, {}, false);
  LinearModel model(design, penalty, true, call.pool);
  model.set.add(range(0, p));
  GramModel gram(model.subproblem.hessian());
  gram.start(Vector(p), Vector(p));
  for (Index e = 0; e < p * p; ++e) out.set(e, gram.entry(e % p, e / p));
}

void minimize_model(const Call& call) {
  Design design(call);
  const Index p = design.data.cols;
  const GivenPenalty penalty(call.in, p);
  const Numbers centre = call.in.numbers("x", p), gradient = call.in.numbers("gradient", p);
  // The caller's accuracy is of the decrease. More is worth having while it costs under a pass.
  const double needed = std::sqrt(call.in.number("accuracy"));
  Goal goal{needed, design.X ? needed / kModelUsefulFactor : needed,
            design.X ? kModelBudget * design.X->cost() : 0, !design.X};
  goal.achieved = 2 * call.in.number("achieved");
  goal.at_most = call.in.number("at_most");

  LinearModel model(design, *penalty.blocks, call.in.is_on("may_store"), call.pool);
  penalty.fill(model.set);
  model.subproblem.solve(model.gathered(centre), model.gathered(gradient), goal);
  const Numbers x = call.out.numbers("x", p),
                products = call.out.numbers("products", design.data.rows);
  for (Index j = 0; j < p; ++j) x.set(j, centre[j]);
  model.scatter(model.subproblem.x(), x);
  if (!design.X) return products.clear();

  const Vector rounded = model.gathered(x);
  Vector z(products.size());
  model.set.combine(range(0, count(rounded)), rounded, z);
  const double shift = sum(count(rounded), [&](Index i) {
    return design.columns->shift(model.set.column[i]) * rounded[i];
  });
  for (Index i = 0; i < count(z); ++i) products.set(i, z[i] + shift);
}

void newton_step(const Call& call) {
  Design design(call);
  const Index p = design.data.cols;
  const GivenPenalty penalty(call.in, p);
  const Numbers x = call.in.numbers("x", p), rhs = call.in.numbers("rhs", p);
  const Arguments& in = call.in;
  Truncation rule;
  rule.ridge = in.number("ridge"), rule.steps = in.integer("steps"), rule.exact = in.is_on("exact");
  rule.size = in.number_or("size", 0);
  rule.gain_fraction = in.number_or("gain_fraction", 0), rule.gain = in.number_or("gain", -1);
  rule.residual = in.number_or("residual", 0);
  rule.residual_if_crossing = in.number_or("residual_if_crossing", 0);
  rule.crossings = in.number_or("crossings", kInfinity);
  rule.radius = in.number_or("radius", kInfinity);

  LinearModel model(design, *penalty.blocks, call.in.is_on("may_store"), call.pool);
  penalty.fill(model.set);
  // The caller says which coordinates are free. It may free one that lies at a kink or a bound.
  std::vector<char> free(p);
  for (Index j : penalty.chosen) free[j] = true;
  const Vector at = model.gathered(x);
  for (Index i = 0; i < count(at); ++i) {
    Term& term = model.set.terms[i];
    if (!term.is_smooth_at(at[i])) term = {0, term.l2, -kInfinity, kInfinity};
    if (!free[model.set.coordinates[i]]) term.lower = term.upper = at[i];
  }
  Vector direction = model.gathered(rhs);
  model.subproblem.newton_step(at, rule, direction);
  const Numbers out = call.out.numbers("direction", p);
  out.clear();
  model.scatter(direction, out);
}

}  // namespace jaxprox::operations
