"""The work that a solve does, counted and not timed."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from benchmarks.datasets import correlated
from jaxprox.linalg._dense import DenseMatrix
from jaxprox.losses import Logistic, Squared
from jaxprox.penalties import L1, GroupL2, TreeNorm

pytestmark = pytest.mark.usefixtures("without_engine")
XLA_DEFAULTS = {"xla_cpu_use_fusion_emitters": True, "xla_disable_hlo_passes": ""}

PASSES = []


class Counted(DenseMatrix):
    def matvec(self, x):
        jax.debug.callback(lambda: PASSES.append(1))
        return super().matvec(x)

    def rmatvec(self, r):
        jax.debug.callback(lambda: PASSES.append(1))
        return super().rmatvec(r)


def passes_of(solve):
    PASSES.clear()
    assert solve().converged.all()
    jax.effects_barrier()
    return len(PASSES)


@pytest.fixture(scope="module")
def wide():
    X, y = correlated(200, 2000)
    return Squared(Counted(jax.numpy.asarray(X)), y), np.abs(y @ X).max() / len(y)


def test_a_wide_lasso_takes_a_few_passes(wide):
    loss, top = wide
    assert 0 < passes_of(lambda: jp.minimize(loss, L1(0.03 * top))) <= 8


def test_a_path_takes_about_one_pass_per_strength(wide):
    loss, top = wide
    assert 50 <= passes_of(lambda: jp.path(loss, L1(1.0), top * np.geomspace(1, 0.1, 50))) <= 55


def test_a_logistic_path_predicts_its_next_point():
    X, y = correlated(300, 1000)
    loss, strengths = (
        Logistic(X[:, :20], y + X[:, :20].sum(axis=1) > 0),
        np.geomspace(0.02, 1e-3, 40),
    )
    solve = jax.jit(lambda strength, x0: jp.minimize(loss, L1(strength), x0).num_steps)
    fits = jp.path(loss, L1(1.0), strengths)
    warm = sum(map(solve, strengths[1:], fits.x))
    assert fits.converged.all() and fits.num_steps[1:].sum() < 0.85 * warm


def test_short_sparse_columns_join_the_working_set_in_large_numbers():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((10_000, 40_000), density=5e-4, rng=rng)
    y = X @ (rng.normal(size=40_000) * (rng.random(40_000) < 0.05))
    solution = jp.minimize(Squared(X, y), L1(0.05 * abs(y @ X).max() / len(y)), tol=1e-2)
    doublings = np.log2(np.count_nonzero(solution.x) / 128)
    assert solution.converged and solution.num_steps <= doublings + 2


def test_block_sweeps_spare_the_products_of_a_large_support():
    X, y = correlated(500, 5000)
    loss = Squared(Counted(jax.numpy.asarray(X)), y)
    penalty = GroupL2(0.1 * np.abs(y @ X).max() / len(y), np.arange(5000) // 20)
    assert np.count_nonzero(jp.minimize(loss, penalty, tol=1e-3).x) > 1024
    assert passes_of(lambda: jp.minimize(loss, penalty, tol=1e-3)) <= 12


def test_a_gradient_through_a_tree_takes_about_the_passes_of_its_solve():
    X, y = correlated(250, 1000)
    loss, parents = Squared(Counted(jax.numpy.asarray(X)), y), (np.arange(1000) - 1) // 10
    strength = 0.025 * np.abs(y @ X).max() / len(y)

    def fit(strength):
        solution = jp.minimize(loss, TreeNorm(strength, parents))
        return solution.x.sum(), solution

    solve = passes_of(lambda: fit(strength)[1])
    both = passes_of(lambda: jax.grad(fit, has_aux=True)(strength)[1])
    assert solve < both < 2.5 * solve


def test_stretching_spares_newton_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 10))
    y = X @ np.arange(10) + 3 * rng.logistic(size=2000) > 0
    values = jp.minimize(Logistic(X, y), L1(5e-4), history=True).history.value
    assert values[5] / np.nanmin(values) - 1 < 1e-6


def copies_in_loops(program):
    """For each loop body: its nesting in a kernel (0 outside), and the shapes that it copies."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))

    def walk(name, in_loop, in_kernel, depth):
        for line in bodies[name].splitlines():
            if in_loop and (copy := re.search(r"= \w+\[([\d,]+)\]\S* copy\(", line)):
                yield depth, tuple(map(int, copy[1].split(",")))
            for callee in re.findall(r"body=%([\w.-]+)", line):
                yield from walk(callee, True, in_kernel, depth + in_kernel)
            for group in re.findall(r"to_apply=\S+|\w+_computations?=(?:\{.*?\}|\S+)", line):
                for callee in re.findall(r"%([\w.-]+)", group):
                    yield from walk(callee, in_loop, in_kernel or "small_call" in line, depth)

    return list(walk(re.search(r"^ENTRY %(\S+)", program, re.M)[1], False, False, 0))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("n", "p", "dense"), [(300, 3000, True), (300, 3000, False), (900, 90, False)]
)
@pytest.mark.slow
def test_hot_loops_copy_no_array(n, p, dense):
    X = scipy.sparse.random_array((n, p), density=0.1, rng=0)
    loss = Logistic(X.toarray() if dense else X, np.arange(n) % 2)
    program = jax.jit(jp.minimize).lower(loss, L1(0.01)).compile(XLA_DEFAULTS).as_text()
    copies = copies_in_loops(program)
    assert "xla_cpu_small_call" in program and copies
    # A sweep may copy a vector, but a visit to a coordinate or an entry may not.
    assert not [shape for depth, shape in copies if depth > 1 and np.prod(shape) > 16]
    assert max(np.prod(shape) for _, shape in copies) < (
        n * p / 4 if dense else max(X.nnz, p * p + 1)
    )


def test_rounding_beside_a_threshold_does_not_cost_the_float32_gram_matrix():
    X, y = np.random.default_rng(0).normal(size=(30, 140)), np.arange(30.0)
    loss, solver, top = Squared(X, y), jp.solvers.ProxNewton(), abs(y @ X).max() / 30
    state = solver.init(jp.Problem(loss, L1(top)))
    for strength in top * np.geomspace(0.999, 0.8, 30):
        state = solver.step(jp.Problem(loss, L1(strength)), state)
    assert state.hessian.rough


@pytest.mark.optimized
@pytest.mark.parametrize("operator", [jp.prox.total_variation, jp.prox.slope])
def test_loops_along_a_chain_copy_no_array(operator):
    program = jax.jit(operator).lower(np.ones(5000), 1.0).compile(XLA_DEFAULTS).as_text()
    assert not [shape for _, shape in copies_in_loops(program) if np.prod(shape) > 16]
