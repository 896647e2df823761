"""A linear function together with the transpose that its author gave it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import inner, is_traced, random_bits, vary, varying_axes

Product = Callable[[Array], Array]


def with_transpose(forward: Product, backward: Product, zeros: Array, v: Array) -> Array:
    """`forward(v)`, whose derivatives in `v` only call the two. `zeros` are like the result.

    JAX takes a custom transpose only for a linear solve. With `S = [[0, Aᵀ], [A, 0]]`, the
    symmetric system `[[0, I], [I, −S]]` has the inverse `[[S, I], [I, 0]]`, which holds `A`. As a
    true system, it keeps derivatives of any order right, in the arrays that `A` uses too.
    """
    if not is_traced(v):
        return forward(v)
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


def adjoint_errors(forward: Product, backward: Product, x: Array, r: Array) -> tuple[Array, Array]:
    """The relative errors of `backward` as the transpose, and as the conjugate transpose.

    This is the dot-product test, on random vectors like `x` and `r`.
    """
    x, r = _probe(x, 1), _probe(r, 3)
    image, adjoint = lax.stop_gradient((forward(x), backward(r)))
    # Random terms add up to about the root of their squares, and so do their rounding errors.
    size = jnp.linalg.norm(image) + jnp.linalg.norm(adjoint) + jnp.finfo(x.dtype).tiny

    def error(r: Array, adjoint: Array) -> Array:
        return jnp.abs(inner(r, image).real - inner(adjoint, x).real) / size

    return error(r, adjoint), error(r.conj(), adjoint.conj())


def _probe(like: Array, seed: int) -> Array:
    """Entries of either sign and a size near 1, so that none goes untested."""

    def draw(seed: int) -> Array:
        bits = random_bits(jnp.uint32(seed), like.size)
        sizes = 0.5 + (bits >> 8).astype(jnp.finfo(like.dtype).dtype) / 2**24
        return jnp.where(bits & 1 == 0, sizes, -sizes)

    probe = lax.complex(draw(seed), draw(seed + 1)) if jnp.iscomplexobj(like) else draw(seed)
    return vary(probe, varying_axes(like))
