#include "core/thread_pool.h"

#include <chrono>
#include <thread>

namespace jaxprox {
namespace {

constexpr double kWorkPerPart = 100'000;
// Waking a thread takes about as long as a short loop, so a helper lingers for the next one.
constexpr std::chrono::microseconds kLinger{1000};

// Spins for a few microseconds, and then yields the core.
template <class Condition>
bool await(Condition holds) {
  for (int look = 0; look < 100; ++look) {
    if (holds()) return true;
#if defined(__x86_64__) && defined(__GNUC__)
    __builtin_ia32_pause();
#endif
  }
  std::this_thread::yield();
  return false;
}

}  // namespace

// Shared with the helpers, which may start after the pool is gone.
struct ThreadPool::State {
  std::atomic<Index> unclaimed{0}, unfinished{0}, present{0};
  std::atomic<bool> closed{false};
  const std::function<void(Index)>* task = nullptr;
  Index parts = 0;
  std::mutex failing;
  std::exception_ptr failure;

  bool take_part() {
    Index left = unclaimed.load();
    do {
      if (left == 0) return false;
    } while (!unclaimed.compare_exchange_weak(left, left - 1));
    try {
      (*task)(parts - left);
    } catch (...) {
      const std::lock_guard<std::mutex> lock(failing);
      failure = std::current_exception();
    }
    --unfinished;
    return true;
  }

  void help() {
    using Clock = std::chrono::steady_clock;
    for (auto busy = Clock::now(); !closed && Clock::now() - busy < kLinger;) {
      if (!await([&] { return unclaimed > 0; })) continue;
      do {
        while (take_part()) {
        }
      } while (await([&] { return unclaimed > 0; }));
      busy = Clock::now();
    }
    --present;
  }
};

ThreadPool::ThreadPool(Index threads, Launch launch, Mailbox* mailbox)
    : helpers_(threads - 1),
      launch_(std::move(launch)),
      mailbox_(mailbox),
      state_(threads > 1 ? std::make_shared<State>() : nullptr) {}

ThreadPool::~ThreadPool() {
  if (state_) state_->closed = true;
}

Index ThreadPool::parts_for(double work, Index most) {
  Index parts = 1;
  while (2 * parts <= most && 2 * parts * kWorkPerPart <= work) parts *= 2;
  return parts;
}

void ThreadPool::run(Index parts, const std::function<void(Index)>& task) {
  if (helpers_ <= 0 || parts <= 1) {
    for (Index k = 0; k < parts; ++k) check_cancelled(), task(k);
    return;
  }
  for (Index k = state_->present; k < std::min(helpers_, parts - 1); ++k) {
    ++state_->present;
    launch_([state = state_] { state->help(); });
  }
  const std::function<void(Index)> checked = [&](Index k) { check_cancelled(), task(k); };
  state_->task = &checked;
  state_->unfinished = state_->parts = parts;
  state_->unclaimed = parts;
  while (state_->take_part()) {
  }
  while (!await([&] { return state_->unfinished == 0; })) {
  }
  if (state_->failure) std::rethrow_exception(state_->failure);
}

void ThreadPool::spread(Index size, const std::function<void(Index, ThreadPool&)>& task) {
  if (size == 1) return task(0, *this);
  run(size, [&](Index k) {
    ThreadPool own((helpers_ + 1) / size, launch_, mailbox_);
    task(k, own);
  });
}

}  // namespace jaxprox
