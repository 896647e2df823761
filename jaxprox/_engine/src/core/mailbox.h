// How a caller that waits on another thread stops a call, and follows its progress.
#pragma once

#include <atomic>

#include "core/base.h"

namespace jaxprox {

struct Cancelled : std::exception {};

// The caller owns it, as `_Mailbox` in `_waiting.py`, and keeps it until the call has ended. XLA
// may copy an input and forbids writing to one, so only the address passes through a buffer.
struct Mailbox {
  std::atomic<std::int64_t> cancelled{0}, count{0};
  std::atomic<double> value{kNaN}, gap{kNaN};
};

static_assert(sizeof(Mailbox) == 32 && std::atomic<double>::is_always_lock_free);

}  // namespace jaxprox
