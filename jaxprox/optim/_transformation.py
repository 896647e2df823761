"""From a rule that gives the next parameters to an optax transformation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import (
    SET_APART,
    PyTree,
    as_reals,
    check_numeric,
    common_dtype,
    integers_among_floats,
    keeping_shardings,
    nonnegative,
    real_dtype,
)
from jaxprox.optim._rounding import dithered, is_half_precision, updates_to
from jaxprox.penalties import Penalty, as_penalty, by_part

Rate: TypeAlias = optax.ScalarOrSchedule
Optimizer: TypeAlias = optax.GradientTransformationExtraArgs


class ProximalState(NamedTuple):
    count: Array  # type: ignore[assignment]
    memory: PyTree


class Step(NamedTuple):
    """What a rule sees. Arrays have at least single precision, and `number` starts at 1.

    The penalty counts `factor` times.
    """

    penalty: Penalty
    x: PyTree
    gradient: PyTree
    rate: Array
    number: Array
    extra: dict[str, Any]
    factor: Array

    def along(self, direction: PyTree, length: Array) -> PyTree:
        """`prox(x − length · direction, length)`."""
        return _proximal_step(self.penalty, self.x, direction, length, self.factor)


def transformation(
    learning_rate: Rate,
    penalty: Any,
    rule: Callable[[Step, PyTree], tuple[PyTree, PyTree]],
    start: Callable[[PyTree], PyTree] = lambda x: None,
    from_memory: Callable[[Penalty], bool] = lambda part: False,
    weight_decay: Rate = 0.0,
    penalty_schedule: Rate | None = None,
) -> Optimizer:
    """`x, memory = rule(step, memory)`, from `memory = start(x)`.

    `from_memory(penalty)` says that the part with that penalty does not depend on `step.x`, so that
    its rounding errors do not add up.
    """
    penalty, rate_at = checked_penalty(penalty), as_schedule(learning_rate, "learning_rate")
    decay_at = as_schedule(weight_decay, "weight_decay")
    factor_at = as_schedule(
        1.0 if penalty_schedule is None else penalty_schedule, "penalty_schedule"
    )

    def change(number: Array, part: Penalty, new: PyTree, old: PyTree) -> PyTree:
        if any(map(is_half_precision, jax.tree.leaves(old))) and not from_memory(part):
            new = dithered(new, old, part, number)
        return updates_to(new, old, part)

    def init(params: PyTree) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32), start(widened(params)))

    def update(
        updates: PyTree, state: ProximalState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("A proximal step needs the parameters: update(grads, state, params).")
        x, count = widened(params), optax.safe_increment(state.count)
        if not jax.tree.leaves(x):  # all are masked
            return updates, state
        schedules = rate_at, decay_at, factor_at
        rate, decay, factor = (jnp.asarray(at(state.count), real_dtype(x)) for at in schedules)
        if not isinstance(weight_decay, int | float) or weight_decay:
            x = jax.tree.map(lambda a: a - (rate * decay).astype(a.dtype) * a, x)
        step = Step(penalty, x, like(updates, x), rate, count, extra, factor)
        new, memory = rule(step, state.memory)
        updates = by_part(partial(change, count), penalty, new, params)
        return updates, ProximalState(count, like(memory, state.memory))

    return Optimizer(init, update)


def checked_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, jax.Array):
        raise TypeError(
            "penalty must be one of jaxprox.penalties, not an array. optax.inject_hyperparams "
            'takes a penalty for a schedule unless it is given static_args="penalty".'
        )
    return as_penalty(penalty)


def as_schedule(rate: Rate, name: str) -> Callable[[Array], Any]:
    if callable(rate):
        return rate
    if (number := as_reals(rate, name)).ndim:
        raise ValueError(f"{name} must be one number or a schedule, not shape {number.shape}.")
    nonnegative(number, name)
    return lambda count: number


@partial(keeping_shardings, like=1)
@jax.jit
def _proximal_step(
    penalty: Penalty, x: PyTree, direction: PyTree, step: Array, factor: Array
) -> PyTree:
    moved = jax.tree.map(lambda a, d: a - step.astype(a.dtype) * d, x, direction)
    return by_part(
        lambda part, values: part.prox(values, step * factor.astype(step.dtype)), penalty, moved
    )


def widened(params: PyTree) -> PyTree:
    """The parameters, checked, and in at least single precision."""
    for path, leaf in jax.tree.leaves_with_path(params):
        check_numeric(leaf, "params", path)
    if integers := integers_among_floats(params, "params"):
        raise TypeError(
            f"{', '.join(integers)} must be floats, since an update of integers or booleans is "
            f"lost in rounding. {SET_APART}"
        )
    return jax.tree.map(lambda a: jnp.asarray(a, common_dtype(a, jnp.float32)), params)


def like(tree: PyTree, model: PyTree) -> PyTree:
    """`tree` in the types of `model`, and masked where that is."""

    def cast(wanted: Any, given: Any) -> Any:
        if _is_masked(wanted):
            return wanted
        if given is None:
            raise ValueError(f"A gradient is None where params has an array. {SET_APART}")
        return jnp.asarray(given, wanted.dtype)

    return jax.tree.map(cast, model, tree, is_leaf=_is_masked)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
