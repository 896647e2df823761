"""Members that share `X` take their steps together on an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox._driver import _batching
from jaxprox._driver._work_space import largest_array
from jaxprox.losses import Logistic, Multinomial, Squared
from jaxprox.penalties import L1
from tests.reference import each_solver, sample

MEMBERS, ROWS, COLUMNS = 13, 47, 29  # primes, so that each can be told from the others in a program
X = sample(ROWS, COLUMNS)[0]
TARGETS = np.random.default_rng(0).random((MEMBERS, ROWS)).round()
STRENGTHS = np.geomspace(1, 0.02, MEMBERS)


def fit_with(solver):
    def fit(X, y, strength):
        return jp.minimize(Logistic(X, y, fit_intercept=True), L1(strength), solver=solver)

    return fit


def solo_values():
    fits = [fit_with(None)(X, *own) for own in zip(TARGETS, STRENGTHS, strict=True)]
    assert all(fit.converged for fit in fits)
    return np.array([fit.value for fit in fits])


@each_solver
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.sampled(2)
def test_each_member_gets_its_solo_result(solver, sparse, request):
    expected, targets = solo_values(), TARGETS.copy()
    request.getfixturevalue("as_on_an_accelerator")
    targets[4, 0], good = np.nan, np.arange(MEMBERS) != 4
    matrix = jp.linalg.SparseMatrix(scipy.sparse.csr_array(X)) if sparse else X
    batch = jax.vmap(fit_with(solver), (None, 0, 0))(matrix, targets, STRENGTHS)
    assert_array_equal(batch.status, np.where(good, jp.Status.CONVERGED, jp.Status.INVALID_INPUT))
    assert_allclose(batch.value[good], expected[good], rtol=1e-6)
    assert batch.num_steps[0] < batch.num_steps[-1] and not batch.x[0].any()


@pytest.mark.parametrize(("width", "members"), [(1, 3), (5, MEMBERS)])
def test_members_are_taken_in_blocks(width, members, monkeypatch, request):
    expected = solo_values()
    request.getfixturevalue("as_on_an_accelerator")
    monkeypatch.setattr(_batching, "_MAX_BLOCK", width)
    fit = jax.jit(jax.vmap(fit_with(jp.solvers.FISTA()), (None, 0, 0)))
    inputs = X, TARGETS[:members], STRENGTHS[:members]
    assert_allclose(fit(*inputs).value, expected[:members], rtol=1e-6)
    assert f"<{width}x{COLUMNS}xf64>" in fit.lower(*inputs).as_text()


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def labels(*shape):
    return jax.ShapeDtypeStruct(shape, np.int32)


def classes(X, y, strength):
    return jp.minimize(Multinomial(X, y, num_classes=500), L1(strength), solver=FISTA).x[0, 0]


def classes_path(X, y, strength):
    loss, strengths = Multinomial(X, y, num_classes=500), jnp.stack([strength, strength / 2])
    return jp.path(loss, L1(1.0), strengths, solver=FISTA).x[0, 0, 0]


def targets(X, Y, strength):
    return jp.minimize(Squared(X, Y), L1(strength), solver=FISTA).x[0, 0]


def network(X, y, strength):
    def loss(w, X, y):
        return jnp.mean((jax.nn.softplus(X[:, :1] * w).sum(1) - y) ** 2)

    return jp.minimize(loss, L1(strength), jnp.ones(500, X.dtype), args=(X, y), solver=FISTA).x[0]


def over_strengths(fit):
    return jax.vmap(fit, (None, None, 0))


FISTA, TALL, MANY = jp.solvers.FISTA(), floats(20000, 1000), floats(100)
LARGE_MEMBERS = {
    "classes": (over_strengths(classes), TALL, labels(20000), MANY),
    "nested": (over_strengths(over_strengths(classes)), TALL, labels(20000), floats(50, 2)),
    "gradients": (over_strengths(jax.grad(classes, 2)), TALL, labels(20000), MANY),
    "paths": (over_strengths(classes_path), TALL, labels(20000), MANY),
    "targets": (over_strengths(targets), TALL, floats(20000, 500), MANY),
    "callable": (over_strengths(network), TALL, floats(20000), MANY),
    "own_data": (jax.vmap(network), floats(100, 20000, 5), floats(100, 20000), MANY),
}


def largest_tensor(fit, *inputs):
    """Among those with an axis of 20000, which leaves out the results of all members."""
    text = jax.jit(fit).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    shapes = [list(map(int, s.split("x"))) for s in set(re.findall(r"<([\dx]+)x[fi]\d+>", text))]
    return max(np.prod(shape) for shape in shapes if 20000 in shape)


@pytest.mark.parametrize("name", LARGE_MEMBERS)
@pytest.mark.sampled(2)
def test_a_block_is_bounded_by_the_work_space_of_its_members(name, without_engine):
    """Each of the 100 members has arrays of 20000 × 500 entries."""
    assert 10**7 <= largest_tensor(*LARGE_MEMBERS[name]) <= 3 * 10**7


def test_the_work_space_counts_the_terms_of_a_sparse_product():
    loss = Multinomial(scipy.sparse.csr_array(np.ones((50, 40))), np.arange(50) % 7)
    assert 50 * 40 * 7 <= largest_array(loss, np.zeros((40, 7))) < 2 * 50 * 40 * 7


def test_the_data_of_a_callable_does_not_narrow_its_blocks(without_engine):
    def fit(X, y, strength):
        def loss(w, X, y):
            return jnp.mean(((X - X.mean(0)) @ w - y) ** 2)

        x0 = jnp.zeros(1000, X.dtype)
        return jp.minimize(loss, L1(strength), x0, args=(X, y), solver=FISTA).x

    traced = jax.jit(over_strengths(fit)).trace(TALL, floats(20000), floats(64))
    assert "<64x20000xf32>" in traced.lower(lowering_platforms=("cuda",)).as_text()


def loops_over_members(text):
    return re.search(rf"constant dense<{MEMBERS}> : tensor<i\d+>\n.*compare +LT, %iterArg", text)


@each_solver
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.sampled(2)
def test_an_accelerator_has_no_loop_over_members(solver, platform):
    traced = jax.jit(jax.vmap(fit_with(solver), (None, 0, 0))).trace(X, TARGETS, STRENGTHS)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert not loops_over_members(text)
    shapes = [set(map(int, s.split("x"))) for s in re.findall(r"<([\dx]+)x[fi]\d+>", text)]
    assert not any(shape >= {MEMBERS, ROWS, COLUMNS} for shape in shapes), "X is copied"
    assert re.search(rf"dot_general.*<{ROWS}x{COLUMNS}xf64>.*-> tensor<[\dx]*{MEMBERS}x", text)


def test_a_cpu_loops_over_the_members_of_a_small_problem():
    fit = jax.jit(jax.vmap(fit_with(jp.solvers.FISTA()), (None, 0, 0)))
    assert loops_over_members(fit.lower(X, TARGETS, STRENGTHS).as_text())


@pytest.mark.parametrize(
    "name, shape, loops",
    [
        ("FISTA", (1000, 4000), False),
        ("LHAC", (4000, 1000), False),
        ("LHAC", (1000, 4000), True),
        ("ProxNewton", (4000, 1000), True),  # it needs more members
    ],
)
def test_a_cpu_chooses_lockstep_by_the_solver_and_the_shape(name, shape, loops):
    fit = jax.jit(jax.vmap(fit_with(getattr(jp.solvers, name)()), (None, 0, 0)))
    data = [jax.ShapeDtypeStruct(s, X.dtype) for s in (shape, (MEMBERS, shape[0]))]
    assert bool(loops_over_members(fit.lower(*data, STRENGTHS).as_text())) == loops


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_a_sharded_axis_spreads_the_members(kind):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,))
    own = jax.device_put((TARGETS[1:], STRENGTHS[1:]), NamedSharding(mesh, P("devices")))
    program = jax.jit(jax.vmap(fit_with(None), (None, 0, 0))).lower(X, *own).compile()
    batch = program(X, *own)
    assert_allclose(batch.value, solo_values()[1:], rtol=1e-6)
    assert batch.x.addressable_shards[0].data.shape == (3, COLUMNS)
    assert not re.search(rf"f64\[12,{ROWS}\]", program.as_text()), "a device has every member"
