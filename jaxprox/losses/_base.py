"""What the other packages may ask of any loss."""

from typing import Any, ClassVar, Literal, Self

from jax import Array

from jaxprox._base import Flag, PyTree, Struct
from jaxprox.linalg import Design


class Loss(Struct):
    """A smooth function of `x`. `LinearLoss` declares what more a linear model offers."""

    _has_dual: ClassVar[bool] = False  # whether a duality gap is known, and so its least value
    _suits_lockstep: ClassVar[bool] = True  # whether members of a batch can share work on its data

    def __call__(self, x: PyTree) -> Array:
        raise NotImplementedError

    @property
    def _structure(self) -> Literal["function", "linear", "complex", "log_det"]:
        """What a solver may exploit."""
        return "function"

    @property
    def _design(self) -> Design | None:
        """The matrix `X` of a linear model."""
        return None

    @property
    def _suits_engine(self) -> bool:
        return False

    @property
    def _is_on_images(self) -> bool:
        """Whether `X` is an operator on arrays of their own shapes."""
        return False

    def _without_names(self) -> tuple[Self, tuple[Any, ...] | None]:
        """The loss and, apart, the columns of a data frame `X`, so that others compile nothing."""
        return self, None

    def _valid(self) -> Flag:
        """Whether the data is valid. Concrete bad values raise instead."""
        return True

    @property
    def _is_made_anew(self) -> bool:
        """Whether its static part is likely to be a new object each time, as a closure is."""
        return False

    def _exposed(self, x: PyTree) -> "Loss":
        """The same loss with every array that it uses as a leaf."""
        return self

    def _prepared(self) -> "Loss":
        """The same function, in the form that loses the fewest digits and repeats no work."""
        return self
