"""What `minimize` asks of a solver."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Flag, Layout, PyTree, Struct, static
from jaxprox.linalg import Design
from jaxprox.losses import Point
from jaxprox.solvers._problem import Objective, Problem, start_of

Init = TypeVar("Init", bound=Callable[..., Any])


class State(Struct):
    """What every built-in solver carries. Only `x` is public.

    Attributes:
        blocked: Whether the latest search found no decrease where the model promised a clear one.
    """

    point: Point
    blocked: Array
    layout: Layout = static()

    @classmethod
    def at(cls, objective: Objective, point: Point, **fields: Any) -> Self:
        """A first state, with the `fields` that a solver adds."""
        return cls(point, jnp.bool_(False), objective.loss.layout, **fields)

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.layout.unflatten(self.point.x)

    def after_step(self, solver: "Solver", problem: Problem) -> "State":
        return solver.step(problem, self)

    def aiming_at(self, tol: Array) -> Self:
        """The state of a solve that will end at the relative accuracy `tol`."""
        return self

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> Self:
        """Further along the move from `earlier`, by `stride` times it, if that helps `problem`."""
        return self


def compiled_start(init: Init) -> Init:
    """Run a solver's `init` as one program, as its `step` is.

    `jax.debug_nans` and `jax.debug_infs` then see the state alone, and not the infinite bounds or
    the discarded quotients on the way to it.
    """
    compiled = jax.jit(init, inline=True)

    @functools.wraps(init)
    def start(self: Any, problem: Problem, x0: PyTree = None) -> Any:
        return compiled(self, problem, start_of(problem, x0))

    return cast(Init, start)


class Solver(Struct):
    """An algorithm as two pure functions. It never stops by itself; `minimize` adds that.

    A subclass of your own needs `init` and `step`, over any pytree state with an attribute `x`.
    """

    _default_max_steps: ClassVar[int] = 10_000
    _steps_per_check: ClassVar[int] = 1
    _patience: ClassVar[int] = 30  # checks without progress that count as a stall
    # The members from which lockstep is faster on a CPU too; None if steps cannot be taken so.
    _lockstep_from: ClassVar[float | None] = None
    # On a CPU, lockstep also needs this many rows of X for each column. On wider data a
    # Newton-type solver mostly works on a few columns, which differ by member.
    _lockstep_tallness: ClassVar[int] = 2

    def init(self, problem: Problem, x0: PyTree = None) -> Any:
        """The state at `x0`. A linear model starts from zero by default."""
        raise TypeError(f"{type(self).__name__} must define init(problem, x0).")

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one iteration on the problem that it was made for."""
        raise TypeError(f"{type(self).__name__} must define step(problem, state).")

    def _start(self, problem: Problem, x0: PyTree) -> State:
        """`init`, with a state that the driver can read even if it is a user's own."""
        state = self.init(problem, x0)
        return state if isinstance(state, State) else _OwnState.of(problem, self, state)

    def _lockstep_on_cpu(self, X: Design | None) -> float | None:
        """`_lockstep_from`, for this matrix."""
        if self._lockstep_from is None:
            return None
        pays = X is not None and X.gains_from_blocks()
        tall = X is not None and X.shape[0] >= self._lockstep_tallness * X.shape[1]
        return self._lockstep_from if pays and tall else math.inf

    def _needs(self, condition: bool, what: str, given: Any) -> None:
        if not condition:
            raise TypeError(
                f"{type(self).__name__} needs {what}, which this {type(given).__name__} is not. "
                "Use ProxNewton, LHAC or FISTA, or leave the choice to solver=None."
            )

    def _needs_entrywise(self, problem: Problem, objective: Objective) -> None:
        entrywise = objective.separable is not None and objective.separable.groups is None
        self._needs(entrywise, "a penalty that is a sum over real entries", problem.penalty)

    def _needs_entries(self, problem: Problem, objective: Objective) -> None:
        linear = objective.loss.linear
        self._needs(linear is not None, "the loss of a real linear model", problem.loss)
        held = linear is not None and linear.X.is_held
        self._needs(held, "a dense or sparse X that is held in one piece", objective.loss.loss.X)

    def _valid(self) -> Flag:
        """Whether the options are valid. Concrete bad values raise instead."""
        return True


class _OwnState(State):
    """The state of a user's solver, with the point that the stopping rules need."""

    solver: Solver
    own: Any

    @staticmethod
    def of(problem: Problem, solver: Solver, own: Any) -> "_OwnState":
        loss = Objective.of(problem, own.x).loss
        point = loss.evaluate(loss.layout.flatten(own.x))
        return _OwnState(point, jnp.bool_(False), loss.layout, solver, own)

    def after_step(self, solver: Solver, problem: Problem) -> "_OwnState":
        return self.of(problem, solver, solver.step(problem, self.own))

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> "_OwnState":
        """From the start, since it may have stored the old strength."""
        return self.of(problem, self.solver, self.solver.init(problem, self.own.x))
