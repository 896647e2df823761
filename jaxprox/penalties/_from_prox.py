"""A penalty that a user gives as functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxprox._base import PyTree, full_precision, with_explicit_arrays
from jaxprox.penalties._base import Penalty
from jaxprox.penalties._parameters import float_tree, scalar


class FromProx(Penalty):
    """The penalty whose prox is `prox(x, step)`, and whose value is `value(x)`.

    With no value, `prox` may be any denoiser, and counts as 0 in the objective. A solve then keeps
    its step `t` as long as it safely can, and ends at a fixed point `x = prox(x − t ∇loss(x), t)`.
    `FISTA(lipschitz=1 / t)` sets that step.

    >>> import jax.numpy as jnp
    >>> from jaxprox import losses, minimize
    >>> positive = FromProx(lambda x, step: jnp.maximum(x, 0))
    >>> minimize(losses.Squared(jnp.eye(2), [2.0, -1.0]), positive).x.round(3).tolist()
    [2.0, 0.0]

    Reference: Venkatakrishnan, Bouman and Wohlberg, "Plug-and-Play Priors for Model Based
    Reconstruction".
    """

    _prox: Any
    _value: Any
    _holds_functions = True

    def __init__(
        self,
        prox: Callable[[PyTree, Array], PyTree],
        value: Callable[[PyTree], Array] | None = None,
    ) -> None:
        if not callable(prox) or not (value is None or callable(value)):
            raise TypeError("FromProx takes a function prox(x, step), and value(x) or None.")
        self._set(_prox=Partial(_unpacked, _as_tree(prox)), _value=value and _as_tree(value))

    def __call__(self, x: PyTree) -> Array:
        x = float_tree(x)
        with full_precision():
            return scalar(0.0 if self._value is None else self._value(x), x, "The result of value")

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = float_tree(x)
        with full_precision():
            found = self._prox((x, scalar(step, x, "step")))
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (found, x)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"prox returns shape {shapes[0]} for an x of shape {shapes[1]}.")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), found, x)

    @property
    def _has_value(self) -> bool:  # type: ignore[override]
        return self._value is not None

    def _exposed(self, x: PyTree) -> Self:
        step = jax.ShapeDtypeStruct((), jax.eval_shape(self.__call__, x).dtype)
        prox = with_explicit_arrays(lambda self, pair: self.prox(*pair), (x, step), self)
        value = self._value and with_explicit_arrays(lambda self, x: self(x), x, self)
        return self._replace(_prox=prox, _value=value)


def _as_tree(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


def _unpacked(function: Callable[..., PyTree], arguments: tuple[Any, ...]) -> PyTree:
    return function(*arguments)
