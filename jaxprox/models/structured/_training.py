"""The JAX form of training: GDMM on one graph of all samples, as the weights move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._base import fori_loop, while_loop
from jaxprox._driver import Progress, Status
from jaxprox.linalg import Matrix
from jaxprox.models.structured._gdmm import Relaxation, rebalanced
from jaxprox.models.structured._graph import FactorGraph
from jaxprox.models.structured._model import Fit, Layout, Settings, Shapes
from jaxprox.models.structured._moments import counts, holders
from jaxprox.models.structured._oracle import Oracle
from jaxprox.models.structured._scores import adjoint, ridge_solver, scores_of

_RUNNING, _ROUND = -1, 20
_RHO = 0.25  # GDMM's penalty parameter, as a multiple of the damping


class _State(NamedTuple):
    relaxation: Relaxation
    linear: Array
    pairwise: Array
    scores: Array
    counts: Array
    holders: Array
    damping: Array


def train_in_jax(
    X: Matrix, layout: Layout, settings: Settings, shapes: Shapes, slots: int, bar: Progress | None
) -> Fit:
    """Minimise `½‖w‖² + C Σ max (Hamming distance + score − true score)` over the relaxation.

    The weights are the multipliers of the constraint that ties them to the beliefs, and take a step
    of their own after each of GDMM's.
    """
    C, solve = settings.C, ridge_solver(X)
    linear, pairwise = (jnp.zeros(shape, X.dtype) for shape in shapes)
    plain = layout.graph(scores_of(X, linear), pairwise)
    true = jax.nn.one_hot(layout.truth, plain.unary.shape[1], dtype=X.dtype)

    def augmented(scores: Array, pairwise: Array) -> tuple[FactorGraph, list[Oracle]]:
        graph = layout.graph(scores, pairwise)
        oracles = [Oracle.of(factors.tables) for factors in graph.factors]
        return graph._replace(unary=graph.unary + true - 1), oracles

    def counted(at: Relaxation, agreeing: bool) -> Array:
        tables = layout.independent(at.x)
        for factors, family in zip(plain.factors, at.families, strict=True):
            tables = counts(factors, family, at.x, tables, agreeing)
        return layout.by_weight(tables)

    observed = layout.by_weight(layout.independent(true))

    def step(_: Array, old: _State) -> _State:
        new = old.relaxation.step(*augmented(old.scores, old.pairwise), old.damping)
        # A preconditioned primal-dual step, which takes the gradient at extrapolated beliefs.
        ahead, found = layout.by_row(2 * new.x - old.relaxation.x - true), counted(new, False)
        linear = old.linear - solve(old.linear / C + adjoint(X, ahead), 1 / C, 1 / old.damping)
        held = 0.9 * old.holders
        for factors, family in zip(plain.factors, new.families, strict=True):
            held = jnp.maximum(held, layout.by_weight(holders(factors, family)))
        gradient = old.pairwise / C + 2 * found - old.counts - observed
        pairwise = old.pairwise - gradient / (1 / C + (held + 1) / old.damping)
        return _State(new, linear, pairwise, scores_of(X, linear), found, held, old.damping)

    def advance(carry: tuple[_State, Fit]) -> tuple[_State, Fit]:
        old, fit = carry
        steps = jnp.minimum(_ROUND, settings.max_steps - fit.num_steps)
        state = fori_loop(0, steps, step, old)
        at, (graph, oracles) = state.relaxation, augmented(state.scores, state.pairwise)
        bound, size = at.bound(graph, oracles)
        truth = graph._total(layout.truth)
        weights = state.linear, state.pairwise
        value = _half_square(*weights) + C * (truth - bound)
        implied = adjoint(X, layout.by_row(true - at.x)), observed - counted(at, True)
        dual = C * jnp.sum(at.x * (1 - true)) - C**2 * _half_square(*implied)
        rounding = C * jnp.finfo(X.dtype).eps * size
        gap, steps = value - dual + rounding, steps + fit.num_steps
        cases = {
            Status.NON_FINITE: ~jnp.isfinite(gap),
            Status.CONVERGED: gap <= settings.tol * dual,
            Status.STALLED: gap <= 2 * rounding,
            Status.MAX_STEPS: steps >= settings.max_steps,
        }
        status = jnp.select(list(cases.values()), list(cases), _RUNNING).astype(jnp.int32)
        if bar is not None:
            bar.show(steps, value, gap, status != _RUNNING)
        by_scores = jnp.sum((state.scores - old.scores) ** 2) / (2 * state.damping**2)
        by_beliefs = jnp.sum((at.x - old.relaxation.x) ** 2)
        damping = rebalanced(state.damping, by_scores, by_beliefs, steps)
        state = state._replace(relaxation=at.grown(graph).with_rho(_RHO * damping), damping=damping)
        return state, Fit(*weights, value, gap, status, status == Status.CONVERGED, steps)

    one, status = jnp.ones((), X.dtype), jnp.where(settings.valid, _RUNNING, Status.INVALID_INPUT)
    # The true outputs are the beliefs that zero weights imply.
    start = Relaxation.start(plain._replace(unary=-true), _RHO * one, slots)
    state = _State(start, linear, pairwise, scores_of(X, linear), observed, observed, one)
    nan = one * jnp.nan
    fit = Fit(linear, pairwise, nan, nan, status.astype(jnp.int32), jnp.bool_(0), jnp.int32(0))
    return while_loop(lambda carry: carry[1].status == _RUNNING, advance, (state, fit))[1]


def _half_square(linear: Array, pairwise: Array) -> Array:
    return (jnp.sum(linear**2) + jnp.sum(pairwise**2)) / 2
