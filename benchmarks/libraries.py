"""How each library is called.

An adapter takes a workload and returns `fit(tol)`, which gives one row of coefficients per
strength. Only `fit` is timed. A peer gets a dense matrix in the layout that it prefers, and so does
a named solver, while jaxprox at its defaults pays for its own copy.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.outside import GLMNET, RSCRIPT, store
from benchmarks.workloads import Workload

Fit = Callable[[Any], Any]

_MANY = 1_000_000  # an iteration limit that leaves stopping to the tolerance


def _fortran(X: Any) -> Any:
    return X if scipy.sparse.issparse(X) else np.asfortranarray(X)


def _estimator(make: Callable[..., Any], X: Any, y: np.ndarray, **settings: Any) -> Fit:
    return lambda tol: make(tol=tol, fit_intercept=False, **settings).fit(X, y).coef_


def jaxprox(work: Workload, solver: str | None = None) -> Fit:
    import jax

    import jaxprox as jp

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    as_given = solver is None or scipy.sparse.issparse(work.X)
    X = work.X if as_given else jax.block_until_ready(jax.numpy.array(work.X))
    chosen = None if solver is None else getattr(jp.solvers, solver)()

    def fit(tol: float) -> Any:
        loss = (jp.losses.Logistic if work.loss == "logistic" else jp.losses.Squared)(X, work.y)
        penalty: Any = jp.penalties.L1(work.strengths[0])
        if work.group_size > 1:
            groups = np.arange(X.shape[1]) // work.group_size
            penalty = jp.penalties.GroupL2(work.strengths[0], groups)
        if work.kind == "path":
            return np.asarray(jp.path(loss, penalty, work.strengths, solver=chosen, tol=tol).x)
        return np.asarray(jp.minimize(loss, penalty, solver=chosen, tol=tol).x)

    return fit


def scikit_learn(work: Workload) -> Fit:
    from sklearn.linear_model import Lasso, LogisticRegression, lasso_path

    X, y, strength = _fortran(work.X), work.y, work.strengths[0]
    if work.kind == "path":
        return lambda tol: lasso_path(X, y, alphas=work.strengths, tol=tol, max_iter=_MANY)[1].T
    if work.kind == "lasso":
        return _estimator(Lasso, X, y, alpha=strength, max_iter=_MANY, copy_X=False)
    X = X if scipy.sparse.issparse(X) else np.ascontiguousarray(X)  # LIBLINEAR reads rows
    make = partial(LogisticRegression, solver="liblinear", l1_ratio=1, random_state=0)
    return _estimator(make, X, y, C=1 / (len(y) * strength), max_iter=_MANY)


def liblinear_multicore(work: Workload) -> Fit:
    from liblinear.liblinearutil import problem, train

    data = problem(work.y, scipy.sparse.csr_matrix(work.X))
    options = (
        f"-q -s 6 -c {1 / (len(work.y) * work.strengths[0])} -m {len(os.sched_getaffinity(0))}"
    )

    def fit(tol: float) -> Any:
        model = train(data, f"{options} -e {tol}")
        return model.label[0] * np.ctypeslib.as_array(model.w, work.X.shape[1:]).copy()

    return fit


def skglm(work: Workload) -> Fit:
    import skglm

    X, y, settings = _fortran(work.X), work.y, {"alpha": work.strengths[0], "max_iter": 1000}
    if work.kind == "path":
        make = partial(skglm.Lasso, fit_intercept=False, **settings)
        return lambda tol: make(tol=tol).path(X, y, work.strengths)[1].T
    if work.kind == "group":
        return _estimator(skglm.GroupLasso, X, y, groups=work.group_size, **settings)
    make = skglm.Lasso if work.kind == "lasso" else skglm.SparseLogisticRegression
    return _estimator(make, X, y, **settings)


def celer(work: Workload) -> Fit:
    import celer

    X, y, strength = _fortran(work.X), work.y, work.strengths[0]
    if work.kind == "path":
        path = partial(celer.celer_path, X, y, "lasso", alphas=work.strengths, max_iter=1000)
        return lambda tol: path(tol=tol)[1].T
    if work.kind == "group":
        return _estimator(celer.GroupLasso, X, y, groups=work.group_size, alpha=strength)
    if work.kind == "lasso":
        return _estimator(celer.Lasso, X, y, alpha=strength, max_iter=1000)
    return _estimator(celer.LogisticRegression, X, y, C=1 / (len(y) * strength), max_iter=1000)


def adelie(work: Workload) -> Fit:
    import adelie

    X, starts = _fortran(work.X), np.arange(0, work.X.shape[1], work.group_size)

    def fit(tol: float) -> Any:
        logistic = work.loss == "logistic"
        state = adelie.grpnet(
            adelie.matrix.sparse(X) if scipy.sparse.issparse(X) else adelie.matrix.dense(X),
            adelie.glm.binomial((work.y + 1) / 2) if logistic else adelie.glm.gaussian(work.y),
            groups=starts,
            penalty=np.ones(starts.size),
            lmda_path=work.strengths,
            intercept=False,
            early_exit=False,
            tol=tol * 1e-4,  # it bounds squared steps, so its ladder starts lower
            irls_tol=tol * 1e-4,
            max_iters=_MANY,
            progress_bar=False,
        )
        return state.betas.toarray()

    return fit


class SelfTimed(NamedTuple):
    seconds: float
    answer: Any


def glmnet(work: Workload) -> Fit:
    folder = tempfile.TemporaryDirectory()
    store(Path(folder.name), work.X, y=work.y, strengths=work.strengths)
    command: Any = (
        RSCRIPT,
        GLMNET,
        folder.name,
        "binomial" if work.loss == "logistic" else "gaussian",
    )
    peer: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def fit(tol: float) -> SelfTimed:
        print(tol, file=peer.stdin, flush=True)
        return SelfTimed(float(peer.stdout.readline()), np.fromfile(Path(folder.name, "answer")))

    return fit


def glum(work: Workload) -> Fit:
    from glum import GeneralizedLinearRegressor

    logistic = work.loss == "logistic"
    X, y = _fortran(work.X), (work.y + 1) / 2 if logistic else work.y
    settings = {"family": "binomial" if logistic else "normal", "alpha": work.strengths[0]}
    make = partial(GeneralizedLinearRegressor, l1_ratio=1, fit_intercept=False, **settings)
    return lambda tol: make(gradient_tol=tol, max_iter=1000).fit(X, y).coef_


def jaxopt(work: Workload) -> Fit:
    import jax
    import jax.numpy as jnp
    import jaxopt
    from jax.experimental.sparse import BCOO

    jax.config.update("jax_enable_x64", True)
    sparse = scipy.sparse.issparse(work.X)
    X = work.X if sparse else jax.block_until_ready(jnp.array(work.X))

    def loss(x: Any, X: Any) -> Any:
        z = X @ x
        if work.loss == "logistic":
            return jax.nn.softplus(-work.y * z).mean()
        return ((z - work.y) ** 2).mean() / 2

    @jax.jit
    def solve(X: Any, tol: float) -> Any:
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=_MANY)
        return solver.run(jnp.zeros(X.shape[1]), work.strengths[0], X).params

    return lambda tol: np.asarray(solve(BCOO.from_scipy_sparse(X) if sparse else X, tol))


class Library(NamedTuple):
    module: str | None  # None for R
    adapter: Callable[[Workload], Fit]
    kinds: tuple[str, ...] = ("logistic", "lasso", "path", "group")
    max_columns: float = np.inf


PEERS = {
    "adelie": Library("adelie", adelie),
    "celer": Library("celer", celer),
    "glum": Library("glum", glum, ("logistic", "lasso"), max_columns=2000),  # it stores p × p
    "scikit-learn": Library("sklearn", scikit_learn, ("logistic", "lasso", "path")),
    "glmnet": Library(None, glmnet, ("logistic", "lasso", "path")),
    "skglm": Library("skglm", skglm),
}
LIBRARIES = {
    "jaxprox": Library("jaxprox", jaxprox),
    **PEERS,
    "jaxopt": Library("jaxopt", jaxopt, ("logistic", "lasso")),
    "liblinear-multicore": Library("liblinear", liblinear_multicore, ("logistic",)),
    **{
        solver: Library("jaxprox", partial(jaxprox, solver=solver)) for solver in ("FaRSA", "FISTA")
    },
}
