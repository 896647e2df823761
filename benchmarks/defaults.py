"""The models at their defaults, on real data: `python -m benchmarks.defaults`.

Each row also fits the model at one given setting, which is the former default where there was a
fixed one. Test rows are used for nothing but the score.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.metrics import f1_score
from sklearn.preprocessing import normalize

from benchmarks import datasets, hierarchy
from benchmarks.datasets import data_file
from benchmarks.report import Table, print_tables
from benchmarks.timing import timed
from jaxprox.models import extreme, forecast
from jaxprox.models.hierarchy import fit_multilabel, fit_top_down
from jaxprox.models.structured import fit_chain

HEADER = [
    "Data",
    "Score",
    "At the defaults",
    "Seconds",
    "Given setting",
    "Its score",
    "Its seconds",
]


def compared(
    fit: Callable[..., Any], score: Callable[[Any], float], digits: int = 1, **given: Any
) -> list[str]:
    """The given setting goes first, and so pays for most of the compiling."""
    (other_seconds, other), (seconds, model) = timed(partial(fit, **given)), timed(fit)
    setting = ", ".join(f"`{name}={value:g}`" for name, value in given.items())
    return [
        f"{score(model):.{digits}f}",
        f"{seconds:.1f}",
        setting,
        f"{score(other):.{digits}f}",
        f"{other_seconds:.1f}",
    ]


def stored(name: str) -> list[Any]:
    arrays = np.load(data_file("more", name))
    return [arrays[f"{kind}_{part}"] for part in ("train", "test") for kind in "XY"] + [
        arrays.get("parents")
    ]


def several_labels() -> Table:
    yield HEADER
    for name in ("ImCLEF07A", "enron", "eisen", "eisen_GO"):
        X, Y, X_test, Y_test, parents = (
            stored(name) if name == "ImCLEF07A" else hierarchy.multilabel_set(name)
        )
        average = "micro" if name == "eisen_GO" else "samples"

        def score(model: Any, X: Any = X_test, Y: Any = Y_test, average: str = average) -> float:
            return 100 * f1_score(Y, np.asarray(model.predict(X)), average=average)

        title = "Micro F1" if average == "micro" else "F1"
        yield [
            name,
            title,
            *compared(partial(fit_multilabel, X, Y, parents), score, strength=0.005),
        ]


def top_down() -> Table:
    X, Y, X_test, Y_test, parents = stored("ImCLEF07A")
    is_leaf = ~np.isin(np.arange(len(parents)), parents)
    y, y_test = ((labels * is_leaf).argmax(axis=1) for labels in (Y, Y_test))

    def score(model: Any) -> float:
        return 100 * np.mean(model.predict(X_test) == y_test)

    yield HEADER
    for title, tree in {"ImCLEF07A": parents, "The same, flat": np.full_like(parents, -1)}.items():
        yield [title, "Accuracy", *compared(partial(fit_top_down, X, y, tree), score, shortlist=1)]


def ranking() -> Table:
    sets = {
        "Corel5k": stored("corel5k")[:4],
        "Bibtex": [
            part for kind in ("train", "test") for part in datasets.multilabel_set("bibtex", kind)
        ],
    }
    yield HEADER
    for name, (X, Y, X_test, Y_test) in sets.items():
        X, X_test = (normalize(scipy.sparse.csr_array(rows)) for rows in (X, X_test))

        def score(model: Any, X: Any = X_test, Y: Any = Y_test) -> float:
            return 100 * extreme.precision_at_k(Y, model.top_k(X, 1)[1], 1)

        yield [name, "P@1", *compared(partial(extreme.pd_sparse, X, Y), score, C=1)]


def chains() -> Table:
    (X, y, lengths), (X_test, y_test, lengths_test) = map(datasets.words, ([0], range(1, 10)))

    def score(model: Any) -> float:
        return 100 * np.mean(model.predict(X_test, lengths_test) == y_test)

    yield HEADER
    for C in (1, 0.1):
        yield ["OCR words", "Accuracy", *compared(partial(fit_chain, X, y, lengths), score, C=C)]


def load() -> Table:
    """Each day is forecast at midnight, with its weekday, and in Victoria its weather."""
    data, eunite = np.load(data_file("load", "vic_elec")), datasets.load().ravel()
    dates, weekdays = data["date"], np.eye(7)[np.arange(eunite.size) // 48 % 7]
    known = np.c_[np.eye(7)[dates % 7], data["holiday"], data["temperature"]]
    may = np.searchsorted(dates, np.datetime64("2013-05-01").astype(int))
    sets = {"Victoria": (data["demand"], known, may), "EUNITE": (eunite, weekdays, 730 * 48)}
    yield HEADER
    for name, (series, covariates, end) in sets.items():
        origins = np.arange(end, len(series) - 47, 48)[:, None]
        ahead = origins + np.arange(48)
        given = series[origins + np.arange(-7 * 48, 0)], covariates[ahead]

        def score(model: Any, given: Any = given, truth: Any = series[ahead]) -> float:
            return 100 * np.mean(abs(jax.vmap(model.predict)(*given) / truth - 1))

        def fit(
            past: Any = series[:end], covariates: Any = covariates[:end], **options: Any
        ) -> Any:
            model = forecast.fit(past, 48, key=jax.random.key(0), covariates=covariates, **options)
            return jax.block_until_ready(model)

        yield [name, "MAPE", *compared(fit, score, 2, stride=1, C=1, gamma=0.2)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    print_tables(several_labels, top_down, ranking, chains, load)
