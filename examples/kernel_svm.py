"""Solve the dual of a kernel SVM, and plot its boundary in svm.png.

The weights lie in a box and meet one equation. That equation's multiplier is the intercept.
"""

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import rbf_kernel

import jaxprox as jp

C, GAMMA = 3.0, 1.0

jax.config.update("jax_enable_x64", True)
points, labels = make_moons(300, noise=0.2, random_state=0)
kernel, y = rbf_kernel(points, gamma=GAMMA), 2.0 * labels - 1


def dual(weights):
    return (y * weights) @ kernel @ (y * weights) / 2 - weights.sum()


def solve(balance):
    constraints = jp.penalties.Box(0, C) + jp.penalties.LinearConstraint(y, balance, balance)
    solution = jp.minimize(dual, constraints, np.zeros(len(y)))
    return -solution.value, solution.x


intercept, weights = jax.grad(solve, has_aux=True)(0.0)
print(f"accuracy {np.mean(np.sign(kernel @ (y * weights) + intercept) == y):.3f}")

grid = np.mgrid[-1.7:2.7:200j, -1.2:1.7:200j]
scores = rbf_kernel(grid.reshape(2, -1).T, points, GAMMA) @ (y * weights) + intercept
figure = Figure(figsize=(7, 4.5), layout="constrained")
axes = figure.add_subplot(title="The large points are the support vectors")
axes.contour(*grid, scores.reshape(200, 200), [-1, 0, 1], colors="k", linestyles=[":", "-", ":"])
axes.scatter(*points.T, np.where(weights > 0, 45, 8), labels, cmap="coolwarm")
figure.savefig("svm.png")
