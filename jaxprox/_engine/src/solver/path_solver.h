// Solves for a list of strengths in turn, with warm starts, and reports each.
#pragma once

#include "solver/solver.h"

namespace jaxprox {

// One of a member's strengths.
struct Stop {
  const Member* member;
  Index k;

  double ratio() const { return member->request.strengths[k]; }
};

// Members that differ at most in their strengths.
struct Job {
  const Request* request;
  std::vector<Stop> stops;  // from the strongest to the weakest
  double top;               // what multiplies them; NaN if the null model is to tell
  const Block* gram = nullptr;
  bool counts_steps = false;  // on the progress bar, or else solves
};

// Solves a job for one fold, or (for -1) for all rows. Each stop starts where the last one ended.
class PathSolver {
 public:
  PathSolver(const Job& job, Index fold, const Matrix& X, ThreadPool& pool);

  // Goes on until it needs a pass over the data, and returns who needs it; or null at the end.
  Newton* advance();
  double top() const { return top_; }

 private:
  bool begin();
  void finish(const Outcome& outcome);
  void observe(Index steps, const ConvergenceInfo& figures);
  void report(const Outcome& outcome, const Newton* solved) const;
  void score(const Outcome& outcome, const Newton* solved) const;

  const Job& job_;
  const Request& request_;
  Index fold_;
  ThreadPool& pool_;
  std::unique_ptr<Loss> loss_;
  Problem problem_;
  std::optional<Solver> solver_;
  Index turn_;  // the stop, or -1 for the null model
  bool solving_ = false;
  double top_, strength_ = kNaN, fall_ = kNaN;
};

}  // namespace jaxprox
