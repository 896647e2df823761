"""Accelerated proximal gradient on a quadratic model: the inner solver for any penalty."""

from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import divided, sums, while_loop
from jaxprox.penalties import FlatPenalty, Separable
from jaxprox.quadratic._stopping import Goal

STEPS_PER_SWEEP = 4


class Hessian(Protocol):
    _block: ClassVar[int]

    def matvec(self, v: Array) -> Array: ...
    def diagonal(self) -> Array: ...


class _Progress(NamedTuple):
    """Moves are measured from the start, and `product` is the model's curvature times `move`."""

    x: Array
    product: Array
    last_move: Array
    last_product: Array
    lipschitz: Array
    streak: Array
    steps: Array
    done: Array


def proximal_descent(
    model: Hessian,
    penalty: Separable | FlatPenalty,
    start: Array,
    gradient: Array,
    goal: Goal,
    budget: Array,
) -> tuple[Array, Array, Array]:
    """At most `budget` steps from `start`, where the model has gradient `gradient`.

    Returns the point, whether it met the goal, and the model's gradient there. Negative curvature
    ends the descent.
    """
    metric = penalty.metric(model.diagonal())
    eps = jnp.finfo(start.dtype).eps

    def advance(old: _Progress) -> _Progress:
        streak = old.streak.astype(start.dtype)
        momentum = jnp.maximum(streak - 1, 0) / (streak + 2)
        move = old.x - start
        ahead = move + momentum * (move - old.last_move)
        ahead_product = old.product + momentum * (old.product - old.last_product)
        step = 1 / (old.lipschitz * metric)
        x = penalty.prox(start + (ahead - step * (gradient + ahead_product)), step)
        product = model.matvec(x - start)
        change = (x - start) - ahead
        length, curvature, energy, size, turn = sums(
            change * metric * change,
            change * (product - ahead_product),
            (x - start) * product,
            x * metric * x,
            change * metric * (x - old.x),
        )
        negligible = ~(length > (4 * eps) ** 2 * size)
        concave = (energy < 0) | (curvature < -(eps**0.5) * old.lipschitz * length)
        overshot = ~negligible & (curvature > old.lipschitz * length)
        rejected = overshot | (concave & (old.steps > 0)) | ~jnp.isfinite(energy)
        # After k steps the method has explored condition numbers up to about k².
        remaining = old.lipschitz * length * (old.steps.astype(start.dtype) + 2) ** 2 / 8
        accepted = _Progress(
            x=x,
            product=product,
            last_move=move,
            last_product=old.product,
            lipschitz=old.lipschitz,
            streak=jnp.where(turn < 0, 0, old.streak + 1),
            steps=old.steps + 1,
            done=negligible | concave | (remaining <= goal.allowance(energy / 2)),
        )
        retry = old._replace(
            lipschitz=jnp.maximum(1.5 * old.lipschitz, 1.1 * divided(curvature, length)),
            done=~overshot,
        )
        return optax.tree.where(rejected, retry, accepted)

    zero, none = jnp.zeros_like(start), jnp.int32(0)
    first = _Progress(start, zero, zero, zero, jnp.ones_like(zero[0]), none, none, jnp.bool_(False))
    last = while_loop(lambda at: ~at.done & (at.steps < budget), advance, first, model._block)
    return last.x, last.done, gradient + last.product


def wide_sweeps(
    model: Hessian, penalty: Separable, start: Array, gradient: Array, goal: Goal, sweeps: Array
) -> tuple[Array, Array]:
    """The JAX form of that many sweeps of coordinate descent."""
    return proximal_descent(model, penalty, start, gradient, goal, STEPS_PER_SWEEP * sweeps)[:2]
