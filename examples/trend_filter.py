"""Find the broken line behind a noisy series, and plot it in trend.png.

The l1 norm of second differences makes most of them zero, so the slope changes at few points.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
days = np.arange(1000)
trend = np.interp(days, [0, 200, 450, 600, 850, 1000], [0, 4, 1, 5, 4, 0])
series = trend + np.random.default_rng(0).normal(size=1000)

loss = jp.losses.Squared(scipy.sparse.eye_array(1000), series)
kinks = jp.penalties.Composed(jp.penalties.L1(1.0), lambda x: jnp.diff(x, 2))
fits = jp.path(loss, kinks, [30, 0.5, 0.005])

figure = Figure(figsize=(9, 4), layout="constrained")
axes = figure.add_subplot(xlabel="day")
axes.plot(series, ".", color="lightgray")
for strength, x in zip(fits.strengths, fits.x, strict=True):
    axes.plot(x, label=f"strength {strength:g}")
axes.legend()
figure.savefig("trend.png")
for name, x in {"series": series, "trend filter": fits.x[1]}.items():
    print(f"{name}: error {np.std(x - trend):.3f}")
