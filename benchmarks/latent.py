"""Latent features and mixed regression: `python -m benchmarks.latent --help`."""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans

import jaxprox as jp
from benchmarks.datasets import MissingData, data_file
from benchmarks.report import markdown
from benchmarks.timing import timed
from jaxprox.models.latent import latent_feature_lasso, mix_lasso
from jaxprox.models.latent._em import Mixture

Table = Iterator[list[str]]  # the header, then the rows

# Rows, the image's height and width, features, noise, and a feature's height and width.
IMAGES = {
    "Syn0": (100, (14, 14), 4, 0.0, (2, 4)),
    "Syn2": (1000, (30, 30), 14, 0.1, (7, 7)),
    "Syn1": (1000, (25, 40), 35, 0.01, (25, 40)),
}
# Features, components, whether it is generalised, and sample sizes.
MIXTURES = {
    "Syn1": (100, 3, False, (600, 900, 1200, 1800)),
    "Syn2": (20, 10, False, (1000, 1500, 2000, 3000)),
    "Syn3": (20, 3, True, (100, 150, 200, 400)),
}
SEEDS, RESTARTS = 3, 100


def images(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`X` and `Z`. Each feature is a patch of normal pixels, and is in half of the rows."""
    (n, shape, size, noise, patch), rng = IMAGES[name], np.random.default_rng(seed)
    W, Z = np.zeros((size, *shape)), rng.random((n, size)) < 0.5
    for feature in W:
        i, j = rng.integers(np.subtract(shape, patch) + 1)
        feature[i : i + patch[0], j : j + patch[1]] = rng.normal(size=patch)
    return Z @ W.reshape(size, -1) + noise * rng.normal(size=(n, W[0].size)), Z


def mixture(name: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (p, size, generalized, _), rng = MIXTURES[name], np.random.default_rng(seed)
    X, W = rng.normal(size=(n, p)), rng.normal(size=(size, p))
    Z = rng.random((n, size)) < 0.5 if generalized else np.eye(size)[rng.integers(size, size=n)]
    return X, np.sum(Z @ W * X, axis=1), W


def distance(found: Any, true: np.ndarray) -> float:
    """The root mean square difference, with the rows in their best order."""
    squares = np.mean((np.asarray(found, float)[:, None] - true) ** 2, axis=2)
    return np.sqrt(squares[linear_sum_assignment(squares)].mean())


def recovery(_: Path) -> Table:
    yield ["Data", "Exact `Z`", "Seconds", "Exact without the convex stage"]
    for name, (_, _, size, *_) in IMAGES.items():
        exact, seconds = [0, 0], []
        for seed in range(10):
            X, Z = images(name, seed)
            for k, steps in enumerate((0, None)):
                fit = partial(
                    latent_feature_lasso, X, size, key=jax.random.key(seed), num_steps=steps
                )
                took, found = timed(lambda fit=fit: np.asarray(fit().Z))
                exact[k] += distance(found.T, Z.T) == 0
            seconds.append(took)
        yield [name, f"{exact[1]} of 10", f"{np.median(seconds):.2g}", f"{exact[0]} of 10"]


def yeast(_: Path) -> Table:
    X = jp.io.read_libsvm(data_file("multilabel", "yeast-train"))[0].toarray()
    yield ["K", "Latent Feature Lasso", "Alternating, best of 10", "k-means"]
    for size in (5, 10, 20, 40):
        fit = partial(latent_feature_lasso, X, size)
        alternating = min(fit(key=jax.random.key(seed), num_steps=0).error for seed in range(10))
        clustered = np.sqrt(KMeans(size, n_init=10, random_state=0).fit(X).inertia_ / X.size)
        errors = fit(key=jax.random.key(0)).error, alternating, clustered
        yield [str(size), *(f"{error:.4f}" for error in errors)]


@jax.jit
def restarted_em(problem: Mixture, key: jax.Array) -> jax.Array:
    """The thesis's baseline: hard assignments, from standard normal weights."""
    starts = jax.random.normal(key, (RESTARTS, problem.size, problem.X.shape[1]))
    found, costs = jax.lax.map(partial(problem.improved, hard=True), starts)
    return found[costs.argmin()]


def mixtures(plot: Path) -> Table:
    titles = "MixLasso", "Its refinement, random start", f"Hard EM, {RESTARTS} restarts"
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    yield ["Data", "Rows", *titles]
    for axes, (name, (p, size, generalized, sizes)) in zip(
        figure.subplots(1, 3), MIXTURES.items(), strict=True
    ):
        errors = np.zeros((len(sizes), SEEDS, len(titles)))
        for k, seed in np.ndindex(errors.shape[:2]):
            (X, y, W), key = mixture(name, sizes[k], seed), jax.random.key(seed)
            fit = partial(mix_lasso, X, y, size, key=key, generalized=generalized)
            found = fit().W, fit(num_steps=0).W, restarted_em(Mixture(X, y, size, generalized), key)
            errors[k, seed] = [distance(weights, W) for weights in found]
            print(name, sizes[k], errors[k, seed].round(3), file=sys.stderr)
        for n, recovered in zip(sizes, np.sum(errors < 1e-3, axis=1), strict=True):
            yield [name, str(n), *(f"{count} of {SEEDS}" for count in recovered)]
        for title, style, means in zip(
            titles, ("o-", "s--", "^:"), errors.mean(axis=1).T, strict=True
        ):
            axes.plot(sizes, means, style, label=title)
        axes.set(title=f"{name}: D = {p}, K = {size}", xlabel="rows")
    figure.supylabel("mean error of W")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(plot, dpi=100)


def main() -> None:
    tables = {table.__name__: table for table in (recovery, yeast, mixtures)}
    parser = argparse.ArgumentParser(description="Problems like the thesis's, in float64.")
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--plot", type=Path, default=Path("mixtures.png"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.tables:
        try:
            header, *rows = tables[name](options.plot)
        except MissingData as reason:
            sys.exit(f"Skipped: {reason}")
        print(markdown(header, rows), flush=True)


if __name__ == "__main__":
    main()
