"""Maximum inner-product search over blocks of an embedding."""

import math
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._base import (
    Struct,
    check_count,
    fori_loop,
    is_finite,
    require,
    scramble,
    static,
    while_loop,
)
from jaxprox.models._shared import at_choice
from jaxprox.models.extreme._inputs import as_features, as_weights
from jaxprox.models.extreme._select import distinct, top_k

_LLOYD_STEPS = 4
_ROWS_AT_ONCE = 512
_PAGE = 32


class InnerProductIndex(Struct):
    """The rows of `weights`, clustered by direction in each block of their columns.

    A search in few dimensions is much easier than one in many. With one block it is plain search.
    The index holds a float32 copy of the weights, in which each cluster is contiguous. That copy
    only nominates classes; the scores returned are those of the current weights.

    Args:
        weights: Classes × dimensions.
        num_blocks: It has to divide the number of dimensions.
        num_clusters: In each block. By default the square root of the number of classes.
        key: Seeds the first centroids.

    >>> import jax.numpy as jnp
    >>> weights = jnp.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])
    >>> InnerProductIndex(weights, 2).search(weights, [[0.2, 0.9]], 2)[1].tolist()
    [[1, 0]]

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §3.3.
    """

    centroids: Array  # blocks × clusters × the block's dimensions
    starts: Array  # each cluster's first page
    members: Array  # blocks × pages × classes, padded with -1
    pages: Array  # the members' weights
    num_classes: int = static()

    def __init__(
        self,
        weights: Any,
        num_blocks: int = 1,
        *,
        num_clusters: int | None = None,
        key: Array | None = None,
    ) -> None:
        weights = as_weights(weights, num_blocks)
        require(is_finite(weights), "weights holds NaN or inf.")
        classes, dimensions = weights.shape
        num_clusters = math.isqrt(classes) if num_clusters is None else num_clusters
        check_count("num_clusters", num_clusters)
        shape = num_blocks, min(num_clusters, classes), dimensions // num_blocks
        key = jax.random.key(0) if key is None else key
        directions = jax.random.normal(key, shape, jnp.float32)
        self._set(num_classes=classes, **_clustered(weights, directions, _LLOYD_STEPS))

    def refreshed(self, weights: Any) -> Self:
        """The index for changed weights, after one step of spherical k-means."""
        return self._replace(**_clustered(self._checked(weights), self.centroids, 1))

    def search(
        self,
        weights: Any,
        features: Any,
        k: int,
        *,
        num_retrieved: int | None = None,
        max_rounds: int = 1,
    ) -> tuple[Array, Array]:
        """`(scores, classes)` of about the `k` best classes for each row, the best first.

        Each block retrieves `num_retrieved` classes from its nearest clusters, by default two
        clusters' worth. In each round it names its `k` best that are left, and
        those get their whole scores. Rounds end early once no block can beat the `k` kept. A place
        that stays empty has the class -1 and the score `-inf`.
        """
        weights = self._checked(weights)
        features, classes = as_features(features, weights), len(weights)
        check_count("k", k)
        if num_retrieved is None:
            num_retrieved = max(2 * (classes // self.centroids.shape[1] + _PAGE), k)
        check_count("num_retrieved", num_retrieved)
        check_count("max_rounds", max_rounds)
        sought = min(k, classes), min(num_retrieved, classes), max_rounds
        return _search(self, weights, features, *sought)

    def _checked(self, weights: Any) -> Array:
        blocks, _, width = self.centroids.shape
        if (weights := as_weights(weights)).shape != (shape := (self.num_classes, blocks * width)):
            raise ValueError(f"weights has shape {weights.shape}, but the index is of {shape}.")
        return weights


@partial(jax.jit, static_argnums=2)
def _clustered(weights: Array, centroids: Array, steps: int) -> dict[str, Array]:
    blocks, clusters, width = centroids.shape

    def of_block(block: tuple[Array, Array]) -> tuple[Array, ...]:
        rows = lax.dynamic_slice_in_dim(weights, block[0] * width, width, axis=1)
        rows = lax.stop_gradient(rows).astype(jnp.float32)

        def lloyd(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old = carry[0]
            nearest = lax.map(lambda row: _argmax(old @ row), rows, batch_size=_ROWS_AT_ONCE)
            # A zero row ties with every centroid. Deal those out, to keep the clusters balanced.
            spare = jnp.arange(len(rows), dtype=jnp.int32) % clusters
            nearest = jnp.where(jnp.any(rows != 0, axis=1), nearest, spare)
            return _unit(jax.ops.segment_sum(rows, nearest, clusters), old), nearest

        start = _unit(block[1], block[1]), jnp.zeros(len(rows), jnp.int32)
        means, nearest = fori_loop(0, steps, lloyd, start)
        starts, members = _paged(nearest, clusters)
        return means, starts, members, rows[members]

    fields = lax.map(of_block, (jnp.arange(blocks), centroids))
    return dict(zip(("centroids", "starts", "members", "pages"), fields, strict=True))


def _paged(nearest: Array, clusters: int) -> tuple[Array, Array]:
    """Each cluster's first page, and the classes on every page."""
    order = jnp.argsort(nearest).astype(jnp.int32)
    sizes = jnp.zeros(clusters, jnp.int32).at[nearest].add(1)
    starts = jnp.pad(jnp.cumsum(-(-sizes // _PAGE), dtype=jnp.int32), (1, 0))
    shifts = _PAGE * starts[:-1] - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)
    places = jnp.arange(order.size, dtype=jnp.int32) + shifts[nearest[order]]
    blank = jnp.full((order.size // _PAGE + clusters) * _PAGE, -1, jnp.int32)
    return starts, blank.at[places].set(order).reshape(-1, _PAGE)


def _argmax(values: Array) -> Array:
    """Two plain reductions, which XLA vectorises where it does not an argmax."""
    places = jnp.arange(values.size, dtype=jnp.float32)
    return jnp.max(jnp.where(values == values.max(), places, 0)).astype(jnp.int32)


def _unit(rows: Array, if_zero: Array) -> Array:
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    return jnp.where(norms > 0, rows / norms, if_zero)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _search(
    index: InnerProductIndex, weights: Array, features: Array, k: int, retrieved: int, rounds: int
) -> tuple[Array, Array]:
    factors = weights, features
    index, weights, features = lax.stop_gradient((index, *factors))
    blocks, _, width = index.centroids.shape
    total = index.pages.shape[1]
    num_pages = total if retrieved == index.num_classes else -(-retrieved // _PAGE)

    def of_block(x: Array, similarities: Array, block: InnerProductIndex) -> tuple[Array, Array]:
        """The classes on the nearest pages, and their scores as estimated from this block."""
        pages = _nearest_pages(similarities, block.starts, num_pages, total)
        classes = jnp.where(pages[:, None] >= 0, block.members[pages], -1).ravel()
        estimates = blocks * (block.pages[pages].reshape(-1, width) @ x)
        return classes, jnp.where(classes >= 0, estimates, -jnp.inf)

    def of_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        classes, estimates = jax.vmap(of_block)(*row[1:], index)
        return _rescored(weights, row[0], classes, estimates, k, rounds)

    queries = features.reshape(len(features), blocks, width).astype(jnp.float32)
    similarities = jnp.einsum("nbd,bcd->nbc", queries, index.centroids)
    scores, found = lax.map(of_row, (features, queries, similarities))
    return at_choice(_scores, scores, found, factors), found


def _scores(classes: Array, factors: tuple[Array, Array]) -> Array:
    weights, features = factors
    products = weights[classes].astype(features.dtype) * features[..., None, :]
    return jnp.where(classes >= 0, products.sum(axis=-1), -jnp.inf)


def _nearest_pages(similarities: Array, starts: Array, size: int, total: int) -> Array:
    """The pages of the nearest clusters, as far as they fill `size` places; then -1."""
    clusters = similarities.size
    nearest = top_k(similarities, min(clusters, 2 + 3 * size * clusters // total))[1]
    first, sizes = starts[nearest], jnp.diff(starts)[nearest]
    ends, places = jnp.cumsum(sizes), jnp.arange(size, dtype=jnp.int32)
    probe = jnp.minimum(jnp.sum(places[:, None] >= ends[None], axis=1), nearest.size - 1)
    # A cluster that does not fit is entered at random, or its last pages could never be found.
    turn = (scramble(lax.bitcast_convert_type(similarities[0], jnp.uint32)) >> 2).astype(jnp.int32)
    offsets = turn % jnp.maximum(sizes, 1) - (ends - sizes)
    within = places + offsets[probe]
    within -= jnp.where(within >= sizes[probe], sizes[probe], 0)
    return jnp.where(places < ends[-1], first[probe] + within, -1)


def _rescored(
    weights: Array, x: Array, classes: Array, estimates: Array, k: int, rounds: int
) -> tuple[Array, Array]:
    """A threshold algorithm: in each round, score each block's best remaining classes exactly.

    A score is the mean of the blocks' estimates, so the largest estimate left bounds all others.
    """

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, estimates, _, kept = carry
        best, places = jax.vmap(partial(top_k, k=min(k, classes.shape[1])))(estimates)
        named = jnp.where(best == -jnp.inf, -1, jnp.take_along_axis(classes, places, 1))
        active = distinct(jnp.concatenate([kept, named.ravel()]))
        scores, chosen = top_k(_scores(active, (weights, x)), k)
        estimates = jnp.put_along_axis(estimates, places, -jnp.inf, 1, inplace=False)
        return number + 1, estimates, scores, active[chosen]

    def running(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < rounds) & ~(carry[1].max().astype(x.dtype) <= carry[2][-1])

    start = jnp.int32(0), estimates, jnp.full(k, -jnp.inf, x.dtype), jnp.full(k, -1, jnp.int32)
    _, _, scores, kept = advance(start) if rounds == 1 else while_loop(running, advance, start)
    return scores, kept
