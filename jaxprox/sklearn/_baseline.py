"""Breslow's estimate of the baseline hazard, from which survival curves follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class StepFunction:
    """It is `y[k]` from the time `x[k]` on, and `before` until the first of them."""

    x: np.ndarray
    y: np.ndarray
    before: float = 0.0

    def __call__(self, time: Any) -> Any:
        if not np.all(np.asarray(time) <= self.x[-1]):
            raise ValueError(f"Nothing is known after the last time of the fit, {self.x[-1]}.")
        return np.append(self.before, self.y)[np.searchsorted(self.x, time, "right")]


def log_baseline(times: np.ndarray, z: Any, time: Any, event: Any, weights: Any, start: Any) -> Any:
    """The logarithm of `Σ_{t ≤ times} (events at t) / Σ_{at risk at t} exp(z)`."""

    def from_on(places: np.ndarray) -> np.ndarray:
        return np.bincount(places, weights * np.exp(z - z.max()), len(times) + 1)[::-1].cumsum()[
            ::-1
        ]

    at_risk = from_on(np.searchsorted(times, time, "right"))[1:]
    if start is not None:
        at_risk -= from_on(np.searchsorted(times, start, "right"))[1:]
    events = np.bincount(np.searchsorted(times, time), weights * event, len(times))
    with np.errstate(divide="ignore"):
        return np.log(np.cumsum(events / np.where(events > 0, at_risk, 1))) - z.max()
