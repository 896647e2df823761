"""Factor graphs in the format of the UAI inference competitions."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal

import numpy as np

from jaxprox._text import BadLine, numbered_lines, quoted
from jaxprox.models.structured._graph import FactorGraph, Factors
from jaxprox.solvers._options import check_count

Shape = tuple[int, ...]

_MAX_ORDER = 16
_FREE_PADDING = 2**20


def read_uai(path: str | os.PathLike[str], *, max_entries: int = 2**26) -> FactorGraph:
    """Read a MARKOV or BAYES file, with `−log potential` as the energy. Zeros are forbidden states.

    The file may be compressed by gzip, bzip2 or xz, start with a byte-order mark, and have any
    white space between its numbers. Equal tables are stored once. Tables of unequal shapes are
    padded to a few common ones, since each shape is compiled.

    Args:
        max_entries: A larger table is refused before it is read. So is a graph whose variables,
            times the states of the largest, exceed it.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pair.uai")
    ...     _ = file.write_text("MARKOV 2  2 2  1  2 0 1  4  1 0 0.5 1")
    ...     graph = read_uai(file)
    >>> [round(float(graph.energy(x)), 3) for x in ([1, 1], [1, 0], [0, 1])]
    [0.0, 0.693, inf]
    """
    check_count("max_entries", max_entries)
    try:
        with closing(numbered_lines(os.fspath(path))) as lines:
            return _read(_Words(lines), max_entries)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


class _Words:
    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self._lines, self._used, self.line = lines, 0, 0
        self._words: list[str] = []

    def are_left(self) -> bool:
        while self._used == len(self._words):
            if (numbered := next(self._lines, None)) is None:
                return False
            self.line, self._words, self._used = numbered[0], numbered[1].split("#")[0].split(), 0
        return True

    def take(self, most: int, what: str) -> list[str]:
        """At least one word, and all from one line."""
        if not self.are_left():
            raise ValueError(f"it ends at line {self.line}, where {what} should follow.")
        taken = self._words[self._used : self._used + most]
        self._used += len(taken)
        return taken

    def integer(self, what: str, low: int, high: float = math.inf) -> int:
        (word,) = self.take(1, what)
        if not (word.isascii() and word.isdigit() and len(word) < 20 and low <= int(word) <= high):
            span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise BadLine(self.line, f"{what} must be a whole number {span}, not {quoted(word)}.")
        return int(word)

    def energies(self, size: int, what: str) -> np.ndarray:
        found: list[float] = []
        while len(found) < size:
            for word in self.take(size - len(found), f"entry {len(found) + 1} of {size} of {what}"):
                if (energy := _energy(word)) is None:
                    cause = f"{what} holds {quoted(word)}, not a finite number of at least 0."
                    raise BadLine(self.line, cause)
                found.append(energy)
        return np.array(found)


def _energy(word: str) -> float | None:
    try:
        if "_" in word:
            return None
        if 1e-300 < (potential := float(word)) < math.inf:
            return 0 - math.log(potential)
        exact = Decimal(word)  # 1e-400 is no float, but its logarithm is
        return -float(exact.ln()) if exact.is_finite() and exact >= 0 else None
    except (ValueError, ArithmeticError):
        return None


def _read(words: _Words, limit: int) -> FactorGraph:
    if (kind := words.take(1, "MARKOV or BAYES")[0]).upper() not in ("MARKOV", "BAYES"):
        raise BadLine(words.line, f"it must start with MARKOV or BAYES, not {quoted(kind)}.")
    number = words.integer("the number of variables", 1)
    domains = [words.integer(f"the number of states of variable {i}", 1) for i in range(number)]
    _check_size(f"{number} variables of up to {max(domains)} states", number * max(domains), limit)
    scopes = [
        _scope(words, k, domains, limit) for k in range(words.integer("the number of factors", 0))
    ]

    unary = np.where(np.arange(max(domains)) < np.array(domains)[:, None], 0, np.inf)
    by_shape: dict[Shape, list[tuple[Shape, np.ndarray]]] = defaultdict(list)
    for k, scope in enumerate(scopes):
        shape = tuple(domains[i] for i in scope)
        if (size := words.integer(f"the size of table {k}", 0)) != math.prod(shape):
            cause = f"table {k} claims {size} entries, but its variables give {math.prod(shape)}."
            raise BadLine(words.line, cause)
        table = words.energies(size, f"table {k}").reshape(shape)
        if len(scope) > 1:
            by_shape[shape].append((scope, table))
        elif scope:
            unary[scope[0], :size] += table
        else:
            unary[0] += table
    if words.are_left():
        extra = quoted(words.take(1, "")[0])
        raise BadLine(words.line, f"{extra} follows the last of its {len(scopes)} tables.")
    return FactorGraph(unary, [_stacked(*group) for group in _merged(by_shape).items()])


def _scope(words: _Words, k: int, domains: list[int], limit: int) -> Shape:
    order = words.integer(f"the order of factor {k}", 0, _MAX_ORDER)
    scope = tuple(
        words.integer(f"a variable of factor {k}", 0, len(domains) - 1) for _ in range(order)
    )
    if len(set(scope)) < order:
        raise BadLine(words.line, f"factor {k} names a variable twice.")
    _check_size(f"the variables of factor {k}", math.prod(domains[i] for i in scope), limit)
    return scope


def _check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{what} need {size} entries, and max_entries is {limit}.")


def _merged(by_shape: dict[Shape, list]) -> dict[Shape, list]:
    """Shapes of one order are joined, the largest first, while little of the result is padding."""
    merged: dict[Shape, list] = {}
    for shape in sorted(by_shape, key=math.prod, reverse=True):
        factors = by_shape[shape]
        for other in (other for other in merged if len(other) == len(shape)):
            wider, together = tuple(map(max, shape, other)), merged[other] + factors
            entries = sum(table.size for _, table in together)
            if math.prod(wider) * len(together) <= 2 * entries + _FREE_PADDING:
                shape, factors = wider, merged.pop(other) + factors
                break
        merged[shape] = merged.get(shape, []) + factors
    return merged


def _stacked(shape: Shape, factors: list[tuple[Shape, np.ndarray]]) -> Factors:
    places: dict[tuple[Shape, bytes], int] = {}
    table_of = [places.setdefault((t.shape, t.tobytes()), len(places)) for _, t in factors]
    tables = np.full((len(places), *shape), np.inf)
    for place, (_, table) in zip(table_of, factors, strict=True):
        tables[place][tuple(map(slice, table.shape))] = table
    return Factors([scope for scope, _ in factors], tables, table_of)
