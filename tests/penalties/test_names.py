"""Weights, bounds and groups that come with names are matched to the columns of a data frame."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties, prox
from tests.reference import sample

NAMES = ["d", "a", "c", "b"]
X, Y = sample(30, 4)
FRAME = pd.DataFrame(X, columns=NAMES)
WEIGHTS, LABELS = np.array([0.0, 9, 1, 3]), np.array([1, 0, 1, 2])
PENALTIES = {
    "L1": lambda named: penalties.L1(0.05, named(WEIGHTS)),
    "ElasticNet": lambda named: penalties.ElasticNet(0.05, 0.5, named(WEIGHTS)),
    "MCP": lambda named: penalties.MCP(0.05, weights=named(WEIGHTS)),
    "Box": lambda named: penalties.Box(named(WEIGHTS / 9), WEIGHTS / 9 + 0.1),
    "Bounded": lambda named: penalties.Bounded(
        penalties.L1(0.05, named(WEIGHTS)), upper=named(WEIGHTS / 9)
    ),
    "rows": lambda named: penalties.GroupL2(0.05, None, named(WEIGHTS)),
    "GroupL2": lambda named: penalties.GroupL2(0.2, named(LABELS), [1, 2, 3]),
    "SparseGroup": lambda named: penalties.SparseGroup(0.1, 0.5, named(LABELS), named(WEIGHTS)),
    "TreeNorm": lambda named: penalties.TreeNorm(0.05, [-1, 0, 0, 1], named(WEIGHTS)),
    "PerLeaf": lambda named: penalties.PerLeaf(penalties.L1(0.05, named(WEIGHTS))),
}


def as_series(values):
    return pd.Series(values, NAMES).iloc[[2, 0, 3, 1]]


def as_dict(values):
    return as_series(values).to_dict()


each_container = pytest.mark.parametrize("named", [as_series, as_dict])


@each_container
@pytest.mark.parametrize("build", PENALTIES.values(), ids=PENALTIES)
def test_names_are_matched(build, named):
    found = jp.minimize(jp.losses.Squared(FRAME, Y), pickle.loads(pickle.dumps(build(named))))
    expected = jp.minimize(jp.losses.Squared(X, Y), build(np.asarray))
    assert found.converged and found.x.any()
    assert_allclose(found.x, expected.x)


@each_container
@pytest.mark.parametrize("build", PENALTIES.values(), ids=PENALTIES)
def test_without_columns_names_are_an_error(build, named):
    with pytest.raises(ValueError, match="no column names"):
        jp.minimize(jp.losses.Squared(X, Y), build(named))
    with pytest.raises(ValueError, match="no column names"):
        build(named).prox(np.ones(4))


@each_container
def test_under_jit_and_along_a_path(named):
    loss, plain = jp.losses.Squared(FRAME, Y), PENALTIES["L1"](np.asarray)
    penalty = PENALTIES["L1"](named)
    assert_allclose(jax.jit(jp.minimize)(loss, penalty).x, jp.minimize(loss, plain).x, atol=1e-6)
    assert_allclose(*(jp.path(loss, h, [0.1, 0.01]).x for h in (penalty, plain)))
    scores = (jp.cross_validate(loss, h, [0.1, 0.01], folds=3).scores for h in (penalty, plain))
    assert_allclose(*scores)


def test_the_default_index_is_positional_unless_the_columns_are_its_integers():
    penalty = penalties.L1(0.05, pd.Series(WEIGHTS))
    expected = jp.minimize(jp.losses.Squared(X, Y), PENALTIES["L1"](np.asarray)).x
    for matrix in (X, FRAME):
        assert_allclose(jp.minimize(jp.losses.Squared(matrix, Y), penalty).x, expected)
    backwards = jp.losses.Squared(pd.DataFrame(X)[[3, 2, 1, 0]], Y)
    assert_allclose(jp.minimize(backwards, penalty).x, expected[::-1], atol=1e-3)


@pytest.mark.parametrize("convert", [list, tuple, np.array, pd.Series, pd.Categorical])
def test_groups_may_be_strings_with_weights_by_label(convert):
    groups, x = convert(["size", "age", "size"]), [3.0, 1.0, 4.0]
    for weights in ([1, 2], {"size": 2, "age": 1}, pd.Series({"size": 2, "age": 1})):
        assert penalties.GroupL2(1.0, groups, weights)(x) == 11
        assert penalties.SparseGroup(1.0, 0.0, groups, group_weights=weights)(x) == 11
    assert_allclose(prox.group_l2(x, 2.5, groups), [1.5, 0, 2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: penalties.L1(1, as_dict(WEIGHTS) | {"e": 1}), "'e', which is no column"),
        (lambda: penalties.L1(1, as_series(WEIGHTS)[:3]), "no entry for the column 'a'"),
        (lambda: penalties.L1(1, pd.Series(1.0, [*NAMES, "a"])), "'a' occurs twice"),
        (lambda: penalties.Box(as_series(WEIGHTS), as_dict(WEIGHTS[::-1])), "exceed"),
        (lambda: penalties.GroupL2(1, {"g": ["a", "b"], "h": ["c", "d"]}), "'g', which is no"),
        (lambda: penalties.GroupL2(1, ["g", "g", np.nan, "h"]), "none missing"),
        (lambda: penalties.GroupL2(1, ["g", "g", None, "h"]), "none missing"),
        (lambda: penalties.GroupL2(1, list("gghh"), {"g": 1}), "no entry for the group 'h'"),
        (lambda: penalties.TreeNorm(1, as_series([-1, -1, 1, -1])), "order of the columns"),
        (lambda: penalties.SLOPE(1, as_series(np.ones(4))), "no rank names"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.minimize(jp.losses.Squared(FRAME, Y), build())
