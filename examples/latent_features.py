"""Find the four shapes that a set of noisy images is made of, and draw them in features.png."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxprox.models.latent import latent_feature_lasso

rng, (i, j) = np.random.default_rng(0), np.indices((12, 12))
ring = abs(np.hypot(i - 5.5, j - 5.5) - 4) < 0.8
shapes = np.array([ring, abs(i - j) < 1, (i == 3) | (j == 8), (i > 7) & (j < 4)], float)
present = rng.random((200, 4)) < 0.5
images = present @ shapes.reshape(4, -1) + 0.3 * rng.normal(size=(200, 144))

model = latent_feature_lasso(images, 4, key=jax.random.key(0))
agreement = np.mean(model.Z[:, :, None] == present[:, None], axis=0).max(axis=0).mean()
print(f"share of assignments right: {agreement:.3f}")

figure = Figure(figsize=(7, 3.8), layout="constrained")
for row, title, pictures in zip(
    figure.subplots(2, 4), ("data", "found"), (images[:4], model.W), strict=True
):
    row[0].set_ylabel(title)
    for axes, picture in zip(row, pictures, strict=True):
        axes.imshow(picture.reshape(12, 12), "gray")
        axes.set(xticks=[], yticks=[])
figure.savefig("features.png")
