"""What `minimize` asks of a solver."""

from typing import Any, ClassVar, Self

from jax import Array

from jaxprox._layout import Layout
from jaxprox._pytree import PyTree, Struct, static
from jaxprox.losses._flat import Point
from jaxprox.solvers._problem import Problem


class State(Struct):
    """What every built-in solver carries. Only `x` is public.

    Attributes:
        blocked: Whether the latest search found no decrease where the model promised a clear one.
    """

    point: Point
    blocked: Array
    layout: Layout = static()

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.layout.unflatten(self.point.x)

    def _aiming_at(self, tol: Array) -> Self:
        """The state of a solve that will end at the relative accuracy `tol`."""
        return self


class Solver(Struct):
    """An algorithm as two pure functions. It never stops by itself; `minimize` adds that.

    A subclass of your own needs `init` and `step`, over any pytree state with an attribute `x`.
    """

    _default_max_steps: ClassVar[int] = 10_000
    _steps_per_check: ClassVar[int] = 1
    _patience: ClassVar[int] = 30  # checks without progress that count as a stall

    def init(self, problem: Problem, x0: PyTree = None) -> Any:
        """The state at `x0`. A linear model starts from zero by default."""
        raise TypeError(f"{type(self).__name__} must define init(problem, x0).")

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one iteration on the problem that it was made for."""
        raise TypeError(f"{type(self).__name__} must define step(problem, state).")


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
