"""The graphical lasso, against cvxpy, closed forms and its optimality conditions."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import sklearn.covariance
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

import jaxprox as jp
from benchmarks.covariance import OPTIMA, STRENGTH, load, objective, sparse_graph
from benchmarks.datasets import MissingData
from jaxprox.models.covariance import graphical_lasso, graphical_lasso_path
from tests.reference import PROMISE, solve

P = 8
QUIC, LHAC = jp.solvers.ProxNewton(), jp.solvers.LHAC()
default_and_quic = pytest.mark.parametrize("solver", [None, QUIC], ids=["default", "QUIC"])


def covariance(n, p=P, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) @ (np.eye(p) + rng.normal(size=(p, p)) / p**0.5)
    return X.T @ X / n


def optimum(S, weights):
    X, forced = cp.Variable(S.shape, PSD=True), np.isinf(weights)
    penalty = cp.sum(cp.multiply(np.where(forced, 0, weights), cp.abs(X)))
    return solve(cp.trace(S @ X) - cp.log_det(X) + penalty, [cp.multiply(forced, X) == 0])


def assert_positive_definite(X):
    assert_array_equal(X, X.T)
    assert np.linalg.eigvalsh(np.asarray(X, float))[0] > 0


def assert_optimal(S, weights, X, atol):
    pull = np.linalg.inv(X) - S
    assert_allclose(pull[X != 0], (weights * np.sign(X))[X != 0], atol=atol)
    assert (abs(pull) <= weights + atol).all()


OFF = 1 - np.eye(P)
WEIGHTS = 0.1 + abs(covariance(20, seed=1)) / 4
WEIGHTS[[0, 1, 2, 5], [1, 0, 5, 2]] = 0, 0, np.inf, np.inf


def test_the_smallest_case():
    solution = graphical_lasso([[6, 2], [2, 1]], 0.1)
    assert_allclose(solution.x, np.linalg.inv([[6, 1.9], [1.9, 1]]), rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (None, np.float64),
        (None, np.float32),
        (QUIC, np.float64),
        (QUIC, np.float32),
        (LHAC, np.float64),
    ],
    ids=["default", "default-float32", "QUIC", "QUIC-float32", "LHAC"],
)
def test_optima_and_early_gaps(solver, dtype):
    for n, strength, diagonal in [
        (30, 0.2, False),
        (3, 0.1, False),
        (3, 0.05, True),
        (4, WEIGHTS, True),
        (30, WEIGHTS, False),
        (30, 0.0, False),
    ]:
        S = covariance(n).astype(dtype)
        best = optimum(S.astype(float), np.where(OFF + diagonal, strength, 0))
        options = {"penalize_diagonal": diagonal, "solver": solver}
        solution = graphical_lasso(S, strength, **options)
        assert solution.converged and solution.x.dtype == dtype
        assert_allclose(solution.value, best, rtol=PROMISE[dtype])
        for steps in (0, 1, 2, 3):
            with pytest.warns(jp.ConvergenceWarning, match="graphical_lasso"):
                early = graphical_lasso(S, strength, max_steps=steps, tol=0.0, **options)
            assert early.gap >= early.value - best - 1e-7
            assert np.isfinite(early.gap) or np.ndim(strength)
            assert_positive_definite(early.x)


@default_and_quic
def test_units_do_not_matter(solver):
    S, units = covariance(5), np.logspace(-6, 6, P)
    fit = partial(graphical_lasso, tol=1e-10, solver=solver)
    plain, scaled = fit(S, 0.1), fit(S * np.outer(units, units), 0.1 * np.outer(units, units))
    assert_allclose(scaled.x * np.outer(units, units), plain.x, rtol=1e-4)


@pytest.mark.parametrize("strength", [1e-2, 1e-4, 1e-5])
@default_and_quic
def test_a_singular_covariance_with_hardly_any_penalty(strength, solver):
    S = covariance(3)
    X = np.array(graphical_lasso(S, strength, solver=solver).x)
    assert_optimal(S, strength * OFF, X, strength / 100)


def few_large_samples(unit, seed=0):
    return np.cov(unit * np.random.default_rng(seed).normal(size=(10, 30)).T, bias=True)


def dual_bound(S, weights, X):
    V = np.where(X != 0, S + weights * np.sign(X), np.linalg.inv(X).clip(S - weights, S + weights))
    return 2 * np.log(np.diag(np.linalg.cholesky(V))).sum() + len(S)


@pytest.mark.parametrize("seed", [0, 1])
def test_large_units_beside_the_strength_take_few_steps(seed, each_form):
    S, weights = few_large_samples(100, seed), 0.1 * (1 - np.eye(30))
    fit = graphical_lasso(S, 0.1)
    X = np.array(fit.x)
    value = np.vdot(S, X) - np.linalg.slogdet(X)[1] + np.vdot(weights, abs(X))
    assert fit.converged and fit.num_steps <= 35
    assert value - dual_bound(S, weights, X) <= 1e-6 * 15


@pytest.mark.parametrize("pairs", [1, 4])
def test_a_few_collinear_variables_in_large_units(pairs, each_form):
    samples = np.random.default_rng(0).normal(size=(30, 100))
    samples[: 2 * pairs] = 50 * np.repeat(samples[:pairs], 2, axis=0)
    S = np.cov(samples, bias=True)
    fit = graphical_lasso(S, 0.1)
    assert fit.converged and fit.num_steps <= 35
    tight = np.array(graphical_lasso(S, 0.1, tol=2e-8).x)
    assert fit.value - dual_bound(S, 0.1 * (1 - np.eye(30)), tight) <= 1e-6 * 15


@pytest.mark.parametrize(("unit", "dtype"), [(100, "f4"), (1000, "f4"), (3000, "f8")])
def test_a_solution_beyond_the_precision_is_a_stall_and_no_error(unit, dtype, each_form):
    with pytest.warns(jp.ConvergenceWarning, match="scale the features, or use float64"):
        fit = graphical_lasso(few_large_samples(unit).astype(dtype), 0.1)
    assert fit.status == jp.Status.STALLED and fit.num_steps <= 100
    assert_positive_definite(fit.x)


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@default_and_quic
def test_free_entries_do_not_make_a_weak_penalty_pass_for_none(solver):
    S, strength = covariance(3), np.where(WEIGHTS == 0, 0, 1e-5)
    fit = graphical_lasso(S.astype("f4"), strength, solver=solver)
    assert_allclose(fit.value, graphical_lasso(S, strength).value, rtol=0.02)


@pytest.mark.usefixtures("without_engine")
def test_the_forms_that_accelerators_take():
    S = covariance(5)
    assert_optimal(S, 0.1 * OFF, np.array(graphical_lasso(S, 0.1).x), 1e-4)


def test_shuffled_blocks():
    sizes = [1, 140, 3, 70, 1, 60, 2]
    S = scipy.linalg.block_diag(*(covariance(60, p, seed=p) for p in sizes))
    rng = np.random.default_rng(0)
    noise, order = rng.uniform(-0.1, 0.1, S.shape), rng.permutation(len(S))
    S = np.where(S == 0, noise + noise.T, S)[order][:, order]
    weights = 0.3 * (1 - np.eye(len(S)))
    X = np.array(graphical_lasso(S, 0.3, tol=1e-9).x)
    assert_optimal(S, weights, X, 1e-5)
    dense = np.eye(len(S)) + 0.001
    newton = graphical_lasso(S, 0.3, tol=1e-9, x0=dense, solver=jp.solvers.ProxNewton())
    assert_allclose(newton.x, X, atol=1e-4)


@pytest.mark.parametrize(("unit", "dtype"), [(1, "f8"), (1, "f4"), (1e-9, "f8"), (1e40, "f8")])
def test_the_figures_of_a_large_sparse_graph(unit, dtype, engine):
    S = (unit * sparse_graph(300, 200)).astype(dtype)
    solution = graphical_lasso(S, 0.2 * unit, penalize_diagonal=True)
    S, X, reach = S.astype(float), np.array(solution.x, float), 0.2 * unit
    assert solution.converged and 300 < np.count_nonzero(np.triu(X, 1)) < 3000
    assert_positive_definite(X)
    value, tolerance = objective(S, X, reach), PROMISE[solution.x.dtype.type]
    assert_allclose(solution.value, value, rtol=tolerance / 100)
    tight = np.array(graphical_lasso(S, reach, penalize_diagonal=True, tol=1e-11).x)
    V = np.clip(np.linalg.inv(tight), S - reach, S + reach)
    dual = np.linalg.slogdet(np.where(tight != 0, S + reach * np.sign(tight), V))[1] + len(S)
    assert value - dual - 1e-8 <= solution.gap <= tolerance * len(S) / 2
    counts = 2 - np.eye(len(S))
    moved = X - counts * (S - np.linalg.inv(X))
    proximal = moved - np.clip(moved, -counts * reach, counts * reach)
    assert_allclose(solution.optimality, abs(X - proximal).max(), rtol=1e-3, atol=1e-15 * X.max())


def test_random_problems_agree_between_the_engine_and_quic(engine):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(P, P)) * rng.choice([0, 0.1]) * OFF
        S = covariance(rng.integers(3, 20), seed=seed) + noise + noise.T
        strength = (abs(noise + noise.T) + 10 ** rng.uniform(-3, 0)) * (0.9 + WEIGHTS)
        ours, theirs = (graphical_lasso(S, strength, solver=solver) for solver in (None, QUIC))
        assert ours.converged and theirs.converged
        assert -theirs.gap <= ours.value - theirs.value <= ours.gap


def test_a_history_and_a_progress_bar(each_form, capsys):
    S = covariance(3)
    solution = graphical_lasso(S, 1e-3, history=True, max_steps=40, progress=True)
    steps, (value, _, gap) = (
        int(solution.num_steps),
        map(np.array, jax.tree.leaves(solution.history)),
    )
    assert value.shape == (41,) and np.isnan(value[steps + 1 :]).all()
    assert_allclose(value[0], np.log(np.diag(S)).sum() + P)
    assert value[steps] == solution.value and (np.diff(value[: steps + 1]) <= 1e-12).all()
    assert (gap[: steps + 1] >= value[: steps + 1] - solution.value).all()
    jax.effects_barrier()
    assert f"graphical_lasso: {steps} steps" in capsys.readouterr().err


@default_and_quic
def test_a_warm_start_at_the_optimum_takes_no_step(solver):
    S, fit = covariance(30), partial(graphical_lasso, solver=solver)
    assert fit(S, 0.2, x0=fit(S, 0.2).x).num_steps == 0


def test_a_traced_path_and_its_derivative():
    S, strengths = covariance(5), np.array([0.1, 0.4, 0.2])

    def score(strengths):
        fits = graphical_lasso_path(S, strengths, tol=1e-12)
        return fits.value.sum(), fits.x

    slopes, X = jax.jit(jax.grad(score, has_aux=True))(strengths)
    assert_allclose(X, score(strengths)[1], atol=1e-9)
    assert_allclose(slopes, (abs(X) * OFF).sum(axis=(1, 2)), rtol=1e-6)


@default_and_quic
def test_a_path_and_its_default_grid(solver):
    S, follow = covariance(5), partial(graphical_lasso_path, solver=solver)
    fits = follow(pd.DataFrame(S), num_strengths=5)
    assert_allclose(fits.strengths, abs(S * OFF).max() * np.geomspace(1, 0.1, 5))
    assert_allclose(fits.x[0], np.diag(1 / np.diag(S)))
    for strength, X in zip(np.array(fits.strengths), np.array(fits.x), strict=True):
        assert_optimal(S, strength * OFF, X, 1e-4)
    strengths = [0.5, 2.0, 1.0, 4.0, 3.0]
    fits = follow(S, strengths, weights=WEIGHTS, penalize_diagonal=True)
    assert_allclose(fits.value, [optimum(S, s * WEIGHTS) for s in strengths], rtol=1e-6)


def test_the_default_grid_moves_with_the_data():
    def fit(k):
        return graphical_lasso_path(k * covariance(30), weights=WEIGHTS, num_strengths=3, tol=1e-12)

    fits, slopes = jax.jvp(fit, (2.0,), (1.0,))
    assert_allclose(slopes.strengths, fits.strengths / 2)
    assert_allclose(slopes.x, -fits.x / 2, atol=1e-6)


def test_derivatives_in_both_modes():
    rng = np.random.default_rng(0)
    inputs = covariance(6), np.where(np.isinf(WEIGHTS), 2, WEIGHTS + 0.05)
    direction = tuple(a + a.T for a in rng.normal(size=(2, P, P)))

    def outcome(inputs):
        fit = graphical_lasso(*inputs, penalize_diagonal=True, tol=1e-13)
        return jnp.sum(jnp.cos(fit.x + np.arange(P))) + fit.value

    @jax.jit
    def both_modes(inputs):
        value, linear = jax.linearize(outcome, inputs)
        return value, linear(direction), jax.linear_transpose(linear, inputs)(1.0)[0]

    def moved(length):
        return both_modes(jax.tree.map(lambda a, d: a + length * d, inputs, direction))[0]

    _, forward, gradient = both_modes(inputs)
    backward = sum(map(np.vdot, gradient, direction))
    assert_allclose([forward, backward], (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-4)
    assert_allclose(gradient[0], gradient[0].T, atol=1e-12)


INDEFINITE = np.eye(P) + 2 * OFF
FREE_CLIQUE = 0.1 * (np.arange(P)[:, None] + np.arange(P) > 6)  # none among variables 0 to 3
UNSOLVABLE = {
    "singular": (covariance(3), 0.0),
    "barely-singular": (covariance(P - 1), 0.0),
    "constant-variable": (covariance(30) * np.outer(np.arange(P), np.arange(P)), 0.1),
    "indefinite": (INDEFINITE, 0.5),
    "semidefinite-at-best": (INDEFINITE, 1.0),
    "singular-where-free": (covariance(2), FREE_CLIQUE),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", UNSOLVABLE)
@default_and_quic
def test_a_problem_without_a_solution_is_an_error(case, dtype, solver):
    S, strength = UNSOLVABLE[case]
    with pytest.raises(ValueError, match="no solution"):
        graphical_lasso(S.astype(dtype), strength, solver=solver)


@default_and_quic
def test_an_indefinite_matrix_can_have_a_solution(solver):
    X = np.array(graphical_lasso(INDEFINITE, 1.5, solver=solver).x)
    assert_optimal(INDEFINITE, 1.5 * OFF, X, 1e-4)


def test_bad_members_of_a_batch_get_a_status():
    S = covariance(30)
    members = [(S, 0.2), (S * np.nan, 0.2), (np.triu(S), 0.2), (S, -1), (S, np.inf)]
    members += UNSOLVABLE["singular"], UNSOLVABLE["indefinite"]
    fits = jax.jit(jax.vmap(graphical_lasso))(*map(np.array, zip(*members, strict=True)))
    assert fits.status.tolist() == [0] + [jp.Status.INVALID_INPUT] * 4 + [jp.Status.NON_FINITE] * 2
    assert fits.converged.tolist() == [True] + [False] * 6 and not fits.num_steps[1:6].any()
    assert_allclose(fits.x[0], graphical_lasso(S, 0.2).x, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"S": np.triu(OFF) + np.eye(P)}, "S is not symmetric"),
        ({"S": np.eye(150) + np.eye(150, k=149)}, "S is not symmetric"),
        ({"S": np.full((P, P), np.inf)}, "S holds NaN"),
        ({"S": np.ones((3, P))}, "square"),
        ({"strength": -1}, "strength must be"),
        ({"strength": np.triu(OFF)}, "strength is not symmetric"),
        ({"strength": [0.1, 0.2]}, "graphical_lasso_path"),
        ({"strength": np.full((P, P), np.inf), "penalize_diagonal": True}, "diagonal"),
        ({"x0": INDEFINITE}, "x0 must be positive definite"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        graphical_lasso(**{"S": np.eye(P), "strength": 0.1, **arguments})


def test_new_values_compile_nothing(compilations):
    graphical_lasso(covariance(30), 0.2)
    compilations.clear()
    graphical_lasso(covariance(4), np.float32(0.3), tol=1e-8, max_steps=99)
    assert not compilations


def test_the_estimator_agrees_with_scikit_learn():
    X = np.random.default_rng(0).multivariate_normal(np.arange(P), covariance(30), 50)
    ours = jp.sklearn.GraphicalLasso(0.1).fit(X)
    theirs = sklearn.covariance.GraphicalLasso(0.1, tol=1e-10, enet_tol=1e-12).fit(X)
    for name in ("location_", "covariance_", "precision_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    assert_allclose(ours.score(X), theirs.score(X), rtol=1e-6)
    assert GridSearchCV(ours, {"alpha": [50, 0.1]}, cv=2).fit(X).best_index_ == 1


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("solver", [None, QUIC, LHAC], ids=["default", "QUIC", "LHAC"])
def test_known_optima_on_gene_expression(name, solver):
    try:
        S = load(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    solution = graphical_lasso(S, STRENGTH, penalize_diagonal=True, solver=solver)
    assert solution.converged and abs(objective(S, solution.x) / OPTIMA[name] - 1) <= 1e-6
