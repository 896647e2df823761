"""The size of the compiled solves, and their waits for the host: `python -m benchmarks.programs`.

Both are counts, which do not depend on the machine. `--json FORM` prints them for a test.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

import jaxprox as jp
from benchmarks.datasets import correlated
from benchmarks.report import markdown

SOLVERS = "FISTA", "ProxNewton", "FaRSA", "LHAC"
PROBLEMS = "Lasso", "Logistic", "Sparse logistic"
FUNCTION = "Default solver, function"
COMPOSED = "PrimalDual, Composed"


def solve(problem: str, solver: str, X: Any, y: Any) -> Any:
    lasso = problem == "Lasso"
    loss = jp.losses.Squared(X, y) if lasso else jp.losses.Logistic(X, y > 0, fit_intercept=True)
    return jp.minimize(loss, jp.penalties.L1(0.01), solver=getattr(jp.solvers, solver)()).x


def solve_function(X: Any, y: Any) -> Any:
    def loss(x: Any) -> Any:
        return jnp.mean((X @ x - y) ** 2) / 2

    return jp.minimize(loss, jp.penalties.L1(0.01), jnp.zeros_like(X[0])).x


def solve_composed(X: Any, y: Any) -> Any:
    kinks = jp.penalties.Composed(jp.penalties.L1(0.01), X[:100])
    return jp.minimize(jp.losses.Squared(X, y), kinks + jp.penalties.L1(0.01)).x


def sizes() -> dict[str, list[int]]:
    """The fused kernels and the loops of each program, in float32."""
    dense, y = np.ones((300, 900), np.float32), np.ones(300, np.float32)
    sparse = jp.linalg.SparseMatrix(scipy.sparse.random_array((300, 5000), dtype=np.float32, rng=0))

    def size(function: Callable[..., Any], X: Any) -> list[int]:
        text = jax.jit(function).lower(X, y).compile().as_text() or ""
        return [text.count(" fusion("), text.count(" while(")]

    found = {
        f"{solver}, {problem}": size(partial(solve, problem, solver), X)
        for solver in SOLVERS
        for problem, X in zip(PROBLEMS, (dense, dense, sparse), strict=True)
    }
    return found | {FUNCTION: size(solve_function, dense), COMPOSED: size(solve_composed, dense)}


@contextlib.contextmanager
def counted_waits() -> Iterator[list[None]]:
    """A list that grows at each branch, and each time a loop of unknown length tests its end."""
    seen: list[None] = []

    def noting(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            jax.debug.callback(lambda: seen.append(None))
            return function(*args)

        return call

    plain_while, plain_fori = lax.while_loop, lax.fori_loop

    def while_loop(running: Any, body: Any, start: Any) -> Any:
        return noting(plain_while)(running, noting(body), start)

    def fori_loop(first: Any, stop: Any, body: Any, start: Any) -> Any:
        if isinstance(stop, int):
            return plain_fori(first, stop, body, start)
        return noting(plain_fori)(first, stop, noting(body), start)

    branches = {"cond": noting(lax.cond), "switch": noting(lax.switch)}
    with mock.patch.multiple(lax, while_loop=while_loop, fori_loop=fori_loop, **branches):
        yield seen


def waits() -> dict[str, list[int]]:
    """The steps and the waits of a logistic regression with an intercept."""
    X, y = correlated(2000, 2000)
    loss = jp.losses.Logistic(X.astype(np.float32), y > 0, fit_intercept=True)
    penalty = jp.penalties.L1(np.abs(((y > 0) - np.mean(y > 0)) @ X).max() / len(y) / 10)
    found = {}
    for name in SOLVERS:
        with counted_waits() as seen:
            solution = jp.minimize(loss, penalty, solver=getattr(jp.solvers, name)())
            jax.effects_barrier()
        assert solution.converged
        found[name] = [int(solution.num_steps), len(seen)]
    return found


def counts(form: str) -> dict[str, list[int]]:
    """Of the "engine", of "jax" or of the "waits", in a new process with XLA's own settings."""
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    settings |= {"JAX_PLATFORMS": "cpu", "JAXPROX_ENGINE": str(int(form == "engine"))}
    command = [sys.executable, "-m", "benchmarks.programs", "--json", form]
    return json.loads(subprocess.check_output(command, env=settings))


def main() -> None:
    engine, in_jax = counts("engine"), counts("jax")
    header = ["Program", "Kernels", "Loops", "Kernels without the engine", "Loops without it"]
    print(markdown(header, [[name, *map(str, engine[name] + in_jax[name])] for name in engine]))
    rows = [[name, *map(str, found)] for name, found in counts("waits").items()]
    print(markdown(["Solver", "Steps", "Waits"], rows))


if __name__ == "__main__":
    print(json.dumps(waits() if sys.argv[2] == "waits" else sizes())) if sys.argv[1:] else main()
