"""A step of `prox_adam`, and a fit to a mapped file: `python -m benchmarks.training`."""

import ctypes
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from jaxprox import losses, minimize, optim, penalties


def adam_steps() -> str:
    """The update alone, without a gradient to hide behind."""
    rng, rows = np.random.default_rng(0), []
    optimizers = {
        "`optax.adam`": optax.adam(1e-3),
        "`prox_adam`, l1": optim.prox_adam(1e-3, penalties.L1(1e-4)),
        "`prox_adam`, rows as groups": optim.prox_adam(1e-3, penalties.GroupL2(1e-4, axis=1)),
        "`prox_adam`, columns as groups": optim.prox_adam(1e-3, penalties.GroupL2(1e-4, axis=0)),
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


def mapped_file(n: int = 20_000, p: int = 25_000) -> str:
    """A lasso on 2 GB of float32. The system's cache of the file does not count as memory."""
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(f"{folder}/X.npy", "w+", np.float32, (n, p))
        for block in np.array_split(X, 40):
            rng.standard_normal(dtype=np.float32, out=block)
        X.flush()
        y = X[:, :200] @ rng.normal(size=200) + 3 * rng.normal(size=n)
        penalty = penalties.L1(0.05)
        for title, make in {
            "Mapped": lambda: np.load(X.filename, "r"),
            "In memory": lambda: jnp.array(X),
        }.items():
            data = make()

            def fit(data: Any = data) -> None:
                assert minimize(losses.Squared(data, y, fit_intercept=True), penalty).converged

            seconds = fastest(fit, budget=4)
            rows.append([title, f"{seconds:.2f}", f"{anonymous_megabytes(fit):.0f}"])
    return markdown(["X", "Seconds", "Further memory (MB)"], rows)


def anonymous_megabytes(call: Callable[[], Any]) -> float:
    """The peak, by sampling. Linux keeps a high-water mark only of all pages, files included."""

    def now() -> float:
        return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 1024

    ctypes.CDLL("libc.so.6").malloc_trim(0)
    with ThreadPoolExecutor(1) as pool:
        before, running, peak = now(), pool.submit(call), 0.0
        while wait([running], timeout=0.002).not_done:
            peak = max(peak, now() - before)
        running.result()
    return peak


if __name__ == "__main__":
    print(adam_steps())
    print(mapped_file())
