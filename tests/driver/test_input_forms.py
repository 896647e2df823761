"""Arrays as users hold them, and mistakes as they make them."""

import copy

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_equal

import jaxprox as jp
from jaxprox.losses import Logistic, Poisson, Squared
from jaxprox.penalties import L1, GroupL2, TreeNorm
from tests.closeness import assert_allclose

X = np.random.default_rng(0).integers(0, 2, (30, 5))
y = X[:, 0] + np.random.default_rng(1).integers(0, 2, 30) > 0


def with_duplicates(X):
    rows, columns = (np.tile(index, 2) for index in X.nonzero())
    return scipy.sparse.coo_array((X[rows, columns] / 2, (rows, columns)), X.shape)


def unsorted_64_bit(X):
    flipped = scipy.sparse.csr_matrix(X[:, ::-1].astype(float))
    flipped.indices = (X.shape[1] - 1 - flipped.indices).astype(np.int64)
    flipped.indptr, flipped.has_sorted_indices = flipped.indptr.astype(np.int64), False
    flipped.has_canonical_format = False
    return flipped


FORMS = {
    "lists": (X.tolist(), y.tolist()),
    "integers": (X, y.astype(int)),
    "booleans": (X.astype(bool), y),
    "signs": (X, 2 * y - 1),
    "frame": (pd.DataFrame(X).astype({0: bool, 1: float}), pd.Series(y)),
    "fortran": (np.asfortranarray(X, float), y[:, None]),
    "csr": (scipy.sparse.csr_array(X), y),
    "csc": (scipy.sparse.csc_matrix(X.astype(bool)), y),
    "lil": (scipy.sparse.lil_array(X), y),
    "duplicates": (with_duplicates(X), y),
    "unsorted": (unsorted_64_bit(X), y),
}


def fit(X, y):
    return jp.minimize(Logistic(X, y, fit_intercept=True), L1(0.02), tol=1e-12).x


def test_the_answer_that_the_forms_share_is_not_trivial():
    assert fit(X, y)[0] > 1


def contents(array):
    if not scipy.sparse.issparse(array):
        return np.asarray(array)
    return [getattr(array, name, None) for name in ("data", "indices", "indptr", "coords")]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_answer_and_is_left_unchanged(form):
    before = copy.deepcopy(form)
    assert_allclose(fit(*form), fit(X.astype(float), y.astype(float)), atol=1e-9)
    assert_equal([contents(a) for a in form], [contents(a) for a in before])


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_the_sparse_matrices_of_jax_eagerly_and_traced(kind):
    matrix = kind.fromdense(X.astype(float), nse=X.size)  # with padding
    assert_allclose(fit(matrix, y), fit(X, y), atol=1e-9)
    assert_allclose(jax.jit(fit)(matrix, y), fit(X, y), atol=1e-9)


def solve(penalty=None, x0=None, **options):
    return jp.minimize(Squared(X, y), penalty, x0, **options)


MISTAKES = {
    "cycle.*root": lambda: TreeNorm(1.0, [1, 2, 0, -1, 3]),
    "parents has 2 nodes.*per node": lambda: solve(TreeNorm(1.0, [-1, 0])),
    "groups has shape.*one label per": lambda: solve(GroupL2(1.0, [0, 0, 1])),
    "weights has shape.*per coordinate": lambda: solve(L1(1.0, [1.0, 2.0])),
    "strength must be finite and at least 0": lambda: L1(-0.1),
    "strength must be one number.*vmap": lambda: solve(L1([0.1, 0.2])),
    "at least one row": lambda: Squared(X[:0], y[:0]),
    "one target per row": lambda: Squared(X, y[1:]),
    "labels y of 0/1.*positive_label": lambda: Logistic(X, y + 1),
    "negative count": lambda: Poisson(X, y - 1),
    "x0 must be an array of shape": lambda: solve(x0=np.zeros(4)),
    "needs x0": lambda: jp.minimize(lambda x: x @ x),
    "one real number": lambda: jp.minimize(lambda x: x, None, np.ones(2)),
    "args must be a tuple": lambda: jp.minimize(lambda x, a: x @ a, None, X[0], args=X[0]),
    "tol must be": lambda: solve(tol=-1.0),
    "max_steps must be an integer": lambda: solve(max_steps=2.5),
    "solver must be None or an instance": lambda: solve(solver=jp.solvers.FISTA),
    "A penalty must be": lambda: solve(0.1),
    "order must be one of": lambda: jp.solvers.LHAC(order="sorted"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_their_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_traced_mistakes_come_back_as_a_status():
    def status(strength, labels, parents):
        return jp.minimize(Logistic(X, labels), TreeNorm(strength, parents)).status

    traced, tree, cycle = jax.jit(status), np.array([-1, 0, 0, 1, 1]), np.array([1, 2, 0, -1, 3])
    assert traced(0.01, y + 0, tree) == jp.Status.CONVERGED
    for inputs in ((-0.01, y + 0, tree), (0.01, y + 1, tree), (0.01, y + 0, cycle)):
        assert traced(*inputs) == jp.Status.INVALID_INPUT
