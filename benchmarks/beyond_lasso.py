"""Other penalties, dense solutions and a user's losses: `python -m benchmarks.beyond_lasso`."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.stats import norm

import jaxprox as jp
from benchmarks.datasets import binary_set, correlated, csc, newsgroups, random_sparse, signs
from benchmarks.limits import dense, depth_first_tree, tree_for_spams
from benchmarks.report import Table, print_tables
from benchmarks.timing import fastest, peak_megabytes, timed
from benchmarks.worker import ACCURACY, LADDER
from jaxprox import losses, penalties

Fit = Callable[[float], Any]


def log_cosh(x: Any, X: Any, y: Any) -> Any:
    residuals = X @ x - y
    return jnp.mean(jnp.logaddexp(residuals, -residuals) - np.log(2))


class LogCosh(losses.LinearLoss):
    def row_losses(self, z: Any) -> Any:
        return jnp.logaddexp(z - self.y, self.y - z) - np.log(2)


class Job(NamedTuple):
    """With `signals`, each row of `y` is a problem of its own."""

    loss: Any
    X: Any
    y: np.ndarray
    penalty: Any
    peer: str = ""
    signals: bool = False

    def solver(self) -> Callable[..., Any]:
        def one(X: Any, y: Any, tol: Any) -> Any:
            if self.loss is log_cosh:
                x0 = np.zeros(X.shape[1])
                return jp.minimize(log_cosh, self.penalty, x0, args=(X, y), tol=tol)
            return jp.minimize(self.loss(X, y), self.penalty, tol=tol)

        solve = jax.jit(jax.vmap(one, (None, 0, None))) if self.signals else one
        return lambda tol=None: jax.block_until_ready(solve(self.X, self.y, tol))

    def values(self, x: Any) -> np.ndarray:
        def one(x: Any, y: Any) -> Any:
            loss = log_cosh(x, self.X, y) if self.loss is log_cosh else self.loss(self.X, y)(x)
            return loss + self.penalty(x)

        return np.asarray((jax.vmap(one) if self.signals else one)(x, self.y))

    def data_bytes(self) -> int:
        X = self.X
        return X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes


def at_ratio(loss: Any, X: Any, y: np.ndarray, unit: Any, ratio: float, peer: str = "") -> Job:
    """At a ratio of the least strength that makes a lasso's solution zero."""
    y = signs(y > 0) if loss is losses.Logistic else y
    top = abs(X.T @ y).max() / len(y) / (2 if loss is losses.Logistic else 1)
    return Job(loss, X, y, unit(ratio * top, X.shape[1]), peer)


def tree(strength: float, p: int) -> Any:
    return penalties.TreeNorm(strength, depth_first_tree(p, 2))


def slope(strength: float, p: int) -> Any:
    weights = norm.isf(0.05 * np.arange(1, p + 1) / p)
    return penalties.SLOPE(strength / weights[0], weights)


def chain(strength: float, p: int) -> Any:
    return penalties.TotalVariation(strength)


def l1(strength: float, p: int) -> Any:
    return penalties.L1(strength)


def coding(signals: int, n: int = 64, p: int = 256) -> Job:
    """Smooth random atoms of unit length, and signals of the same kind."""
    walks = np.random.default_rng(0).standard_normal((p + signals, n)).cumsum(axis=1)
    walks -= walks.mean(axis=1, keepdims=True)
    walks /= np.linalg.norm(walks, axis=1, keepdims=True)
    return Job(losses.Squared, walks[:p].T.copy(), walks[p:], l1(0.1 / n, p), "SPAMS", True)


def classes(n: int, p: int, per_row: int) -> Job:
    """Twenty classes on sparse rows of unit length, at scikit-learn's default ridge."""
    X = csc(random_sparse(n, p, per_row)[0] / per_row**0.5)
    rng = np.random.default_rng(0)
    labels = (X @ rng.normal(0, 3, (p, 20)) + rng.gumbel(size=(n, 20))).argmax(axis=1)
    return Job(losses.Multinomial, X, labels, penalties.SquaredL2(1 / n))


def spams(job: Job) -> Fit:
    import spams

    (n, p), X = job.X.shape, np.asfortranarray(job.X)
    Y, strength = np.asfortranarray(np.atleast_2d(job.y).T), n * float(job.penalty.strength)
    if job.signals:
        return lambda tol: spams.lasso(Y, X, lambda1=strength).toarray().T
    start = np.zeros((p, 1), order="F")
    options = {"loss": "square", "lambda1": strength, "max_it": 10**4, "it0": 10}
    if isinstance(job.penalty, penalties.TotalVariation):
        solve = partial(spams.fistaFlat, Y, X, start, regul="fused-lasso")
    else:
        nodes = tree_for_spams(depth_first_tree(p, 2))
        solve = partial(spams.fistaTree, Y, X, start, nodes, regul="tree-l2")
    return lambda tol: solve(tol=tol, **options)[:, 0]


def sortedl1(job: Job) -> Fit:
    from sortedl1 import Slope

    logistic = job.loss is losses.Logistic
    X = job.X if scipy.sparse.issparse(job.X) else np.asfortranarray(job.X)
    make = partial(
        Slope,
        lam=np.asarray(job.penalty.weights),
        alpha=float(job.penalty.strength),
        loss="logistic" if logistic else "quadratic",
        fit_intercept=False,
    )
    return lambda tol: make(tol=tol).fit(X, (job.y + 1) / 2 if logistic else job.y).coef_.ravel()


def logistic_regression(job: Job, **options: Any) -> Fit:
    from sklearn.linear_model import LogisticRegression

    X = job.X.tocsr() if scipy.sparse.issparse(job.X) else job.X
    options |= {"C": 1 / (len(job.y) * float(job.penalty.strength)), "fit_intercept": False}
    make = partial(LogisticRegression, **{"max_iter": 5000} | options)
    return lambda tol: make(tol=tol).fit(X, job.y).coef_.T.squeeze()


def jaxopt(job: Job) -> Fit:
    import jaxopt

    @jax.jit
    def solve(X: Any, y: Any, tol: float) -> Any:
        solver = jaxopt.ProximalGradient(log_cosh, jaxopt.prox.prox_lasso, tol=tol, maxiter=10**5)
        return solver.run(jnp.zeros(X.shape[1]), job.penalty.strength, X, y).params

    return lambda tol: np.asarray(solve(job.X, job.y, tol))


PEERS: dict[str, Callable[[Job], Fit]] = {
    "jaxopt": jaxopt,
    "SPAMS": spams,
    "sortedl1": sortedl1,
    "newton-cg": partial(logistic_regression, solver="newton-cg"),
    "lbfgs": partial(logistic_regression, solver="lbfgs"),
    # At a tight tolerance it goes on for minutes after it is accurate, so its steps are limited.
    "LIBLINEAR": partial(
        logistic_regression, solver="liblinear", l1_ratio=1, random_state=0, max_iter=25
    ),
}
RIDGE = penalties.SquaredL2(1e-5)


def generated(n: int, p: int, *rest: Any) -> Job:
    return at_ratio(losses.Squared, *correlated(n, p), *rest)


def news(*rest: Any) -> Job:
    return at_ratio(losses.Logistic, *binary_set("news20"), *rest)


def tall_ridge() -> Job:
    X, y = correlated(50_000, 1000)
    return Job(losses.Logistic, X, signs(y > 0), RIDGE, "lbfgs")


def own(loss: Any) -> Job:
    """A robust regression that no library has built in, on arrays that are already JAX's."""
    X, y = correlated(2000, 4000)
    top = abs(X.T @ np.tanh(y)).max() / len(y)
    return Job(loss, jnp.array(X), jnp.array(y), penalties.L1(0.1 * top), "jaxopt")


JOBS: dict[str, Callable[[], Job]] = {
    "Tree, 1000 × 4000": partial(generated, 1000, 4000, tree, 0.01, "SPAMS"),
    "SLOPE, 500 × 10000": partial(generated, 500, 10000, slope, 0.1, "sortedl1"),
    "SLOPE, news20": partial(news, slope, 0.05, "sortedl1"),
    "Total variation, 500 × 2000": partial(generated, 500, 2000, chain, 0.1, "SPAMS"),
    "Ridge, news20": lambda: Job(losses.Logistic, *binary_set("news20"), RIDGE, "newton-cg"),
    "Ridge, 20 classes of news20": lambda: Job(
        losses.Multinomial, *newsgroups(), RIDGE, "newton-cg"
    ),
    "Ridge, 50000 × 1000": tall_ridge,
    "Weak l1, news20": partial(news, l1, 0.001, "LIBLINEAR"),
    "20000 signals on 64 × 256": partial(coding, 20_000),
    "Own function, 2000 × 4000": partial(own, log_cosh),
    "Own `LinearLoss`, 2000 × 4000": partial(own, LogCosh),
}


def bytes_per_second() -> float:
    """Of two threads that read an array far larger than the cache."""
    halves = np.ones((2, 2**25))
    with ThreadPoolExecutor(2) as pool:
        return halves.nbytes / fastest(lambda: list(pool.map(np.max, halves)), budget=0.5)


def measured(title: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    jax.devices()
    solve = (job := JOBS[title]()).solver()
    first, fit = timed(solve)
    warm, optima = fastest(solve), job.values(solve(1e-9).x)
    assert fit.converged.all() and np.max(job.values(fit.x) / optima - 1) <= ACCURACY
    least = np.sum(fit.num_steps + 1) * job.data_bytes() / bytes_per_second()
    peer = PEERS[job.peer](job)
    tol = next(tol for tol in LADDER if np.max(job.values(peer(tol)) / optima - 1) <= ACCURACY)
    seconds = fastest(partial(peer, tol))
    own, ratios = (
        (f"{first:.3f}", f"{warm:.3f}"),
        (f"{seconds / warm:.1f}×", f"{warm / least:.1f}×"),
    )
    return [title, *own, job.peer, f"{seconds:.3f}", *ratios]


def jobs() -> Table:
    yield [
        "Job",
        "First call (s)",
        "Warm (s)",
        "Peer",
        "Its warm time (s)",
        "Speed-up",
        "Over the memory limit",
    ]
    for title in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(measured, title).result()


def on_dense(unit: Any, ratio: float, rows: int, columns: int) -> Job:
    return at_ratio(losses.Squared, *dense(1000 * rows, 2000 * columns), unit, ratio)


FAMILIES: dict[str, Callable[[int, int], Job]] = {
    "Tree, from 1000 × 2000": partial(on_dense, tree, 0.1),
    "SLOPE, from 1000 × 2000": partial(on_dense, slope, 0.2),
    "Total variation, from 1000 × 2000": partial(on_dense, chain, 0.5),
    "Ridge on 20 classes, from 20000 × 10000": lambda a, b: classes(20_000 * a, 10_000 * b, 20 * b),
    "Weak l1, from 20000 × 10000": lambda a, b: at_ratio(
        losses.Logistic, *random_sparse(20_000 * a, 10_000 * b, 20 * b), l1, 0.02
    ),
    "Sparse coding, from 5000 signals on 64 × 128": lambda a, b: coding(5000 * a, p=128 * b),
}


def growth() -> Table:
    def cost(job: Job) -> np.ndarray:
        solve = job.solver()
        assert solve().converged.all()
        return np.array([fastest(solve, budget=0.5), peak_megabytes(solve) or np.nan])

    jax.config.update("jax_enable_x64", True)
    yield [
        "Family",
        "Seconds",
        "Peak (MB)",
        "Rows: time",
        "Rows: memory",
        "Columns: time",
        "Columns: memory",
    ]
    for title, make in FAMILIES.items():
        base = cost(make(1, 1))
        factors = np.concatenate([cost(make(10, 1)) / base, cost(make(1, 10)) / base])
        yield [title, f"{base[0]:.3f}", f"{base[1]:.0f}", *(f"{factor:.1f}×" for factor in factors)]


if __name__ == "__main__":
    print_tables(jobs, growth)
