"""MAP inference and structural SVMs: `python -m benchmarks.structured --help`."""

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from sklearn.metrics import f1_score
from sklearn.svm import LinearSVC

import jaxprox as jp
from benchmarks.datasets import MissingData, data_file, words
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from jaxprox.models.structured import (
    FactorGraph,
    Factors,
    MapStatus,
    fit_chain,
    fit_pairwise,
    map_inference,
    read_uai,
)

Table = Iterator[list[str]]  # the header, then the rows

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


def toulbar2(graph: FactorGraph) -> str:
    """Its seconds to prove optimality, or the energy that it has at its time limit."""
    if importlib.util.find_spec("pytoulbar2") is None:
        return "–"
    import pytoulbar2

    problem, forbidden = pytoulbar2.CFN(1e7, resolution=6), 2e7
    for i, energies in enumerate(np.minimum(graph.unary, forbidden)):
        problem.AddVariable(f"x{i}", range(len(energies)))
        problem.AddFunction([i], energies.tolist())
    for factors in graph.factors:
        padding = [(0, 0)] + [(0, graph.unary.shape[1] - size) for size in factors.tables.shape[1:]]
        tables = np.pad(np.minimum(factors.tables, forbidden), padding, constant_values=forbidden)
        for scope, table in zip(factors.scopes.tolist(), factors.table_of.tolist(), strict=True):
            problem.AddFunction(scope, tables[table].ravel().tolist())
    seconds, found = timed(partial(problem.Solve, timeLimit=PEER_SECONDS))
    if seconds < 0.95 * PEER_SECONDS:
        return f"{seconds:.2g}"
    return f"> {PEER_SECONDS}" + (f", at {graph.energy(found[0]):.1f}" if found else "")


def inference() -> Table:
    yield ["Graph", "Status", "Energy", "Bound", "Steps", "Cold", "Warm", "HiGHS", "toulbar2"]
    for name in GRAPHS:
        graph = read_uai(data_file("uai", name))
        cold, result = timed(partial(map_inference, graph))
        warm, program = fastest(partial(map_inference, graph)), linear_program(graph)
        highs, solved = timed(partial(scipy.optimize.linprog, **program))
        assert result.bound <= solved.fun + 1e-6 <= result.energy + 2e-6
        found = (
            MapStatus(int(result.status)).name.lower(),
            f"{result.energy:.6f}",
            f"{result.bound:.6f}",
        )
        times = (f"{seconds:.2g}" for seconds in (cold, warm, highs))
        yield [name, *found, str(result.num_steps), *times, toulbar2(graph)]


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


def factors() -> Table:
    rng, pairs = np.random.default_rng(0), np.column_stack(np.triu_indices(2000, 1))
    yield ["Graph", "Status", "Steps", "Seconds"]
    for share, title in ((0.001, "0.1%"), (0.5, "half")):
        tables, unary = np.zeros((len(pairs), 2, 2)), np.zeros((2000, 2))
        tables[:, 1, 1] = rng.random(len(pairs)) * np.where(rng.random(len(pairs)) < share, -1, 1)
        unary[:, 1] = rng.normal(1, 1, 2000)
        solve = partial(map_inference, FactorGraph(unary, Factors(pairs, tables)), max_steps=60)
        result = solve()
        found = MapStatus(int(result.status)).name.lower(), str(result.num_steps)
        yield [f"2 million binary pairs, {title} attract", *found, f"{fastest(solve):.2g}"]


def letters() -> Table:
    """Fold 0 trains, as in Taskar's split, and `C` is chosen on a quarter of its words."""
    (X, y, lengths), (X_test, y_test, test_lengths) = words([0]), words(range(1, 10))
    held = np.arange(lengths.size) % 4 == 0
    rows = np.repeat(held, lengths)

    def chain(C: float, X: Any, y: Any, lengths: Any) -> Any:
        return fit_chain(X, y, lengths, C, num_classes=26).predict

    def independent(C: float, X: Any, y: Any, lengths: Any) -> Any:
        svm = LinearSVC(C=C, multi_class="crammer_singer", tol=1e-2, random_state=0).fit(X, y)
        return lambda X, lengths: svm.predict(X)

    yield ["Model", "C", "Letter error, %", "Seconds"]
    for title, fit in (("`fit_chain`", chain), ("Multi-class `LinearSVC`", independent)):
        errors = {
            C: np.mean(
                fit(C, X[~rows], y[~rows], lengths[~held])(X[rows], lengths[held]) != y[rows]
            )
            for C in (0.03, 0.1, 0.3)
        }
        C = min(errors, key=errors.__getitem__)
        seconds, predict = timed(partial(fit, C, X, y, lengths))
        error = 100 * np.mean(predict(X_test, test_lengths) != y_test)
        yield [title, f"{C:g}", f"{error:.1f}", f"{seconds:.1f}"]


def yeast() -> Table:
    (X, Y), (X_test, Y_test) = (
        [part.toarray() for part in jp.io.read_libsvm(data_file("multilabel", f"yeast-{name}"))]
        for name in ("train", "test")
    )
    yield ["Labels", "C", "Hamming loss, %", "Exact match, %", "F1", "Seconds"]
    for title, pairs in (("Pairwise", None), ("Independent", [])):
        fit = partial(fit_pairwise, pairs=pairs)
        errors = {
            C: np.mean(fit(X[:1000], Y[:1000], C).predict(X[1000:]) != Y[1000:])
            for C in (0.1, 0.3, 1)
        }
        C = min(errors, key=errors.__getitem__)
        seconds, model = timed(partial(fit, X, Y, C))
        wrong = (found := np.asarray(model.predict(X_test))) != Y_test
        shares = f"{100 * wrong.mean():.1f}", f"{100 * np.mean(~wrong.any(axis=1)):.1f}"
        f1 = f1_score(Y_test, found, average="samples")
        yield [title, f"{C:g}", *shares, f"{f1:.3f}", f"{seconds:.1f}"]


def main() -> None:
    tables = {table.__name__: table for table in (inference, states, factors, letters, yeast)}
    parser = argparse.ArgumentParser(description="Times in seconds, in float64.")
    parser.add_argument("tables", nargs="+", choices=tables)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "map_inference")
    for name in parser.parse_args().tables:
        try:
            header, *rows = tables[name]()
        except MissingData as reason:
            sys.exit(f"Skipped: {reason}")
        print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
