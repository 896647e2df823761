"""A constant in the objective, or a change of its units, moves no model's answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from jaxprox.models import forecast
from jaxprox.models.structured import FactorGraph, Factors, map_inference
from jaxprox.models.trim import deep_trim


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "constant"), [(np.float32, 2.0**19), (np.float64, 2.0**48)])
def test_map_inference_proves_the_same_optimum(dtype, constant):
    pairs = np.column_stack(np.triu_indices(5, 1))
    every, proved = np.array(list(itertools.product(range(3), repeat=5))), 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        # Eighths stay exact beside the constant.
        unary, tables = (rng.integers(-16, 16, shape) / 8 for shape in [(5, 3), (10, 3, 3)])
        energies = unary[np.arange(5), every].sum(1)
        energies += tables[np.arange(10), every[:, pairs[:, 0]], every[:, pairs[:, 1]]].sum(1)
        results = []
        for shift, unit in [(0, 1), (constant, 1), (-constant, 2.0**-40), (0, 2.0**40)]:
            own, shared = (dtype(unit * (part + shift)) for part in (unary, tables))
            results.append(result := map_inference(FactorGraph(own, Factors(pairs, shared))))
            found = energies[np.ravel_multi_index(np.asarray(result.assignment), [3] * 5)]
            assert found == energies.min() or not result.converged
            assert result.bound <= unit * (energies.min() + 15 * shift)
            assert_allclose(result.energy, unit * (found + 15 * shift), rtol=1e-6)
            assert result.status == results[0].status
            assert_array_equal(result.assignment, results[0].assignment)
        proved += bool(result.converged)
    assert proved >= 10


def test_a_series_far_from_zero_is_forecast_as_well_in_float32():
    season = np.tile(np.float32([0, 1, 3, 2]), 500)
    for level in (0, 1e6, -4e6):
        series = season + np.float32(level)
        model = forecast.fit(series, 4, key=jax.random.key(0), num_clusters=1, max_windows=64)
        assert model.converged
        assert_allclose(model.predict(series) - level, season[:4], atol=0.13)


def test_deep_trim_solves_the_same_lasso():
    def loss(params, batch):
        return 1e6 + jnp.mean((batch[0] @ params[:, 0] - batch[1]) ** 2) / 2

    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 6))
    y = X[:, 0] - 2 * X[:, 1] + 0.1 * rng.normal(size=50)
    trimmed = deep_trim(loss, np.linalg.lstsq(X, y[:, None])[0], (X, y), 0.01)
    best = Lasso(float(trimmed.strength), fit_intercept=False, tol=1e-12).fit(X, y).coef_
    assert_allclose(trimmed.params[:, 0], best, atol=2e-3)
    assert trimmed.non_zeros == 2 and 0.008 <= trimmed.loss - trimmed.initial_loss <= 0.01
