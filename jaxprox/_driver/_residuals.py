"""How far a primal-dual iterate is from the optimum.

For the `Multipliers` of `x`, convexity gives `objective(x) − optimum ≤ ε + ⟨r, x − x*⟩`, with

    ε = Σ h_i(K_i x − b_i) − h_i(z_i) − ⟨y_i, K_i x − b_i − z_i⟩,   r = ∇f(x) + u + Σ K_iᵀ y_i.

`ε` is known. The last term is estimated by a Newton step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import inner, minimal_residual, random_probe, sums
from jaxprox._driver._certificate import Assessment
from jaxprox._driver._solution import History
from jaxprox.losses import Point
from jaxprox.solvers import FlatTerm, Level, Multipliers, Splitting

_SAFETY = 10  # a Newton decrement has to beat what is left of the tolerance by this much
_STRICTNESS = 4  # and a constraint the tolerance itself
_MAX_STEPS = 200
_FAR = 1e3  # times the length of `x` may the optimum lie, until so many steps find nothing
_STANDSTILL = 256  # roundings of `x`
_ROUNDINGS, _VANISHING = 16, 0.003


class _Share(NamedTuple):
    """A term's part in the objective and in `ε`, at the nearest point that meets its constraint.

    Attributes:
        excess: The value less any constant.
        violation: The way from that point to `K x − b`.
        price: About how much the objective gains by it.
    """

    value: Array
    excess: Array
    slack: Array
    size: Array
    violation: Array
    price: Array


def _share(term: FlatTerm, x: Array, y: Array, z: Array, sigma: Array) -> _Share:
    image, h, layout = term.map(x), term.penalty.penalty, term.penalty.layout
    # So short a step leaves a finite term alone, unless its strength is overwhelming.
    short = jnp.finfo(x.dtype).eps ** 2 / sigma.max()
    nearest = term.penalty.prox(image, short) if h._is_valued else z
    excess, at_z = (h._above_least(layout.unflatten(v)).astype(x.dtype) for v in (nearest, z))
    violation = image - nearest
    tangent, size, price = sums(y * (image - z), jnp.abs(y * image), jnp.abs(y * violation))
    slack = excess - at_z - tangent
    return _Share(term.penalty(nearest), excess, slack, size, violation, price)


def _relative_violation(
    term: FlatTerm, share: _Share, sigma: Array, x: Array, typical: Array, floor: Array
) -> Array:
    """Beside what the rows make of the entries of `x`, or of `typical` ones if those vanish."""
    rows = jnp.stack([share.violation, term.linear(random_probe(x, 1) * x)])
    violation, sizes = jnp.abs(rows * jnp.sqrt(sigma)[None])
    sizes = jnp.maximum(sizes, sizes.max() / 4)  # a row may miss the large entries of `x`
    return (violation / (jnp.clip(sizes, _VANISHING * typical, typical) + floor)).max()


def assess(split: Splitting, point: Point, state: Any, tol: Array) -> Assessment:
    objective, at, x, eps = split.objective, state.multipliers, point.x, jnp.finfo(tol.dtype).eps
    shares = [
        _share(t, x, *own) for t, *own in zip(split.terms, at.y, at.z, at.dual_steps, strict=True)
    ]
    residual, of_g = split.transposed(at.y, point.gradient + at.u), objective.penalty(x)
    value = point.value + sum((share.value for share in shares), of_g)
    penalty = sum((share.excess for share in shares), of_g)
    curvature = state.steps.curvature * state.steps.diagonal
    length, squared, pull, energy, depth, work = sums(
        at.metric * x**2,
        residual**2 / at.metric,
        (point.gradient**2 + at.u**2) / at.metric,
        curvature * x**2,
        point.gradient**2 / curvature / 2,
        jnp.abs(point.gradient * x),
    )

    scale = objective.loss.scale(point, penalty)
    scale = jnp.clip(jnp.abs(value + objective.loss.constant()), scale / 8, scale)
    if objective.loss.may_hide_a_constant:  # these sizes hold none
        scale = jnp.minimum(scale, jnp.abs(penalty) + jnp.fmin(depth, work) + tol * energy)
    if not all(term.penalty.penalty._is_valued for term in split.terms):
        scale += sum(share.size for share in shares)
    # No relative accuracy exists at an optimum of zero, so there rounding has the last word.
    rounding = point.rounding + eps * sum((share.size for share in shares), jnp.abs(penalty))
    sizes = sum((share.size for share in shares), work)
    zero = _ROUNDINGS * eps * (sizes + _ROUNDINGS * eps * (length + pull + state.drop))
    allowed = jnp.where(scale <= zero / tol, jnp.maximum(zero, tol * scale), tol * scale)

    noise = (_ROUNDINGS * eps) ** 2 * (pull + state.drop) + jnp.finfo(x.dtype).tiny
    floor = jnp.where(length <= noise, noise / tol**2, 0)  # a solution of 0 has no size of its own
    typical = jnp.sqrt(length / x.size), jnp.sqrt(floor / x.size)
    triples = zip(split.terms, shares, at.dual_steps, strict=True)
    worst = jnp.stack([_relative_violation(*triple, x, *typical) for triple in triples]).max()
    infeasibility = _STRICTNESS * worst / tol
    known = sum((jnp.maximum(share.slack, 0) + share.price for share in shares), 0 * value)
    known = jnp.where(infeasibility <= 1, known, jnp.maximum(known, infeasibility * allowed))
    known = jnp.where(state.is_certified, known, jnp.inf)
    radius = jnp.sqrt(length + squared)

    def estimate(stalled: Array) -> Array:
        return _newton_gains_little(
            split, point, at, residual, radius, eps * jnp.sqrt(pull), allowed - known
        )

    def is_infeasible(stalled: Array) -> Array:
        reach = jnp.where(stalled, eps**-0.25, eps**-0.5)
        violated = (infeasibility > 1) & state.is_certified
        return violated & _none_feasible_within(split, x, at, shares, reach)

    moved = jnp.sqrt(inner(at.metric, (x - state.anchor.x) ** 2))
    gaps = [jnp.abs(term.map(x) - z).max() for term, z in zip(split.terms, at.z, strict=True)]
    optimality = jnp.stack([jnp.abs(residual).max(), *gaps]).max()
    error = known + radius * jnp.sqrt(squared)
    constrains = not all(term.penalty.penalty._is_finite for term in split.terms)
    return Assessment(
        found=History(value, optimality, error),
        level=Level(value, penalty, scale, rounding),
        proven=jnp.bool_(False),
        moves=moved > _STANDSTILL * eps * jnp.sqrt(length),
        is_bound=False,
        wants_estimate=known <= allowed / 1.25,
        estimate=estimate,
        is_infeasible=is_infeasible if constrains else None,
        is_finite=jnp.isfinite(point.value + point.rounding + optimality) & ~jnp.isnan(value),
    )


def _newton_gains_little(
    split: Splitting,
    point: Point,
    at: Multipliers,
    residual: Array,
    radius: Array,
    noise: Array,
    allowed: Array,
) -> Array:
    """Whether `⟨r, x − x*⟩ ≤ allowed`, judged by a Newton step on the augmented Lagrangian.

    The part of `r` that the step explains counts by its decrement, and the rest by a distance.
    `noise` is the rounding error of `r`.
    """
    hessian, (of_g, *faces) = split.objective.loss.hessian(point), split.faces(point.x, at)

    def system(v: Array) -> Array:
        images = (term.linear(v) for term in split.terms)
        moves = [s * (w - face(w)) for s, w, face in zip(at.dual_steps, images, faces, strict=True)]
        return split.transposed(moves, hessian(v) + at.metric * (v - of_g(v)))

    def verdict(step: Array, rest: Array, steps: Array) -> tuple[Array, Array]:
        """Whether it passes, and whether it fails."""
        left = allowed - _SAFETY * jnp.abs(inner(rhs, step)) / 2
        reach = jnp.where(steps < _MAX_STEPS, _FAR * radius, radius)
        return reach * jnp.maximum(rest - noise, 0) <= left, ~(left >= 0) | (steps >= _MAX_STEPS)

    root, eps = lax.rsqrt(at.metric), jnp.finfo(radius.dtype).eps
    rhs = root * residual
    found = minimal_residual(
        lambda v: root * system(root * v), rhs, lambda *now: jnp.logical_or(*verdict(*now)), 4 * eps
    )
    return verdict(*found)[0]


def _none_feasible_within(
    split: Splitting, x: Array, at: Multipliers, shares: list[_Share], reach: Array
) -> Array:
    """Whether no point within `reach` times the length of `x` meets all constraints.

    Half the squared violation is convex, so it cannot fall faster than its projected gradient says.
    """
    weighted = [sigma * share.violation for sigma, share in zip(at.dual_steps, shares, strict=True)]
    squared = sum(inner(w, share.violation) for w, share in zip(weighted, shares, strict=True))
    moved, eps = x - split.transposed(weighted, 0) / at.metric, jnp.finfo(x.dtype).eps
    move = x - split.prox(moved, eps**2 / at.metric)
    slope, length = sums(at.metric * move**2, at.metric * x**2)
    slope = jnp.sqrt(slope) + eps * jnp.sqrt(length)
    return squared / 2 > reach * slope * jnp.sqrt(length + squared)
