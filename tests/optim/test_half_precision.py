"""Steps below the spacing of bfloat16 and float16 add up as they do in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import optim, penalties
from jaxprox.penalties import L1
from tests.optim.test_optimizers import each_optimizer


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def iterates(optimizer, x, steps, gradient=jnp.zeros_like):
    def step(carry, number):
        x, state = carry
        grads = gradient(x)
        extra = {"index": number % 10, "anchor_grads": grads, "full_grads": grads}
        updates, state = optimizer.update(grads, state, x, **extra)
        return (x := optax.apply_updates(x, updates), state), x

    found = jax.lax.scan(step, (x, optimizer.init(x)), np.arange(steps))[1]
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), found)


def test_shrinkage_reaches_zero():
    found = iterates(optim.prox_sgd(0.01, L1(0.1)), jnp.ones((), "bfloat16"), 3000)
    assert_allclose(found[499], 0.5, atol=0.02)
    assert_array_equal(found[1020:], 0)


@each_optimizer
@pytest.mark.optimized
def test_small_steps_add_up_as_in_single_precision(make):
    start = np.array([[1.0, -1.0, 0.75], [-0.5, 0.625, 0.875]])
    x = {kind: jnp.asarray(start, kind) for kind in ("bfloat16", "float16", "float32")}
    pull = lambda x: jax.tree.map(lambda a: jnp.full_like(a, 0.25), x)  # noqa: E731
    found = iterates(make(2e-4, dict.fromkeys(x, L1(1.0))), x, 1000, pull)
    assert np.abs(found["float32"][-1] - start).min() > 4e-3
    for kind in ("bfloat16", "float16"):
        assert_allclose(found[kind], found["float32"], atol=3 * float(jnp.finfo(kind).eps))
        assert (found[kind][-1] != start).any()


def test_rounding_has_no_bias_over_the_entries_of_one_step():
    x = jnp.full((100, 100), 0.75, "bfloat16")
    found = iterates(optim.prox_sgd(1e-4, L1(1.0)), x, 3)
    assert_allclose(0.75 - found.mean(axis=(1, 2), dtype=float), [1e-4, 2e-4, 3e-4], rtol=0.05)


def test_a_weight_of_float16_grows_through_its_subnormal_numbers():
    found = iterates(optim.prox_sgd(1e-8, None), jnp.zeros(2, "float16"), 1000, jnp.ones_like)
    assert_allclose(found[-1], -1e-5, rtol=0.03)


@pytest.mark.parametrize("wrap", [penalties.Box, lambda *b: penalties.Bounded(L1(0.1), *b)])
def test_a_weight_rests_within_its_bound_and_can_leave_it(wrap):
    bounds = np.array([0.1, 0.3, 0.7, 0.5])  # nearest in bfloat16: above, above, below, equal
    optimizer, x = optim.prox_sgd(1e-4, wrap(-bounds, bounds)), jnp.asarray(bounds, "bfloat16")
    pressed = iterates(optimizer, x, 200, lambda x: -jnp.ones_like(x))
    assert (pressed <= bounds).all() and (pressed > 0.99 * bounds).all()
    assert (pressed == pressed[0]).all()
    assert (iterates(optimizer, x, 200, jnp.ones_like)[-1] < bounds - 0.01).all()


def test_entries_that_a_penalty_fuses_stay_equal():
    x = jnp.array([1, 1, 1, 0.5, 0.5, 0.5], "bfloat16")
    found = iterates(optim.prox_sgd(3e-4, penalties.TotalVariation(1.0)), x, 1000)
    assert_array_equal(found, found[:, [0, 0, 0, 3, 3, 3]])
    assert_allclose(found[-1, 2:4], [0.9, 0.6], atol=0.02)


@pytest.mark.parametrize(
    "make", [optim.dual_averaging, lambda *given: optim.mirror_descent(*given, "entropic")]
)
def test_parameters_that_come_from_the_state_stay_still_at_a_rate_of_zero(make):
    optimizer = make(lambda count: jnp.where(count < 3, 0.1, 0.0), penalties.Simplex())
    found = iterates(optimizer, jnp.array([0.25, 0.25, 0.5], "bfloat16"), 50, lambda x: x)
    assert (found[3:] == found[3]).all() and found[3, 2] < 0.5


def test_explicit_sharding_is_kept():
    with jax.set_mesh(jax.make_mesh((4,), ("model",))):
        x = jax.device_put(jnp.ones((8, 3), "bfloat16"), jax.P("model"))
        optimizer = optim.prox_adam(0.1, penalties.Bounded(L1(0.5), -2, 2), max_grad_norm=1.0)
        updates, _ = jax.jit(optimizer.update)(x, optimizer.init(x), x)
    assert updates.sharding.is_equivalent_to(x.sharding, 2) and (np.asarray(updates) < -0.1).all()
