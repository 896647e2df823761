import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox import optim, penalties
from jaxprox.penalties import L1

rng = np.random.default_rng(0)
X = rng.normal(size=(10, 20, 6)) * [1, 2, 0.5, 1, 1, 2]  # ten batches
y = X @ [2, -1, 1.5, 0, 0, 0] + 0.3 * rng.normal(size=(10, 20)) + 1
START = {"b": np.zeros(()), "w": np.full(6, 1 / 6)}
LASSO = {"b": None, "w": L1(0.2)}


def loss(params, batch=slice(None)):
    residual = jnp.asarray(X)[batch] @ params["w"] + params["b"] - jnp.asarray(y)[batch]
    return jnp.mean(residual**2) / 2


def train(optimizer, steps, noisy=True, params=START):
    def step(carry, entry):
        (params, state, anchor), (number, batch) = carry, entry
        anchor = jax.tree.map(lambda a, b: jnp.where(number % 20 == 0, a, b), params, anchor)
        extra = {
            "anchor_grads": jax.grad(loss)(anchor, batch),
            "full_grads": jax.grad(loss)(anchor),
        }
        grads = jax.grad(loss)(params, batch) if noisy else jax.grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, index=batch, **extra)
        return (optax.apply_updates(params, updates), state, anchor), None

    entries = np.arange(steps), np.random.default_rng(1).integers(0, 10, steps)
    return jax.lax.scan(step, (params, optimizer.init(params), params), entries)[0][:2]


def optimum(penalty):
    return jp.minimize(loss, penalty, START, solver=jp.solvers.FISTA(), tol=1e-13).x


def assert_same(actual, expected, atol=1e-6):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=atol, equal_nan=False), actual, expected)


MAKERS = {
    "sgd": lambda rate, penalty: optim.prox_sgd(rate, penalty),
    "momentum": lambda rate, penalty: optim.prox_sgd(rate, penalty, 0.8),
    "adam": lambda rate, penalty: optim.prox_adam(rate, penalty),
    "clipped_adam": lambda rate, penalty: optim.prox_adam(rate, penalty, max_grad_norm=5.0),
    "dual_averaging": lambda rate, penalty: optim.dual_averaging(rate, penalty),
    "robust_sa": lambda rate, penalty: optim.robust_sa(rate, penalty),
    "mirror": lambda rate, penalty: optim.mirror_descent(rate, penalty),
    "saga": lambda rate, penalty: optim.saga(rate, penalty, 10),
    "svrg": lambda rate, penalty: optim.prox_svrg(rate, penalty),
}
each_optimizer = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@pytest.mark.parametrize("name", ["sgd", "momentum", "adam", "mirror"])
def test_a_decaying_rate_leads_to_the_optimum(name):
    rate = optax.exponential_decay(0.02, 30_000, 1e-3)
    assert_same(train(MAKERS[name](rate, LASSO), 30_000)[0], optimum(LASSO), 1e-2)


@pytest.mark.parametrize(
    ("name", "rate", "steps", "atol"),
    [
        ("saga", 0.04, 3000, 1e-6),
        ("svrg", 0.04, 3000, 1e-6),
        ("dual_averaging", 0.5, 100_000, 0.05),
    ],
)
def test_the_support_is_found_despite_noise(name, rate, steps, atol):
    params, best = train(MAKERS[name](rate, LASSO), steps)[0], optimum(LASSO)
    assert_same(params, best, atol)
    assert_array_equal(params["w"] == 0, best["w"] == 0)
    assert (best["w"] == 0).sum() == 3


def test_the_average_of_robust_steps_nears_the_optimum():
    _, state = train(optax.chain(optax.identity(), optim.robust_sa(0.3, LASSO)), 100_000)
    assert_same(optim.averaged_params(state), optimum(LASSO), 0.04)


def test_the_average_is_weighted_and_can_wait():
    optimizer = optim.averaged(optax.sgd(1.0), lambda count: jnp.maximum(count - 1, 0))
    x, state = 0.0, optimizer.init(0.0)
    for _ in range(4):
        update, state = optimizer.update(-1.0, state, x)
        x += update
    assert_allclose(optim.averaged_params(state), (3 + 2 * 4) / 3)


GROUPS = [0, 0, 1, 1, 2, 2]
SEPARABLE = [
    L1(0.2, [0, 1, np.inf, 1, 1, 1], nonnegative=True),
    penalties.ElasticNet(0.4, 0.5),
    penalties.GroupL2(0.3, GROUPS),
    penalties.SparseGroup(0.4, 0.5, GROUPS),
    penalties.Bounded(L1(0.2), -0.3, 1.1),
    penalties.Bounded(penalties.GroupL2(0.2, None), 0.0),
    penalties.Bounded(penalties.SparseGroup(0.2, 0.5, None), -0.3, 1.1),
    penalties.Box(-0.3, 1.1),
    penalties.MCP(0.2, 8.0),
]


@pytest.mark.parametrize("part", SEPARABLE, ids=lambda part: type(part).__name__)
def test_the_fixed_point_of_adam_is_the_optimum(part):
    penalty, rate = {"b": None, "w": part}, optax.exponential_decay(0.05, 3000, 0.02)
    params, best = train(optim.prox_adam(rate, penalty), 3000, False)[0], optimum(penalty)
    assert_same(params, best, 1e-5)
    assert_array_equal(params["w"] == 0, best["w"] == 0)
    assert np.isfinite(part(params["w"]))


def test_momentum_keeps_the_optimum_of_any_penalty():
    penalty = {"b": None, "w": penalties.TreeNorm(0.2, [-1, 0, 0, 1, 1, 2])}
    assert_same(train(optim.prox_sgd(0.02, penalty, 0.9), 2000, False)[0], optimum(penalty), 1e-5)


def test_entropic_steps_reach_the_optimum_on_a_simplex():
    penalty = {"b": None, "w": penalties.Simplex(3.0)}
    params, _ = train(optim.mirror_descent(0.1, penalty, "entropic"), 30_000, False)
    assert_same(params, optimum(penalty), 1e-5)


def test_a_subclass_with_its_own_prox_is_not_taken_for_a_simplex():
    class AtMostOne(penalties.Simplex):
        def prox(self, x, step=1.0):
            return jp.prox.l1_ball(jnp.maximum(x, 0))

    x = [jnp.full(2, 0.25), jnp.full(2, 0.5)]
    optimizer = optim.mirror_descent(0.1, [AtMostOne(), penalties.Simplex()], "entropic")
    assert_allclose(optimizer.update(x, optimizer.init(x), x)[0][0], -0.025, rtol=1e-5)


def test_an_entry_returns_from_below_rounding():
    optimizer, x = optim.mirror_descent(1.0, penalties.Simplex(), "entropic"), jnp.full(2, 0.5)
    state = optimizer.init(x)
    for gradient in (900.0, -900.0):
        updates, state = optimizer.update(jnp.array([gradient, 0]), state, x)
        x = x + updates
    assert_allclose(x, 0.5)


def clipped(optimizer):
    return optax.chain(optax.clip_by_global_norm(4.0), optimizer)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (optim.prox_sgd(0.02, None, 0.9), optax.sgd(0.02, 0.9)),
        (optim.prox_adam(0.1, None), optax.adam(0.1)),
        (optim.prox_sgd(0.02, None, max_grad_norm=4.0), clipped(optax.sgd(0.02))),
        (optim.prox_sgd(0.02, None, 0.9, max_grad_norm=4.0), clipped(optax.sgd(0.02, 0.9))),
        (optim.prox_adam(0.1, None, max_grad_norm=4.0), clipped(optax.adam(0.1))),
    ],
)
def test_without_a_penalty_they_are_those_of_optax(ours, theirs):
    assert_same(train(ours, 30)[0], train(theirs, 30)[0], 1e-9)


@each_optimizer
def test_chains_masks_schedules_and_injection(make):
    plain = train(make(0.02, LASSO), 20)[0]
    assert np.abs(plain["w"] - START["w"]).max() > 0.05
    injected = optax.inject_hyperparams(make, static_args="penalty")(lambda count: 0.02, LASSO)
    assert_same(train(optax.chain(optax.zero_nans(), injected), 20)[0], plain, 1e-9)

    def only_weights(penalty):
        parts = {"on": make(0.02, penalty), "off": optax.set_to_zero()}
        return train(optax.partition(parts, {"b": "off", "w": "on"}), 20)[0]

    held = optax.masked(optax.set_to_zero(), {"b": True, "w": False})
    fixed = train(optax.chain(held, make(0.02, LASSO | {"b": penalties.Box(0, 0)})), 20)[0]
    for penalty in (L1(0.2), {"b": penalties.GroupL2(1.0, None), "w": L1(0.2)}):
        assert_same(only_weights(penalty), fixed, 1e-9)


@each_optimizer
def test_zeros_are_exact_and_types_are_kept(make):
    params = {kind: jnp.asarray(rng.normal(size=50), kind) for kind in ("bfloat16", "float32")}
    optimizer = make(10.0, L1(1e3))

    def step(params, state):
        extra = {"index": 0, "anchor_grads": params, "full_grads": params}
        updates, state = optimizer.update(params, state, params, **extra)
        return optax.apply_updates(params, updates), state

    before = params, optimizer.init(params)
    types = jax.tree.map(jax.typeof, before)
    after = jax.jit(step, donate_argnums=(0, 1))(*before)
    assert jax.tree.map(jax.typeof, after) == types
    assert not any(leaf.any() for leaf in after[0].values())


def test_rounding_never_leaves_a_box():
    box, x = penalties.Box(-0.1, 0.1), jnp.asarray(rng.uniform(-0.1, 0.1, 1000), "float32")
    optimizer = optim.prox_sgd(1.0, box)
    updates, _ = jax.jit(optimizer.update)(100 * x[::-1], optimizer.init(x), x)
    assert box(x + updates) == 0


def test_adam_keeps_explicit_sharding():
    with jax.set_mesh(jax.make_mesh((4,), ("model",))):
        x = jax.device_put(np.ones((8, 3)), jax.P("model"))
        for penalty in (L1(0.5), penalties.GroupL2(0.5, None)):
            optimizer = optim.prox_adam(0.1, penalty)
            updates, _ = jax.jit(optimizer.update)(x, optimizer.init(x), x)
            assert updates.sharding.is_equivalent_to(x.sharding, 2) and (updates < -0.1).all()


def test_mistakes_are_explained():
    x, table = jnp.ones(2), optim.saga(0.1, None, 3)
    mistakes = {
        "static_args": lambda: optax.inject_hyperparams(optim.prox_sgd)(0.1, L1(1.0)).init(x),
        "needs the parameters": lambda: table.update(x, table.init(x)),
        "index=": lambda: table.update(x, table.init(x), x),
        "index must be below 3": lambda: table.update(x, table.init(x), x, index=3),
        "learning_rate must be": lambda: optim.prox_sgd(-0.1, None),
        "max_grad_norm must be one number": lambda: optim.prox_sgd(0.1, None, max_grad_norm=[1, 2]),
        "above 0, or None": lambda: optim.prox_adam(0.1, None, max_grad_norm=0.0),
        "momentum must be": lambda: optim.prox_sgd(0.1, None, 1.0),
        "needs the penalty Simplex": lambda: optim.mirror_descent(0.1, L1(1.0), "entropic"),
        "start above 0": lambda: optim.mirror_descent(1, penalties.Simplex(), "entropic").init(-x),
        "structure of x": lambda: optim.prox_sgd(0.1, LASSO).update(x, table.init(x), x),
        "holds 0 averages": lambda: optim.averaged_params(table.init(x)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()
    assert np.isnan(jax.jit(table.update)(x, table.init(x), x, index=3)[0]).all()
