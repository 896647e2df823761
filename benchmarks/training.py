"""The cost of a step of `prox_adam`: `python -m benchmarks.training`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.report import markdown
from benchmarks.timing import timed
from jaxprox import optim, penalties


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


if __name__ == "__main__":
    print(adam_steps())
