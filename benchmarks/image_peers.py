"""The imaging jobs, and SCICO and pyproximal on them.

SCICO pins its own JAX, so this module imports no jaxprox and can run in another environment:
`python -m benchmarks.image_peers FILE` reads a job and prints each method's best time as JSON.
A method gets the best of a grid of step sizes, and stops at the very iteration that is accurate.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

ACCURACY = 1e-4  # the default of float32, in which images are held
STRENGTHS = {"denoise": 0.1, "deblur": 0.002, "mri": 0.02}
LEVELS, MOST_ITERATIONS = 4, 3000

Stepper = Iterator[Callable[[], Any]]  # takes an iteration, and yields a way to read the iterate


def blur(xp: Any, x: Any, spectrum: Any) -> Any:
    return xp.fft.irfft2(xp.fft.rfft2(x) * spectrum, x.shape).astype(x.dtype)


def haar(xp: Any, x: Any, levels: int = LEVELS) -> Any:
    """The orthogonal wavelet transform."""
    if levels == 0:
        return x
    a, b, c, d = x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2]
    top = xp.hstack([haar(xp, (a + b + c + d) / 2, levels - 1), (a - b + c - d) / 2])
    return xp.vstack([top, xp.hstack([a + b - c - d, a - b - c + d]) / 2])


def inverse_haar(xp: Any, w: Any, levels: int = LEVELS) -> Any:
    if levels == 0:
        return w
    n = len(w) // 2
    a, b, c, d = inverse_haar(xp, w[:n, :n], levels - 1), w[:n, n:], w[n:, :n], w[n:, n:]
    rows = (a + b + c + d, a - b + c - d), (a + b - c - d, a - b - c + d)
    return xp.stack([xp.stack(row, -1) for row in rows], 1).reshape(w.shape) / 2


def measured(xp: Any, name: str, x: Any, kernel: Any) -> Any:
    """The unknowns of MRI are the wavelet coefficients."""
    if name == "mri":
        return kernel * xp.fft.fft2(inverse_haar(xp, x), norm="ortho")
    return blur(xp, x, kernel) if name == "deblur" else x


def back_projected(xp: Any, name: str, y: Any, kernel: Any) -> Any:
    if name == "mri":
        return haar(xp, xp.fft.ifft2(kernel * y, norm="ortho"))
    return measured(xp, name, y, kernel)


def objective(name: str, x: Any, y: Any, kernel: Any) -> float:
    x = np.asarray(x, np.result_type(y, float)).reshape(y.shape)
    jumps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    sizes = abs(x) if name == "mri" else np.hypot(*jumps)
    return np.sum(abs(measured(np, name, x, kernel) - y) ** 2) / 2 + STRENGTHS[name] * sizes.sum()


def scico_methods(name: str, y: Any, kernel: Any) -> dict[str, list[Callable[[], Stepper]]]:
    import jax.numpy as jnp
    from scico import functional, linop, loss, optimize
    from scico.optimize.admm import LinearSubproblemSolver

    y, kernel, strength = jnp.asarray(y), jnp.asarray(kernel), STRENGTHS[name]
    start, kind = back_projected(jnp, name, y, kernel), {"input_dtype": y.dtype, "jit": True}
    A = linop.LinearOperator(
        y.shape,
        eval_fn=lambda x: measured(jnp, name, x, kernel),
        adj_fn=lambda r: back_projected(jnp, name, r, kernel),
        **kind,
    )
    fit = loss.SquaredL2Loss(y, A=None if name == "denoise" else A)

    def stepping(make: Callable[..., Any], *settings: Any) -> Callable[[], Stepper]:
        solver = make(*settings)  # once, so that what it compiles is kept
        first = dict(vars(solver))

        def run() -> Stepper:
            vars(solver).update({k: v.copy() if type(v) is list else v for k, v in first.items()})
            while True:
                solver.step()
                yield lambda: np.asarray(solver.x)

        return run

    if name == "mri":
        l1 = strength * functional.L1Norm()
        return {"FISTA": [stepping(lambda: optimize.AcceleratedPGM(fit, l1, 1.0, start))]}
    D, norm = linop.FiniteDifference(y.shape, append=0, **kind), functional.L21Norm()

    def pdhg(tau: float, scale: float) -> Any:
        if name == "denoise":
            return optimize.PDHG(fit, strength * norm, D, tau, 1 / (8 * tau), x0=start)
        both = functional.SeparableFunctional([loss.SquaredL2Loss(y), strength / scale * norm])
        stack, sigma = linop.VerticalStack((A, scale * D)), 1 / (tau * max(1, 8 * scale**2))
        return optimize.PDHG(functional.ZeroFunctional(), both, stack, tau, sigma, x0=start)

    def admm(rho: float, steps: int) -> Any:
        inner = LinearSubproblemSolver(cg_kwargs={"tol": 1e-9, "maxiter": steps})
        return optimize.ADMM(fit, [strength * norm], [D], [rho], 1.7, start, inner)

    grid = itertools.product(strength * np.array([10, 30, 100]), (2, 5))
    return {
        "PDHG": [stepping(pdhg, *settings) for settings in pdhg_grid(name)],
        "ADMM": [stepping(admm, float(rho), steps) for rho, steps in grid],
    }


def pdhg_grid(name: str) -> list[tuple[float, float]]:
    """Primal steps, and scales of the differences beside the blur."""
    if name == "denoise":
        return [(tau, 1) for tau in (0.005, 0.01, 0.02, 0.04)]
    return list(itertools.product((1.0, 3.0, 10.0), (0.2, 0.35)))


def pyproximal_methods(name: str, y: Any, kernel: Any) -> dict[str, list[Callable[[], Stepper]]]:
    import pylops
    import pyproximal
    from pyproximal.optimization.cls_primal import ProximalGradient
    from pyproximal.optimization.cls_primaldual import PrimalDual

    strength, n, start = STRENGTHS[name], y.size, back_projected(np, name, y, kernel).ravel()
    A = pylops.FunctionOperator(
        lambda x: measured(np, name, x.reshape(y.shape), kernel).ravel(),
        lambda r: back_projected(np, name, r.reshape(y.shape), kernel).ravel(),
        n,
        dtype=y.dtype,
    )

    def stepping(kind: Any, *arguments: Any, **options: Any) -> Callable[[], Stepper]:
        def run() -> Stepper:
            solver = kind()
            state = solver.setup(*arguments, niter=MOST_ITERATIONS, **options)
            while True:
                state = solver.step(*state)
                yield lambda state=state: state[0]  # type: ignore[misc]

        return run

    if name == "mri":
        parts = pyproximal.L2(A, y.ravel()), pyproximal.L1(strength)
        return {"FISTA": [stepping(ProximalGradient, *parts, start, tau=1.0, acceleration="fista")]}
    D = pylops.Gradient(y.shape, kind="forward", dtype=y.dtype)

    def pdhg(tau: float, scale: float) -> Callable[[], Stepper]:
        fit, norm = pyproximal.L2(b=y.ravel()), pyproximal.L21(2, strength / scale)
        if name == "denoise":
            return stepping(PrimalDual, fit, norm, D, start, tau, 1 / (8 * tau))
        parts = pyproximal.Box(), pyproximal.VStack([fit, norm], [n, 2 * n])
        sigma = 1 / (tau * max(1, 8 * scale**2))
        return stepping(PrimalDual, *parts, pylops.VStack([A, scale * D]), start, tau, sigma)

    return {"PDHG": [pdhg(*settings) for settings in pdhg_grid(name)]}


def best_seconds(runs: list[Callable[[], Stepper]], is_accurate: Callable[[Any], bool]) -> float:
    best = np.inf
    for run in runs:
        spent, steps = 0.0, run()
        for number in range(5, MOST_ITERATIONS, 5):
            clock = time.perf_counter()
            x = next(itertools.islice(steps, 4, None))()
            spent += (time.perf_counter() - clock) * (number > 5)  # the first ones compile
            if spent > 1.5 * best:
                break
            if is_accurate(x):
                clock = time.perf_counter()
                next(itertools.islice(run(), number - 1, None))()
                best = min(best, time.perf_counter() - clock)
                break
    return best


def main() -> None:
    job = np.load(sys.argv[1])
    name, y, kernel, limit = (
        str(job["name"]),
        job["y"],
        job["kernel"],
        job["optimum"] * (1 + ACCURACY),
    )
    found = {
        f"{library}, {method}": best_seconds(runs, lambda x: objective(name, x, y, kernel) <= limit)
        for library, methods in (("SCICO", scico_methods), ("pyproximal", pyproximal_methods))
        for method, runs in methods(name, y, kernel).items()
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
