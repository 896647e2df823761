// Parallel loops on borrowed threads.
#pragma once

#include <functional>

#include "core/mailbox.h"

namespace jaxprox {

// The caller takes its share of every loop and never waits for a helper that has not begun, so a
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

  // Calls `task(k, pool)` for each `k < size`, with a share of the threads for its own loops.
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
  template <class Task>
  void accumulate(Index size, Index parts, Span<double> out, Task task) {
    Scratch<double> others((parts - 1) * out.size());
    split(size, parts, [&](Index begin, Index end, Index k) {
      double* own = k == 0 ? out.data : &others[(k - 1) * out.size()];
      std::fill_n(own, out.size(), 0.0);
      task(begin, end, own);
    });
    for (Index k = 1; k < parts; ++k) {
      const double* own = &others[(k - 1) * out.size()];
      for (Index i = 0; i < out.size(); ++i) out[i] += own[i];
    }
  }

 private:
  struct Board;

  Index helpers_ = 0;
  Launch launch_;
  Mailbox* mailbox_ = nullptr;
  std::shared_ptr<Board> board_;
};

}  // namespace jaxprox
