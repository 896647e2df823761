"""Checking the input of a structural SVM, and fitting it in the engine or in JAX."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jaxprox import _engine
from jaxprox._base import (
    as_constant,
    as_reals,
    inspectable,
    nonnegative,
    require,
    step_limit,
    to_device,
)
from jaxprox._driver import Progress, warn, watch
from jaxprox.linalg import Matrix, as_matrix, design_of
from jaxprox.models._shared import without_derivative
from jaxprox.models.structured._family import check_slots
from jaxprox.models.structured._layout import Fit, Layout, Settings, Shapes, Weights
from jaxprox.models.structured._model import check_finite
from jaxprox.models.structured._training import train_in_jax


def prepared(X: Any, C: Any, tol: Any, max_steps: Any, max_active: int) -> tuple[Matrix, Settings]:
    X = as_matrix(X)
    if 0 in X.shape or np.dtype(X.dtype).kind == "c":
        raise ValueError(f"X must be real, with rows and columns, not {X.dtype} of {X.shape}.")
    check_slots(max_active)
    C, tol = as_constant(as_reals(C, "C"), "C"), as_constant(1e-2 if tol is None else tol, "tol")
    valid = nonnegative(tol, "tol") & nonnegative(C, "C")
    valid &= require(inspectable(C)[1] > 0, "C must be above 0.")
    valid &= check_finite(X)
    return X, Settings(
        to_device(C, X.dtype), to_device(tol, X.dtype), step_limit(max_steps, 5000), valid
    )


def train(
    X: Matrix, layout: Layout, settings: Settings, shapes: Shapes, slots: int, progress: bool
) -> Fit:
    given, bar = (X, layout, settings), Progress.of(progress, layout.kernel)
    readable = design_of(X).is_held and np.dtype(X.dtype).itemsize >= 4

    def eagerly(*given: Any) -> Fit:
        return _as_fit(watch(partial(_on_engine, *given, shapes=shapes), bar, False))

    def compiled(*given: Any) -> Fit:
        return _compiled(*given, bar=bar, shapes=shapes, slots=slots, suits=readable and not bar)

    fit = _engine.run(eagerly, compiled, *given, suits=readable)
    warn(layout.kernel, fit.status, fit.num_steps, stacklevel=4)
    return fit


@partial(jax.jit, static_argnames=("shapes", "slots", "suits"))
def _compiled(*given: Any, bar: Progress | None, shapes: Shapes, slots: int, suits: bool) -> Fit:
    def on_engine(*given: Any) -> Fit:
        return _as_fit(_on_engine(*given, shapes=shapes))

    in_jax = partial(train_in_jax, shapes=shapes, slots=slots, bar=bar)
    chosen = _engine.either(on_engine, in_jax, suits=suits)
    return chosen(*without_derivative(given[1].kernel, given))


@partial(jax.jit, static_argnames="shapes")
def _on_engine(
    X: Matrix, layout: Layout, settings: Settings, mailbox: Any = None, *, shapes: Shapes
) -> dict[str, Any]:
    given = vars(settings) | layout.for_engine()
    return _engine.call(
        layout.kernel, X=design_of(X), outputs=shapes[0][1], mailbox=mailbox, **given
    )


def _as_fit(found: dict[str, Any]) -> Fit:
    return Fit(Weights(found.pop("linear"), found.pop("pairwise")), **found)
