import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxprox.linalg import LinearOperator, SparseMatrix, as_matrix, design_of
from jaxprox.prox import largest
from jaxprox.quadratic._equilibrate import estimate_diagonal
from tests.closeness import assert_allclose


def random_matrix(shape, density, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(1, size=shape) * (rng.random(shape) < density)
    X[:, 1] = X[2] = 0
    return X


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("shape", "density"), [((90, 100), 0.02), ((1400, 100), 0.8)])
@pytest.mark.usefixtures("each_form")
def test_products_and_gram_matrices(wrap, shape, density):
    X, rng = random_matrix(shape, density), np.random.default_rng(1)
    x, r, w = rng.normal(size=(shape[1], 3)), rng.normal(size=(shape[0], 3)), rng.random(shape[0])

    @jax.jit
    def results(A):
        products = A.matvec(x), A.matvec(x[:, 0]), A.rmatvec(r), A.rmatvec(r[:, 0])
        grams = [f(jnp.asarray(w), c) for c in (False, True) for f in (A.gram, A.square_sums)]
        return *products, *grams

    grams = [Z.T @ (w[:, None] * Z) for Z in (X, X - w @ X / w.sum())]
    expected = [X @ x, X @ x[:, 0], X.T @ r, X.T @ r[:, 0]]
    expected += [part for gram in grams for part in (gram, np.diag(gram))]
    for actual, right in zip(results(design_of(as_matrix(wrap(X)))), expected, strict=True):
        assert_allclose(actual, right, atol=1e-9)


def test_traced_sparse_input_with_duplicates_and_padding():
    indices = jnp.array([[1, 1], [0, 2], [1, 1], [2, 3], [0, 0]])  # [2, 3] is padding
    X = BCOO((jnp.array([1.0, 2, 3, 9, 5]), indices), shape=(2, 3))
    dense = np.array([[5.0, 0, 2], [0, 4, 0]])

    def gram(X):
        return design_of(SparseMatrix(X)).gram(jnp.ones(2), False), SparseMatrix(X).matvec(
            jnp.eye(3)
        )

    for results in (gram(X), jax.jit(gram)(X), jax.jit(gram)(BCSR.fromdense(dense))):
        assert_allclose(results[0], dense.T @ dense)
        assert_allclose(results[1], dense)


def test_sparse_products_have_derivatives_and_batch(each_form):
    X = random_matrix((7, 5), 0.6)
    A, x = BCOO.fromdense(X), np.arange(5.0)

    def value(data, x):
        matrix = SparseMatrix(BCOO((data, A.indices), shape=A.shape))
        return matrix.rmatvec(matrix.matvec(x)) @ x / 2

    d_data, d_x = jax.jit(jax.grad(value, (0, 1)))(A.data, x)
    assert_allclose(d_x, X.T @ X @ x)
    assert_allclose(d_data, np.outer(X @ x, x)[X != 0])
    assert_allclose(jax.vmap(SparseMatrix(A).matvec)(np.eye(5)), X.T)


def test_many_targets_compile():
    X = random_matrix((6, 4), 0.7)
    x = np.random.default_rng(0).normal(size=(4, 5000))
    assert_allclose(SparseMatrix(scipy.sparse.coo_array(X)).matvec(x), X @ x, atol=1e-12)


def test_operator():
    X = random_matrix((6, 4), 1)
    operator = LinearOperator(lambda x, X: X @ x, X.shape, args=(X,))
    assert_allclose(jax.jit(lambda A: A.rmatvec(jnp.eye(6)))(operator), X.T)
    with pytest.raises(ValueError, match="matvec returns shape"):
        LinearOperator(jnp.cumsum, (3, 4))


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_parts_of_a_matrix(wrap, each_form):
    X, rng = random_matrix((30, 1200), 0.2), np.random.default_rng(0)
    A, chosen = design_of(as_matrix(wrap(X))), rng.random(1200) < 0.05
    x, r, rows = rng.normal(size=1200) * chosen, rng.normal(size=30), np.array([0, 2, 7, 29])

    @jax.jit
    def results(A):
        of_chosen = A.matvec_of(x, chosen), A.rmatvec_of(r, chosen)
        return *of_chosen, A.take_rows(rows).matvec(x), A.by_columns().column(7)

    expected = X @ x, r @ X * chosen, X[rows] @ x, X[:, 7]
    for actual, right in zip(results(A), expected, strict=True):
        assert_allclose(actual, right, atol=1e-12)
    if capacity := A.capacity():
        used = np.arange(capacity) < chosen.sum()
        part = A.take_columns(jnp.flatnonzero(chosen, size=capacity), used)
        assert_allclose(part.rmatvec(r), np.pad(r @ X[:, chosen], (0, (~used).sum())), atol=1e-12)


def test_sparse_products_do_not_rebuild_their_row_numbers(without_engine):
    A = SparseMatrix(scipy.sparse.csr_array(random_matrix((30, 20), 0.3)))
    assert "cumsum" not in str(jax.make_jaxpr(lambda A: A.rmatvec(A.matvec(np.ones(20))))(A))


def test_selection(each_form):
    scores = np.random.default_rng(0).normal(size=1000)
    for number, expected in ((160, 160), (1, 1), (0, 0), (2000, (scores > 0).sum())):
        mask = np.asarray(largest(scores, np.int32(number)))
        assert mask.sum() == expected and scores[mask].min(initial=np.inf) > scores[~mask].max()
    assert largest(np.array([1.0, 2, 0, 2, 3]), np.int32(2)).tolist() == [0, 1, 0, 1, 1]


def test_the_estimated_diagonal_finds_each_unit():
    X = random_matrix((200, 12), 1)[:, 2:] * np.geomspace(1e-6, 1e6, 10)
    hessian = X.T @ X
    ratios = estimate_diagonal(lambda v: hessian @ v, jnp.ones(10), 1.0) / np.diag(hessian)
    assert ratios.min() > 0.1 and ratios.max() < 10
