"""Sharpen a blurred and noisy photograph with total variation, and plot it in deblurred.png."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

import jaxprox as jp

photo = load_sample_image("china.jpg")[80:336, 60:316].mean(axis=2) / 255
down, across = np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256)[None]
spectrum = np.exp(-2 * (1.5 * np.pi) ** 2 * (down**2 + across**2))  # of a Gaussian, 1.5 pixels wide
blur = jp.linalg.LinearOperator(
    lambda x: jnp.fft.irfft2(spectrum * jnp.fft.rfft2(x)), (photo.shape, photo.shape)
)
blurred = blur @ photo + 0.01 * np.random.default_rng(0).normal(size=photo.shape)

variation = jp.penalties.TotalVariation(3e-4 / photo.size, axes=(0, 1), isotropic=True)
solution = jp.minimize(
    jp.losses.Squared(blur, blurred), variation + jp.penalties.Box(0, 1), blurred
)

figure = Figure(figsize=(10, 3.6), layout="constrained")
images = {"photograph": photo, "blurred": blurred, "restored": solution.x}
for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=name, xticks=[], yticks=[])
    if image is not photo:
        print(f"{name}: error {np.sqrt(np.mean((image - photo) ** 2)):.4f}")
figure.savefig("deblurred.png")
