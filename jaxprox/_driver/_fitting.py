"""What `path` and `cross_validate` do around the solves: standardising, relaxing and intercepts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._base import Struct, as_constant, inspectable, jit_on_any_mesh, require, static
from jaxprox._driver._minimize import solve_task
from jaxprox._driver._task import Task
from jaxprox.losses import LinearLoss
from jaxprox.penalties import L1
from jaxprox.prox import safe_sqrt

_CONSTANT = 40  # a variance of so many rounding errors of the mean square is none


class Fitting(Struct):
    """`relax` is the share of the unpenalised refit in each solution, or None."""

    standardize: bool = static()
    relax: Any = None

    @staticmethod
    def of(task: Task, standardize: Any, relax: Any) -> "Fitting":
        if not isinstance(standardize, bool | np.bool_):
            raise TypeError(f"standardize must be True or False, not {standardize!r}.")
        loss, penalty = task.problem.loss, task.problem.penalty
        relax = None if relax is False else as_constant(1.0 if relax is True else relax, "relax")
        suits = loss._structure == "linear" and hasattr(loss._design, "times_columns")
        if (standardize or relax is not None) and not suits:
            raise TypeError(
                "standardize and relax need a real loss of jaxprox.losses, on a dense or sparse X."
            )
        if relax is not None:
            share, form = inspectable(relax)[1], penalty._separable_form()
            require((share >= 0) & (share <= 1), "relax must be a boolean, or lie in [0, 1].")
            bounds = form and (form.nonnegative or form.lower is not None or form.upper is not None)
            if bounds or (form is None and not penalty._is_finite):
                raise TypeError("relax refits without the penalty, so that can hold no constraint.")
        return Fitting(bool(standardize), relax)

    @property
    def is_plain(self) -> bool:
        return not self.standardize and self.relax is None

    def scaled(self, task: Task) -> tuple[Task, Array | None]:
        """The task on standardised columns, and their deviations, shaped to divide `x`."""
        if not self.standardize:
            return task, None
        loss, scales = _standardized(task.problem.loss)
        x0 = None if task.x0 is None else task.x0 * scales.astype(task.x0.dtype)
        return task._replace(problem=task.problem._replace(loss=loss), x0=x0), scales

    def relaxed(self, task: Task, xs: Array) -> Array:
        """Where a refit does not converge, as under separation, the solution stays."""
        if self.relax is None:
            return xs
        return _relaxed(task._replace(progress=None), xs, self.relax)


def in_original_units(xs: Array, scales: Array | None) -> Array:
    return xs if scales is None else xs / scales[None]


@jit_on_any_mesh
def intercepts(loss: Any, xs: Array) -> Array | None:
    if not isinstance(loss, LinearLoss):
        return None
    if not loss.fit_intercept:
        return jnp.zeros((len(xs), *loss._output_shape), xs.dtype)
    return lax.map(lambda x: loss._uncentred(x, loss._predictions(x)[1]), xs)


@jit_on_any_mesh
def _standardized(loss: Any) -> tuple[LinearLoss, Array]:
    X = loss._design
    weights = loss._weigh(jnp.ones(len(loss.y), X.dtype))
    variances, squares = (X.square_sums(weights, centre) for centre in (True, False))
    constant = variances <= _CONSTANT * jnp.finfo(X.dtype).eps * squares
    scales = jnp.where(constant, 1, safe_sqrt(variances))
    if loss._origins is not None:
        loss = loss._replace(_origins=(loss._origins[0] / scales, loss._origins[1]))
    scaled = loss._replace(X=X.times_columns(1 / scales))
    return scaled, scales.reshape(-1, *[1] * len(loss._output_shape))


@jit_on_any_mesh
def _relaxed(task: Task, xs: Array, share: Array) -> Array:
    """Reference: Meinshausen, "Relaxed Lasso"."""

    def refit(x: Array) -> Array:
        on_support = L1(jnp.ones((), x.dtype), jnp.where(x == 0, jnp.inf, jnp.zeros_like(x)))
        problem = task.problem._replace(penalty=on_support)
        fit = solve_task(task._replace(problem=problem, x0=jax.lax.stop_gradient(x)))
        return jnp.where(fit.converged, x + share.astype(x.dtype) * (fit.x - x), x)

    return lax.map(refit, xs)
