import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from jaxprox.models.hierarchy import fit_top_down
from jaxprox.sklearn._hierarchy import TopDownClassifier, TreeMultilabelClassifier

X = np.random.default_rng(0).normal(size=(90, 3))
NODES = np.where(X[:, 0] < 0, 1, np.where(X[:, 1] < 0, 2, 3))
NAMES = np.array(["animal", "fern", "dog", "cat"])
PARENTS = [-1, -1, 0, 0]
Y = np.column_stack([NODES > 1, NODES == 1, NODES == 2, NODES == 3]).astype(np.int8)


@pytest.mark.parametrize("estimator", [TopDownClassifier, TreeMultilabelClassifier])
@pytest.mark.slow
def test_the_checks_of_scikit_learn(estimator):
    results = check_estimator(estimator(), on_skip=None, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failed and sum(r["status"] == "passed" for r in results) > 50


def test_a_tree_of_names_is_the_tree_of_numbers():
    fresh = np.random.default_rng(1).normal(size=(300, 3))
    expected = np.asarray(fit_top_down(X, NODES, PARENTS, 0.03).predict(fresh))
    assert_array_equal(TopDownClassifier(PARENTS, 0.03).fit(X, NODES).predict(fresh), expected)
    named = TopDownClassifier({"cat": "animal", "dog": "animal"}, 0.03).fit(X, NAMES[NODES])
    assert_array_equal(named.predict(fresh), NAMES[expected])
    assert named.nodes_ == ["cat", "dog", "fern", "animal"]


def test_a_search_over_sparse_labels_and_a_pickle_without_x64():
    search = GridSearchCV(
        TreeMultilabelClassifier(PARENTS), {"alpha": [10, 0.01]}, scoring="f1_samples", cv=2
    )
    with jax.enable_x64(False):
        model = pickle.loads(pickle.dumps(search.fit(X, Y).best_estimator_))
        predicted = model.predict(X)
    assert model.alpha_ == 0.01 and model.model_.intercept.dtype == np.float64
    assert predicted.dtype == Y.dtype and (predicted == Y).mean() > 0.95
    sparse = TreeMultilabelClassifier(PARENTS, 0.01).fit(X, scipy.sparse.csr_array(Y))
    assert_allclose(sparse.model_.thresholds, model.model_.thresholds)


def test_a_step_limit_warns_in_the_terms_of_the_estimator():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="TopDownClassifier.*max_iter"):
        TopDownClassifier(PARENTS, max_iter=1).fit(X, NODES)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (TopDownClassifier(PARENTS), NAMES[NODES], "as a dictionary"),
        (TopDownClassifier({"cat": "animal"}), NODES, "names no class"),
        (TopDownClassifier({"cat": "dog", "dog": "cat"}), NAMES[NODES], "cycle"),
        (TopDownClassifier(alpha=-1), NODES, "alpha"),
        (TreeMultilabelClassifier(PARENTS), NODES, "TopDownClassifier"),
        (TreeMultilabelClassifier(PARENTS, cv=1), Y, "cv"),
    ],
)
def test_mistakes_are_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
