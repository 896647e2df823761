import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import optim, penalties
from jaxprox.optim._averaging import Tally
from jaxprox.optim._transformation import ProximalState
from jaxprox.penalties import L1
from tests.optim.test_optimizers import MAKERS, each_optimizer

SCHEDULES = [
    optax.cosine_decay_schedule(0.5, 1000),
    optax.exponential_decay(0.5, 200, 0.5),
    optax.warmup_cosine_decay_schedule(0.0, 0.5, 100, 1000),
    optax.linear_schedule(0.5, 0.0, 1000),
]


def iterates(optimizer, steps, x=None, state=None):
    """On ½(x − 2)², whose minimum with `L1(0.1)` is at 1.9."""

    def step(carry, number):
        x, state = carry
        extra = {"index": number % 10, "anchor_grads": x, "full_grads": x}
        updates, state = optimizer.update(x - 2, state, x, **extra)
        return (optax.apply_updates(x, updates), state), x + updates

    x = jnp.zeros(()) if x is None else x
    state = optimizer.init(x) if state is None else state
    return jax.lax.scan(step, (x, state), np.arange(steps))[1]


@each_optimizer
def test_a_rate_that_falls_to_zero_ends_at_the_optimum_and_stays(make):
    def last(choice):
        def rate(count):
            return jnp.stack([schedule(count) for schedule in SCHEDULES])[choice]

        return iterates(make(rate, L1(0.1)), 5000)[np.array([999, -1])]

    assert_allclose(jax.vmap(last)(np.arange(len(SCHEDULES))), 1.9, atol=0.03)


def test_an_injected_schedule_is_the_same():
    injected = optax.inject_hyperparams(optim.dual_averaging, static_args="penalty")
    ours = (make(SCHEDULES[2], L1(0.1)) for make in (injected, optim.dual_averaging))
    assert_allclose(*(iterates(optimizer, 1500) for optimizer in ours), atol=1e-6, equal_nan=False)


@each_optimizer
def test_a_rate_of_zero_moves_nothing(make):
    x = {"a": jnp.array([1.0, 0.0]), "b": jnp.array([0.0, -3.0])}
    penalty = {"a": L1(0.1, [1, np.inf]), "b": penalties.GroupL2(0.1, None)}
    optimizer = make(lambda count: 0.0, penalty)
    extra = {"index": 0, "anchor_grads": x, "full_grads": x}
    updates, state = jax.jit(optimizer.update)(x, optimizer.init(x), x, **extra)
    assert_array_equal(jax.tree.leaves(updates), 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_dual_averaging_follows_its_formula():
    rates, x, sums, time, expected = np.array([0, 0.2, 0.5, 0.1, 0, 0.7, 0.3]), 0.0, 0.0, 0.0, [0]
    for k in range(1, len(rates)):
        sums, time = sums + rates[k] * (2 - x - 0.1), time + (rates[k] / rates[: k + 1].max()) ** 2
        expected.append(x := sums / np.sqrt(time))
    optimizer = optim.dual_averaging(lambda count: jnp.asarray(rates)[count], L1(0.1))
    assert_allclose(iterates(optimizer, len(rates)), expected)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_constant_schedule_is_exactly_that_number(dtype):
    rates, x = (0.3, optax.constant_schedule(0.3)), jnp.zeros((), dtype)
    number, schedule = (iterates(MAKERS["dual_averaging"](a, L1(0.1)), 500, x) for a in rates)
    assert (number == schedule).all() and number[-1] > 1


def test_a_constant_rate_keeps_counting_in_float32():
    rate = jnp.float32(0.3)
    tally = Tally.constant(rate, jnp.int32(2**24))
    for number in 2**24 + jnp.arange(1, 5):
        tally = tally.after(rate, number)
    assert tally.time == tally.weight == 2**24 + 4


def test_a_state_without_sums_of_rates_continues_under_a_schedule():
    optimizer, x = optim.dual_averaging(SCHEDULES[0], L1(0.1)), jnp.zeros(())
    saved = ProximalState(jnp.int32(0), (x, x))
    continued, whole = iterates(optimizer, 1100, x, saved), iterates(optimizer, 1100)
    assert_allclose(continued, whole, atol=1e-6, equal_nan=False)
