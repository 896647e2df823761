"""Batches and gradients: `python -m benchmarks.batches`."""

import importlib.util
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path
from threadpoolctl import threadpool_limits

import jaxprox as jp
from benchmarks.datasets import MissingData, correlated, csc, data_file, random_sparse, signs
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from benchmarks.worker import ACCURACY, LADDER
from benchmarks.workloads import Workload, relative

Fit = Callable[[float], Any]

BATCHES = {
    "1000 lassos of 50 × 100": (1000, 50, 100, False),
    "100 targets on 1000 × 200": (100, 1000, 200, True),
    "100 targets on 500 × 2000": (100, 500, 2000, True),
}


def seconds(function: Callable[..., Any], *inputs: Any) -> float:
    jax.block_until_ready(function(*inputs))
    return fastest(lambda: jax.block_until_ready(function(*inputs)), budget=1.0, most=30)


def loss_of(work: Workload) -> Any:
    return (jp.losses.Logistic if work.loss == "logistic" else jp.losses.Squared)(work.X, work.y)


def single_problems() -> dict[str, Workload]:
    return {
        "dense lasso, 500 × 2000": relative("squared", *correlated(500, 2000), 0.05),
        "dense logistic, 5000 × 1000": relative("logistic", *correlated(5000, 1000), 0.02),
        "sparse logistic, 5000 × 20000": relative(
            "logistic", *random_sparse(5000, 20000, 40), 0.05
        ),
    }


def grid_row(work: Workload) -> list[float]:
    def fit(loss: Any, strength: Any) -> Any:
        return jp.minimize(loss, jp.penalties.L1(strength)).x

    loss, grid = loss_of(work), work.strengths[0] * np.geomspace(20, 1, 32)
    shuffled = np.random.default_rng(0).permutation(grid)
    batched = seconds(jax.jit(jax.vmap(fit, (None, 0))), loss, shuffled)
    return [
        batched,
        seconds(jax.jit(lambda loss: jp.path(loss, jp.penalties.L1(1.0), grid).x), loss),
    ]


def gradient_row(work: Workload, penalty: Callable[[Any], Any]) -> list[float]:
    def score(strength: Any, loss: Any) -> Any:
        return jnp.sum((jp.minimize(loss, penalty(strength)).x - 1) ** 2)

    inputs = work.strengths[0], loss_of(work)
    return [seconds(jax.jit(function), *inputs) for function in (jax.grad(score), score)]


def peers(works: list[Workload], shared: bool) -> dict[str, Fit]:
    """The quickest ways through each peer's public interface. All strengths are equal."""
    alpha, targets = works[0].strengths[0], np.asfortranarray([work.y for work in works])
    first = np.asfortranarray(works[0].X)
    data = [(first if shared else np.asfortranarray(work.X), work.y) for work in works]
    options = {"alpha": alpha, "fit_intercept": False}

    def unchecked(threads: int, gram: bool) -> Fit:
        def fit(tol: float) -> Any:
            common = first.T @ first if gram else False

            def solve(part: list[Any]) -> list[Any]:
                settings = {"alphas": [alpha], "tol": tol, "max_iter": 10**5, "check_input": False}
                return [
                    lasso_path(X, y, precompute=common, Xy=y @ X if gram else None, **settings)[1]
                    for X, y in part
                ]

            if threads == 1:
                return solve(data)
            with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
                low, high = pool.map(solve, [data[: len(data) // 2], data[len(data) // 2 :]])
            return low + high

        return fit

    fits = {"scikit-learn": unchecked(1, False), "scikit-learn, 2 threads": unchecked(2, False)}
    if shared:
        fits["scikit-learn, one Gram"] = unchecked(1, True)
        fits["scikit-learn, one Gram, 2 threads"] = unchecked(2, True)
        fits["scikit-learn, one call"] = lambda tol: (
            Lasso(tol=tol, precompute=True, **options).fit(first, targets.T).coef_
        )
    for name in filter(importlib.util.find_spec, ("skglm", "celer")):
        make = importlib.import_module(name).Lasso
        fits[name] = lambda tol, make=make: [make(tol=tol, **options).fit(*d).coef_ for d in data]
    return fits


def solver_of(works: list[Workload], shared: bool) -> Fit:
    X = jnp.array(works[0].X if shared else np.array([work.X for work in works]))
    targets = jnp.array(np.array([work.y for work in works]))

    def solve(X: Any, y: Any, tol: float) -> Any:
        penalty = jp.penalties.L1(works[0].strengths[0])
        return jp.minimize(jp.losses.Squared(X, y), penalty, tol=tol).x

    return partial(jax.jit(jax.vmap(solve, (None if shared else 0, 0, None))), X, targets)


def many_row(works: list[Workload], shared: bool) -> list[str]:
    solve_all = solver_of(works, shared)
    first, _ = timed(lambda: jax.block_until_ready(solve_all(ACCURACY)))
    exact = np.asarray(solve_all(1e-10))
    optima = np.array([work.lower_bounds(x) for work, x in zip(works, exact, strict=True)])

    def accurate_seconds(fit: Fit) -> float:
        for tol in LADDER:
            answers = zip(works, np.asarray(fit(tol)), strict=True)
            if np.max([work.objectives(x) for work, x in answers] / optima - 1) <= ACCURACY:
                return seconds(fit, tol)
        return np.inf

    times = {name: accurate_seconds(fit) for name, fit in peers(works, shared).items()}
    best = min(times, key=times.__getitem__)
    warm, peer = accurate_seconds(solve_all), times[best]
    return [f"{first:.3g}", f"{warm:.3g}", best, f"{peer:.3g}", f"{peer / warm:.2f}×"]


def lassos(number: int, n: int, p: int, shared: bool) -> list[Workload]:
    """Gaussian data with ten active features, at a tenth of the largest useful strength."""
    rng, problems = np.random.default_rng(0), []
    X = rng.standard_normal((n, p))
    for _ in range(number):
        X = X if shared else rng.standard_normal((n, p))
        y = X[:, rng.choice(p, 10, replace=False)] @ rng.standard_normal(10)
        problems.append(relative("squared", X, y + rng.standard_normal(n), 0.1))
    strengths = np.median([work.strengths for work in problems], axis=0)
    return [work._replace(strengths=strengths) for work in problems]


def label_row(number: int, C: float) -> list[str]:
    """Logistic regressions for the commonest labels of Corel5k, at LIBLINEAR's `C`."""
    stored = np.load(data_file("more", "corel5k"))
    rows, labels = scipy.sparse.csr_matrix(stored["X_train"]), stored["Y_train"].T
    targets = signs(labels[np.argsort(-labels.sum(axis=1))[:number]] > 0)
    strength, X = 1 / (C * rows.shape[0]), csc(rows)
    works = [Workload("logistic", X, y, np.array([strength])) for y in targets]

    @jax.jit
    @partial(jax.vmap, in_axes=(None, 0, None))
    def solve(X: Any, y: Any, tol: float) -> Any:
        return jp.minimize(jp.losses.Logistic(X, y), jp.penalties.L1(strength), tol=tol).x

    def own(tol: float) -> Any:
        return solve(jp.linalg.SparseMatrix(X), targets, tol)

    def liblinear(threads: int, tol: float) -> Any:
        make = partial(LogisticRegression, C=C, l1_ratio=1, solver="liblinear", fit_intercept=False)
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(lambda y: make(tol=tol).fit(rows, y).coef_, targets))

    def values(answers: Any) -> np.ndarray:
        return np.array([work.objectives(x) for work, x in zip(works, answers, strict=True)])

    optima = values(np.asarray(own(1e-10)))
    tol = next(tol for tol in LADDER if np.max(values(liblinear(2, tol)) / optima - 1) <= ACCURACY)
    mine, *theirs = seconds(own, ACCURACY), seconds(liblinear, 1, tol), seconds(liblinear, 2, tol)
    found = [cell for other in theirs for cell in cells(other, mine)[::2]]
    return [f"{number} labels, C = {C}", f"{1e3 * mine:.1f}", *found]


def batch_seconds() -> list[float]:
    jax.config.update("jax_enable_x64", True)
    return [seconds(solver_of(lassos(*shape), shape[-1]), ACCURACY) for shape in BATCHES.values()]


def batch_seconds_on(cores: int) -> list[float]:
    """In a new process, since XLA counts the cores once. It needs Linux."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(batch_seconds).result()
    finally:
        os.sched_setaffinity(0, allowed)


def cells(first: float, second: float) -> list[str]:
    return [f"{1e3 * first:.1f}", f"{1e3 * second:.1f}", f"{first / second:.2f}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    rows = [[title, *many_row(lassos(*shape), shape[-1])] for title, shape in BATCHES.items()]
    header = ["Job", "First call (s)", "Warm (s)", "Fastest peer", "Its warm time (s)", "Speed-up"]
    print(markdown(header, rows))

    try:
        header = ["Corel5k", "jaxprox (ms)", "A loop (ms)", "Ratio", "Two threads (ms)", "Ratio"]
        print(markdown(header, [label_row(30, 1), label_row(30, 0.1), label_row(200, 1)]))
    except MissingData as reason:
        print(f"Corel5k: skipped, {reason}", file=sys.stderr)

    if hasattr(os, "sched_setaffinity"):
        pairs = zip(BATCHES, batch_seconds_on(1), batch_seconds_on(2), strict=True)
        rows = [[title, *cells(*times)] for title, *times in pairs]
        print(markdown(["Batch", "One core (ms)", "Two cores (ms)", "Ratio"], rows), flush=True)

    problems = single_problems()
    rows = [[title, *cells(*grid_row(work))] for title, work in problems.items()]
    print(markdown(["32 strengths", "vmap (ms)", "path (ms)", "Ratio"], rows), flush=True)

    rows = [
        [title, *cells(*gradient_row(work, jp.penalties.L1))] for title, work in problems.items()
    ]
    work, nodes = problems["dense lasso, 500 × 2000"], np.arange(2000)
    for title, penalty in (
        ("groups of 10, 500 × 2000", lambda s: jp.penalties.GroupL2(2 * s, nodes // 10)),
        ("a tree, 500 × 2000", lambda s: jp.penalties.TreeNorm(s / 2, (nodes - 1) // 10)),
    ):
        rows.append([title, *cells(*gradient_row(work, penalty))])
    print(markdown(["Problem", "Solve and gradient (ms)", "Solve (ms)", "Ratio"], rows))


if __name__ == "__main__":
    main()
