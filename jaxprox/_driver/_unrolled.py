"""The derivatives of a finished solve, through the steps that it took."""

import math

import jax.numpy as jnp
from jax import Array

from jaxprox._base import PyTree, checkpointed_loop, unrolling, with_derivatives_of
from jaxprox._driver._solution import Solution
from jaxprox._driver._task import Task
from jaxprox.solvers import State, after_block


def unrolled(task: Task, solution: Solution) -> Solution:
    """A solution of `stop_gradient(task)`, whose steps are taken again to be differentiated."""
    known = solution.x, solution.value
    x, value = with_derivatives_of(_replayed, known, task, solution.num_steps)
    return solution._replace(x=x, value=value, _multipliers=None)


def _replayed(task: Task, num_steps: Array) -> tuple[PyTree, Array]:
    problem, solver, block = task.prepared().problem, task.chosen_solver(), task.block()
    assert task.most_steps is not None

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, steps = carry
        number = jnp.clip(num_steps - steps, 0, block)
        return after_block(solver, problem, state, number, block), steps + number

    with unrolling(True):
        start = solver._start(problem, task.x0).aiming_at(task.tol)
        first = after_block(solver, problem, start, 0, block), jnp.int32(0)
        limit = math.ceil(task.most_steps / block)
        x = checkpointed_loop(lambda at: at[1] < num_steps, advance, first, limit)[0].x
    return x, task.problem(x)
