// The named arguments of an operation. `operations.py` has the table of names, types and shapes.
#pragma once

#include "core/numbers.h"
#include "core/thread_pool.h"

namespace jaxprox {

using Shape = Span<const std::int64_t>;

// The first axes are those of a `vmap`, and have the length 1 where its members share the array.
struct NamedArray {
  std::string_view name;
  void* data;
  Type type;
  Shape shape;
};

constexpr Index kAnySize = -1;

// The inputs or the outputs of one member of a batch. Each lookup checks the type and the number of
// entries. An optional array that was not given is empty.
class Arguments {
 public:
  // `options` has words such as "n=30 loss=logistic": the sizes, switches and texts of the call.
  Arguments(const std::vector<NamedArray>& arrays, std::string_view options, Shape batch = {},
            Index member = 0)
      : arrays_(&arrays), options_(options), batch_(batch), member_(member) {}

  template <class T>
  Span<T> span(std::string_view name, Index size = kAnySize) const {
    const Numbers found = find(name, size);
    require(found.length == 0 || found.type == kTypeOf<std::remove_const_t<T>>, name,
            "has the wrong type.");
    return {static_cast<T*>(found.data), found.length};
  }
  Numbers numbers(std::string_view name, Index size = kAnySize) const;
  Numbers optional(std::string_view name, Index size) const;
  Vector vector(std::string_view name, Index size = kAnySize) const;
  double number(std::string_view name) const { return numbers(name, 1)[0]; }
  double number_or(std::string_view name, double otherwise) const;
  std::int32_t& integer(std::string_view name) const { return span<std::int32_t>(name, 1)[0]; }
  // The places where a mask holds. One that was not given holds everywhere.
  Indices places(std::string_view mask, Index size) const;
  bool is_float32(std::string_view name) const { return find(name, kAnySize).type == Type::kFloat; }
  Mailbox* mailbox() const;

  std::string_view text(std::string_view name) const;
  Index size(std::string_view name) const;
  bool is_on(std::string_view name) const { return size(name) != 0; }

 private:
  Numbers find(std::string_view name, Index size) const;

  const std::vector<NamedArray>* arrays_;
  std::string_view options_;
  Shape batch_;
  Index member_;
};

struct Call {
  Arguments in, out;
  ThreadPool& pool;
};

// The name of one array of a matrix or of a list, such as "X.values".
inline std::string part_of(std::string_view name, std::string_view part) {
  return std::string(name).append(".").append(part);
}

}  // namespace jaxprox
