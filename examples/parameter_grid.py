"""Fit strengths × mixing ratios × classes in one call, and plot the grid in grid.png."""

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
pixels, digits = load_digits(return_X_y=True)
X, held_out = pixels[::2] / 16, pixels[1::2] / 16
classes = digits[::2] == np.arange(10)[:, None]  # each digit against the rest


def fit(strength: Array, l1_ratio: Array, y: Array) -> tuple[Array, Array]:
    loss = jp.losses.Logistic(X, y, fit_intercept=True)
    solution = jp.minimize(loss, jp.penalties.ElasticNet(strength, l1_ratio))
    return held_out @ solution.x + loss.intercept(solution.x), solution.converged


over_classes = jax.vmap(fit, (None, None, 0))
over_grid = jax.vmap(jax.vmap(over_classes, (0, None, None)), (None, 0, None))
strengths, ratios = np.geomspace(1e-5, 0.03, 16), np.linspace(0, 1, 6)
scores, converged = jax.jit(over_grid)(strengths, ratios, classes)

accuracy = np.mean(np.argmax(scores, axis=2) == digits[1::2], axis=-1)
row, column = np.unravel_index(accuracy.argmax(), accuracy.shape)
print(f"{converged.sum()} of {converged.size} fits converged")
print(f"strength {strengths[column]:.5f}, l1_ratio {ratios[row]:.1f}: {accuracy.max():.1%} correct")

figure = Figure(layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="strength", ylabel="l1_ratio")
figure.colorbar(axes.contourf(strengths, ratios, accuracy, 20), label="held-out accuracy")
axes.plot(strengths[column], ratios[row], "k*", markersize=14, clip_on=False)
figure.savefig("grid.png")
