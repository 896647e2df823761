import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.latent import MIXTURES, distance, images, informed, mixture
from jaxprox.models.latent import latent_feature_lasso, mix_lasso
from jaxprox.models.latent._atoms import Atoms, greedy_atoms
from jaxprox.models.latent._features import _Sums
from jaxprox.models.latent._max_cut import best_subset
from jaxprox.models.latent._mix import _Regressions

KEY = jax.random.key(0)
SUBSETS = np.array(list(itertools.product([0.0, 1.0], repeat=7)))


def test_the_oracle_is_near_brute_force_and_forms_no_square_matrix():
    for seed in range(20):
        A = np.random.default_rng(seed).normal(size=(7, 3))
        found = jax.jit(best_subset)(A, KEY) @ A
        assert np.sum(found**2) >= 0.9 * np.sum((SUBSETS @ A) ** 2, axis=1).max()
    assert not any(
        f"{n},{n}]" in str(jax.make_jaxpr(best_subset)(np.ones((500, 3)), KEY)) for n in (500, 501)
    )


def test_the_convex_stage_matches_cvxpy_over_all_atoms():
    rng = np.random.default_rng(0)
    X, y, W = rng.normal(size=(7, 2)), rng.normal(size=7), cp.Variable((128, 2))
    strength = 0.2 * np.linalg.norm(SUBSETS @ (y[:, None] * X), axis=1).max()
    error = y - cp.sum(cp.multiply(SUBSETS.T @ W, X), axis=1)
    objective = cp.sum_squares(error) / 2 + strength * cp.sum(cp.norm(W, axis=1))
    data = _Regressions(jnp.asarray(X), jnp.asarray(y))
    atoms = jax.jit(greedy_atoms)(data, Atoms.empty(12, data.X), 0.2, 100, KEY)
    left = y - np.sum(atoms.Z.T @ atoms.W * X, axis=1)
    value = np.sum(left**2) / 2 + strength * np.linalg.norm(atoms.W, axis=1).sum()
    assert_allclose(value, cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), rtol=1e-4)


def test_the_ridge_steps_of_the_features_match_cvxpy_over_all_atoms():
    X, W = np.random.default_rng(0).normal(size=(7, 2)), cp.Variable((128, 2))
    strength = 0.2 * np.linalg.norm(SUBSETS @ X, axis=1).max()
    objective = cp.sum_squares(X - SUBSETS.T @ W) / 2 + strength * cp.sum(cp.norm(W, axis=1))
    data = _Sums(jnp.asarray(X))
    atoms = jax.jit(greedy_atoms)(data, Atoms.empty(16, data.X), 0.2, 300, KEY)
    left = X - atoms.Z.T @ atoms.W
    value = np.sum(left**2) / 2 + strength * np.linalg.norm(atoms.W, axis=1).sum()
    assert_allclose(value, cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), rtol=1e-4)


def test_features_are_recovered_in_any_units_and_encode_new_rows():
    fit = jax.jit(lambda X: latent_feature_lasso(X, 4, key=KEY))
    for seed in range(10):
        X, Z = images("Syn0", seed)
        model = fit(X := (X * 10.0 ** (6 * seed - 27)).astype("float32"))
        assert distance(model.Z.T, Z.T) == 0 and model.error < 1e-5 * abs(X).max()
        assert_array_equal(
            model.encode(SUBSETS[:16, 3:].astype("float32") @ model.W), SUBSETS[:16, 3:]
        )
    assert fit(0 * X).error == 0 and np.isnan(fit(np.nan * X).error)


@pytest.mark.parametrize("generalized", [False, True])
def test_a_linear_mixture_is_recovered_from_badly_scaled_columns(generalized):
    rng, scales = np.random.default_rng(0), np.array([1e-4, 1, 1, 1e4, 0])
    X, W = rng.normal(size=(200, 5)) * scales, rng.normal(size=(3, 5))
    Z = (
        rng.random((200, 3)) < 0.5
        if generalized
        else np.eye(3, dtype=bool)[rng.integers(3, size=200)]
    )
    y = np.sum(Z @ W[:, :4] * X[:, :4] / scales[:4], axis=1)
    model = mix_lasso(X, y, 3, key=KEY, generalized=generalized)
    assert distance(model.W * scales, W * (scales > 0)) < 1e-8 and distance(model.Z.T, Z.T) == 0
    assert_array_equal(jax.jit(model.assign)(X, y), model.Z)


@pytest.mark.parametrize("generalized", [False, True])
def test_a_noisy_mixture_is_fitted_nearly_as_well_as_with_known_assignments(generalized):
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(200, 5)), rng.normal(size=(3, 5))
    Z = rng.random((200, 3)) < 0.5 if generalized else np.eye(3)[rng.integers(3, size=200)]
    y = np.sum(Z @ W * X, axis=1) + 0.1 * rng.normal(size=200)
    model = mix_lasso(X, y, 3, key=KEY, generalized=generalized)
    assert distance(model.W, W) < 2 * distance(informed(X, y, Z), W)


def test_a_kernel_mixture_extends_to_new_points():
    rng = np.random.default_rng(0)
    x, new, curves = rng.uniform(-1, 1, 150), np.linspace(-1, 1, 9), rng.uniform(-4, 4, (2, 4))
    y = np.sum(np.vander(x, 4) * curves[rng.integers(2, size=150)], axis=1)
    model = mix_lasso(x[:, None], y, 2, key=KEY, kernel=lambda A, B: (A @ B.T + 1) ** 3)
    assert distance(model.predict(new[:, None]).T, curves @ np.vander(new, 4).T) < 1e-8


@pytest.mark.slow
@pytest.mark.optimized
def test_crossing_curves_are_untangled_whatever_the_key():
    rng, grid = np.random.default_rng(3), np.linspace(-1, 1, 50)
    curves, x = rng.uniform(-4, 4, (4, 7)), rng.uniform(-1, 1, 600)
    y = np.sum(np.vander(x, 7) * curves[rng.integers(4, size=600)], axis=1)
    y += 0.1 * rng.normal(size=600)

    def kernel(A, B):
        return (A @ B.T + 1) ** 6

    for seed in range(3):
        model = mix_lasso(x[:, None], y, 4, key=jax.random.key(seed), kernel=kernel)
        assert distance(model.predict(grid[:, None]).T, curves @ np.vander(grid, 7).T) < 0.1


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: latent_feature_lasso([[np.nan]], 1, key=KEY), "NaN"),
        (lambda: latent_feature_lasso([1.0, 2.0], 1, key=KEY), r"shape \(rows, columns\)"),
        (lambda: latent_feature_lasso(np.eye(2), 3, key=KEY), "exceed the 2 rows"),
        (lambda: latent_feature_lasso(np.eye(2), 1, key=KEY, strength_ratio=1), "between 0 and 1"),
        (lambda: latent_feature_lasso(np.eye(2), 1, key=KEY, num_steps=-1), "num_steps"),
        (lambda: mix_lasso(np.eye(2), [1.0], 1, key=KEY), "1 entries for the 2 rows"),
        (lambda: mix_lasso(np.eye(20), np.ones(20), 11, key=KEY, generalized=True), "at most 10"),
    ],
)
def test_mistakes_are_named(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["Syn1", "Syn2", "Syn3"])
def test_the_features_of_the_thesis_are_recovered(name):
    X, Z = images(name, 0)
    assert distance(latent_feature_lasso(X, Z.shape[1], key=KEY).Z.T, Z.T) == 0


@pytest.mark.slow
@pytest.mark.optimized
def test_the_ten_components_of_the_thesis_are_recovered():
    X, y, W, _ = mixture("Syn2", MIXTURES["Syn2"][-1], 0)
    assert distance(mix_lasso(X, y, 10, key=KEY).W, W) < 1e-3
