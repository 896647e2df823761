"""Deep-Trim beside magnitude pruning with fine-tuning: `python -m benchmarks.trim --help`."""

import argparse
import itertools
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.datasets import MissingData, digits
from benchmarks.report import markdown
from benchmarks.timing import timed
from jaxprox.models.trim import Trimmed, deep_trim

WIDTHS, TRAINING_ROWS, BATCH = (784, 1200, 100, 10), 4000, 100
HEADER = ["Method", "Seed", "Weights by layer", "Smaller by", "Accuracy, %", "Residual", "Seconds"]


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
    cut = np.sort(sizes)[-size]
    return train(layers, data, 10, [{"w": abs(layer["w"]) >= cut, "b": True} for layer in layers])


def size_of(layers: Any) -> int:
    return int(sum(map(np.count_nonzero, jax.tree.leaves(layers))))


def weights_of(layers: Any) -> int:
    return size_of([layer["w"] for layer in layers])


def halved_to(layers: Any, data: Any, size: int) -> Any:
    while (current := weights_of(layers)) > 2 * size:
        layers = by_magnitude(layers, data, current // 2)
    return by_magnitude(layers, data, size)


def residual(trimmed: Trimmed, data: Any) -> float:
    """How far the first layer's non-zeros are from stationary, relative to the strength."""
    weights = trimmed.params[0]["w"]
    slopes = jax.grad(loss)(trimmed.params, data)[0]["w"] / trimmed.strength + jnp.sign(weights)
    return float(jnp.sqrt(jnp.mean(slopes**2, where=weights != 0)))


def rows_of(seed: int, X: Any, y: Any, allowance: float, limits: list[int]) -> Iterator[list[str]]:
    data, rng = (X[:TRAINING_ROWS], y[:TRAINING_ROWS]), np.random.default_rng(seed)
    start = [
        {"w": jnp.asarray(rng.normal(0, (2 / m) ** 0.5, (m, n))), "b": jnp.zeros(n)}
        for m, n in itertools.pairwise(WIDTHS)
    ]

    def row(title: str, seconds: float, layers: Any, error: str = "–") -> list[str]:
        accuracy = 100 * np.mean(logits(layers, X[TRAINING_ROWS:]).argmax(1) == y[TRAINING_ROWS:])
        counts = ", ".join(str(np.count_nonzero(layer["w"])) for layer in layers)
        factor = f"{optax.tree.size(layers) / size_of(layers):.0f}×"
        return [title, str(seed), counts, factor, f"{accuracy:.1f}", error, f"{seconds:.0f}"]

    def run(method: Any, *arguments: Any, **options: Any) -> tuple[float, Any]:
        return timed(lambda: jax.block_until_ready(method(*arguments, **options)))

    seconds, dense = run(train, start, data, 20, [{"w": True, "b": True}] * len(start))
    yield row("Dense", seconds, dense)
    seconds, sparse = run(deep_trim, loss, dense, data, allowance)
    yield row("Deep-Trim", seconds, sparse.params, f"{residual(sparse, data):.2f}")
    for limit in limits:
        seconds, rough = run(deep_trim, loss, dense, data, allowance, max_steps=limit)
        yield row(
            f"… with `max_steps={limit}`", seconds, rough.params, f"{residual(rough, data):.2f}"
        )
    yield row("Magnitude pruning", *run(halved_to, dense, data, weights_of(sparse.params)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Held-out accuracy against non-zeros, on MNIST.")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--allowance", type=float, default=0.02)
    parser.add_argument("--max-steps", nargs="*", type=int, default=[], help="to compare with")
    options = parser.parse_args()
    try:
        X, y = digits()
    except MissingData as reason:
        sys.exit(f"Skipped: {reason}")
    by_method = defaultdict(list)
    for seed in options.seeds:
        for row in rows_of(seed, X, y, options.allowance, options.max_steps):
            print(*row, f"(CPU so far: {time.process_time():.0f} s)", file=sys.stderr)
            by_method[row[0]].append(row)
    print(markdown(HEADER, list(itertools.chain(*by_method.values()))))


if __name__ == "__main__":
    main()
