"""Factor graphs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    Flag,
    Struct,
    as_numbers,
    common_dtype,
    float_dtype,
    inspectable,
    require,
    to_device,
)
from jaxprox.models._shared import alike


class Factors(Struct):
    """Factors of one order, whose tables have one shape.

    Args:
        scopes: Factors × order, the variables of each.
        tables: Energies, with an axis for each variable of a scope and `inf` for a forbidden
            state. One table for all factors, or a stack of tables along a first axis.
        table_of: For each factor, its place in the stack. By default each has its own.

    >>> potts = Factors([[0, 1], [1, 2]], [[0.0, 1.0], [1.0, 0.0]])
    >>> potts.tables.shape, potts.table_of.tolist()
    ((1, 2, 2), [0, 0])
    """

    scopes: Array
    tables: Array
    table_of: Array

    def __init__(self, scopes: Any, tables: Any, table_of: Any = None) -> None:
        scopes, tables = as_indices(scopes, "scopes", 2), _as_energies(tables, "tables")
        number, order = scopes.shape
        tables = tables[None] if tables.ndim == order else tables
        if order == 0 or tables.ndim != order + 1 or 0 in tables.shape[number == 0 :]:
            raise ValueError(
                f"Scopes of {order} variables need a table with {order} axes, or a stack of such "
                f"tables, not shape {tables.shape}."
            )
        if table_of is None:
            if len(tables) not in (1, number):
                raise ValueError(
                    f"Give table_of, since {number} factors share {len(tables)} tables."
                )
            table_of = np.arange(number) % max(len(tables), 1)
        if (table_of := as_indices(table_of, "table_of", 1)).size != number:
            raise ValueError(f"table_of has {table_of.size} entries for {number} factors.")
        self._set(scopes=scopes, tables=tables, table_of=table_of)

    def _at(self, table_of: Array, states: Sequence[Array]) -> Array:
        """The entries of some tables, given a state for each axis."""
        shape = np.broadcast_shapes(table_of.shape, *(state.shape for state in states))
        place = jnp.broadcast_to(table_of, shape)
        for size, state in zip(self.tables.shape[1:], states, strict=True):
            place = place * size + jnp.broadcast_to(state, shape).astype(place.dtype)
        return jnp.ravel(self.tables).at[place].get(mode="clip")


class FactorGraph(Struct):
    """The energy `Σ_i unary[i, x_i] + Σ_f table_f[x of the scope of f]`, as a pytree.

    An energy is minus the logarithm of a potential, so the most probable assignment has the least.

    Args:
        unary: Variables × states, with `inf` for a state that is forbidden or that a variable
            lacks. Or a list with a vector for each variable, of any lengths.
        factors: A `Factors`, or several. A table may be narrower than `unary`, as long as it
            covers every state that its variables allow.

    >>> graph = FactorGraph([[0, 1], [2, 0, 5]], Factors([[0, 1]], [[0, 3, 0], [1, 0, 0]]))
    >>> float(graph.energy([0, 1]))
    3.0

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.2.
    """

    unary: Array
    factors: tuple[Factors, ...]

    def __init__(self, unary: Any, factors: Factors | Sequence[Factors] = ()) -> None:
        unary = _as_energies(_padded(unary), "unary")
        if unary.ndim != 2 or unary.size == 0:
            raise ValueError(f"unary must have shape (variables, states), not {unary.shape}.")
        factors = (factors,) if isinstance(factors, Factors) else tuple(factors)
        for family in factors:
            if not isinstance(family, Factors):
                raise TypeError(f"factors must hold Factors, not {type(family).__name__}.")
            if max(shape := family.tables.shape[1:]) > unary.shape[1]:
                raise ValueError(f"A table has shape {shape}, but unary {unary.shape[1]} states.")
        self._set(unary=unary, factors=tuple(f for f in factors if len(f.scopes)))
        self._valid()

    def energy(self, assignment: Any) -> Array:
        """The energy of one state for each variable. A traced state out of range gives NaN."""
        (number, states), given = self.unary.shape, as_indices(assignment, "assignment", 1)
        if given.size != number:
            raise ValueError(f"assignment has {given.size} states for {number} variables.")
        valid = is_below(given, states, "assignment")
        return jnp.where(valid, self._total(given), jnp.nan)

    def _total(self, assignment: Array) -> Array:
        own = jnp.take_along_axis(self.unary, assignment[:, None], 1)[:, 0]
        joint = (f._at(f.table_of, list(assignment[f.scopes].T)) for f in self.factors)
        first, *rest = (part.sum() for part in alike(own, *joint))
        return sum(rest, first)

    def _valid(self) -> Flag:
        valid, (number, states) = _is_energy(self.unary, "unary"), self.unary.shape
        for family in self.factors:
            valid &= _is_energy(family.tables, "tables") & is_below(family.scopes, number, "scopes")
            valid &= is_below(family.table_of, len(family.tables), "table_of")
            xp, (scopes, unary) = _alike(family.scopes, self.unary)
            for axis, size in enumerate(family.tables.shape[1:]):
                apart = scopes[:, axis, None] != scopes[:, :axis]
                valid &= require(apart, "A scope names one variable twice.")
                if size < states:
                    covered = xp.all(unary[:, size:] == xp.inf, axis=1)[scopes[:, axis]]
                    message = f"A table has {size} states on axis {axis}, and its variable more."
                    valid &= require(covered, message)
        return valid


def as_indices(value: Any, name: str, ndim: int) -> Array:
    array = as_numbers(value, name)
    if (array.dtype.kind not in "iub" and array.size) or array.ndim != ndim:
        raise ValueError(
            f"{name} must be integers with {ndim} axes, not {array.dtype} of shape {array.shape}."
        )
    if isinstance(array, np.ndarray):  # a larger one would wrap round into range
        require(abs(array.astype(float)) < 2**31, f"{name} is out of range.")
    return to_device(array, jnp.int32)


def _as_energies(value: Any, name: str) -> Array:
    if (array := as_numbers(value, name)).dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    if array.size >= 2**31:
        raise ValueError(f"{name} must have fewer than 2³¹ entries.")
    return to_device(array, float_dtype(array.dtype))


def _padded(unary: Any) -> Any:
    if not isinstance(unary, list | tuple):
        return unary
    rows = [as_numbers(row, "unary") for row in unary]
    if not rows or any(row.ndim != 1 or row.size == 0 for row in rows):
        raise ValueError("unary must have a vector of energies for each variable.")
    (xp, rows), width = _alike(*rows), max(map(len, rows))
    dtype = float_dtype(common_dtype(*(row.dtype for row in rows)))
    padded = [xp.pad(a.astype(dtype), (0, width - a.size), constant_values=np.inf) for a in rows]
    return xp.stack(padded)


def _alike(*arrays: Any) -> tuple[Any, list[Any]]:
    """All in NumPy, or all in JAX if any is traced."""
    xp = jnp if any(inspectable(array)[0] is jnp for array in arrays) else np
    return xp, [xp.asarray(array) for array in arrays]


def _is_energy(values: Array, name: str) -> Flag:
    return require(inspectable(values)[1] > -np.inf, f"{name} holds NaN or -inf.")


def is_below(indices: Array, limit: int, name: str) -> Flag:
    indices = inspectable(indices)[1]
    return require((indices >= 0) & (indices < limit), f"{name} must lie from 0 to {limit - 1}.")
