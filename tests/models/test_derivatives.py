"""A derivative of a model is right, or it raises, or it is NaN. It is never a silent zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox.models import extreme, forecast, hierarchy, latent, structured, trim

KEY, X = jax.random.key(0), np.array([[1.0], [-1.0]])
SERIES = np.tile([0.0, 10.0, 30.0], 20)

FITS = {
    "chain in C": lambda t: structured.fit_chain(X, [0, 1], [1, 1], t, num_classes=2).weights,
    "chain in X": lambda t: structured.fit_chain(t * X, [0, 1], [1, 1], num_classes=2).value,
    "pairwise": lambda t: structured.fit_pairwise(X, np.eye(2), t).weights,
    "mixture in y": lambda t: latent.mix_lasso(X, t * X[:, 0], 1, key=KEY).W,
    "mixture in the kernel": lambda t: (
        latent.mix_lasso(X, X[:, 0], 1, key=KEY, kernel=lambda A, B: t * A @ B.T).W
    ),
    "features": lambda t: latent.latent_feature_lasso(t * X, 1, key=KEY).W,
    "forecast": lambda t: forecast.fit(SERIES, 2, key=KEY, epsilon=t, solver="online").weights,
    "top-down": lambda t: hierarchy.fit_top_down(X, [0, 1], [-1, -1], t).intercept,
    "multilabel": lambda t: hierarchy.fit_multilabel(t * X, np.eye(2), [-1, -1]).intercept,
    "pd_sparse": lambda t: extreme.pd_sparse(X, [0, 1], C=t).value,
    "ppd_sparse": lambda t: extreme.ppd_sparse(t * X, [0, 1]).value,
    "deep_trim": lambda t: trim.deep_trim(lambda w, x: (x @ w).mean(), t * X.T, X, 0.1).loss,
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_fit_without_a_rule_raises(fit):
    def total(t):
        return jnp.sum(fit(t) ** 2)

    for derivative in (jax.grad(total), jax.jacfwd(total), jax.grad(jax.jit(total))):
        with pytest.raises(TypeError, match=r"has no derivative|must be concrete|outside jit"):
            derivative(0.1)


def test_a_fit_of_constants_can_be_used_inside_a_derivative(each_form):
    def total(t):
        model = structured.fit_chain(X, [0, 1], [1, 1], jax.lax.stop_gradient(t), tol=1e-9)
        return t * jnp.sum(model.weights**2)

    assert_allclose(jax.grad(total)(0.1), 0.08, rtol=1e-3)  # the weights are ±2C


def solved(unary, table):
    triangle = structured.Factors([[0, 1], [1, 2], [0, 2]], table)
    return structured.map_inference(structured.FactorGraph(unary, triangle))


def test_the_least_energy_has_the_derivative_of_its_assignment(each_form):
    def both(unary, table):
        result = solved(unary, table)
        return jnp.stack([result.energy, result.bound])

    unary = np.array([[0.0, 3.0], [np.inf, 0.0], [1.0, 0.0]])  # the best states are 0, 1 and 1
    by_state, by_pair = jax.jit(jax.jacrev(both, (0, 1)))(unary, 0.1 * (1 - np.eye(2)))
    assert_array_equal(by_state, [[[1, 0], [0, 1], [0, 1]]] * 2)
    assert_array_equal(by_pair, [[[0, 2], [0, 1]]] * 2)


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
def test_a_bound_that_proves_nothing_has_no_derivative():
    def of(field):  # no two states colour a triangle, so its relaxation is fractional
        return jax.grad(lambda t: getattr(solved(np.zeros((3, 2)), t * np.eye(2)), field))(1.0)

    assert of("energy") == 1 and np.isnan(of("bound"))


def test_the_scores_of_a_search_have_their_derivatives():
    rng = np.random.default_rng(0)
    weights, features = rng.normal(size=(9, 4)), rng.normal(size=(2, 4))
    index = extreme.InnerProductIndex(weights)

    def found(weights, features):
        return jnp.sum(index.search(weights, features, 2, num_retrieved=9)[0] ** 2)

    def exact(weights, features):
        return jnp.sum(jax.lax.top_k(features @ weights.T, 2)[0] ** 2)

    ours, theirs = (jax.jit(jax.hessian(f, (0, 1)))(weights, features) for f in (found, exact))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), ours, theirs)
