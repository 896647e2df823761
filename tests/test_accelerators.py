"""What an accelerator gets: a few wide operations, where a CPU's engine visits each coordinate."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties
from jaxprox.models.covariance import graphical_lasso

SIZE, ROWS = 1409, 23  # a prime, which no limit on a number of steps lies near


def every_penalty(size):
    groups, parents = np.arange(size) // 3, (np.arange(size) - 1) // 2
    return {
        "L1": penalties.L1(0.1),
        "MCP": penalties.MCP(0.1),
        "SCAD": penalties.SCAD(0.1),
        "SLOPE": penalties.SLOPE(0.1, np.linspace(20, 1, size)),
        "Bounded": penalties.Bounded(penalties.L1(0.1), 0.0),
        "Box": penalties.Box(0.0, 1.0),
        "ElasticNet": penalties.ElasticNet(0.1, 0.5),
        "GroupL2": penalties.GroupL2(0.1, groups),
        "GroupLinf": penalties.GroupLinf(0.1, groups),
        "L1Ball": penalties.L1Ball(),
        "L2Ball": penalties.L2Ball(),
        "Nuclear": penalties.Nuclear(0.1),
        "PerLeaf": penalties.PerLeaf(penalties.TreeNorm(0.1, parents)),
        "Simplex": penalties.Simplex(),
        "SparseGroup": penalties.SparseGroup(0.1, 0.5, groups),
        "SquaredL2": penalties.SquaredL2(0.1),
        "TotalVariation": penalties.TotalVariation(0.5),
        "TreeNorm": penalties.TreeNorm(0.1, parents),
    }


def every_derived_penalty(size):
    """Those that are built from others, or have no prox or no conjugate."""
    return {
        "Composed": penalties.Composed(penalties.L1(0.1), lambda x: x[2:] - x[:-2]),
        "FromProx": penalties.FromProx(lambda x, step: jnp.tanh(x)),
        "KullbackLeibler": penalties.KullbackLeibler(np.ones(size)),
        "LinearConstraint": penalties.LinearConstraint(np.eye(2, size), 0.0, 1.0),
        "OverlappingGroups": penalties.OverlappingGroups(
            0.1, [[j, j + 1] for j in range(size - 1)]
        ),
        "Sum": penalties.L1(0.1) + penalties.TotalVariation(0.1),
    }


def test_no_penalty_is_left_out():
    known = {*every_penalty(3), *every_derived_penalty(3)}
    assert known == set(penalties.__all__) - {"Norm", "Penalty"}


def loop_limits(function, *args):
    """The whole numbers in the conditions of the loops, once it is lowered for CUDA and TPU."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "jaxprox_" not in text
    conditions = "\n".join(re.findall(r"\n *cond \{\n(.*?)\n *\} do \{", text, re.S))
    return set(map(int, re.findall(r"constant dense<(\d+)> : tensor<u?i\d+>", conditions)))


def test_a_loop_over_the_coordinates_would_be_seen():
    def add_up(x):
        return lax.fori_loop(0, x.size, lambda j, total: total + x[j], 0.0)

    assert SIZE in loop_limits(add_up, np.ones(SIZE))


@pytest.mark.parametrize("solver", [jp.solvers.FISTA(), jp.solvers.ProxNewton()], ids=repr)
@pytest.mark.parametrize("name", every_penalty(3))
def test_no_loop_runs_over_the_coordinates(name, solver):
    X = scipy.sparse.eye_array(ROWS, SIZE) if name == "L1" else np.ones((ROWS, SIZE))
    loss = jp.losses.Squared(X, np.ones((ROWS, 2) if name == "Nuclear" else ROWS))

    def solve(loss, penalty):
        return jp.minimize(loss, penalty, solver=solver)

    limits = loop_limits(solve, loss, every_penalty(SIZE)[name])
    # An inner solver's 2000 steps are the only limit as large, and are the same at every size.
    assert limits and max(limits - {2000}) < SIZE // 4


@pytest.mark.parametrize("name", every_derived_penalty(3))
def test_no_loop_of_a_derived_penalty_runs_over_the_coordinates(name):
    loss = jp.losses.Squared(np.ones((ROWS, SIZE)), np.ones(ROWS))
    limits = loop_limits(jp.minimize, loss, every_derived_penalty(SIZE)[name], np.ones(SIZE))
    assert limits and not limits & set(range(SIZE - 2, SIZE + 3))


def scatter_adds(function, *args):
    """How many scatters add floats, whose order a GPU leaves to chance."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'stablehlo.scatter".*?stablehlo.return', text, re.S)
    return sum(bool(re.search(r"stablehlo.add .* tensor<(f\d+|complex)", s)) for s in scatters)


def bitcasts_float64(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("tpu",)).as_text()
    return bool(re.search(r"bitcast_convert.*f64", text))


def test_scatter_adds_and_bitcasts_would_be_seen():
    assert scatter_adds(lambda x: jax.ops.segment_sum(x, np.arange(6) // 2, 3), np.ones(6)) == 1
    assert bitcasts_float64(jnp.frexp, np.ones(6))


def uses_of(penalty, x):
    """All that a loop of a solve, or of its derivative, asks of a penalty."""

    def uses(x):
        flat = x.ravel()
        found = [penalty(x), penalty.prox(x, 0.5), penalty._dual_scale(x), penalty._conjugate(x)]
        if (form := penalty._separable(x)) is not None:
            face = penalties.Face.at(form, flat)
            found += [form.prox(flat, 0.5), form.change(flat, 2 * flat), face.hessian(flat)]
        return found

    return uses(x), jax.jvp(penalty.prox, (x,), (x,))


@pytest.mark.parametrize("name", [*every_penalty(3), "boxed l2", "boxed linf"])
def test_sums_have_a_fixed_order_and_float64_is_never_bitcast(name):
    known = every_penalty(SIZE)
    known["boxed l2"] = penalties.Bounded(known["GroupL2"], -1.0, 1.0)
    known["boxed linf"] = penalties.Bounded(known["GroupLinf"], -1.0, 1.0)
    x = np.ones((SIZE, 2) if name == "Nuclear" else SIZE)
    assert scatter_adds(uses_of, known[name], x.astype(np.float32)) == 0
    assert not bitcasts_float64(uses_of, known[name], x)


@pytest.mark.parametrize("name", ["GroupL2", "TreeNorm"])
def test_a_whole_solve_sums_in_a_fixed_order(name):
    loss = jp.losses.Squared(np.ones((ROWS, SIZE)), np.ones(ROWS))
    assert scatter_adds(jp.minimize, loss, every_penalty(SIZE)[name]) == 0


@pytest.mark.parametrize("solver", [jp.solvers.FISTA(), jp.solvers.ProxNewton()], ids=repr)
def test_a_sparse_solve_sums_in_a_fixed_order(solver):
    loss = jp.losses.Squared(scipy.sparse.eye_array(ROWS, SIZE), np.ones(ROWS), fit_intercept=True)
    assert scatter_adds(lambda loss: jp.minimize(loss, penalties.L1(0.1), solver=solver), loss) == 0


@pytest.mark.parametrize("targets", [(), (3,)])
def test_the_sparse_products_of_an_accelerator(targets, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 50)) * (
        rng.random((60, 50)) < np.outer(rng.random(60), rng.random(50))
    )
    X[:, [0, 7, 49]], X[[5, 59]] = 0, 0
    x, r = rng.normal(size=(50, *targets)), rng.normal(size=(60, *targets))
    A = jp.linalg.design_of(jp.linalg.SparseMatrix(scipy.sparse.csr_array(X))).prepared()
    assert_allclose(A._wide_matvec(jnp.array(x)), X @ x, atol=1e-12)
    assert_allclose(A._wide_rmatvec(jnp.array(r)), X.T @ r, atol=1e-12)


def test_a_cpu_sums_short_groups_without_sorting():
    for dtype in (np.float32, np.float64):
        lowered = jax.jit(uses_of).lower(every_penalty(SIZE)["SparseGroup"], np.ones(SIZE, dtype))
        assert "stablehlo.sort" not in lowered.as_text()


@pytest.mark.parametrize("shape", [(1,), (16,), (17, 2), (700,)])
def test_the_sums_of_an_accelerator(shape, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())
    rng = np.random.default_rng(0)
    values, labels = rng.normal(size=shape), (rng.random(shape[0]) ** 4 * 41).astype(np.int32)
    expected = (labels == np.arange(40)[:, None]) @ values  # the label 40 is dropped
    add_up = jax.jit(lambda *inputs: jp.prox.segment_sum.__wrapped__(*inputs, 40))
    assert_allclose(add_up(values, labels), expected, atol=1e-12)


def test_no_loop_runs_over_the_variables_of_a_graphical_lasso():
    assert not loop_limits(lambda S: graphical_lasso(S, 0.1), np.eye(149)) & {148, 149, 150}


@pytest.fixture
def turns(monkeypatch):
    """Runs loops in Python, and gives a list that grows with each of their turns."""
    taken = []

    def while_loop(running, body, carry):
        while running(carry):
            taken.append(body)
            carry = body(carry)
        return carry

    def fori_loop(first, stop, body, carry):
        start = jnp.int32(first), carry
        return while_loop(lambda at: at[0] < stop, lambda at: (at[0] + 1, body(*at)), start)[1]

    monkeypatch.setattr(lax, "while_loop", while_loop)
    monkeypatch.setattr(lax, "fori_loop", fori_loop)
    monkeypatch.setattr(lax, "custom_linear_solve", lambda _, b, solve, **__: solve(None, b))
    with jax.disable_jit():
        yield taken


@pytest.mark.parametrize("name", ["TreeNorm", "SLOPE", "TotalVariation", "GroupLinf", "Simplex"])
def test_loops_that_end_by_the_data_are_short(name, turns, without_engine):
    penalty, places = every_penalty(2**14)[name], np.arange(2**14)
    for x in (np.random.default_rng(0).normal(size=2**14), places * (-1.0) ** places / 2**12):
        turns.clear()
        penalty(penalty.prox(x))
        assert 0 < len(turns) < 2 * 15**2
