"""The JAX form of `map_inference`: GDMM, and then a dive to an assignment."""

import jax.numpy as jnp
from jax import Array

from jaxprox._base import Struct, fori_loop, while_loop
from jaxprox.models.structured._gdmm import Relaxation, rebalanced
from jaxprox.models.structured._graph import FactorGraph
from jaxprox.models.structured._oracle import Oracle
from jaxprox.models.structured._result import MapResult, MapStatus
from jaxprox.models.structured._rounding import fixing, is_undecided, polished

_ROUND = 10  # steps between checks
_ROUNDING = 4  # units in the last place, of the numbers that make up a bound
_SOLVED, _CROWDED = 1e-4, 1e-4


def solve(graph: FactorGraph, valid: Array, tol: Array, limit: Array, slots: int) -> MapResult:
    """Solve with each table's minimum taken out, so that no constant rounds differences away."""

    def lowered(tables: Array) -> tuple[Array, Array]:
        low = tables.min(axis=range(1, tables.ndim), keepdims=True)
        low = jnp.where(low < jnp.inf, low, 0)
        return tables - low, low.ravel()

    (unary, minima), families = lowered(graph.unary), []
    for factors in graph.factors:
        tables, low = lowered(factors.tables)
        families.append(factors._replace(tables=tables))
        minima = jnp.append(minima, low[factors.table_of])
    result = _solve(graph._replace(unary=unary, factors=tuple(families)), valid, tol, limit, slots)
    energy = jnp.where(valid, graph._total(result.assignment), jnp.nan)
    slack = _ROUNDING * jnp.finfo(minima.dtype).eps * abs(minima).sum()
    bound = jnp.minimum(result.bound + (minima.sum() - slack), energy)
    return result._replace(energy=energy, bound=bound)


class _Search(Struct):
    """The state of a solve. Once the relaxation is solved it dives: it fixes variables in turn."""

    relaxation: Relaxation
    unary: Array  # with the states forbidden that the dive has ruled out
    diving: Array
    assignment: Array
    energy: Array
    bound: Array
    slack: Array  # the allowance for rounding in the bound
    steps: Array
    ended: Array


def _solve(graph: FactorGraph, valid: Array, tol: Array, limit: Array, slots: int) -> MapResult:
    """For a graph whose tables each have a minimum of zero, or no allowed state."""
    oracles = [Oracle.of(factors.tables) for factors in graph.factors]
    floor, ceiling, spread = _scales(graph)
    eps, zero = _ROUNDING * jnp.finfo(floor.dtype).eps, jnp.zeros_like(floor)

    def is_infeasible(at: _Search) -> Array:
        return (floor == jnp.inf) | (at.bound > ceiling + eps * abs(ceiling))

    def is_optimal(at: _Search) -> Array:
        # Huge multipliers inflate the slack. Cap it, or an inexact bound would prove optimality.
        rounding = jnp.minimum(2 * at.slack, (16 * eps + 100 * tol) * at.energy)
        allowed = tol * at.energy + rounding
        return (at.energy < jnp.inf) & (at.energy - at.bound <= allowed)

    def running(at: _Search) -> Array:
        return valid & ~(is_infeasible(at) | is_optimal(at) | at.ended) & (at.steps < limit)

    def advance(at: _Search) -> _Search:
        steps, working = jnp.minimum(_ROUND, limit - at.steps), graph._replace(unary=at.unary)
        new = fori_loop(0, steps, lambda _, old: old.step(working, oracles, zero), at.relaxation)
        at = _offered(at._replace(steps=at.steps + steps), graph, new.x.argmax(axis=1))
        dual, size = new.bound(graph, oracles)
        slack = jnp.where(dual < jnp.inf, eps * size, 0)
        higher = dual - slack > at.bound
        bound, slack = jnp.where(higher, dual - slack, at.bound), jnp.where(higher, slack, at.slack)

        apart, grown = new.disagreement(), new.grown(graph)
        distance = jnp.maximum(jnp.sqrt(apart) - eps * jnp.sqrt(new.degrees.sum()), 0)
        error = abs((value := new.value(graph)) - bound) + spread * distance - 4 * slack
        solved = error <= jnp.minimum(_SOLVED * (bound + spread), (at.energy - bound) / 100)
        undecided = is_undecided(new.x).any()
        diving = at.diving | (solved & undecided & (grown.degrees == new.degrees).all())
        moved = jnp.sum(new.degrees * (new.x - at.relaxation.x) ** 2)
        # With full active sets the residual cannot vanish, and a larger rho only spoils the bound.
        rho = rebalanced(new.rho, 30 * apart, moved, at.steps)
        crowded = (rho > new.rho) & (value > dual) & (apart > _CROWDED * new.degrees.sum())
        rho = jnp.where(diving | crowded, new.rho, rho)
        unary = jnp.where(diving, fixing(at.unary, new.x, (limit - at.steps) // _ROUND), at.unary)
        at = at._replace(relaxation=grown.with_rho(rho), unary=unary, bound=bound, slack=slack)
        return at._replace(diving=diving, ended=diving & ~undecided)

    relaxation, no, worst = Relaxation.start(graph, spread / 4, slots), jnp.bool_(0), zero + jnp.inf
    first = relaxation.x.argmax(axis=1).astype(jnp.int32)
    start = _Search(relaxation, graph.unary, no, first, worst, floor, zero, jnp.int32(0), no)
    at = while_loop(running, advance, start)
    open_ = valid & ~is_optimal(at) & ~is_infeasible(at)
    at = _offered(at, graph, polished(graph, at.assignment, 2 * ceiling + spread, open_))
    cases = {
        MapStatus.INVALID_INPUT: ~valid,
        MapStatus.INFEASIBLE: is_infeasible(at),
        MapStatus.OPTIMAL: is_optimal(at),
        MapStatus.FRACTIONAL: at.diving,
    }
    status = jnp.select(list(cases.values()), list(cases), MapStatus.MAX_STEPS).astype(jnp.int32)
    bound = jnp.where(is_infeasible(at), jnp.inf, jnp.minimum(at.bound, at.energy))
    return MapResult(at.assignment, at.energy, bound, status, status == MapStatus.OPTIMAL, at.steps)


def _offered(at: _Search, graph: FactorGraph, assignment: Array) -> _Search:
    energy = graph._total(assignment)
    better = jnp.where(energy <= at.energy, assignment.astype(jnp.int32), at.assignment)
    return at._replace(assignment=better, energy=jnp.minimum(energy, at.energy))


def _scales(graph: FactorGraph) -> tuple[Array, Array, Array]:
    """The sums of all tables' least and greatest finite entries, and a typical difference in one.

    That is a harmonic mean, and of the finest kind of table, since users often write a huge number
    for a forbidden state.
    """
    parts: list[tuple[Array, Array | slice]] = [(graph.unary, slice(None))]
    parts += [(f.tables.reshape(len(f.tables), -1), f.table_of) for f in graph.factors]
    sums, spread = jnp.zeros(2, graph.unary.dtype), jnp.full((), jnp.inf, graph.unary.dtype)
    for tables, used in parts:
        low, high = tables.min(axis=1), jnp.where(tables < jnp.inf, tables, -jnp.inf).max(axis=1)
        sums += jnp.stack([part[used].sum() for part in (low, high)])
        above = (tables > low[:, None]) & (tables < jnp.inf)
        inverses = jnp.where(above, 1 / (tables - low[:, None]), 0).sum(axis=1)
        logarithms = jnp.log(above.sum(axis=1, dtype=low.dtype) / inverses)
        spread = jnp.fmin(spread, jnp.exp(jnp.mean(logarithms, where=high > low)))
    return sums[0], sums[1], jnp.where((spread > 0) & (spread < jnp.inf), spread, 1)
