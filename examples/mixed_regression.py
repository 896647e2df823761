"""Untangle four polynomials of degree six from unlabelled points, and draw them in curves.png."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxprox.models.latent import mix_lasso

jax.config.update("jax_enable_x64", True)
rng, grid = np.random.default_rng(0), np.linspace(-1, 1, 200)
polynomials, x = rng.uniform(-4, 4, (4, 7)), rng.uniform(-1, 1, 600)
y = np.sum(np.vander(x, 7) * polynomials[rng.integers(4, size=600)], axis=1)
y += 0.1 * rng.normal(size=600)

model = mix_lasso(x[:, None], y, 4, key=jax.random.key(0), kernel=lambda A, B: (A @ B.T + 1) ** 6)
found, true = model.predict(grid[:, None]), np.vander(grid, 7) @ polynomials.T
errors = np.sqrt(np.mean((found[:, :, None] - true[:, None]) ** 2, axis=0)).min(axis=0)
print(f"largest error of a curve: {errors.max():.3f}")

figure = Figure(figsize=(8, 3.2), layout="constrained")
before, after = figure.subplots(1, 2, sharey=True)
before.scatter(x, y, s=5, color="grey")
after.plot(grid, found, linewidth=1)
after.scatter(x, y, s=5, color=[f"C{k}" for k in model.Z.argmax(axis=1)])
before.set_title("data")
after.set_title("MixLasso")
figure.savefig("curves.png", dpi=100)
