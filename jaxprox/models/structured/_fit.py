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
    native = readable and _engine.serves(given, warn=True)
    if native and _engine.is_direct(given):
        fit = watch(partial(_on_engine, *given, shapes=shapes), bar, False)
    else:
        fit = _traced(*given, shapes, slots, bar, native and bar is None)
    warn(layout.kernel, fit.status, fit.num_steps, stacklevel=4)
    return fit


@partial(jax.jit, static_argnums=(3, 4, 6))
def _traced(
    X: Matrix,
    layout: Layout,
    settings: Settings,
    shapes: Shapes,
    slots: int,
    bar: Progress | None,
    native: bool,
) -> Fit:
    in_jax = partial(train_in_jax, shapes=shapes, slots=slots, bar=bar)
    chosen = _engine.on_a_cpu(partial(_on_engine, shapes=shapes), in_jax) if native else in_jax
    return chosen(*without_derivative(layout.kernel, (X, layout, settings)))


@partial(jax.jit, static_argnames="shapes")
def _on_engine(
    X: Matrix, layout: Layout, settings: Settings, mailbox: Any = None, *, shapes: Shapes
) -> Fit:
    def of(dtype: Any, shape: tuple[int, ...] = ()) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    weights, real = Weights(*(of(X.dtype, shape) for shape in shapes)), of(X.dtype)
    like = Fit(weights, real, real, of(np.int32), of(bool), of(np.int32))
    scores, outputs = (
        (design_of(X).for_kernel(), int(shapes[0][1])),
        (layout.truth, layout.for_kernel()),
    )
    return _engine.call(layout.kernel, like, scores, settings, mailbox, outputs)
