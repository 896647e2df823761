import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from jaxprox.models.trim import deep_trim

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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"allowance": 0}, "allowance must be"),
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
