"""The sparse weights of many linear classifiers."""

from collections.abc import Iterable

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


def stack_sparse(parts: Iterable[Triplets], num_features: int, num_labels: int) -> BCSR:
    """A matrix of features × labels, from the `(labels, features, values)` of each batch."""
    labels, features, values = map(np.concatenate, zip(*parts, strict=True))
    if values.size >= 2**31 - 2**8:
        raise ValueError("The model has 2**31 or more weights. Raise the l1 strength.")
    W = scipy.sparse.csr_array((values, (features, labels)), (num_features, num_labels))
    arrays = W.data, W.indices.astype(np.int32, copy=False), W.indptr.astype(np.int32)
    shape = int(num_features), int(num_labels)
    return BCSR(jax.device_put(arrays), shape=shape, indices_sorted=True, unique_indices=True)
