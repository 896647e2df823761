"""Proximal forms of stochastic gradient descent and of Adam."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprox._base import (
    PyTree,
    as_reals,
    common_dtype,
    concatenate,
    inspectable,
    keeping_shardings,
    require,
)
from jaxprox.optim._transformation import Optimizer, Rate, Step, checked_penalty, transformation
from jaxprox.penalties import Metric, Penalty, by_part, step_in_metric
from jaxprox.prox import safe_sqrt, scaled, squared_modulus


def prox_sgd(
    learning_rate: Rate,
    penalty: Any,
    momentum: ArrayLike | None = None,
    *,
    max_grad_norm: ArrayLike | None = None,
    weight_decay: Rate = 0.0,
    penalty_schedule: Rate | None = None,
) -> Optimizer:
    """`m ← momentum · m + g`, then `x ← prox(x − rate · m, rate · Σ_i momentumⁱ)`.

    Momentum adds up past gradients, so the prox takes as many times the penalty. Without a penalty
    it is `optax.sgd`.

    With `max_grad_norm`, a step scales both `g` and the penalty by `min(1, max_grad_norm / ‖g‖₂)`,
    where the norm is over all parameters. So a fixed point is still an optimum.

    `weight_decay` takes `rate · weight_decay · x` from `x` before each step, as `optax.adamw` does.
    `penalty_schedule` is an optax schedule by which the penalty is multiplied, as for a warm-up.
    Constraints hold even where it is 0.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = prox_sgd(0.5, L1(1.0)), jnp.array([3.0, 0.25])
    >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist()
    [2.0, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", parts II and III.
    """
    _check_max_grad_norm(max_grad_norm)
    options: dict[str, Any] = {"weight_decay": weight_decay, "penalty_schedule": penalty_schedule}
    if momentum is None:

        def plain(step: Step, _: None) -> tuple[PyTree, None]:
            return step.along(step.gradient, step.rate * _clip_factor(step, max_grad_norm)), None

        return transformation(learning_rate, penalty, plain, **options)
    _check_decay("momentum", momentum)

    def rule(step: Step, memory: tuple[PyTree, Array]) -> tuple[PyTree, tuple[PyTree, Array]]:
        mean, weight = memory
        factor = _beside(weight, _clip_factor(step, max_grad_norm))
        weight = _beside(weight, momentum) * weight + factor
        mean = jax.tree.map(lambda m, g: m + scaled(g - m, factor / weight), mean, step.gradient)
        return step.along(mean, step.rate.astype(weight.dtype) * weight), (mean, weight)

    def start(x: PyTree) -> tuple[PyTree, Array]:
        return optax.tree.zeros_like(x), jnp.zeros(())

    return transformation(learning_rate, penalty, rule, start, **options)


def prox_adam(
    learning_rate: Rate,
    penalty: Any,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    *,
    max_grad_norm: ArrayLike | None = None,
    weight_decay: Rate = 0.0,
    penalty_schedule: Rate | None = None,
) -> Optimizer:
    """`x ← argmin_v ⟨m, v⟩ + Σ_j d_j (v_j − x_j)² / (2 · rate) + penalty(v)`.

    `m` and `s` are Adam's averages of the gradient and of its square, and
    `d_j = max(√s_j + eps, |∂penalty / ∂x_j|)`. The prox is taken in that metric, so a fixed point
    is an optimum, and the penalty moves a weight by at most about `rate` in a step. Without a
    penalty it is `optax.adamw`. The keywords are those of `prox_sgd`.

    The entries that the penalty couples share their largest `d`. Those are the entries of a group
    or of a slice along an `axis`. Any other penalty that is not separable couples all its entries.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = prox_adam(1.0, L1(1.0)), jnp.array([3.0, 3.0, 0.5])
    >>> updates, _ = optimizer.update(jnp.array([2.0, 0.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).round(3).tolist()
    [1.5, 2.0, 0.0]

    Reference: Kingma and Ba, "Adam: A Method for Stochastic Optimization".
    """
    penalty = checked_penalty(penalty)
    _check_decay("b1", b1)
    _check_decay("b2", b2)
    require(inspectable(as_reals(eps, "eps"))[1] > 0, "eps must be above 0.")
    _check_max_grad_norm(max_grad_norm)

    # Only a state made with `max_grad_norm` has a third entry: the mean of the clip factors, with
    # the weights of the mean gradient. It scales the penalty.
    def rule(step: Step, memory: tuple[PyTree, ...]) -> tuple[PyTree, tuple[PyTree, ...]]:
        factor = _clip_factor(step, max_grad_norm)
        gradient = jax.tree.map(lambda g: scaled(g, factor), step.gradient)
        first = _decayed(memory[0], gradient, b1)
        second = _decayed(memory[1], jax.tree.map(squared_modulus, gradient), b2)
        factors = [_decayed(_beside(factor, mean), factor, b1) for mean in memory[2:]]
        weight = _unbiased(factors[0], b1, step.number) if factors else factor
        # A power of two so small stands for no penalty, and cancels exactly against the gain.
        weight *= jnp.maximum(step.factor, 2.0**-60).astype(weight.dtype)
        step_of = Partial(_adam_step, step.rate, weight, b2, eps, step.number)
        metric = Metric(_unbiased(1 / weight, b1, step.number), step_of)
        return _step_in_metric(metric, penalty, step.x, first, second), (first, second, *factors)

    def start(x: PyTree) -> tuple[PyTree, ...]:
        moments = optax.tree.zeros_like(x), optax.tree.zeros_like(jax.tree.map(squared_modulus, x))
        return moments if max_grad_norm is None else (*moments, jnp.zeros(()))

    options: dict[str, Any] = {"weight_decay": weight_decay, "penalty_schedule": penalty_schedule}
    return transformation(learning_rate, penalty, rule, start, **options)


def _check_decay(name: str, value: Any) -> None:
    value = inspectable(as_reals(value, name))[1]
    require((value >= 0) & (value < 1), f"{name} must be at least 0 and below 1.")


def _check_max_grad_norm(value: ArrayLike | None) -> None:
    if value is None:
        return
    message = "max_grad_norm must be one number above 0, or None for no clipping."
    if (number := inspectable(as_reals(value, "max_grad_norm"))[1]).ndim:
        raise ValueError(message)
    require(number > 0, message)


def _clip_factor(step: Step, max_grad_norm: ArrayLike | None) -> Array:
    """`min(1, max_grad_norm / ‖gradient‖₂)`, in the type of the rate."""
    if max_grad_norm is None:
        return jnp.ones_like(step.rate)
    return _shrinkage_to(_beside(step.rate, max_grad_norm), step.gradient)


@jax.jit
def _shrinkage_to(radius: Array, tree: PyTree) -> Array:
    sizes = [jnp.abs(leaf).astype(radius.dtype) for leaf in jax.tree.leaves(tree)]
    # The squares of an exploding gradient overflow, so they are taken in units of the largest.
    unit = jax.lax.stop_gradient(concatenate([size.max(initial=1) for size in sizes]).max())
    norm = safe_sqrt(concatenate([jnp.square(size / unit).sum() for size in sizes]).sum())
    within = norm <= radius / unit
    return jnp.where(within, 1, radius / unit / jnp.where(within, 1, norm))


def _decayed(mean: PyTree, new: PyTree, decay: Any) -> PyTree:
    return jax.tree.map(lambda m, a: _beside(m, 1 - decay) * a + _beside(m, decay) * m, mean, new)


def _unbiased(mean: PyTree, decay: ArrayLike, number: Array) -> PyTree:
    decay = jnp.asarray(decay, common_dtype(decay, 1.0))
    return optax.tree.bias_correction(mean, decay, number.astype(decay.dtype))


def _beside(array: Array, number: ArrayLike) -> Array:
    return jnp.asarray(number, array.dtype)


def _adam_step(
    rate: Array, weight: Array, b2: Array, eps: Array, number: Array, second: Array, bound: Array
) -> Array:
    """The step of a penalty that counts `weight` times.

    Adam's own step is `rate / eps` where there has been no gradient, and a prox that long would
    erase the entry. So the metric is at least `bound`, the size of the penalty's derivative.
    """
    rate, weight, eps, bound = (_beside(second, a) for a in (rate, weight, eps, bound))
    root = jnp.sqrt(_unbiased(second, b2, number))
    return rate * weight / jnp.maximum(root + eps, weight * bound)


@partial(keeping_shardings, like=2)
@jax.jit
def _step_in_metric(metric: Metric, penalty: Penalty, *trees: PyTree) -> PyTree:
    return by_part(partial(step_in_metric, metric), penalty, *trees)
