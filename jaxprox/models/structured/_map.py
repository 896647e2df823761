"""`map_inference`."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxprox import _engine
from jaxprox._base import as_constant, is_traced, nonnegative, real_dtype, step_limit
from jaxprox._driver import ConvergenceWarning
from jaxprox.models._shared import at_choice
from jaxprox.models.structured._family import check_slots
from jaxprox.models.structured._graph import FactorGraph
from jaxprox.models.structured._result import MapResult, MapStatus
from jaxprox.models.structured._search import solve


def map_inference(
    graph: FactorGraph,
    *,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    max_active: int = 16,
) -> MapResult:
    """The assignment of least energy, by GDMM on the LP relaxation, with a bound that certifies it.

    It minimises the expected energy over beliefs of the variables and of the factors that agree
    where they meet. If those end fractional, variables are fixed one after another to reach an
    assignment, which exact moves on blocks of variables then improve. An untraced call warns unless
    it proves optimality.

    The derivative of `energy` in the tables is that of the assignment found. `bound` has the same
    derivative if that assignment is proved optimal, and otherwise NaN.

    Args:
        tol: It stops when `energy − bound` is at most this fraction of what the energy has above
            the sum of all tables' minima. By default 1e-7, and 1e-5 in float32.
        max_steps: By default 10000.
        max_active: Without the CPU engine, the most states of a factor that hold belief at once.
            Raise it if large domains reach the step limit. In the engine the sets grow as needed.

    >>> from jaxprox.models.structured import Factors
    >>> graph = FactorGraph([[0, 3], [1, 0], [1, 0]], Factors([[0, 1], [1, 2]], [[0, 4], [4, 0]]))
    >>> result = map_inference(graph)
    >>> result.assignment.tolist(), float(result.energy), bool(result.converged)
    ([0, 0, 0], 2.0, True)

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.2.
    """
    if not isinstance(graph, FactorGraph):
        raise TypeError(f"graph must be a FactorGraph, not {type(graph).__name__}.")
    limit = step_limit(max_steps, 10_000)
    check_slots(max_active)
    dtype = _dtype_of(graph)
    tol = as_constant((1e-7 if dtype == np.float64 else 1e-5) if tol is None else tol, "tol")
    compiled = partial(_compiled, slots=max_active)

    def eagerly(*given: Any) -> MapResult:
        return _engine.watched(partial(compiled, *given), brief=False)

    given = graph, nonnegative(tol, "tol"), tol, limit
    result = _engine.run(eagerly, compiled, *given, suits=dtype.itemsize >= 4)
    if not is_traced(result) and not np.asarray(result.converged):
        graph._valid()  # names the fault, if there is one
        message = f"map_inference did not prove optimality. {MapStatus(int(result.status)).message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _dtype_of(graph: FactorGraph) -> np.dtype:
    return real_dtype([graph.unary, *(factors.tables for factors in graph.factors)])


@partial(jax.jit, static_argnames="slots")
def _compiled(
    graph: FactorGraph, valid: Array, tol: Array, limit: Array, mailbox: Any = None, *, slots: int
) -> MapResult:
    def in_jax(graph: FactorGraph, valid: Array, tol: Array, limit: Array, _: Any) -> MapResult:
        # Members of a batch end at different times, and each has its own active sets.
        one_by_one = sequential_vmap(partial(solve, slots=slots))
        return one_by_one(graph, valid & graph._valid(), tol, limit)

    dtype = _dtype_of(graph)
    graph = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, graph)
    arguments = jax.lax.stop_gradient((graph, valid, tol.astype(dtype), limit, mailbox))
    found = _engine.either(_on_engine, in_jax, suits=dtype.itemsize >= 4)(*arguments)
    energy = at_choice(_energy, found.energy, (found.assignment, jnp.isfinite(found.energy)), graph)
    bound = at_choice(_energy, found.bound, (found.assignment, found.converged), graph)
    return found._replace(energy=energy, bound=bound)


def _energy(choice: tuple[Array, Array], graph: FactorGraph) -> Array:
    assignment, holds = choice
    energy = graph._total(assignment)
    return energy * jnp.where(holds, 1, jnp.nan).astype(energy.dtype)


def _on_engine(
    graph: FactorGraph, valid: Array, tol: Array, limit: Array, mailbox: Any
) -> MapResult:
    families = {k: [getattr(f, k) for f in graph.factors] for k in ("tables", "scopes", "table_of")}
    shapes = [np.array(tables.shape[1:]) for tables in families["tables"]]
    limits = {"valid": valid, "tol": tol, "max_steps": limit, "mailbox": mailbox}
    found = _engine.call("map_inference", unary=graph.unary, shapes=shapes, **families, **limits)
    return MapResult(**found)
