"""The loop around a solver's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import cond, if_running, lockstep, while_loop
from jaxprox._driver import _certificate, _residuals
from jaxprox._driver._certificate import Assessment
from jaxprox._driver._separation import unless_separated
from jaxprox._driver._solution import History, Solution, Status
from jaxprox._driver._task import Task
from jaxprox.losses import Point
from jaxprox.solvers import Objective, Solver, Splitting, State, after_block

_RUNNING = -1


class _Check(NamedTuple):
    """What the latest check found, and what the stopping rules remember of earlier ones.

    `searches` counts the steps, but for the rejected trials of long searches.
    The last two fields are such counts.
    """

    report: History
    best: History
    status: Array
    steps: Array
    searches: Array
    last_progress: Array
    last_estimate: Array


def run(task: Task, state: State, unchecked: Array | bool = False) -> tuple[Solution, State]:
    """Take blocks of steps until a check ends the solve. Returns the state as well.

    The first check comes before any step, unless the state is to go `unchecked`.
    """
    problem, solver, valid = task.problem, task.chosen_solver(), task.valid()
    state, start = state.aiming_at(task.tol), state.point
    objective = Objective.of(problem, state.x)
    block, constant = task.block(), objective.loss.constant()
    empty = jnp.asarray(objective.penalty.penalty._is_empty(state.x))

    def advance(carry: tuple[State, _Check, Any, Array]) -> tuple[State, _Check, Any, Array]:
        state, old, history, due = carry
        number = jnp.where(due, jnp.minimum(block, task.max_steps - old.steps), 0)
        here = problem
        if lockstep.value:
            here, state = if_running(old.status == _RUNNING, (problem, state))
        state = after_block(solver, here, state, number, block)
        searches = jnp.maximum(number - state.trials, 0)
        old = old._replace(steps=old.steps + number, searches=old.searches + searches)
        new = _checked(
            task, solver, state, old, _assessed(task, solver, state, start), (valid, empty)
        )
        shown = new.report._raised(constant)
        if task.progress is not None:
            task.progress.show(new.steps, shown.value, shown.gap, new.status != _RUNNING)
        if history is not None:
            history = jax.tree.map(lambda log, entry: log.at[new.steps].set(entry), history, shown)
        return state, new, history, jnp.bool_(True)

    # The first turn may take no step, so that the check and the step are each compiled once.
    worst, none = jnp.full((), jnp.inf, start.x.dtype), jnp.int32(0)
    unknown = History(*[jnp.full_like(worst, jnp.nan)] * 3)
    first = _Check(unknown, History(worst, worst, worst), jnp.int32(_RUNNING), *[none] * 4)
    history = None
    if (recorded := task.recorded) is not None:
        history = jax.tree.map(lambda nan: jnp.full(1 + recorded, nan), unknown)
    state, last, history, _ = while_loop(
        lambda carry: carry[1].status == _RUNNING,
        advance,
        (state, first, history, jnp.asarray(unchecked)),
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
    if problem.penalty._split(state.x).terms:
        solution = solution._replace(_multipliers=getattr(state, "multipliers", None))
    elif task.confirms and problem.penalty._is_valued:
        solution = unless_separated(solution, Objective.of(problem, state.x), state.point)
    return solution, state


def _assessed(task: Task, solver: Solver, state: Any, start: Point) -> Assessment:
    # The separable form of a concave penalty holds only at the point where it was taken.
    split = Splitting.of(task.problem, state.x)
    point = split.objective.completed(state.point)
    if split.terms:
        return _residuals.assess(split, point, state, task.tol)
    if not task.problem.penalty._is_valued:
        return _certificate.assess_fixed_point(
            split.objective, point, task.tol, state.step_size(solver)
        )
    return _certificate.assess(split.objective, point, task.tol, start)


def _checked(
    task: Task,
    solver: Solver,
    state: State,
    old: _Check,
    at: Assessment,
    given: tuple[Array, Array],
) -> _Check:
    """`given` says whether the input is valid, and whether its constraints cannot be met."""
    (valid, infeasible), found, proven, clock = given, at.found, at.proven, old.searches
    value, gap, scale, rounding = found.value, found.gap, at.level.scale, at.level.rounding

    # A best value moves only with real progress, so that small gains add up to one.
    improved = History(
        value < old.best.value - 2 * rounding,
        found.optimality < 0.9 * old.best.optimality,
        gap < 0.9 * old.best.gap,
    )
    progress = improved.value | improved.optimality | improved.gap | at.moves
    last_progress = jnp.where(progress, clock, old.last_progress)
    patience = solver._patience * solver._steps_per_check
    stalled = clock - last_progress >= jnp.maximum(patience, clock // 4)
    exhausted = old.steps >= task.max_steps

    last_estimate = old.last_estimate
    if task.confirms:
        # The estimate costs many passes, so it waits until it has a chance.
        settled = ~(old.report.value - value > task.tol * scale)
        settled |= clock >= 2 * last_estimate + patience
        due = at.wants_estimate & settled & (clock >= last_estimate + last_estimate // 8)
        due = (
            (due | stalled | exhausted) & ~proven & at.is_finite & valid & (old.status == _RUNNING)
        )
        proven |= cond(due, lambda: at.estimate(stalled), lambda: due)
        last_estimate = jnp.where(due, clock, last_estimate)
    if at.is_infeasible is not None:
        infeasible |= at.is_infeasible(stalled | exhausted)
    return old._replace(
        report=found if at.is_bound else found._replace(gap=jnp.full_like(gap, jnp.nan)),
        best=jax.tree.map(jnp.where, improved, found, old.best),
        status=_first(
            (~valid, Status.INVALID_INPUT),
            (infeasible, Status.INFEASIBLE),
            (~at.is_finite, Status.NON_FINITE),
            (proven, Status.CONVERGED),
            (stalled & state.blocked, Status.LINE_SEARCH_FAILED),
            (stalled, Status.STALLED),
            (exhausted, Status.MAX_STEPS),
        ),
        last_progress=last_progress,
        last_estimate=last_estimate,
    )


def _first(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(_RUNNING)
    for holds, case in reversed(cases):
        status = jnp.where(holds, jnp.int32(case), status)
    return status
