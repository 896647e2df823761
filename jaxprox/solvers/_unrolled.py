"""The derivative of one step of a solver."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._base import cond, differentiable_steps, jvp_of_perturbed, unrolling
from jaxprox.solvers._implicit import Sensitivity, at_optimum
from jaxprox.solvers._problem import Objective, Problem

_REST = 64  # a step that changes the objective by fewer rounding errors finds nothing left to do


@jax.custom_jvp
def differentiable_step(solver: Any, problem: Problem, state: Any) -> Any:
    """`solver._step`. Only for a derivative are its loops traced in a form that `grad` can undo."""
    with unrolling(False):
        return solver._step(problem, state)


@partial(differentiable_step.defjvp, symbolic_zeros=True)
def _jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    with differentiable_steps(True):  # a rule may be traced long after its function
        return jvp_of_perturbed(_unrolled_step, primals, tangents)


def _unrolled_step(solver: Any, problem: Problem, state: Any) -> Any:
    def as_taken() -> Any:
        with unrolling(True):
            return solver._step(problem, state)

    if solver._is_smooth_at_rest:
        return as_taken()
    fixed = _, fixed_problem, old = lax.stop_gradient((solver, problem, state))
    new, objective = differentiable_step(*fixed), Objective.of(fixed_problem, old.x)

    def at_rest() -> Any:
        """The iterates of a nearby problem would have come to rest at its optimum too."""
        x = at_optimum(Sensitivity(), problem, new.x, None, new.point.value)[0]
        with unrolling(False):
            point = Objective.of(problem, x).loss.evaluate(new.layout.flatten(x), new.point)
        moving = jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), new.point, point)
        return new._replace(point=moving)

    before, after = objective.level(old.point), objective.level(new.point)
    rests = (jnp.abs(before.value - after.value) <= _REST * before.rounding) & (new.trials == 0)
    return cond(rests, at_rest, as_taken)
