"""The `path` method of the lasso and the elastic net."""

from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from sklearn.utils import check_scalar, check_X_y

from jaxprox import losses, penalties
from jaxprox._base import refuse_categories
from jaxprox._driver import path
from jaxprox.sklearn._base import _ACCEPTED, listed_alphas, solver_options, solving
from jaxprox.sklearn._compatible import given


def grid_options(
    alphas: Any, n_alphas: Any, eps: Any, has_lambda_max: bool = True
) -> dict[str, Any]:
    """scikit-learn's description of a grid, as the arguments of `jaxprox.path`."""
    alphas, n_alphas = 100 if given(alphas) is None else alphas, given(n_alphas)
    if not isinstance(alphas, Integral):
        return {"strengths": -np.sort(-listed_alphas(alphas))}
    if not has_lambda_max:
        raise ValueError("No alpha zeroes the coefficients at l1_ratio=0. Pass a list of alphas.")
    if eps is not None and not 0 < check_scalar(eps, "eps", Real) <= 1:
        raise ValueError(f"eps must lie in (0, 1], not {eps}.")
    number = check_scalar(alphas if n_alphas is None else n_alphas, "alphas", Integral, min_val=1)
    return {"num_strengths": number, "min_ratio": eps}


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: Any = 100,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: bool = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    random_state: Any = None,
    selection: str = "cyclic",
) -> tuple[Any, ...]:
    """`alphas, coefs, dual_gaps` without an intercept, as from scikit-learn's `enet_path`.

    `coefs` has the strengths along its last axis. Several targets share their features, as in
    `MultiTaskElasticNet`. The arguments are those of `ElasticNetCV`. `Xy`, `coef_init` and
    `check_input` have no effect.
    """
    refuse_categories(X)
    X, y = check_X_y(X, y, multi_output=True, y_numeric=True, **_ACCEPTED)
    if positive and y.ndim > 1:
        raise ValueError("positive=True needs a single target.")
    options = SimpleNamespace(solver=None, tol=tol, max_iter=max_iter, verbose=verbose)
    with solving(options, X.dtype, "path"):
        kind: Any = penalties.ElasticNet if y.ndim == 1 else penalties.RidgedRows
        penalty = kind(1.0, l1_ratio)
        fits = path(
            losses.Squared(X, y),
            penalties.Bounded(penalty, 0.0) if positive else penalty,
            **grid_options(alphas, n_alphas, eps, l1_ratio != 0),
            **solver_options(options),
        )
    coefs = np.array(fits.x).T.reshape(*y.shape[1:], X.shape[1], -1)
    found = np.array(fits.strengths), coefs, np.array(fits.gap)
    return (*found, np.asarray(fits.num_steps).tolist()) if return_n_iter else found


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """The `path` of `ElasticNet` at `l1_ratio=1`."""
    return enet_path(X, y, l1_ratio=1.0, **options)
