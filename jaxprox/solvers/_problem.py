"""A problem, and the flat view of it that solvers work on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import Flag, Layout, PyTree, Struct, jit_on_any_mesh, vary, varying_axes
from jaxprox.losses import FlatLoss, Loss, Point, as_loss, as_start, flatten_loss
from jaxprox.penalties import Face, FlatPenalty, Penalty, Separable, as_penalty, no_prox
from jaxprox.quadratic import exact_hessian
from jaxprox.solvers._gap import Level, certificate, optimality


class Problem(Struct):
    """`min_x loss(x, *args) + penalty(x)`, as a pytree. The arguments are those of `minimize`.

    >>> from jaxprox import losses, penalties, solvers
    >>> problem = Problem(losses.Squared([[1.0]], [3.0]), penalties.L1(1.0))
    >>> solver = solvers.ProxNewton()
    >>> state = solver.step(problem, solver.init(problem, [0.0]))
    >>> state.x.round(6).tolist(), round(float(problem(state.x)), 6)
    ([2.0], 2.5)
    """

    loss: Loss
    penalty: Penalty

    def __init__(self, loss: Any, penalty: Any = None, *, args: tuple[PyTree, ...] = ()) -> None:
        (loss, names), penalty = as_loss(loss, args)._without_names(), as_penalty(penalty)
        self._set(loss=loss, penalty=penalty if names is None else penalty._for_columns(names))

    def __call__(self, x: PyTree) -> Array:
        """The objective at `x`."""
        return self.loss(x) + self.penalty(x)

    def optimality(self, x: PyTree) -> Array:
        """`‖x − prox(x − ∇loss(x))‖∞`, which is zero exactly at a solution. It needs a prox."""
        return _optimality(self, start_of(self, x))

    def gap(self, x: PyTree) -> Array:
        """An upper bound on `problem(x) − optimum`, or NaN where no dual is known."""
        return _gap(self, start_of(self, x))

    def _exposed(self, x: PyTree) -> "Problem":
        """The same problem with every array that it uses as a leaf."""
        return self._replace(loss=self.loss._exposed(x), penalty=self.penalty._exposed(x))


def _evaluated(problem: Problem, x: PyTree) -> tuple["Objective", Point]:
    objective = Objective.of(problem._replace(loss=problem.loss._exposed(x)._prepared()), x)
    return objective, objective.loss.evaluate(objective.loss.layout.flatten(x))


@jit_on_any_mesh
def _optimality(problem: Problem, x: PyTree) -> Array:
    if problem.penalty._split(x).terms:
        raise no_prox(problem.penalty)
    return optimality(*_evaluated(problem, x))


@jit_on_any_mesh
def _gap(problem: Problem, x: PyTree) -> Array:
    objective, point = _evaluated(problem, x)
    unknown = jnp.full_like(point.value, jnp.nan)
    found = certificate(objective, point, objective.level(point), unknown)
    if not found.is_bound or problem.penalty._split(x).terms:
        return unknown
    return found.gap + 4 * jnp.finfo(unknown.dtype).eps * jnp.abs(objective.loss.constant())


def is_valid(problem: Problem) -> Flag:
    """Whether its data and parameters are. Concrete bad values raise instead."""
    return problem.loss._valid() & problem.penalty._valid()


def start_of(problem: Problem, x0: PyTree) -> PyTree:
    """`x0` in the type of the iterates."""
    x = as_start(problem.loss, x0)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x
    # In `shard_map`, a gradient is summed over the axes along which only the loss varies.
    return vary(x, varying_axes(x, problem.loss(x), problem.penalty))


class Objective(Struct):
    """A problem over one real vector. `separable` is None if the penalty has no such form.

    It leaves out the terms that need a dual variable, which `Splitting` adds.
    """

    loss: FlatLoss
    penalty: FlatPenalty
    separable: Separable | None

    @staticmethod
    def of(problem: Problem, x: PyTree) -> "Objective":
        layout = Layout.of(x)
        penalty = as_penalty(problem.penalty._split(x).primal)
        separable = penalty._separable(x)
        if separable is not None:
            separable = separable.astype(layout.dtype)
        return Objective(
            flatten_loss(problem.loss, layout), FlatPenalty(penalty, layout), separable
        )

    @staticmethod
    def start(problem: Problem, x: PyTree, guessed: bool = False) -> tuple["Objective", Point]:
        """The objective, and its first point. `x` comes from `start_of`.

        With `guessed`, it waits for a check to find its intercept.
        """
        objective = Objective.of(problem, x)
        loss, vector = objective.loss, objective.feasible(x)
        linear = loss.linear if guessed and loss.has_intercept else None
        locate = loss.located if linear is None else linear.guessed
        return objective, loss.complete(locate(vector, loss.products_on(vector, vector != 0)))

    def completed(self, point: Point) -> Point:
        return self.loss.complete(point) if point.gradient is None else point

    def feasible(self, x: PyTree) -> Array:
        """`x` as a vector, projected by a prox whose step is too short to do anything else.

        The penalty's value cannot tell whether that is needed, since users write constraints as 0.
        """
        vector = self.loss.layout.flatten(x)
        projected = self.penalty.prox(
            vector, jnp.asarray(jnp.finfo(vector.dtype).tiny ** 0.75, vector.dtype)
        )
        return jnp.where(jnp.isfinite(projected) & (projected != vector), projected, vector)

    @property
    def terms(self) -> Separable:
        """`separable`, for a solver that has made sure of it."""
        assert self.separable is not None
        return self.separable

    @property
    def inner_penalty(self) -> Separable | FlatPenalty:
        return self.penalty if self.separable is None else self.separable

    def level(self, point: Point) -> Level:
        penalty = self.penalty(point.x)
        rounding = point.rounding + jnp.finfo(point.x.dtype).eps * jnp.abs(penalty)
        return Level(point.value + penalty, penalty, self.loss.scale(point, penalty), rounding)

    def snapped(self, point: Point) -> Point:
        """With exact zeros and bounds wherever a Newton step in one block would put them."""
        penalty = self.terms
        step = 1 / penalty.metric(exact_hessian(self.loss, point).diagonal())
        proximal = penalty.prox(point.x - step * point.gradient, step)
        x = jnp.where(Face.at(penalty, proximal).free, point.x, proximal)
        return self.loss.evaluate(x, point)
