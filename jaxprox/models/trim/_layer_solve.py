"""The penalised problem of one layer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import Struct, jit_on_any_mesh, static
from jaxprox.models.trim._layer_loss import LayerLoss, Network, as_rows
from jaxprox.penalties import L1, GroupL2, Penalty
from jaxprox.solvers import LHAC, Problem

_LHAC = LHAC(order="cyclic")  # a layer outgrows the cache, so a random order is slow
_WINDOW = 10  # steps, over which progress is judged


class Layer(Struct):
    """The position of a leaf among the parameters, and the axis of its groups if it has any."""

    leaf: int = static()
    group_axis: int | None = static()


def penalty_of(strength: Any, group_axis: int | None) -> Penalty:
    return L1(strength) if group_axis is None else GroupL2(strength, None)


@jit_on_any_mesh
def solve_layer(
    network: Network, layer: Layer, strength: float, tol: float, steps: int
) -> tuple[Array, Array]:
    """The leaf after at most so many steps of LHAC, and whether it has stopped improving.

    `minimize` would look for a proof by the Hessian, which a ReLU's kinks never give, and which
    costs more than a short solve.
    """
    loss = LayerLoss.of(network, layer.leaf, layer.group_axis or 0)
    penalty = penalty_of(strength, layer.group_axis)
    start, live = _without_idle_weights(loss, penalty)
    problem = Problem(loss._replace(live=live), penalty)

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        old, taken, _ = carry
        number = jnp.minimum(_WINDOW, steps - taken)
        new = lax.fori_loop(0, number, lambda _, state: _LHAC._inner_step(problem, state), old)
        gain = old.point.value - new.point.value + (penalty(old.x) - penalty(new.x))
        # The penalty is the scale, because the loss may hold any constant.
        improving = gain * _WINDOW > tol * number * penalty(new.x)
        return new, taken + number, improving | (new.trials > 0)  # or its search still goes on

    state = _LHAC.init(problem, start)._replace(fingerprint=None)  # the data does not change
    first = state, jnp.zeros_like(steps), jnp.bool_(True)
    state, _, improving = lax.while_loop(
        lambda carry: carry[2] & (carry[1] < steps), advance, first
    )
    return loss.as_leaf(state.x), ~improving


def _without_idle_weights(loss: LayerLoss, penalty: Penalty) -> tuple[Array, Array]:
    """Zero the weights that have no gradient, if that is a descent; and mark all that can move.

    They belong to dead neurons and blank inputs. LHAC's steps suit the curved directions, and
    would shrink these flat ones very slowly.
    """
    rows = as_rows(jax.tree.leaves(loss.network.params)[loss.leaf], loss.axis)
    value, gradient = jax.value_and_grad(loss)(rows)
    cleared = jnp.where(gradient == 0, 0, rows)
    rows = jnp.where(loss(cleared) - value < penalty(rows) - penalty(cleared), cleared, rows)
    return rows, (rows != 0) | (gradient != 0)
