"""What the driver may ask of a solver, whether it is built in or a user's own."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Flag, PyTree, Struct
from jaxprox.linalg import Design
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem


class Stepper(Struct):
    """A solver whose states all follow `State`. `Solver` describes the numbers."""

    solver: Solver

    @property
    def default_max_steps(self) -> int:
        return self.solver._default_max_steps

    @property
    def steps_per_check(self) -> int:
        return self.solver._steps_per_check

    @property
    def patience(self) -> int:
        """The steps without progress that count as a stall."""
        return self.solver._patience * self.steps_per_check

    def lockstep_from(self, X: Design | None) -> float | None:
        """The members from which a CPU gains from lockstep; None if steps cannot be taken so."""
        if (members := self.solver._lockstep_from) is None:
            return None
        pays = X is not None and X.gains_from_blocks()
        tall = X is not None and X.shape[0] >= self.solver._lockstep_tallness * X.shape[1]
        return members if pays and tall else math.inf

    def valid(self) -> Flag:
        return self.solver._valid()

    def init(self, problem: Problem, x0: PyTree) -> State:
        state = self.solver.init(problem, x0)
        return state if isinstance(state, State) else _Wrapped.of(problem, self.solver, state)

    def step(self, problem: Problem, state: State) -> State:
        return state.after_step(self.solver, problem)


class _Wrapped(State):
    """The state of a user's solver, with the point that the stopping rules need."""

    solver: Solver
    own: Any

    @staticmethod
    def of(problem: Problem, solver: Solver, own: Any) -> "_Wrapped":
        loss = Objective.of(problem, own.x).loss
        point = loss.evaluate(loss.layout.flatten(own.x))
        return _Wrapped(point, jnp.bool_(False), loss.layout, solver, own)

    def after_step(self, solver: Solver, problem: Problem) -> "_Wrapped":
        return self.of(problem, solver, solver.step(problem, self.own))

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> "_Wrapped":
        """From the start, since it may have stored the old strength."""
        return self.of(problem, self.solver, self.solver.init(problem, self.own.x))
