"""Singular value thresholding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprox._base import as_floats, by_rows, matmul, vary, varying_axes
from jaxprox.prox._common import as_threshold, in_units, scaled, unit_of


def nuclear(x: ArrayLike, t: ArrayLike) -> Array:
    """`U max(Σ − t, 0) Vᴴ` for `x = U Σ Vᴴ`: the prox of `t` times the sum of singular values.

    The last two axes hold the matrices, of which there may be a stack. The derivatives of every
    order hold at repeated and zero singular values too.

    >>> nuclear([[3.0, 0.0], [0.0, 0.5]], 1.0).tolist()
    [[2.0, 0.0], [0.0, 0.0]]

    Reference: Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix
    Completion".
    """
    x = as_floats(x)
    t = as_threshold(t, x)
    if x.ndim < 2 or t.ndim != 0:
        raise ValueError(
            f"The nuclear norm takes a matrix and a number, not shapes {x.shape} and {t.shape}."
        )
    if x.ndim > 2:
        return jax.vmap(nuclear, (0, None))(x, t)
    return _threshold(x, t) if x.shape[0] >= x.shape[1] else _threshold(x.T, t).T


@jax.custom_jvp
def _threshold(tall: Array, t: Array) -> Array:
    left, values, right = jnp.linalg.svd(tall, full_matrices=False)
    return matmul(scaled(left, jnp.maximum(values - t, 0)[None]), right)


@_threshold.defjvp
def _threshold_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def nearby(tall: Array, t: Array) -> Array:
        unit = unit_of(tall)
        t = jnp.minimum(t / unit, 2 * tall.size)  # beyond every singular value, and finite
        return tall - scaled(_capped(in_units(tall, unit), lambda _: t)[0], unit)

    return _threshold(*primals), jax.jvp(nearby, primals, tangents)[1]


@jax.custom_jvp
def nuclear_norm(x: Array) -> Array:
    """The sum of the singular values. Its derivatives are those at the present numerical rank."""
    return jnp.linalg.svd(x, compute_uv=False).sum()


@nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    tall, d_tall = (a if a.shape[0] >= a.shape[1] else a.T for a in (*primals, *tangents))

    def below_the_rank(values: Array) -> Array:
        noise = 4 * len(tall) ** 0.5 * jnp.finfo(values.dtype).eps * values.max(initial=0)
        return jnp.where(values > noise, values, 1).min(initial=1) / 2

    capped, cap = _capped(in_units(tall, unit_of(tall)), below_the_rank)
    return nuclear_norm(*primals), (in_units(capped, cap).conj() * d_tall).real.sum()


def _capped(tall: Array, cap_of: Callable[[Array], Array]) -> tuple[Array, Array]:
    """`X` with its singular values `σ` capped at `t = cap_of(σ)`, and that `t`.

    It is `t X max(|X|, t)⁻¹` for `|X| = (XᴴX)^½`, written in fixed singular vectors. Those have no
    derivative at repeated values, but the matrix functions do: `max(a, b) = (a + b + |a − b|) / 2`.
    """
    fixed = lax.stop_gradient(tall)
    left, values, right = jnp.linalg.svd(fixed, full_matrices=False)
    t, identity = cap_of(values), jnp.eye(values.size, dtype=tall.dtype)
    change = matmul(tall - fixed, right.conj().T)  # zero, but not its derivatives
    cross = by_rows(values, matmul(left.conj().T, change))
    gram = by_rows(values**2, identity) + cross + cross.conj().T + matmul(change.conj().T, change)
    least, diagonal = scaled(identity, t**2), lax.stop_gradient(jnp.maximum(values, t))
    modulus = _square_root(matmul(gram - least, gram - least), jnp.abs(values**2 - t**2))
    floored = _square_root((gram + least + modulus) / 2, diagonal)

    def divide(_: Any, b: Array) -> Array:
        return in_units(b, jnp.where(diagonal == 0, 1, diagonal)[:, None])

    rhs = vary(scaled(identity, t), varying_axes(floored))
    factor = lax.custom_linear_solve(partial(matmul, floored), rhs, divide, divide)
    return matmul(matmul(scaled(left, values[None]) + change, factor), right), t


def _square_root(square: Array, roots: Array) -> Array:
    """`diag(roots)`, with the derivatives of the root of `square`, by Sylvester's equation."""
    roots = lax.stop_gradient(roots)
    sums = roots[:, None] + roots[None]

    def divide(_: Any, b: Array) -> Array:
        return in_units(b, jnp.where(sums == 0, 1, sums))

    return lax.custom_root(
        lambda root: matmul(root, root) - square,
        jnp.diag(roots).astype(square.dtype),
        solve=lambda _, root: root,
        tangent_solve=lambda system, b: lax.custom_linear_solve(system, b, divide, divide),
    )
