"""`SelectFromModel`, which tells an l1 penalty by rules that differ between versions."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel

from jaxprox import sklearn as ours

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 6))
y = X @ [8, 1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    "model",
    [
        ours.LogisticRegression(l1_ratio=1),
        ours.LogisticRegressionCV(Cs=[1e-4, 0.5, 1], cv=2, l1_ratios=[1]),
        ours.Lasso(0.1),
        ours.ElasticNet(0.1, l1_ratio=1),
        ours.ElasticNetCV(l1_ratio=[0.1, 1], cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_an_l1_penalty_keeps_every_feature_that_is_not_zero(model):
    selector = SelectFromModel(model).fit(X, y > 0 if is_classifier(model) else y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)
    assert selector.get_support()[:4].all()


def test_the_penalty_has_the_name_that_scikit_learn_1_7_looks_for():
    for l1_ratio, name in ((1, "l1"), (0.5, "elasticnet"), (0, "l2")):
        assert clone(ours.LogisticRegression().set_params(l1_ratio=l1_ratio)).penalty == name
        assert ours.LogisticRegressionCV(l1_ratios=[l1_ratio]).penalty == name
    search = ours.LogisticRegressionCV(Cs=[1e-4, 0.5, 1], cv=2, l1_ratios=[0, 1])
    assert search.penalty == "elasticnet"
    assert search.fit(X, y > 0).l1_ratio_ == 1 and search.penalty == "l1"


def test_a_ridge_penalty_keeps_the_features_above_the_mean():
    selector = SelectFromModel(ours.LogisticRegression()).fit(X, y > 0)
    assert selector.get_support(indices=True).tolist() == [0]
