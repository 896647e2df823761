"""`read_libsvm`."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import closing
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxprox._extras import require_extra
from jaxprox._text import BadLine, numbered_lines
from jaxprox.io._entries import Columns, parse_entries
from jaxprox.io._labels import Labels

_LIMIT = 2**28
_BATCH_CHARACTERS = 1 << 20
_HEADER = re.compile(r"\s*([0-9]+)\s+([0-9]+)\s+([0-9]+)\s*")
_DECLARED_BASE = re.compile(r"Column indices are (zero|one)-based")  # scikit-learn writes this

Lines = Iterator[tuple[int, str]]


class _Header(NamedTuple):
    rows: int
    features: int
    labels: int


def read_libsvm(
    path: str | os.PathLike[str],
    *,
    num_features: int | None = None,
    num_labels: int | None = None,
    zero_based: bool | None = None,
    multilabel: bool | None = None,
) -> tuple[Any, Any]:
    """Read lines of `label index:value …` as `(X, y)`, with `X` a SciPy CSR array of float64.

    The file may be compressed by gzip, bzip2 or xz, and be UTF-8 or UTF-16. Comments after `#`,
    blank lines and `qid:` fields are skipped, and indices may come in any order. A first line
    `rows features labels` is the header of the Extreme Classification Repository.

    A bad line raises `ValueError` with its number. So does an index or a header beyond 2²⁸.

    Args:
        num_features: The columns of `X`. By default the header's, or else up to the largest index.
            For a test file, pass those of the training file.
        num_labels: The same for the columns of a multi-label `y`.
        zero_based: Whether the first feature has the index 0. By default only if the file says so,
            by a header or by scikit-learn's comment. It is never guessed from the indices.
        multilabel: Whether `y` is a CSR array with a one in column `k` for the label `k`, and not
            a vector. By default it is if there is a header or `num_labels`, or if some row has
            labels joined by commas, or starts with a space in place of a label.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "train.txt")
    ...     _ = file.write_text("+1 3:2.5 1:1  # a comment")
    ...     X, y = read_libsvm(file)
    >>> X.toarray().tolist(), y.tolist()
    ([[1.0, 0.0, 2.5]], [1.0])

    Reference: Chang and Lin, "LIBSVM: A Library for Support Vector Machines".
    """
    require_extra("read_libsvm", "sklearn", "io")
    for name, size in (("num_features", num_features), ("num_labels", num_labels)):
        if size is not None and not (isinstance(size, Integral) and 0 < size <= _LIMIT):
            raise ValueError(f"{name} must be a whole number from 1 to {_LIMIT}, not {size!r}.")
    for name, switch in (("zero_based", zero_based), ("multilabel", multilabel)):
        if switch not in (None, True, False):
            raise ValueError(f"{name} must be True, False or None, not {switch!r}.")
    if multilabel is None and num_labels is not None:
        multilabel = True
    try:
        with closing(numbered_lines(os.fspath(path))) as lines:
            return _read(lines, num_features, num_labels, zero_based, multilabel)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def _read(
    lines: Lines,
    num_features: int | None,
    num_labels: int | None,
    zero_based: bool | None,
    multilabel: bool | None,
) -> tuple[Any, Any]:
    header, declared_zero_based, lines = _preamble(lines)
    base = 0 if (declared_zero_based if zero_based is None else zero_based) else 1
    if num_features is not None:
        columns = Columns(base, num_features, f"num_features={num_features}")
    elif header is not None:
        columns = Columns(base, header.features, f"the header's {header.features} features")
    else:
        columns = Columns(base, _LIMIT, f"the limit of {_LIMIT} features")

    X, labels, spaces = _rows(lines, columns)
    if header is None and num_features is None:
        X.resize(X.shape[0], int(X.indices.max(initial=-1)) + 1)
    if multilabel is None:
        multilabel = header is not None or labels.looks_multilabel
    if multilabel:
        y = labels.indicators(num_labels or (header.labels if header else None), _LIMIT)
    else:
        y = labels.vector()
    if header is None or header.rows == len(labels):
        return X, y
    # A row with neither labels nor features is a single space. Only the header tells it from a
    # blank line.
    if multilabel and header.rows == len(labels) + len(spaces):
        return _with_empty_rows(X, spaces), _with_empty_rows(y, spaces)
    raise ValueError(f"its header promises {header.rows} rows, but it has {len(labels)}.")


def _preamble(lines: Lines) -> tuple[_Header | None, bool, Lines]:
    """The header, whether the file declares indices from zero, and the remaining lines."""
    zero_based = False
    for number, line in lines:
        content, _, comment = line.partition("#")
        if declaration := _DECLARED_BASE.search(comment):
            zero_based = declaration[1] == "zero"
        if match := _HEADER.fullmatch(content):
            if max(map(float, match.groups())) > _LIMIT:
                raise BadLine(number, f"the header has a size beyond the limit of {_LIMIT}.")
            return _Header(*map(int, match.groups())), True, lines
        if content.strip():
            return None, zero_based, itertools.chain([(number, line)], lines)
    return None, zero_based, lines


def _rows(lines: Lines, columns: Columns) -> tuple[Any, Labels, list[int]]:
    """The features, the labels, and the number of rows before each line of a single space."""
    labels, spaces, blocks, characters = Labels(), [], [], 0
    batch: list[tuple[int, str]] = []
    for number, line in lines:
        content = line.partition("#")[0]
        if line == " ":
            spaces.append(len(labels))
        if content and not content.isspace():
            batch.append((number, labels.take(number, content)))
            characters += len(content)
        if characters >= _BATCH_CHARACTERS:
            blocks.append(parse_entries(batch, columns))
            batch, characters = [], 0
    if batch:
        blocks.append(parse_entries(batch, columns))
    if not blocks:
        raise ValueError("it has no rows.")
    return scipy.sparse.vstack(blocks, format="csr"), labels, spaces


def _with_empty_rows(matrix: Any, places: list[int]) -> Any:
    starts = np.insert(matrix.indptr, places, matrix.indptr[places])
    shape = len(starts) - 1, matrix.shape[1]
    return scipy.sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape)
