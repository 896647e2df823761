"""What a user overrides in a built-in penalty is what is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties

LOSS = jp.losses.Squared(np.eye(2), [2.0, -2.0])


class OnlyPositive:
    def __call__(self, x):
        return super().__call__(x) + jnp.where((x < 0).any(), jnp.inf, 0)

    def prox(self, x, step=1.0):
        return super().prox(jnp.maximum(x, 0), step)


class PositiveL1(OnlyPositive, penalties.L1):
    pass


class Doubled(penalties.L1):
    def __call__(self, x):
        return 2 * super().__call__(x)

    def prox(self, x, step=1.0):
        return super().prox(x, 2 * step)


class DoubledNorm(Doubled):
    def dual_norm(self, v):
        return penalties.L1.dual_norm(self, v) / 2


def test_an_override_is_solved(each_form):
    for solve in (jp.minimize, jax.jit(jp.minimize)):
        solution = solve(LOSS, PositiveL1(0.1))
        assert solution.converged and np.isnan(solution.gap)
        assert_allclose(solution.x, [1.8, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("parent", "arguments", "first"),
    [
        (penalties.GroupL2, (0.1, [0, 0]), 1.8),
        (penalties.SquaredL2, (0.5,), 1.0),
        (penalties.MCP, (0.1,), 2.0),
        (penalties.Box, (-1.0, 1.0), 1.0),
        (penalties.L1Ball, (1.0,), 1.0),
        (penalties.Bounded, (penalties.L1(0.1), -1.0, 1.5), 1.5),
        (penalties.PerLeaf, (penalties.L1(0.1),), 1.8),
    ],
)
def test_every_kind_of_parent(parent, arguments, first):
    penalty = type("Positive", (OnlyPositive, parent), {})(*arguments)
    assert_allclose(jp.minimize(LOSS, penalty).x, [first, 0], atol=1e-3)
    optimizer, x = jp.optim.prox_sgd(0.1, penalty), jnp.array([0.5, -0.5])
    assert optax.apply_updates(x, optimizer.update(0 * x, optimizer.init(x), x)[0])[1] == 0


def test_inside_a_pytree_of_penalties():
    def loss(x):
        return LOSS(x["a"]) + LOSS(x["b"])

    penalty, x0 = {"a": PositiveL1(0.1), "b": penalties.L1(0.1)}, dict.fromkeys("ab", np.zeros(2))
    x = jp.minimize(loss, penalty, x0).x
    assert_allclose([x["a"], x["b"]], [[1.8, 0], [1.8, -1.8]], atol=1e-3)


def test_the_dual_norm_the_grid_and_the_derivative_follow_the_override():
    assert_allclose(Doubled(0.5).dual_norm([3.0, -4.0]), 4)
    assert_allclose(jax.jacobian(lambda s: jp.minimize(LOSS, Doubled(s)).x)(0.1), [-4, 4], 1e-5)
    path = jp.path(LOSS, Doubled(1.0), num_strengths=2, min_ratio=0.5)
    assert_allclose(path.strengths, [0.5, 0.25], 1e-5)
    assert_allclose(path.x, [[0, 0], [1, -1]], atol=1e-3)


def test_a_dual_norm_of_its_own_gives_a_true_gap():
    start = jax.jit(lambda h: jp.minimize(LOSS, h, max_steps=0))(DoubledNorm(0.1))
    assert 2 - 0.72 - 1e-6 <= start.gap < 2


def test_what_needs_the_closed_form_refuses():
    class OnlyTheValue(penalties.L1):
        def __call__(self, x):
            return 2 * super().__call__(x)

    with pytest.raises(TypeError, match="needs its own prox"):
        jp.minimize(LOSS, OnlyTheValue(0.1))
    with pytest.raises(TypeError, match=r"penalty \+ Box"):
        penalties.Bounded(PositiveL1(0.1), upper=1.0)
    with pytest.raises((TypeError, ValueError), match="Doubled"):
        jp.minimize(LOSS, Doubled(0.1), solver=jp.solvers.CoordinateDescent())


def test_a_subclass_of_the_same_function_keeps_the_fast_forms():
    class Mild(penalties.L1):
        def __init__(self):
            super().__init__(0.1)

    assert Mild()._suits_engine and Mild()._separable(jnp.zeros(2)) is not None


def test_a_subclass_of_bounded_stays_within_its_bounds_in_half_precision():
    penalty = type("Positive", (OnlyPositive, penalties.Bounded), {})(penalties.L1(1e-3), -1, 0.3)
    optimizer, x = jp.optim.prox_sgd(0.5, penalty), jnp.linspace(0, 0.29, 200, dtype="bfloat16")
    updates, _ = optimizer.update(-jnp.ones_like(x), optimizer.init(x), x)
    assert 0.29 < np.float64(optax.apply_updates(x, updates)).max() <= 0.3


def test_what_has_no_known_prox_in_a_box_is_refused():
    for wrong in (penalties.L1, 0.1, None):
        with pytest.raises(TypeError, match="Bounded takes"):
            penalties.Bounded(wrong, 0, 1)


def test_adam_follows_an_overridden_prox():
    optimizer, target = jp.optim.prox_adam(0.02, Doubled(0.25)), jnp.array([2.0, 0.4])

    def step(_, carry):
        updates, state = optimizer.update(carry[0] - target, carry[1], carry[0])
        return carry[0] + updates, state

    x = jax.lax.fori_loop(0, 2000, step, (target, optimizer.init(target)))[0]
    np.testing.assert_allclose(x, [1.5, 0], atol=1e-3)
