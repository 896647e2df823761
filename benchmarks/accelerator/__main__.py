"""Check jaxprox on a GPU against the CPU, and then time it there.

Compiling takes most of the time, so processes do it side by side. The timed programs are compiled
along with the checks, and run afterwards, one at a time.
"""

import argparse
import os
import queue
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch

from benchmarks.accelerator import checks, timings
from benchmarks.accelerator.jobs import JOBS
from benchmarks.accelerator.worker import Failure, Worker

# The parts of the time limit by which the checks and the timings end.
CHECKS_END, TIMINGS_END = 0.62, 0.94
MAX_PROCESSES = 16
# For the workers, since only they start JAX. By default each would take most of the GPU's memory.
SETTINGS = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXPROX_ENGINE": "0"}


class Run:
    """The clock, the failures so far, and the two phases."""

    def __init__(self, small: bool, minutes: float) -> None:
        self.small, self.seconds, self.start = small, 60 * minutes, time.monotonic()
        self.failed: list[str] = []

    def deadline(self, part: float) -> float:
        return self.start + part * self.seconds

    def say(self, text: str) -> None:
        sys.stdout.write(f"{time.monotonic() - self.start:4.0f} s  {text}\n")
        sys.stdout.flush()

    def fail(self, name: str, reason: object) -> None:
        self.failed.append(name)
        self.say(f"FAILED    {name}: {reason}")

    def check_and_compile(
        self, cases: list[tuple[str, str]], jobs: list[str], processes: int
    ) -> dict[str, Worker]:
        """Gives a worker for each job that holds its data and its compiled programs."""
        deadline, ready = self.deadline(CHECKS_END), {job: Worker() for job in jobs}
        idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in (checkers := [Worker() for _ in range(processes)]):
            idle.put(worker)

        def compile_job(job: str) -> None:
            try:
                ready[job].call(deadline, timings.prepare, job, self.small)
                self.say(f"compiled  {job}")
            except Failure as reason:
                del ready[job]
                self.fail(job, reason)

        def check(name: str, precision: str) -> None:
            worker = idle.get()
            try:
                agrees, figures = worker.call(deadline, checks.compare, name, precision)
            except Failure as reason:
                agrees, figures = False, reason
            idle.put(worker)
            if agrees:
                self.say(f"ok        {name}, {precision}: {figures}")
            else:
                self.fail(f"{name}, {precision}", figures)

        pool = ThreadPoolExecutor(processes)
        try:
            tasks = [pool.submit(compile_job, job) for job in jobs]
            for task in tasks + [pool.submit(check, *case) for case in cases]:
                task.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in checkers:
                worker.stop()
        return ready

    def time_jobs(self, ready: dict[str, Worker]) -> None:
        bandwidth = None
        for done, (job, worker) in enumerate(ready.items()):
            # A job may take twice its share of the time that is left.
            now, end = time.monotonic(), self.deadline(TIMINGS_END)
            deadline = now + (end - now) * min(2 / (len(ready) - done), 1)
            try:
                if bandwidth is None:
                    bandwidth = worker.call(deadline, timings.copy_bandwidth, self.small)
                    self.say(f"A copy on the device reads and writes {bandwidth / 1e9:.0f} GB/s.")
                    self.say(timings.HEADER)
                for method in timings.methods(job):
                    row = worker.call(deadline, timings.measure, job, self.small, method)
                    self.say(row.formatted(bandwidth))
                    if row.fault is not None:
                        self.fail(f"{job}, {method}", row.fault)
            except Failure as reason:
                self.fail(job, reason)
            worker.stop()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog=".ci/accelerator", description=__doc__)
    parser.add_argument("names", nargs="*", help="only these checks and jobs, as in 'penalty/*'")
    parser.add_argument("--small", action="store_true", help="sizes that suit a CPU")
    parser.add_argument("--minutes", type=float, help="the time limit: 8, or 30 with --small")
    parser.add_argument("--processes", type=int, default=min(cores(), MAX_PROCESSES))
    options = parser.parse_args(arguments)
    run = Run(options.small, options.minutes or (30 if options.small else 8))

    patterns = options.names or ["*"]
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in [*checks.CHECKS, *JOBS]):
            parser.error(f"{pattern} matches none of: {', '.join([*checks.CHECKS, *JOBS])}")
    names, jobs = (
        [name for name in known if any(fnmatch(name, pattern) for pattern in patterns)]
        for known in (checks.CHECKS, JOBS)
    )

    os.environ.update(SETTINGS)
    probe = Worker()
    try:
        platform, description = probe.call(run.deadline(CHECKS_END), timings.device)
    except Failure as reason:
        sys.exit(f"JAX did not start: {reason}")
    probe.stop()
    run.say(f"{description}, {options.processes} processes")
    if platform == "cpu" and not options.small:
        sys.exit("JAX finds no accelerator. To run on the CPU, pass --small.")

    # On a CPU, float64 would be the reference itself.
    precisions = ["float32"] if platform == "cpu" else ["float32", "float64"]
    cases = [(name, precision) for precision in precisions for name in names]
    run.time_jobs(run.check_and_compile(cases, jobs, options.processes))
    if run.failed:
        sys.exit(f"{len(run.failed)} failed: {'; '.join(run.failed)}")
    run.say(f"All {len(cases)} checks and {len(jobs)} timed jobs passed.")


if __name__ == "__main__":
    main()
