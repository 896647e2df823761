"""What dual averaging remembers of its learning rates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Tally(NamedTuple):
    """Sums of the rates so far. They are relative, so a constant rate counts its steps exactly.

    Attributes:
        peak: The largest rate.
        weight: The sum of the rates, over `peak`.
        time: The sum of the squared rates, each over the peak until then.
    """

    peak: Array
    weight: Array
    time: Array

    @staticmethod
    def constant(rate: Array, steps: Array) -> "Tally":
        return Tally(rate, steps.astype(rate.dtype), steps.astype(rate.dtype))

    def after(self, rate: Array, number: Array) -> "Tally":
        """With the rate of step `number`, which counts from 1."""
        peak = jnp.maximum(self.peak, rate)
        relative = _ratio(rate, peak)
        weight = self.weight * _ratio(self.peak, peak) + relative
        # Adding 1 stops counting at 2²⁴ in float32.
        steady = (relative == 1) & (self.time == (number - 1).astype(rate.dtype))
        time = jnp.where(steady, number.astype(rate.dtype), self.time + relative**2)
        steady &= (self.weight == self.time) & (self.peak == peak)
        return Tally(peak, jnp.where(steady, time, weight), time)

    def share(self, rate: Array) -> Array:
        """The part that the latest rate has in the sum of all."""
        return _ratio(_ratio(rate, self.peak), self.weight)

    def step_length(self) -> Array:
        """The sum of the rates, over `√time`."""
        root = jnp.sqrt(jnp.where(self.time > 0, self.time, 1))
        return self.peak * root * _ratio(self.weight, self.time)


def _ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, where 0 / 0 is 0. A device's division may miss 1 by a rounding error."""
    return jnp.where((part == whole) & (whole > 0), 1, part / jnp.where(whole > 0, whole, 1))
