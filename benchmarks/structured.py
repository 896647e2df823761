"""Structural SVMs beside CRFsuite and independent models: `python -m benchmarks.structured`."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.metrics import f1_score
from sklearn.svm import LinearSVC

from benchmarks.datasets import multilabel_set, words
from benchmarks.graphs import text
from benchmarks.report import Table, print_tables
from benchmarks.timing import fastest, peak_megabytes, timed
from jaxprox.models.structured import fit_chain, fit_pairwise

Sequences = tuple[Any, np.ndarray, np.ndarray]  # rows, their classes, and lengths

CRFSUITE = {
    "CRFsuite, L-BFGS": ("lbfgs", {}),
    "CRFsuite, averaged perceptron": ("ap", {"max_iterations": 10}),
}


def passes() -> Table:
    """Passes 2 to 5, as the difference of two fits."""
    yield ["Classes", "Seconds a pass", "Over the first row"]
    first = None
    for classes in (300, 1000, 3000):
        fit = partial(fit_chain, *text(10_000, classes), 0.1, num_classes=classes)
        short, long = (fastest(partial(fit, max_steps=steps), 3) for steps in (1, 5))
        first = first or long - short
        yield [str(classes), f"{(long - short) / 4:.2g}", f"{(long - short) / first:.1f}×"]


def for_crfsuite(X: Any, y: np.ndarray, lengths: np.ndarray) -> list[tuple[list, list]]:
    X = scipy.sparse.csr_array(X)
    rows = [
        {"bias": 1.0, **dict(zip(map(str, X.indices[a:b]), X.data[a:b], strict=True))}
        for a, b in zip(X.indptr, X.indptr[1:], strict=False)
    ]
    ends = np.cumsum(lengths)
    return [(rows[a:b], list(map(str, y[a:b]))) for a, b in zip(ends - lengths, ends, strict=True)]


def crfsuite(title: str, train: Sequences, test: Sequences) -> list[str]:
    import pycrfsuite

    trainer, tagger = pycrfsuite.Trainer(*CRFSUITE[title], verbose=False), pycrfsuite.Tagger()
    for rows, labels in for_crfsuite(*train):
        trainer.append(rows, labels)
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(partial(trainer.train, path := str(Path(folder, "model"))))[0]
        tagger.open(path)
        found = np.concatenate([tagger.tag(rows) for rows, _ in for_crfsuite(*test)])
    return chain_row(title, len(trainer.logparser.iterations), seconds, found.astype(int), test)


def chain(title: str, train: Sequences, test: Sequences, **options: Any) -> list[str]:
    jax.clear_caches()
    seconds, model = timed(lambda: jax.block_until_ready(fit_chain(*train, 0.1, **options)))
    return chain_row(title, model.num_steps, seconds, model.predict(test[0], test[2]), test)


def chain_row(title: str, steps: Any, seconds: float, found: Any, test: Sequences) -> list[str]:
    return [title, str(steps), f"{seconds:.3g}", f"{100 * np.mean(found != test[1]):.1f}"]


def thousand() -> Table:
    data = text(4000, 1000), text(1000, 1000, seed=1)
    yield ["Model", "Passes", "Seconds", "Test error (%)"]
    yield chain("`fit_chain`, stopped early", *data, num_classes=1000, max_steps=5)
    yield chain("`fit_chain`", *data, num_classes=1000)
    yield from (crfsuite(title, *data) for title in CRFSUITE)


def letters() -> Table:
    """Fold 0 trains, as in Taskar's split."""
    train, test = words([0]), words(range(1, 10))
    yield ["Model", "Passes", "Seconds", "Test error (%)"]
    yield chain("`fit_chain`", train, test)
    yield from (crfsuite(title, train, test) for title in CRFSUITE)
    svm = LinearSVC(C=0.1, multi_class="crammer_singer", tol=1e-2, random_state=0)
    seconds = timed(partial(svm.fit, *train[:2]))[0]
    yield chain_row("`LinearSVC`, each letter alone", "–", seconds, svm.predict(test[0]), test)


def bibtex() -> Table:
    (X, Y), (X_test, Y_test) = (multilabel_set("bibtex", part) for part in ("train", "test"))
    yield ["Pairs", "Seconds", "Peak (MB)", "Hamming loss (%)", "Exact match (%)", "F1"]
    for pairs in (None, []):
        runs: list[Any] = []

        fit = partial(fit_pairwise, X, Y, 1.0, pairs=pairs)
        peak = peak_megabytes(lambda: runs.extend(timed(fit)))  # noqa: B023
        seconds, model = runs or timed(fit)
        assert model.converged
        wrong = (found := np.asarray(model.predict(X_test))) != Y_test.toarray()
        shares = f"{100 * wrong.mean():.2f}", f"{100 * np.mean(~wrong.any(axis=1)):.1f}"
        f1 = f1_score(Y_test, found, average="samples")
        yield [str(len(model.pairs)), f"{seconds:.3g}", f"{peak or 0:.0f}", *shares, f"{f1:.3f}"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "fit_chain")
    print_tables(passes, thousand, letters, bibtex)
