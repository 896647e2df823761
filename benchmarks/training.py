"""The cost of training steps: `python -m benchmarks.training --help`."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from benchmarks.report import markdown
from benchmarks.timing import timed
from jaxprox import optim, penalties
from jaxprox.models.extreme import InnerProductIndex, candidate_loss_and_grads

CLASSES, DIMENSIONS, BATCH = 100_000, 128, 128
FAMILY, NOISE, SCALE = 20, 0.7, 8.0
CANDIDATES, SAMPLED, REFRESH_EVERY = 8, 1000, 200
RATE = 0.5 * BATCH / SCALE

Step = Callable[[Any, jax.Array, jax.Array, jax.Array], Any]


def adam_steps() -> str:
    """The update alone, without a gradient to hide behind."""
    rng, rows = np.random.default_rng(0), []
    optimizers = {
        "`optax.adam`": optax.adam(1e-3),
        "`prox_adam`, l1": optim.prox_adam(1e-3, penalties.L1(1e-4)),
        "`prox_adam`, rows as groups": optim.prox_adam(1e-3, [penalties.GroupL2(1e-4, None)] * 4),
    }

    def step(optimizer: Any, params: Any, state: Any, grads: Any) -> Any:
        updates, state = optimizer.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    for width in (256, 2048):
        grads = [jnp.asarray(rng.normal(size=(width, width))) for _ in range(4)]
        runs, best = {}, dict.fromkeys(optimizers, np.inf)
        for name, optimizer in optimizers.items():
            compiled = jax.jit(partial(step, optimizer), donate_argnums=(0, 1))
            runs[name] = compiled, (jax.tree.map(jnp.copy, grads), optimizer.init(grads))
        for _ in range(40):
            for name, (compiled, carry) in runs.items():
                seconds, carry = timed(
                    lambda f=compiled, c=carry, g=grads: jax.block_until_ready(f(*c, g))
                )
                runs[name], best[name] = (compiled, carry), min(best[name], seconds)
        base = best["`optax.adam`"]
        rows += [
            [str(4 * width**2), n, f"{1e3 * t:.3g}", f"{t / base:.2f}×"] for n, t in best.items()
        ]
    return markdown(["Parameters", "Optimiser", "ms", "Over Adam"], rows)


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


def cross_entropy(weights: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(x @ weights.T, y).mean()


# Each step also gives the gradient in the features, which a network would need.


def exact(weights: Any, x: jax.Array, y: jax.Array, key: jax.Array) -> Any:
    gradient, by_feature = jax.grad(cross_entropy, (0, 1))(weights, x, y)
    return weights - RATE * gradient, by_feature


def sampled(weights: Any, x: jax.Array, y: jax.Array, key: jax.Array) -> Any:
    classes = jnp.concatenate([y, jax.random.randint(key, (SAMPLED,), 0, CLASSES)])

    def loss(rows: jax.Array, x: jax.Array) -> jax.Array:
        true = jnp.sum(x * rows[:BATCH], axis=1)
        others = x @ rows[BATCH:].T + jnp.log(CLASSES / SAMPLED)
        others = jnp.where(classes[BATCH:] == y[:, None], -jnp.inf, others)
        return jnp.mean(jnp.logaddexp(true, jax.nn.logsumexp(others, axis=1)) - true)

    gradient, by_feature = jax.grad(loss, (0, 1))(weights[classes], x)
    return weights.at[classes].add(-RATE * gradient), by_feature


def searched(index: Any, weights: Any, x: jax.Array, y: jax.Array, key: jax.Array) -> Any:
    candidates = index.search(weights, x, CANDIDATES)[1]
    _, (rows, by_feature) = candidate_loss_and_grads(weights, x, y, candidates)
    return rows.added_to(weights, -RATE), by_feature


def race(step: Any, blocks: int | None, truth: jax.Array, seconds: float) -> tuple[Any, float]:
    """Points `(time, accuracy)`, and the time of a step with its share of the index's upkeep."""

    @partial(jax.jit, donate_argnums=0)
    def advance(weights: jax.Array, index: Any, truth: jax.Array, number: int) -> Any:
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(1), number))
        x, y = draw(truth, first, BATCH)
        return (partial(step, index) if blocks else step)(weights, x, y, second)

    weights, (x_test, y_test) = jnp.zeros_like(truth), draw(truth, jax.random.key(2), 1000)
    index = InnerProductIndex(weights, blocks).refreshed(weights) if blocks else None
    jax.block_until_ready(advance(jnp.copy(weights), index, truth, 0))
    points, spent, number = [(0.0, 0.0)], 0.0, 0
    while spent < seconds:
        start = time.perf_counter()
        for _ in range(REFRESH_EVERY if blocks else 10):
            weights, number = advance(weights, index, truth, number)[0], number + 1
        index = index and index.refreshed(weights)
        jax.block_until_ready((weights, index))
        spent += time.perf_counter() - start
        if spent >= min(points[-1][0] + seconds / 8, seconds):
            points.append((spent, 100 * np.mean(np.argmax(x_test @ weights.T, 1) == y_test)))
    return points, spent / number


def huge_output(seconds: float, plot: Path) -> str:
    methods = {
        "Exact": (exact, None),
        "Sampled softmax": (sampled, None),
        "Plain search": (searched, 1),
        "Decomposed search, 4 blocks": (searched, 4),
    }
    truth, rows, base = identities(jax.random.key(0)), [], None
    axes = plt.figure(figsize=(6, 3.6), layout="constrained").subplots()
    for name, method in methods.items():
        points, each = race(*method, truth, seconds)
        base = base or each
        axes.plot(*zip(*points, strict=True), ".-", label=name)
        rows.append([name, f"{1e3 * each:.3g}", f"{base / each:.1f}×", f"{points[-1][1]:.1f}"])
        print(*rows[-1], file=sys.stderr)
    axes.set(xlabel="seconds of training", ylabel="held-out accuracy, %")
    axes.legend()
    plt.savefig(plot, dpi=110)
    return markdown(["Loss", "ms a step", "Faster by", "Last accuracy"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="prox_adam, and losses over 100000 classes.")
    parser.add_argument("part", choices=["adam", "search"])
    parser.add_argument("--seconds", type=float, default=40, help="of training, for each loss")
    parser.add_argument("--plot", type=Path, default=Path("search.png"))
    options = parser.parse_args()
    print(adam_steps() if options.part == "adam" else huge_output(options.seconds, options.plot))


if __name__ == "__main__":
    main()
