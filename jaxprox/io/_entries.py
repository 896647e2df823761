"""The `index:value` part of LIBSVM rows.

NumPy reads the numbers and SciPy sorts them. scikit-learn's reader refuses unsorted indices and
names no line, and sorting each row for it makes reading up to 70% slower.
"""

import re
from array import array
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox._base import BadLine, quoted

NOT_FINITE = "is not a finite number such as 0.5 or -1e3."

_INDEX = r"[+-]?+[0-9]++"
_VALUE = r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++)?+"
_PAIRS = re.compile(rf"(?:{_INDEX}:{_VALUE}(?: |$))*+")
_QUERY = re.compile(r"qid:(?<!\Sqid:)\S*")


class Entries:
    """Gathers the pairs of each row."""

    def __init__(self) -> None:
        self._pairs, self._starts, self._numbers = array("d"), array("q", [0]), array("q")

    def add(self, number: int, row: str) -> None:
        row = " ".join(_QUERY.sub("", row).split())
        if unread := _PAIRS.sub("", row, count=1):
            token = unread.split()[0]
            if re.match(f"{_INDEX}:", token):
                raise BadLine(number, f"the value in {quoted(token)} {NOT_FINITE}")
            raise BadLine(number, f"{quoted(token)} is not of the form index:value.")
        self._pairs.frombytes(np.fromstring(row.replace(":", " "), sep=" ").tobytes())
        self._starts.append(len(self._pairs) // 2)
        self._numbers.append(number)

    def matrix(self, base: int, size: int, bound: str) -> Any:
        """A CSR array of `size` columns, whose first has the index `base`. `bound` names `size`."""
        indices, values = np.frombuffer(self._pairs).reshape(-1, 2).T
        self._refuse(indices < 0, indices, "the index {} is negative.")
        self._refuse(
            indices < base,
            indices,
            "it has the index 0, but LIBSVM's indices start at 1. Pass zero_based=True for both "
            "the training file and the test file, since one of them may lack that index.",
        )
        self._refuse(indices >= base + size, indices, f"the index '{{}}' is beyond {bound}.")
        self._refuse(np.isinf(values), indices, f"the value at the index {{}} {NOT_FINITE}")

        dtype = np.int32 if values.size < 2**31 else np.int64
        parts = values.copy(), indices.astype(dtype) - base, np.array(self._starts, dtype)
        X = scipy.sparse.csr_array(parts, shape=(len(self._numbers), size))
        X.sort_indices()
        if not X.has_canonical_format:
            repeated = np.diff(X.indices, prepend=-1, append=-1) == 0
            repeated[X.indptr] = False  # the entry before a row's first is in another row
            self._refuse(repeated, X.indices + base, "the index {} occurs twice.")
        return X

    def _refuse(self, is_bad: np.ndarray, indices: np.ndarray, cause: str) -> None:
        if is_bad.any():
            row = np.searchsorted(self._starts, k := is_bad.argmax(), "right") - 1
            raise BadLine(self._numbers[row], cause.format(f"{indices[k]:.15g}"))
