// An array of numbers in any of the types that JAX may hold them in.
#pragma once

#include "core/base.h"

namespace jaxprox {

enum class Type { kBool, kFloat, kDouble, kInt, kUnsigned };

template <class T>
constexpr Type kTypeOf = std::is_same_v<T, float>           ? Type::kFloat
                         : std::is_same_v<T, double>        ? Type::kDouble
                         : std::is_same_v<T, std::int32_t>  ? Type::kInt
                         : std::is_same_v<T, std::uint32_t> ? Type::kUnsigned
                                                            : Type::kBool;

// Its entries are read and written as doubles. They may be floats or booleans, but no integers.
struct Numbers {
  void* data = nullptr;
  Index length = 0;
  Type type = Type::kDouble;

  Index size() const { return length; }
  Index bytes() const { return length * (type == Type::kBool ? 1 : type == Type::kDouble ? 8 : 4); }
  Numbers part(Index first, Index size) const {
    return {static_cast<char*>(data) + Numbers{data, first, type}.bytes(), size, type};
  }
  double operator[](Index i) const {
    if (type == Type::kBool) return static_cast<const std::uint8_t*>(data)[i];
    return type == Type::kFloat ? static_cast<const float*>(data)[i]
                                : static_cast<const double*>(data)[i];
  }
  // Calls `visit` with a pointer of the right type, for a loop too long to ask at each entry.
  template <class Visit>
  void typed(Visit visit) const {
    if (type == Type::kBool) visit(static_cast<const std::uint8_t*>(data));
    if (type == Type::kFloat) visit(static_cast<const float*>(data));
    if (type == Type::kDouble) visit(static_cast<const double*>(data));
  }
  void set(Index i, double value) const {
    if (type == Type::kBool) static_cast<std::uint8_t*>(data)[i] = value != 0;
    if (type == Type::kFloat) static_cast<float*>(data)[i] = static_cast<float>(value);
    if (type == Type::kDouble) static_cast<double*>(data)[i] = value;
  }
  void copy(Index first, const Vector& values) const {
    if (type == Type::kDouble) {
      std::copy(values.begin(), values.end(), static_cast<double*>(data) + first);
    } else {
      for (Index i = 0; i < count(values); ++i) set(first + i, values[i]);
    }
  }
  void clear() const { std::fill_n(static_cast<char*>(data), bytes(), 0); }

  double rounded(double value) const {
    return type == Type::kFloat ? static_cast<float>(value) : value;
  }
  double epsilon() const {
    return type == Type::kFloat ? std::numeric_limits<float>::epsilon() : kEpsilon;
  }
};

}  // namespace jaxprox
