"""Classification into a tree of labels: `python -m benchmarks.hierarchy --help`."""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, hamming_loss, jaccard_score
from sklearn.model_selection import train_test_split
from sklearn.multiclass import OneVsRestClassifier

import jaxprox as jp
from benchmarks.datasets import MissingData, correlated, csc, data_file
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from jaxprox.models.hierarchy import TopDownModel, fit_top_down
from jaxprox.models.hierarchy._decoders import DECODERS
from jaxprox.models.hierarchy._multilabel import cross_fit
from jaxprox.models.hierarchy._one_against_rest import LOSSES, Group, Options
from jaxprox.models.hierarchy._strengths import lambda_max
from jaxprox.models.hierarchy._thresholds import HeldOut, best_common, learn_thresholds

Table = Iterator[list[str]]  # the header, then the rows

RATIOS = 0.4, 0.2, 0.1, 0.05, 0.025, 0.0125
CS = 3, 10, 30, 100
# The file names no newsgroup. Its classes, from 0, come in runs whose mean rows are alike, and
# these have the sizes of the collection's usual topics. Class 9 is left alone, as misc.forsale is.
TOPICS = {
    "computers": [0, 1, 2, 3, 4],
    "science": [5, 6, 7, 8],
    "recreation": [10, 11, 12, 13],
    "politics": [14, 15, 16],
    "religion": [17, 18, 19],
}


def multilabel_set(name: str) -> tuple[Any, np.ndarray, Any, np.ndarray, Any]:
    """Training rows with any validation rows, their labels, the same for testing, and parents."""
    stored = np.load(data_file("hierarchical", name))
    parts = [part for part in ("train", "valid") if f"X_{part}" in stored]
    X, Y = (np.concatenate([stored[f"{kind}_{part}"] for part in parts]) for kind in "XY")
    if name == "enron":  # which words occur
        prepare = scipy.sparse.csr_array
    else:

        def prepare(rows: np.ndarray) -> np.ndarray:
            return np.nan_to_num((rows - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0))

    if (parents := stored.get("parents")) is None:
        above, below = stored["edges"].T
        parents = [above[below == label].tolist() for label in range(Y.shape[1])]
    return prepare(X), Y, prepare(stored["X_test"]), stored["Y_test"], parents


def orphans(predicted: np.ndarray, parents: np.ndarray) -> int:
    """How many labels are predicted without their parent."""
    return np.count_nonzero((predicted & ~predicted[:, parents])[:, parents >= 0])


def decoders(name: str, loss: str, cobyqa: bool = False) -> Table:
    """The two stages of `fit_multilabel` apart, so that all decoders share the first."""
    X, Y, X_test, Y_test, parents = multilabel_set(name)
    Y, options = scipy.sparse.csr_array(Y), Options(loss, None, None, None, None)
    top = lambda_max(X, Y.tocsc(), Group(*map(np.arange, Y.shape))).max()
    best = None
    for ratio in RATIOS:  # down to the first that is worse on the held-out training rows
        fit = cross_fit(X, Y, parents, top * ratio, 3, None, options)
        held_out = HeldOut.of(*fit[1:], parents, "flat", "f1")
        quality = held_out.quality(best_common(held_out))
        if best is not None and quality < best[0]:
            break
        best = quality, ratio, fit
    _, ratio, (model, scores, truth) = best

    def row(title: str, decoder: str, learn: Any) -> list[str]:
        held_out = HeldOut.of(scores, truth, parents, decoder, "f1")
        seconds, thresholds = timed(lambda: learn(held_out).block_until_ready())
        predicted = np.asarray(
            model._replace(thresholds=thresholds, decoder=decoder).predict(X_test)
        )
        f1 = 2 * (predicted & Y_test).sum(axis=1) / (predicted.sum(axis=1) + Y_test.sum(axis=1))
        figures = (
            jaccard_score(Y_test, predicted, average="samples"),
            f1_score(Y_test, predicted, average="micro"),
            hamming_loss(Y_test, predicted),
        )
        mean = f"{f1.mean():.3f} ± {f1.std() / np.sqrt(f1.size):.3f}"
        rest = str(orphans(predicted, parents)), f"{seconds:.1f}"
        return [title, mean, *(f"{figure:.3f}" for figure in figures), *rest]

    title = f"{name}, {loss}, strength {top * ratio:.2g}"
    yield [title, "F1", "Jaccard", "Micro F1", "Hamming", "Orphans", "Seconds for φ"]
    for decoder in DECODERS:
        yield row(decoder, decoder, partial(learn_thresholds, search="gradient"))
    if cobyqa:
        yield row("tree, by COBYQA", "tree", partial(learn_thresholds, search="cobyqa"))
    yield row("flat, one threshold", "flat", lambda held_out: jax.numpy.exp(best_common(held_out)))
    yield row("flat, at ½", "flat", lambda _: model.thresholds)


def newsgroups() -> tuple[Any, np.ndarray, Any, np.ndarray, np.ndarray]:
    """Three quarters of the rows and their classes, the other quarter and theirs, and parents."""
    counts, y = load_svmlight_file(data_file("libsvm", "news20"))
    X, X_test, y, y_test = split(counts, y.astype(int) - 1)
    weigh = TfidfTransformer().fit(X).transform
    parents = np.full(20 + len(TOPICS), -1)
    for node, leaves in enumerate(TOPICS.values(), 20):
        parents[leaves] = node
    return weigh(X), y, weigh(X_test), y_test, parents


def split(X: Any, y: np.ndarray) -> list[Any]:
    return train_test_split(X, y, test_size=0.25, stratify=y, random_state=0)


class HiClass:
    """The package's classifier for each node, with LIBLINEAR against the siblings."""

    def __init__(self, parents: np.ndarray, X: Any, y: np.ndarray, C: float) -> None:
        from hiclass import LocalClassifierPerNode

        binary = LogisticRegression(C=C, l1_ratio=1, solver="liblinear", random_state=0)
        ways = [[str(parents[k]), str(k)] if parents[k] >= 0 else [str(k), ""] for k in y]
        self.model = LocalClassifierPerNode(binary).fit(csc(X).tocsr(), ways)
        nodes = dict(self.model.hierarchy_.nodes(data="classifier")).values()
        self.estimators_ = [node for node in nodes if hasattr(node, "coef_")]

    def predict(self, X: Any) -> np.ndarray:
        return np.array([int(leaf or top) for top, leaf in self.model.predict(csc(X).tocsr())])


def prediction() -> Table:
    """10000 rows of 50 entries go down full trees whose nodes have 200 random weights each."""
    X = scipy.sparse.random_array((10_000, 20_000), density=50 / 20_000, rng=0, format="csr")
    yield [
        "Children of a node",
        "Depth",
        "Nodes",
        "One way (ms)",
        "Ten ways (ms)",
        "Scoring all (ms)",
    ]
    for branches, depth in ((10, 2), (10, 3), (10, 4), (2, 13)):
        size = sum(branches**level for level in range(1, depth + 1))
        W = scipy.sparse.random_array((20_000, size), density=0.01, rng=1, format="csr")
        W.data -= 0.5
        fields = BCSR.from_scipy_sparse(W), np.zeros(size), np.arange(size) // branches - 1
        model = TopDownModel(*fields, *[None] * 4)
        models = model, model._replace(shortlist=10, leaf_models=fields[:2])
        times = [fastest(lambda m=m: np.asarray(m.predict(X))) for m in models]
        times.append(fastest(lambda W=W: X @ W))
        yield [str(branches), str(depth), str(size), *(f"{1e3 * t:.0f}" for t in times)]


def top_down(models: list[str], Cs: list[float], tol: float) -> Table:
    X, y, X_test, y_test, parents = newsgroups()

    def ours(parents: np.ndarray, X: Any, y: np.ndarray, C: float) -> Any:
        return jax.block_until_ready(fit_top_down(X, y, parents, 1 / (C * len(y)), tol=tol))

    def liblinear(X: Any, y: np.ndarray, C: float) -> Any:
        binary = LogisticRegression(C=C, l1_ratio=1, solver="liblinear", random_state=0)
        return OneVsRestClassifier(binary).fit(csc(X).tocsr(), y)

    def accuracy(model: Any, X: Any, y: np.ndarray) -> float:
        return np.mean(np.asarray(model.predict(X)) == y)

    fits = {"top-down": partial(ours, parents), "flat": partial(ours, np.full(20, -1))}
    fits |= {"liblinear": liblinear, "hiclass": partial(HiClass, parents)}
    yield ["Model", "C", "Accuracy", "Seconds", "Non-zero weights"]
    for title in models:
        fit, C = fits[title], Cs[0]
        if len(Cs) > 1:
            X_fit, X_held, y_fit, y_held = split(X, y)
            held = {C: accuracy(fit(X_fit, y_fit, C), X_held, y_held) for C in Cs}
            print(title, "on held-out training rows:", held, file=sys.stderr)
            C = max(held, key=held.__getitem__)
        fit(X, y, 1e-3)  # to compile
        seconds, model = timed(partial(fit, X, y, C))
        parts = getattr(model, "estimators_", None)
        size = sum(np.count_nonzero(part.coef_) for part in parts) if parts else model.weights.nse
        figures = f"{accuracy(model, X_test, y_test):.1%}", f"{seconds:.1f}"
        yield [title, f"{C:g}", *figures, str(size)]


def hybrid() -> Table:
    """One node of each size, at the default strength."""
    solvers = {"Hybrid": None, "ProxNewton": jp.solvers.ProxNewton(), "OWLQN": jp.solvers.OWLQN()}
    words, topics = newsgroups()[:2]
    nodes = {f"Dense, {n} × 1000": correlated(n, 1000) for n in (200, 8000)}
    nodes["Sparse, news20"] = words, topics - 9.5
    yield ["Node", *solvers]
    for title, (X, y) in nodes.items():
        fit, cells = partial(fit_top_down, X, (y > 0).astype(int), [-1, -1]), []
        for solver in solvers.values():
            print(
                title,
                solver,
                f"first fit: {timed(partial(fit, solver=solver))[0]:.1f} s",
                file=sys.stderr,
            )
            cells.append(f"{fastest(partial(fit, solver=solver)):.2g}")
        yield [title, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description="Test-set figures and times, in float64.")
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("decoders", help="the four decoders of fit_multilabel")
    command.add_argument("name", choices=["enron", "eisen"])
    command.add_argument("--loss", choices=LOSSES, default="logistic")
    command.add_argument("--cobyqa", action="store_true", help="add the derivative-free search")
    command.set_defaults(table=decoders)
    command = commands.add_parser("top-down", help="a tree against flat models on news20")
    models = ["top-down", "flat", "liblinear", "hiclass"]
    command.add_argument("--models", nargs="+", choices=models, default=models)
    command.add_argument("--Cs", nargs="+", type=float, default=CS, help="to choose from")
    command.add_argument("--tol", type=float, default=1e-2, help="of jaxprox's solves")
    command.set_defaults(table=top_down)
    commands.add_parser("prediction", help="by depth").set_defaults(table=prediction)
    commands.add_parser("hybrid", help="solvers by the size of a node").set_defaults(table=hybrid)
    options = vars(parser.parse_args())
    jax.config.update("jax_enable_x64", True)
    try:
        header, *rows = options.pop("table")(**options)
    except MissingData as reason:
        sys.exit(f"Skipped: {reason}")
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
