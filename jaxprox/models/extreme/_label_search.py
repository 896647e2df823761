"""PD-Sparse's search for the labels that each row confuses."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from jaxprox.linalg import Compressed, compress
from jaxprox.models._shared import Result, spread
from jaxprox.models.extreme._active_pairs import Pairs, capacity_for
from jaxprox.models.extreme._best_labels import best_others
from jaxprox.models.extreme._inputs import Settings

_NEW_PER_ROW = 4
_READS_PER_ENTRY = 100  # weights that a search reads in the time that the sweeps spend on an entry


class Found(NamedTuple):
    """Each row's best labels outside its pairs. Where it has too few, the scores are −inf."""

    scores: np.ndarray
    labels: np.ndarray
    exact: bool


def as_classifier(W: Any) -> tuple[Compressed, np.ndarray]:
    """The weights on the device, and an intercept of zero."""
    return compress(W, capacity_for(W.nnz)), np.zeros(W.shape[1], W.dtype)


class Search:
    """Finds new labels for the rows of `X`, from a sample of their features where that pays."""

    def __init__(self, X: Any, size: int | None, settings: Settings, mesh: Mesh | None) -> None:
        self.X, self.size, self.mesh = X, size, mesh
        self.random = np.random.default_rng(int(settings.seed))
        self.uses = np.bincount(X.indices, minlength=X.shape[1])

    def __call__(self, W: Any, pairs: Pairs, exact: bool) -> Found:
        n, sweep = self.X.shape[0], np.diff(pairs.starts) @ np.diff(self.X.indptr).astype(float)
        cheap = self.uses @ np.diff(W.indptr) <= _READS_PER_ENTRY * sweep
        exact = bool(exact or self.size is None or cheap)
        X = self.X if exact else self._sample()
        num_jobs = min(getattr(self.mesh, "size", 1), n)
        labels = pairs.padded(capacity_for(pairs.labels.size)).labels
        ranks = np.zeros(min(_NEW_PER_ROW, W.shape[1]), np.int32)

        def search(job: int, device: Any) -> Result:
            first, stop = job * n // num_jobs, (job + 1) * n // num_jobs
            rows = compress(X if num_jobs == 1 else X[first:stop])
            taken = pairs.starts[first : stop + 1].astype(np.int32), labels
            return jax.device_get(best_others(rows, *as_classifier(W), ranks, taken))

        scores, found = map(np.concatenate, zip(*spread(search, num_jobs, self.mesh), strict=True))
        return Found(scores, found, exact)

    @cached_property
    def _chances(self) -> np.ndarray:
        sizes = abs(self.X)
        totals = np.repeat(sizes.sum(axis=1), np.diff(sizes.indptr))
        return np.clip(self.size * sizes.data / np.where(totals > 0, totals, 1), 1e-30, 1)

    def _sample(self) -> Any:
        """Importance sampling: an unbiased estimate of `X`, with about `size` entries a row."""
        kept = self.random.random(self.X.nnz, np.float32) < self._chances
        values = (kept * self.X.data / self._chances).astype(self.X.dtype, copy=False)
        return scipy.sparse.csr_array((values, self.X.indices, self.X.indptr), self.X.shape)
