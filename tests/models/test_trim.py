import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from jaxprox.models.trim import _layer_loss, deep_trim
from jaxprox.models.trim._layer_loss import LayerLoss, Network

rng = np.random.default_rng(0)
X = rng.normal(size=(100, 8))
DATA = X, X[:, :1] - 2 * X[:, 1:2] + 0.1 * rng.normal(size=(100, 1))
LINEAR = {"w": np.linalg.lstsq(*DATA)[0], "steps": np.array([[7]])}


def squares(params, batch):
    assert len(batch[0]) <= 30
    return jnp.mean((batch[0] @ params["w"] - batch[1]) ** 2) / 2


def test_one_layer_in_chunks_is_the_lasso():
    trimmed = deep_trim(squares, LINEAR, DATA, 0.01, chunk_size=30, tol=1e-12)
    peer = Lasso(float(trimmed.strength), fit_intercept=False, tol=1e-12).fit(*DATA)
    assert_allclose(trimmed.params["w"][:, 0], peer.coef_, atol=1e-5)
    assert_allclose(trimmed.loss, np.mean((peer.predict(X) - DATA[1][:, 0]) ** 2) / 2, rtol=1e-4)
    assert 0.008 <= trimmed.loss - trimmed.initial_loss <= 0.01
    assert trimmed.non_zeros["w"] == 2 and trimmed.params["steps"] == 7
    assert "2 of 8" in repr(trimmed)


def masked_mean(w, batch):
    return jnp.sum(batch[2] * (batch[0] @ w - batch[1]) ** 2) / batch[2].sum()


def summed(w, batch):
    return jnp.sum(batch[2] * (batch[0] @ w - batch[1]) ** 2) / 4096


@pytest.mark.parametrize(("loss", "noise"), [(masked_mean, 0.1), (masked_mean, 0), (summed, 0.1)])
def test_a_loss_that_is_no_plain_mean_stays_within_the_allowance(loss, noise):
    rng, late = np.random.default_rng(0), np.arange(8192)[:, None] >= 4096
    X, w = rng.normal(size=(8192, 3)) * np.where(late, 1, 0.1), np.ones((3, 1))
    data = (
        X,
        X @ w + noise * rng.normal(size=(8192, 1)),
        1.0 * (late | (rng.random((8192, 1)) < 0.01)),
    )
    trimmed = deep_trim(loss, w, data, 0.1)
    assert 0.08 <= loss(trimmed.params, data) - loss(w, data) <= 0.1
    assert_allclose(trimmed.loss, loss(trimmed.params, data))
    with pytest.raises(ValueError, match="no plain mean of rows, leave chunk_size out"):
        deep_trim(loss, w, data, 0.1, chunk_size=4096)


def test_whole_neurons_go():
    def loss(params, batch):
        hidden = jnp.tanh(batch[0] @ params[0] + params[1])
        return jnp.mean((hidden @ params[2] - batch[1]) ** 2)

    params = [rng.normal(size=shape).astype("float32") for shape in [(8, 20), (20,), (20, 3)]]
    params[2][4:] *= 1e-3
    inputs = X.astype("float32")
    data = inputs, np.tanh(inputs @ params[0] + params[1]) @ params[2]
    trimmed = deep_trim(loss, params, data, 1e-3, group_axis=-2, mask=[False, False, True])
    W, hidden = cp.Variable((20, 3)), np.tanh(inputs @ params[0] + params[1])
    penalty = float(trimmed.strength) * cp.sum(cp.norm(W, axis=1))
    cp.Problem(cp.Minimize(cp.sum_squares(hidden @ W - data[1]) / 300 + penalty)).solve()
    kept = np.linalg.norm(W.value, axis=1) > 1e-5
    assert_array_equal(np.count_nonzero(trimmed.params[2], axis=1), 3 * kept)
    assert kept[:4].all() and kept.sum() < 7
    assert_array_equal(trimmed.params[0], params[0])
    assert loss(trimmed.params, data) <= 1e-3 and trimmed.params[2].dtype == np.float32


def test_a_layer_that_needs_many_steps_reaches_its_optimum():
    def loss(w, batch):
        return jnp.mean((batch[0] @ w[:, 0] - batch[1]) ** 2) / 2

    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 200)) + rng.normal(size=(40, 1))
    y = X[:, :5] @ rng.normal(size=5)
    start = np.linalg.lstsq(X, y[:, None])[0]  # fits exactly, with every weight
    trimmed = deep_trim(loss, start, (X, y), 1e-4, tol=1e-10)
    peer = Lasso(float(trimmed.strength), fit_intercept=False, tol=1e-12, max_iter=10**6).fit(X, y)
    assert_allclose(trimmed.params[:, 0], peer.coef_, atol=1e-4)
    assert trimmed.non_zeros == np.count_nonzero(peer.coef_) < 20
    assert 0.8e-4 <= trimmed.loss - trimmed.initial_loss <= 1e-4


def test_a_network_ends_stationary_in_its_last_layer_and_without_idle_weights():
    def loss(params, batch):
        return jnp.mean((jnp.tanh(batch[0] @ params[0]) @ params[1] - batch[1]) ** 2)

    rng = np.random.default_rng(2)
    params = [rng.normal(size=shape) / 3 for shape in [(8, 40), (40, 1)]]
    params[1][3:] *= 0.01
    data = X, np.tanh(X @ params[0]) @ params[1]
    trimmed = deep_trim(loss, params, data, 1e-3, tol=1e-12)
    first, second = trimmed.params
    slopes = jax.grad(loss)(trimmed.params, data)[1] / trimmed.strength
    assert_allclose(slopes[second != 0], -np.sign(second[second != 0]), atol=1e-3)
    assert abs(slopes).max() <= 1.001 and loss(trimmed.params, data) <= 1e-3
    assert not first[:, second[:, 0] == 0].any() and 0 < np.count_nonzero(second) <= 5


def test_rows_may_be_sharded_on_an_explicit_mesh():
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    data = jax.device_put([a[:60] for a in DATA], jax.NamedSharding(mesh, jax.P("rows")))
    trimmed = deep_trim(squares, LINEAR, data, 0.01, chunk_size=30, tol=1e-12)
    peer = Lasso(float(trimmed.strength), fit_intercept=False, tol=1e-12).fit(*jax.device_get(data))
    assert_allclose(np.ravel(trimmed.params["w"]), peer.coef_, atol=1e-5)


def on_the_right(params, x):
    return jnp.sum(jnp.tanh(jnp.sin(x @ params[0]) @ params[1] + 1), axis=-1).mean()


def on_the_left(params, x):
    return jax.vmap(lambda row: jnp.tanh(params[1] @ jnp.sin(params[0].T @ row) + 1).sum())(
        x
    ).mean()


def tied(params, x):
    return on_the_right(params, x) + jnp.sum((jnp.sin(x @ params[0]) @ params[1].T).mean(0))


def scanned(params, x):
    step = jax.checkpoint(lambda hidden, _: (jax.nn.relu(hidden @ params[1]), None))
    return jax.lax.scan(step, jnp.sin(x @ params[0]), length=2)[0].mean()


def second_layer(loss):
    rng = np.random.default_rng(3)
    params = [jnp.asarray(rng.normal(size=shape)) / 4 for shape in [(8, 64), (64, 64)]]
    return LayerLoss.of(Network(params, X, loss, 30), 1, 0), params


@pytest.mark.parametrize("stored", [True, False])
def test_the_layers_below_are_computed_once_if_they_fit(stored, monkeypatch):
    if not stored:
        monkeypatch.setattr(_layer_loss, "_MOST_STORED_BYTES", 1000)
    layer, (first, second) = second_layer(jax.jit(on_the_right))
    assert (" sin " in str(jax.make_jaxpr(layer)(second))) != stored
    assert_allclose(jax.jit(layer.__call__)(2 * second), on_the_right([first, 2 * second], X))


@pytest.mark.parametrize("loss", [on_the_right, on_the_left, tied, scanned])
def test_dead_units_change_neither_the_loss_nor_its_gradient(loss):
    layer, (first, second) = second_layer(loss)
    of_live = jax.jit(jax.value_and_grad(lambda w, live: layer._replace(live=live)(w)))
    of_all = jax.jit(jax.value_and_grad(lambda w: loss([first, w], X)))
    for number in 16, 17, 33:
        units = np.random.default_rng(number).permutation(64) < number
        live = np.broadcast_to(units[:, None] if loss is on_the_left else units, (64, 64))
        (value, gradient), (expected, slopes) = of_live(second * live, live), of_all(second * live)
        assert_allclose(value, expected)
        compared = live | (loss is tied)  # a tied weight can come back to life
        assert_allclose(gradient * compared, slopes * compared, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"allowance": 0}, "allowance must be"),
        ({"tol": -1.0}, "tol must be"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"data": (X, X[1:])}, "one number of rows"),
        ({"data": (X, X * np.nan)}, "not finite"),
        ({"mask": [True]}, "structure of params"),
        ({"mask": False}, "No layer"),
        ({"mask": True}, "needs floats"),
        ({"group_axis": 2}, "an axis 2"),
    ],
)
def test_mistakes_are_explained(change, message):
    arguments = {"params": LINEAR, "data": DATA, "allowance": 0.1, "chunk_size": 30}
    with pytest.raises(ValueError, match=message):
        deep_trim(squares, **arguments | change)


def test_a_traced_call_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda data: deep_trim(squares, LINEAR, data, 0.1))(DATA)


def test_dead_units_lose_their_biases_and_the_allowance_may_hold_on_other_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 4))
    dense = {"w": rng.normal(size=(4, 12)), "b": np.ones(12), "v": rng.normal(size=(12, 1)) / 300}
    dense["v"][0], dense["unused"] = 1, np.ones(3)

    def predict(params, x):
        return jnp.tanh(x @ params["w"] + params["b"]) @ params["v"]

    def error(params, batch):
        return jnp.mean((predict(params, batch[0]) - batch[1]) ** 2)

    data, held_out = ((rows, predict(dense, rows)) for rows in (x[:200], 2 * x[200:]))
    trimmed = deep_trim(error, dense, data, 0.01, held_out=held_out)
    assert_allclose(trimmed.loss, error(trimmed.params, held_out))
    assert trimmed.loss <= 0.01 and trimmed.non_zeros["b"] < 12 and trimmed.non_zeros["unused"] == 3
    assert ((trimmed.params["b"] != 0) == (trimmed.params["v"][:, 0] != 0)).all()
