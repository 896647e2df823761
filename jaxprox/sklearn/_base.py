"""What all the estimators share."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import BaseEstimator, is_classifier
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxprox
from jaxprox._base import check_choice, refuse_categories
from jaxprox._driver import Progress, Task, collected_failures
from jaxprox.sklearn._least_norm import NullSpace
from jaxprox.solvers import Problem, Solver

_ACCEPTED = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}

# Users read the coefficients, whose error can be the square root of the objective's.
_FLOAT64_TOL = 1e-8


class ConvergenceWarning(jaxprox.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


@contextmanager
def computing_in(dtype: Any) -> Iterator[None]:
    """JAX at the precision of `dtype`. A TPU has no float64, so that work stays on its host."""
    double = dtype == np.float64
    on_host = double and jax.default_backend() == "tpu"
    with jax.enable_x64(double), jax.default_device(_host()) if on_host else nullcontext():
        yield


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError(
            "X is float64, which a TPU lacks, and JAX has no CPU to use. Add cpu to JAX_PLATFORMS, "
            "or pass X.astype('float32')."
        ) from None


def validated(estimator: Any, X: Any, *y: Any, **options: Any) -> Any:
    """scikit-learn's `validate_data`, which would itself read categories as numbers."""
    refuse_categories(X)
    return validate_data(estimator, X, *y, **options)


@contextmanager
def solving(estimator: Any, dtype: Any, name: str | None = None) -> Iterator[None]:
    """Compute in `dtype`, and warn in the estimator's terms of any solve that fails."""
    if estimator.max_iter is not None:
        check_scalar(estimator.max_iter, "max_iter", Integral, min_val=0)
    with computing_in(dtype), collected_failures() as failures:
        yield
    if failures:
        remedy = max(failures).message.replace("max_steps", "max_iter")
        remedy = remedy.replace("a small ridge penalty", getattr(estimator, "_ridge", "alpha > 0"))
        warn(f"{name or type(estimator).__name__} did not converge. {remedy}", ConvergenceWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Attribute a warning to whoever called the estimator."""
    frame, level = inspect.currentframe(), 1
    inside = "jaxprox.", "contextlib", "sklearn.callback"
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def solver_options(estimator: Any) -> dict[str, Any]:
    solver, names = estimator.solver, getattr(estimator, "_solver_names", ())
    if isinstance(solver, str) and names:
        check_choice("solver", solver, *names)
        solver = None
    return {
        "solver": solver,
        "tol": _FLOAT64_TOL if estimator.tol is None and jax.enable_x64.value else estimator.tol,
        "max_steps": estimator.max_iter,
        "progress": bool(estimator.verbose),
    }


def task_of(estimator: Any, loss: Any, penalty: Any, title: str, solves: int | None = None) -> Task:
    """What `minimize` or `path` would make of the estimator's options."""
    options = solver_options(estimator)
    progress = Progress.of(options.pop("progress"), title, solves)
    return Task.of(Problem(loss, penalty), None, **options)._replace(progress=progress)


class AcceptsSparse(BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


# Subclasses list their parameters as fields, and scikit-learn supplies equality and printing.
@dataclass(repr=False, eq=False, kw_only=True)
class LinearModel(AcceptsSparse):
    """A model that predicts by `X @ coef_.T + intercept_`. Subclasses supply `_fit`."""

    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float | None = None
    solver: Solver | str | None = None
    verbose: bool = False
    standardize: bool = False
    _solver_names: ClassVar[tuple[str, ...]] = ()  # scikit-learn's, which stand for the default

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a data frame. float32 stays float32."""
        return self._check_and_fit(X, y, sample_weight)

    def _check_and_fit(self, X: Any, y: Any, sample_weight: Any, **more: Any) -> Self:
        for name in ("fit_intercept", "standardize"):
            check_switch(self, name)
        check_choice("selection", getattr(self, "selection", "cyclic"), "cyclic", "random")
        several = self.__sklearn_tags__().target_tags.multi_output
        X, y = validated(
            self, X, y, multi_output=several, y_numeric=not is_classifier(self), **_ACCEPTED
        )
        if scipy.sparse.issparse(y):
            raise TypeError("y must be dense. Pass y.toarray().")
        weights = sample_weights(sample_weight, X.shape[0])
        with solving(self, X.dtype):
            self._fit(X, y, weights, **more)
        return self

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **more: Any) -> None:
        raise NotImplementedError

    def _scales(self, X: Any, weights: np.ndarray) -> np.ndarray | None:
        """Under `standardize`, the deviation of each column, or 1 for a constant one."""
        if not self.standardize:
            return None
        return StandardScaler(with_mean=False).fit(X, sample_weight=weights).scale_

    def _take_least_norm(self, null_space: NullSpace | None) -> None:
        """Move to the fit of least norm among those with the same predictions."""
        if null_space is not None and np.isfinite(self.coef_).all():
            shift = null_space.remove_from(np.atleast_2d(self.coef_))
            if self.fit_intercept:
                self.intercept_ += shift.reshape(np.shape(self.intercept_)).astype(self.coef_.dtype)

    def _first_coefficients(self, shape: tuple[int, int]) -> np.ndarray:
        """The last fit's `coef_` under `warm_start`, if it has this shape as a matrix."""
        check_switch(self, "warm_start")
        last = getattr(self, "coef_", [])
        last = np.atleast_2d(last.toarray() if scipy.sparse.issparse(last) else last)  # type: ignore[union-attr]
        return last if self.warm_start and last.shape == shape else np.zeros(shape)

    def _scores(self, X: Any, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validated(self, X, reset=False, **_ACCEPTED)
        z = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        return z if offset is None else (z.T + per_row(offset, len(z), "offset")).T


def sample_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, Real):
        sample_weight = np.full(n, 1 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape} but X has {n} rows.")
    if (weights < 0).any():
        raise ValueError("sample_weight must be at least 0.")
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere. Some row has to count.")
    return weights


def per_row(values: Any, n: int, name: str) -> np.ndarray:
    if (array := np.asarray(values)).shape != (n,):
        raise ValueError(f"{name} has shape {array.shape} but X has {n} rows.")
    return array


def check_switch(estimator: BaseEstimator, name: str) -> None:
    check_scalar(getattr(estimator, name), name, (bool, np.bool_))


def check_alpha(alpha: Any) -> None:
    if not 0 <= check_scalar(alpha, "alpha", Real) < np.inf:
        raise ValueError(f"alpha must be finite and at least 0, not {alpha}.")


def listed_alphas(alphas: Any) -> np.ndarray:
    grid = candidates(alphas, "alphas")
    if not (np.isfinite(grid) & (grid >= 0)).all():
        raise ValueError("alphas must be finite and at least 0.")
    return grid


def candidates(values: Any, name: str) -> np.ndarray:
    """One number or several to choose from, as a vector."""
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a list of numbers, not {values!r}.")
    return array.astype(float)
