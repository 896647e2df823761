// A matrix in compressed sparse rows, or a dense one by rows. Compressed columns are read as the
// rows of the transpose.
#pragma once

#include "core/arguments.h"

namespace jaxprox {

template <class T>
class CsrView {
 public:
  CsrView(const Arguments& in, std::string_view name)
      : name_(name),
        values_(in.span<const T>(part_of(name, "values"))),
        indices_(in.span<const std::uint32_t>(part_of(name, "indices"))),
        starts_(in.span<const std::uint32_t>(part_of(name, "starts"))),
        rows_(in.size(part_of(name, "rows"))),
        cols_(in.size(part_of(name, "cols"))) {
    require(is_dense() ? values_.size() == rows_ * cols_
                       : starts_.size() == rows_ + 1 && indices_.size() == values_.size(),
            name, "has arrays that do not fit its shape.");
  }

  std::string_view name() const { return name_; }
  bool is_dense() const { return starts_.size() == 0; }
  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  Index capacity() const { return values_.size(); }
  Index start(Index j) const { return is_dense() ? j * cols_ : starts_[j]; }
  const T* dense_row(Index j) const { return &values_[j * cols_]; }

  double entries(const Indices& rows) const {
    double total = 0;
    for (Index j : rows) total += start(j + 1) - start(j);
    return total;
  }

  // Calls `visit(index, value)` for each entry of a row. Checking each index as it is read costs
  // far less than a pass of its own.
  template <class Visit>
  void each(Index j, Visit visit) const {
    if (is_dense()) {
      const T* row = dense_row(j);
      for (Index i = 0; i < cols_; ++i) visit(i, row[i]);
      return;
    }
    for (Index e = starts_[j], end = stop(j); e < end; ++e) visit(index(e), values_[e]);
  }

  // Calls `visit(k, value)` for each entry of a compressed row at `wanted[k]`. Both are in order.
  template <class Visit>
  void each_among(Index j, Span<const Index> wanted, Visit visit) const {
    require(!is_dense(), name_, "has to be sparse.");
    const std::uint32_t *end = indices_.data + stop(j),
                        *at = indices_.data + checked(starts_[j], stop(j) + 1, name_);
    for (Index k = 0; k < wanted.size() && at != end; ++k) {
      if (*at < wanted[k]) at = std::lower_bound(at, end, wanted[k]);
      if (at != end && *at == wanted[k]) visit(k, values_[at++ - indices_.data]);
    }
  }

  // The sum of `term(index, value)` over a row.
  template <class Term>
  double fold(Index j, Term term) const {
    if (is_dense()) return sum(cols_, [&, a = dense_row(j)](Index i) { return term(i, a[i]); });
    return sparse_sum(starts_[j], stop(j), [&](Index e) { return term(index(e), values_[e]); });
  }

 private:
  Index stop(Index j) const { return checked(starts_[j + 1], capacity() + 1, name_); }
  Index index(Index e) const { return checked(indices_[e], cols_, name_); }

  std::string_view name_;
  Span<const T> values_;
  Span<const std::uint32_t> indices_, starts_;
  Index rows_, cols_;
};

}  // namespace jaxprox
