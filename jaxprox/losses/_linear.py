"""What the losses of linear models have in common."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import (
    Flag,
    Struct,
    as_constant,
    as_numbers,
    as_reals,
    float_dtype,
    inspectable,
    is_finite,
    jit_on_any_mesh,
    nonnegative,
    require,
    require_rows,
    static,
    to_device,
    varying_axes,
    with_field_keywords,
)
from jaxprox.linalg import Matrix, as_matrix, design_of, in_dtype
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._intercept import bracket, increasing_root


class Margins(NamedTuple):
    """In NumPy: a loss falls for ever along predictions whose margins grow and never shrink.

    Attributes:
        of: The linear map from predictions to margins, with its transpose `back`.
        may_grow: Where a margin may grow. Any other has to stay as it is.
        start: The margins at which the fit is no better than a constant.
    """

    of: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    may_grow: np.ndarray
    start: Any = 0.0


class LinearLoss(Struct):
    """`min_b Σ_i w_i ℓ(y_i, X_i x + b + offset_i) / Σ_i w_i`, with `b = 0` unless `fit_intercept`.

    Subclass it with `row_losses` to add your own `ℓ`, which has to be convex and smooth in the
    prediction. JAX works out its derivatives. Annotated attributes become keyword arguments, and
    leaves of a pytree. The other arguments are those of `Squared`.

    >>> import jax.numpy as jnp
    >>> class Expectile(LinearLoss):
    ...     level: float = 0.5
    ...
    ...     def row_losses(self, z):
    ...         return jnp.where(self.y > z, self.level, 1 - self.level) * (self.y - z) ** 2
    >>> float(Expectile([[1.0]], [3.0], level=0.75)([1.0]))
    3.0

    Reference: McCullagh and Nelder, "Generalized Linear Models".
    """

    X: Matrix
    y: Array
    sample_weight: Array | None
    fit_intercept: bool = static()
    _: KW_ONLY
    offset: Array | None = None
    _feature_names: tuple[Any, ...] | None = static(default=None, repr=False)
    _is_quadratic: ClassVar[bool] = False
    _couples_rows: ClassVar[bool] = False  # whether a row's slope depends on other rows
    _max_curvature: ClassVar[Any] = None  # a bound on `ℓ″`, if there is one
    _engine_name: ClassVar[str | None] = None

    def __init_subclass__(cls, init: bool = True) -> None:
        own = vars(cls)
        if "row_losses" in own and "_slopes" not in own and cls._slopes is not LinearLoss._slopes:
            raise TypeError(
                f"{cls.__name__} changes row_losses, but would keep the derivatives of a built-in "
                "loss. Subclass LinearLoss instead."
            )
        needs_keywords = init and "__init__" not in own
        super().__init_subclass__(init)
        if needs_keywords:
            cls.__init__ = with_field_keywords(cls)  # type: ignore[method-assign]

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        fit_intercept: bool = False,
        offset: Any = None,
    ) -> None:
        columns = getattr(X, "columns", None)
        self._set(_feature_names=None if columns is None else tuple(columns))
        X, y = as_matrix(X), as_numbers(y, "y")
        n, p = X.shape
        if n == 0 or p == 0:
            raise ValueError(f"X has shape {X.shape}, but needs at least one row and one column.")
        if y.ndim not in (1, 2) or len(y) != n or y.size == 0:
            raise ValueError(f"y has shape {y.shape} but X has {n} rows. Give one target per row.")
        if y.ndim == 2 and y.shape[1] == 1:
            y = y[:, 0]
        if isinstance(y, jax.Array) and y.dtype == bool:  # strict promotion compares none with 0
            y = y.astype(np.int8)
        if y.dtype.kind == "c":
            X = in_dtype(X, np.promote_types(X.dtype, np.complex64))
        if jnp.issubdtype(X.dtype, jnp.complexfloating) and not self._takes_complex():
            raise TypeError(
                f"{type(self).__name__} needs real X and y. Squared takes complex data."
            )
        if sample_weight is not None:
            sample_weight = as_reals(sample_weight, "sample_weight")
            if sample_weight.shape not in ((n,), (n, 1)):
                raise ValueError(
                    f"sample_weight has shape {sample_weight.shape} but X has {n} rows."
                )
            sample_weight = sample_weight.reshape(n)
        self._set(X=X, y=y, sample_weight=sample_weight, fit_intercept=bool(fit_intercept))
        self._set(offset=None if offset is None else _as_offset(offset, y.shape, X.dtype))
        self._valid()  # before the transfer, after which a jitted caller would see tracers
        self._set(y=to_device(y, X.dtype))
        if offset is not None:
            self._set(offset=to_device(self.offset, X.dtype))
        if sample_weight is not None:
            self._set(sample_weight=to_device(sample_weight, jnp.finfo(X.dtype).dtype))

    def __call__(self, x: Any) -> Array:
        """The loss at the coefficients `x` and their best intercept."""
        return self._at(self._coefficients(x))[0]

    def intercept(self, x: Any) -> Array:
        """The best intercept for the coefficients `x`, one per target; zero if none is fitted."""
        return self._at(self._coefficients(x))[1]

    def row_losses(self, z: Array) -> Array:
        """`ℓ(y, z)` entry by entry, for predictions `z` that have the shape of `y`."""
        raise TypeError(f"{type(self).__name__} must define row_losses(z).")

    def _at(self, x: Array) -> tuple[Array, Array]:
        direct = _engine.is_direct((self, x)) and x.dtype == self.X.dtype
        if direct and self._suits_engine() and _engine.serves((self, x)):
            return _engine.watched(lambda _: _held_at(self, x), brief=True)
        return _value_and_intercept(self, x)

    def _suits_engine(self) -> bool:
        known = self._engine_name is not None and design_of(self.X).is_held
        return known and self.X.dtype.kind == "f"

    def _for_engine(self) -> _engine.Data:
        X, name = design_of(self.X).entries(), self._engine_name
        assert name is not None
        rows = self.y, self.sample_weight, self.offset, self._parameters()
        return _engine.Data(X, *rows, name, self._is_centred, self._shape)

    @property
    def _is_centred(self) -> bool:
        """Whether a common shift of the products with `X` changes nothing."""
        return self.fit_intercept or self._couples_rows

    def _parameters(self) -> Any:
        """The numbers that the loss takes beside its data, if any."""
        return None

    def _kernel_family(self) -> tuple[str, Any] | None:
        """The name under which the engine's coordinate sweep knows `ℓ′`, and its numbers."""
        return None if self._engine_name is None else (self._engine_name, self._parameters())

    def _take_numbers(self, **numbers: Any) -> None:
        """Fill fields that are each one real number."""
        for name, number in numbers.items():
            self._set(**{name: as_constant(as_reals(number, name), name)})

    def _with_offset(self, products: Array) -> Array:
        return products if self.offset is None else products + self.offset.astype(products.dtype)

    def _predictions(self, x: Array) -> tuple[Array, Array]:
        """Those of `x` and its best intercept, and that intercept, both with their derivatives."""
        z = self._with_offset(self.X.matvec(x))
        intercept = self._replace(y=self.y.astype(z.dtype))._smooth_intercept(z)
        return z + intercept[None], intercept

    def _held_out_scores(self, weights: Array, z: Array) -> tuple[Array, Array]:
        """The mean loss and deviance of the predictions `z` on the rows with `weights`."""
        tested = self._replace(sample_weight=weights)
        return tested._mean(tested.row_losses(z)), tested._mean(tested._deviances(z))

    def _deviances(self, z: Array) -> Array:
        """`ℓ` less the least value that it can take, which is what solvers minimise."""
        return self.row_losses(z)

    def _constant(self) -> Any:
        """The mean of those least values. It is a NumPy number if the targets are concrete."""
        return 0.0

    def _scale(self, z: Array, deviance: Array) -> Array:
        """The loss's share of what `tol` is relative to, given the mean `deviance` at `z`."""
        return deviance

    def _centred(self) -> "LinearLoss":
        """The same function of `x` with an intercept near zero, which spares the digits of `z`."""
        return self

    def _margins(self) -> Margins | None:
        """Where the loss falls for ever, if it can."""
        return None

    def _slopes(self, z: Array) -> Array:
        return jax.jvp(self.row_losses, (z,), (jnp.ones_like(z),))[1].astype(z.dtype)

    def _curvatures(self, z: Array) -> Array:
        return jnp.maximum(jax.jvp(self._slopes, (z,), (jnp.ones_like(z),))[1], 0)

    @property
    def _has_dual(self) -> bool:
        """Whether `_dual_gaps` is known, and with it the least value of `ℓ`."""
        return type(self)._dual_gaps is not LinearLoss._dual_gaps

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        """`ℓ(z) + ℓ*(u) − u z` at `u = scale · ℓ′(z)`: each sample's share of the duality gap."""
        raise NotImplementedError

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        """Bounds on the best intercept."""
        return bracket(lambda b: self._weigh(self._slopes(z + b[None])).sum(axis=0), z[0])

    def _valid_targets(self) -> Flag:
        return True

    def _classes(self) -> Array | None:
        """Each row's class, if the loss has classes."""
        return None

    def _takes_complex(self) -> bool:
        return False

    def _valid(self) -> Flag:
        """Whether the data is valid. Concrete bad values raise instead."""
        valid = require_rows(is_finite(self.y), "y holds NaN or inf. Drop or impute those rows.")
        if self.offset is not None:
            message = "offset holds NaN or inf. Drop the rows that have no exposure."
            valid &= require_rows(is_finite(self.offset), message)
        if self.sample_weight is not None:
            valid &= nonnegative(self.sample_weight, "sample_weight")
            some = (inspectable(self.sample_weight)[1] > 0).any()
            valid &= require(some, "sample_weight is zero everywhere. Some row has to count.")
        return valid & self._valid_targets() & design_of(self.X).valid()

    def _occurs(self, condition: Any) -> Any:
        """For each target, whether `condition` holds on some row that has weight."""
        if self.sample_weight is not None:
            counted = inspectable(self.sample_weight)[1] > 0
            condition = condition & counted.reshape(-1, *[1] * (condition.ndim - 1))
        return condition.any(axis=0)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return self.y.shape[1:]

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.X.shape[1], *self._output_shape)

    def _coefficients(self, x: Any) -> Array:
        x = as_numbers(x, "x")
        dtype = float_dtype(x.dtype)
        if x.shape != self._shape:
            raise ValueError(f"The coefficients must have shape {self._shape}, not {x.shape}.")
        return to_device(x, np.promote_types(dtype, self.X.dtype))

    def _weigh(self, terms: Array) -> Array:
        """Each row's terms times its share of the weight."""
        if self.sample_weight is None:
            return terms / len(terms)
        shares = self.sample_weight / self.sample_weight.sum()
        shares = lax.expand_dims(shares, range(1, terms.ndim))
        # A row without weight may overflow, and must not turn the sum into NaN.
        return shares.astype(terms.dtype) * jnp.where((shares == 0) & jnp.isinf(terms), 0, terms)

    def _mean(self, terms: Array) -> Array:
        return self._weigh(terms).sum()

    def _mean_of_data(self, terms: Any) -> Any:
        """`_mean`, which compiles nothing if the terms and the weights are concrete."""
        xp, terms = inspectable(terms)
        terms = terms.reshape(len(terms), -1).sum(axis=1)
        if self.sample_weight is None:
            return terms.mean()
        other, weights = inspectable(self.sample_weight)
        xp = xp if other is np else other
        return xp.sum(xp.where(weights > 0, terms, 0) * (weights / weights.sum()))

    def _null_intercept(self) -> Array:
        """The best intercept at `x = 0`, as a constant shaped like one row of `y`."""
        fixed = lax.stop_gradient(self._replace(X=None))
        zeros = jnp.zeros_like(fixed.y)
        return fixed._best_intercept(fixed._with_offset(zeros), zeros.sum(axis=0))[None]

    def _curvature(self, z: Array, damping: Array | float = 0.0) -> Curvature:
        """The Hessian in `z`, with `damping` times `_damping` added to each second derivative."""
        second = self._curvatures(z)
        limits = jnp.finfo(z.dtype)
        floor = limits.eps * self._mean(second) + limits.tiny**0.25
        return Curvature(
            self._weigh(second + floor + damping * self._damping(z)), self.fit_intercept
        )

    def _damping(self, z: Array) -> Any:
        return 1.0

    def _best_intercept(self, z: Array, start: Array) -> Array:
        def derivatives(intercept: Array) -> tuple[Array, Array, Array]:
            shifted = z + intercept[None]
            slopes, second = self._slopes(shifted), self._curvatures(shifted)
            rounding = jnp.abs(slopes) + second * (jnp.abs(z) + jnp.abs(intercept[None]))
            sums = [self._weigh(terms).sum(axis=0) for terms in (slopes, second, rounding)]
            return sums[0], sums[1], jnp.finfo(z.dtype).eps * sums[2]

        return increasing_root(derivatives, start, *self._intercept_bracket(z))

    def _smooth_intercept(self, z: Array) -> Array:
        """The best intercept, with the derivatives that the implicit function theorem gives it."""
        if not self.fit_intercept:
            return jnp.zeros(self._output_shape, z.dtype)
        return _implicit_intercept(self._replace(X=None), z)

    def _take_rows(self, rows: Array) -> Self:
        """The mean over some rows, whose numbers are distinct and in order."""
        weights = self.sample_weight
        if weights is not None:  # they may all be zero
            weights = weights[rows] + jnp.finfo(weights.dtype).eps ** 2 * weights.max()
        X, offset = design_of(self.X), None if self.offset is None else self.offset[rows]
        return self._replace(
            X=X.take_rows(rows), y=self.y[rows], sample_weight=weights, offset=offset
        )

    def _exposed(self, x: Array) -> Self:
        """The same loss with every array that it uses as a leaf."""
        return self._replace(X=design_of(self.X).exposed(varying_axes(x)))


def _as_offset(offset: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    offset = as_numbers(offset, "offset") if dtype.kind == "c" else as_reals(offset, "offset")
    if offset.shape not in ((), shape, shape[:1], (shape[0], 1)):
        raise ValueError(
            f"offset has shape {offset.shape} but the predictions have shape {shape}. "
            "Give one value per row, or one per prediction."
        )
    xp, offset = inspectable(offset)
    return xp.broadcast_to(offset.reshape(*offset.shape[:1] or [1], *[-1] * len(shape[1:])), shape)


@jax.jit
def _held_at(loss: LinearLoss, x: Array) -> tuple[Array, Array]:
    """`_value_and_intercept` without compiling a search: a solve whose bounds allow only `x`."""
    plan = _engine.Plan(tol=0.0, max_steps=np.int32(0))
    answers = _engine.solve(loss._for_engine(), _engine.Terms(lower=x, upper=x), plan)
    return answers.value, answers.intercept


@jit_on_any_mesh
def _value_and_intercept(loss: LinearLoss, x: Array) -> tuple[Array, Array]:
    z, intercept = loss._predictions(x)
    return loss._mean(loss._replace(y=loss.y.astype(z.dtype)).row_losses(z)), intercept


@jax.custom_jvp
def _implicit_intercept(loss: LinearLoss, z: Array) -> Array:
    return loss._best_intercept(z, jnp.zeros(loss._output_shape, z.dtype))


@_implicit_intercept.defjvp
def _implicit_intercept_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    loss, z = primals
    best = _implicit_intercept(loss, z)

    def slope(loss: LinearLoss, z: Array) -> Array:
        return loss._weigh(loss._slopes(z + best[None])).sum(axis=0)

    change = jax.jvp(slope, primals, tangents)[1]
    return best, -loss._curvature(z + best[None]).intercept_step(change)
