"""Fill in a matrix of rank 3 from a third of its entries, and plot it in completion.png."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxprox as jp


def misfit(matrix, rows, columns, values):
    return jnp.sum((matrix[rows, columns] - values) ** 2) / 2


jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
truth = sum(
    np.outer(np.sin(k * np.linspace(0, 5, 60)), np.cos(k * np.linspace(0, 7, 80)))
    for k in (1, 2, 3)
)
noisy, lot = truth + 0.05 * rng.normal(size=truth.shape), rng.random(truth.shape)
seen, held_out = lot < 0.3, (lot >= 0.3) & (lot < 1 / 3)

fits = jp.path(
    misfit,
    jp.penalties.Nuclear(1.0),
    x0=np.zeros_like(truth),
    args=(*np.nonzero(seen), noisy[seen]),
    num_strengths=12,
)
best = np.argmin(((fits.x - noisy)[:, held_out] ** 2).sum(axis=1))
completed, unseen = fits.x[best], ~seen & ~held_out
error = np.linalg.norm((completed - truth)[unseen]) / np.linalg.norm(truth[unseen])
print(f"relative error on the unseen entries {error:.3f}")
print("largest singular values", *np.linalg.svd(completed, compute_uv=False)[:5].round(1))

figure = Figure(figsize=(10, 3), layout="constrained")
shown = {"truth": truth, "seen": np.where(seen, noisy, np.nan), "completed": completed}
for axes, (name, matrix) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    axes.imshow(matrix, vmin=-2.5, vmax=2.5, cmap="RdBu")
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("completion.png")
