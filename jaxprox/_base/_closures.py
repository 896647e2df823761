"""Tracing the functions that users write."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import Partial

from jaxprox._base._pytree import PyTree


def full_precision() -> AbstractContextManager[Any]:
    """Products in TF32 or bfloat16 stall a solve, so only a user's own choice may allow them."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def with_explicit_arrays(
    function: Callable[..., PyTree], example: PyTree, *args: PyTree
) -> Partial:
    """`x ↦ function(*args, x)`, for `x` like `example`, as a pytree of all the arrays it uses.

    Batching and derivative rules reach only their arguments. `jax.closure_convert` leaves out
    integers and values without a tangent. Two closures over the same code give the same structure,
    and so share a compiled program.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*args, example)
    jaxpr, numbers = _without_floats(traced.jaxpr)
    program = _Program(jaxpr, jax.tree.structure(result))
    return Partial(program, [*traced.consts, *numbers], jax.tree.leaves(args))


class _Program:
    """A jaxpr that equals any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr, result: Any) -> None:
        self._jaxpr, self._result, self.key = jaxpr, result, (_key_of(jaxpr), result)
        self._hash = hash(self.key)

    def __call__(self, consts: list[Any], args: list[Any], x: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self._jaxpr, consts, *args, *jax.tree.leaves(x))
        return self._result.unflatten(leaves)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


def _without_floats(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """With inputs in place of its floats, such as a weight that it closed over; and those."""
    lifted: dict[Var, Any] = {}

    def as_input(atom: Any) -> Any:
        kind: Any = atom.aval
        if not (isinstance(atom, Literal) and jnp.issubdtype(kind.dtype, jnp.floating)):
            return atom
        lifted[variable := Var(kind)] = np.asarray(atom.val, kind.dtype)
        return variable

    # A known exponent compiles to something far quicker.
    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(as_input, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *lifted], eqns=equations), [*lifted.values()]


def _key_of(part: Any) -> Any:
    """Equal only for parts of jaxprs that do the same. Callbacks and rules count by identity."""
    if isinstance(part, ClosedJaxpr) and part.consts:
        return _Same(part)
    if isinstance(part, Jaxpr | ClosedJaxpr):
        return _key_of_jaxpr(part.jaxpr if isinstance(part, ClosedJaxpr) else part)
    if type(part) is tuple:
        return tuple(map(_key_of, part))
    try:
        hash(part)
    except TypeError:
        return _Same(part)
    return type(part), part


def _key_of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def keys(atoms: Any) -> Hashable:
        return tuple(
            (
                atom.aval,
                np.asarray(atom.val).tobytes()
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers)),
            )
            for atom in atoms
        )

    inputs = keys(jaxpr.constvars), keys(jaxpr.invars)
    equations = tuple(
        (eqn.primitive, keys(eqn.invars), keys(eqn.outvars), _key_of(tuple(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, keys(jaxpr.outvars)


class _Same:
    """Equal only for the same object, which it keeps alive."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.held is other.held
