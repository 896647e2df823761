"""How much memory one member of a batch needs, beside the data that the members share."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox._base import PyTree


def largest_array(loss: Any, x: PyTree) -> int:
    """The entries of the largest array that depends on `x` in a gradient of `loss`."""
    if loss._design is not None:
        # Each row, column and stored term of a sparse product has an entry for each output.
        lengths = [*loss.X.shape, *(n for leaf in jax.tree.leaves(loss) for n in jnp.shape(leaf))]
        return max(lengths) * math.prod(loss._output_shape)

    def backward_pass(loss: Any, x: PyTree) -> None:
        value, pullback = jax.vjp(loss, x)
        found.append(_largest_result(jax.make_jaxpr(pullback)(value)))

    # The forward pass also holds what depends on the data alone, and the backward pass does not.
    found: list[int] = []
    jax.eval_shape(backward_pass, loss, x)
    return found[0]


def _largest_result(program: Any) -> int:
    sizes = [0]
    for equation in program.eqns:
        inner = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        sizes += map(_largest_result, inner)
        if equation.primitive.name != "transpose":  # a custom rule may transpose the data
            sizes += (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
    return max(sizes)
