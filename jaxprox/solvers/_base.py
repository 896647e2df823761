"""What `minimize` asks of a solver."""

import math
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import (
    Flag,
    Layout,
    PyTree,
    Struct,
    cond,
    differentiable_steps,
    fingerprint,
    jit_on_any_mesh,
    static,
    unrolling,
    vary,
    varying_axes,
)
from jaxprox.linalg import Design
from jaxprox.losses import FlatLinearLoss, Point
from jaxprox.penalties import Penalty, no_prox
from jaxprox.solvers._problem import Objective, Problem, start_of
from jaxprox.solvers._unrolled import differentiable_step


class State(Struct):
    """What every built-in solver carries. Only `x` is public.

    Attributes:
        blocked: Whether the latest search found no decrease where the model promised a clear one.
        trials: How many steps in a row have been rejected trials of a search that still goes on.
        fingerprint: Of the loss's data, in a user's own loop, where that may change between steps.
    """

    point: Point
    blocked: Array
    trials: Array
    layout: Layout = static()
    fingerprint: Array | None = field(default=None, kw_only=True)

    @classmethod
    def at(cls, objective: Objective, point: Point, **fields: Any) -> Self:
        """A first state, with the `fields` that a solver adds."""
        return cls(point, jnp.bool_(False), jnp.int32(0), objective.loss.layout, **fields)

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.layout.unflatten(self.point.x)

    def after_step(self, solver: "Solver", problem: Problem) -> "State":
        plain = solver._is_built_in and not unrolling.value
        return (solver._step if plain else solver.step)(problem, self)

    def centred(self, loss: FlatLinearLoss) -> Self:
        """With a point from which steps predict the intercept, by the Hessian of their model."""
        centring = loss.curvature(self.point, getattr(self, "damping", 0.0))
        return self._replace(point=self.point._replace(centring=centring))

    def aiming_at(self, tol: Array) -> Self:
        """The state of a solve that will end at the relative accuracy `tol`."""
        return self

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> Self:
        """Further along the move from `earlier`, by `stride` times it, if that helps `problem`."""
        return self._replace(trials=jnp.zeros_like(self.trials))


class Solver(Struct):
    """An algorithm as two pure functions. It never stops by itself; `minimize` adds that.

    A subclass of your own needs `init` and `step`, over any pytree state with an attribute `x`.
    """

    _default_max_steps: ClassVar[int] = 10_000
    _steps_per_check: ClassVar[int] = 1
    _patience: ClassVar[int] = 30  # checks without progress that count as a stall
    # Whether a step is one trial of the line search. A block of them then has a fixed length.
    _tries_once: ClassVar[bool] = False
    _defers_intercept: ClassVar[bool] = True  # whether steps may leave the best one to the check
    # Whether a step keeps its derivative at the optimum, where most divide noise by noise.
    _is_smooth_at_rest: ClassVar[bool] = False
    # The members from which lockstep is faster on a CPU too; None if steps cannot be taken so.
    _lockstep_from: ClassVar[float | None] = None
    # On a CPU, lockstep also needs this many rows of X for each column. On wider data a
    # Newton-type solver mostly works on a few columns, which differ by member.
    _lockstep_tallness: ClassVar[int] = 2
    _takes_terms: ClassVar[bool] = False  # whether the penalty may lack a prox
    _needs_values: ClassVar[bool] = True  # of the penalty. Without, its state has a `step_size`

    def init(self, problem: Problem, x0: PyTree = None) -> Any:
        """The state at `x0`. A linear model starts from zero by default."""
        return _first_state(self, problem, start_of(problem, x0))

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one iteration.

        If the loss's data has changed, as with minibatches, the method starts anew from `state.x`.
        """
        with differentiable_steps(True):
            return _next_state(self, problem, state)

    def _inner_step(self, problem: Problem, state: Any) -> Any:
        """`step` as a part of another method, which may use all of the engine's kernels."""
        return _next_state(self, problem, state) if self._is_built_in else self.step(problem, state)

    def _init(self, problem: Problem, objective: Objective, point: Point) -> Any:
        raise TypeError(f"{type(self).__name__} must define init(problem, x0).")

    def _step(self, problem: Problem, state: Any) -> Any:
        raise TypeError(f"{type(self).__name__} must define step(problem, state).")

    @property
    def _is_built_in(self) -> bool:
        return (type(self).init, type(self).step) == (Solver.init, Solver.step)

    def _start(self, problem: Problem, x0: PyTree) -> State:
        """`init`, with a state that the driver can read even if it is a user's own."""
        self._check_penalty(problem.penalty, x0)
        if not self._is_built_in:
            state = self.init(problem, x0)
            return state if isinstance(state, State) else _OwnState.of(problem, self, state)
        objective, point = Objective.start(problem, x0, guessed=self._defers_intercept)
        first = self._init(problem, objective, point)
        if not (self._defers_intercept and objective.loss.has_intercept):
            return first
        # The first check works out the gradient anew, so this one need not cost a pass over X.
        blank = jax.tree.map(jnp.zeros_like, first.point.gradient)
        return first._replace(point=first.point._replace(gradient=blank))

    def _lockstep_on_cpu(self, X: Design | None) -> float | None:
        """`_lockstep_from`, for this matrix."""
        if self._lockstep_from is None:
            return None
        pays = X is not None and X.gains_from_blocks()
        tall = X is not None and X.shape[0] >= self._lockstep_tallness * X.shape[1]
        return self._lockstep_from if pays and tall else math.inf

    def _check_penalty(self, penalty: Penalty, x: PyTree) -> None:
        if penalty._split(x).terms and not self._takes_terms:
            raise no_prox(penalty)
        if self._needs_values and not penalty._is_valued:
            raise TypeError(
                f"{type(self).__name__} needs the value of the penalty. Give FromProx one, use "
                "FISTA, or leave the choice to solver=None."
            )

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


# As programs, these hide their infinite bounds and discarded quotients from `jax.debug_nans`. In
# `shard_map` all of a state varies as `x` does, so that a user's loop can carry it.


@jit_on_any_mesh
def _first_state(solver: Solver, problem: Problem, x0: PyTree) -> State:
    problem = problem._exposed(x0)
    solver._check_penalty(problem.penalty, x0)
    state = solver._init(problem, *Objective.start(problem, x0))
    return vary(state._replace(fingerprint=fingerprint(problem.loss)), varying_axes(x0))


@jit_on_any_mesh
def _next_state(solver: Solver, problem: Problem, state: State) -> State:
    exposed, axes = problem._exposed(state.x), varying_axes(state)
    if state.fingerprint is not None:
        old, anew = state, partial(_first_state, solver, problem, state.x)
        if _shapes(jax.eval_shape(anew)) != _shapes(old):
            state = anew()
        else:
            state = cond(fingerprint(exposed.loss) == old.fingerprint, lambda: old, anew)
    return vary(differentiable_step(solver, exposed, state), axes)


def _shapes(state: State) -> list[Any]:
    return [(path, jnp.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(state)]


class _OwnState(State):
    """The state of a user's solver, with the point that the stopping rules need."""

    solver: Solver
    own: Any

    @staticmethod
    def of(problem: Problem, solver: Solver, own: Any) -> "_OwnState":
        objective = Objective.of(problem, own.x)
        point = objective.loss.evaluate(objective.loss.layout.flatten(own.x))
        return _OwnState.at(objective, point, solver=solver, own=own)

    def after_step(self, solver: Solver, problem: Problem) -> "_OwnState":
        return self.of(problem, solver, solver.step(problem, self.own))

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> "_OwnState":
        """From the start, since it may have stored the old strength."""
        return self.of(problem, self.solver, self.solver.init(problem, self.own.x))
