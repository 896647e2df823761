"""Sums and the other penalties that are built from parts: values, proxes and refusals."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprox as jp
from jaxprox import penalties
from jaxprox.penalties import L1, Box, Composed, LinearConstraint, SquaredL2, TotalVariation
from tests.reference import mean_loss, sample, solve
from tests.sums import SIZE, SPLIT, WITH_PROX, error_of, sum_pair, term_pair

CLOSED = [
    "L1 TotalVariation", "TotalVariation ElasticNet1 Wide", "WeightedL1 GroupL2",
    "L1 TreeNorm Ridge",
    "NonnegativeL1 GroupLinf", "L1 SparseGroup", "GroupL2 Positive Ridge", "L1 GroupL2 Wide",
    "WeightedL1 SquaredL2 Wide", "L1 Ridge", "ElasticNet Ridge Positive", "SLOPE Ridge",
    "Simplex Ridge", "Wide OneEquation", "L1 OneEquation", "L1 Positive OneInequality Ridge",
    "GroupL2 OneEquation", "TreeLinf L1", "TreeLinf", "OneInequality", "Bounded Ridge",
]  # fmt: skip


@pytest.mark.parametrize("kinds", CLOSED)
def test_proxes_in_closed_form(kinds):
    rng, v = np.random.default_rng(0), cp.Variable(SIZE)
    penalty, value, constraints = sum_pair(kinds.split(), v, rng, 0.3)
    prox = jax.jit(lambda penalty, x: penalty.prox(x, 0.7))
    for x in rng.normal(size=(3, SIZE)):
        solve(cp.sum_squares(v - x) / 2 + 0.7 * value, constraints)
        np.testing.assert_allclose(prox(penalty, x), v.value, atol=3e-5)


@pytest.mark.parametrize("kinds", CLOSED[::2])
def test_the_usual_solvers_take_them(kinds):
    (X, y), v = sample(30, SIZE), cp.Variable(SIZE)
    penalty, value, constraints = sum_pair(kinds.split(), v, np.random.default_rng(1))
    objective = mean_loss("Squared", X @ v, y) + value
    optimum, fit = solve(objective, constraints), jp.minimize(jp.losses.Squared(X, y), penalty)
    assert fit.converged and max(error_of(fit.x, v, objective, constraints, optimum)) < 1e-6
    assert not fit.gap < fit.value - optimum - 1e-9


@pytest.mark.parametrize(
    ("added", "whole"),
    [
        (L1(0.3) + SquaredL2(0.1), penalties.ElasticNet(0.4, 0.75)),
        (L1(0.1) + Box(0) + penalties.GroupL2(0.3, [0, 1, 1] * 4),
         penalties.Bounded(penalties.SparseGroup(0.4, 0.25, [0, 1, 1] * 4), 0)),
        (Box(-0.1, 0.2) + L1(0.4), penalties.Bounded(L1(0.4), -0.1, 0.2)),
    ],
)  # fmt: skip
def test_a_path_scales_every_term(added, whole, engine):
    loss = jp.losses.Squared(*sample(30, SIZE))
    ours, theirs = (jp.path(loss, h, num_strengths=5, tol=1e-12) for h in (added, whole))
    np.testing.assert_allclose(0.4 * ours.strengths, theirs.strengths)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_a_concave_penalty_keeps_its_sign(each_form):
    X, y = sample(60, SIZE)
    x = jp.minimize(
        jp.losses.Squared(X, y - 2 * X[:, 4]), penalties.MCP(0.1, 9.0) + Box(0), tol=1e-12
    ).x
    slack = X.T @ (X @ x - y + 2 * X[:, 4]) / 60 + np.maximum(0.1 - x / 9, 0)
    assert x[4] == 0 and x.min() == 0 and slack.min() > -1e-5 and abs(slack * x).max() < 1e-5


@pytest.mark.parametrize("kind", SPLIT + WITH_PROX)
def test_values_survive_a_pickle(kind):
    rng, v = np.random.default_rng(0), cp.Variable(SIZE)
    penalty, value, _ = term_pair(kind, v, rng)
    v.value = np.full(SIZE, 0.05) + (not isinstance(value, int)) * rng.random(SIZE)
    found = jax.jit(lambda h: h(v.value))(pickle.loads(pickle.dumps(penalty)))
    np.testing.assert_allclose(found, getattr(value, "value", 0))


def test_a_constraint_holds_to_the_tolerance():
    constraint = LinearConstraint(jnp.diff, 0.0)
    assert constraint([1.0, 1 - 1e-8, 2]) == 0 and constraint([1.0, 1 - 1e-4, 2]) == np.inf


def test_total_variation_along_any_axis():
    x = np.random.default_rng(0).normal(size=(4, 5))
    across = TotalVariation(0.3, [1, 0, 2, 1], axes=-1)
    np.testing.assert_array_equal(across.prox(x), TotalVariation(0.3, [1, 0, 2, 1]).prox(x.T).T)
    np.testing.assert_allclose(across(x * (0.6 + 0.8j)), across(x))
    both = TotalVariation(1.0, abs(x), axes=(0, 1))(x)
    down, right = abs(x[:-1] * np.diff(x, axis=0)), abs(x[:, :-1] * np.diff(x))
    np.testing.assert_allclose(both, down.sum() + right.sum())


def test_the_nuclear_norm_of_a_stack():
    stack, penalty = np.random.default_rng(0).normal(size=(2, 3, 4, 5)), penalties.Nuclear(0.9)
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    np.testing.assert_allclose(penalty(stack), 0.9 * values.sum())
    np.testing.assert_allclose(penalty.dual_norm(stack), values.max() / 0.9)
    np.testing.assert_allclose(
        penalty.prox(stack), left * (values - 0.9).clip(0)[..., None, :] @ right
    )


def test_the_prox_of_counts_is_stationary():
    v, counts = np.array([-1e9, -1.0, 0.5, 3.0, -2.0]), np.array([2.0, 1, 4, 0, 0])
    z = penalties.KullbackLeibler(counts).prox(v, 0.5)
    np.testing.assert_allclose((z - v + 0.5)[:3], 0.5 * (counts / z)[:3])
    assert z[3:].tolist() == [2.5, 0]


def test_the_terms_of_a_sum_are_matched_to_columns():
    X, y = sample(30, 3)
    loss, weights = (
        jp.losses.Squared(pd.DataFrame(X, columns=[*"abc"]), y),
        {"c": 1, "a": np.inf, "b": 1},
    )
    assert (jp.minimize(loss, L1(0.01, weights) + SquaredL2(0.1)).x != 0).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: (L1(1.0) + Composed(L1(1.0), jnp.diff)).prox([1.0, 2.0]), "PrimalDual"),
        (lambda: TotalVariation(1.0, axes=(0, 1)).prox(np.eye(2)), "PrimalDual"),
        (lambda: TotalVariation(1.0, axes=(0, -2))(np.eye(2)), "different axes"),
        (lambda: Composed(L1(1.0), np.eye(3))([1.0, 2.0]), "one column per entry"),
        (lambda: Composed(L1(1.0), np.eye(2), [1, 2, 3])([1.0, 2.0]), "offset has shape"),
        (lambda: Composed(L1(1.0), [[np.nan]]), "NaN"),
        (lambda: LinearConstraint(np.eye(2), 1, 0), "must not exceed"),
        (lambda: penalties.OverlappingGroups(1.0, [[0, 5]])([1.0]), "names index 5"),
        (lambda: penalties.OverlappingGroups(1.0, [[0, 1]], [1, 2]), "1 groups"),
        (lambda: penalties.TreeNorm(1.0, [[1, 2], [0], []]), "cycle"),
        (lambda: penalties.TreeNorm(1.0, [[1, 7], [], []]), "last node"),
        (lambda: penalties.KullbackLeibler([-1.0]), "counts"),
        (lambda: penalties.FromProx(lambda x, step: x[1:]).prox([1.0, 2.0]), "returns shape"),
        (lambda: L1(1.0) + 1, "unsupported"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
