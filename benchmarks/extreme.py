"""Extreme classification beside LIBLINEAR and napkinXC: `python -m benchmarks.extreme --help`."""

import argparse
import importlib.util
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.svm import LinearSVC

from benchmarks.datasets import MissingData, multilabel_set, topics
from benchmarks.report import markdown
from benchmarks.timing import peak_megabytes, timed, use_one_core
from jaxprox.models.extreme import pd_sparse, ppd_sparse, precision_at_k

ROUGH = 1e-2
ROWS, FEATURES, HELD_OUT, SAMPLED_CLASSES = 50_000, 50_000, 2000, 30
GENERATED = {"topics-1000": 1000, "topics-10000": 10_000}


class Outcome(NamedTuple):
    seconds: float
    labels: Any  # each test row's best three, if it has them
    megabytes: float | None = None


def load(name: str) -> tuple[Any, Any, Any, Any]:
    if name not in GENERATED:
        return *multilabel_set(name, "train"), *multilabel_set(name, "test")
    X, classes = topics(ROWS + HELD_OUT, FEATURES, GENERATED[name])
    Y = scipy.sparse.eye_array(GENERATED[name], format="csr")[classes]
    return X[:ROWS], Y[:ROWS], X[ROWS:], Y[ROWS:]


def jaxprox(fit: partial, X: Any, Y: Any, X_test: Any) -> Outcome:
    if X.shape[0] < ROWS:  # or else the first call is what is timed
        fit(X, Y)
    found = []
    peak = peak_megabytes(lambda: found.extend(timed(partial(fit, X, Y))))
    seconds, model = found or timed(partial(fit, X, Y))
    return Outcome(seconds, model.top_k(X_test, 3)[1], peak)


def liblinear(dual: bool, X: Any, Y: Any, X_test: Any) -> Outcome:
    """At LIBLINEAR's own tolerances, less what scikit-learn spends converting `X` each time."""
    X, Y = scipy.sparse.csr_matrix((X.data, X.indices, X.indptr), X.shape), Y.tocsc()
    usable = np.flatnonzero(np.diff(Y.indptr))
    sampled = X.shape[0] == ROWS
    labels = np.random.default_rng(0).choice(usable, SAMPLED_CLASSES) if sampled else usable
    total, scores = 0.0, np.full((X_test.shape[0], Y.shape[1]), -np.inf)
    for label in labels:
        y = Y[:, [label]].toarray().ravel()
        seconds, model = timed(partial(LinearSVC(dual=dual, tol=0.1 if dual else 0.01).fit, X, y))
        with warnings.catch_warnings(action="ignore"):
            total += seconds - timed(partial(LinearSVC(dual=True, max_iter=0).fit, X, y))[0]
        scores[:, label] = model.decision_function(X_test)
    best = None if sampled else np.argsort(-scores)[:, :3]
    return Outcome(total * usable.size / labels.size, best)


def napkinxc(X: Any, Y: Any, X_test: Any) -> Outcome:
    from napkinxc.models import PLT

    X, Y, X_test = (scipy.sparse.csr_matrix(matrix, dtype=np.float32) for matrix in (X, Y, X_test))
    with tempfile.TemporaryDirectory() as folder:
        model = PLT(folder, threads=1, seed=0)
        seconds = timed(partial(model.fit, X, Y.tolil().rows.tolist()))[0]
        return Outcome(seconds, np.array(model.predict(X_test, top_k=3)))


def libraries(name: str) -> Iterator[tuple[str, Callable[..., Outcome]]]:
    yield f"`ppd_sparse`, tol {ROUGH}", partial(jaxprox, partial(ppd_sparse, tol=ROUGH))
    if name != "delicious":
        yield f"`pd_sparse`, tol {ROUGH}", partial(jaxprox, partial(pd_sparse, tol=ROUGH))
    if name not in GENERATED:
        yield "`ppd_sparse`", partial(jaxprox, partial(ppd_sparse))
    if name == "bibtex":
        yield "`pd_sparse`", partial(jaxprox, partial(pd_sparse))
    yield "LIBLINEAR, dual", partial(liblinear, True)
    yield "LIBLINEAR, primal", partial(liblinear, False)
    if importlib.util.find_spec("napkinxc"):
        yield "napkinXC, label tree", napkinxc
    else:
        print("napkinXC: skipped, it is not installed", file=sys.stderr)


def main() -> None:
    names = ["bibtex", "delicious", *GENERATED]
    parser = argparse.ArgumentParser(description="Training time and precision on the test rows.")
    parser.add_argument("--workloads", nargs="+", choices=names, default=names)
    use_one_core()
    rows = []
    for name in parser.parse_args().workloads:
        try:
            X, Y, X_test, Y_test = load(name)
        except MissingData as reason:
            print(f"{name}: skipped, {reason}", file=sys.stderr)
            continue
        own = None
        for title, fit in libraries(name):
            seconds, labels, peak = fit(X, Y, X_test)
            own, memory = own or seconds, "–" if peak is None else f"{peak:.0f}"
            cells = [
                "–" if labels is None else f"{100 * precision_at_k(Y_test, labels, k):.2f}"
                for k in (1, 3)
            ]
            rows.append([name, title, f"{seconds:.3g}", f"{seconds / own:.1f}×", *cells, memory])
            print(*rows[-1], file=sys.stderr)
    print(
        markdown(["Data", "Library", "Seconds", "Over the first", "P@1", "P@3", "Peak (MB)"], rows)
    )


if __name__ == "__main__":
    main()
