#include "core/arguments.h"

#include <charconv>

namespace jaxprox {

Numbers Arguments::find(std::string_view name, Index size) const {
  const auto array = std::find_if(arrays_->begin(), arrays_->end(),
                                  [&](const NamedArray& a) { return a.name == name; });
  require(array != arrays_->end(), name, "is missing.");
  const Shape shape = array->shape;
  require(shape.size() >= batch_.size(), name, "lacks the axes of the batch.");
  Numbers found{array->data, 1, array->type};
  for (Index axis = batch_.size(); axis < shape.size(); ++axis) found.length *= shape[axis];
  if (size != kAnySize && found.length != size) {
    refuse(name,
           "has " + std::to_string(found.length) + " entries, not " + std::to_string(size) + ".");
  }
  Index offset = 0, rest = member_;
  for (Index axis = batch_.size() - 1, stride = found.length; axis >= 0; --axis) {
    require(shape[axis] == 1 || shape[axis] == batch_[axis], name, "is of another batch.");
    if (shape[axis] > 1) offset += rest % shape[axis] * stride;
    rest /= batch_[axis], stride *= shape[axis];
  }
  return found.part(offset, found.length);
}

Numbers Arguments::numbers(std::string_view name, Index size) const {
  const Numbers found = find(name, size);
  require(found.type != Type::kInt && found.type != Type::kUnsigned, name, "has the wrong type.");
  return found;
}

Numbers Arguments::optional(std::string_view name, Index size) const {
  return numbers(name).size() == 0 ? Numbers() : numbers(name, size);
}

double Arguments::number_or(std::string_view name, double otherwise) const {
  const Numbers given = optional(name, 1);
  return given.size() == 0 ? otherwise : given[0];
}

Vector Arguments::vector(std::string_view name, Index size) const {
  const Numbers given = numbers(name, size);
  Vector values(given.size());
  for (Index i = 0; i < given.size(); ++i) values[i] = given[i];
  return values;
}

Indices Arguments::places(std::string_view name, Index size) const {
  if (find(name, kAnySize).size() == 0) return range(0, size);
  const auto mask = span<const std::uint8_t>(name, size);
  Indices chosen;
  for (Index first = 0; first < size; first += 8) {
    std::uint64_t word = 1;  // most masks are nearly empty, so eight places are skipped at a time
    if (first + 8 <= size) std::memcpy(&word, &mask[first], 8);
    for (Index i = first; word != 0 && i < std::min(first + 8, size); ++i) {
      if (mask[i]) chosen.push_back(i);
    }
  }
  return chosen;
}

// From the low and the high half of an address. No address, or zero, gives null.
Mailbox* Arguments::mailbox() const {
  if (find("mailbox", kAnySize).size() == 0) return nullptr;
  const auto halves = span<const std::uint32_t>("mailbox", 2);
  const std::uint64_t address = std::uint64_t{halves[1]} << 32 | halves[0];
  return reinterpret_cast<Mailbox*>(static_cast<std::uintptr_t>(address));
}

std::string_view Arguments::text(std::string_view name) const {
  for (std::string_view rest = options_; !rest.empty();) {
    const std::string_view word = next_word(rest);
    const bool fits = word.size() > name.size() && word[name.size()] == '=';
    if (fits && word.substr(0, name.size()) == name) return word.substr(name.size() + 1);
  }
  refuse(name, "is missing.");
}

Index Arguments::size(std::string_view name) const {
  const std::string_view digits = text(name);
  std::int32_t size = -1;
  std::from_chars(digits.data(), digits.data() + digits.size(), size);
  require(size >= 0, name, "is not a size below 2³¹.");
  return size;
}

}  // namespace jaxprox
