import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import check_estimator

from jaxprox.sklearn import PDSparse, PPDSparse

X = np.random.default_rng(0).normal(size=(60, 5)) / 2
NAMES = np.array(["a", "b", "c", "d"])[X[:, :4].argmax(axis=1)]


@pytest.mark.slow
@pytest.mark.sampled(2)
@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")  # some data is far from scaled
@pytest.mark.parametrize("kind", [PPDSparse, PDSparse])
def test_the_checks_of_scikit_learn(kind):
    results = check_estimator(kind(max_iter=50), on_skip=None, on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(r["status"] == "passed" for r in results) > 50


@pytest.mark.parametrize(
    ("kind", "options"),
    [(PPDSparse, {}), (PDSparse, {"multi_class": "crammer_singer", "fit_intercept": False})],
)
def test_without_l1_they_are_those_of_liblinear(kind, options):
    model = kind(l1=0, C=1.0, tol=1e-10).fit(X, NAMES)
    peer = LinearSVC(tol=1e-9, max_iter=100_000, **options).fit(X, NAMES)
    assert_allclose(model.coef_.toarray(), peer.coef_, atol=1e-4)
    assert_array_equal(model.predict(X), peer.predict(X))
    scores, classes = model.top_k(scipy.sparse.csr_array(X), 9)
    assert_allclose(scores, -np.sort(-peer.decision_function(X)), atol=1e-3)
    assert_array_equal(classes[:, 0], peer.predict(X))


@pytest.mark.parametrize("kind", [PPDSparse, PDSparse])
def test_sparse_indicators_give_sparse_predictions(kind):
    Y = NAMES[:, None] == np.unique(NAMES)
    predicted = kind(C=10).fit(X, scipy.sparse.csr_array(Y)).predict(X)
    assert scipy.sparse.issparse(predicted) and np.mean(predicted.toarray() == Y) > 0.9
