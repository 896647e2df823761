"""Structural SVMs by dual decomposition: GDMM on one graph of all samples, as the weights move."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    Flag,
    Struct,
    as_constant,
    as_reals,
    fori_loop,
    inspectable,
    is_finite,
    nonnegative,
    require,
    step_limit,
    while_loop,
)
from jaxprox._driver import Status
from jaxprox.linalg import Matrix, as_matrix
from jaxprox.models.structured._family import check_slots
from jaxprox.models.structured._gdmm import Relaxation, rebalanced
from jaxprox.models.structured._graph import FactorGraph
from jaxprox.models.structured._moments import counts, holders
from jaxprox.models.structured._oracle import Oracle
from jaxprox.models.structured._scores import adjoint, ridge_solver, scores_of

_RUNNING, _ROUND = -1, 20
_RHO = 0.25  # over the damping


class Layout(Struct):
    """How the outputs of all samples make one graph with pairwise factors.

    Attributes:
        truth: The true state of each variable.
    """

    truth: Array

    def graph(self, scores: Array, pairwise: Array) -> FactorGraph:
        """The energies, which are minus the scores."""
        raise NotImplementedError

    def by_row(self, x: Array) -> Array:
        """The beliefs that go with the scores."""
        raise NotImplementedError

    def by_weight(self, tables: Array) -> Array:
        """The entries of the tables that go with the pairwise weights."""
        raise NotImplementedError

    def independent(self, x: Array) -> Array:
        """The expected counts of the entries that have weights, if variables were independent."""
        raise NotImplementedError


class Settings(Struct):
    C: Array
    tol: Array
    max_steps: Array
    valid: Flag


class Weights(NamedTuple):
    linear: Array  # the last row is the intercept
    pairwise: Array


class Fit(NamedTuple):
    weights: Weights
    value: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array

    def fields(self) -> dict[str, Array]:
        """Those of a `StructuralSVM`."""
        linear = self.weights.linear
        return self._asdict() | {"weights": linear[:-1], "intercept": linear[-1]}


def prepared(X: Any, C: Any, tol: Any, max_steps: Any, max_active: int) -> tuple[Matrix, Settings]:
    X = as_matrix(X)
    if 0 in X.shape or np.dtype(X.dtype).kind == "c":
        raise ValueError(f"X must be real, with rows and columns, not {X.dtype} of {X.shape}.")
    check_slots(max_active)
    C, tol = as_constant(as_reals(C, "C"), "C"), as_constant(1e-2 if tol is None else tol, "tol")
    valid = nonnegative(tol, "tol") & nonnegative(C, "C")
    valid &= require(inspectable(C)[1] > 0, "C must be above 0.")
    for leaf in jax.tree.leaves(X):
        valid &= require(is_finite(leaf), "X holds NaN or inf. Drop or impute those entries.")
    numbers = (jnp.asarray(number, X.dtype) for number in (C, tol))
    return X, Settings(*numbers, step_limit(max_steps, 5000), valid)  # type: ignore[call-arg]


class _State(NamedTuple):
    relaxation: Relaxation
    weights: Weights
    scores: Array
    counts: Array
    holders: Array
    damping: Array


@partial(jax.jit, static_argnums=(3, 4))
def train(
    X: Matrix, layout: Layout, settings: Settings, shapes: tuple[tuple[int, ...], ...], slots: int
) -> Fit:
    """Minimise `½‖w‖² + C Σ max (Hamming distance + score − true score)` over the relaxation.

    The weights are the multipliers of the constraint that ties them to the beliefs, and take a step
    of their own after each of GDMM's. `shapes` are those of the weights.
    """
    X, layout, settings = jax.lax.stop_gradient((X, layout, settings))
    C, solve = settings.C, ridge_solver(X)
    zeros = Weights(*(jnp.zeros(shape, X.dtype) for shape in shapes))
    plain = layout.graph(scores_of(X, zeros.linear), zeros.pairwise)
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
        new = old.relaxation.step(*augmented(old.scores, old.weights.pairwise), old.damping)
        (linear, pairwise), found = old.weights, counted(new, False)
        ahead = layout.by_row(2 * new.x - old.relaxation.x - true)
        linear -= solve(linear / C + adjoint(X, ahead), 1 / C, 1 / old.damping)
        held = 0.9 * old.holders
        for factors, family in zip(plain.factors, new.families, strict=True):
            held = jnp.maximum(held, layout.by_weight(holders(factors, family)))
        slope = pairwise / C + 2 * found - old.counts - observed
        pairwise -= slope / (1 / C + (held + 1) / old.damping)
        return _State(
            new, Weights(linear, pairwise), scores_of(X, linear), found, held, old.damping
        )

    def advance(carry: tuple[_State, Fit]) -> tuple[_State, Fit]:
        old, fit = carry
        steps = jnp.minimum(_ROUND, settings.max_steps - fit.num_steps)
        state = fori_loop(0, steps, step, old)
        at, (graph, oracles) = state.relaxation, augmented(state.scores, state.weights.pairwise)
        bound, size = at.bound(graph, oracles)
        truth = sum(part.sum() for part in graph._terms(layout.truth))
        value = _half_square(state.weights) + C * (truth - bound)
        implied = Weights(adjoint(X, layout.by_row(true - at.x)), observed - counted(at, True))
        dual = C * jnp.sum(at.x * (1 - true)) - C**2 * _half_square(implied)
        rounding = C * jnp.finfo(X.dtype).eps * size
        gap, steps = value - dual + rounding, steps + fit.num_steps
        cases = {
            Status.NON_FINITE: ~jnp.isfinite(gap),
            Status.CONVERGED: gap <= settings.tol * dual,
            Status.STALLED: gap <= 2 * rounding,
            Status.MAX_STEPS: steps >= settings.max_steps,
        }
        status = jnp.select(list(cases.values()), list(cases), _RUNNING).astype(jnp.int32)
        by_scores = jnp.sum((state.scores - old.scores) ** 2) / (2 * state.damping**2)
        damping = rebalanced(
            state.damping, by_scores, jnp.sum((at.x - old.relaxation.x) ** 2), steps
        )
        state = state._replace(relaxation=at.grown(graph).with_rho(_RHO * damping), damping=damping)
        return state, Fit(state.weights, value, gap, status, status == Status.CONVERGED, steps)

    one, status = jnp.ones((), X.dtype), jnp.where(settings.valid, _RUNNING, Status.INVALID_INPUT)
    # The true outputs are the beliefs that zero weights imply.
    start = Relaxation.start(plain._replace(unary=-true), _RHO * one, slots)
    state = _State(start, zeros, scores_of(X, zeros.linear), observed, observed, one)
    fit = Fit(
        zeros, one * jnp.nan, one * jnp.nan, status.astype(jnp.int32), jnp.bool_(0), jnp.int32(0)
    )
    return while_loop(lambda carry: carry[1].status == _RUNNING, advance, (state, fit))[1]


def _half_square(weights: Weights) -> Array:
    return (jnp.sum(weights.linear**2) + jnp.sum(weights.pairwise**2)) / 2
