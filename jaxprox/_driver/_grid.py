"""The strengths of a path."""

from typing import Any

import numpy as np
from jax import Array

from jaxprox._base import Struct, as_reals, check_count, inspectable, nonnegative, require, static
from jaxprox.solvers import Problem


class Grid(Struct):
    """The strengths `lambda_max · ratios`. If `relative`, a NaN `lambda_max` is yet to be found.

    No strength zeroes a ridge. Its grid is `by_curvature`, and starts where little is left.
    """

    ratios: Array
    lambda_max: Array
    relative: bool = static()
    by_curvature: bool = static(default=False)

    @staticmethod
    def of(problem: Problem, strengths: Any, number: int, min_ratio: Any) -> "Grid":
        if problem.penalty._with_strength(np.ones(())) is None:
            raise TypeError("penalty has no strength to vary. Use one such as L1(1.0).")
        tall = (X := problem.loss._design) is not None and X.shape[0] > X.shape[1]
        if strengths is None and problem.penalty._ridge_part() is not None:
            ratio = 1e-6 if min_ratio is None else min_ratio
            return Grid.checked(None, number, ratio)._replace(by_curvature=True)
        return Grid.checked(strengths, number, min_ratio, tall)

    @staticmethod
    def checked(strengths: Any, number: int, min_ratio: Any, tall: bool = False) -> "Grid":
        if strengths is not None:
            strengths = as_reals(strengths, "strengths")
            if strengths.ndim != 1 or strengths.size == 0:
                raise ValueError(f"strengths must be a vector, not shape {strengths.shape}.")
            nonnegative(strengths, "strengths")
            return Grid(strengths, as_reals(1, "lambda_max"), False)
        check_count("num_strengths", number)
        if min_ratio is None:
            min_ratio = 1e-3 if tall else 1e-2
        ratio = inspectable(as_reals(min_ratio, "min_ratio"))[1]
        require(ratio.ndim == 0 and (ratio > 0) & (ratio <= 1), "min_ratio must lie in (0, 1].")
        return Grid(ratio ** np.linspace(0, 1, number), as_reals(np.nan, "lambda_max"), True)

    def stretched(self, factor: Any) -> "Grid":
        """A geometric grid of as many strengths, whose last is `factor` times this one's."""
        powers = np.linspace(0, 1, self.ratios.size, dtype=self.ratios.dtype)
        return self._replace(ratios=self.ratios * factor**powers)
