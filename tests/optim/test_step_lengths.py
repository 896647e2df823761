"""Steps where the gradient is absent, or so large that it is clipped, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import optim, penalties
from jaxprox.penalties import L1, GroupL2


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def descend(optimizer, gradient, x, steps, state=None):
    """Every iterate, where `gradient(x, number)` counts its steps from 0."""

    def step(carry, number):
        x, state = carry
        updates, state = optimizer.update(gradient(x, number), state, x)
        return (x := optax.apply_updates(x, updates), state), x

    state = optimizer.init(x) if state is None else state
    return jax.lax.scan(step, (x, state), np.arange(steps))[1]


def last(iterates):
    return jax.tree.map(lambda leaf: leaf[-1], iterates)


def test_a_weight_without_a_gradient_moves_by_the_rate():
    optimizer, x = optim.prox_adam(1e-3, L1(1e-4)), jnp.array([5.0, 5.0])
    for update in (optimizer.update, jax.jit(optimizer.update)):
        updates, _ = update(jnp.array([1.0, 0.0]), optimizer.init(x), x)
        assert_allclose(x + updates, [4.999, 4.999], atol=1e-6)


SHRINKING = {
    "l1": lambda s: L1(s, np.geomspace(1e-2, 1e2, 6)),
    "elastic_net": lambda s: penalties.ElasticNet(s, 0.5),
    "ridge": penalties.SquaredL2,
    "mcp": lambda s: penalties.MCP(s, 100 / s + 1),
    "scad": lambda s: penalties.SCAD(s, 100 / s + 2),
    "rows": lambda s: GroupL2(s, None),
    "groups": lambda s: GroupL2(s, np.arange(6) // 2, [1, 10, 100]),
    "sparse_group": lambda s: penalties.SparseGroup(s, 0.5, None),
    "bounded": lambda s: penalties.Bounded(L1(s), -9.0, 9.0),
    "bounded_groups": lambda s: penalties.Bounded(GroupL2(s, None), -9.0, 9.0),
}


@pytest.mark.parametrize("make", SHRINKING.values(), ids=SHRINKING)
def test_unseen_rows_of_an_embedding_shrink_at_the_rate(make):
    rng, rate = np.random.default_rng(0), 1e-3
    table = jnp.asarray(rng.normal(size=(6, 50)), jnp.float32).at[5, 1:].set(0).at[5, 0].set(1)
    sizes = np.array([1, 1e-12, 0, 0, 0, 0])[:, None]  # only the first two rows are ever seen
    gradient = jnp.asarray(sizes * rng.normal(size=(6, 50)), jnp.float32)

    def moves(strength):
        iterates = descend(optim.prox_adam(rate, make(strength)), lambda *_: gradient, table, 20)
        return jnp.abs(jnp.diff(iterates, axis=0, prepend=table[None])).max(axis=(0, 2))

    largest = jax.vmap(moves)(jnp.array([1e-4, 1.0, 1e4])) / rate
    assert (largest[:, 0] < 2.01).all() and (largest[:, 1:] < 1.01).all()
    assert (largest[:, 2:] > 0.2).all(), "the penalty still acts"


@pytest.mark.parametrize("penalty", [L1(0.0, [1, np.inf]), GroupL2(1.0, None, [0, np.inf])])
def test_an_infinite_weight_holds_from_the_first_step(penalty):
    iterates = descend(optim.prox_adam(1e-3, penalty), lambda x, _: 0 * x, jnp.full(2, 5.0), 1)
    assert_array_equal(iterates, [[5, 0]])


@pytest.mark.parametrize(
    ("part", "unpenalised"),
    [
        (L1(1e-5), optax.adam(3e-3)),
        # The entries of a group share their step, which is slower than Adam at any strength.
        (GroupL2(1e-5, None), optim.prox_adam(3e-3, [GroupL2(0.0, None)] * 3)),
    ],
    ids=["l1", "rows"],
)
def test_a_network_whose_last_layer_starts_at_zero_trains_as_without_penalty(part, unpenalised):
    rng = np.random.default_rng(0)
    X = jnp.asarray(rng.normal(size=(256, 8)), jnp.float32)
    y = jnp.abs(X[:, 0]) + jnp.maximum(X[:, 1] - X[:, 2], 0)
    shapes = [(8, 32), (32, 32)]
    start = [jnp.asarray(rng.normal(size=s) * (2 / s[0]) ** 0.5, jnp.float32) for s in shapes]
    start.append(jnp.zeros((32, 1)))

    def loss(layers):
        hidden = jax.nn.relu(jax.nn.relu(X @ layers[0]) @ layers[1])
        return jnp.mean(((hidden @ layers[2])[:, 0] - y) ** 2)

    ours, plain = (
        loss(last(descend(optimizer, lambda x, _: jax.grad(loss)(x), start, 500)))
        for optimizer in (optim.prox_adam(3e-3, [part] * 3), unpenalised)
    )
    assert plain < 0.02 * y.var() and ours < 1.1 * plain


CLIPPED = {
    "sgd": lambda rate, penalty, most: optim.prox_sgd(rate, penalty, max_grad_norm=most),
    "momentum": lambda rate, penalty, most: optim.prox_sgd(rate, penalty, 0.5, max_grad_norm=most),
    "adam": lambda rate, penalty, most: optim.prox_adam(rate, penalty, max_grad_norm=most),
}
each_clipped = pytest.mark.parametrize("make", CLIPPED.values(), ids=CLIPPED)


@each_clipped
def test_clipping_keeps_the_optimum(make):
    found = descend(make(0.01, L1(2.0), 1.0), lambda x, _: x - 10, jnp.zeros(()), 5000)
    assert_allclose(found[-1], 8, atol=1e-3)
    assert 0 < found[0] <= 0.01


@each_clipped
def test_clipping_keeps_the_optimum_of_groups_and_bounds(make):
    target = {"rows": jnp.array([[6.0, 8.0], [0.6, 0.8]]), "box": jnp.array([-9.0, 0.5])}
    penalty = {"rows": GroupL2(5.0, None), "box": penalties.Box(-1.0, 1.0)}
    optimizer = make(optax.cosine_decay_schedule(0.1, 3000, 0.1), penalty, 1.0)
    start = optax.tree.ones_like(target)
    found = last(descend(optimizer, lambda x, _: optax.tree.sub(x, target), start, 3000))
    assert_allclose(found["rows"], [[3, 4], [0, 0]], rtol=1e-3)
    assert_allclose(found["box"], [-1, 0.5], rtol=1e-3)


@each_clipped
def test_a_gradient_whose_square_overflows_is_clipped(make):
    direction, x = jnp.array([0.6, 0.8]), jnp.ones(2)
    huge, large = (
        descend(make(0.1, L1(1e-3), 1.0), lambda *_, size=size: size * direction, x, 3)
        for size in (1e30, 1e6)
    )
    assert_allclose(huge, large, rtol=1e-5)
    assert (huge[0] < 0.95).all()


@each_clipped
def test_a_state_made_without_clipping_continues_with_it(make):
    x = jnp.zeros(())
    state = make(0.01, L1(2.0), None).init(x)
    found = descend(make(0.01, L1(2.0), 1.0), lambda x, _: x - 10, x, 5000, state)
    assert_allclose(found[-1], 8, atol=1e-3)


def test_a_spike_in_the_gradient_leaves_the_zeros_of_adam():
    def gradient(x, number):
        return jnp.array([jnp.where(number == 20, 1e4, 0.0), 0.5])

    optimizer = optim.prox_adam(0.1, L1(1.0), max_grad_norm=1.0)
    assert_array_equal(descend(optimizer, gradient, jnp.zeros(2), 40)[:, 1], 0)


@pytest.mark.parametrize("dtype", ["bfloat16", "float32"])
def test_states_have_the_leaves_that_checkpoints_of_0_1_0_hold(dtype):
    """A checkpoint is restored into the structure of `init`."""
    x, count, moment = jnp.ones(3, dtype), ((), "int32"), ((3,), "float32")
    for optimizer, leaves in [
        (optim.prox_sgd(0.1, L1(1.0)), [count]),
        (optim.prox_sgd(0.1, L1(1.0), 0.9), [count, moment, ((), "float32")]),
        (optim.prox_adam(0.1, L1(1.0)), [count, moment, moment]),
    ]:
        assert [(a.shape, a.dtype) for a in jax.tree.leaves(optimizer.init(x))] == leaves
