"""A linear function together with the transpose that its author gave it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Layout, PyTree, inner, is_traced, random_probe, vary, varying_axes

Product = Callable[[Array], Array]

# A callback may work in single precision whatever the type of its result.
ADJOINT_TOLERANCE = {4: 5e-4, 8: 5e-6}


def with_transpose(forward: Product, backward: Product, zeros: Array, v: Array) -> Array:
    """`forward(v)`, whose derivatives in `v` only call the two. `zeros` are like the result.

    JAX takes a custom transpose only for a linear solve. With `S = [[0, Aᵀ], [A, 0]]`, the
    symmetric system `[[0, I], [I, −S]]` has the inverse `[[S, I], [I, 0]]`, which holds `A`. As a
    true system, it keeps derivatives of any order right, in the arrays that `A` uses too.
    """
    if not is_traced(v):
        return forward(v)
    if v.ndim != 1 or zeros.ndim != 1:
        flat = partial(_on_entries, forward, v.shape), partial(_on_entries, backward, zeros.shape)
        return with_transpose(*flat, zeros.ravel(), v.ravel()).reshape(zeros.shape)
    p = len(v)

    def system(unknowns: Array) -> Array:
        u, w = unknowns
        return jnp.stack([w, u - jnp.concatenate([backward(w[p:]), forward(w[:p])])])

    # Each of these leaves out the block of `S` whose result is never read.
    def solve(_: object, rhs: Array) -> Array:
        b, c = rhs
        return jnp.stack([jnp.concatenate([c[:p], c[p:] + forward(b[:p])]), b])

    def transposed(_: object, rhs: Array) -> Array:
        b, c = rhs
        return jnp.stack([jnp.concatenate([c[:p] + backward(b[p:]), c[p:]]), b])

    rhs = jnp.pad(jnp.concatenate([v.astype(zeros.dtype), zeros])[None], ((0, 1), (0, 0)))
    return lax.custom_linear_solve(system, rhs, solve, transposed, symmetric=True)[0, p:]


def _on_entries(product: Product, shape: tuple[int, ...], v: Array) -> Array:
    return product(v.reshape(shape)).ravel()


def adjoint_errors(forward: Product, backward: Product, x: Array, r: Array) -> tuple[Array, Array]:
    """The relative errors of `backward` as the transpose, and as the conjugate transpose.

    This is the dot-product test, on random vectors like `x` and `r`.
    """
    x, r = random_probe(x, 1), random_probe(r, 3)
    image, adjoint = lax.stop_gradient((forward(x), backward(r)))
    # Random terms add up to about the root of their squares, and so do their rounding errors.
    size = jnp.linalg.norm(image) + jnp.linalg.norm(adjoint) + jnp.finfo(x.dtype).tiny

    def error(r: Array, adjoint: Array) -> Array:
        return jnp.abs(inner(r, image).real - inner(adjoint, x).real) / size

    return error(r, adjoint), error(r.conj(), adjoint.conj())


@partial(jax.jit, static_argnums=1)
def is_affine(function: Callable[[PyTree], PyTree], domain: Layout) -> Array:
    """Whether a function passes that test with its own derivative at zero."""
    zeros = domain.zeros()

    def flat(x: Array) -> Array:
        image = function(domain.unflatten(x))
        return Layout.of(image).flatten(image)

    at_zero, backward = jax.vjp(flat, vary(zeros, varying_axes(function)))
    size = 1 + jnp.abs(at_zero).max()  # a long probe loses no digits to the constant
    errors = adjoint_errors(
        lambda x: (flat(size * x) - at_zero) / size, lambda r: backward(r)[0], zeros, at_zero
    )
    return errors[0] <= ADJOINT_TOLERANCE[zeros.dtype.itemsize]
