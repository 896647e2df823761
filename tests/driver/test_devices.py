"""Solves on four simulated devices, and programs for accelerators."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox._engine import _library
from jaxprox.linalg import shard_rows
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, TreeNorm
from tests.reference import PROMISE, each_container, each_solver, sample


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


def collective_sizes(program):
    """The number of entries in each array that the devices exchange."""
    pattern = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("
    return [
        math.prod(map(int, re.findall(r"\d+", shape)))
        for results in re.findall(pattern, program.as_text())
        for shape in re.findall(r"\[(.*?)\]", results)
    ]


@each_solver
@each_container
@pytest.mark.parametrize(
    ("n", "p", "dtype", "kind"),
    [(2000, 10, np.float32, AxisType.Auto), (400, 1100, np.float64, AxisType.Explicit)],
    ids=["tall", "wide"],
)
@pytest.mark.sampled(2)
def test_sharded_rows_stay_where_they_are(n, p, dtype, kind, container, solver):
    X, y = sample(n, p, kind="Logistic")
    X, mesh = container(X.astype(dtype)), mesh_of(kind)

    def fit(X, y):
        return jp.minimize(Logistic(X, y, fit_intercept=True), L1(0.04), solver=solver)

    sharded = shard_rows(X, mesh), shard_rows(y, mesh)
    program = jax.jit(fit).lower(*sharded).compile()
    solution = program(*sharded)
    alone = jp.minimize(Logistic(X, y, fit_intercept=True), L1(0.04), tol=PROMISE[dtype] / 10)
    assert solution.converged
    assert_allclose(solution.value, alone.value, rtol=PROMISE[dtype])
    assert_allclose(solution.x, alone.x, atol=10 * PROMISE[dtype])
    sizes = collective_sizes(program)

    # The formulas of docs/guides/scale.md.
    m, s, dense = n // 4, np.dtype(dtype).itemsize, isinstance(X, np.ndarray)
    data, copies, model, exchanged = s * m * p, 0, 0, {1, p}
    if not dense:
        entries = 1.125 * max(X[start : start + m].nnz for start in range(0, n, m)) + 264
        data, copies = (s + (4 if _library.is_on() else 8)) * entries + 4 * (p + 1), 3 * entries
    if isinstance(solver, jp.solvers.ProxNewton | jp.solvers.FaRSA):
        if p <= 128:
            copies, model, exchanged = copies + m * p, 6 * p * p, {1, p, p * p}
        elif dense:
            copies, model, exchanged = 2 * m * p, 6 * 256**2, {1, p, 256, 256**2}
    vectors = 90 if isinstance(solver, jp.solvers.LHAC) else 40
    memory = program.memory_analysis()
    assert memory.argument_size_in_bytes <= data + s * m
    assert memory.temp_size_in_bytes <= s * (20 * m + vectors * p + copies + model) + 2**15
    assert p in sizes and set(sizes) <= exchanged | {2, 3, 4, 5}  # a few sums go together


@each_container
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_paths_folds_and_derivatives_on_sharded_rows(container):
    X, y = sample(40, 8)
    mesh, weights = mesh_of(), np.linspace(1, 2, 40)

    def outcomes(X, y, weights):
        loss = Squared(X, y, sample_weight=weights, fit_intercept=True)

        def score(strength):
            return loss(jp.minimize(loss, L1(strength)).x)

        result = jp.cross_validate(loss, L1(1.0), folds=2, num_strengths=3)
        gradients = jax.vmap(jax.grad(score))(jnp.array([0.1, 0.2]))
        return np.r_[result.scores.ravel(), loss.intercept(result.solution.x), gradients]

    inputs = container(X), y, weights
    with jax.set_mesh(mesh):  # as `jax.grad` demands of any function on explicit axes
        sharded = outcomes(*(shard_rows(a, mesh) for a in inputs))
    assert_allclose(sharded, outcomes(*inputs), rtol=1e-6)


@each_solver
@each_container
@pytest.mark.sampled(2)
@pytest.mark.slow
def test_a_grid_of_classes_and_strengths_in_shard_map(container, solver):
    X, y = sample(30, 140)
    X, classes = container(X), np.digitize(y, [-1, 0, 1]) == np.arange(4)[:, None]
    strengths = np.array([0.1, 0.05, 0.03, 0.2])

    @jax.vmap
    def fit(y, strength):
        return jp.minimize(Logistic(X, y, fit_intercept=True), L1(strength), solver=solver).x

    split = jax.shard_map(
        fit, mesh=mesh_of(AxisType.Auto), in_specs=P("devices"), out_specs=P("devices")
    )
    assert_allclose(jax.jit(split)(classes, strengths), fit(classes, strengths), atol=1e-9)


@pytest.mark.parametrize("kind", ["tree", "callable", "operator", "path"])
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_other_problems_and_their_gradients_in_shard_map(kind):
    X, y = sample(30, 4)

    def score(scale):
        if kind == "path":
            return jp.path(Squared(X, y), L1(1.0), scale * np.array([0.1, 0.05])).x.sum()
        if kind == "tree":
            return jp.minimize(Squared(X, y), TreeNorm(0.05 * scale, [-1, 0, 0, 1])).x.sum()
        if kind == "operator":
            matrix = jp.linalg.LinearOperator(lambda x: X @ x, X.shape)
            return jp.minimize(Squared(matrix, scale * y), L1(0.05)).x.sum()

        def loss(x):
            return jnp.mean((X @ x - scale * y) ** 2)

        return jp.minimize(loss, L1(0.05), np.zeros(4)).x.sum()

    mesh, scales = mesh_of(), np.array([1.0, 1.5, 2.0, 2.5])
    each = jax.vmap(jax.value_and_grad(score))
    split = jax.jit(jax.shard_map(each, mesh=mesh, out_specs=P("devices")))
    assert_allclose(split(shard_rows(scales, mesh)), jax.jit(each)(scales), rtol=1e-6)


@pytest.mark.parametrize("kind", ["solve", "kernel"])
def test_a_result_that_differs_between_devices_is_not_taken_for_a_shared_one(kind):
    X, y = sample(30, 4)

    def run(strengths):
        if kind == "kernel":
            return jp.prox.tree(X[0], strengths[0], [-1, 0, 0, 1])
        return jp.minimize(Squared(X, y), L1(strengths[0])).x

    split = jax.shard_map(run, mesh=mesh_of(AxisType.Auto), in_specs=P("devices"), out_specs=P())
    with pytest.raises(ValueError, match="replicat"):
        jax.jit(split)(np.array([0.1, 0.2, 0.3, 0.4]))


def test_a_loss_that_averages_over_devices_itself():
    X, y = sample(40, 8)

    def loss(x, X, y):
        return jax.lax.pmean(jnp.mean((X @ x - y) ** 2) / 2, "devices")

    def fit(X, y):
        return jp.minimize(loss, L1(0.05), np.zeros(8), args=(X, y)).value

    split = jax.shard_map(fit, mesh=mesh_of(AxisType.Auto), in_specs=P("devices"), out_specs=P())
    assert_allclose(jax.jit(split)(X, y), jp.minimize(Squared(X, y), L1(0.05)).value, rtol=1e-6)


@each_solver
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_pmap(solver):
    X, y = sample(30, 8)
    loss, strengths = Squared(scipy.sparse.csr_array(X), y), np.array([0.3, 0.1, 0.03, 0.01])

    def fit(strength):
        return jp.minimize(loss, L1(strength), solver=solver).x

    assert_allclose(jax.pmap(fit)(strengths), [fit(s) for s in strengths], atol=1e-9)


def test_rows_must_split_evenly():
    with pytest.raises(ValueError, match="sample_weight of 0"):
        shard_rows(np.ones((6, 2)), mesh_of())


@each_solver
@pytest.mark.parametrize("kind", ["dense", "sparse", "tree"])
def test_programs_for_accelerators_have_no_host_callback(kind, solver):
    if kind == "tree" and isinstance(solver, jp.solvers.FaRSA):
        pytest.skip("FaRSA needs a separable penalty")
    X, y = sample(30, 140, kind="Logistic")
    X = X.astype(np.float32)
    loss = Logistic(scipy.sparse.csr_array(X) if kind == "sparse" else X, y, fit_intercept=True)

    def score(strength):
        penalty = TreeNorm(strength, np.arange(140) - 1) if kind == "tree" else L1(strength)
        return jp.minimize(loss, penalty, solver=solver).x.sum()

    exported = jax.export.export(jax.jit(jax.grad(score)), platforms=["cuda", "tpu"])(0.1)
    text = exported.mlir_module()
    assert "stablehlo.while" in text and "xla_cpu_small_call" not in text
    assert not re.search(r"custom_call @\S*callback|infeed|outfeed|stablehlo.send", text)
