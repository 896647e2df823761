"""Proximal forms of stochastic gradient descent and of Adam."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprox._base import PyTree, as_reals, common_dtype, inspectable, require
from jaxprox.optim._transformation import (
    Optimizer,
    Rate,
    Step,
    check_decay,
    checked_penalty,
    proximal_step,
    transformation,
)
from jaxprox.penalties import Metric, Penalty, by_part, has_metric, parts_of, step_in_metric
from jaxprox.prox import squared_modulus


def prox_sgd(learning_rate: Rate, penalty: Any, momentum: ArrayLike | None = None) -> Optimizer:
    """`m ← momentum · m + g`, then `x ← prox(x − rate · m, rate · Σ_i momentumⁱ)`.

    Momentum adds up past gradients, so the prox takes as many times the penalty. Without a penalty
    it is `optax.sgd`.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = prox_sgd(0.5, L1(1.0)), jnp.array([3.0, 0.25])
    >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist()
    [2.0, 0.0]

    Reference: Wright, "Optimization Algorithms in Machine Learning", parts II and III.
    """
    penalty = checked_penalty(penalty)
    if momentum is None:

        def plain(step: Step, _: None) -> tuple[PyTree, None]:
            return proximal_step(penalty, step.x, step.gradient, step.rate), None

        return transformation(learning_rate, penalty, plain)
    check_decay("momentum", momentum)

    def rule(step: Step, memory: tuple[PyTree, Array]) -> tuple[PyTree, tuple[PyTree, Array]]:
        mean, weight = memory[0], _beside(memory[1], momentum) * memory[1] + 1
        mean = jax.tree.map(lambda m, g: m + (g - m) / weight.astype(m.dtype), mean, step.gradient)
        length = step.rate.astype(weight.dtype) * weight
        return proximal_step(penalty, step.x, mean, length), (mean, weight)

    def start(x: PyTree) -> tuple[PyTree, Array]:
        return optax.tree.zeros_like(x), jnp.zeros(())

    return transformation(learning_rate, penalty, rule, start)


def prox_adam(
    learning_rate: Rate,
    penalty: Any,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
) -> Optimizer:
    """`x ← argmin_v ⟨m, v⟩ + Σ_j (√s_j + eps) (v_j − x_j)² / (2 · rate) + penalty(v)`.

    `m` and `s` are Adam's averages of the gradient and of its square. The prox is taken in that
    metric, so a fixed point is an optimum. Without a penalty it is `optax.adam`.

    It takes the separable penalties: `L1`, `ElasticNet`, `SquaredL2`, `Box`, `Bounded`, `MCP`,
    `SCAD`, `GroupL2` and `SparseGroup`. The entries of a group share its largest `s`. A penalised
    entry that has had no gradient yet has a very long step, and goes straight to zero.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = prox_adam(1.0, L1(1.0)), jnp.array([3.0, 3.0])
    >>> updates, _ = optimizer.update(jnp.array([2.0, 0.25]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).round(3).tolist()
    [1.5, 0.0]

    Reference: Kingma and Ba, "Adam: A Method for Stochastic Optimization".
    """
    penalty = checked_penalty(penalty)
    for part in parts_of(penalty):
        if not has_metric(part):
            raise TypeError(
                f"{type(part).__name__} has no prox in Adam's metric, and the plain prox would "
                "lead to another optimum. Use prox_sgd for that part, with optax.partition."
            )
    check_decay("b1", b1)
    check_decay("b2", b2)
    require(inspectable(as_reals(eps, "eps"))[1] > 0, "eps must be above 0.")

    def rule(step: Step, memory: tuple[PyTree, PyTree]) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        first = _decayed(memory[0], step.gradient, b1)
        second = _decayed(memory[1], jax.tree.map(squared_modulus, step.gradient), b2)
        step_of = Partial(_adam_step, step.rate, b2, eps, step.number)
        metric = Metric(_unbiased(jnp.ones_like(step.rate), b1, step.number), step_of)
        return _step_in_metric(metric, penalty, step.x, first, second), (first, second)

    def start(x: PyTree) -> tuple[PyTree, PyTree]:
        return optax.tree.zeros_like(x), optax.tree.zeros_like(jax.tree.map(squared_modulus, x))

    return transformation(learning_rate, penalty, rule, start)


def _decayed(mean: PyTree, new: PyTree, decay: Any) -> PyTree:
    return jax.tree.map(lambda m, a: _beside(m, 1 - decay) * a + _beside(m, decay) * m, mean, new)


def _unbiased(mean: PyTree, decay: ArrayLike, number: Array) -> PyTree:
    decay = jnp.asarray(decay, common_dtype(decay, 1.0))
    return optax.tree.bias_correction(mean, decay, number.astype(decay.dtype))


def _beside(array: Array, number: ArrayLike) -> Array:
    return jnp.asarray(number, array.dtype)


def _adam_step(rate: Array, b2: Array, eps: Array, number: Array, second: Array) -> Array:
    return _beside(second, rate) / (jnp.sqrt(_unbiased(second, b2, number)) + _beside(second, eps))


@jax.jit
def _step_in_metric(metric: Metric, penalty: Penalty, *trees: PyTree) -> PyTree:
    return by_part(partial(step_in_metric, metric), penalty, *trees)
