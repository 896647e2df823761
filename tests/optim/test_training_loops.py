"""What a training loop asks beyond a plain step: axes, decay, a warm-up, Flax and meshes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import optim, penalties
from jaxprox.penalties import L1, GroupL2
from tests.driver.test_devices import mesh_of
from tests.reference import VECTOR_PENALTIES, mean_loss, penalty_pair, sample, solve

ALONG = {
    "GroupL2": lambda **axis: GroupL2(0.4, **axis or {"groups": [0] * 6}),
    "GroupLinf": lambda **axis: penalties.GroupLinf(0.4, **axis or {"groups": [0] * 6}),
    "Simplex": penalties.Simplex,
    "L1Ball": penalties.L1Ball,
    "L2Ball": penalties.L2Ball,
}
each_kind_of_axis = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def trained(optimizer, gradient, x, steps):
    def step(_, carry):
        updates, state = optimizer.update(gradient(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (x, optimizer.init(x)))[0]


@pytest.mark.parametrize("name", ALONG)
def test_an_axis_makes_a_penalty_of_each_slice(name):
    x = np.random.default_rng(0).normal(size=(2, 5, 3))
    along, single = ALONG[name](axis=(0, -1)), ALONG[name]()
    slices = jax.vmap(single.prox)(x.transpose(1, 0, 2).reshape(5, 6))
    found = along.prox({"a": x, "b": x})["b"]
    assert_allclose(found.transpose(1, 0, 2).reshape(5, 6), slices, atol=1e-12)
    assert_allclose(along([found, found]), 2 * jax.vmap(single)(slices).sum())
    assert_allclose(along(x), jax.vmap(single)(x.transpose(1, 0, 2).reshape(5, 6)).sum())


@pytest.mark.parametrize("name", ["GroupL2", "GroupLinf", "Simplex"])
def test_a_solve_with_an_axis(name, each_form):
    (X, y), v = sample(20, 4), cp.Variable((4, 3))
    Y = np.c_[y, X[:, 3], y / 9]
    norms = cp.sum(cp.norm(v, 2 if name == "GroupL2" else "inf", axis=0))
    value, limits = (0, [v >= 0, cp.sum(v, 0) == 1]) if name == "Simplex" else (0.4 * norms, [])
    fit = jp.minimize(jp.losses.Squared(X, Y), ALONG[name](axis=0))
    assert fit.converged
    assert_allclose(fit.value, solve(mean_loss("Squared", X @ v, Y) + value, limits), 1e-6)


@pytest.mark.parametrize(
    "kind", ["GroupLinf", "TreeNorm", "SLOPE", "Simplex", "BoxedGroupLinf", "Custom"]
)
def test_adam_settles_at_the_optimum_of_a_coupled_penalty(kind):
    (X, y), v = sample(40, 8), cp.Variable(8)
    X *= np.geomspace(0.5, 3, 8)
    penalty, value, constraints = penalty_pair(kind, v, np.random.default_rng(0))
    solve(mean_loss("Squared", X @ v, y) + value, constraints)
    optimizer = optim.prox_adam(optax.cosine_decay_schedule(0.02, 3000), penalty)
    x = trained(optimizer, lambda x: X.T @ (X @ x - y) / 40, jnp.zeros(8), 3000)
    assert_allclose(x, v.value, atol=1e-4)


@pytest.mark.parametrize("start", [[1.0, -2.0], [1 + 1j, -2j]])
def test_decay_and_complex_numbers_are_as_in_optax(start):
    def gradient(x):
        return jax.grad(lambda x: jnp.sum(abs(x - 0.3) ** 3))(x).conj()

    ours = trained(optim.prox_adam(0.1, None, weight_decay=0.2), gradient, jnp.array(start), 20)
    assert_allclose(
        ours, trained(optax.adamw(0.1, weight_decay=0.2), gradient, jnp.array(start), 20)
    )
    x = trained(optim.prox_sgd(0.1, L1(1.0), weight_decay=2.0), jnp.zeros_like, jnp.array([5.0]), 1)
    assert_allclose(x, 3.9)


@pytest.mark.parametrize("make", [optim.prox_adam, optim.prox_sgd])
def test_a_schedule_multiplies_the_penalty(make):
    def run(penalty, **options):
        return trained(make(0.1, penalty, **options), lambda x: x - 2, jnp.array([1.0, 0.1]), 30)

    assert_allclose(run(L1(0.2), penalty_schedule=lambda count: 3.0), run(L1(0.6)))
    bounded = penalties.Bounded(L1(9.0), upper=1.5)
    assert_allclose(run(bounded, penalty_schedule=lambda count: count > 99), run(bounded.box))


def test_the_optimiser_of_flax_nnx():
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(3, 4, rngs=nnx.Rngs(0), bias_init=nnx.initializers.ones)
    params = nnx.state(model, nnx.Param)
    penalty = jax.tree.map(lambda leaf: GroupL2(9.0, axis=0) if leaf.ndim > 1 else None, params)
    optimizer = nnx.Optimizer(model, optim.prox_sgd(1.0, penalty, momentum=0.9), wrt=nnx.Param)
    nnx.jit(lambda m, o, grads: o.update(m, grads))(model, optimizer, optax.tree.zeros_like(params))
    assert not model.kernel[...].any() and model.bias[...].all()


def test_an_error_shows_both_structures():
    with pytest.raises(ValueError, match=r"'kernel'.*but x has.*'weight'"):
        penalties.PerLeaf({"kernel": L1(1.0)})({"weight": jnp.ones(2)})


def one_step(optimizer, x):
    updates, state = optimizer.update(jax.tree.map(jnp.sin, x), optimizer.init(x), x)
    return optax.apply_updates(x, updates), state


def on_mesh(x, kind, *spec):
    return jax.device_put(x, NamedSharding(mesh_of(kind), P(*spec)))


@each_kind_of_axis
@pytest.mark.parametrize(
    "penalty", [GroupL2(3.0, axis=0), penalties.GroupLinf(3.0, axis=0), penalties.L2Ball(axis=0)]
)
def test_groups_along_an_unsharded_axis_gather_nothing(penalty, kind):
    kernels = list(np.random.default_rng(0).normal(size=(2, 16, 8)))
    sharded = [on_mesh(kernel, kind, None, "devices") for kernel in kernels]
    optimizer = optim.prox_adam(0.1, penalty)
    program = jax.jit(one_step, static_argnums=0).lower(optimizer, sharded).compile()
    found = program(sharded)[0][1]
    assert "all-gather" not in program.as_text() and found.sharding.spec == P(None, "devices")
    assert_allclose(found, one_step(optimizer, kernels)[0][1])


@each_kind_of_axis
def test_labelled_columns_gather_no_kernel(kind):
    labels = np.broadcast_to(np.arange(8) // 2, (64, 8))
    step = jax.jit(one_step, static_argnums=0)
    text = (
        step.lower(
            optim.prox_adam(0.1, GroupL2(3.0, labels)),
            on_mesh(np.ones((64, 8)), kind, None, "devices"),
        )
        .compile()
        .as_text()
    )
    assert not [line for line in text.splitlines() if "[64,8]" in line and "all-gather(" in line]


@each_kind_of_axis
def test_every_penalty_on_a_mesh(kind):
    rng, v = np.random.default_rng(0), cp.Variable(8)
    kinds = [k for k in VECTOR_PENALTIES if k != "SLOPE"] + ["TotalVariation", "Custom"]
    every = [penalty_pair(name, v, rng)[0] for name in kinds] + [
        penalties.MCP(0.3),
        penalties.Nuclear(0.3),
        penalties.SLOPE(0.1, np.linspace(2, 1, 32)),
        penalties.KullbackLeibler(np.arange(8)),
        L1(0.1) + penalties.LinearConstraint(jnp.sum, 0, 0),
    ]
    x = rng.normal(size=(8, 4))

    def uses(x):
        moved = [(h.prox(x), one_step(optim.prox_adam(0.1, h), x)[0]) for h in every]
        return moved, [h(pair[0]) for h, pair in zip(every, moved, strict=True)]

    with jax.set_mesh(mesh_of(kind)):
        found = jax.jit(uses)(on_mesh(x, kind, "devices"))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), found, jax.jit(uses)(x))
    if kind == AxisType.Explicit:
        assert all(a.sharding.spec[0] == "devices" for a in jax.tree.leaves(found[0]))


@each_kind_of_axis
def test_every_optimiser_with_one_group_over_two_shardings(kind):
    x = list(np.random.default_rng(0).normal(size=(2, 4, 4)))
    penalty = GroupL2(0.5, np.zeros(32, int))
    sharded = [on_mesh(x[0], kind, "devices"), on_mesh(x[1], kind, None, "devices")]
    for make in (optim.prox_sgd, optim.prox_adam, optim.dual_averaging, optim.robust_sa):
        found = jax.jit(one_step, static_argnums=0)(make(0.1, penalty), sharded)[0]
        assert_allclose(found, one_step(make(0.1, penalty), x)[0])
