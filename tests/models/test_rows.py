import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

from jaxprox.linalg import SparseMatrix
from jaxprox.models._shared import _rows, as_rows, map_products, on_host

rng = np.random.default_rng(0)
X, W = (rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in [(11, 14), (14, 5)])
BIAS = rng.normal(size=5)


@pytest.mark.parametrize(
    "form", [np.asarray, BCOO.fromdense, lambda X: SparseMatrix(BCSR.fromdense(X))]
)
@pytest.mark.parametrize("weights", [np.asarray, BCSR.fromdense])
def test_products_in_blocks_are_those_of_the_whole(form, weights, each_form, monkeypatch):
    def squares(X, W):
        return map_products(lambda scores: scores**2, as_rows(X, 14), W, BIAS)

    monkeypatch.setattr(_rows, "_BLOCK_ENTRIES", 20)
    assert_allclose(jax.jit(squares)(form(X), weights(W)), (X @ W + BIAS) ** 2)


def test_every_container_comes_to_the_host_unchanged():
    coo = scipy.sparse.coo_array(X)
    twice = scipy.sparse.coo_array((np.tile(coo.data / 2, 2), np.tile(coo.coords, 2)), X.shape)
    for form in (twice, BCOO.fromdense(X), SparseMatrix(coo), scipy.sparse.csc_matrix(X)):
        assert_allclose(on_host(form).toarray(), X)
    assert twice.nnz == 2 * coo.nnz


def test_no_rows_give_no_products():
    assert map_products(lambda scores: scores, as_rows(X[:0], 14), W, BIAS).shape == (0, 5)
