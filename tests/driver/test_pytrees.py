"""Parameters as Flax and Equinox hold them: with None, and with leaves that are not floats."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox import optim, penalties, solvers
from jaxprox.models.trim import deep_trim
from jaxprox.penalties import L1, PerLeaf

TARGET = np.array([2.0, 0.25])
HOLLOW = {"w": np.zeros(2), "b": None, "layers": [{}, (), {"scale": None}]}
LASSO = {"w": L1(0.5), "b": None, "layers": [L1(1.0), (), {"scale": PerLeaf(L1(1.0))}]}


def distance(params):
    assert params["b"] is None
    return jnp.sum((params["w"] - TARGET) ** 2) / 2


def assert_hollow(tree, w, atol=1e-6):
    assert jax.tree.structure(tree) == jax.tree.structure(HOLLOW)
    assert_allclose(tree["w"], w, atol=atol)


def test_none_is_kept_by_a_solve_and_its_derivative():
    def solve(strength):
        x = jp.minimize(distance, {"w": L1(strength), "b": None, "layers": None}, HOLLOW).x
        return x["w"].sum(), x

    slope, x = jax.grad(solve, has_aux=True)(0.5)
    assert_hollow(x, [1.5, 0])
    assert_allclose(slope, -1)


def test_none_is_kept_by_a_path_and_by_single_steps():
    solver = solvers.FISTA()
    fits = jp.path(distance, LASSO, x0=HOLLOW, num_strengths=2, min_ratio=0.25, solver=solver)
    assert_hollow(fits.x, [[0, 0], [1.5, 0]], 1e-3)
    problem = jp.Problem(distance, LASSO)
    state = solver.init(problem, HOLLOW)
    for _ in range(30):
        state = solver.step(problem, state)
    assert_hollow(state.x, [1.5, 0], 1e-3)


@pytest.mark.parametrize(
    ("penalty", "value", "shrunk"),
    [
        (PerLeaf(LASSO), 3.5, [2.5, 3.5]),
        (L1(0.5, {"w": [2.0, 0.0], "b": None, "layers": 1.0}), 3, [2, 4]),
        (penalties.GroupL2(1.0, [0, 0]), 5, [2.4, 3.2]),
        (penalties.L2Ball(2.5), np.inf, [1.5, 2]),
        (penalties.Box(upper={"w": 3.5, "b": None, "layers": None}), np.inf, [3, 3.5]),
    ],
)
def test_a_penalty_passes_over_none(penalty, value, shrunk):
    x = HOLLOW | {"w": np.array([3.0, 4.0])}
    assert_allclose(penalty(x), value)
    assert_hollow(penalty.prox(x), shrunk)


OPTIMIZERS = {
    "sgd": lambda penalty: optim.prox_sgd(0.1, penalty),
    "momentum": lambda penalty: optim.prox_sgd(0.1, penalty, 0.5),
    "adam": lambda penalty: optim.prox_adam(0.1, penalty),
    "dual_averaging": lambda penalty: optim.dual_averaging(lambda count: 2.0, penalty),
    "robust_sa": lambda penalty: optim.robust_sa(1.0, penalty),
    "saga": lambda penalty: optim.saga(0.1, penalty, 1),
    "svrg": lambda penalty: optim.prox_svrg(0.1, penalty),
}


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_an_optimizer_keeps_none(make):
    optimizer = make(LASSO)

    def step(_, carry):
        grads = jax.grad(distance)(carry[0])
        extra = {"index": 0, "anchor_grads": grads, "full_grads": grads}
        updates, state = optimizer.update(grads, carry[1], carry[0], **extra)
        return optax.apply_updates(carry[0], updates), state

    params, _ = jax.lax.fori_loop(0, 1000, step, (HOLLOW, optimizer.init(HOLLOW)))
    assert_hollow(params, [1.5, 0], 0.02)


rng = np.random.default_rng(0)
X = rng.normal(size=(30, 3))
y = X @ [2.0, 0.0, -1.0] + 0.1 * rng.normal(size=30)


def test_flax_modules_are_fitted_as_the_lasso():
    best = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    options = {"use_bias": False, "param_dtype": float}
    layer, dense = nnx.Linear(3, 1, rngs=nnx.Rngs(0), **options), linen.Dense(1, **options)
    for params, apply in [
        (layer, lambda model, X: model(X)),
        (dense.init(jax.random.key(0), X) | {"batch_stats": {}}, dense.apply),
    ]:
        penalty = jax.tree.map(lambda _: L1(0.1), params)
        fit = jp.minimize(
            _squares, penalty, params, args=(apply,), solver=solvers.FISTA(), tol=1e-12
        )
        assert_allclose(apply(fit.x, np.eye(3))[:, 0], best, atol=1e-5)


def _squares(params, apply):
    return jnp.mean((apply(params, X)[:, 0] - y) ** 2) / 2


def test_args_may_hold_functions_names_and_keys(compilations):
    def loss(x, model, key):
        assert model["name"] == "square" and model["bias"] is None
        target = model["link"](model["target"]) if model["linked"] else model["target"]
        return jnp.sum((x - target[: model["size"]]) ** 2) / 2 + 0 * jax.random.normal(key)

    def solve(target, linked):
        model = {"name": "square", "link": jnp.square, "linked": linked, "size": 1, "bias": None}
        args = model | {"target": np.array([target, 9.0])}, key
        return jp.minimize(loss, L1(0.5), [0.0], args=args, solver=solvers.FISTA(), tol=1e-12).x

    key = jax.random.key(0)
    assert_allclose([solve(2.0, False), solve(2.0, True)], [[1.5], [3.5]], atol=1e-5)
    compilations.clear()
    again = solve(3.0, True)
    assert not compilations
    assert_allclose(again, 8.5, atol=1e-5)


TAKERS = {
    "minimize": ("x0", lambda tree: jp.minimize(distance, None, tree)),
    "path": ("x0", lambda tree: jp.path(distance, L1(1.0), x0=tree)),
    "value": ("x", L1(1.0)),
    "prox": ("x", PerLeaf({"w": L1(1.0), "extra": None}).prox),
    "dual_norm": ("x", penalties.GroupL2(1.0, None).dual_norm),
    "adam": ("params", optim.prox_adam(0.1, None).init),
    "averaged": ("params", optim.robust_sa(0.1, None).init),
}


@pytest.mark.parametrize(("name", "take"), TAKERS.values(), ids=TAKERS)
def test_a_leaf_that_cannot_be_optimised_is_named(name, take):
    for leaf in (jax.nn.relu, "relu", True, np.ones(2, bool), jax.random.key(0), object()):
        with pytest.raises(TypeError, match=rf"{name}\['extra'\].*equinox.partition"):
            take({"w": np.zeros(2), "extra": leaf})


def test_other_mistakes_name_the_argument_and_the_remedy():
    x, sgd = {"w": np.zeros(2), "k": np.array([1])}, optim.prox_sgd(0.1, None)
    floats = {"w": np.zeros(2), "k": np.ones(1)}
    mistakes = {
        r"integers x0\['k'\].*partition": lambda: jp.minimize(lambda x: x["w"][x["k"]][0], None, x),
        r"params\['k'\] must be floats.*partition": lambda: sgd.init(x),
        "gradient is None": lambda: sgd.update(floats | {"k": None}, sgd.init(floats), floats),
        r"args\[0\].*close over": lambda: jp.minimize(jnp.add, None, 0.0, args=(object(),)),
        "x0 or args.*close over": lambda: jp.minimize(
            lambda x, flag: x if flag else -x, None, 0.0, args=(True,)
        ),
        "weights must have the structure": lambda: L1(1.0, {"w": 1.0, "k": None})(floats),
        "holds no arrays": lambda: L1(1.0)({"b": None}),
        r"params\['f'\].*partition": lambda: deep_trim(_squares, {"f": jnp.tanh}, X, 0.1),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def test_deep_trim_leaves_none_and_keys_alone():
    def loss(params, batch):
        return jnp.mean((batch[0] @ params["w"][:, 0] - batch[1]) ** 2) / 2

    key = jax.random.key(3)
    params = {"w": np.linalg.lstsq(X, y[:, None])[0], "b": None, "key": key, "empty": {}}
    mask = {"w": True, "b": None, "key": False, "empty": {}}
    trimmed = deep_trim(loss, params, (X, y), 0.01, mask=mask, tol=1e-12)
    best = Lasso(float(trimmed.strength), fit_intercept=False, tol=1e-12).fit(X, y).coef_
    assert_allclose(trimmed.params["w"][:, 0], best, atol=1e-5)
    assert trimmed.params["b"] is None and trimmed.params["key"] == key
    assert "2 of 3" in repr(trimmed)
