import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxprox as jp
from benchmarks.datasets import MissingData, data_file
from benchmarks.graphs import pedigree
from benchmarks.inference import linear_program
from jaxprox.models.structured import FactorGraph, Factors, MapStatus, map_inference, read_uai
from jaxprox.models.structured._gdmm import Relaxation
from jaxprox.models.structured._oracle import Oracle

quiet = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
DOMAINS = 2, 4, 3, 4, 4, 1


def random_graph(seed):
    """Unequal domains, shared tables, triples and forbidden states; and its energy in NumPy."""
    rng = np.random.default_rng(seed)
    unary = [rng.normal(size=size) for size in DOMAINS]
    pairs, triples = (
        np.array([rng.permutation(6)[:k] for _ in range(n)]) for k, n in ((2, 8), (3, 2))
    )
    tables, table_of = 2 * rng.normal(size=(3, 4, 4)), rng.integers(3, size=8)
    tables[rng.random(tables.shape) < seed % 3 / 5] = np.inf
    cube = rng.normal(size=(4, 4, 4))

    def energy(x):
        own = sum(row[state] for row, state in zip(unary, x, strict=True))
        return own + tables[table_of, *x[pairs].T].sum() + cube[*x[triples].T].sum()

    return FactorGraph(unary, [Factors(pairs, tables, table_of), Factors(triples, cube)]), energy


@quiet
def test_the_optimum_lies_between_bound_and_energy(each_form):
    seen = set()
    for seed in range(40):
        graph, energy = random_graph(seed)
        best = min(energy(np.array(x)) for x in itertools.product(*map(range, DOMAINS)))
        result, relaxed = map_inference(graph), linprog(**linear_program(graph))
        seen.add(status := MapStatus(int(result.status)))
        assert result.bound <= best + 1e-12 <= result.energy + 2e-12
        assert (status == MapStatus.INFEASIBLE) == (relaxed.status == 2)
        if status != MapStatus.INFEASIBLE:
            assert_allclose(result.energy, energy(np.asarray(result.assignment)))
            assert_allclose(result.bound, relaxed.fun, atol=1e-2)
            assert result.converged == (best - relaxed.fun < 1e-7)
    assert seen == {MapStatus.OPTIMAL, MapStatus.FRACTIONAL, MapStatus.INFEASIBLE}


@quiet
def test_a_step_limit_leaves_a_true_bound(each_form):
    graph, energy = random_graph(3)
    result = map_inference(graph, max_steps=3)
    assert result.num_steps == 3 and result.status == MapStatus.MAX_STEPS
    assert np.isfinite(result.bound)
    assert result.bound <= min(energy(np.array(x)) for x in itertools.product(*map(range, DOMAINS)))


@quiet
def test_a_huge_energy_in_place_of_inf_brings_no_false_proof(each_form):
    proved = 0
    for seed in range(2, 60, 3):
        graph, energy = random_graph(seed)
        pairs, triples = graph.factors
        pairs = Factors(pairs.scopes, np.minimum(pairs.tables, 1e10), pairs.table_of)
        rough = FactorGraph(graph.unary, [pairs, triples])
        result = map_inference(jax.tree.map(lambda a: a.astype(f"{a.dtype.kind}4"), rough))
        best = min(energy(np.array(x)) for x in itertools.product(*map(range, DOMAINS)))
        if result.converged and best < np.inf:
            proved += 1
            assert_allclose(energy(np.asarray(result.assignment)), best)
    assert proved >= 5


RING = np.c_[np.arange(9), (np.arange(9) + 1) % 9]


@pytest.mark.parametrize("clash", [1.0, np.inf])
def test_ties_are_broken_and_an_odd_ring_is_not_called_optimal(clash, each_form):
    differ, unary = [[clash, 0], [0, clash]], np.zeros((9, 2))
    path = map_inference(FactorGraph(unary, Factors(RING[:8], differ)))
    assert path.energy == 0 and path.converged and "optimal" in repr(path)
    with pytest.warns(jp.ConvergenceWarning, match="relaxation is solved"):
        ring = map_inference(FactorGraph(unary, Factors(RING, differ)))
    assert ring.energy == clash and abs(ring.bound) < 1e-3 and not ring.converged


def test_jit_and_vmap_over_potentials_in_any_units_with_a_bad_member(each_form):
    rng = np.random.default_rng(0)
    unary, table = (
        rng.normal(size=(9, 3)).astype("float32"),
        rng.normal(size=(3, 3)).astype("float32"),
    )
    every = np.array(list(itertools.product(range(3), repeat=9)))
    energies = unary[np.arange(9), every].sum(1) + table[every[:, :-1], every[:, 1:]].sum(1)

    def solve(scale):
        return map_inference(FactorGraph(scale * unary, Factors(RING[:8], scale * table)))

    results = jax.jit(jax.vmap(solve))(jnp.float32([1, 1e-12, 1e12, np.nan]))
    assert_array_equal(results.status, [0, 0, 0, MapStatus.INVALID_INPUT])
    assert_array_equal(results.assignment[:3], np.tile(every[energies.argmin()], (3, 1)))
    assert results.energy.dtype == np.float32 and np.isnan(results.bound[3])


def test_without_factors_each_variable_takes_its_best(each_form):
    assert map_inference(FactorGraph([[1.0, 0.5], [2.0]])).assignment.tolist() == [1, 0]


@pytest.mark.parametrize("shape", [(60, 50), (14, 13, 15)])
def test_the_search_of_a_large_table_is_exact(shape):
    rng = np.random.default_rng(0)
    tables, table_of = rng.normal(size=(3, *shape)), rng.integers(3, size=40)
    tables[rng.random(tables.shape) < 0.3] = np.inf
    messages = [rng.normal(size=(40, size)) * rng.integers(3, size=(40, 1)) for size in shape]
    least, states = jax.jit(lambda *a: Oracle.of(a[0])(*a[1:]))(
        tables, np.int32(table_of), messages
    )
    for k in range(40):
        whole = tables[table_of[k]] + sum(np.ix_(*(message[k] for message in messages)))
        assert_allclose([least[k], whole[*states[:, k]]], whole.min())


@quiet
def test_few_of_many_binary_factors_become_active(each_form):
    rng, pairs = np.random.default_rng(0), np.column_stack(np.triu_indices(120, 1))
    tables, unary = np.zeros((len(pairs), 2, 2)), np.zeros((120, 2))
    tables[:, 1, 1], unary[:, 1] = rng.normal(2, 1, len(pairs)), rng.normal(1, 1, 120)
    tables[::500, 1, 1] = np.inf
    graph = FactorGraph(unary, Factors(pairs, tables))
    assert 0 < jax.jit(lambda g: Relaxation.start(g, 1.0, 8).families[0].size)(graph) < 500
    for graph in (graph, FactorGraph(unary, Factors(pairs, tables - 1.5))):  # noqa: B020
        result = map_inference(graph)
        assert_allclose(result.bound, linprog(**linear_program(graph)).fun, rtol=1e-3)
        assert result.bound <= result.energy < np.inf


def least_energy(graph):
    """By HiGHS, on the relaxation with whole numbers."""
    return linprog(**linear_program(graph), integrality=1).fun


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_a_pedigree_ends_near_its_optimum(seed, engine):
    graph = pedigree(16, 4, seed)
    result, best = map_inference(graph), least_energy(graph)
    assert result.bound - 1e-6 <= best <= result.energy + 1e-6 <= 1.02 * best
    assert_allclose(graph.energy(result.assignment), result.energy)


@quiet
def test_active_sets_grow_until_large_tables_are_solved(engine):
    rng = np.random.default_rng(0)
    pairs = np.column_stack(np.triu_indices(6, 1))
    graph = FactorGraph(np.zeros((6, 30)), Factors(pairs, rng.normal(size=(15, 30, 30))))
    result = map_inference(graph, max_active=3)
    assert result.status == MapStatus.FRACTIONAL
    assert_allclose(result.bound, linprog(**linear_program(graph)).fun, rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FactorGraph([[0.0, np.nan]]), "unary holds NaN"),
        (lambda: FactorGraph(np.zeros(3)), "variables, states"),
        (lambda: Factors([[0.0, 1.0]], np.eye(2)), "scopes must be integers"),
        (lambda: Factors([[0, 1]], [1.0, 2.0]), "a table with 2 axes"),
        (lambda: Factors([[0, 1]] * 3, np.zeros((2, 2, 2))), "Give table_of"),
        (lambda: FactorGraph(np.eye(2), Factors([[0, 2]], np.eye(2))), "scopes must lie"),
        (lambda: FactorGraph(np.eye(2), Factors([[1, 1]], np.eye(2))), "one variable twice"),
        (lambda: FactorGraph(np.eye(2), Factors([[0, 1]], np.eye(2), [1])), "table_of must lie"),
        (lambda: FactorGraph(np.eye(2), Factors([[0, 1]], np.eye(3))), "but unary 2 states"),
        (lambda: FactorGraph(np.eye(3), Factors([[0, 1]], np.eye(2))), "its variable more"),
        (lambda: FactorGraph(np.eye(2)).energy([0, 2]), "assignment must lie"),
        (lambda: map_inference(FactorGraph(np.eye(2)), tol=-1), "tol must be"),
        (lambda: map_inference(FactorGraph(np.eye(2)), max_active=1), "max_active must be"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@quiet
@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "relaxed"),
    [
        ("2_17_s", 56.036789),
        ("Segmentation_11", 312.759665),
        ("ObjectDetection_11", 241.359037),
        ("pdb2erl", 48.664566),
        ("GeomSurf", 1078.429931),
        ("grid20x20", -3736.725797),
    ],
)
def test_the_published_energies(name, relaxed):
    try:
        result = map_inference(read_uai(data_file("uai", name)))
    except MissingData as reason:
        pytest.skip(str(reason))
    if name == "grid20x20":
        assert result.status == MapStatus.FRACTIONAL and 1.001 * relaxed < result.bound <= relaxed
        assert result.energy <= -2982
    else:
        assert result.converged and abs(result.energy - relaxed) < 1e-6
