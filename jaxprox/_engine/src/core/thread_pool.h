// Parallel loops on borrowed threads, with cancellation and progress.
#pragma once

#include "core/base.h"

namespace jaxprox {

struct Cancelled : std::exception {};

// How a caller that waits on another thread stops a call, and follows its progress. The caller owns
// it, as `_Mailbox` in `_waiting.py`, and keeps it until the call has ended. XLA may copy an input
// and forbids writing to one, so only the address passes through a buffer.
struct Mailbox {
  std::atomic<std::int64_t> cancelled{0}, count{0};
  std::atomic<double> value{kNaN}, gap{kNaN};
};

static_assert(sizeof(Mailbox) == 32 && std::atomic<double>::is_always_lock_free);

// The caller works on every loop too, and never waits for a helper that has not begun, so a
// busy pool cannot block it. Work is cut by its size alone, so results do not depend on threads.
class ThreadPool {
 public:
  using Launch = std::function<void(std::function<void()>)>;

  ThreadPool() = default;
  ThreadPool(Index threads, Launch launch, Mailbox* mailbox = nullptr);
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;
  ~ThreadPool();

  // One thread, with the same mailbox.
  ThreadPool alone() const { return ThreadPool(1, nullptr, mailbox_); }

  void watch(Mailbox* mailbox) { mailbox_ = mailbox; }
  // Throws once the caller has cancelled. Each part of a loop below begins with it, so only long
  // serial loops need their own.
  void check_cancelled() const {
    if (mailbox_ && mailbox_->cancelled.load(std::memory_order_relaxed)) throw Cancelled();
  }
  // Moves the caller's progress bar.
  void post(Index advance, double value, double gap) const {
    if (mailbox_) mailbox_->count += advance, mailbox_->value = value, mailbox_->gap = gap;
  }

  // Into how many parts a loop is cut that reads this many numbers.
  static Index parts_for(double work, Index most = 16);

  void run(Index parts, const std::function<void(Index)>& task);

  // Calls `task(k, pool)` for each `k < size`, with some of the threads for its own loops.
  void spread(Index size, const std::function<void(Index, ThreadPool&)>& task);

  // Calls `task(begin, end, part)` on pieces that cover `size`.
  template <class Task>
  void split(Index size, Index parts, Task task) {
    check_cancelled();
    if (parts == 1) return task(Index{0}, size, Index{0});
    run(parts, [&](Index k) { task(size * k / parts, size * (k + 1) / parts, k); });
  }

  // Calls `task(i)` for each `i < size`.
  template <class Task>
  void each(Index size, double work, Task task) {
    split(size, std::min(parts_for(work, 64), size), [&](Index begin, Index end, Index) {
      for (Index i = begin; i < end; ++i) task(i);
    });
  }

  // Sets `out` to the sum of what `task(begin, end, zeros)` leaves in its `zeros`.
  template <class T = double, class Task>
  void accumulate(Index size, Index parts, Span<T> out, Task task) {
    const Index n = out.size();
    Scratch<T> others((parts - 1) * n);
    split(size, parts, [&](Index begin, Index end, Index k) {
      T* own = k == 0 ? out.data : others.data() + (k - 1) * n;
      std::fill_n(own, n, T{0});
      task(begin, end, own);
    });
    for (Index k = 1; k < parts; ++k) add_scaled(out.data, T{1}, others.data() + (k - 1) * n, n);
  }

 private:
  struct State;

  Index helpers_ = 0;
  Launch launch_;
  Mailbox* mailbox_ = nullptr;
  std::shared_ptr<State> state_;
};

}  // namespace jaxprox
