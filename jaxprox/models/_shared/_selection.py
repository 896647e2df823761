"""Choosing a setting on held-out data."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

Fit = TypeVar("Fit")


def best_along(trials: Iterable[tuple[float, Fit]], patience: int = 1) -> Fit:
    """The fit with the highest score, up to the first `patience` in a row that do not beat it.

    `trials` goes from the simplest model on. As a generator it can start each fit from the last,
    and it makes none that is not looked at.
    """
    best, idle = None, 0
    for score, fit in trials:
        idle += 1
        if best is None or score > best[0]:
            best, idle = (score, fit), 0
        if idle >= patience:
            break
    assert best is not None
    return best[1]


def held_out_mask(size: int, fraction: float = 0.2) -> np.ndarray:
    """The same shuffled share on every call."""
    return np.random.default_rng(0).permutation(size) < fraction * size
