"""Cross-validation folds, as counts of how often each row is trained on and held out."""

import math
from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    Struct,
    gathered,
    inspectable,
    is_eager,
    is_traced,
    jit_on_any_mesh,
    require_rows,
)
from jaxprox.linalg import RowPlacement
from jaxprox.losses import LinearLoss, numbered

_MOST_KEPT = 2**23  # coefficients


class Folds(Struct):
    """Both fields have the shape `(folds, rows)`."""

    training: Array
    held_out: Array

    @staticmethod
    def of(folds: Any, loss: LinearLoss, key: Array | None, groups: Any = None) -> "Folds":
        n, told = loss.X.shape[0], {} if groups is None else {"groups": groups}
        if told and isinstance(folds, Integral):
            folds = _dealt_groups(groups, n, int(folds), key)
        elif told and not hasattr(folds, "split"):
            raise ValueError("With groups, folds must be a number or a splitter.")
        if isinstance(folds, Integral):
            if not 2 <= int(folds) <= n:
                raise ValueError(f"folds must lie between 2 and the {n} rows, not {folds}.")
            rows, numbers = loss._replace(X=None), np.arange(int(folds))
            # NumPy keeps this stream as it is, and nothing has to be compiled for it.
            order = np.random.RandomState(0).permutation(n) if key is None else None
            if key is None and is_eager(rows) and inspectable(loss.y)[0] is np:
                held_out = _deal(rows, order, numbers)
            else:
                held_out = _deal_in_jax(rows, order, key, numbers)
            return Folds(~held_out, held_out)
        folds = list(folds) if isinstance(folds, Iterator) else gathered(folds)
        folds = _of_all_processes(folds, loss)
        if hasattr(folds, "split") and not isinstance(folds, str):
            labels = loss._classes()
            y = gathered(loss.y if labels is None else labels)
            folds = folds.split(np.zeros((n, 1)), y, **told)
        if isinstance(folds, str) or not np.iterable(folds):
            raise TypeError(
                "folds must be a number, a fold label per row, (train, test) pairs or a splitter."
            )
        folds = folds if getattr(folds, "ndim", 0) == 1 else list(folds)
        if is_traced(folds):
            raise TypeError("folds sets the number of solves, so it cannot be traced.")
        if _is_labels(folds):
            folds = _pairs(folds, n)
        counts = np.array([[_counts(rows, n) for rows in pair] for pair in folds], np.float32)
        if counts.shape[1:] != (2, n):
            raise ValueError("folds must hold at least one (train, test) pair, and only pairs.")
        return Folds(counts[:, 0], counts[:, 1])  # type: ignore[arg-type]

    def keep_fits(self, task: Any, grid: Any) -> bool:
        """Whether the folds' solutions are few enough to hold until the best strength is known."""
        size = math.prod(task.problem.loss._shape) * len(self.training) * grid.ratios.size
        return grid.ratios.size == 1 or size <= _MOST_KEPT

    def fold_weights(self, loss: Any) -> Any:
        """Each fold's share of all the weight that is held out."""
        xp = jnp if is_traced(self, loss.sample_weight) else inspectable(self.held_out)[0]
        weights = xp.asarray(self.held_out, jnp.finfo(loss.X.dtype).dtype)
        if loss.sample_weight is not None:
            weights = weights * xp.asarray(loss.sample_weight, weights.dtype)[None]
        totals = weights.sum(axis=1)
        return totals / totals.sum()


# `y` may be all that ties the call to the devices of other hosts.
@partial(jit_on_any_mesh, keep_unused=True)
def _deal_in_jax(loss: LinearLoss, order: Array | None, key: Any, folds: Array) -> Array:
    bits = order if key is None else jax.random.bits(key, (len(loss.y),), jnp.uint32)
    return _deal(loss, bits, folds)


def _deal(loss: LinearLoss, bits: Any, folds: Any) -> Array:
    """Shuffle the rows by `bits`, order them by class, and deal them out in turn."""
    xp, classes = inspectable(bits)[0], loss._classes()
    strata = xp.zeros(len(bits), int) if classes is None else classes
    if loss.sample_weight is not None:
        strata = xp.where(xp.asarray(loss.sample_weight) > 0, strata, -1)
    order = xp.lexsort((bits, strata))
    return (xp.argsort(order) % folds.size).astype(folds.dtype)[None] == folds[:, None]


def _dealt_groups(groups: Any, n: int, folds: int, key: Array | None) -> np.ndarray:
    """A fold for each row. Whole groups are dealt out, from the largest down and in a zigzag."""
    if is_traced(groups, key):
        raise TypeError("groups and its key decide the folds' sizes, so they cannot be traced.")
    numbers, known = numbered(gathered(groups))
    if numbers.shape != (n,):
        raise ValueError(f"groups must give each of the {n} rows a label.")
    require_rows(known, "groups lacks a label. Give one.")
    if not 2 <= folds <= len(sizes := np.bincount(numbers)):
        raise ValueError(f"folds must lie between 2 and the {len(sizes)} groups, not {folds}.")
    seed = 0 if key is None else np.asarray(jax.random.key_data(key))
    order = np.lexsort((np.random.RandomState(seed).permutation(len(sizes)), -sizes))
    turns = np.argsort(order) % (2 * folds)
    return np.minimum(turns, 2 * folds - 1 - turns)[numbers]


def _of_all_processes(folds: Any, loss: LinearLoss) -> Any:
    """Labels for the rows of a sharded loss, from those for this process's rows before padding."""
    rows = loss.y if loss.sample_weight is None else loss.sample_weight
    if is_traced(rows, folds) or len(rows.sharding.device_set) == 1 or not _is_labels(folds):
        return folds
    if len(labels := np.asarray(folds)) == len(rows):
        return folds
    sharding: Any = rows.sharding
    placement = RowPlacement.of(sharding.mesh, sharding.spec[0], len(labels))
    if labels.dtype.kind not in "iu" and sharding.mesh.is_multi_process:
        raise TypeError("Over several processes, the labels of folds must be integers.")
    if labels.dtype.kind == "u":
        labels = labels.astype(int)
    elif labels.dtype.kind != "i":
        labels = np.array([test for _, test in _pairs(folds, len(labels))]).argmax(axis=0)
    whole = gathered(placement.place(labels, padding=-1))
    if len(whole) != len(rows):
        raise ValueError("folds must give a label to each row that this process holds.")
    return whole


def _is_labels(folds: Any) -> bool:
    return hasattr(folds, "__len__") and len(folds) > 0 and _is_label(next(iter(folds)))


def _is_label(entry: Any) -> bool:
    return isinstance(entry, str | bytes) or not np.iterable(entry)


def _pairs(given: Any, n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    labels = np.asarray(given)
    if labels.dtype.kind not in "iu" and labels.shape == (n,):
        entries = np.asarray(given, object)  # beside strings, NumPy would make NaN one too
        require_rows([_is_known(label) for label in entries], "folds lacks a label. Give one.")
        labels = np.asarray(entries.tolist())
    fractional = labels.dtype.kind == "f" and (labels % 1 != 0).any()
    if labels.shape != (n,) or labels.dtype == bool or fractional:
        raise ValueError(f"folds must give each of the {n} rows an integer or a string as a label.")
    names = np.unique(labels[labels >= 0] if labels.dtype.kind in "if" else labels)
    return [(labels != name, labels == name) for name in names]


def _is_known(label: Any) -> bool:
    """False for None, NaN, and the missing values of pandas."""
    return label is not None and isinstance(same := label == label, bool | np.bool_) and bool(same)


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or np.any((rows < 0) | (rows >= n)):
        raise ValueError(f"Each part of a fold must be a mask, or row numbers from 0 to {n - 1}.")
    return np.bincount(rows.astype(np.intp), minlength=n)
