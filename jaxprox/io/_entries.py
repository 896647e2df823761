"""The `index:value` part of LIBSVM rows. scikit-learn parses it; this repairs and diagnoses."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxprox._base import BadLine, quoted

_ENTRY = re.compile(r"([+-]?[0-9]+):(.*)")


class Columns(NamedTuple):
    """The indices may run from `first` to `last`, which `bound` sets."""

    first: int
    last: int
    bound: str


def parse_entries(rows: Sequence[tuple[int, str]], columns: Columns) -> Any:
    """A CSR matrix with the index `j` in column `j`, from numbered lines without labels."""
    try:
        return _parse([text for _, text in rows], columns)
    except (ValueError, OverflowError):
        return _parse([_tidied(number, text, columns) for number, text in rows], columns)


def _parse(rows: list[str], columns: Columns) -> Any:
    from sklearn.datasets import load_svmlight_file

    text = ("0 " + "\n0 ".join(rows)).encode("ascii")
    X, _ = load_svmlight_file(io.BytesIO(text), zero_based=True)
    in_range = (X.indices >= columns.first) & (X.indices <= columns.last)
    if b"_" in text or not (in_range & np.isfinite(X.data)).all():  # Python reads 1_0 as 10
        raise ValueError("An entry is out of range.")
    parts = X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return scipy.sparse.csr_array(parts, shape=(len(rows), columns.last + 1))


def _tidied(number: int, text: str, columns: Columns) -> str:
    """The entries of one line in order, or the reason why they cannot be read."""
    entries: dict[int, float] = {}
    for token in text.split():
        if token.startswith("qid:"):
            continue
        if (match := _ENTRY.fullmatch(token)) is None:
            raise BadLine(number, f"{quoted(token)} is not of the form index:value.")
        if (index := float(match[1])) < 0:
            raise BadLine(number, f"the index in {quoted(token)} is negative.")
        if index < columns.first:
            raise BadLine(
                number,
                "it has the index 0, but LIBSVM's indices start at 1. Pass zero_based=True for "
                "both the training file and the test file, since one of them may lack that index.",
            )
        if index > columns.last:
            raise BadLine(number, f"the index {quoted(match[1])} is beyond {columns.bound}.")
        if index in entries:
            raise BadLine(number, f"the index {match[1]} occurs twice.")
        entries[int(index)] = finite_number(number, match[2], f"the value in {quoted(token)}")
    return " ".join(f"{index}:{value!r}" for index, value in sorted(entries.items()))


def finite_number(number: int, text: str, what: str) -> float:
    try:
        value = math.nan if "_" in text else float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise BadLine(number, f"{what} is not a finite number such as 0.5 or -1e3.")
    return value
