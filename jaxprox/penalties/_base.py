"""What a solver may ask of a penalty."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprox._checks import Flag
from jaxprox._pytree import PyTree, Struct
from jaxprox.penalties._separable import Separable


class Penalty(Struct):
    """A convex function `h` with a proximal operator. Subclass it to add your own.

    Annotated attributes become the fields of a frozen dataclass, and leaves of a pytree.

    >>> import jax.numpy as jnp
    >>> class Hinge(Penalty):
    ...     strength: float
    ...
    ...     def __call__(self, x):
    ...         return self.strength * jnp.maximum(x, 0).sum()
    ...
    ...     def prox(self, x, step=1.0):
    ...         return x - jnp.clip(x, 0, step * self.strength)
    >>> Hinge(0.5).prox(jnp.array([-1.0, 0.2, 2.0])).tolist()
    [-1.0, 0.0, 1.5]

    Reference: Parikh and Boyd, "Proximal Algorithms".
    """

    def __call__(self, x: PyTree) -> Array:
        """The value `h(x)`; infinite outside a constraint."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x).")

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        """`argmin_v ½‖v − x‖² + step · h(v)`, for a scalar step."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step).")

    def _dual(self, v: PyTree) -> tuple[Array, Array]:
        """`(s, c)` with `s` in [0, 1], as large as possible, and a finite `c ≥ h*(s·v)`.

        `h*` is the convex conjugate. Both are NaN where it is not known.
        """
        return jnp.asarray(jnp.nan), jnp.asarray(jnp.nan)

    def _separable(self, x: PyTree) -> Separable | None:
        """The same function of `ravel_pytree(x)` in separable form, if it has one."""
        return None

    def _valid(self) -> Flag:
        """Whether the parameters are valid. Concrete bad values raise instead."""
        return True
