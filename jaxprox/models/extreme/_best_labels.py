"""Each row's best labels. The engine reads only the weights of the row's features."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import random_bits
from jaxprox._engine import call, kernel
from jaxprox.linalg import Compressed
from jaxprox.models._shared import Rows, alike_rows, map_products

_SCORES_AT_ONCE = 2**22


@partial(jax.jit, static_argnums=3)
def best_labels(rows: Rows, weights: Any, intercept: Array, k: int) -> tuple[Array, Array]:
    """The `k` largest of `x @ weights + intercept` for each row `x`, and their labels."""
    # A kernel takes only arrays, so `k` travels as a length.
    return _best(*alike_rows(rows, weights, intercept), np.zeros(k, np.int32))


def _on_engine(
    rows: Rows, W: Compressed, intercept: Array, ranks: Array, taken: Any = (None, None)
) -> Any:
    given = {"taken_starts": taken[0], "taken": taken[1]}
    found = call("best_labels", X=rows, W=W, intercept=intercept, k=ranks.size, **given)
    return found["scores"], found["labels"]


@kernel(_on_engine)
def _best(rows: Rows, W: Any, intercept: Array, ranks: Any) -> tuple[Array, Array]:
    return map_products(lambda scores: tuple(lax.top_k(scores, ranks.size)), rows, W, intercept)


@kernel(_on_engine)
def best_others(
    rows: Compressed, W: Compressed, intercept: Any, ranks: Any, taken: tuple[Any, Any]
) -> tuple[Array, Array]:
    """As `best_labels` for `len(ranks)` labels. Those that a row has `taken` score −inf.

    `taken` holds the place where each row's labels start, and those labels.
    """
    (starts, labels), W = taken, W.with_owners()
    places = jnp.arange(labels.size, dtype=jnp.int32)

    def of_row(i: Array) -> tuple[Array, Array]:
        own = jnp.where((places >= starts[i]) & (places < starts[i + 1]), labels, W.length)
        scores = (W.matvec(rows.column(i)) + intercept).at[own].set(-jnp.inf, mode="drop")
        # Break ties by a random rotation. Otherwise all rows would activate the same label.
        seed = (starts[i] + own.sum(dtype=jnp.int32)).astype(jnp.uint32)
        shift = (random_bits(seed, 1)[0] >> 1).astype(jnp.int32) % W.length
        best, chosen = lax.top_k(jnp.roll(scores, -shift), ranks.size)
        return best, (chosen + shift) % W.length

    height = _SCORES_AT_ONCE // max(W.values.size, labels.size, rows.length, W.length) + 1
    return lax.map(of_row, jnp.arange(rows.num_columns, dtype=jnp.int32), batch_size=height)
