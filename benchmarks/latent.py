"""Latent features and mixed regression: `python -m benchmarks.latent`."""

import sys
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans

import jaxprox as jp
from benchmarks.datasets import data_file
from benchmarks.report import Table, print_tables
from benchmarks.timing import timed
from jaxprox.models.latent import latent_feature_lasso, mix_lasso
from jaxprox.models.latent._em import Mixture

# Rows, the image's height and width, features, noise, and a feature's height and width.
IMAGES = {
    "Syn0": (100, (14, 14), 4, 0.0, (2, 4)),
    "Syn1": (1000, (25, 40), 35, 0.01, (25, 40)),
    "Syn2": (1000, (30, 30), 14, 0.1, (7, 7)),
    "Syn3": (1000, (30, 30), 35, 0.1, (6, 6)),
}
# Features, components, whether it is generalised, and a sample size that is enough without noise.
MIXTURES = {
    "Syn1": (100, 3, False, 900),
    "Syn2": (20, 10, False, 3000),
    "Syn3": (20, 3, True, 400),
}
NOISY_MIXTURES = {"Syn7": "Syn1", "Syn8": "Syn2", "Syn9": "Syn3"}
NOISE = 0.1**0.5  # the thesis's N(0, 0.1), read as a variance
SEEDS, RESTARTS = 3, 100
METHODS = "MixLasso", "Its refinement, random start", f"Hard EM, {RESTARTS} restarts"


def images(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`X` and `Z`. Each feature is a patch of normal pixels, and is in half of the rows."""
    (n, shape, size, noise, patch), rng = IMAGES[name], np.random.default_rng(seed)
    W, Z = np.zeros((size, *shape)), rng.random((n, size)) < 0.5
    for feature in W:
        i, j = rng.integers(np.subtract(shape, patch) + 1)
        feature[i : i + patch[0], j : j + patch[1]] = rng.normal(size=patch)
    return Z @ W.reshape(size, -1) + noise * rng.normal(size=(n, W[0].size)), Z


def mixture(name: str, n: int, seed: int, noise: float = 0.0) -> tuple[np.ndarray, ...]:
    """`X`, `y`, `W` and `Z`."""
    (p, size, generalized, _), rng = MIXTURES[name], np.random.default_rng(seed)
    X, W = rng.normal(size=(n, p)), rng.normal(size=(size, p))
    Z = rng.random((n, size)) < 0.5 if generalized else np.eye(size)[rng.integers(size, size=n)]
    return X, np.sum(Z @ W * X, axis=1) + noise * rng.normal(size=n), W, Z


def distance(found: Any, true: np.ndarray) -> float:
    """The root mean square difference, with the rows in their best order."""
    squares = np.mean((np.asarray(found, float)[:, None] - true) ** 2, axis=2)
    return np.sqrt(squares[linear_sum_assignment(squares)].mean())


def recovery() -> Table:
    yield ["Data", "Exact `Z`", "First call (s)", "Warm (s)", "Exact without the convex stage"]
    for name, (_, _, size, *_) in IMAGES.items():
        jax.clear_caches()
        exact, seconds = {None: 0, 0: 0}, {None: [], 0: []}
        for seed in range(10):
            X, Z = images(name, seed)
            fit = partial(latent_feature_lasso, X, size, key=jax.random.key(seed))
            for steps in exact:
                took, found = timed(lambda f=fit, steps=steps: np.asarray(f(num_steps=steps).Z))
                exact[steps] += distance(found.T, Z.T) == 0
                seconds[steps].append(took)
        first, *warm = seconds[None]
        times = f"{first:.1f}", f"{np.median(warm):.2g}"
        yield [name, f"{exact[None]} of 10", *times, f"{exact[0]} of 10"]


def yeast() -> Table:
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
    starts = jax.random.normal(key, (RESTARTS, problem.size, problem.X.shape[1]), problem.X.dtype)
    found, costs = jax.lax.map(partial(problem.improved, hard=True), starts)
    return found[costs.argmin()]


def informed(X: np.ndarray, y: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """The weights that least squares finds when it is told the assignments."""
    design = (Z[:, :, None] * X[:, None]).reshape(len(X), -1)
    return np.linalg.lstsq(design, y)[0].reshape(Z.shape[1], -1)


def estimates(name: str, X: np.ndarray, y: np.ndarray, seed: int) -> tuple[jax.Array, ...]:
    """The weights that each of `METHODS` finds."""
    (_, size, generalized, _), key = MIXTURES[name], jax.random.key(seed)
    fit = partial(mix_lasso, X, y, size, key=key, generalized=generalized)
    return fit().W, fit(num_steps=0).W, restarted_em(Mixture(X, y, size, generalized), key)


def noisy() -> Table:
    yield ["Data", "Rows", *METHODS, "Known assignments"]
    for title, name in NOISY_MIXTURES.items():
        n = MIXTURES[name][-1]
        errors = []
        for seed in range(SEEDS):
            X, y, W, Z = mixture(name, n, seed, NOISE)
            found = estimates(name, X.astype("float32"), y.astype("float32"), seed)
            errors.append(
                [f"{distance(weights, W):.3f}" for weights in (*found, informed(X, y, Z))]
            )
            print(title, *errors[-1], file=sys.stderr)
        yield [title, str(n), *map(", ".join, zip(*errors, strict=True))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_tables(recovery, noisy, yeast)
