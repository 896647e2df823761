"""Real data from the folder that JAXPROX_DATA names, and generated data."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse


class MissingData(Exception):
    pass


def data_file(folder: str, stem: str) -> Path:
    root = os.environ.get("JAXPROX_DATA")
    if not root:
        raise MissingData("JAXPROX_DATA is not set")
    for base in (Path(root), Path(root) / "data"):
        for path in sorted((base / folder).glob(stem + "*")):
            return path
    raise MissingData(f"{folder}/{stem} is not under JAXPROX_DATA")


def binary_set(name: str) -> tuple[Any, np.ndarray]:
    """A LIBSVM set with labels ±1: a CSC matrix, or an array if it is over half full."""
    from sklearn.datasets import load_svmlight_file
    from sklearn.feature_extraction.text import TfidfTransformer

    path = data_file("libsvm", name)
    if path.suffix == ".mat":
        stored = scipy.io.loadmat(path)
        X, labels = stored["X"].astype(float), np.ravel(stored["y" if "y" in stored else "Y"])
        if name == "madelon":  # its training set
            X, labels = X[:2000], labels[:2000]
        return X, signs(labels == labels.max())
    X, labels = load_svmlight_file(path)
    positive = labels == labels.max()
    if name == "news20":  # the first ten newsgroups against the rest
        X, positive = TfidfTransformer().fit_transform(X), labels <= 10
    return X.toarray() if 2 * X.nnz > np.prod(X.shape) else csc(X), signs(positive)


def newsgroups() -> tuple[Any, np.ndarray]:
    """news20 with all its classes, numbered from 0."""
    from sklearn.datasets import load_svmlight_file

    labels = load_svmlight_file(data_file("libsvm", "news20"))[1]
    return binary_set("news20")[0], labels.astype(int) - 1


def signs(positive: np.ndarray) -> np.ndarray:
    return 2.0 * positive - 1


def csc(X: Any) -> Any:
    """With the 32-bit indices that several peers insist on."""
    X = X.tocsc()
    parts = X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return scipy.sparse.csc_matrix(parts, shape=X.shape)


def correlated(n: int, p: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Columns from an AR(1) process of correlation 0.6, at a signal-to-noise ratio of 3.

    One in a hundred of the consecutive groups of ten columns carries the signal.
    """
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((p, n))
    for column, previous in zip(columns[1:], columns, strict=False):
        column[:] = 0.6 * previous + 0.8 * column
    truth = np.zeros((p // 10, 10))
    chosen = rng.choice(p // 10, p // 1000, replace=False)
    truth[chosen] = rng.standard_normal((chosen.size, 10))
    clean = truth.ravel() @ columns
    return columns.T.copy(), clean + clean.std() / 3 * rng.standard_normal(n)


def random_sparse(n: int, p: int, per_row: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Gaussian entries in random places. The first 200 columns, made denser, carry the signal."""
    rng = np.random.default_rng(seed)
    columns = rng.integers(0, p, (n, per_row), np.int32)
    columns[:, :2] = rng.integers(0, 200, (n, 2))
    starts = per_row * np.arange(n + 1, dtype=np.int32)
    X = scipy.sparse.csr_matrix(
        (rng.standard_normal(columns.size), columns.ravel(), starts), (n, p)
    )
    X.sum_duplicates()
    clean = X @ np.pad(rng.standard_normal(200), (0, p - 200))
    return csc(X), clean + clean.std() / 3 * rng.standard_normal(n)


def multilabel_set(name: str, part: str) -> tuple[Any, Any]:
    """The "train" or "test" part, with rows scaled to unit length."""
    from sklearn.preprocessing import normalize

    from jaxprox.io import read_libsvm

    X, Y = read_libsvm(data_file("multilabel", f"{name}-{part}"))
    return normalize(X), Y


def topics(n: int, p: int, classes: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Documents of unit length, with 50 words each, and the class of each.

    Ten words come from the 20 of one of 10000 topics, and the rest from Zipf's law, weighted by
    inverse document frequency. Fewer classes merge the topics, and leave the documents the same.
    """
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(seed)
    vocabularies, topic = rng.integers(0, p, (10_000, 20)), rng.integers(0, 10_000, n)
    own = vocabularies[topic[:, None], rng.integers(0, 20, (n, 10))]
    common = (p ** rng.random((n, 40))).astype(int) - 1
    words = np.hstack([own, common]).ravel().astype(np.int32)
    starts = 50 * np.arange(n + 1, dtype=np.int32)
    counts = scipy.sparse.csr_matrix((np.ones(words.size), words, starts), (n, p))
    counts.sum_duplicates()
    return TfidfTransformer().fit_transform(counts), topic % classes


def digits() -> tuple[np.ndarray, np.ndarray]:
    """5000 MNIST images in [0, 1] and their labels, shuffled."""
    rows = np.loadtxt(data_file("images", "mnist_5k"), np.float32, delimiter=",")
    rows = np.random.default_rng(0).permutation(rows)
    return rows[:, :-1] / 255, rows[:, -1].astype(np.int32)


def words(folds: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels and letters of the OCR words in some of the ten folds, and each word's length."""
    letter = {1: lambda text: ord(text) - ord("a")}
    rows = np.loadtxt(data_file("sequence", "letter"), int, converters=letter)
    rows = rows[np.isin(rows[:, 5], folds)]
    return (
        rows[:, 6:].astype(float),
        rows[:, 1],
        np.diff(np.flatnonzero(rows[:, 2] < 0), prepend=-1),
    )


def load() -> np.ndarray:
    """Half-hourly electric load, a day to a row: 1997, 1998 and January 1999."""
    files = (data_file("load", f"EUNITE.Loads.{part}") for part in ("csv", "cont"))
    return np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
