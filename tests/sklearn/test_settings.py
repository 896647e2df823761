import numpy as np
import pytest
from sklearn.base import clone

from jaxprox.sklearn import GraphicalLasso, LogisticRegressionCV

X = np.random.default_rng(0).normal(size=(60, 3))


def test_a_clone_keeps_the_legacy_shapes():
    model = clone(LogisticRegressionCV(Cs=4, cv=3, use_legacy_attributes=True))
    assert model.fit(X, X[:, 0] > 0).scores_[True].shape == (3, 4)


def test_a_huge_step_limit_costs_no_memory():
    huge, plain = (GraphicalLasso(0.05, max_iter=limit).fit(X) for limit in (10**9, None))
    assert huge.precision_ == pytest.approx(plain.precision_)
