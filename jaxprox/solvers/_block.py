"""The steps between two checks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import fori_loop, unrolling, when
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem


def after_block(solver: Solver, problem: Problem, state: State, number: Any, block: int) -> State:
    """The state after a `number` of steps, which is at most the static `block`.

    Within a block the intercept follows the coefficients to first order. It is solved for at the
    end, so that a search for it is compiled only once.
    """
    loss = Objective.of(problem, state.x).loss
    if (linear := loss.linear) is None or not (
        linear.has_intercept and solver._is_built_in and solver._defers_intercept
    ):
        return _if_any(number, partial(_steps, solver, problem, number, block), state)

    def centred_steps(bare: State) -> State:
        centred = bare._replace(point=state.point).centred(linear)
        return _bare(_steps(solver, problem, number, block, centred))

    new = _if_any(number, centred_steps, _bare(state))
    point = linear.complete(linear.refitted(new.point))
    if state.point.gradient is None:
        point = point._replace(gradient=None, rounding=None)
    return new._replace(point=point)


def _if_any(number: Any, steps: Callable[[State], State], state: State) -> State:
    if isinstance(number, int) and number == 0:
        return state
    # A derivative takes only the blocks that had steps. A branch would copy X under `vmap`.
    return steps(state) if unrolling.value else when(number > 0, steps, state)


def _steps(solver: Solver, problem: Problem, number: Array, block: int, state: State) -> State:
    if block == 1:
        return state.after_step(solver, problem)
    if not solver._tries_once:  # each step has loops of its own, so a fixed length spares little
        return fori_loop(jnp.int32(0), number, lambda _, at: at.after_step(solver, problem), state)

    def turn(k: Array, old: State) -> State:
        # A step beyond `number` is thrown away, so it poses as a retry, which is the cheapest.
        new = old._replace(trials=jnp.where(k < number, old.trials, 1)).after_step(solver, problem)
        kept = optax.tree.where(k < number, (new.point, new.trials), (old.point, old.trials))
        return new._replace(point=kept[0], trials=kept[1])

    return fori_loop(0, block, turn, state)


def _bare(state: State) -> State:
    """Without what the best intercept will change."""
    stale = dict.fromkeys(("value", "gradient", "rounding", "centring"))
    return state._replace(point=state.point._replace(**stale))
