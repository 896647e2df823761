"""Mirror descent."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxprox._base import PyTree, check_choice, inspectable, require
from jaxprox.optim._descent import prox_sgd
from jaxprox.optim._transformation import Optimizer, Rate, Step, checked_penalty, transformation
from jaxprox.penalties import Penalty, as_one_array, by_part, parts_of, scalar


def mirror_descent(
    learning_rate: Rate, penalty: Any, geometry: Literal["euclidean", "entropic"] = "euclidean"
) -> Optimizer:
    """`x ← argmin_v ⟨g, v⟩ + D(v, x) / rate + penalty(v)`, for a Bregman distance `D`.

    With "euclidean", `D = ½‖v − x‖²`, which is `prox_sgd`. With "entropic", `D = Σ v log(v / x)`
    on each part whose penalty is `Simplex`, so that `x ← x · exp(−rate · g)`, rescaled. Those parts
    start above zero, and any others take Euclidean steps.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import Simplex
    >>> optimizer, x = mirror_descent(1.0, Simplex(), "entropic"), jnp.array([0.5, 0.5])
    >>> updates, _ = optimizer.update(jnp.log(jnp.array([3.0, 1.0])), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).round(2).tolist()
    [0.25, 0.75]

    Reference: Wright, "Optimization Algorithms in Machine Learning", part II.
    """
    check_choice("geometry", geometry, "euclidean", "entropic")
    if geometry == "euclidean":
        return prox_sgd(learning_rate, penalty)
    penalty = checked_penalty(penalty)
    if not any(_is_simplex(part) for part in parts_of(penalty)):
        raise TypeError('geometry="entropic" needs the penalty Simplex, on some part at least.')

    # The state holds logarithms, since an entry that an update rounded to zero could never return.
    def rule(step: Step, logs: PyTree) -> tuple[PyTree, PyTree]:
        logs = by_part(partial(_mirror_step, step), penalty, step.x, step.gradient, logs)
        return by_part(_from_mirror, penalty, logs), logs

    start = partial(by_part, _to_mirror, penalty)
    return transformation(learning_rate, penalty, rule, start, from_memory=_is_simplex)


def _is_simplex(penalty: Penalty) -> bool:
    return (polytope := penalty._polytope()) is not None and not polytope[1]


def _to_mirror(penalty: Penalty, x: PyTree) -> PyTree:
    if not _is_simplex(penalty):
        return jax.tree.map(jnp.copy, x)
    for leaf in jax.tree.leaves(x):
        require(inspectable(leaf)[1] > 0, "Entropic steps start above 0. Start from equal weights.")
    return jax.tree.map(jnp.log, x)


def _mirror_step(step: Step, penalty: Penalty, x: PyTree, gradient: PyTree, logs: PyTree) -> PyTree:
    if not _is_simplex(penalty):
        return step._replace(penalty=penalty, x=x).along(gradient, step.rate)
    logs = jax.tree.map(lambda a, g: a - step.rate.astype(a.dtype) * g, logs, gradient)
    moved, restore = as_one_array(logs)
    return restore(moved - jax.nn.logsumexp(moved))


def _from_mirror(penalty: Any, logs: PyTree) -> PyTree:
    if not _is_simplex(penalty):
        return logs
    return jax.tree.map(lambda a: scalar(penalty._polytope()[0], a, "total") * jnp.exp(a), logs)
