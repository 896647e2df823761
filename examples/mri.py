"""Reconstruct an MRI scan from a third of k-space, and plot it in mri.png.

A scanner measures lines of the image's Fourier transform, which is called k-space. Total variation
fills in the lines that it skipped. The head is a phantom of ellipses, with a smooth complex phase.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxprox as jp

SIDE = 128
ELLIPSES = [  # brightness, centre, half-axes
    (1.0, 0, 0, 0.9, 0.7),
    (-0.6, 0, 0, 0.83, 0.64),
    (-0.3, -0.05, 0.2, 0.35, 0.1),
    (-0.3, -0.05, -0.2, 0.3, 0.13),
    (0.3, -0.5, 0, 0.15, 0.2),
    (0.4, 0.55, 0.1, 0.05, 0.08),
]

rng = np.random.default_rng(0)
v, u = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
head = sum(a * (((v - p) / r) ** 2 + ((u - q) / s) ** 2 < 1) for a, p, q, r, s in ELLIPSES)
lines = rng.random((SIDE, 1)) < 0.15 + np.exp(-12 * abs(np.fft.fftfreq(SIDE)[:, None]))
scanner = jp.linalg.LinearOperator(
    lambda x: lines * jnp.fft.fft2(x, norm="ortho"), (head.shape, head.shape)
)
samples = scanner @ (head * np.exp(0.5j * u) + 0.01 * rng.normal(size=head.shape))

variation = jp.penalties.TotalVariation(0.005 / head.size, axes=(0, 1), isotropic=True)
solution = jp.minimize(jp.losses.Squared(scanner, samples), variation)

figure = Figure(figsize=(10, 3.6), layout="constrained")
images = {"head": head, "zeros for the rest": scanner.H @ samples, "total variation": solution.x}
for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    axes.imshow(abs(image), cmap="gray", vmin=0, vmax=1)
    axes.set(title=name, xticks=[], yticks=[])
    if image is not head:
        print(f"{name}: error {np.sqrt(np.mean((abs(image) - head) ** 2)):.4f}")
figure.savefig("mri.png")
