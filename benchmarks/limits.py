"""Growth, memory, the tree prox and other limits: `python -m benchmarks.limits`."""

import importlib.util
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import expit

import jaxprox as jp
from benchmarks import libraries
from benchmarks.datasets import MissingData, random_sparse
from benchmarks.report import markdown
from benchmarks.timing import fastest, peak_megabytes
from benchmarks.worker import ACCURACY
from benchmarks.workloads import WORKLOADS, Workload, relative

Rows = Iterator[list[str]]


def dense(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian data whose first 50 columns carry the signal."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, X[:, :50] @ np.linspace(1, 2, 50) + 3 * rng.standard_normal(n)


def cost(work: Workload) -> tuple[float, float, float]:
    """The seconds and the peak megabytes of a checked solve, and the megabytes of its data."""
    fit, X = partial(libraries.jaxprox(work), ACCURACY), work.X
    answer = fit()
    if not work.objectives(answer) / work.lower_bounds(answer) - 1 <= 1.01 * ACCURACY:
        raise RuntimeError("An answer was not accurate.")
    data = X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes
    return fastest(fit, budget=1.0), peak_megabytes(fit) or np.nan, data / 2**20


def growth_rows() -> Rows:
    for title, make, shapes in (
        ("dense", dense, [(2000, 2000), (20_000, 2000), (2000, 20_000)]),
        (
            "sparse",
            lambda n, p: random_sparse(n, p, p // 5000),
            [(100_000, 100_000), (1_000_000, 100_000), (100_000, 1_000_000)],
        ),
    ):
        base = None
        for n, p in shapes:
            seconds, peak, data = cost(relative("logistic", *make(n, p), 0.2))
            base = base or (seconds, peak)
            factors = f"{seconds / base[0]:.1f}×", f"{peak / base[1]:.1f}×"
            yield [f"{title} {n} × {p}", f"{data:.0f}", f"{seconds:.3f}", f"{peak:.0f}", *factors]


def tree_for_spams(parents: np.ndarray) -> dict[str, Any]:
    """For nodes in depth-first order, which SPAMS requires."""
    size = len(parents)
    edges = np.ones(size - 1, bool), (np.arange(1, size), parents[1:])
    return {
        "eta_g": np.ones(size),
        "groups": scipy.sparse.csc_matrix(edges, shape=(size, size)),
        "own_variables": np.arange(size, dtype=np.int32),
        "N_own_variables": np.ones(size, np.int32),
    }


def spams_tree(parents: np.ndarray, vectors: np.ndarray, t: float) -> Callable[[], np.ndarray]:
    import spams

    tree = tree_for_spams(parents)
    columns = np.asfortranarray(vectors.T)
    return lambda: spams.proximalTree(columns, tree, False, lambda1=t, regul="tree-l2").T


def depth_first_tree(size: int, branching: int) -> np.ndarray:
    parents, waiting = np.empty(size, int), [(0, -1)]
    for number in range(size):
        node, parents[number] = waiting.pop()
        first = branching * node + 1
        waiting += [(child, number) for child in range(first, min(first + branching, size))]
    return parents


def tree_rows() -> Rows:
    for title, batch, size, branching in (
        ("a million nodes", 1, 1_000_000, 4),
        ("10000 vectors over 400 nodes", 10_000, 400, 4),
        ("a chain 10000 deep", 1, 10_000, 1),
    ):
        parents = depth_first_tree(size, branching)
        vectors = np.random.default_rng(0).standard_normal((batch, size))
        prox = jp.penalties.TreeNorm.prox
        inputs = jax.device_put((jp.penalties.TreeNorm(0.3, parents), vectors))
        own = partial(jax.jit(jax.vmap(prox, (None, 0))), *inputs)
        peer = spams_tree(parents, vectors, 0.3)
        np.testing.assert_allclose(own(), peer(), atol=1e-9)
        yield compared(f"Tree prox, {title}", lambda own=own: np.asarray(own()), "SPAMS", peer)


def newton_steps(work: Workload, number: int) -> None:
    """Without a penalty or a line search: the least that a second-order method has to do."""
    x = np.zeros(work.X.shape[1])
    for _ in range(number):
        errors = expit(-work.y * (work.X @ x))
        scaled = work.X * np.sqrt(errors * (1 - errors))[:, None]
        factor = scipy.linalg.cho_factor(scaled.T @ scaled, check_finite=False)
        x += scipy.linalg.cho_solve(factor, (work.y * errors) @ work.X)


def compared(title: str, own: Callable[[], Any], name: str, peer: Callable[[], Any]) -> list[str]:
    own(), peer()
    first, second = fastest(own), fastest(peer)
    return [title, name, f"{1e3 * first:.3g}", f"{1e3 * second:.3g}", f"{first / second:.2f}"]


def comparison_rows() -> Rows:
    try:
        work = WORKLOADS["logistic-madelon"]()
        fit, steps = partial(libraries.jaxprox(work), ACCURACY), partial(newton_steps, work, 15)
        yield compared("logistic-madelon", fit, "15 Newton steps in NumPy", steps)
    except MissingData as reason:
        print(f"madelon: skipped, {reason}", file=sys.stderr)
    if importlib.util.find_spec("spams"):
        yield from tree_rows()
    else:
        print("tree prox: skipped, spams-bin is not installed", file=sys.stderr)


def import_seconds() -> float:
    code = "import jax, time; t = time.time(); import jaxprox; print(time.time() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"Importing jaxprox after jax: {import_seconds():.2f} s\n")
    header = ["Task", "Reference", "jaxprox (ms)", "Reference (ms)", "Ratio"]
    print(markdown(header, list(comparison_rows())), flush=True)
    header = ["Logistic", "Data (MB)", "Seconds", "Peak (MB)", "Time growth", "Memory growth"]
    print(markdown(header, list(growth_rows())))


if __name__ == "__main__":
    main()
