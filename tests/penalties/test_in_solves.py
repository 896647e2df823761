"""Bounds, concave and ordered penalties, and overlapping groups, through the solvers."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.linalg import Replication
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, MCP, SCAD, SLOPE, Bounded, GroupL2, TotalVariation
from tests.driver.test_derivatives import check_derivatives
from tests.reference import (
    PROMISE,
    SOLVERS,
    each_setting,
    mean_loss,
    name_of,
    penalty_pair,
    sample,
    solve,
)


def check_against_cvxpy(kind, container, solver, dtype, p):
    (X, y), v = sample(40, p), cp.Variable(p)
    penalty, expression, constraints = penalty_pair(kind, v, np.random.default_rng(0), 0.05)
    optimum = solve(mean_loss("Squared", X @ v, y) + expression, constraints)
    solution = jp.minimize(Squared(container(X.astype(dtype)), y), penalty, solver=solver)
    assert solution.converged and np.isnan(solution.gap) == kind.startswith("Boxed")
    assert kind.startswith("Boxed") or solution.gap >= solution.value - optimum * (1 + 1e-8)
    assert_allclose(solution.value, optimum, rtol=PROMISE[dtype])


@each_setting
@pytest.mark.sampled(2)
def test_bounds_with_l1(container, solver, dtype):
    check_against_cvxpy("Bounded", container, solver, dtype, 140)


@pytest.mark.parametrize("solver", [SOLVERS[0], *SOLVERS[2:]], ids=name_of)
@pytest.mark.parametrize("kind", ["SLOPE", "TotalVariation"])
def test_ordered_penalties(kind, solver):
    check_against_cvxpy(kind, np.asarray, solver, np.float64, 20)


@pytest.mark.parametrize("solver", [None, *SOLVERS, jp.solvers.CoordinateDescent()], ids=name_of)
@pytest.mark.sampled(2)
def test_groups_of_one_sign(solver, each_form):
    check_against_cvxpy("PositiveGroupL2", np.asarray, solver, np.float64, 60)


@pytest.mark.parametrize("kind", ["BoxedSparseGroup", "BoxedGroupLinf", "PositiveGroupLinf"])
def test_groups_in_a_box(kind):
    check_against_cvxpy(kind, np.asarray, None, np.float64, 20)


def test_bounds_that_were_swapped_in_do_not_pass_for_signs():
    penalty = jax.tree.map(lambda a: a + (a == 0) * (a.ndim == 0), Bounded(GroupL2(0.1, None), 0.0))
    with pytest.raises(ValueError, match="Build it again"):
        jp.minimize(Squared(np.eye(2), [1.0, 2.0]), penalty)


def test_a_path_of_positive_groups_starts_at_the_pull_that_is_allowed(each_form):
    loss = Squared(np.eye(3), [-9.0, 6.0, 3.0])
    fits = jp.path(loss, Bounded(GroupL2(1.0, [0, 0, 1]), 0.0), num_strengths=2, min_ratio=0.25)
    assert_allclose(fits.strengths, [2, 0.5])
    assert_allclose(fits.x, [[0, 0, 0], [0, 4.5, 1.5]], atol=1e-5)


def test_a_bounded_path_starts_at_the_pull_that_is_allowed():
    loss = Squared(np.eye(3), [-9.0, 6.0, 3.0])
    fits = jp.path(loss, Bounded(L1(1.0), 0.0, 4.0), num_strengths=2, min_ratio=0.25)
    assert_allclose(fits.strengths, [2, 0.5])
    assert_allclose(fits.x, [[0, 0, 0], [0, 4, 1.5]], atol=1e-9)


@each_setting
@pytest.mark.sampled(2)
def test_concave_penalties_reach_a_stationary_point(container, solver, dtype):
    X, y = sample(80, 140)
    kind, knee = (MCP, 0) if container is np.asarray else (SCAD, 1)
    solution = jp.minimize(Squared(container(X.astype(dtype)), y), kind(0.12, 3.0), solver=solver)
    x = np.asarray(solution.x, float)
    pull, slopes = X.T @ (y - X @ x) / 80, np.clip((0.36 - abs(x)) / (3 - knee), 0, 0.12)
    violations = np.where(x == 0, abs(pull) - 0.12, abs(pull - np.sign(x) * slopes))
    assert solution.converged and np.isnan(solution.gap)
    assert violations.max() < 0.3 * PROMISE[dtype] ** 0.5 and abs(x).max() > 0.36


def test_a_concave_path_ends_at_least_squares_on_the_true_support():
    X, _ = sample(60, 20)
    y = X[:, :3] @ [3, -2, 4] + 0.1 * np.random.default_rng(1).normal(size=60)
    fits = jp.path(Squared(X, y), MCP(1.0), num_strengths=10, min_ratio=0.05, tol=1e-12)
    assert not fits.x[0].any() and fits.x[1].any() and not fits.x[-1, 3:].any()
    assert_allclose(fits.x[-1, :3], np.linalg.lstsq(X[:, :3], y)[0], rtol=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda s, a: Bounded(L1(s), -a / 80, a / 20),
        lambda s, a: Bounded(GroupL2(s, np.arange(8) // 2, a / np.arange(10, 14)), 0.0),
        lambda s, a: Bounded(GroupL2(s, np.arange(8) // 2), -a / 80, a / 14),
        lambda s, a: Bounded(jp.penalties.GroupLinf(s, np.arange(8) // 2), -a / 80, a / 14),
        lambda s, a: jp.penalties.PerLeaf(MCP(s, a)),
        lambda s, a: SCAD(s, a),
        lambda s, a: SLOPE(s, 1 + a / np.arange(8, 16)),
        lambda s, a: TotalVariation(s, 1 + a / np.arange(8, 15)),
    ],
    ids=["Bounded", "signs", "boxed", "boxed-linf", "MCP", "SCAD", "SLOPE", "TotalVariation"],
)
def test_derivatives(penalty):
    X, y = sample(60, 8)

    def fit(y, strength, other):
        return jp.minimize(Squared(X, y), penalty(strength, other), tol=1e-15)

    check_derivatives(fit, (y, 0.1, 12.0), rtol=1e-3, step=1e-3)


OVERLAPPING = [[0, 1, 2], [2, 3], [5, 4, 0], [5]]


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.coo_array, BCOO.fromdense])
def test_overlapping_groups(container):
    X, y = sample(40, 6, kind="Logistic")
    parts = [cp.Variable(len(group)) for group in OVERLAPPING]
    x = sum(np.eye(6)[:, group] @ part for group, part in zip(OVERLAPPING, parts, strict=True))
    optimum = solve(mean_loss("Logistic", X @ x, y) + 0.04 * sum(map(cp.norm, parts)))
    copies = Replication(OVERLAPPING)
    loss = Logistic(copies.expand(container(X)), y)
    solution = jp.minimize(loss, GroupL2(0.04, copies.groups), tol=1e-9)
    assert_allclose(solution.value, optimum, rtol=1e-7)
    assert_allclose(jax.jit(Replication.merge)(copies, solution.x), x.value, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Replication([[0, 1], [3]]), "Feature 2 is in no group"),
        (lambda: Replication([[0, 1]], 3), "Feature 2 is in no group"),
        (lambda: Replication([[0, 1, 2]], 2), "names feature 2"),
        (lambda: Replication([0, 0, 1]), "must list feature numbers"),
        (lambda: Replication([[0], []]), "must list feature numbers"),
        (lambda: Replication([[0, -1]]), "must list feature numbers"),
        (lambda: Replication([[0, 1]]).expand(np.eye(3)), "2 features"),
        (lambda: Replication([[0], [0]]).merge([1.0]), "needs 2 rows"),
    ],
)
def test_mistakes_in_overlapping_groups(call, message):
    with pytest.raises(ValueError, match=message):
        call()
