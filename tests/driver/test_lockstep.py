"""Members that share `X` take their steps together on an accelerator."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox._driver import _batching
from jaxprox.losses import Logistic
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
    return np.array([fit_with(None)(X, *own).value for own in zip(TARGETS, STRENGTHS, strict=True)])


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


def test_members_are_taken_in_blocks(monkeypatch, request):
    expected = solo_values()
    request.getfixturevalue("as_on_an_accelerator")
    monkeypatch.setattr(_batching, "_MAX_BLOCK", 5)
    fit = jax.jit(jax.vmap(fit_with(jp.solvers.FISTA()), (None, 0, 0)))
    assert_allclose(fit(X, TARGETS, STRENGTHS).value, expected, rtol=1e-6)
    assert f"<5x{COLUMNS}xf64>" in fit.lower(X, TARGETS, STRENGTHS).as_text()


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
