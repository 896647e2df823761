"""The large problems, each as jaxprox poses it and as one would write it by hand in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jaxprox as jp
from jaxprox import losses, penalties
from jaxprox.models.covariance import graphical_lasso

Function = Callable[..., Any]


class Job(NamedTuple):
    """A problem. Its functions take the arrays of `data` last, so that no program embeds them.

    Attributes:
        data: The arrays, as jaxprox takes them.
        plain_data: The same for the plain functions, which use nothing of jaxprox.
        nbytes: The size of the matrix that a gradient has to read.
        solve: `solve(solver, *data)`, by jaxprox.
        objective: `objective(x, *plain_data)`, with one value for each member of a batch.
        gradient: That of the loss.
        prox: `prox(x, step, *plain_data)`.
        lipschitz: A Lipschitz constant of the gradient.
    """

    data: tuple[Any, ...]
    plain_data: tuple[Any, ...]
    nbytes: int
    solve: Function
    objective: Function
    gradient: Function
    prox: Function
    start: Array
    lipschitz: Array


def _soft_threshold(x: Array, t: Array) -> Array:
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - t, 0)


def _largest_eigenvalue(product: Function, size: int) -> Array:
    """By power iteration, which comes from below, and so with a margin."""
    v = jax.random.normal(jax.random.key(0), (size,))
    for _ in range(30):
        v = product(v / jnp.linalg.norm(v))
    return 1.1 * jnp.linalg.norm(v)


def _curvature(X: Array) -> Array:
    return _largest_eigenvalue(lambda v: (X @ v) @ X / len(X), X.shape[1])


def _correlated(rows: int, columns: int) -> Array:
    def make() -> Array:
        Z = jax.random.normal(jax.random.key(0), (rows, columns + 1))
        return 0.9 * Z[:, 1:] + 0.4 * Z[:, :-1]

    return jax.jit(make)()


def _regression(rows: int, columns: int) -> tuple[Array, Array, Array]:
    """`X`, a `y` that depends on its first 2% of columns, and the lasso's `lambda_max`."""
    X, rng = _correlated(rows, columns), np.random.default_rng(0)
    signal = X @ (rng.normal(size=columns) * (np.arange(columns) < columns / 50))
    y = signal + 0.3 * signal.std() * rng.normal(size=rows)
    return X, y, jnp.abs(y @ X).max() / rows


def _least_squares(X: Array, y: Array, strength: Array) -> Job:
    """The lasso. Several strengths are a `vmap` in jaxprox, and the rows of one `x` by hand."""

    def solve(solver: Any, X: Array, y: Array, strength: Array) -> Any:
        def fit(strength: Array) -> Any:
            return jp.minimize(losses.Squared(X, y), penalties.L1(strength), solver=solver)

        return jax.vmap(fit)(strength) if strength.ndim else fit(strength)

    def objective(x: Array, X: Array, y: Array, strength: Array) -> Array:
        return (_residual(x, X, y) ** 2).mean(-1) / 2 + strength * jnp.abs(x).sum(-1)

    return Job(
        data=(X, y, strength),
        plain_data=(X, y, strength),
        nbytes=X.nbytes,
        solve=solve,
        objective=objective,
        gradient=lambda x, X, y, _: _residual(x, X, y) @ X / len(X),
        prox=lambda x, step, X, y, strength: _soft_threshold(x, step * strength[..., None]),
        start=jnp.zeros((*strength.shape, X.shape[1])),
        lipschitz=_curvature(X),
    )


def _residual(x: Array, X: Array, y: Array) -> Array:
    return jnp.einsum("ij,...j->...i", X, x) - y


def lasso(small: bool) -> Job:
    X, y, lambda_max = _regression(*((500, 200) if small else (50_000, 20_000)))
    return _least_squares(X, y, 0.01 * lambda_max)


def strengths(small: bool) -> Job:
    X, y, lambda_max = _regression(*((200, 50) if small else (10_000, 2000)))
    return _least_squares(X, y, lambda_max * np.geomspace(1, 0.01, 20 if small else 1000))


def tree(small: bool) -> Job:
    """A complete binary tree, whose nodes are numbered level by level."""
    rows, depth = (200, 7) if small else (8192, 15)
    X, y, lambda_max = _regression(rows, 2**depth - 1)
    parents = (np.arange(X.shape[1]) - 1) // 2

    def norms(x: Array, t: Any) -> list[Array]:
        """Of each level's subtrees, from the root down, once those below have shrunk by `t`."""
        found, below = [], jnp.zeros(2**depth)
        for level in reversed(range(depth)):
            own = x[2**level - 1 : 2 ** (level + 1) - 1]
            found.append(jnp.sqrt(own**2 + (below**2).reshape(-1, 2).sum(1)))
            below = jnp.maximum(found[-1] - t, 0)
        return found[::-1]

    def prox(x: Array, step: Array, X: Array, y: Array, strength: Array) -> Array:
        t, factors = step * strength, []
        for norm in norms(x, t):
            above = jnp.repeat(factors[-1], 2) if factors else 1
            factors.append(above * (1 - t / jnp.maximum(norm, t)))
        return x * jnp.concatenate(factors)

    def objective(x: Array, X: Array, y: Array, strength: Array) -> Array:
        return (_residual(x, X, y) ** 2).mean() / 2 + strength * jnp.concatenate(norms(x, 0)).sum()

    def solve(solver: Any, X: Array, y: Array, strength: Array) -> Any:
        penalty = penalties.TreeNorm(strength, parents)
        return jp.minimize(losses.Squared(X, y), penalty, solver=solver)

    job = _least_squares(X, y, 0.05 * lambda_max)
    return job._replace(solve=solve, objective=objective, prox=prox)


def sparse_logistic(small: bool) -> Job:
    """By hand, `X` is the values and the column numbers of each row."""
    rows, columns, per_row = (1000, 200, 10) if small else (1_000_000, 200_000, 40)
    rng, band = np.random.default_rng(0), columns // per_row
    places = (rng.integers(band, size=(rows, per_row)) + band * np.arange(per_row)).astype(np.int32)
    values = rng.standard_normal((rows, per_row), np.float32)
    starts = np.arange(rows + 1) * per_row
    X = scipy.sparse.csr_array((values.ravel(), places.ravel(), starts), (rows, columns))
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.1)
    y = jnp.asarray(X @ truth > rng.logistic(size=rows), float)
    values, places = jnp.asarray(values), jnp.asarray(places)

    def times(x: Array, values: Array, places: Array) -> Array:
        return (values * x[places]).sum(1)

    def transposed(r: Array, values: Array, places: Array) -> Array:
        return jnp.zeros(columns).at[places].add(values * r[:, None]) / rows

    def gradient(x: Array, values: Array, places: Array, y: Array, _: Any) -> Array:
        return transposed(jax.nn.sigmoid(times(x, values, places)) - y, values, places)

    def objective(x: Array, values: Array, places: Array, y: Array, strength: Array) -> Array:
        z = times(x, values, places)
        return (jax.nn.softplus(z) - y * z).mean() + strength * jnp.abs(x).sum()

    def solve(solver: Any, X: Any, y: Array, strength: Array) -> Any:
        return jp.minimize(losses.Logistic(X, y), penalties.L1(strength), solver=solver)

    def gram(v: Array) -> Array:
        return transposed(times(v, values, places), values, places)

    start = jnp.zeros(columns)
    strength = 0.1 * jnp.abs(gradient(start, values, places, y, None)).max()
    return Job(
        data=(jp.linalg.SparseMatrix(X), y, strength),
        plain_data=(values, places, y, strength),
        nbytes=values.nbytes + places.nbytes,
        solve=solve,
        objective=objective,
        gradient=gradient,
        prox=lambda x, step, *data: _soft_threshold(x, step * data[-1]),
        start=start,
        lipschitz=_largest_eigenvalue(gram, columns) / 4,
    )


def classes(small: bool) -> Job:
    rows, columns, count = (300, 20, 10) if small else (50_000, 1000, 1000)
    X, rng = _correlated(rows, columns), np.random.default_rng(0)
    truth = rng.normal(size=(columns, count)) * (rng.random((columns, count)) < 5 / columns)
    y = jax.random.categorical(jax.random.key(1), X @ truth / 2)

    def gradient(x: Array, X: Array, y: Array, _: Any) -> Array:
        return X.T @ (jax.nn.softmax(X @ x) - jax.nn.one_hot(y, count)) / rows

    def objective(x: Array, X: Array, y: Array, strength: Array) -> Array:
        logs = jnp.take_along_axis(jax.nn.log_softmax(X @ x), y[:, None], axis=1)
        return -logs.mean() + strength * jnp.abs(x).sum()

    def solve(solver: Any, X: Array, y: Array, strength: Array) -> Any:
        loss = losses.Multinomial(X, y, num_classes=count)
        return jp.minimize(loss, penalties.L1(strength), solver=solver)

    start = jnp.zeros((columns, count))
    data = X, y, 0.1 * jnp.abs(gradient(start, X, y, None)).max()
    return Job(
        data=data,
        plain_data=data,
        nbytes=X.nbytes,
        solve=solve,
        objective=objective,
        gradient=gradient,
        prox=lambda x, step, X, y, strength: _soft_threshold(x, step * strength),
        start=start,
        lipschitz=_curvature(X) / 2,
    )


def covariance(small: bool) -> Job:
    size = 30 if small else 2000
    S = jnp.corrcoef(_correlated(2 * size, size), rowvar=False)
    S, strength = (S + S.T) / 2, jnp.asarray(0.1)

    def gradient(x: Array, S: Array, _: Array) -> Array:
        inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(x), True), jnp.eye(size))
        return S - (inverse + inverse.T) / 2

    def objective(x: Array, S: Array, strength: Array) -> Array:
        penalty = strength * (jnp.abs(x) * (1 - jnp.eye(size))).sum()
        return (S * x).sum() - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(x))).sum() + penalty

    return Job(
        data=(S, strength),
        plain_data=(S, strength),
        nbytes=S.nbytes,
        solve=lambda solver, S, strength: graphical_lasso(S, strength, solver=solver),
        objective=objective,
        gradient=gradient,
        prox=lambda x, step, S, strength: _soft_threshold(x, step * strength * (1 - jnp.eye(size))),
        start=jnp.eye(size),
        # The curvature is ‖X⁻¹‖², and the solution's inverse is `S` with shrunken entries.
        lipschitz=_largest_eigenvalue(lambda v: S @ v, size) ** 2,
    )


JOBS = {
    "time/lasso": lasso,
    "time/sparse-logistic": sparse_logistic,
    "time/tree": tree,
    "time/strengths": strengths,
    "time/classes": classes,
    "time/graphical-lasso": covariance,
}
