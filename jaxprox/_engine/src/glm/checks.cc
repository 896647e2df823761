// `_valid_rows` of `losses/_linear.py`, for traced data, whose checks would otherwise be compiled.
#include "glm/loss.h"

namespace jaxprox {
namespace {

constexpr double kSumOfProbabilities = 1e-4;  // how far it may be from 1

template <class Test>
bool every(const Numbers& values, Test test) {
  bool holds = true;
  values.typed([&](auto* entries) {
    for (Index e = 0; e < values.size(); ++e) holds &= test(entries[e]);
  });
  return holds;
}

// Whether each output has a row with weight whose target passes.
template <class Test>
bool occurs(const LossData& data, Test test) {
  for (Index k = 0; k < data.outputs; ++k) {
    auto counts = [&](Index i) {
      return data.sample_weight.size() == 0 || data.sample_weight[i] > 0;
    };
    Index i = 0;
    while (i < data.rows && !(counts(i) && test(data.y[i * data.outputs + k]))) ++i;
    if (i == data.rows) return false;
  }
  return true;
}

bool has_valid_targets(const LossData& data) {
  auto is_positive = [](double y) { return y > 0; };
  auto is_binary = [](double y) { return y == 0 || y == 1; };
  if (data.name == "squared" || data.name == "clipped") return true;
  if (data.name == "cox") return every(data.y, is_binary) && occurs(data, is_positive);
  if (data.intercept && !occurs(data, is_positive)) return false;
  if (data.name == "logistic" || data.name == "squared_hinge") {
    if (data.intercept && !occurs(data, [](double y) { return y <= 0; })) return false;
    return every(data.y, is_binary) || every(data.y, [](double y) { return std::abs(y) == 1; });
  }
  if (data.name == "tweedie" && data.parameter() >= 2) return every(data.y, is_positive);
  for (Index i = 0; data.name == "multinomial" && i < data.rows; ++i) {
    const double total = sum(data.outputs, [&](Index k) { return data.y[i * data.outputs + k]; });
    if (!(std::abs(total - 1) < kSumOfProbabilities)) return false;
  }
  return every(data.y, [](double y) { return y >= 0; });
}

}  // namespace

bool has_valid_rows(const LossData& data) {
  auto is_finite = [](double a) { return std::abs(a) < kInfinity; };
  return every(data.y, is_finite) && every(data.offset, is_finite) &&
         every(data.sample_weight, [](double w) { return w >= 0 && w < kInfinity; }) &&
         occurs(data, is_finite) && has_valid_targets(data);
}

}  // namespace jaxprox
