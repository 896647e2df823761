"""One peer of `benchmarks.families`, in a process of its own, which need not have JAX.

For each tolerance on its input it fits the path, writes the coefficients, and prints the seconds.
"""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.timing import timed


def adelie(X: Any, y: Any, event: Any, strengths: Any, power: float, tol: float) -> Any:
    import adelie

    state = adelie.grpnet(
        adelie.matrix.sparse(X) if scipy.sparse.issparse(X) else adelie.matrix.dense(X),
        adelie.glm.cox(np.zeros(len(y)), y, event, tie_method="breslow"),
        lmda_path=strengths,
        intercept=False,
        early_exit=False,
        tol=tol * 1e-4,  # it bounds squared steps, so its ladder starts lower
        irls_tol=tol * 1e-4,
        max_iters=10**8,
        progress_bar=False,
    )
    return state.betas.toarray()


def skglm(X: Any, y: Any, event: Any, strengths: Any, power: float, tol: float) -> Any:
    from skglm import datafits, penalties, solvers

    solver, y = solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=200), np.c_[y, event]
    fits = [np.zeros(X.shape[1])]
    for strength in strengths:
        start = fits[-1].copy()
        problem = datafits.Cox(use_efron=False), penalties.L1(strength)
        fits.append(solver.solve(X, y, *problem, start, X @ start)[0])
    return fits[1:]


def glum(X: Any, y: Any, event: Any, strengths: Any, power: float, tol: float) -> Any:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    model = GeneralizedLinearRegressor(
        family=TweedieDistribution(power),
        link="log",
        l1_ratio=1,
        alpha_search=True,
        alpha=list(strengths),
        gradient_tol=tol,
    )
    return model.fit(X, y).coef_path_


def serve(fit: Any, folder: Path) -> None:
    given = {file.name: np.fromfile(file) for file in folder.iterdir() if not file.suffix}
    X, shape = given["X"], tuple(given["shape"].astype(int))
    if "starts" in given:
        X = scipy.sparse.csc_matrix(
            (X, *(given[k].astype(np.int32) for k in ("rows", "starts"))), shape
        )
    else:
        X = X.reshape(shape, order="F")
    fit = partial(fit, X, given["y"], given["event"], given["strengths"], given["power"].item())
    for line in sys.stdin:
        seconds, answer = timed(partial(fit, float(line)))
        np.asarray(answer, float).tofile(folder / "answer")
        print(seconds, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"adelie": adelie, "skglm": skglm, "glum": glum}[sys.argv[1]], Path(sys.argv[2]))
