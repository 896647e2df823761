// The greedy direction method of multipliers on the LP relaxation of a factor graph, as
// `models/structured/_gdmm.py`, but with active sets that grow and shrink.
#pragma once

#include "models/structured/factor_graph.h"

namespace jaxprox::structured {

// A factor is inactive, and sends no message, until the beliefs of its variables allow a state
// that is not among its best.
class Relaxation {
 public:
  Relaxation(const FactorGraph& graph, ThreadPool& pool);

  double rho;

  void step();
  // The dual bound, and the magnitude of its terms, which its rounding error follows.
  std::pair<double, double> bound() const;
  double expected_energy() const;
  // The squared primal and dual residuals of ADMM: over the edges, the distance from the variable's
  // beliefs to the factor's marginal, and to its beliefs `before`.
  std::pair<double, double> residuals(const Vector& before) const;
  Index num_edges() const { return num_edges_; }

  const Vector& beliefs() const { return x_; }
  States likeliest() const;
  // Null for an inactive factor. The axes follow one another.
  const double* multipliers(Index f) const {
    return slot_of_[f] < 0 ? nullptr : &multipliers_[active_[slot_of_[f]].first];
  }
  // The energies of a variable's states, less the multipliers of its edges.
  void reduced_energies(Index i, double* out) const;

 private:
  struct Atom {
    Index place;
    double energy, mass;
  };
  struct Factor {
    Index number, first;
    std::vector<Atom> atoms;
    States states;  // of each atom and axis, as a place among the factor's messages
    bool stationary = false;
  };
  struct Edge {
    Index slot, first;
  };
  struct Workspace {
    std::vector<double> messages, across;
    std::vector<std::pair<double, Index>> negative;
  };

  void activate(Index f);
  void gather_messages(const Factor& factor, double penalty, Workspace& work) const;
  std::pair<double, Index> best_state(const Factor& factor, Workspace& work) const;
  Index admit(Factor& factor, Index place) const;
  void improve(Factor& factor, Workspace& work);
  void write_marginals(const Factor& factor);
  void improve_variable(Index i, std::vector<double>& target);

  const FactorGraph& graph_;
  ThreadPool& pool_;
  Vector x_;
  Domains supports_;
  std::vector<char> changed_, widened_;  // of each variable, after the last step
  std::vector<std::vector<Edge>> edges_;
  std::vector<std::int32_t> slot_of_;
  std::vector<Factor> active_;
  std::vector<double> multipliers_, marginals_;
  Index num_edges_ = 0;
  Workspace work_;
};

}  // namespace jaxprox::structured
