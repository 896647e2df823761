"""Small problems, whose results on the device have to match the CPU's in float64."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxprox as jp
from jaxprox import losses, optim, penalties, solvers
from jaxprox.models.covariance import graphical_lasso
from jaxprox.penalties import L1

# Twice what `converged` promises for the objective. The error of `x` can be the square root.
TOLERANCES = {"float32": 2e-4, "float64": 2e-6}
ROWS, COLUMNS = 300, 48


class Outcome(NamedTuple):
    """What a check found.

    Attributes:
        values: Arrays that agree to the tolerance.
        points: Minimisers and their derivatives, which agree to its square root.
        status: That of each solve.
    """

    values: Any
    points: Any = ()
    status: Any = 0


def compare(name: str, precision: str) -> tuple[bool, str]:
    """Whether a check passes on JAX's default device, and its errors or what went wrong."""
    found = _run(name, jax.devices()[0], precision)
    expected = _run(name, jax.devices("cpu")[0], "float64")
    return verdict(found, expected, TOLERANCES[precision])


def verdict(found: Outcome, expected: Outcome, tolerance: float) -> tuple[bool, str]:
    for place, outcome in {"the device": found, "the reference": expected}.items():
        if worst := int(np.max(outcome.status)):
            return False, f"{place} ended with {jp.Status(worst).name}"
    values, points = _error(found.values, expected.values), _error(found.points, expected.points)
    errors = [("values", found.values, values), ("points", found.points, points)]
    figures = ", ".join(f"{k} differ by {e:.0e}" for k, tree, e in errors if jax.tree.leaves(tree))
    return values <= tolerance and points <= tolerance**0.5, figures


def _error(found: Any, expected: Any) -> float:
    """The largest relative error of a leaf. It is NaN if one holds a NaN, or nothing but zeros."""

    def relative(a: np.ndarray, b: np.ndarray) -> float:
        return np.linalg.norm(a - b) / np.linalg.norm(b) if b.any() else np.nan

    return float(np.max(jax.tree.leaves(jax.tree.map(relative, found, expected)), initial=0))


def _run(name: str, device: Any, precision: str) -> Outcome:
    # On problems this small, optimising for a CPU takes far longer than it saves.
    jax.config.update("jax_disable_most_optimizations", device.platform == "cpu")
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
            outcome = CHECKS[name]()
        for leaf in jax.tree.leaves((outcome.values, outcome.points)):
            if leaf.devices() != {device} or leaf.dtype != precision:
                raise RuntimeError(f"A result is {leaf.dtype} on {leaf.devices()}, not {device}.")
    jax.clear_caches()  # live programs use up a process's memory mappings
    return jax.tree.map(np.asarray, outcome)


def _data(rows: int = ROWS, columns: int = COLUMNS, seed: int = 0) -> tuple[Any, Any]:
    """A matrix with correlated columns, and a noisy product of it with a sparse vector."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    X += 0.3 * np.roll(X, 1, axis=1)
    return X, X[:, :6] @ [1, -0.8, 0.6, 0.6, -0.4, 0.3] + 0.5 * rng.normal(size=rows)


def _solved(solution: Any) -> Outcome:
    return Outcome(solution.value, solution.x, solution.status)


def logistic(solver: Any, rows: int, columns: int, density: float = 1.0) -> Outcome:
    X, y = _data(rows, columns)
    if density < 1:
        X = scipy.sparse.csr_array(X * (np.random.default_rng(1).random(X.shape) < density))
    loss = losses.Logistic(X, y > 0, fit_intercept=True)
    return _solved(jp.minimize(loss, L1(0.05 * density), solver=solver))


def family(make: Callable[[Any, Any], Any]) -> Outcome:
    return _solved(jp.minimize(make(*_data()), L1(0.02)))


def own_function() -> Outcome:
    def loss(params: Any, X: Any, y: Any) -> Any:
        return jnp.mean(jnp.logaddexp(0, -jnp.sign(y) * (X @ params["w"] + params["b"])))

    start = {"w": np.zeros(COLUMNS), "b": np.ones(())}
    fit = jp.minimize(loss, {"w": L1(0.02), "b": None}, start, args=_data())
    return Outcome(fit.value, fit.x["w"], fit.status)


def covariance() -> Outcome:
    return _solved(graphical_lasso(np.corrcoef(_data()[0].T), 0.1))


def path() -> Outcome:
    return _solved(jp.path(losses.Squared(*_data()), L1(1.0), num_strengths=10, min_ratio=0.01))


def _penalties(size: int) -> dict[str, Any]:
    groups, parents = np.random.default_rng(0).permutation(size) // 3, (np.arange(size) - 1) // 2
    return {
        "L1": lambda: L1(0.05),
        "ElasticNet": lambda: penalties.ElasticNet(0.1, 0.5),
        "SquaredL2": lambda: penalties.SquaredL2(0.1),
        "MCP": lambda: penalties.MCP(0.1, 8.0),
        "SCAD": lambda: penalties.SCAD(0.1, 8.0),
        "Box": lambda: penalties.Box(0.0, 0.5),
        "Bounded": lambda: penalties.Bounded(penalties.GroupL2(0.1, groups), -0.5, 0.5),
        "GroupL2": lambda: penalties.GroupL2(0.1, groups),
        "GroupLinf": lambda: penalties.GroupLinf(0.1, groups),
        "SparseGroup": lambda: penalties.SparseGroup(0.1, 0.5, groups),
        "TreeNorm": lambda: penalties.TreeNorm(0.05, parents),
        "TotalVariation": lambda: penalties.TotalVariation(0.05),
        "SLOPE": lambda: penalties.SLOPE(0.05, np.linspace(2, 1, size)),
        "Nuclear": lambda: penalties.Nuclear(0.1),
        "Simplex": lambda: penalties.Simplex(),
        "L1Ball": lambda: penalties.L1Ball(),
        "L2Ball": lambda: penalties.L2Ball(),
    }


def penalty(name: str) -> Outcome:
    """A solve by FISTA, which takes the prox at every step, and one prox of many entries."""
    (X, y), many = _data(), np.random.default_rng(0).normal(size=5000)
    if name == "Nuclear":
        y, many = np.stack([y, y + X[:, 7], X[:, 7]], axis=1), many.reshape(100, 50)
    fit = jp.minimize(losses.Squared(X, y), _penalties(COLUMNS)[name](), solver=solvers.FISTA())
    shrunk = jax.jit(lambda h, x: h.prox(x, 2.0))(_penalties(len(many))[name](), many)
    return Outcome((fit.value, shrunk), fit.x, fit.status)


_DERIVED: dict[str, Callable[[], Any]] = {
    "Sum": lambda: L1(0.05) + penalties.TotalVariation(0.05),
    "Composed": lambda: penalties.Composed(L1(0.05), lambda x: x[2:] - x[:-2]),
    "LinearConstraint": lambda: penalties.LinearConstraint(np.eye(2, COLUMNS), 0.0, 0.5),
    "OverlappingGroups": lambda: penalties.OverlappingGroups(
        0.05, [[j, j + 1] for j in range(COLUMNS - 1)]
    ),
    "KullbackLeibler": lambda: penalties.KullbackLeibler(np.ones(COLUMNS)),
    "FromProx": lambda: penalties.FromProx(L1(0.05).prox, L1(0.05).__call__),
}


def derived(name: str) -> Outcome:
    """A solve by the default solver, which for most of these is the primal-dual one."""
    return _solved(jp.minimize(losses.Squared(*_data()), _DERIVED[name](), jnp.ones(COLUMNS)))


def derivative(make: Callable[[Any], Any], mode: Callable[..., Any]) -> Outcome:
    """That of a held-out loss, with respect to the strength and a scale of the targets."""
    (X, y), held_out = _data(), _data(seed=1)

    def score(point: Any) -> tuple[Any, Any]:
        fit = jp.minimize(losses.Squared(X, point[1] * y), make(point[0]))
        return losses.Squared(*held_out)(fit.x), fit

    slopes, fit = jax.jit(mode(score, has_aux=True))(jnp.array([0.1, 1.0]))
    return Outcome(fit.value, slopes, fit.status)


def over_strengths(solver: Any) -> Outcome:
    def fit(X: Any, y: Any, strength: Any) -> Any:
        return jp.minimize(losses.Logistic(X, y > 0), L1(strength), solver=solver)

    # More than one block of a lockstep batch holds.
    return _solved(jax.jit(jax.vmap(fit, (None, None, 0)))(*_data(), np.geomspace(0.3, 0.01, 300)))


def over_problems() -> Outcome:
    def fit(X: Any, y: Any) -> Any:
        return jp.minimize(losses.Squared(X, y), L1(0.05))

    problems = zip(*(_data(seed=seed) for seed in range(8)), strict=True)
    return _solved(jax.jit(jax.vmap(fit))(*map(np.stack, problems)))


def training(make: Callable[[], Any]) -> Outcome:
    """Two hundred steps on ten batches, in a fixed order."""
    X, y = (jnp.asarray(a.reshape(10, -1, *a.shape[1:])) for a in _data())
    optimizer = make()

    def gradient(x: Any, batch: Any) -> Any:
        return jax.grad(lambda x: jnp.mean(((X[batch] * x).sum(-1) - y[batch]) ** 2) / 2)(x)

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        x, state = carry
        anchor = {"anchor_grads": gradient(start, batch), "full_grads": gradient(start, ...)}
        updates, state = optimizer.update(gradient(x, batch), state, x, index=batch, **anchor)
        return (optax.apply_updates(x, updates), state), None

    start = jnp.full(COLUMNS, 1 / COLUMNS, float)
    return Outcome(jax.lax.scan(step, (start, optimizer.init(start)), np.arange(200) % 10)[0][0])


def half_precision() -> Outcome:
    """How far weights shrink on average, by steps far below the spacing of bfloat16."""
    optimizer, start = optim.prox_sgd(1e-3, L1(0.1)), jnp.linspace(0.5, 1, 10_000, dtype="bfloat16")

    def step(_: Any, carry: Any) -> Any:
        updates, state = optimizer.update(jnp.zeros_like(start), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    x = jax.lax.fori_loop(0, 1000, step, (start, optimizer.init(start)))[0]
    return Outcome((), jnp.mean(start.astype(float) - x.astype(float)))


_MAIN_SOLVERS = {
    name: getattr(solvers, name)() for name in ("ProxNewton", "FaRSA", "LHAC", "FISTA")
}
_FAMILIES = {
    "Poisson": lambda X, y: losses.Poisson(X, np.exp(y / 2).round(), fit_intercept=True),
    "Multinomial": lambda X, y: losses.Multinomial(X, np.digitize(y, [-1, 0, 1])),
    "Cox": lambda X, y: losses.Cox(X, np.exp(-y / 2).round(1), X[:, -1] < 1),
}
_OPTIMIZERS = {
    "prox_sgd": lambda: optim.prox_sgd(0.02, L1(0.05), 0.5, max_grad_norm=2.0),
    "prox_adam": lambda: optim.prox_adam(0.02, L1(0.05), max_grad_norm=2.0),
    "prox_adam-groups": lambda: optim.prox_adam(0.02, _penalties(COLUMNS)["SparseGroup"]()),
    "dual_averaging": lambda: optim.dual_averaging(0.1, L1(0.05)),
    "robust_sa": lambda: optim.robust_sa(0.1, L1(0.05)),
    "mirror_descent": lambda: optim.mirror_descent(0.05, penalties.Simplex(), "entropic"),
    "saga": lambda: optim.saga(0.02, L1(0.05), 10),
    "prox_svrg": lambda: optim.prox_svrg(0.02, L1(0.05)),
}

# Those that take longest to compile come first.
CHECKS: dict[str, Callable[[], Outcome]] = {
    "solver/ProxNewton-wide": partial(logistic, solvers.ProxNewton(), 200, 2000),
    "solver/ProxNewton-sparse": partial(logistic, solvers.ProxNewton(), 1000, 2000, 0.1),
    "solver/graphical_lasso": covariance,
    **{f"solver/{k}": partial(logistic, v, ROWS, COLUMNS) for k, v in _MAIN_SOLVERS.items()},
    "derivative/reverse": partial(derivative, L1, jax.grad),
    "derivative/forward-tree": partial(
        derivative, lambda s: penalties.TreeNorm(s, (np.arange(COLUMNS) - 1) // 2), jax.jacfwd
    ),
    **{f"batch/{k}": partial(over_strengths, v) for k, v in _MAIN_SOLVERS.items()},
    "batch/problems": over_problems,
    "batch/path": path,
    **{f"loss/{k}": partial(family, v) for k, v in _FAMILIES.items()},
    "loss/function": own_function,
    **{f"penalty/{name}": partial(penalty, name) for name in _penalties(COLUMNS)},
    **{f"penalty/{name}": partial(derived, name) for name in _DERIVED},
    **{f"optimiser/{k}": partial(training, v) for k, v in _OPTIMIZERS.items()},
    "optimiser/bfloat16": half_precision,
}
