"""The primal-dual method for sums of penalties and linear maps."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._base import fori_loop, inner, sums
from jaxprox.losses import Point
from jaxprox.solvers._base import Solver, State
from jaxprox.solvers._problem import Objective, Problem
from jaxprox.solvers._scaling import Scaling, loss_diagonal
from jaxprox.solvers._search import first_curvature, on_grid
from jaxprox.solvers._splitting import Multipliers, Splitting, Vectors

_ITERATIONS = 32  # in a step
_RELAXATION = 1.75  # Condat's limit, for a primal step of at most half the inverse curvature
_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36  # PDLP's rules for a restart
_SMOOTHING, _DUAL_BIAS, _MOST_REBALANCING = 0.6, 2.0, 1e3
_NEGLIGIBLE_SHARE = 1e-3  # of the primal metric, below which a term's weight falls no further
_CURVATURE_MARGIN, _CURVATURE_DECAY = 1.2, 0.7
_DOMINANT = 0.5  # the loss's share of the primal metric, beside that of the maps
_NOISE = 32  # roundings in a move that says nothing


class Iterate(NamedTuple):
    x: Array
    y: Vectors


class Steps(NamedTuple):
    """`H ≼ curvature · diag(diagonal)`. Each term has a scaling, and a primal weight."""

    curvature: Array
    diagonal: Array
    scalings: tuple[Scaling, ...]
    weights: Vectors

    def of_maps(self) -> Vectors:
        pairs = zip(self.weights, self.scalings, strict=True)
        return tuple(weight * scaling.norm * scaling.columns for weight, scaling in pairs)

    def metric(self, objective: Objective, momentum: Array | float = 1.0) -> Array:
        """The inverse of the primal step."""
        metric = sum(self.of_maps(), 2 * momentum * self.curvature * self.diagonal)
        return objective.terms.metric(metric) if metric.ndim else metric

    def dual(self) -> Vectors:
        return tuple(
            w / scaling.rows for w, scaling in zip(self.weights, self.scalings, strict=True)
        )


class Candidate(NamedTuple):
    """A plain iteration from the last or the average iterate, and what it measured.

    Attributes:
        residual: Its squared length in the method's own norm, which is zero at a solution.
        curvature: That of the loss along it, relative to `Steps.diagonal`.
        norms: Those of the maps along it, as in `Scaling`.
    """

    iterate: Iterate
    u: Array
    z: Vectors
    point: Point
    residual: Array
    curvature: Array
    norms: Vectors


class PrimalDualState(State):
    """
    Attributes:
        anchor: The iterate of the last restart, which was `age` steps ago, out of `total`.
        failures: How many steps in a row have stayed put.
        residuals: That at the restart, and that of the last step.
        is_certified: Whether the `multipliers` belong to `point` and to this problem.
        drop: The squared length of the first gradient step, which gives a size to a solution of 0.
    """

    last: Iterate
    average: Iterate
    anchor: Iterate
    steps: Steps
    relaxation: Array
    age: Array
    total: Array
    failures: Array
    residuals: tuple[Array, Array]
    multipliers: Multipliers
    is_certified: Array
    drop: Array

    def carried_on(self, problem: Problem, earlier: Point, stride: Array) -> Self:
        zero, start = jnp.zeros_like(self.age), Iterate(self.point.x, self.multipliers.y)
        restarted = self._replace(last=start, average=start, anchor=start, age=zero, total=zero)
        return restarted._replace(is_certified=zero > 0)

    def step_size(self, solver: Any) -> Array:
        return 1 / self.multipliers.metric.max()


class PrimalDual(Solver):
    """For `f(x) + g(x) + Σ h_i(K_i x − b_i)`, where `f` is the loss and each other term has a prox.

    An iteration is `x⁺ = prox_g(x − τ (∇f + Σ K_iᵀ y_i), τ)`, and then for each dual variable
    `y_i⁺ = prox_h_i*(y_i + σ_i (K_i (2x⁺ − x) − b_i), σ_i)`. It is over-relaxed, and takes `∇f` at
    a running average, which accelerates it as momentum does FISTA.

    A step is 32 iterations. It then restarts from the last or the average iterate if that has made
    enough progress, and balances `τ` against each `σ_i` by how far the variables have moved. Both
    are diagonal where the proxes allow it. Their bounds are estimated from products, and a step
    that finds one too small raises it and stays put.

    >>> import jax.numpy as jnp
    >>> from jaxprox import losses, minimize, penalties
    >>> increasing = penalties.LinearConstraint(jnp.diff, lower=0.0)
    >>> minimize(losses.Squared(jnp.eye(3), [1.0, 4.0, 2.0]), increasing).x.round(2).tolist()
    [1.0, 3.0, 3.0]

    References: Condat, "A Primal-Dual Splitting Method for Convex Optimization Involving
    Lipschitzian, Proximable and Linear Composite Terms"; Vũ, "A Splitting Algorithm for Dual
    Monotone Inclusions Involving Cocoercive Operators"; Chen, Lan and Ouyang, "Optimal Primal-Dual
    Methods for a Class of Saddle Point Problems"; Applegate and others, "Practical Large-Scale
    Linear Programming using Primal-Dual Hybrid Gradient".
    """

    _default_max_steps: ClassVar[int] = 20_000
    _patience: ClassVar[int] = 100
    _is_smooth_at_rest: ClassVar[bool] = True
    _takes_terms: ClassVar[bool] = True
    _needs_values: ClassVar[bool] = False
    _lockstep_from: ClassVar[float | None] = 8
    _lockstep_tallness: ClassVar[int] = 0

    def _init(self, problem: Problem, objective: Objective, point: Point) -> PrimalDualState:
        if problem.penalty._concavity() is not None:
            raise TypeError(
                "PrimalDual needs convex penalties. MCP and SCAD can be added only to a ridge and "
                "to bounds of 0, and are then solved by ProxNewton."
            )
        split, one = (
            Splitting.of(problem, objective.loss.layout.unflatten(point.x)),
            jnp.ones_like(point.value),
        )
        by_column = objective.separable is not None
        diagonal = loss_diagonal(objective, point) if by_column else one
        scalings = tuple(Scaling.of(term, by_column) for term in split.terms)
        size = jnp.abs(point.gradient).max()
        along = jnp.where(size > 0, point.gradient / size, 1) ** 2
        curvature = on_grid(
            first_curvature(objective, point) * along.sum() / inner(along, diagonal)
        )
        typical = curvature * diagonal.mean()
        weights = tuple(on_grid(typical / (s.norm * s.columns.mean())) for s in scalings)
        steps = Steps(curvature, diagonal, scalings, weights)
        z, metric = split.maps(point.x), steps.metric(objective)
        start = Iterate(point.x, jax.tree.map(jnp.zeros_like, z))
        return PrimalDualState.at(
            objective,
            point,
            last=start,
            average=start,
            anchor=start,
            steps=steps,
            relaxation=(_RELAXATION if problem.penalty._is_valued else 1) * one,
            age=0 * one,
            total=0 * one,
            failures=0 * one,
            residuals=(0 * one, 0 * one),
            multipliers=Multipliers(0 * point.x, start.y, z, metric, steps.dual()),
            is_certified=jnp.bool_(False),
            drop=lax.stop_gradient(inner(metric, point.x**2 + (point.gradient / metric) ** 2)),
        )

    def _step(self, problem: Problem, state: PrimalDualState) -> PrimalDualState:
        split, steps, is_valued = (
            Splitting.of(problem, state.x),
            state.steps,
            problem.penalty._is_valued,
        )

        def advance(k: Array, pair: tuple[Iterate, Iterate]) -> tuple[Iterate, Iterate]:
            last, average = pair
            share = 2 / (state.age * _ITERATIONS + k.astype(state.age.dtype) + 2)
            # A denoiser's fixed point depends on the step, so there the step must not grow.
            momentum = share if is_valued else 1.0
            between = _point(split, _mixed(average.x, last.x, momentum), state.point)
            new = _iterate(split, steps, last, between.gradient, momentum)[0]
            last = _mixed(last, new, state.relaxation)
            return last, _mixed(average, last, share)

        pair = fori_loop(0, _ITERATIONS, advance, (state.last, state.average))
        both = lax.map(
            lambda start: _candidate(split, steps, start, state.point),
            jax.tree.map(lambda *two: jnp.stack(two), *pair),
        )
        residuals = lax.stop_gradient(both.residual)
        best = jax.tree.map(
            lambda two: jnp.where(residuals[1] < residuals[0], two[1], two[0]), both
        )
        passed, adapted = _adapted(steps, lax.stop_gradient(both), is_valued)
        moved = _reported(split, _restarted(state, *pair, best, adapted), best, steps)

        # Over-relaxation leaves the domain of `g`, outside which a loss may be undefined.
        overshoots = ~jnp.isfinite(residuals.sum()) & (state.failures >= 2)
        kept = state._replace(steps=adapted, relaxation=jnp.where(overshoots, 1, state.relaxation))
        if state.point.gradient is None:  # a block works it out when the intercept is known
            moved = moved._replace(point=moved.point._replace(gradient=None, rounding=None))
        new = optax.tree.where(passed, moved, kept)
        return new._replace(failures=jnp.where(passed, 0, state.failures + 1))


def _mixed(old: Any, new: Any, share: Any) -> Any:
    return jax.tree.map(lambda a, b: a + share * (b - a), old, new)


def _point(split: Splitting, x: Array, near: Point) -> Point:
    return split.objective.loss.evaluate(x, near)


def _iterate(
    split: Splitting, steps: Steps, old: Iterate, gradient: Array, momentum: Any = 1.0
) -> tuple[Iterate, Array, Vectors]:
    """One iteration of Condat and Vũ. It returns `u` and `z` of `Multipliers` too."""
    metric = steps.metric(split.objective, momentum)
    forward = old.x - split.transposed(old.y, gradient) / metric
    x = split.prox(forward, 1 / metric)
    ys, zs = [], []
    for term, y, sigma in zip(split.terms, old.y, steps.dual(), strict=True):
        shifted = term.map(2 * x - old.x) + y / sigma
        zs.append(term.prox(shifted, 1 / sigma))
        ys.append(sigma * (shifted - zs[-1]))  # Moreau's identity
    return Iterate(x, tuple(ys)), metric * (forward - x), tuple(zs)


def _candidate(split: Splitting, steps: Steps, old: Iterate, near: Point) -> Candidate:
    before = _point(split, old.x, near)
    new, u, z = _iterate(split, steps, old, before.gradient)
    point, (dx, dy) = _point(split, new.x, near), jax.tree.map(jnp.subtract, new, old)
    metric, change, eps = (
        steps.metric(split.objective),
        point.gradient - before.gradient,
        jnp.finfo(dx.dtype).eps,
    )
    residual, size, length, turn = sums(
        metric * dx**2,
        steps.diagonal * new.x**2,
        steps.diagonal * dx**2,
        change**2 / steps.diagonal,
    )
    clear = (length > (_NOISE * eps) ** 2 * size) & (length > 0)
    clear &= jnp.sqrt(turn) * jnp.sqrt(length) > _NOISE**2 * eps * point.rounding
    unknown = jnp.where((turn == 0) & (length > 0), 0, steps.curvature / _CURVATURE_MARGIN)
    norms = []
    for term, move, sigma, scaling in zip(
        split.terms, dy, steps.dual(), steps.scalings, strict=True
    ):
        image = term.linear(dx)
        coupling, stretched = sums(move * (move / sigma - 2 * image), image**2 / scaling.rows)
        residual += coupling
        norms.append(stretched / (inner(scaling.columns, dx**2) + jnp.finfo(dx.dtype).tiny ** 0.75))
    curvature = jnp.where(clear, jnp.sqrt(turn) / jnp.sqrt(length), unknown)
    residual = jnp.where(jnp.isfinite(point.value + turn), jnp.abs(residual), jnp.nan)
    return Candidate(new, u, z, point, residual, curvature, tuple(norms))


def _adapted(steps: Steps, both: Candidate, may_lengthen: bool) -> tuple[Array, Steps]:
    """Whether the bounds held, and the next ones. An unstable mode soon dominates an iteration."""
    finite, seen = jnp.isfinite(both.residual.sum()), both.curvature.max()
    passed = finite & (seen <= 1.01 * steps.curvature)
    decay = jnp.where(seen > 0, _CURVATURE_DECAY, 1 / 16) if may_lengthen else 1
    # A longer step risks a rejection, which is not worth it while the maps set the step.
    of_maps = sum((own.mean() for own in steps.of_maps()), 0 * seen)
    decay = jnp.where(steps.curvature * steps.diagonal.mean() > _DOMINANT * of_maps, decay, 1)
    wanted = on_grid(jnp.maximum(_CURVATURE_MARGIN * seen, decay * steps.curvature))
    curvature = jnp.where(
        passed,
        wanted if may_lengthen else steps.curvature,
        jnp.maximum(wanted, 2 * steps.curvature),
    )
    curvature = jnp.where(finite, curvature, 8 * steps.curvature)
    limits, scalings = jnp.finfo(seen.dtype), []
    for scaling, norms in zip(steps.scalings, both.norms, strict=True):
        exceeds = norms.max() > 1.001 * scaling.norm
        passed &= ~exceeds
        scalings.append(
            scaling._replace(norm=jnp.where(exceeds & finite, on_grid(norms.max()), scaling.norm))
        )
    curvature = jnp.clip(curvature, float(limits.tiny) ** 0.5, float(limits.max) ** 0.75)
    return passed, steps._replace(curvature=curvature, scalings=tuple(scalings))


def _restarted(
    state: PrimalDualState, last: Iterate, average: Iterate, best: Candidate, steps: Steps
) -> PrimalDualState:
    """The state after a step, which goes on from `best` if one of PDLP's rules says so."""
    age, total, (first, previous) = state.age + 1, state.total + 1, state.residuals
    residual = lax.stop_gradient(best.residual)
    weights = _balanced(steps, *lax.stop_gradient((state.anchor, best.iterate)))
    due = (residual <= _SUFFICIENT**2 * first) | (age >= _ARTIFICIAL * total)
    due |= (residual <= _NECESSARY**2 * first) & (residual > previous)
    going = last, average, state.anchor, steps.weights, age, first
    anew = best.iterate, best.iterate, best.iterate, weights, 0 * age, residual
    last, average, anchor, weights, age, first = optax.tree.where(due, anew, going)
    state = state._replace(last=last, average=average, anchor=anchor, age=age, total=total)
    return state._replace(steps=steps._replace(weights=weights), residuals=(first, residual))


def _balanced(steps: Steps, old: Iterate, new: Iterate) -> Vectors:
    """Primal weights under which `x` and each `y_i` have moved about equally far."""
    (dx, dy), limits = jax.tree.map(jnp.subtract, new, old), jnp.finfo(new.x.dtype)
    noise, of_maps = (_NOISE * limits.eps) ** 2, steps.of_maps()
    whole = inner(sum(of_maps, 2 * steps.curvature * steps.diagonal), dx**2)
    weights = []
    for weight, own, sigma, y, move in zip(
        steps.weights, of_maps, steps.dual(), new.y, dy, strict=True
    ):
        primal, size = sums(own * dx**2, own * new.x**2)
        dual, dual_size = sums(move**2 / sigma, y**2 / sigma)
        floor = noise * (size + dual_size) + limits.tiny
        ratio = jnp.sqrt((_DUAL_BIAS**2 * dual + floor) / (primal + floor))
        least = jnp.where(primal > _NEGLIGIBLE_SHARE * whole, 1 / _MOST_REBALANCING, 1)
        factor = on_grid(jnp.clip(ratio, least, _MOST_REBALANCING) ** _SMOOTHING)
        weights.append(
            jnp.clip(weight * factor, float(limits.tiny) ** 0.4, float(limits.max) ** 0.4)
        )
    return tuple(weights)


def _reported(
    split: Splitting, state: PrimalDualState, best: Candidate, steps: Steps
) -> PrimalDualState:
    """At the point of `best`, where an entry is exactly zero if a copy of it is."""
    point, u, metric = best.point, best.u, steps.metric(split.objective)
    copied = [(term, z) for term, z in zip(split.terms, best.z, strict=True) if term.term.selects]
    if copied:
        vanishes = sum(term.transposed((z == 0).astype(z.dtype)) for term, z in copied) > 0
        forward = jnp.where(vanishes, 0, point.x) + u / metric
        x = split.prox(forward, 1 / metric)
        snapped = _point(split, x, state.point), metric * (forward - x)
        point, u = optax.tree.where(jnp.isfinite(snapped[0].rounding), snapped, (point, u))
    found = Multipliers(u, best.iterate.y, best.z, metric, steps.dual())
    return state._replace(point=point, multipliers=found, is_certified=jnp.bool_(True))
