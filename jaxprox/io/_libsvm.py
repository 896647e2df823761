"""`read_libsvm`."""

import itertools
import re
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxprox._base import BadLine, NumberedText, Source, reading
from jaxprox.io._entries import Entries
from jaxprox.io._labels import Labels

_LIMIT = 2**28
_HEADER = re.compile(r"\s*([0-9]+)\s+([0-9]+)\s+([0-9]+)\s*")
_DECLARED_BASE = re.compile(r"Column indices are (zero|one)-based")  # scikit-learn writes this
_EMPTY_ROW = " "  # how scikit-learn writes a row with neither labels nor features


class _Header(NamedTuple):
    rows: int
    features: int
    labels: int


def read_libsvm(
    path: Source,
    *,
    num_features: int | None = None,
    num_labels: int | None = None,
    zero_based: bool | None = None,
    multilabel: bool | None = None,
    part: tuple[int, int] | None = None,
) -> tuple[Any, Any]:
    """Read lines of `label index:value …` as `(X, y)`, with `X` a SciPy CSR array of float64.

    The file may be compressed by gzip, bzip2, xz or Zstandard, and be UTF-8 or UTF-16. Comments
    after `#`, blank lines and `qid:` fields are skipped, and indices may come in any order. A first
    line `rows features labels` is the header of the Extreme Classification Repository.

    A bad line raises `ValueError` with its number. So does an index or a header beyond 2²⁸.

    Args:
        path: A path, or a text or binary file, which is read from its position and left open.
        num_features: The columns of `X`. By default the header's, or else up to the largest index.
            For a test file, pass those of the training file.
        num_labels: The same for the columns of a multi-label `y`.
        zero_based: Whether the first feature has the index 0. By default it has only if a header
            or scikit-learn's comment says so. In any other file the index 0 is an error.
        multilabel: Whether `y` is a CSR array with a one in column `k` for the label `k`, and not
            a vector. By default it is if there is a header or `num_labels`, or if some row has
            labels joined by commas, or a space in place of a label. In a multi-label file, a line
            of one space is a row with neither labels nor features.
        part: `(k, n)` keeps every `n`-th row, so that the parts `k = 0, …, n − 1` hold each row
            once. A part cannot know the file's width, so it needs a header or `num_features`, and
            for several labels `num_labels`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "train.txt")
    ...     _ = file.write_text("+1 3:2.5 1:1  # a comment")
    ...     X, y = read_libsvm(file)
    >>> X.toarray().tolist(), y.tolist()
    ([[1.0, 0.0, 2.5]], [1.0])

    Reference: Chang and Lin, "LIBSVM: A Library for Support Vector Machines".
    """
    for name, size in (("num_features", num_features), ("num_labels", num_labels)):
        if size is not None and not (isinstance(size, Integral) and 0 < size <= _LIMIT):
            raise ValueError(f"{name} must be a whole number from 1 to {_LIMIT}, not {size!r}.")
    for name, switch in (("zero_based", zero_based), ("multilabel", multilabel)):
        if switch not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None, not {switch!r}.")
    if part is not None and not (
        np.shape(part) == (2,)
        and all(isinstance(k, Integral) for k in part)
        and 0 <= part[0] < part[1]
    ):
        raise ValueError(f"part must be (k, n) with 0 ≤ k < n, not {part!r}.")
    if multilabel is None and num_labels is not None:
        multilabel = True
    with reading(path) as text:
        return _read(text, num_features, num_labels, zero_based, multilabel, part)


def _read(
    text: NumberedText,
    num_features: int | None,
    num_labels: int | None,
    zero_based: bool | None,
    multilabel: bool | None,
    part: tuple[int, int] | None,
) -> tuple[Any, Any]:
    header, declared_zero_based, text = _preamble(text)
    if zero_based is None:
        zero_based = declared_zero_based
    if num_features is not None:
        size, bound = num_features, f"num_features={num_features}"
    elif header is not None:
        size, bound = header.features, f"the header's {header.features} features"
    else:
        size, bound = _LIMIT, f"the limit of {_LIMIT} features"
    if part is not None and header is None and num_features is None:
        raise ValueError("a part of it needs num_features, so that all parts have the same width.")
    labels, entries = Labels(), Entries()
    try:
        empty, has_blanks, rows, empty_rows = _gather(text, labels, entries, part or (0, 1))
    finally:  # read as an entry, `label:weight` can fail first, and for a misleading reason
        if header is None:
            labels.check_unweighted(multilabel)
    X = entries.matrix(0 if zero_based else 1, size, bound)
    if header is None and num_features is None:
        X.resize(len(labels), int(X.indices.max(initial=-1)) + 1)

    if multilabel is None:
        # A space alone is a row only in a file that scikit-learn could have written.
        has_empty_rows = empty_rows > 0 and labels.are_digits and not has_blanks
        multilabel = header is not None or labels.looks_multilabel or has_empty_rows
    keeps_empty = multilabel and (header is None or header.rows != rows)
    empty, empty_rows = (empty, empty_rows) if keeps_empty else ([], 0)
    if not (len(labels) or empty):
        raise ValueError("it has no rows.")
    if header is not None and header.rows != rows + empty_rows:
        raise ValueError(f"its header promises {header.rows} rows, but it has {rows}.")
    if multilabel and part is not None and not (num_labels or header):
        raise ValueError("a part of it needs num_labels, so that all parts have the same labels.")
    if multilabel:
        y = labels.indicators(num_labels or (header.labels if header else None), _LIMIT)
        y = _with_empty_rows(y, empty)
    else:
        y = labels.vector()
    return _with_empty_rows(X, empty), y


def _preamble(text: NumberedText) -> tuple[_Header | None, bool | None, NumberedText]:
    """The header, whether the file declares indices from zero, and the remaining lines."""
    zero_based, seen = None, []
    for number, row in text:
        content, _, comment = row.partition("#")
        if zero_based is None and (declaration := _DECLARED_BASE.search(comment)):
            zero_based = declaration[1] == "zero"
        if match := _HEADER.fullmatch(content):
            if max(map(float, match.groups())) > _LIMIT:
                raise BadLine(number, f"the header has a size beyond the limit of {_LIMIT}.")
            return _Header(*map(int, match.groups())), True, text
        seen.append((number, row))
        if content.strip():
            break
    return None, zero_based, itertools.chain(seen, text)


def _gather(
    text: NumberedText, labels: Labels, entries: Entries, part: tuple[int, int]
) -> tuple[list[int], bool, int, int]:
    """Returns the number of rows before each `_EMPTY_ROW` of the part. Then, for the whole file,
    whether another line is blank, and how many rows and empty rows it has.
    """
    empty, has_blanks, rows, empty_rows = [], False, 0, 0
    for number, row in text:
        content, is_own = row.partition("#")[0], (rows + empty_rows) % part[1] == part[0]
        if content.strip():
            rows += 1
            if is_own:
                entries.add(number, labels.take(number, content.replace("\N{MINUS SIGN}", "-")))
        elif row == _EMPTY_ROW:
            empty_rows += 1
            empty += [len(labels)] * is_own
        elif row == content:
            has_blanks = True
    return empty, has_blanks, rows, empty_rows


def _with_empty_rows(matrix: Any, places: list[int]) -> Any:
    if not places:
        return matrix
    starts = np.insert(matrix.indptr, places, matrix.indptr[places])
    shape = len(starts) - 1, matrix.shape[1]
    return scipy.sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape)
