"""Denoise an image by MAP inference into denoised.png, then train a chain and a pairwise model."""

import numpy as np
from matplotlib.figure import Figure

from jaxprox.models.structured import FactorGraph, Factors, fit_chain, fit_pairwise, map_inference

rng = np.random.default_rng(0)

# Each pixel has one of three grey levels, and neighbours pay for differing.
i, j = np.indices((40, 40))
truth = (np.hypot(i - 16, j - 16) < 11).astype(int) + ((i > 14) & (j > 18))
noisy, pixels = truth + 0.6 * rng.normal(size=truth.shape), 40 * i + j
neighbours = np.vstack([np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (pixels, pixels.T)])
unary = (noisy.reshape(-1, 1) - np.arange(3)) ** 2
found = map_inference(FactorGraph(unary, Factors(neighbours, 1 - np.eye(3))))
denoised = found.assignment.reshape(truth.shape)
print(f"pixels wrong: {np.mean(unary.argmin(1) != truth.ravel()):.3f} alone, ", end="")
print(f"{np.mean(denoised != truth):.3f} together")
figure = Figure(figsize=(9, 3.3), layout="constrained")
for axes, title, image in zip(
    figure.subplots(1, 3), ("truth", "noisy", "MAP"), (truth, noisy, denoised), strict=True
):
    axes.imshow(image, "gray", vmin=-0.5, vmax=2.5)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("denoised.png")

# Sequences that count 0, 1, 2, 0, … from any start, seen through noise.
lengths = rng.integers(3, 12, 100)
y = np.concatenate([(rng.integers(3) + np.arange(length)) % 3 for length in lengths])
X, X_new = np.eye(3)[y] + 0.7 * rng.normal(size=(2, y.size, 3))
labelled = fit_chain(X, y, lengths).predict(X_new, lengths)
print(f"positions wrong: {np.mean(X_new.argmax(1) != y):.3f} alone, ", end="")
print(f"{np.mean(labelled != y):.3f} together")

# Each row has one of four labels, and only the first three show in the features.
Y = np.eye(4, dtype=bool)[rng.integers(4, size=300)]
X, X_new = Y[:, :3] + 0.25 * rng.normal(size=(2, 300, 3))
alone, together = (fit_pairwise(X, Y, pairs=pairs).predict(X_new) for pairs in ([], None))
print(f"rows wrong: {np.mean((alone != Y).any(1)):.3f} alone, ", end="")
print(f"{np.mean((together != Y).any(1)):.3f} together")
