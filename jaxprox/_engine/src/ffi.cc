// The library's entry points: a handler for XLA, and what the loader asks before it registers that.
#include "xla/ffi/api/ffi.h"

#include <thread>

#include "job.h"

#ifdef _WIN32
#define JAXPROX_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXPROX_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jaxprox {
namespace {

namespace ffi = xla::ffi;

// Hands out a call's buffers in order.
class Buffers {
 public:
  explicit Buffers(std::vector<ffi::AnyBuffer> buffers) : buffers_(std::move(buffers)) {}

  Buffers& operator>>(Numbers& numbers) {
    const ffi::AnyBuffer& buffer = next();
    const ffi::DataType type = buffer.element_type();
    require(type == ffi::F64 || type == ffi::F32 || type == ffi::PRED, "A type is wrong.");
    numbers = {buffer.untyped_data(), static_cast<Index>(buffer.element_count()),
               type == ffi::F64   ? Type::kDouble
               : type == ffi::F32 ? Type::kFloat
                                  : Type::kBool};
    return *this;
  }

  template <class T>
  Buffers& operator>>(Span<T>& span) {
    using Plain = std::remove_cv_t<T>;
    constexpr auto kType = std::is_same_v<Plain, float>          ? ffi::F32
                           : std::is_same_v<Plain, std::int32_t> ? ffi::S32
                                                                 : ffi::U32;
    const ffi::AnyBuffer& buffer = next();
    require(buffer.element_type() == kType, "A type is wrong.");
    span = {static_cast<T*>(buffer.untyped_data()), static_cast<Index>(buffer.element_count())};
    return *this;
  }

 private:
  const ffi::AnyBuffer& next() {
    require(used_ < buffers_.size(), "A buffer is missing.");
    return buffers_[used_++];
  }

  std::vector<ffi::AnyBuffer> buffers_;
  std::size_t used_ = 0;
};

void read_inputs(ffi::RemainingArgs arguments, Request& r) {
  std::vector<ffi::AnyBuffer> all;
  for (std::size_t k = 0; k < arguments.size(); ++k)
    all.push_back(*arguments.get<ffi::AnyBuffer>(k));
  Span<const std::int32_t> max_steps;
  Buffers buffers(std::move(all));
  buffers >> r.entries >> r.indices >> r.starts >> r.y >> r.sample_weight >> r.loss_parameter;
  buffers >> r.l1_ratio >> r.weights >> r.lower >> r.upper >> r.gamma >> r.labels;
  buffers >> r.group_weights >> r.strengths >> r.top >> r.x0 >> r.tol >> max_steps >> r.valid;
  buffers >> r.training >> r.held_out >> r.mailbox;
  require(max_steps.size() == 1, "max_steps is not one number.");
  r.max_steps = max_steps[0];
}

Results read_results(ffi::RemainingRets returns) {
  std::vector<ffi::AnyBuffer> all;
  for (std::size_t k = 0; k < returns.size(); ++k) all.push_back(**returns.get<ffi::AnyBuffer>(k));
  Results r;
  Buffers buffers(std::move(all));
  buffers >> r.x >> r.intercept >> r.value >> r.optimality >> r.gap >> r.status >> r.converged;
  buffers >> r.num_steps >> r.strengths >> r.history_value >> r.history_optimality;
  buffers >> r.history_gap >> r.scores >> r.deviances >> r.fold_status >> r.fold_steps;
  return r;
}

ffi::Error solve(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets returns,
                 std::int64_t rows, std::int64_t cols, std::int64_t outputs, std::string_view loss,
                 bool intercept, std::string_view penalty, std::int64_t num_groups, bool relative,
                 std::int64_t threads) try {
  Request request;
  request.rows = rows;
  request.cols = cols;
  request.outputs = outputs;
  request.loss = loss;
  request.intercept = intercept;
  request.penalty = penalty;
  request.num_groups = num_groups;
  request.relative = relative;
  read_inputs(arguments, request);
  Team team(std::min(threads, pool.num_threads()),
            [&](std::function<void()> help) { pool.Schedule(std::move(help)); });
  run(request, read_results(returns), team);
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxprox ran out of memory.");
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(error.what());
}

XLA_FFI_DEFINE_HANDLER(kSolve, solve,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<std::int64_t>("rows")
                           .Attr<std::int64_t>("cols")
                           .Attr<std::int64_t>("outputs")
                           .Attr<std::string_view>("loss")
                           .Attr<bool>("intercept")
                           .Attr<std::string_view>("penalty")
                           .Attr<std::int64_t>("num_groups")
                           .Attr<bool>("relative")
                           .Attr<std::int64_t>("threads"));

}  // namespace
}  // namespace jaxprox

JAXPROX_EXPORT XLA_FFI_Error* jaxprox_solve(XLA_FFI_CallFrame* frame) {
  return jaxprox::kSolve(frame);
}

JAXPROX_EXPORT int jaxprox_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

JAXPROX_EXPORT int jaxprox_has_avx2() {
#if defined(__x86_64__) && defined(__GNUC__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}
