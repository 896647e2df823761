"""Recover a signal from a quarter as many measurements, and plot it in tree.png.

A jump excites a Haar wavelet at every scale, so the non-zero coefficients form a rooted subtree.
The tree norm knows that, and the l1 norm does not.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxprox as jp

SIZE = 512

jax.config.update("jax_enable_x64", True)
wavelets = np.ones((1, 1))
while len(wavelets) < SIZE:
    wavelets = np.vstack([np.kron(wavelets, [1, 1]), np.kron(np.eye(len(wavelets)), [1, -1])])
    wavelets /= np.sqrt(2)
parents = np.r_[-1, np.arange(1, SIZE) // 2]

rng = np.random.default_rng(0)
signal = np.repeat([0, 2, -1, 1, 3, 0.5, -2], [45, 70, 91, 37, 110, 88, 71])
sensing = rng.normal(size=(SIZE // 4, SIZE))
loss = jp.losses.Squared(sensing @ wavelets.T, sensing @ signal + 3 * rng.normal(size=SIZE // 4))

figure = Figure(figsize=(9, 4), layout="constrained")
axes = figure.add_subplot()
axes.plot(signal, "k", linewidth=3, label="signal")
for name, penalty in (("l1", jp.penalties.L1(1.0)), ("tree", jp.penalties.TreeNorm(1.0, parents))):
    estimates = jp.path(loss, penalty, np.geomspace(1, 0.03, 12)).x @ wavelets
    errors = np.linalg.norm(estimates - signal, axis=1) / np.linalg.norm(signal)
    print(f"{name}: relative error at its best strength {errors.min():.3f}")
    axes.plot(estimates[errors.argmin()], linewidth=1, label=name)
axes.legend()
figure.savefig("tree.png")
