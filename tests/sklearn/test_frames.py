"""What a data frame says beyond its numbers: the names of its columns, and categories."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import jaxprox as jp
from jaxprox import sklearn as ours
from tests.reference import sample

X, y = sample(60, 4)
FRAME = pd.DataFrame(X, columns=list("abcd"))
WEIGHTS = {"d": 0.0, "b": 9.0, "a": 1.0, "c": np.inf}
each_mapping = pytest.mark.parametrize("mapping", [dict, pd.Series])


def assert_same_fit(model, by_name, by_place):
    found, expected = (
        clone(model).set_params(**p).fit(FRAME, y).coef_ for p in (by_name, by_place)
    )
    assert expected.any()
    assert_allclose(found, expected, 1e-8)


@each_mapping
@pytest.mark.parametrize(
    "model",
    [ours.Lasso(0.1), ours.LassoCV(alphas=3), ours.MCPRegression(0.1), ours.GroupLasso(0.1)],
    ids=lambda model: type(model).__name__,
)
def test_weights_are_matched_by_name(model, mapping):
    assert_same_fit(model, {"weights": mapping(WEIGHTS)}, {"weights": [1, 9, np.inf, 0]})


@each_mapping
def test_groups_and_their_weights_are_matched_by_name(mapping):
    model, weights = ours.GroupLasso(0.1), mapping({"new": 1.0, "old": 4.0})
    labels = mapping({"d": "old", "c": "new", "b": "new", "a": "old"})
    by_place = {"groups": [0, 1, 1, 0], "weights": [4, 1]}
    assert_same_fit(model, {"groups": labels, "weights": weights}, by_place)
    assert_same_fit(model, {"groups": ["old", "new", "new", "old"], "weights": weights}, by_place)
    members = mapping({"old": ["a", "d"], "new": ["b", "c", "d"]})
    by_place = {"groups": [[0, 3], [1, 2, 3]], "weights": [4, 1]}
    assert_same_fit(model, {"groups": members, "weights": weights}, by_place)


@each_mapping
def test_parents_are_matched_by_name(mapping):
    for parents in ({"d": "a", "c": None, "b": "a", "a": "c"}, {"d": 0, "c": -1, "b": 0, "a": 2}):
        assert_same_fit(
            ours.TreeLasso(0.1), {"parents": mapping(parents)}, {"parents": [2, 0, -1, 0]}
        )


def test_a_matrix_of_strengths_is_matched_by_name():
    alpha = pd.DataFrame(0.01 * np.add.outer(range(4), range(4)), list("abcd"), list("abcd"))
    found = ours.GraphicalLasso(alpha.loc[list("dbac"), list("cadb")]).fit(FRAME)
    assert_array_equal(found.precision_, ours.GraphicalLasso(alpha.values).fit(FRAME).precision_)


def test_names_that_cannot_be_matched_are_an_error():
    for weights, rows in (({**WEIGHTS, "e": 1}, FRAME), ({"a": 1}, FRAME), (WEIGHTS, X)):
        with pytest.raises(ValueError, match="weights"):
            ours.Lasso(weights=pd.Series(weights)).fit(rows, y)


def with_levels(*levels, **options):
    return FRAME.assign(d=pd.Categorical(np.resize(levels, 60), **options))


@pytest.mark.parametrize("name", ours.__all__)
def test_no_estimator_reads_categories_as_numbers(name):
    if name.startswith(("Cox", "GeneralizedLinear")):
        model = getattr(ours, name)().fit(with_levels(1, 2, 3), np.arange(60) % 2)
        assert list(model.coef_table().index[-3:]) == ["d[1]", "d[2]", "d[3]"]
        return
    with pytest.raises(ValueError, match=r"column 'd' .*categories.*get_dummies"):
        getattr(ours, name)().fit(with_levels(1, 2, 3), np.arange(60) % 2)


def test_nor_do_predictions_paths_and_losses():
    for use in (
        ours.Lasso().fit(FRAME, y).predict,
        lambda rows: ours.Lasso.path(rows, y),
        lambda rows: jp.losses.Squared(rows, y),
    ):
        for levels in ((1, 2, 3), ("1", "2"), ("north", "south")):
            with pytest.raises(ValueError, match=r"column 'd' .*categories"):
                use(with_levels(*levels))


def test_ordered_levels_and_indicators_are_numbers():
    for rows in (with_levels(1, 2, 3, ordered=True), with_levels(0, 1)):
        found, expected = (ours.Lasso(0.01).fit(a, y).coef_ for a in (rows, rows.astype(float)))
        assert_array_equal(found, expected)
