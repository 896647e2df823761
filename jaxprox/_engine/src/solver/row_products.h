// Products with `H` through a copy by rows of most of the columns.
#pragma once

#include "solver/model.h"

namespace jaxprox {

class RowProducts {
 public:
  explicit RowProducts(Hessian& hessian) : hessian_(hessian), set_(hessian.set) {}

  // A group norm is too curved for a Newton step to beat sweeps.
  bool is_possible() const { return hessian_.width() == 1 && !set_.penalty.has_groups(); }

  // Of `start` and that many products.
  double cost(const Indices& positions, double products) const {
    const double besides =
        kRowCostPerRow * hessian_.rows.n + kRowCostPerPosition * count(positions);
    return products * besides +
           std::min(products * cost_as_it_is(positions), cost_anew(positions, products));
  }

  void start(const Indices& positions) {
    if (kProductsPerCopy * cost_as_it_is(positions) < cost_anew(positions, kProductsPerCopy))
      return;
    slots_.assign(set_.penalty.size(), -1);
    Indices columns;
    Vector sizes;
    for (Index i : positions) {
      slots_[set_.column[i]] = count(columns);
      columns.push_back(set_.column[i]);
      sizes.push_back(std::sqrt(hessian_.diagonal(i) + hessian_.q_inner(i, i)) /
                      hessian_.of_rows.root(0));
    }
    copy_.reset();
    copy_ = set_.X.row_copy(columns, sizes, set_.pool);
    size_ = count(columns);
    cost_of_copied_ = set_.cost_of(positions);
  }

  void multiply(const Indices& positions, const Vector& v, Vector& out) {
    Indices others;
    Vector of_others;
    double qv = 0;
    given_.assign(size_, 0);
    for (Index k = 0; k < count(positions); ++k) {
      const Index slot = slots_[set_.column[positions[k]]];
      if (slot >= 0) given_[slot] = v[k];
      if (slot < 0) others.push_back(positions[k]), of_others.push_back(v[k]);
      hessian_.add_q_row(positions[k], v[k], &qv);
    }
    change_.resize(hessian_.rows.n);
    set_.combine(others, of_others, change_);
    copy_->multiply(given_, hessian_.of_rows.weights(0), change_.data(), found_, set_.pool);
    set_.correlate(others, change_, of_others);
    out.resize(positions.size());
    for (Index k = 0, next = 0; k < count(positions); ++k) {
      const Index slot = slots_[set_.column[positions[k]]];
      out[k] = (slot >= 0 ? found_[slot] : of_others[next++]) - hessian_.q_dot(positions[k], &qv);
    }
  }

 private:
  double product_cost() const {
    return set_.X.is_copied() ? kRowProductCost : kSparseRowProductCost;
  }

  // The cost of one product with the present copy, or infinity if there is none.
  double cost_as_it_is(const Indices& positions) const {
    if (!copy_) return kInfinity;
    double total = product_cost() * cost_of_copied_;
    for (Index i : positions) {
      if (slots_[set_.column[i]] < 0) total += 2 * set_.X.cost(set_.column[i]);
    }
    return total;
  }

  double cost_anew(const Indices& positions, double products) const {
    return set_.cost_of(positions) * (kRowCopyCost + products * product_cost());
  }

  Hessian& hessian_;
  const WorkingSet& set_;
  std::unique_ptr<RowCopy> copy_;
  Indices slots_;  // each column's place in the copy, or -1
  Index size_ = 0;
  double cost_of_copied_ = 0;
  Vector given_, found_, change_;
};

}  // namespace jaxprox
