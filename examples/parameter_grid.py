"""Search an elastic net's two parameters with nested `vmap`, and plot the grid in grid.png."""

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
X, y = load_breast_cancer(return_X_y=True)
X = scale(X)
training = jp.losses.Logistic(X[::2], y[::2])
validation = jp.losses.Logistic(X[1::2], y[1::2])


def score(strength: Array, l1_ratio: Array) -> tuple[Array, Array]:
    solution = jp.minimize(training, jp.penalties.ElasticNet(strength, l1_ratio))
    return validation(solution.x), solution.converged


strengths, ratios = np.geomspace(1e-3, 0.3, 24), np.linspace(0, 1, 11)
scores, converged = jax.jit(jax.vmap(jax.vmap(score, (0, None)), (None, 0)))(strengths, ratios)
row, column = np.unravel_index(scores.argmin(), scores.shape)
print(f"{converged.sum()} of {converged.size} fits converged")
print(f"strength {strengths[column]:.4f} and l1_ratio {ratios[row]:.1f} score {scores.min():.4f}")

figure = Figure(layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="strength", ylabel="l1_ratio")
figure.colorbar(axes.contourf(strengths, ratios, scores, 20), label="validation loss")
axes.plot(strengths[column], ratios[row], "w*", markersize=14, clip_on=False)
figure.savefig("grid.png")
