"""Tune one l1 weight per feature by gradient descent on a validation loss; plot it in weights.png.

Five of 100 features matter. The weights learn to spare them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = rng.normal(size=(2200, 100))
y = X[:, :5] @ [3, -2, 2, -1, 1] + rng.normal(size=len(X))
training, validation, test = map(jp.losses.Squared, np.split(X, [60, 200]), np.split(y, [60, 200]))


def fit(log_weights: Array) -> Array:
    return jp.minimize(training, jp.penalties.L1(0.2, jnp.exp(log_weights))).x


@jax.jit
def descend(log_weights: Array) -> tuple[Array, Array]:
    def score(log_weights: Array) -> tuple[Array, Array]:
        x = fit(log_weights)
        return validation(x), x

    gradient, x = jax.grad(score, has_aux=True)(log_weights)
    return log_weights - 2 * gradient, jnp.stack([validation(x), test(x)])


log_weights, losses = jnp.zeros(100), []
for _ in range(50):
    log_weights, current = descend(log_weights)
    losses.append(current)
print(f"test loss with equal weights: {losses[0][1]:.3f}")
print(f"test loss with tuned weights: {losses[-1][1]:.3f}")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(losses, label=["validation", "test"])
left.set(xlabel="step", ylabel="loss")
left.legend()
right.bar(range(100), jnp.exp(log_weights))
right.set(xlabel="feature", ylabel="weight")
figure.savefig("weights.png")
