"""A traced loss, taken apart to see what depends on one layer."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, primitives

from jaxprox._base import PyTree

_FEWEST_UNITS = 16  # a narrower product is no faster


class Program:
    """The operations of `function(params, batch)`, split at the leaf of `params` numbered `leaf`.

    Attributes:
        activations: What the operations that depend on the leaf need from those that do not, as
            far as it varies with the batch.
    """

    def __init__(self, function: Callable[..., Array], params: PyTree, batch: PyTree, leaf: int):
        nested = jax.make_jaxpr(function)(params, batch)
        traced = jax.make_jaxpr(partial(_inlined, nested))(*jax.tree.leaves((params, batch)))
        self._jaxpr, self.constants = traced.jaxpr, list(traced.consts)
        inputs, eqns = traced.jaxpr.invars, traced.jaxpr.eqns
        self._layer = inputs[leaf]
        self._uses = sum(atom is self._layer for eqn in eqns for atom in eqn.invars)
        above = _depending_on([self._layer], eqns)
        below = _depending_on(inputs[len(jax.tree.leaves(params)) :], eqns) - above - set(inputs)
        if traced.effects:  # their order matters, so nothing can be moved
            below = set()
        self._below = [eqn for eqn in eqns if above.isdisjoint(eqn.outvars)] if below else []
        self._above = [eqn for eqn in eqns if below.isdisjoint(eqn.outvars)]
        used = [atom for eqn in self._above for atom in eqn.invars] + list(traced.jaxpr.outvars)
        self.activations = [var for var in dict.fromkeys(_variables(used)) if var in below]

    def below(self, inputs: PyTree) -> list[Array]:
        """The values of `activations`, from `inputs = constants, params, batch`."""
        values = self._named(inputs)
        for eqn in self._below:
            values.update(zip(eqn.outvars, _apply(eqn, *_read(values, eqn.invars)), strict=True))
        return _read(values, self.activations)

    def above(self, inputs: PyTree, activations: list[Array], live: Array | None) -> Array:
        """The function's value. The leaf must be zero off the mask `live`, if there is one."""
        values = self._named(inputs) | dict(zip(self.activations, activations, strict=True))
        for eqn in self._above:
            operands = _read(values, eqn.invars)
            if live is not None and (side := self._side_in_product(eqn)) is not None:
                results = [_product_of_live_units(eqn, operands, side, live)]
            else:
                results = _apply(eqn, *operands)
            values.update(zip(eqn.outvars, results, strict=True))
        return _read(values, self._jaxpr.outvars)[0]

    def _named(self, inputs: PyTree) -> dict[Var, Any]:
        names = [*self._jaxpr.constvars, *self._jaxpr.invars]
        return dict(zip(names, jax.tree.leaves(inputs), strict=True))

    def _side_in_product(self, eqn: JaxprEqn) -> int | None:
        """Which operand the leaf is, if `eqn` applies it as a dense layer.

        Any other use of the leaf could bring a dead unit back, so there must be none.
        """
        sides = [side for side, atom in enumerate(eqn.invars) if atom is self._layer]
        if eqn.primitive is not primitives.dot_general_p or not sides or self._uses > 1:
            return None
        (summed, _), (batched, _) = eqn.params["dimension_numbers"]
        is_matrix = len(getattr(self._layer.aval, "shape", ())) == 2
        return sides[0] if is_matrix and len(summed) == 1 and not batched else None


def _product_of_live_units(eqn: JaxprEqn, operands: list[Array], side: int, live: Array) -> Array:
    """A dense layer's product, at a width that halves as long as all live units fit in it."""
    (summed,) = eqn.params["dimension_numbers"][0][side]
    live = live.any(axis=summed)
    order = jnp.argsort(~live)

    def narrow(width: int, *operands: Array) -> Array:
        units, factors = order[:width], list(operands)
        factors[side] = jnp.take(factors[side], units, 1 - summed, unique_indices=True, mode="clip")
        product = eqn.primitive.bind(*factors, **eqn.params)
        whole = jnp.zeros(getattr(eqn.outvars[0].aval, "shape", ()), product.dtype)
        # A left operand's units lead the result, and a right one's end it.
        return whole.at[(..., units) if side else units].set(product, unique_indices=True)

    widths = [w for w in (len(live) // 2**k for k in (1, 2, 3)) if w >= _FEWEST_UNITS]
    branches = [partial(eqn.primitive.bind, **eqn.params), *(partial(narrow, w) for w in widths)]
    return lax.switch((live.sum() <= jnp.array(widths, int)).sum(), branches, *operands)


def _inlined(traced: ClosedJaxpr, *inputs: Any) -> list[Any]:
    """Evaluate with every `jit` opened, since one could hold the whole network."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))
    for eqn in jaxpr.eqns:
        operands = _read(values, eqn.invars)
        is_jit = eqn.primitive is primitives.jit_p
        results = _inlined(eqn.params["jaxpr"], *operands) if is_jit else _apply(eqn, *operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return _read(values, jaxpr.outvars)


def _apply(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def _depending_on(sources: Iterable[Var], eqns: Sequence[JaxprEqn]) -> set[Var]:
    found = set(sources)
    for eqn in eqns:
        if not found.isdisjoint(_variables(eqn.invars)):
            found.update(eqn.outvars)
    return found


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _read(values: dict[Var, Any], atoms: Iterable[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
