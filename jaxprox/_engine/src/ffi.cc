// The library's entry points: two handlers for XLA, and what the loader asks before it registers
// them.
#include "xla/ffi/api/ffi.h"

#include <string_view>
#include <tuple>

#include "batch.h"
#include "kernels/call.h"

#ifdef _WIN32
#define JAXPROX_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXPROX_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jaxprox {
namespace {

namespace ffi = xla::ffi;

constexpr Index kMaxMembers = 1 << 16;  // at a time, since each takes a kilobyte to describe

using Shape = ffi::Span<const std::int64_t>;

// Hands out one member's part of each buffer, in order. The first axes of a buffer are those of the
// batch, and have the length 1 where the members share it.
class Buffers {
 public:
  Buffers(const std::vector<ffi::AnyBuffer>& buffers, Shape batch, Index member)
      : buffers_(buffers), batch_(batch), member_(member) {}

  Buffers& operator>>(Numbers& numbers) {
    const auto [type, data, length] = next();
    require(type == ffi::F64 || type == ffi::F32 || type == ffi::PRED, "A type is wrong.");
    numbers = {data, length,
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
    const auto [type, data, length] = next();
    require(type == kType, "A type is wrong.");
    span = {static_cast<T*>(data), length};
    return *this;
  }

  kernels::Arrays all() {
    using kernels::Element;
    std::vector<kernels::Buffer> found;
    found.reserve(buffers_.size());
    while (used_ < buffers_.size()) {
      const auto [type, data, length] = next();
      require(type == ffi::F64 || type == ffi::F32 || type == ffi::S32 || type == ffi::U32 ||
                  type == ffi::PRED,
              "A type is wrong.");
      found.push_back({data, length,
                       type == ffi::F64   ? Element::kDouble
                       : type == ffi::F32 ? Element::kFloat
                       : type == ffi::S32 ? Element::kInt
                       : type == ffi::U32 ? Element::kUnsigned
                                          : Element::kBool});
    }
    return kernels::Arrays(std::move(found));
  }

 private:
  std::tuple<ffi::DataType, void*, Index> next() {
    require(used_ < buffers_.size(), "A buffer is missing.");
    const ffi::AnyBuffer& buffer = buffers_[used_++];
    const Shape shape = buffer.dimensions();
    require(shape.size() >= batch_.size(), "A buffer lacks the axes of the batch.");
    Index length = 1, offset = 0, rest = member_;
    for (std::size_t axis = batch_.size(); axis < shape.size(); ++axis) length *= shape[axis];
    for (Index axis = count(batch_) - 1, stride = length; axis >= 0; --axis) {
      require(shape[axis] == 1 || shape[axis] == batch_[axis], "A buffer is of another batch.");
      if (shape[axis] > 1) offset += rest % shape[axis] * stride;
      rest /= batch_[axis], stride *= shape[axis];
    }
    char* data = static_cast<char*>(buffer.untyped_data());
    return {buffer.element_type(), data + offset * ffi::ByteWidth(buffer.element_type()), length};
  }

  const std::vector<ffi::AnyBuffer>& buffers_;
  Shape batch_;
  Index member_;
  std::size_t used_ = 0;
};

void read(Buffers buffers, Request& r) {
  Span<const std::int32_t> max_steps;
  buffers >> r.entries >> r.indices >> r.starts >> r.y >> r.sample_weight >> r.offset;
  buffers >> r.loss_parameters >> r.risk_sets;
  buffers >> r.l1_ratio >> r.weights >> r.lower >> r.upper >> r.gamma >> r.labels;
  buffers >> r.group_weights >> r.strengths >> r.top >> r.x0 >> r.rhs >> r.tol >> max_steps;
  buffers >> r.valid >> r.training >> r.held_out >> r.mailbox;
  require(max_steps.size() == 1, "max_steps is not one number.");
  r.max_steps = max_steps[0];
}

void read(Buffers buffers, Results& r) {
  buffers >> r.x >> r.intercept >> r.value >> r.optimality >> r.gap >> r.status >> r.converged;
  buffers >> r.num_steps >> r.strengths >> r.scores >> r.deviances >> r.fold_status >> r.fold_steps;
  buffers >> r.history_value >> r.history_optimality >> r.history_gap;
}

// Calls `work(inputs, results, batch, size, team)`, and lets no exception out.
template <class Work>
ffi::Error guarded(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets returns,
                   std::int64_t threads, Work work) try {
  std::vector<ffi::AnyBuffer> inputs, results;
  for (std::size_t k = 0; k < arguments.size(); ++k) {
    inputs.push_back(*arguments.get<ffi::AnyBuffer>(k));
  }
  for (std::size_t k = 0; k < returns.size(); ++k) {
    results.push_back(**returns.get<ffi::AnyBuffer>(k));
  }
  // The last result has one axis of its own. Any others are the batch's.
  require(!results.empty() && results.back().dimensions().size() > 0, "A result is missing.");
  const Shape last = results.back().dimensions(), batch(last.begin(), last.size() - 1);
  Index size = 1;
  for (Index length : batch) size *= length;
  Team team(std::min(threads, pool.num_threads()),
            [&](std::function<void()> help) { pool.Schedule(std::move(help)); });
  work(inputs, results, batch, size, team);
  return ffi::Error::Success();
} catch (const Cancelled&) {
  return ffi::Error(ffi::ErrorCode::kCancelled, "jaxprox was interrupted.");
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxprox ran out of memory.");
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(error.what());
}

ffi::Error solve(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets returns,
                 std::int64_t rows, std::int64_t cols, std::int64_t outputs, std::string_view loss,
                 bool intercept, std::string_view penalty, std::int64_t num_groups, bool relative,
                 std::int64_t threads) {
  Member common;
  Request& request = common.request;
  request.rows = rows;
  request.cols = cols;
  request.outputs = outputs;
  request.loss = loss;
  request.intercept = intercept;
  request.penalty = penalty;
  request.num_groups = num_groups;
  request.relative = relative;
  auto work = [&](auto& inputs, auto& results, Shape batch, Index size, Team& team) {
    for (Index first = 0; first < size; first += kMaxMembers) {
      std::vector<Member> members(std::min(size - first, kMaxMembers), common);
      for (Index k = 0; k < count(members); ++k) {
        read(Buffers(inputs, batch, first + k), members[k].request);
        read(Buffers(results, batch, first + k), members[k].results);
      }
      run(members, team);
    }
  };
  return guarded(pool, arguments, returns, threads, work);
}

ffi::Error kernel(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets returns,
                  std::string_view name, std::string_view variant, std::int64_t threads) {
  auto work = [&](auto& inputs, auto& results, Shape batch, Index size, Team& team) {
    kernels::Kernel* const chosen = kernels::find_kernel(name);
    auto run_member = [&](Index k, Team& own) {
      kernels::Call call{Buffers(inputs, batch, k).all(), Buffers(results, batch, k).all(), variant,
                         own};
      chosen(call);
    };
    if (size == 1) return run_member(0, team);
    double entries = 0;
    for (const ffi::AnyBuffer& input : inputs) entries += input.element_count();
    team.each(size, 10 * entries, [&](Index k) {
      Team alone;
      run_member(k, alone);
    });
  };
  return guarded(pool, arguments, returns, threads, work);
}

XLA_FFI_DEFINE_HANDLER(kKernel, kernel,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<std::string_view>("name")
                           .Attr<std::string_view>("variant")
                           .Attr<std::int64_t>("threads"));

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

JAXPROX_EXPORT XLA_FFI_Error* jaxprox_kernel(XLA_FFI_CallFrame* frame) {
  return jaxprox::kKernel(frame);
}

JAXPROX_EXPORT int jaxprox_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

JAXPROX_EXPORT int jaxprox_has_avx2() {
#if defined(__x86_64__) && defined(__GNUC__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}
