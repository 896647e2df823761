"""A loss and a starting point, from what a user passes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._base import (
    SET_APART,
    Layout,
    PyTree,
    float_dtype,
    home_of,
    inspectable,
    integers_among_floats,
    parameter_tree,
    require,
    to_device,
)
from jaxprox.losses._base import Loss
from jaxprox.losses._flat import FlatComplexLoss, FlatLinearLoss, FlatLoss
from jaxprox.losses._function import FunctionLoss, no_loss
from jaxprox.losses._log_det import FlatLogDet

_FLAT = {
    "function": FlatLoss,
    "linear": FlatLinearLoss,
    "complex": FlatComplexLoss,
    "log_det": FlatLogDet,
}


def as_loss(loss: Any, args: tuple[PyTree, ...]) -> Loss:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. Write args=(value,) for a single argument.")
    if not isinstance(loss, Loss):
        return FunctionLoss.of(no_loss if loss is None else loss, tuple(args))
    if args:
        raise TypeError(f"{type(loss).__name__} takes no args; those are for a callable loss.")
    return loss


def as_start(loss: Any, x0: PyTree) -> PyTree:
    """`x0` as arrays of the type to compute in. A linear model starts from zero by default."""
    if x0 is None:
        if loss._design is None:
            raise ValueError(
                "A callable loss, or None, needs x0, which gives the shape of the solution."
            )
        return jnp.zeros(loss._shape, loss.X.dtype, device=home_of(loss.X))
    x0 = parameter_tree(x0, "x0")
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("x0 has no entries.")
    for xp, leaf in map(inspectable, jax.tree.leaves(x0)):
        require(xp.isfinite(leaf), "x0 holds NaN or inf. Start from finite values.")
    if loss._design is None:
        return _as_floats_for(loss, x0)
    if getattr(x0, "shape", None) != loss._shape:
        raise ValueError(
            f"x0 must be an array of shape {loss._shape}, not {jax.tree.map(jnp.shape, x0)}."
        )
    if jnp.iscomplexobj(x0) and not jnp.iscomplexobj(loss.y):
        raise TypeError("x0 is complex but X and y are real. Make y complex, or x0 real.")
    dtype = loss.X.dtype if jnp.iscomplexobj(x0) else jnp.finfo(loss.X.dtype).dtype
    return to_device(x0, dtype, home_of(loss.X))


def _as_floats_for(loss: Loss, x0: PyTree) -> PyTree:
    """An integer is a starting value like any other, unless the loss cannot do with a float."""
    x = jax.tree.map(lambda leaf: to_device(leaf, float_dtype(leaf.dtype)), x0)
    if integers := integers_among_floats(x0, "x0"):
        try:
            jax.eval_shape(lambda x: loss(x), x)
        except (TypeError, IndexError) as error:
            raise TypeError(
                f"Every leaf of x0 is optimised as floats, even the integers {', '.join(integers)}"
                f". {SET_APART} With floats the loss failed: {error}"
            ) from error
    return x


def flatten_loss(loss: Loss, layout: Layout) -> FlatLoss:
    return _FLAT[loss._structure](loss, layout)
