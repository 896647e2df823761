"""Ten problems off the scoreboard, beside scikit-learn: `python -m benchmarks.untuned --help`."""

import argparse
import multiprocessing
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.linear_model import Lasso, LogisticRegression

from benchmarks.datasets import MissingData, binary_set, correlated, csc, signs
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed


class Case(NamedTuple):
    loss: str
    data: Callable[[], tuple[Any, np.ndarray]]
    ratio: float  # of the strength at which all is zero
    intercept: bool = False
    weighted: bool = False
    dtype: Any = np.float64


def scattered(n: int, p: int, density: float) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(0)
    X = csc(scipy.sparse.random_array((n, p), density=density, rng=rng))
    return X, X @ (rng.normal(size=p) * (rng.random(p) < 0.05)) + 0.1 * rng.normal(size=n)


news20 = partial(binary_set, "news20")
CASES = {
    "news20, logistic, 0.001": Case("logistic", news20, 0.001),
    "news20, lasso, 0.5, intercept": Case("squared", news20, 0.5, intercept=True),
    "w8a, logistic, 0.01, weights": Case(
        "logistic", partial(binary_set, "w8a"), 0.01, weighted=True
    ),
    "a9a, lasso, 0.001, intercept": Case("squared", partial(binary_set, "a9a"), 0.001, True),
    "500 × 5000, lasso, 0.001": Case("squared", partial(correlated, 500, 5000), 0.001),
    "10000 × 1000, lasso, 0.01, intercept, weights": Case(
        "squared", partial(correlated, 10000, 1000), 0.01, True, True
    ),
    "2000 × 2000, logistic, 0.01, float32": Case(
        "logistic", partial(correlated, 2000, 2000), 0.01, dtype=np.float32
    ),
    "100 × 50000, logistic, 0.2": Case("logistic", partial(correlated, 100, 50000), 0.2),
    "5000 × 5000 at 5%, lasso, 0.01, intercept": Case(
        "squared", partial(scattered, 5000, 5000, 0.05), 0.01, True
    ),
    "50000 × 200000 at 0.01%, lasso, 0.05, float32": Case(
        "squared", partial(scattered, 50000, 200000, 1e-4), 0.05, dtype=np.float32
    ),
}


class Instance(NamedTuple):
    case: Case
    X: Any
    y: np.ndarray
    weights: np.ndarray
    strength: float

    @staticmethod
    def of(case: Case) -> "Instance":
        X, y = case.data()
        y, rng = signs(y > 0) if case.loss == "logistic" else y, np.random.default_rng(0)
        weights = rng.lognormal(size=len(y)) if case.weighted else np.ones(len(y))
        slopes = (
            y / 2 if case.loss == "logistic" else y - case.intercept * np.average(y, None, weights)
        )
        top = abs(X.T @ (weights * slopes)).max() / weights.sum()
        return Instance(case, X.astype(case.dtype), y.astype(case.dtype), weights, case.ratio * top)

    def objective(self, x: Any) -> float:
        z = self.X @ (x := np.ravel(x).astype(float))
        z += self.case.intercept * np.average(self.y - z, None, self.weights)
        losses = (
            np.logaddexp(0, -self.y * z) if self.case.loss == "logistic" else (z - self.y) ** 2 / 2
        )
        return np.average(losses, None, self.weights) + self.strength * abs(x).sum()

    def peer(self, tol: float) -> np.ndarray:
        options = {"tol": tol, "fit_intercept": self.case.intercept, "max_iter": 10**6}
        model = Lasso(self.strength, copy_X=False, **options)
        if self.case.loss == "logistic":
            C = 1 / (self.weights.sum() * self.strength)
            model = LogisticRegression(
                C=C, l1_ratio=1, solver="liblinear", random_state=0, **options
            )
        return model.fit(self.X.copy(), self.y, self.weights if self.case.weighted else None).coef_


def peer_seconds(work: Instance, good_enough: float) -> float:
    warnings.simplefilter("ignore")
    for tol in 10.0 ** -np.arange(2, 11):
        seconds, x = timed(partial(work.peer, tol))
        if work.objective(x) <= good_enough:
            return seconds if seconds > 1 else fastest(partial(work.peer, tol), 1)
    return np.inf


def row(work: Instance, limit: float) -> list[str]:
    import jax

    import jaxprox as jp

    jax.config.update("jax_enable_x64", True)
    kind = jp.losses.Logistic if work.case.loss == "logistic" else jp.losses.Squared
    options = {
        "fit_intercept": work.case.intercept,
        "sample_weight": work.weights if work.case.weighted else None,
    }

    def fit(X: Any, tol: float | None = None) -> Any:
        penalty = jp.penalties.L1(work.strength)
        return jax.block_until_ready(jp.minimize(kind(X, work.y, **options), penalty, tol=tol))

    X = work.X if scipy.sparse.issparse(work.X) else jax.numpy.asarray(work.X)
    found, seconds = fit(X), fastest(partial(fit, X), 1)
    optimum = work.objective(fit(X.astype(float), 1e-9).x)
    promised, error = 1e-6 if X.dtype == float else 1e-4, work.objective(found.x) / optimum - 1
    assert found.converged and error <= promised
    cells = [str(np.count_nonzero(found.x)), f"{abs(error):.0e}", f"{seconds:.3g}"]
    if not limit:
        return [*cells, "–", "–"]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            peer = pool.apply_async(peer_seconds, (work, optimum * (1 + promised))).get(limit)
        except multiprocessing.TimeoutError:
            peer = np.inf
    return [
        *cells,
        *((f"{peer:.3g}", f"{peer / seconds:.1f}×") if peer < np.inf else ("miss", "–")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Warm seconds at jaxprox's default tolerance.")
    parser.add_argument("--only", default="", help="a part of the names to run")
    parser.add_argument("--limit", type=float, default=20, help="seconds for the peer's ladder")
    options, rows = parser.parse_args(), []
    for name in filter(lambda name: options.only in name, CASES):
        try:
            rows.append([name, *row(Instance.of(CASES[name]), options.limit)])
            print(*rows[-1], sep=" | ", file=sys.stderr)
        except MissingData as reason:
            print(f"{name}: skipped, {reason}", file=sys.stderr)
    print(markdown(["Problem", "Non-zeros", "Error", "jaxprox", "scikit-learn", "Speed-up"], rows))


if __name__ == "__main__":
    main()
