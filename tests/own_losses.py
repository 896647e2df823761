"""Seeded convex problems as users write them, each checked against cvxpy.

    python -m tests.own_losses 1000          that many problems in each precision
    python -m tests.own_losses 1000 --harsh  with more unequal units, on which a solve may give up

A problem has unused, duplicated or dependent coordinates, and units from 1e-6 to 1e6. cvxpy solves
it for `v = x / unit`, where its numbers are near 1, and also scores the answer of jaxprox.
"""

import argparse
import collections
import functools
import sys
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from tests.reference import PROMISE, VECTOR_PENALTIES, mean_loss, penalty_pair

N, P = 24, 12
FAMILIES = ["Squared", "Huber", "Logistic", "Poisson"]
MATRIX_PENALTIES = ["Nuclear", "RowL2"]
ENTRYWISE = [
    "None",
    "L1",
    "WeightedL1",
    "NonnegativeL1",
    "SquaredL2",
    "ElasticNet",
    "Box",
    "Bounded",
]


class Form(NamedTuple):
    """What a compiled program is made for. A pytree has one penalty for each of its two leaves."""

    loss: str
    penalties: tuple[str, ...]
    family: str | None = None  # None leaves it to the seed
    complex: bool = False

    def __str__(self):
        return "-".join([*["complex"] * self.complex, self.loss, *self.penalties])


FORMS = [
    *(
        Form("callable", (kind,))
        for kind in ["None", *VECTOR_PENALTIES, *MATRIX_PENALTIES, "TotalVariation", "Custom"]
    ),
    Form("callable", ("L1", "None")),
    Form("callable", ("GroupL2", "Box")),
    Form("callable", ("Simplex", "L1")),
    Form("callable", ("TotalVariation", "RowL2")),
    *(Form("callable", (kind,), "Squared", True) for kind in ["None", "L1", "GroupL2"]),
    *(Form("operator", (kind,), "Squared", True) for kind in ["L1", "L2Ball"]),
    Form("operator", ("None",), "Squared"),
    Form("operator", ("WeightedL1",), "Huber"),
    Form("operator", ("Bounded",), "Poisson"),
    Form("operator", ("SparseGroup",), "Squared"),
    Form("operator", ("TotalVariation",), "Squared"),
    Form("operator", ("TreeNorm",), "Logistic"),
    Form("operator", ("Simplex",), "Huber"),
]


def times(x, X, cancelled):
    """`X @ x`. As in a finite difference, some coordinates enter and then cancel."""
    return (X + cancelled) @ x - cancelled @ x


def own_loss(x, X, cancelled, y, family, size, constant):
    z = times(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)]), X, cancelled)
    if jnp.iscomplexobj(z):
        return size * jnp.mean((z - y).real ** 2 + (z - y).imag ** 2) / 2 + constant
    rows = [
        lambda: (z - y) ** 2 / 2,
        lambda: jnp.where(abs(z - y) < 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
        lambda: jax.nn.softplus(z) - y * z,
        lambda: jnp.exp(z) - y * z,
    ]
    return size * jnp.mean(jax.lax.switch(family, rows)) + constant


@functools.partial(jax.jit, static_argnums=(0, 1))
def fit(form, solver, penalty, x0, X, cancelled, y, family, size, constant):
    if form.loss == "callable":
        args = X, cancelled, y, family, size, constant
        return jp.minimize(own_loss, penalty, x0, args=args, solver=solver)
    operator = jp.linalg.LinearOperator(times, X.shape, args=(X, cancelled), dtype=X.dtype)
    return jp.minimize(getattr(jp.losses, form.family)(operator, y), penalty, x0, solver=solver)


def design(rng, normal, spread):
    """A matrix with some of the defects of real ones, and which of its columns are unused."""
    rank = rng.choice([P, P, 7, 2])
    X = normal(N, P) if rank == P else normal(N, rank) @ normal(rank, P) / rank**0.5
    X = X + rng.choice([0, 0, 3]) * normal(N, 1)
    X = X[np.arange(N) % rng.choice([N, N, 5])] * 10 ** (spread * rng.uniform(-1, 1, P))
    for _ in range(rng.choice([0, 1, 3])):
        X[:, rng.integers(P)] = X[:, rng.integers(P)]
    unused = rng.random(P) < rng.choice([0, 0.3])
    unused[np.abs(X).max(axis=0).argmax()] = False
    return X * ~unused, unused


def in_units(penalty, unit, size):
    """The penalty `x ↦ size · penalty(x / unit)`."""
    if isinstance(penalty, jp.penalties.ElasticNet):
        l1, l2 = penalty.l1_ratio / unit, (1 - penalty.l1_ratio) / unit**2
        strength = size * penalty.strength * (l1 + l2)
        return jp.penalties.ElasticNet(strength, l1 / (l1 + l2), penalty.weights)
    factors = dict.fromkeys(["lower", "upper", "total", "radius"], unit)
    factors["strength"] = size / unit ** (1 + isinstance(penalty, jp.penalties.SquaredL2))

    def scaled(path, leaf):
        return leaf * factors[path[-1].name] if path[-1].name in factors else leaf

    return jax.tree.map_with_path(scaled, penalty)


def in_cvxpy(family, z, y):
    """The mean loss above its least value, so that no constant flatters an error."""
    if np.iscomplexobj(y):
        return cp.sum_squares(z - y) / (2 * N)
    if family == "Logistic":  # its targets may be probabilities
        entropy = cp.entr(y).value + cp.entr(1 - y).value
        return cp.sum(cp.logistic(z) - cp.multiply(y, z) - entropy) / N
    least = np.mean(y + cp.entr(y).value) if family == "Poisson" else 0
    return mean_loss(family, z, y) - least


def draw(form, dtype, seed, harsh):
    """The arguments of `fit`, and the same problem in cvxpy with its variables and their unit."""
    rng = np.random.default_rng(seed)
    wide = np.result_type(dtype, np.complex64) if form.complex else dtype

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j * form.complex if form.complex else 0]

    family = form.family or rng.choice(FAMILIES)
    entrywise = set(form.penalties) <= set(ENTRYWISE) and not form.complex
    spread = rng.choice([2, 4, 6] if harsh else [0, 1, 3] if entrywise else [0, 0.5, 1])
    X, unused = design(rng, normal, spread)
    if family in ("Logistic", "Poisson"):  # so that no feasible point overflows
        X /= np.abs(X).max() / 3
    z = X @ normal(P)
    z = z / np.abs(z).max() * 3 + rng.choice([0.01, 1]) * normal(N)
    y = {"Poisson": np.exp(z), "Logistic": 1 / (1 + np.exp(-z))}.get(family, z)
    if family == "Logistic" and form.loss == "operator":
        y = 1.0 * (rng.random(N) < y)

    unit = 10 ** rng.uniform(-6, 6) if "ElasticNet" not in form.penalties else 10 ** rng.normal()
    size = 10 ** rng.uniform(-6, 6) if form.loss == "callable" else 1.0
    constant = size * rng.choice([0, 0, -1, 100]) * (form.loss == "callable")
    strength, far = 10 ** rng.uniform(-3, 0), rng.choice([0, 0, 1])
    variables, penalties, expression, constraints = [], [], 0, []
    for kind in form.penalties:
        entries = P // len(form.penalties)
        shape = (entries // 3, 3) if kind in MATRIX_PENALTIES else (entries,)
        variables.append(cp.Variable(shape, complex=form.complex))
        # Its own seed keeps the groups and trees, and so the compiled program, the same.
        penalty, value, bounds = penalty_pair(
            kind, variables[-1], np.random.default_rng(1), strength
        )
        penalties.append(in_units(penalty, unit, size))
        expression, constraints = expression + value, constraints + bounds
    x0 = [(far * unit * normal(*v.shape) / max(np.abs(X).max(), 1)).astype(wide) for v in variables]

    cancelled = (rng.choice([0, 1]) * unused * normal(N, P) / unit).astype(wide)
    v = cp.hstack([cp.vec(part, "C") for part in variables])
    # cvxpy gets X unrounded, or it would fit the rounding errors of dependent columns.
    loss = in_cvxpy(family, X @ v, y)
    X, y = (X / unit).astype(wide), y.astype(wide)
    tree = tuple if len(variables) > 1 else lambda parts: parts[0]
    data = X, cancelled, y, FAMILIES.index(family), dtype(size), dtype(constant)
    reference = cp.Problem(cp.Minimize(loss + expression), constraints)
    return (tree(penalties), tree(x0), *data), reference, variables, unit


def outcome(form, dtype, seed, solver=None, harsh=False):
    """The name of the status; or "false" or "unverified", if cvxpy denies or cannot confirm it."""
    arguments, reference, variables, unit = draw(form, dtype, seed, harsh)
    solution = fit(form, solver, *arguments)
    if not solution.converged:
        return jp.Status(int(solution.status)).name
    for variable, leaf in zip(variables, jax.tree.leaves(solution.x), strict=True):
        variable.value = np.asarray(leaf, complex if form.complex else float) / unit
    reached = reference.objective.value
    violation = max((np.max(bound.violation()) for bound in reference.constraints), default=0)
    if not (np.isfinite(reached) and violation <= 100 * np.finfo(dtype).eps):
        return "false"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of inaccuracy, which shows as "unverified"
        try:
            reference.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-12)
        except cp.SolverError:
            return "unverified"
    if not reference.status.startswith("optimal"):
        return "unverified"
    optimum = reference.objective.value
    allowed = PROMISE[dtype] * abs(optimum) + 1e-10  # cvxpy's own error
    if abs(reached - optimum) <= allowed:
        return "CONVERGED"
    return "false" if reached > optimum else "unverified"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("number", type=int)
    parser.add_argument("--harsh", action="store_true")
    parser.add_argument("--precision", nargs="+", default=["float64", "float32"])
    parser.add_argument("--only", default="", help="a part of the names of the forms to run")
    options, passed = parser.parse_args(), True
    for name in options.precision:
        jax.config.update("jax_enable_x64", name == "float64")
        total = collections.Counter()
        for first, form in enumerate(FORMS):
            seeds = collections.defaultdict(list)
            for seed in range(first, options.number * (options.only in str(form)), len(FORMS)):
                seeds[outcome(form, getattr(np, name), seed, harsh=options.harsh)].append(seed)
            total.update({key: len(found) for key, found in seeds.items()})
            if seeds:
                print(
                    name,
                    form,
                    len(seeds.pop("CONVERGED", [])),
                    "converged",
                    dict(seeds),
                    flush=True,
                )
            jax.clear_caches()
        print(name, "in all:", dict(total), flush=True)
        enough = total["CONVERGED"] >= 0.99 * total.total() or options.harsh or name == "float32"
        passed &= enough and not total["false"]
    return passed


if __name__ == "__main__":
    sys.exit(not main())
