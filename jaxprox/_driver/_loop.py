"""The loop around a solver's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import cond, fori_loop, if_running, lockstep, while_loop
from jaxprox._driver._certificate import duality_gap, optimality, seems_optimal, unbounded
from jaxprox._driver._separation import unless_separated
from jaxprox._driver._solution import History, Solution, Status
from jaxprox._driver._task import Task
from jaxprox.solvers import Objective, State

_RUNNING = -1


class _Check(NamedTuple):
    """What the latest check found, and what the stopping rules remember of earlier ones."""

    report: History
    best: History
    status: Array
    steps: Array
    last_progress: Array
    last_estimate: Array


def run(task: Task, state: State, unchecked: Array | int = 0) -> tuple[Solution, State]:
    """Take `unchecked` steps, and more until a stopping rule holds. Returns the state as well."""
    problem, solver, valid = task.problem, task.chosen_solver(), task.valid()
    tol, max_steps = task.tol, task.max_steps
    state = state.aiming_at(tol)
    objective = Objective.of(problem, state.x)
    start = state.point
    interval = solver._steps_per_check if task.recorded is None else 1
    patience = solver._patience * solver._steps_per_check
    constant = objective.loss.constant()

    def check(state: State, old: _Check, steps: Array) -> _Check:
        point = objective.completed(state.point)
        value, rounding = objective.value(point), objective.rounding(point)
        gap, has_dual = duality_gap(objective, point)
        report = History(value, optimality(objective, point), gap)
        allowed = tol * objective.scale(point)
        proven = gap <= allowed
        finite = jnp.isfinite(value) & jnp.isfinite(point.gradient).all()

        # A best value moves only with real progress, so that small gains add up to one.
        improved = History(
            value < old.best.value - 2 * rounding,
            report.optimality < 0.9 * old.best.optimality,
            gap < 0.9 * old.best.gap,
        )
        best = jax.tree.map(jnp.where, improved, report, old.best)
        progress = improved.value | improved.optimality | improved.gap
        last_progress = jnp.where(progress, steps, old.last_progress)
        stalled = steps - last_progress >= jnp.maximum(patience, steps // 4)
        exhausted = steps >= max_steps

        # The estimate costs many passes, so it waits until it has a chance.
        settled = ~(old.report.value - value > allowed) | (
            steps >= 2 * old.last_estimate + patience
        )
        due = ~has_dual & settled & (steps >= old.last_estimate + old.last_estimate // 8)
        estimate = (due | stalled | exhausted) & ~proven & finite & valid
        estimate &= old.status == _RUNNING
        # The separable form of a concave penalty holds only at the point where it was taken.
        estimated = cond(
            estimate,
            lambda: seems_optimal(Objective.of(problem, state.x), point, tol, start, stalled),
            lambda: estimate,
        )
        status = _first(
            (~valid, Status.INVALID_INPUT),
            (~finite | unbounded(objective, point, gap), Status.NON_FINITE),
            (proven | estimated, Status.CONVERGED),
            (stalled & state.blocked, Status.LINE_SEARCH_FAILED),
            (stalled, Status.STALLED),
            (exhausted, Status.MAX_STEPS),
        )
        last_estimate = jnp.where(estimate, steps, old.last_estimate)
        return _Check(report, best, status, steps, last_progress, last_estimate)

    def advance(carry: tuple[Any, _Check, Any, Array]) -> tuple[Any, _Check, Any, Array]:
        state, old, history, number = carry
        number = jnp.minimum(number, max_steps - old.steps)
        here = problem
        if lockstep.value:
            here, state = if_running(old.status == _RUNNING, (problem, state))
        state = fori_loop(jnp.int32(0), number, lambda _, at: at.after_step(solver, here), state)
        new = check(state, old, old.steps + number)
        shown = new.report._raised(constant)
        if task.progress is not None:
            task.progress.show(new.steps, shown.value, shown.gap, new.status != _RUNNING)
        if history is not None:
            history = jax.tree.map(lambda log, entry: log.at[new.steps].set(entry), history, shown)
        return state, new, history, jnp.int32(interval)

    # The first turn may take no step, so that the check and the step are each compiled once.
    worst, none = jnp.full((), jnp.inf, start.x.dtype), jnp.int32(0)
    unknown = History(*[jnp.full_like(worst, jnp.nan)] * 3)
    first = _Check(unknown, History(worst, worst, worst), jnp.int32(_RUNNING), none, none, none)
    history = None
    if (recorded := task.recorded) is not None:
        history = jax.tree.map(lambda nan: jnp.full(1 + recorded, nan), unknown)
    state, last, history, _ = while_loop(
        lambda carry: carry[1].status == _RUNNING,
        advance,
        (state, first, history, none + jnp.int32(unchecked)),
    )
    sound, report = last.status < Status.NON_FINITE, last.report._raised(constant)
    solution = Solution(
        x=state.x,
        value=report.value,
        optimality=report.optimality,
        gap=jnp.where(sound, report.gap, jnp.nan),
        status=last.status,
        converged=last.status == Status.CONVERGED,
        num_steps=last.steps,
        history=history,
    )
    if task.seeks_separation:
        solution = unless_separated(solution, Objective.of(problem, state.x), state.point)
    return solution, state


def _first(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(_RUNNING)
    for holds, case in reversed(cases):
        status = jnp.where(holds, jnp.int32(case), status)
    return status
