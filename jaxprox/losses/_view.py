"""What the driver may ask of a loss, whose own methods for that are private."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxprox._base import Flag, PyTree
from jaxprox._engine import Data
from jaxprox.linalg import Design, design_of
from jaxprox.losses._linear import LinearLoss
from jaxprox.losses._log_det import LogDet


class LossView(NamedTuple):
    """The methods from `coefficients` on are for a linear model, which is one that has an `X`."""

    loss: Any

    @property
    def X(self) -> Design | None:
        return design_of(self.loss.X) if isinstance(self.loss, LinearLoss) else None

    @property
    def suits_engine(self) -> bool:
        return self.X is not None and self.loss._suits_engine()

    @property
    def suits_lockstep(self) -> bool:
        """Whether the members of a batch can share the work on its data."""
        return not isinstance(self.loss, LogDet)

    @property
    def feature_names(self) -> tuple[Any, ...] | None:
        """The columns of a data frame that was given as `X`."""
        return self.loss._feature_names if isinstance(self.loss, LinearLoss) else None

    def unnamed(self) -> Any:
        """The same loss without `feature_names`, so that other names compile nothing."""
        return self.loss if self.feature_names is None else self.loss._replace(_feature_names=None)

    def valid(self) -> Flag:
        """Whether the data is valid. Concrete bad values raise instead."""
        return self.loss._valid()

    def exposed(self, x: PyTree) -> Any:
        """The same loss with every array that it uses as a leaf."""
        return self.loss._exposed(x)

    def prepared(self) -> Any:
        """The same function, in the form that loses the fewest digits and repeats no work."""
        if self.X is None or self.loss._has_own_value:
            return self.loss
        return self.loss._centred()._replace(X=self.X.prepared())

    def centred(self) -> Any:
        """The same loss, whose `intercept` is that of `X` and `y` as it holds them."""
        return self.loss._replace(_origins=None)

    def uncentred(self, x: Any, intercept: Any) -> Any:
        """The intercept for the data as it was given, from that of `centred`."""
        return self.loss._uncentred(x, intercept)

    def coefficients(self) -> Array:
        """Zeros of their shape and type."""
        return lax.full(self.loss._shape, 0, self.loss.X.dtype)

    def for_engine(self) -> Data:
        return self.loss._for_engine()

    def constant(self) -> Any:
        """The least value that the loss could take."""
        return self.loss._constant()

    def classes(self) -> Array | None:
        return self.loss._classes()

    def held_out_scores(self, weights: Array, x: Array) -> tuple[Array, Array]:
        """The mean loss and deviance under other `weights`, with the intercept of its own."""
        return self.loss._held_out_scores(weights, self.loss._predictions(x)[0])
