"""What `map_inference` returns."""

import enum

import numpy as np
from jax import Array

from jaxprox._base import Struct, span, summary


class MapStatus(enum.IntEnum):
    """Why `map_inference` ended. `MapStatus(int(result.status)).message` says more."""

    OPTIMAL = 0
    MAX_STEPS = 1
    FRACTIONAL = 2
    INFEASIBLE = 3
    INVALID_INPUT = 5  # as in `Status`

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    MapStatus.OPTIMAL: "The bound proves that no assignment has a lower energy.",
    MapStatus.MAX_STEPS: "It reached the step limit. Raise max_steps, or in JAX max_active.",
    MapStatus.FRACTIONAL: "The relaxation is solved, but no assignment that meets its bound was "
    "found. The least energy lies between bound and energy.",
    MapStatus.INFEASIBLE: "Every assignment has a forbidden state.",
    MapStatus.INVALID_INPUT: "A traced input is invalid. Call without jit or vmap to see which.",
}


class MapResult(Struct):
    """The result of `map_inference`, as a pytree.

    Attributes:
        assignment: A state for each variable.
        energy: Its energy; `inf` if none without a forbidden state was found.
        bound: No assignment has a lower energy. That holds whatever the status.
        status: A `MapStatus`, as an integer array.
        converged: Whether the bound proves the assignment optimal.
    """

    assignment: Array
    energy: Array
    bound: Array
    status: Array
    converged: Array
    num_steps: Array

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        rows = {"energy": span(self.energy, ".9g"), "bound": span(self.bound, ".9g")}
        names = (MapStatus(code).name.lower() for code in np.unique(self.status))
        return ", ".join(names), {**rows, "steps": span(self.num_steps)}
