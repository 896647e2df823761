"""MAP inference beside toulbar2: `python -m benchmarks.inference`."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse

from benchmarks.datasets import data_file
from benchmarks.graphs import pedigree
from benchmarks.report import Table, print_tables
from benchmarks.timing import fastest, timed
from jaxprox.models.structured import FactorGraph, Factors, MapStatus, map_inference, read_uai

GRAPHS = "2_17_s", "Segmentation_11", "ObjectDetection_11", "pdb2erl", "GeomSurf", "grid20x20"
PEER_SECONDS = 20


def linear_program(graph: FactorGraph) -> dict[str, Any]:
    """The relaxation for SciPy's `linprog`, without the forbidden states."""
    unary = np.asarray(graph.unary)
    (number, width), costs = unary.shape, [unary.ravel()]
    entries = [(np.repeat(np.arange(number), width), np.arange(unary.size), 1.0)]
    height, start = number, unary.size
    for factors in graph.factors:
        tables, scopes = np.asarray(factors.tables[factors.table_of]), np.asarray(factors.scopes)
        factor, *states = np.nonzero(tables < np.inf)
        for scope, state, size in zip(scopes.T, states, tables.shape[1:], strict=True):
            own = (scope[:, None] * width + np.arange(size)).ravel()
            entries.append((height + factor * size + state, start + np.arange(factor.size), 1.0))
            entries.append((height + np.arange(own.size), own, -1.0))
            height += own.size
        costs.append(tables[tables < np.inf])
        start += factor.size
    rows, columns, values = np.hstack([np.broadcast_arrays(*entry) for entry in entries])
    A = scipy.sparse.csc_array((values, (rows.astype(int), columns.astype(int))), (height, start))
    c = np.concatenate(costs)
    return {"c": c[c < np.inf], "A_eq": A[:, c < np.inf], "b_eq": np.arange(height) < number}


def toulbar2(graph: FactorGraph) -> tuple[float, float]:
    """Its seconds and its energy. Each variable gets only its own states, as from a file."""
    import pytoulbar2

    unary, forbidden = np.asarray(graph.unary), 2e7
    sizes = unary.shape[1] - np.isfinite(unary)[:, ::-1].argmax(axis=1)

    def solve() -> tuple[float, Any]:
        problem = pytoulbar2.CFN(1e7, resolution=6)
        for i, size in enumerate(sizes):
            problem.AddVariable(f"x{i}", range(size))
            problem.AddFunction([i], np.minimum(unary[i, :size], forbidden).tolist())
        for factors in graph.factors:
            tables = np.minimum(np.asarray(factors.tables), forbidden)
            for scope, k in zip(factors.scopes.tolist(), factors.table_of.tolist(), strict=True):
                problem.AddFunction(scope, tables[k][*map(slice, sizes[scope])].ravel().tolist())
        return timed(partial(problem.Solve, timeLimit=PEER_SECONDS))

    seconds, found = solve()
    if seconds < 1:
        seconds = min(solve()[0] for _ in range(5))
    return seconds, float(graph.energy(found[0])) if found else np.inf


def beside_toulbar2(graphs: dict[str, FactorGraph]) -> Table:
    yield ["Graph", "Status", "Energy", "Bound", "First call", "Warm", "toulbar2", "Its energy"]
    for name, graph in graphs.items():
        jax.clear_caches()
        first, result = timed(lambda: jax.block_until_ready(map_inference(graph)))  # noqa: B023
        warm = fastest(partial(map_inference, graph))
        seconds, energy = toulbar2(graph)
        status = MapStatus(int(result.status)).name.lower().replace("_", " ")
        found = f"{result.energy:.3f}", f"{result.bound:.3f}", f"{first:.2g}", f"{warm:.2g}"
        peer = f"{seconds:.2g}" if seconds < 0.95 * PEER_SECONDS else f"> {PEER_SECONDS}"
        yield [name, status, *found, peer, f"{energy:.3f}"]


def competitions() -> Table:
    return beside_toulbar2({name: read_uai(data_file("uai", name)) for name in GRAPHS})


def pedigrees() -> Table:
    sizes = (20, 6), (40, 8), (60, 10), (100, 10)
    return beside_toulbar2({f"{n} people, {loci} loci": pedigree(n, loci) for n, loci in sizes})


def step_seconds(graph: FactorGraph) -> float:
    """The time of steps 11 to 60, each with its share of the checks."""
    runs = [partial(map_inference, graph, tol=0, max_steps=steps) for steps in (10, 60)]
    if [int(run().num_steps) for run in runs] != [10, 60]:
        raise RuntimeError("The solve ends too early for its steps to be timed.")
    return (fastest(runs[1]) - fastest(runs[0])) / 50


def states() -> Table:
    rng, places, last = np.random.default_rng(0), np.arange(400).reshape(20, 20), None
    edges = np.vstack([np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (places, places.T)])
    yield ["Graph", "ms a step", "Over the row above"]
    for size in (10, 100, 1000):
        grid = Factors(edges, rng.normal(size=(size, size)))
        seconds = step_seconds(FactorGraph(rng.normal(size=(400, size)), grid))
        yield [
            f"Grid, {size} states",
            f"{1e3 * seconds:.3g}",
            f"{seconds / last:.1f}×" if last else "–",
        ]
        last = seconds


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "map_inference")
    print_tables(competitions, pedigrees, states)
