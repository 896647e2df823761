"""Sums, linear maps and constraints: `python -m benchmarks.composite`.

`IMAGING_PYTHON` names the Python of an environment with scico and pyproximal, if this has none.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits, load_sample_image

import jaxprox as jp
from benchmarks import image_peers
from benchmarks.datasets import correlated
from benchmarks.report import Table, print_tables
from benchmarks.timing import fastest, peak_megabytes, timed
from benchmarks.worker import ACCURACY, LADDER
from jaxprox import linalg, losses, penalties

Solve = Callable[..., jp.Solution]
Peers = Callable[[jp.Solution], dict[str, float]]  # their seconds, given an accurate solution


def image_data(name: str, side: int) -> tuple[Any, Any]:
    """The measurements, and the blur's spectrum or the mask of k-space."""
    rng, photo = np.random.default_rng(0), load_sample_image("china.jpg").mean(axis=2) / 255
    image = np.pad(photo[100:356, 100:356], (0, max(side - 256, 0)), "symmetric")[:side, :side]
    down, across = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)[None]
    noise = rng.normal(size=(2, side, side))
    if name == "mri":  # a third of the lines, more of them near the centre
        mask = np.broadcast_to(rng.random((side, 1)) < 0.15 + np.exp(-10 * abs(down)), image.shape)
        y = mask * (np.fft.fft2(image, norm="ortho") + 0.01 * (noise[0] + 1j * noise[1]))
        return y.astype(np.complex64), mask.astype(np.float32)
    spectrum = np.exp(-2 * (1.5 * np.pi) ** 2 * (down**2 + across**2))
    y = (
        image_peers.measured(np, name, image, spectrum)
        + (0.1 if name == "denoise" else 0.02) * noise[0]
    )
    return y.astype(np.float32), spectrum.astype(np.float32)


def image_problem(name: str, y: Any, kernel: Any) -> tuple[Any, Any]:
    shapes, strength = (y.shape, y.shape), image_peers.STRENGTHS[name] / y.size
    forward = partial(image_peers.measured, jnp, name)
    A = linalg.LinearOperator(forward, shapes, args=(kernel,), dtype=y.dtype)
    variation = penalties.TotalVariation(strength, axes=(0, 1), isotropic=True)
    return losses.Squared(A, y), penalties.L1(strength) if name == "mri" else variation


def imaging(name: str) -> tuple[Solve, Peers]:
    y, kernel = image_data(name, 256)
    start = image_peers.back_projected(np, name, y, kernel)

    def peers(fit: jp.Solution) -> dict[str, float]:
        with jax.enable_x64(True):
            wide = y.astype(np.result_type(y, float))
            best = jp.minimize(*image_problem(name, wide, kernel.astype(float)), fit.x).x
        optimum, reached = (image_peers.objective(name, x, y, kernel) for x in (best, fit.x))
        assert reached <= optimum * (1 + image_peers.ACCURACY)
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := f"{folder}/job.npz", name=name, y=y, kernel=kernel, optimum=optimum)
            python = os.environ.get("IMAGING_PYTHON", sys.executable)
            return json.loads(subprocess.check_output([python, "-m", image_peers.__name__, file]))

    return partial(jp.minimize, *image_problem(name, y, kernel), start), peers


def beside_cvxpy(loss: Any, penalty: Any, pose: Callable[[Any, Any], Any]) -> tuple[Solve, Peers]:
    """A solver counts only its own time, not cvxpy's, at the loosest tolerance that serves."""

    def peers(fit: jp.Solution) -> dict[str, float]:
        import cvxpy as cp

        problem = cp.Problem(*pose(cp, cp.Variable(fit.x.shape)))
        options = {
            "CLARABEL": lambda tol: {"tol_gap_rel": tol, "tol_gap_abs": 0, "time_limit": 60},
            "SCS": lambda tol: {"eps_rel": tol, "eps_abs": tol / 100, "time_limit_secs": 10},
            "OSQP": lambda tol: {"eps_rel": tol, "eps_abs": tol / 100, "time_limit": 10},
        }
        found: dict[str, float] = {}
        for solver, settings in options.items():
            for tol in LADDER[3:8]:
                problem.solve(solver, warm_start=False, **settings(tol))
                seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
                if "optimal" not in problem.status or seconds > min(found.values(), default=np.inf):
                    break
                if abs(problem.objective.value / fit.value - 1) <= 2 * ACCURACY:
                    found[f"cvxpy, {solver}"] = seconds
                    break
        return found

    return partial(jp.minimize, loss, penalty), peers


def trend_filter(n: int = 10_000) -> tuple[Solve, Peers]:
    """As Kim, Koh, Boyd and Gorinevsky make it: a slope that changes with probability 0.01."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(-0.5, 0.5, n)[np.cumsum(rng.random(n) < 0.01)]
    y, strength = slopes.cumsum() + 20 * rng.normal(size=n), 5000 / n

    def pose(cp: Any, x: Any) -> Any:
        return [cp.Minimize(cp.sum_squares(x - y) / (2 * n) + strength * cp.norm1(cp.diff(x, 2)))]

    kinks = penalties.Composed(penalties.L1(strength), partial(jnp.diff, n=2))
    return beside_cvxpy(losses.Squared(scipy.sparse.eye_array(n), y), kinks, pose)


def zero_sum_lasso() -> tuple[Solve, Peers]:
    X, y = correlated(500, 5000)
    strength = 0.05 * abs(y @ X).max() / len(y)

    def pose(cp: Any, x: Any) -> Any:
        value = cp.sum_squares(X @ x - y) / (2 * len(y)) + strength * cp.norm1(x)
        return cp.Minimize(value), [cp.sum(x) == 0]

    penalty = penalties.L1(strength) + penalties.LinearConstraint(np.ones(5000), 0, 0)
    return beside_cvxpy(losses.Squared(X, y), penalty, pose)


def overlapping_groups(n: int = 500, p: int = 2000) -> tuple[Solve, Peers]:
    """Windows of ten columns, each sharing half with the next. SPAMS has only the max norm."""
    X, y = correlated(n, p)
    groups, strength = np.arange(0, p - 5, 5)[:, None] + np.arange(10), 0.1 * abs(y @ X).max() / n
    loss, penalty = losses.Squared(X, y), penalties.OverlappingGroups(strength, groups, norm="linf")

    def peers(fit: jp.Solution) -> dict[str, float]:
        import spams

        number = len(groups)
        members = np.ones(groups.size, bool), (groups.ravel(), np.arange(number).repeat(10))
        graph = {
            "eta_g": np.ones(number),
            "groups": scipy.sparse.csc_matrix((number, number), dtype=bool),
            "groups_var": scipy.sparse.csc_matrix(members),
        }
        data = np.asfortranarray(y[:, None]), np.asfortranarray(X), np.zeros((p, 1), order="F")
        options = {"loss": "square", "regul": "graph", "lambda1": n * strength, "it0": 10}

        def run(tol: float) -> Any:
            return spams.fistaGraph(*data, graph, tol=tol, max_it=10**4, **options)[:, 0]

        limit = fit.value * (1 + ACCURACY)
        tol = next(tol for tol in LADDER if jp.Problem(loss, penalty)(run(tol)) <= limit)
        return {"SPAMS": fastest(partial(run, tol))}

    return partial(jp.minimize, loss, penalty), peers


def _svm_dual(weights: Any, kernel: Any, y: Any) -> Any:
    return (y * weights) @ kernel @ (y * weights) / 2 - weights.sum()


def kernel_svm(n: int = 2000, C: float = 1.0) -> tuple[Solve, Peers]:
    """Odd and even digits, some of them twice with noise. Both times include the kernel."""
    from sklearn.metrics.pairwise import rbf_kernel
    from sklearn.svm import SVC

    pixels, digits = load_digits(return_X_y=True)
    rows, rng = np.arange(n) % len(digits), np.random.default_rng(0)
    X, y = pixels[rows] / 16 + 0.1 * rng.normal(size=(n, 64)), 2.0 * (digits[rows] % 2) - 1
    gamma, dual = 1 / (64 * X.var()), penalties.Box(0, C) + penalties.LinearConstraint(y, 0, 0)

    def solve() -> jp.Solution:
        return jp.minimize(_svm_dual, dual, np.zeros(n), args=(rbf_kernel(X, gamma=gamma), y))

    def peers(fit: jp.Solution) -> dict[str, float]:
        def run(tol: float) -> Any:
            model, weights = SVC(C=C, gamma=gamma, tol=tol).fit(X, y), np.zeros(n)
            weights[model.support_] = abs(model.dual_coef_[0])
            return weights

        kernel = rbf_kernel(X, gamma=gamma)
        assert abs(run(1e-8) - fit.x).max() < 0.01 * C
        tol = next(t for t in LADDER if _svm_dual(run(t), kernel, y) / fit.value >= 1 - ACCURACY)
        return {"LIBSVM": fastest(partial(run, tol))}

    return solve, peers


IMAGES = {"TV denoising": "denoise", "TV deblurring": "deblur", "MRI with wavelets": "mri"}
JOBS: dict[str, Callable[[], tuple[Solve, Peers]]] = {
    **{f"{title}, 256 × 256": partial(imaging, name) for title, name in IMAGES.items()},
    "Trend filter, 10000 points": trend_filter,
    "Zero-sum lasso, 500 × 5000": zero_sum_lasso,
    "Overlapping groups, 500 × 2000": overlapping_groups,
    "Kernel SVM, 2000 rows": kernel_svm,
}


def measured(title: str) -> list[str]:
    jax.config.update("jax_enable_x64", "256" not in title)
    warnings.simplefilter("ignore")
    solve, peers = JOBS[title]()
    first, fit = timed(solve)
    assert fit.converged, fit
    warm, found = fastest(solve), peers(fit)
    peer = min(found, key=found.__getitem__)
    return [
        title,
        f"{first:.2f}",
        f"{warm:.3f}",
        peer,
        f"{found[peer]:.3f}",
        f"{found[peer] / warm:.2f}×",
    ]


def jobs() -> Table:
    yield ["Job", "First call (s)", "Warm (s)", "Fastest peer", "Its warm time (s)", "Speed-up"]
    for title in JOBS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(measured, title).result()


def growth() -> Table:
    """Of a step of `PrimalDual`, from 324 × 324 pixels to 1024 × 1024."""

    def cost(name: str, side: int) -> np.ndarray:
        problem, solver = (
            jp.Problem(*image_problem(name, *image_data(name, side))),
            jp.solvers.PrimalDual(),
        )
        state = solver.step(problem, solver.init(problem))
        seconds = fastest(lambda: jax.block_until_ready(solver.step(problem, state)))
        whole = lambda: jax.block_until_ready(solver.step(problem, solver.init(problem)))  # noqa: E731
        return np.array([seconds, peak_megabytes(whole) or np.nan])

    yield ["Job", "A step (ms)", "Peak (MB)", "Ten times the pixels: time", "Memory"]
    for title, name in list(IMAGES.items())[:2]:
        base = cost(name, 324)
        factors = cost(name, 1024) / base
        yield [title, f"{1e3 * base[0]:.1f}", f"{base[1]:.0f}", *(f"{f:.1f}×" for f in factors)]


if __name__ == "__main__":
    print_tables(jobs, growth)
