"""Linear scores with an intercept, which is the last row of the weights."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import conjugate_gradients, matmul
from jaxprox.linalg import Matrix, design_of

_MAX_FACTORISED, _CG_STEPS = 1024, 8


def scores_of(X: Matrix, linear: Array) -> Array:
    return X.matvec(linear[:-1]) + linear[-1:]


def adjoint(X: Matrix, rows: Array) -> Array:
    return jnp.vstack([X.rmatvec(rows), rows.sum(axis=0)])


def ridge_solver(X: Matrix) -> Callable[[Array, Array, Array], Array]:
    """`(a I + b XᵀX)⁻¹ rhs` as a function of `rhs`, `a` and `b`, where `X` has a column of ones."""
    (n, p), ones = X.shape, jnp.ones(X.shape[0], X.dtype)
    if p <= _MAX_FACTORISED and design_of(X).gram_cost() < np.inf:
        sums = X.rmatvec(ones)[:, None]
        gram = jnp.block([[design_of(X).gram(ones, False), sums], [sums.T, ones[:1, None] * n]])
        values, vectors = jnp.linalg.eigh(gram)
        values = jnp.maximum(values, jnp.finfo(X.dtype).eps * values[-1])[:, None]
        return lambda rhs, a, b: matmul(vectors, matmul(vectors.T, rhs) / (a + b * values))
    squares = design_of(X).square_sums(ones, False)
    diagonal = jnp.append(jnp.ones(p, X.dtype) if squares is None else squares, n)[:, None]

    def solve(rhs: Array, a: Array, b: Array) -> Array:
        def product(v: Array) -> Array:
            return a * v + b * adjoint(X, scores_of(X, v))

        return conjugate_gradients(
            product, rhs, a + b * diagonal, lambda at: at.steps >= _CG_STEPS
        ).x

    return solve
