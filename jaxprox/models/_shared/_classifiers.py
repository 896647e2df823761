"""The sparse weights of many linear classifiers."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR

from jaxprox._base import aligned_empty


def stack_sparse(parts: Iterable[Sequence[np.ndarray]], num_features: int, num_labels: int) -> BCSR:
    """A matrix of features × labels, from the `(labels, features, values)` of each batch.

    The weights are most of a fit's memory, so each is copied only once.
    """
    parts, shape = list(parts), (int(num_features), int(num_labels))
    sizes = sum(np.bincount(features, minlength=num_features) for _, features, _ in parts)
    starts = np.pad(np.cumsum(sizes), (1, 0))
    if starts[-1] >= 2**31 - 2**8:
        raise ValueError("The model has 2**31 or more weights. Raise the l1 strength.")
    data, indices = (aligned_empty((starts[-1],), kind) for kind in (parts[0][2].dtype, np.int32))
    free = starts[:-1].copy()
    for labels, features, values in parts:
        part = scipy.sparse.csr_array((values, (features, labels)), shape)
        counts = np.diff(part.indptr)
        places = np.repeat(free - part.indptr[:-1], counts) + np.arange(part.nnz)
        data[places], indices[places] = part.data, part.indices
        free += counts
    W = scipy.sparse.csr_array((data, indices, starts.astype(np.int32)), shape)
    W.sort_indices()
    arrays = jax.device_put((W.data, W.indices, W.indptr))
    return BCSR(arrays, shape=shape, indices_sorted=True, unique_indices=True)
