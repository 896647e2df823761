"""Recover 200 spikes among 65536 entries from 4096 cosine coefficients, and plot spikes.png.

The sensing matrix would take 2 GB. Its products take a fast transform, so it is never formed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct, idct
from matplotlib.figure import Figure

import jaxprox as jp

SIZE, MEASUREMENTS, SPIKES = 2**16, 2**12, 200


def measure(x, rows):
    return dct(x, norm="ortho")[rows]


def spread(r, rows):
    return idct(jnp.zeros(SIZE).at[rows].set(r), norm="ortho")


jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
signal = np.zeros(SIZE)
signal[rng.choice(SIZE, SPIKES, replace=False)] = rng.choice([-1, 1], SPIKES)
rows = rng.choice(SIZE, MEASUREMENTS, replace=False)
X = jp.linalg.LinearOperator(measure, (MEASUREMENTS, SIZE), rmatvec=spread, args=(rows,))
y = X.matvec(signal) + 0.002 * rng.normal(size=MEASUREMENTS)

loss, strength = jp.losses.Squared(X, y), 0.03 * abs(X.rmatvec(y)).max() / MEASUREMENTS
for solver in (jp.solvers.FISTA(), jp.solvers.SpaRSA(), jp.solvers.Continuation()):
    solution = jp.minimize(loss, jp.penalties.L1(strength), solver=solver)
    print(f"{type(solver).__name__}: {solution.num_steps} steps")

# The penalty shrinks the spikes. Least squares on the support undoes that.
support_only = jp.penalties.L1(1.0, np.where(solution.x != 0, 0, np.inf))
refit = jp.minimize(loss, support_only, solution.x, solver=jp.solvers.NonlinearCG()).x
for name, x in (("lasso", solution.x), ("refit", refit)):
    print(f"{name}: relative error {np.linalg.norm(x - signal) / np.linalg.norm(signal):.3f}")

figure = Figure(figsize=(9, 5), layout="constrained")
shown = {"signal": signal, "least-norm solution": X.rmatvec(y), "lasso, refitted": refit}
for axes, (name, x) in zip(figure.subplots(3, sharex=True), shown.items(), strict=True):
    axes.plot(x, linewidth=0.5)
    axes.set(title=name, ylim=(-1.2, 1.2))
figure.savefig("spikes.png")
