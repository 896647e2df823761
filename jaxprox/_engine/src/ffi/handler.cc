// The library's entry points: the handler for XLA, and what the loader asks before it registers it.
#include "ffi/operations.h"
#include "xla/ffi/api/ffi.h"

#ifdef _WIN32
#define JAXPROX_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXPROX_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace jaxprox {
namespace {

namespace ffi = xla::ffi;

NamedArray named(std::string_view name, const ffi::AnyBuffer& buffer) {
  static constexpr std::pair<ffi::DataType, Type> kTypes[] = {{ffi::F64, Type::kDouble},
                                                              {ffi::F32, Type::kFloat},
                                                              {ffi::S32, Type::kInt},
                                                              {ffi::U32, Type::kUnsigned},
                                                              {ffi::PRED, Type::kBool}};
  const Shape shape{buffer.dimensions().begin(), count(buffer.dimensions())};
  for (const auto& [theirs, ours] : kTypes) {
    if (theirs == buffer.element_type()) return {name, buffer.untyped_data(), ours, shape};
  }
  refuse(name, "has a type that the engine does not know.");
}

// `input_names` and `output_names` have one word for each buffer. No exception gets out.
ffi::Error handle(ffi::ThreadPool threads, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  std::string_view operation, std::string_view input_names,
                  std::string_view output_names, std::string_view options,
                  std::int64_t max_threads) try {
  std::vector<NamedArray> inputs, outputs;
  inputs.reserve(arguments.size()), outputs.reserve(results.size());
  for (std::size_t k = 0; k < arguments.size(); ++k) {
    inputs.push_back(named(next_word(input_names), *arguments.get<ffi::AnyBuffer>(k)));
  }
  for (std::size_t k = 0; k < results.size(); ++k) {
    outputs.push_back(named(next_word(output_names), **results.get<ffi::AnyBuffer>(k)));
  }
  // This last output is an empty vector, to which `vmap` adds the axes of the batch.
  require(!outputs.empty() && outputs.back().name == "batch" && outputs.back().shape.size() > 0,
          "batch", "is missing.");
  const Shape batch{outputs.back().shape.data, outputs.back().shape.size() - 1};
  ThreadPool pool(std::min(max_threads, threads.num_threads()),
                  [&](std::function<void()> task) { threads.Schedule(std::move(task)); });
  run_operation(operation, inputs, outputs, options, batch, pool);
  return ffi::Error::Success();
} catch (const Cancelled&) {
  return ffi::Error(ffi::ErrorCode::kCancelled, "jaxprox was interrupted.");
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxprox ran out of memory.");
} catch (const std::exception& error) {
  return ffi::Error::InvalidArgument(std::string(operation) + ": " + error.what());
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<std::string_view>("operation")
                           .Attr<std::string_view>("inputs")
                           .Attr<std::string_view>("outputs")
                           .Attr<std::string_view>("options")
                           .Attr<std::int64_t>("threads"));

}  // namespace
}  // namespace jaxprox

JAXPROX_EXPORT XLA_FFI_Error* jaxprox_handler(XLA_FFI_CallFrame* frame) {
  return jaxprox::kHandler(frame);
}

JAXPROX_EXPORT int jaxprox_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

JAXPROX_EXPORT int jaxprox_has_avx2() {
#if defined(__x86_64__) && defined(__GNUC__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}
