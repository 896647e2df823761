"""What lockstep gains over a loop, without the engine: `python -m benchmarks.lockstep`."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from benchmarks.batches import cells, seconds
from benchmarks.datasets import correlated
from benchmarks.report import markdown
from jaxprox.solvers import FISTA, LHAC, FaRSA, ProxNewton


def logistic_targets(number: int, n: int, p: int) -> tuple[Any, Any, float]:
    """Ten active features each, at a tenth of the median largest useful strength."""
    rng, X = np.random.default_rng(0), correlated(n, p)[0]
    scores = [X[:, rng.choice(p, 10, replace=False)] @ rng.normal(size=10) for _ in range(number)]
    targets = np.array(scores) + rng.logistic(size=(number, n)) > 0
    top = np.median(abs((targets - 0.5) @ X).max(axis=1)) / n
    return jnp.array(X), jnp.array(targets), 0.1 * top


def row(solver: Any, X: Any, targets: Any, strength: float) -> list[str]:
    @jax.jit
    def fit(X: Any, y: Any) -> Any:
        return jp.minimize(jp.losses.Logistic(X, y), jp.penalties.L1(strength), solver=solver)

    together = jax.jit(jax.vmap(fit, (None, 0)))
    assert together(X, targets).converged.all()
    loop = seconds(lambda: [fit(X, y) for y in targets])
    return [type(solver).__name__, *cells(loop, seconds(together, X, targets))]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    os.environ["JAXPROX_ENGINE"] = "0"
    for n, p in (4000, 1000), (10000, 2000):  # about the size of a processor's cache, and beyond it
        problem = logistic_targets(64, n, p)
        rows = [row(kind(), *problem) for kind in (FISTA, LHAC, FaRSA, ProxNewton)]
        print(markdown([f"{n} × {p}", "Loop (ms)", "Lockstep (ms)", "Ratio"], rows), flush=True)


if __name__ == "__main__":
    main()
