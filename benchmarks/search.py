"""Plain and decomposed search among many classes: `python -m benchmarks.search --help`.

The set-up is that of Yan's §3.3.3 and §3.3.4, on generated embeddings.
"""

import argparse
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from jaxprox.models.extreme import InnerProductIndex, RowGradient, candidate_loss_and_grads

CLASSES, DIMENSIONS, BATCH, BLOCKS = 20_000, 128, 128, 8
FAMILY, NOISE, SCALE = 20, 0.7, 8.0
RETRIEVED, CANDIDATES = CLASSES // 100, 16
STEPS_PER_EPOCH, REFRESH_EVERY, RATE = 780, 130, 0.25 * BATCH / SCALE  # five rows a class

# The blocks of the index, and the options of the loss.
METHODS: dict[str, tuple[int | None, dict[str, int]]] = {
    "Exact": (None, {}),
    "Plain search": (1, {}),
    "Decomposed, 1 round": (BLOCKS, {"num_blocks": BLOCKS}),
    "Decomposed, 4 rounds": (BLOCKS, {"num_blocks": BLOCKS, "rounds": 4}),
    "Decomposed, best messages": (BLOCKS, {}),
}


def unit(rows: jax.Array) -> jax.Array:
    return rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)


def identities(key: jax.Array) -> jax.Array:
    """Directions in families of look-alikes, as the embeddings of faces have."""
    shared, own = jax.random.normal(key, (2, CLASSES, DIMENSIONS))
    return unit(shared[jnp.arange(CLASSES) // FAMILY] + 0.5 * own)


def draw(truth: jax.Array, key: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    first, second = jax.random.split(key)
    labels = jax.random.randint(first, (size,), 0, CLASSES)
    noise = NOISE * unit(jax.random.normal(second, (size, DIMENSIONS)))
    return SCALE * unit(truth[labels] + noise), labels


def nominees(index: Any, weights: Any, x: Any, retrieved: int = RETRIEVED) -> jax.Array:
    """Without an index it scores every class. The loss depends only on the best few."""
    if index is None:
        return jax.lax.top_k(x @ weights.T, 4 * CANDIDATES)[1]
    return index.search(weights, x, CANDIDATES, num_retrieved=retrieved)[1]


def gradient(
    index: Any, weights: Any, x: Any, y: Any, retrieved: int = RETRIEVED, **options: int
) -> Any:
    found = nominees(index, weights, x, retrieved)
    return candidate_loss_and_grads(weights, x, y, found, loss="max_margin", **options)[1][0]


def searched(weights: Any, index: Any, x: Any, y: Any, key: Any, **options: int) -> Any:
    return gradient(index, weights, x, y, **options)


def sampled(weights: Any, index: Any, x: Any, y: Any, key: Any) -> Any:
    """A softmax over a hundredth of the classes, which the batch shares."""
    classes = jnp.concatenate([y, jax.random.randint(key, (RETRIEVED,), 0, CLASSES)])

    def loss(rows: jax.Array) -> jax.Array:
        true = jnp.sum(x * rows[:BATCH], axis=1)
        others = x @ rows[BATCH:].T + jnp.log(CLASSES / RETRIEVED)
        others = jnp.where(classes[BATCH:] == y[:, None], -jnp.inf, others)
        return jnp.mean(jnp.logaddexp(true, jax.nn.logsumexp(others, axis=1)) - true)

    return RowGradient(classes, jax.grad(loss)(weights[classes]))


def train(step: Any, blocks: int | None, weights: Any, truth: Any, epochs: range) -> Any:
    """The weights and the seconds so far after each epoch `t`, whose step is `RATE / (1 + t)`."""

    @partial(jax.jit, donate_argnums=0)
    def advance(weights: jax.Array, index: Any, truth: jax.Array, first: int) -> Any:
        def one(number: Any, weights: jax.Array) -> Any:
            x, y = draw(
                truth, jax.random.fold_in(jax.random.key(1), number % STEPS_PER_EPOCH), BATCH
            )
            rate = RATE / (1 + number // STEPS_PER_EPOCH)
            return step(weights, index, x, y, jax.random.key(number)).added_to(weights, -rate)

        weights = jax.lax.fori_loop(first, first + REFRESH_EVERY, one, weights)
        return weights, index and index.refreshed(weights)

    index, spent = blocks and InnerProductIndex(weights, blocks), 0.0
    compiled = advance.lower(weights := jnp.copy(weights), index, truth, 0).compile()
    for epoch in epochs:
        for first in range(epoch * STEPS_PER_EPOCH, (epoch + 1) * STEPS_PER_EPOCH, REFRESH_EVERY):
            run = partial(compiled, weights, index, truth, first)
            seconds, (weights, index) = timed(lambda run=run: jax.block_until_ready(run()))
            spent += seconds
        yield weights, spent


def approximations(weights: Any, truth: Any) -> str:
    """The plain search also gets enough classes to take as long as the decomposed one."""
    x, y = draw(truth, jax.random.key(3), 4 * BATCH)
    best, zeros, rows = nominees(None, weights, x)[:, :5], jnp.zeros_like(weights), []
    exact = gradient(None, weights, x, y).added_to(zeros)
    cases = [(name, RETRIEVED) for name in list(METHODS)[1:]]
    for name, retrieved in [*cases, *(("Plain search", k * RETRIEVED) for k in (2, 4, 8))]:
        blocks, options = METHODS[name]
        index = InnerProductIndex(weights, blocks)
        recall = (nominees(index, weights, x, retrieved)[:, :, None] == best[:, None]).any(axis=1)
        found = partial(
            jax.jit(partial(gradient, retrieved=retrieved, **options)), index, weights, x, y
        )
        error = np.linalg.norm(found().added_to(zeros) - exact) / np.linalg.norm(exact)
        seconds = fastest(lambda found=found: jax.block_until_ready(found()), 1)
        figures = f"{100 * recall.mean():.1f}", f"{error:.2f}", f"{1e6 * seconds / len(x):.0f}"
        rows.append([name, str(retrieved), *figures])
    return markdown(
        ["Method", "Retrieved", "Recall of the best 5, %", "Gradient error", "µs a row"], rows
    )


def unclustered(classes: int = 100_000) -> str:
    """Searches among directions that are drawn independently, each at several depths."""
    keys, rows = jax.random.split(jax.random.key(4)), []
    weights = unit(jax.random.normal(keys[0], (classes, DIMENSIONS)))
    x = unit(
        weights[: 4 * BATCH] + NOISE * unit(jax.random.normal(keys[1], (4 * BATCH, DIMENSIONS)))
    )
    best = nominees(None, weights, x)[:, :5]
    for name, depths in {"Exact": [100], "Plain search": [1, 4, 16], "Decomposed": [1, 4]}.items():
        index = (
            None
            if name == "Exact"
            else InnerProductIndex(weights, 1 if "Plain" in name else BLOCKS)
        )
        for retrieved in (classes * percent // 100 for percent in depths):
            found = partial(jax.jit(partial(nominees, retrieved=retrieved)), index, weights, x)
            recall = 100 * (found()[:, :, None] == best[:, None]).any(axis=1).mean()
            seconds = fastest(lambda found=found: jax.block_until_ready(found()), 1)
            rows.append([name, str(retrieved), f"{recall:.1f}", f"{1e6 * seconds / len(x):.0f}"])
    return markdown(["Method", "Retrieved", "Recall of the best 5, %", "µs a row"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="The smoothed max-margin loss, in float32.")
    parser.add_argument("--epochs", type=int, default=2, help="after a sampled one")
    epochs = range(1, 1 + parser.parse_args().epochs)
    truth, rows = identities(jax.random.key(0)), []
    x, y = draw(truth, jax.random.key(2), 4000)
    warm = next(train(sampled, None, jnp.zeros_like(truth), truth, range(1)))[0]
    print(approximations(warm, truth), flush=True)
    steps = {
        name: (partial(searched, **options), blocks) for name, (blocks, options) in METHODS.items()
    }
    for name, (step, blocks) in {"Sampled softmax": (sampled, None), **steps}.items():
        points = (
            (np.mean(np.argmax(x @ w.T, 1) == y), t)
            for w, t in train(step, blocks, warm, truth, epochs)
        )
        rows.append([name, *(f"{100 * right:.1f}% in {t:.1f} s" for right, t in points)])
        print(*rows[-1], file=sys.stderr)
    print(f"After the warm start: {100 * np.mean(np.argmax(x @ warm.T, 1) == y):.1f}%")
    print(markdown(["Method", *(f"Epoch {k}" for k in epochs)], rows), end="\n\n")
    print(unclustered())


if __name__ == "__main__":
    main()
