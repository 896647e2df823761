"""Variance reduction for a loss that is the mean of finitely many terms."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxprox._base import PyTree, check_count, inspectable, require
from jaxprox.optim._transformation import Optimizer, Rate, Step, like, transformation


def saga(learning_rate: Rate, penalty: Any, num_batches: int) -> Optimizer:
    """`x ← prox(x − rate · (g − table[i] + mean(table)), rate)`, then `table[i] ← g`.

    The loss is the mean over `num_batches` fixed batches. Call `update(g, state, x, index=i)` with
    the gradient of a batch `i` drawn at random. The state holds a gradient for every batch. The
    rate `1 / (3 L)`, for the batches' largest Lipschitz constant `L`, converges without decay. A
    traced index out of range gives NaN.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = saga(1.0, L1(1.0), num_batches=10), jnp.zeros(2)
    >>> updates, _ = optimizer.update(jnp.array([-3.0, 0.5]), optimizer.init(x), x, index=7)
    >>> optax.apply_updates(x, updates).tolist()
    [2.0, 0.0]

    Reference: Defazio, Bach and Lacoste-Julien, "SAGA: A Fast Incremental Gradient Method with
    Support for Non-Strongly Convex Composite Objectives".
    """
    if isinstance(num_batches, jax.Array):
        raise TypeError(
            "num_batches must be a Python integer. Give optax.inject_hyperparams "
            'static_args=("penalty", "num_batches").'
        )
    check_count("num_batches", num_batches)

    def rule(step: Step, memory: tuple[PyTree, PyTree]) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        (table, mean), index = memory, inspectable(_needed(step, "index"))[1]
        if index.ndim or index.dtype.kind not in "iu":
            raise TypeError("index must be one integer, the number of the batch.")
        valid = require((index >= 0) & (index < num_batches), f"index must be below {num_batches}.")
        change = jax.tree.map(
            lambda g, known: jnp.where(valid, g - known[index], jnp.nan), step.gradient, table
        )
        x = step.along(optax.tree.add(change, mean), step.rate)
        # Written as an addition, the write follows the read, and XLA need not copy the table.
        table = jax.tree.map(lambda known, d: known.at[index].add(d), table, change)
        return x, (table, optax.tree.add_scale(mean, 1 / num_batches, change))

    def start(x: PyTree) -> tuple[PyTree, PyTree]:
        zero = optax.tree.zeros_like(x)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (num_batches, *a.shape)), zero), zero

    return transformation(learning_rate, penalty, rule, start)


def prox_svrg(learning_rate: Rate, penalty: Any) -> Optimizer:
    """`x ← prox(x − rate · (g − anchor_grads + full_grads), rate)`.

    Every pass or two, take the parameters as the anchor and compute `full_grads`, the gradient of
    the whole loss there. Call `update(g, state, x, anchor_grads=…, full_grads=…)`, where `g` and
    `anchor_grads` are gradients of one batch, at `x` and at the anchor. Unlike `saga` it stores
    nothing, and the batches need not be fixed.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x, g = prox_svrg(1.0, L1(1.0)), jnp.zeros(2), jnp.array([5.0, 5.0])
    >>> anchor = {"anchor_grads": g, "full_grads": jnp.array([-3.0, 0.5])}
    >>> updates, _ = optimizer.update(g, optimizer.init(x), x, **anchor)
    >>> optax.apply_updates(x, updates).tolist()
    [2.0, 0.0]

    Reference: Xiao and Zhang, "A Proximal Stochastic Gradient Method with Progressive Variance
    Reduction".
    """

    def rule(step: Step, _: None) -> tuple[PyTree, None]:
        anchor = like(_needed(step, "anchor_grads"), step.x)
        full = like(_needed(step, "full_grads"), step.x)
        direction = jax.tree.map(lambda g, a, f: g - a + f, step.gradient, anchor, full)
        return step.along(direction, step.rate), None

    return transformation(learning_rate, penalty, rule)


def _needed(step: Step, name: str) -> Any:
    if name not in step.extra:
        raise TypeError(f"This optimiser needs update(grads, state, params, {name}=...).")
    return step.extra[name]
