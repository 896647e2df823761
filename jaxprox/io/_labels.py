"""The labels of LIBSVM rows."""

import math
import re
from array import array
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox._base import BadLine, quoted
from jaxprox.io._entries import NOT_FINITE

# Commas join labels, with or without spaces, and may also end the list.
_LIST = re.compile(r"\s*([^\s:,]+(?:\s*,\s*[^\s:,]+)*(?:\s*,)?)(?!\S)")


class Labels:
    """Gathers the labels of each row, since only the whole file shows whether it is multi-label."""

    def __init__(self) -> None:
        self._values, self._counts, self._numbers = array("d"), array("q"), array("q")
        self.looks_multilabel = False
        self.are_digits = True
        self._pair_for_label: tuple[int, str] | None = None  # its first line, and the pair

    def __len__(self) -> int:
        return len(self._counts)

    def take(self, number: int, row: str) -> str:
        """Record the labels of a row that is not blank, and return the rest of it."""
        match = _LIST.match(row)
        listed, rest = (match[1], row[match.end() :]) if match else ("", row)
        tokens = listed.replace(",", " ").split()
        for token in tokens:
            self._values.append(_label(number, token))
            self.are_digits &= token.isdigit()
        self._counts.append(len(tokens))
        self._numbers.append(number)
        # A row without labels starts with a space.
        self.looks_multilabel |= "," in listed or (not tokens and row[0].isspace())
        if not (tokens or row[0].isspace() or self._pair_for_label):
            start = row.split(maxsplit=1)[0]
            self._pair_for_label = (number, start) if ":" in start else None
        return rest

    def check_unweighted(self, multilabel: bool | None) -> None:
        """A row may start with a pair only among lists of labels, where it has lost its space."""
        has_lists = self._values and (self.looks_multilabel if multilabel is None else multilabel)
        if self._pair_for_label and not has_lists:
            number, pair = self._pair_for_label
            raise BadLine(
                number,
                f"it starts with {quoted(pair)} in place of a label. If that is XGBoost's "
                "label:weight, move the weights out of the file. If the row has no labels, start "
                "it with a space.",
            )

    def vector(self) -> np.ndarray:
        for row in np.flatnonzero(np.array(self._counts) != 1)[:1]:
            cause = "several labels" if self._counts[row] else "no label"
            raise BadLine(
                self._numbers[row], f"it has {cause}. If that is right, pass multilabel=True."
            )
        return np.array(self._values)

    def indicators(self, size: int | None, limit: int) -> Any:
        """A CSR matrix with a one in column `k` for the label `k`."""
        values, rows = np.array(self._values), np.repeat(np.arange(len(self)), self._counts)
        stop = limit if size is None else size
        for k in np.flatnonzero((values < 0) | (values >= stop) | (values % 1 != 0))[:1]:
            raise BadLine(
                self._numbers[rows[k]],
                f"the label {values[k]:.15g} is not a whole number from 0 to {stop - 1}, as it "
                "must be in a file where some row has several labels or none.",
            )
        shape = len(self), int(values.max(initial=-1)) + 1 if size is None else size
        places = rows.astype(np.int32), values.astype(np.int32)
        Y = scipy.sparse.csr_array((np.ones(values.size), places), shape=shape)
        Y.data[:] = 1  # a repeated label was summed
        return Y


def _label(number: int, token: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(token)) and "_" not in token:  # Python reads 1_0 as 10
            return value
    raise BadLine(number, f"the label {quoted(token)} {NOT_FINITE}")
