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
from jaxprox._driver import Progress, watch
from jaxprox.linalg import Matrix, as_matrix, design_of
from jaxprox.models._shared import without_derivative
from jaxprox.models.structured._family import check_slots
from jaxprox.models.structured._model import Fit, Layout, Settings, Shapes, check_finite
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
    limit = step_limit(max_steps, 5000)
    return X, Settings(to_device(C, X.dtype), to_device(tol, X.dtype), limit, valid)


def train(
    X: Matrix, layout: Layout, settings: Settings, shapes: Shapes, slots: int, progress: bool
) -> tuple[dict[str, Any], jax.Array]:
    """The fields of a `StructuralSVM`, and the pairwise weights."""
    given, bar = (X, layout, settings), Progress.of(progress, layout.kernel)
    readable = design_of(X).is_held and np.dtype(X.dtype).itemsize >= 4

    def eagerly(*given: Any) -> Fit:
        return Fit(**watch(partial(_on_engine, *given, shapes=shapes), bar, False))

    compiled = partial(_compiled, bar=bar, shapes=shapes, slots=slots, suits=readable and not bar)
    fit = _engine.run(eagerly, compiled, *given, suits=readable)
    fields = fit._asdict() | _split(fit.linear)
    del fields["linear"], fields["pairwise"]
    return fields, fit.pairwise


@jax.jit
def _split(linear: jax.Array) -> dict[str, jax.Array]:
    return {"weights": linear[:-1], "intercept": linear[-1]}


@partial(jax.jit, static_argnames=("shapes", "slots", "suits"))
def _compiled(*given: Any, bar: Progress | None, shapes: Shapes, slots: int, suits: bool) -> Fit:
    in_jax = partial(train_in_jax, shapes=shapes, slots=slots, bar=bar)
    chosen = _engine.either(lambda *a: Fit(**_on_engine(*a, shapes=shapes)), in_jax, suits=suits)
    return chosen(*without_derivative(given[1].kernel, given))


@partial(jax.jit, static_argnames="shapes")
def _on_engine(
    X: Matrix, layout: Layout, settings: Settings, mailbox: Any = None, *, shapes: Shapes
) -> dict[str, Any]:
    given = {path[0].name: leaf for path, leaf in jax.tree.leaves_with_path(layout)}
    given |= vars(settings) | {"outputs": shapes[0][1], "mailbox": mailbox}
    return _engine.call(layout.kernel, X=design_of(X), **given)
