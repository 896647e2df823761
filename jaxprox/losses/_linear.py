"""What the losses of linear models have in common."""

from collections.abc import Callable
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxprox import _engine
from jaxprox._base import (
    Flag,
    as_constant,
    as_numbers,
    as_reals,
    bracket,
    float_dtype,
    home_of,
    increasing_root,
    inspectable,
    is_finite,
    jit_on_any_mesh,
    largest_harmless,
    nonnegative,
    require,
    require_rows,
    static,
    sums,
    to_device,
    varying_axes,
    with_field_keywords,
    with_own_transfers,
)
from jaxprox.linalg import Design, Matrix, as_design, design_of, in_dtype, on_vectors, unrounded
from jaxprox.losses._base import Loss
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._rows import (
    as_entries,
    as_offset,
    as_weights,
    ignored_rows,
    is_harmless,
    loses_digits,
    origin_of,
    with_stand_ins,
)
from jaxprox.losses._saturated import least_values
from jaxprox.losses._sharding import sharded


class Margins(NamedTuple):
    """A loss falls for ever along predictions whose margins grow and never shrink.

    Attributes:
        of: The linear map from predictions to margins.
        may_grow: Where a margin may grow. Any other has to stay as it is.
        start: The margins at which the fit is no better than a constant.
    """

    of: Callable[[Array], Array]
    may_grow: Array
    start: Any = 0.0


class LinearLoss(Loss):
    """`min_b Σ_i w_i ℓ(y_i, X_i x + b + offset_i) / Σ_i w_i`, with `b = 0` unless `fit_intercept`.

    Subclass it with `row_losses` to add your own `ℓ`, which has to be convex and smooth in the
    prediction. JAX works out its derivatives. Annotated attributes become keyword arguments, and
    leaves of a pytree. The other arguments are those of `Squared`. A subclass that overrides
    `__call__` is solved like any other JAX function.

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
    # What has been taken from each column of `X`, and from the intercept, to spare their digits.
    _origins: tuple[Any, Any] | None = field(default=None, repr=False)
    _feature_names: tuple[Any, ...] | None = static(default=None, repr=False)
    _unknowns: tuple[int, ...] | None = static(default=None, repr=False)  # an operator's own shape
    _shift: Any = field(default=None, repr=False)  # what has been taken from `y` and from `z` alike
    _link: ClassVar[str] = "identity"  # see `inverse_link`
    _is_quadratic: ClassVar[bool] = False
    _couples_rows: ClassVar[bool] = False  # whether a row's gradient depends on other rows
    _max_curvature: ClassVar[Any] = None  # a bound on `ℓ″`, if there is one
    _engine_name: ClassVar[str | None] = None  # in the engine's `glm/loss.cc`
    _has_own_value: ClassVar[bool] = False  # a `__call__` of which nothing else here knows

    def __init_subclass__(cls, init: bool = True) -> None:
        own = vars(cls)
        # The first class to define either has to define both, unless JAX derives the gradients.
        first = next(
            base for base in cls.__mro__ if {"row_losses", "_row_gradient"} & vars(base).keys()
        )
        if "_row_gradient" not in vars(first) and cls._row_gradient is not LinearLoss._row_gradient:
            raise TypeError(
                f"{cls.__name__} changes row_losses, but would keep the derivatives of a built-in "
                "loss. Subclass LinearLoss instead."
            )
        if any("__call__" in vars(base) for base in cls.__mro__[: cls.__mro__.index(LinearLoss)]):
            cls._has_own_value, cls._has_dual, cls._engine_name = True, False, None
        needs_keywords = init and "__init__" not in own
        super().__init_subclass__(init)
        if needs_keywords:
            cls.__init__ = with_field_keywords(cls)  # type: ignore[method-assign]

    @with_own_transfers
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
        (X, samples, unknowns), y = on_vectors(unrounded(X)), as_numbers(y, "y")
        if samples is not None:
            if y.shape != samples:
                raise ValueError(f"y has shape {y.shape} but X gives shape {samples}.")
            y, sample_weight, offset = (as_entries(a, samples) for a in (y, sample_weight, offset))
            self._set(_unknowns=unknowns)
        n, p = X.shape
        if n == 0 or p == 0:
            raise ValueError(f"X has shape {X.shape}, but needs at least one row and one column.")
        if y.ndim not in (1, 2) or len(y) != n or y.size == 0:
            raise ValueError(f"y has shape {y.shape} but X has {n} rows. Give one target per row.")
        if y.ndim == 2 and y.shape[1] == 1:
            y = y[:, 0]
        if isinstance(y, jax.Array) and y.dtype == bool:  # strict promotion compares none with 0
            y = y.astype(np.int8)
        if "c" in (y.dtype.kind, X.dtype.kind) and not self._takes_complex():
            raise TypeError(
                f"{type(self).__name__} needs real X and y. Squared takes complex data."
            )
        weights = as_weights(sample_weight, n)
        self._set(y=y, sample_weight=weights, fit_intercept=bool(fit_intercept))
        ignored, centre = ignored_rows(weights), self._is_centred and not self._has_own_value
        X, column_origins = as_design(X, ignored, centre)
        if y.dtype.kind == "c":
            X = in_dtype(X, np.promote_types(X.dtype, np.complex64))
        dtype, home = X.dtype, home_of(X)
        offset = None if offset is None else as_offset(offset, y.shape, dtype)
        if ignored is not None:
            y = with_stand_ins(y, is_harmless(y, dtype) & self._admitted(), ignored)
            if offset is not None:
                offset = with_stand_ins(offset, is_harmless(offset, dtype), ignored)
        self._set(X=X, y=y, offset=offset)
        self._valid()  # before the transfer, after which a jitted caller would see tracers
        level = 0 if self._has_own_value else self._take_level(ignored)
        if fit_intercept:
            origins = np.zeros(p, dtype), np.full(y.shape[1:], level, dtype)
            if column_origins is not None:
                origins[0][:] = column_origins
            self._set(_origins=origins)
        self._set(y=to_device(self.y, dtype, home))
        if offset is not None:
            self._set(offset=to_device(self.offset, dtype, home))
        if weights is not None:
            self._set(sample_weight=to_device(weights, jnp.finfo(dtype).dtype, home))

    def __call__(self, x: Any) -> Array:
        """The loss at the coefficients `x` and their best intercept."""
        return self._at(self._coefficients(x))[0]

    def intercept(self, x: Any) -> Array:
        """The best intercept for the coefficients `x`, one per target; zero if none is fitted."""
        return self._at(self._coefficients(x))[1]

    def sharded(self, mesh: Mesh, axis: str | tuple[str, ...] | None = None) -> Self:
        """The same loss with its rows split over `axis` of `mesh`, or over all its axes.

        Rows of weight 0 make the parts equal. Under `jax.distributed` every process calls this on
        the loss of its own rows, however many, and gets that of all. Numbers such as `delta` are
        those of the first process.
        """
        return cast(Self, sharded(self, mesh, axis))

    def _padded_fields(self, rows: int) -> dict[str, Any]:
        """Those that do not simply hold a value for each row, for more rows without weight."""
        return {}

    def row_losses(self, z: Array) -> Array:
        """`ℓ(y, z)` entry by entry, for predictions `z` that have the shape of `y`."""
        raise TypeError(f"{type(self).__name__} must define row_losses(z).")

    @property
    def _structure(self) -> Any:
        return (
            "function"
            if self._has_own_value
            else "complex"
            if jnp.iscomplexobj(self.y)
            else "linear"
        )

    @property
    def _design(self) -> Design:
        return design_of(self.X)

    @property
    def _suits_engine(self) -> bool:
        return self._engine_name is not None and self._design.is_held and self.X.dtype.kind == "f"

    @property
    def _is_on_images(self) -> bool:
        return self._unknowns is not None

    def _without_names(self) -> tuple[Self, tuple[Any, ...] | None]:
        names = self._feature_names
        plain = names is None and self._shift is None
        return self if plain else self._replace(_feature_names=None, _shift=None), names

    def _prepared(self) -> "LinearLoss":
        return self if self._has_own_value else self._centred()._replace(X=self._design.prepared())

    def _take_level(self, ignored: Any) -> Any:
        """Move into the intercept what would cost the rows their digits, and return how much."""
        if not (self.fit_intercept or self._couples_rows):
            return 0
        if not loses_digits(self.offset, self.X.dtype):
            return 0
        origin = origin_of(self.offset, ignored)  # type: ignore[arg-type]
        self._set(offset=self.offset - origin)
        return -origin

    def _uncentred(self, x: Any, intercept: Any) -> Any:
        """The intercept for the data as it was given, from that for the data as it is held."""
        if self._origins is None:
            return intercept
        (columns, level), x = self._origins, self._as_rows(x)
        columns = columns.reshape(-1, *[1] * (x.ndim - 1)).astype(x.dtype)
        return intercept + (level.astype(x.dtype) - (columns * x).sum(axis=0))

    @with_own_transfers
    def _at(self, x: Array) -> tuple[Array, Array]:
        suits = self._suits_engine and x.dtype == self.X.dtype
        return _engine.run(_evaluate_eagerly, _value_and_intercept, self, x, suits=suits)

    def _for_engine(self) -> dict[str, Any]:
        """The arguments of an operation, but for `X`."""
        return {
            "loss": self._engine_name,
            "fit_intercept": self._is_centred,
            "y": self.y,
            "sample_weight": self.sample_weight,
            "offset": self.offset,
            "parameters": self._parameters(),
        }

    @property
    def _is_centred(self) -> bool:
        """Whether a common shift of the products with `X` changes nothing."""
        return self.fit_intercept or self._couples_rows

    def _parameters(self) -> Any:
        """The numbers that the loss takes beside its data, if any."""
        return None

    @with_own_transfers
    def _take_numbers(self, **numbers: Any) -> None:
        """Fill fields that are each one real number."""
        for name, number in numbers.items():
            self._set(**{name: as_constant(as_reals(number, name), name)})

    def _with_offset(self, products: Array) -> Array:
        return products if self.offset is None else products + self.offset.astype(products.dtype)

    def _predictions(self, x: Array) -> tuple[Array, Array]:
        """Those of `x` and its best intercept, and that intercept, both with their derivatives."""
        z = self._with_offset(self.X.matvec(self._as_rows(x)))
        intercept = self._replace(y=self.y.astype(z.dtype))._smooth_intercept(z)
        return z + intercept[None], intercept

    def _tamed(self, z: Array) -> Array:
        """With zeros where a row without weight would overflow, and give its derivatives NaN."""
        if self.sample_weight is None or self._couples_rows:
            return z
        sizes = jnp.abs(z) + jnp.abs(lax.stop_gradient(self)._row_gradient(lax.stop_gradient(z)))
        return jnp.where(self._counted(z) | (sizes < largest_harmless(z.dtype)), z, 0)

    def _counted(self, like: Array) -> Array:
        """Where the rows of `like` have weight."""
        return jnp.real(self._weigh(jnp.ones_like(like))) > 0

    def _extremes(self, terms: Array) -> tuple[Array, Array]:
        """The least and the largest of each column, over the rows that have weight."""
        counted = None if self.sample_weight is None else self._counted(terms)[None]
        negated, largest = jnp.stack([-terms, terms]).max(axis=1, where=counted, initial=-jnp.inf)
        return -negated, largest

    def _held_out_scores(self, weights: Array, z: Array) -> tuple[Array, Array]:
        """The mean loss and deviance of the predictions `z` on the rows with `weights`."""
        tested = self._replace(sample_weight=weights)
        deviances = tested._deviances(z)
        if not self._has_dual:  # a user's loss may hold a term that no prediction changes
            deviances -= least_values(tested._deviances, jnp.zeros_like(z))
        return tested._mean(tested.row_losses(z)), tested._mean(deviances)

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

    def _row_gradient(self, z: Array) -> Array:
        return jax.jvp(self.row_losses, (z,), (jnp.ones_like(z),))[1].astype(z.dtype)

    def _hessian_diagonal(self, z: Array) -> Array:
        return jnp.maximum(jax.jvp(self._row_gradient, (z,), (jnp.ones_like(z),))[1], 0)

    def _dual_gaps(self, z: Array, scale: Array) -> Array:
        """`ℓ(z) + ℓ*(u) − u z` at `u = scale · ℓ′(z)`: each sample's share of the duality gap."""
        raise NotImplementedError

    def _intercept_bracket(self, z: Array) -> tuple[Array, Array]:
        """Bounds on the best intercept."""
        return bracket(lambda b: self._weigh(self._row_gradient(z + b[None])).sum(axis=0), z[0])

    def _admitted(self) -> Any:
        """Where `y` holds what `_valid_targets` accepts. A row without weight need not."""
        return True

    def _valid_targets(self) -> Flag:
        return True

    def _classes(self) -> Array | None:
        """Each row's class, if the loss has classes."""
        return None

    def _times(self) -> tuple[Array, Array, Array] | None:
        """For survival data, a time, a stratum and a start for each row."""
        return None

    def _takes_complex(self) -> bool:
        return False

    def _valid(self) -> Flag:
        return self._valid_parameters() & self._valid_rows() & self._design.valid()

    def _valid_parameters(self) -> Flag:
        return True

    def _valid_rows(self) -> Flag:
        """The engine's `glm/checks.cc` does the same."""
        valid = require_rows(is_finite(self.y), "y holds NaN or inf. Drop or impute those rows.")
        if self.offset is not None:
            message = "offset holds NaN or inf. Drop the rows that have no exposure."
            valid &= require_rows(is_finite(self.offset), message)
        if self.sample_weight is not None:
            valid &= nonnegative(self.sample_weight, "sample_weight")
            some = (inspectable(self.sample_weight)[1] > 0).any()
            valid &= require(some, "sample_weight is zero everywhere. Some row has to count.")
        return valid & self._valid_targets()

    def _occurs(self, condition: Any) -> Any:
        """For each target, whether `condition` holds on some row that has weight."""
        return self._counting(condition).any(axis=0)

    def _counting(self, condition: Any) -> Any:
        if self.sample_weight is None:
            return condition
        counted = inspectable(self.sample_weight)[1] > 0
        return condition & counted.reshape(-1, *[1] * (condition.ndim - 1))

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return self.y.shape[1:]

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.X.shape[1], *self._output_shape) if self._unknowns is None else self._unknowns

    def _as_rows(self, x: Any) -> Any:
        """The coefficients with a row for each column of `X`."""
        return x.reshape(self.X.shape[1], *self._output_shape)

    def _coefficients(self, x: Any) -> Array:
        x = as_numbers(x, "x")
        dtype = float_dtype(x.dtype)
        if x.shape != self._shape:
            raise ValueError(f"The coefficients must have shape {self._shape}, not {x.shape}.")
        return to_device(x, np.promote_types(dtype, self.X.dtype), home_of(self.X))

    def _weigh(self, terms: Array) -> Array:
        """Each row's terms times its share of the weight."""
        if self.sample_weight is None:
            return terms / len(terms)
        weights = self.sample_weight / self.sample_weight.sum()
        weights = lax.expand_dims(weights, range(1, terms.ndim))
        # A row without weight may overflow, and must not turn the sum into NaN.
        return weights.astype(terms.dtype) * jnp.where(
            (weights != 0) | jnp.isfinite(terms), terms, 0
        )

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
        second, limits = self._hessian_diagonal(z), jnp.finfo(z.dtype)
        damped = second + damping * self._damping(z)
        means, totals = sums(self._weigh(second), self._weigh(damped), axis=0)
        floor = float(limits.eps) * means.sum() + float(limits.tiny) ** 0.25
        return Curvature(self._weigh(damped + floor), self.fit_intercept, totals=totals + floor)

    def _damping(self, z: Array) -> Any:
        return 1.0

    def _best_intercept(self, z: Array, start: Array) -> Array:
        def derivatives(intercept: Array) -> tuple[Array, Array, Array]:
            shifted = z + intercept[None]
            first, second = self._row_gradient(shifted), self._hessian_diagonal(shifted)
            rounding = jnp.abs(first) + second * (jnp.abs(z) + jnp.abs(intercept[None]))
            first, second, rounding = sums(*map(self._weigh, (first, second, rounding)), axis=0)
            return first, second, jnp.finfo(z.dtype).eps * rounding

        return increasing_root(derivatives, start, *self._intercept_bracket(z))

    def _smooth_intercept(self, z: Array) -> Array:
        """The best intercept, with the derivatives that the implicit function theorem gives it."""
        if not self.fit_intercept:
            return jnp.zeros(self._output_shape, z.dtype)
        return self._intercept(z, jnp.zeros(self._output_shape, z.dtype))

    def _intercept(self, z: Array, start: Array) -> Array:
        """The same, by a search from `start`."""
        return _implicit_intercept(self._replace(X=None), z, start)

    def _take_rows(self, rows: Array) -> Self:
        """The mean over some rows, whose numbers are distinct and in order."""
        weights = self.sample_weight
        if weights is not None:  # they may all be zero
            weights = weights[rows] + jnp.finfo(weights.dtype).eps ** 2 * weights.max()
        X, offset = self._design, None if self.offset is None else self.offset[rows]
        return self._replace(
            X=X.take_rows(rows), y=self.y[rows], sample_weight=weights, offset=offset
        )

    def _exposed(self, x: Array) -> Self:
        return self._replace(X=self._design.exposed(varying_axes(x)))


def _evaluate_eagerly(loss: LinearLoss, x: Array) -> tuple[Array, Array]:
    """The engine finds the intercept, so that no search has to be compiled."""
    found = _engine.watched(lambda _: _on_engine(loss, x), brief=True)
    if not np.isfinite(np.asarray(found["value"])):  # JAX says which kind of failure it is
        return _value_and_intercept(loss, x)
    intercept = found["intercept"]
    if loss._origins is not None and any(np.any(part) for part in loss._origins):
        moved = loss._uncentred(np.asarray(x), np.asarray(intercept))
        intercept = to_device(moved, x.dtype, home_of(intercept))
    return found["value"], intercept


@jax.jit
def _on_engine(loss: LinearLoss, x: Array) -> dict[str, Array]:
    z = loss._with_offset(loss._design.matvec_on_engine(x))
    return _engine.call("loss_value", **loss._for_engine() | {"offset": z})


@jit_on_any_mesh
def _value_and_intercept(loss: LinearLoss, x: Array) -> tuple[Array, Array]:
    z, intercept = loss._predictions(x)
    loss = loss._replace(y=loss.y.astype(z.dtype))
    return loss._mean(loss.row_losses(loss._tamed(z))), loss._uncentred(x, intercept)


@jax.custom_jvp
def _implicit_intercept(loss: LinearLoss, z: Array, start: Array) -> Array:
    return loss._best_intercept(z, start)


@_implicit_intercept.defjvp
def _implicit_intercept_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (loss, z, _), best = primals, _implicit_intercept(*primals)

    def intercept_gradient(loss: LinearLoss, z: Array) -> Array:
        return loss._weigh(loss._row_gradient(loss._tamed(z + best[None]))).sum(axis=0)

    change = jax.jvp(intercept_gradient, primals[:2], tangents[:2])[1]
    return best, -loss._curvature(loss._tamed(z + best[None])).intercept_step(change)
