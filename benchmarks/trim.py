"""Deep-Trim beside magnitude pruning with fine-tuning: `python -m benchmarks.trim --help`."""

import argparse
import itertools
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from benchmarks.datasets import MissingData, digits
from benchmarks.report import markdown
from jaxprox.models.trim import deep_trim

WIDTHS, TRAINING_ROWS, BATCH = (784, 300, 100, 10), 4000, 100
STEPWISE, AT_ONCE = "Magnitude, halved in steps", "Magnitude, at once"


def logits(layers: Any, x: Any) -> jax.Array:
    for layer in layers[:-1]:
        x = jax.nn.relu(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def loss(layers: Any, batch: Any) -> jax.Array:
    scores = logits(layers, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()


@partial(jax.jit, static_argnums=2)
def train(layers: Any, data: Any, epochs: int, kept: Any) -> Any:
    optimizer = optax.adam(2e-3)

    def step(carry: Any, rows: jax.Array) -> Any:
        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers, [a[rows] for a in data]), state)
        return (optax.tree.mul(optax.apply_updates(layers, updates), kept), state), None

    order = jnp.tile(jnp.arange(TRAINING_ROWS), (epochs, 1))
    batches = jax.random.permutation(jax.random.key(0), order, 1, True).reshape(-1, BATCH)
    return jax.lax.scan(step, (optax.tree.mul(layers, kept), optimizer.init(layers)), batches)[0][0]


def by_magnitude(layers: Any, data: Any, size: int) -> Any:
    """Drop the smallest weights of all layers together, and fine-tune for ten epochs."""
    sizes = np.concatenate([np.abs(layer["w"]).ravel() for layer in layers])
    cut = np.sort(sizes)[-(size - sum(WIDTHS[1:]))]
    return train(layers, data, 10, [{"w": abs(layer["w"]) >= cut, "b": True} for layer in layers])


def draw(baseline: float, curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    axes = plt.figure(figsize=(6, 3.6), layout="constrained").subplots()
    axes.axhline(baseline, color="grey", linestyle=":", label="Dense")
    for marker, (title, points) in zip("os^", curves.items(), strict=True):
        axes.semilogx(*zip(*points, strict=True), marker=marker, label=title)
    axes.set(xlabel="times fewer non-zeros", ylabel="held-out accuracy, %", ylim=(85, 96))
    axes.set_xticks([16, 32, 64, 128], ["16", "32", "64", "128"])
    axes.minorticks_off()
    axes.legend()
    plt.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description="Held-out accuracy against non-zeros, on MNIST.")
    parser.add_argument("--allowances", nargs="+", type=float, default=[0.005, 0.02, 0.08])
    parser.add_argument("--plot", type=Path, default=Path("trim.png"))
    options = parser.parse_args()
    try:
        X, y = digits()
    except MissingData as reason:
        sys.exit(f"Skipped: {reason}")
    data, rng = (X[:TRAINING_ROWS], y[:TRAINING_ROWS]), np.random.default_rng(0)
    start = [
        {"w": jnp.asarray(rng.normal(0, (2 / m) ** 0.5, (m, n))), "b": jnp.zeros(n)}
        for m, n in itertools.pairwise(WIDTHS)
    ]
    dense = train(start, data, 20, [{"w": True, "b": True}] * len(start))
    whole, rows = optax.tree.size(dense), []

    def measure(title: str, layers: Any) -> tuple[float, float]:
        size = int(sum(map(np.count_nonzero, jax.tree.leaves(layers))))
        accuracy = 100 * np.mean(logits(layers, X[TRAINING_ROWS:]).argmax(1) == y[TRAINING_ROWS:])
        counts = ", ".join(str(np.count_nonzero(layer["w"])) for layer in layers)
        rows.append([title, counts, f"{whole / size:.0f}×", f"{accuracy:.1f}"])
        print(*rows[-1], file=sys.stderr)
        return whole / size, accuracy

    baseline, curves, layers = measure("Dense", dense)[1], defaultdict(list), dense
    for allowance in options.allowances:
        trimmed = deep_trim(loss, dense, data, allowance)
        curves["Deep-Trim"].append(measure(f"Deep-Trim, allowance {allowance}", trimmed.params))
    for factor in 2 ** np.arange(1, 8):
        layers = by_magnitude(layers, data, whole // factor)
        if factor >= 16:
            curves[STEPWISE].append(measure(STEPWISE, layers))
    for factor in 2 ** np.arange(4, 8):
        curves[AT_ONCE].append(measure(AT_ONCE, by_magnitude(dense, data, whole // factor)))
    draw(baseline, curves, options.plot)
    print(markdown(["Method", "Weights by layer", "Smaller by", "Accuracy"], rows))


if __name__ == "__main__":
    main()
