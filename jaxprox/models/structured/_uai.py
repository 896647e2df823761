"""Factor graphs in the format of the UAI inference competitions."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from jaxprox._base import BadLine, Source, check_count, name_of, quoted, reading
from jaxprox.models.structured._evidence import observed
from jaxprox.models.structured._graph import FactorGraph, Factors
from jaxprox.models.structured._words import Words

Shape = tuple[int, ...]

_MAX_ORDER = 16
_FREE_PADDING = 2**20
_KINDS = "MARKOV", "BAYES", "SPARSEMARKOV", "SPARSEBAYES"
_LOGARITHMIC_NAME = re.compile(r"\.lg(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)


def read_uai(
    path: Source,
    *,
    max_entries: int = 2**26,
    log_potentials: bool | None = None,
    evidence: Source | Mapping[int, int] | None = None,
) -> FactorGraph:
    """Read a MARKOV or BAYES file, with `−log potential` as the energy. Zeros are forbidden states.

    The file may be in gzip, bzip2, xz or Zstandard, start with a byte-order mark, and have any
    white space between its numbers. Lines that start with `c` are comments. The sparse tables of a
    SPARSEMARKOV or SPARSEBAYES file are read too. Equal tables are stored once. Tables of unequal
    shapes are padded to a few common ones, since each shape is compiled.

    Args:
        path: A path, or a text or binary file, which is read from its position and left open.
        max_entries: A larger table is refused before it is read. So is a graph whose variables,
            times the states of the largest, exceed it, or whose sparse tables do so together.
        log_potentials: Whether the tables hold the natural logarithms of the potentials, with
            `-inf` for a forbidden state. By default they do if the name ends in `.LG`, before any
            suffix of compression. The content does not tell, so set it for a file without a name.
        evidence: Observed states: an evidence file, given like `path`, or a mapping from variables
            to states. The other states of those variables become forbidden, so the variables keep
            their numbers and an assignment keeps its energy.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pair.uai")
    ...     _ = file.write_text("MARKOV 2  2 2  1  2 0 1  4  1 0 0.5 1")
    ...     graph = read_uai(file)
    >>> [round(float(graph.energy(x)), 3) for x in ([1, 1], [1, 0], [0, 1])]
    [0.0, 0.693, inf]
    """
    check_count("max_entries", max_entries)
    if log_potentials not in (None, True, False):
        raise ValueError(f"log_potentials must be True, False or None, not {log_potentials!r}.")
    with reading(path) as text:
        if log_potentials is None:
            log_potentials = bool(_LOGARITHMIC_NAME.search(name_of(path) or ""))
        domains, unary, factors = _read(Words(text, log_potentials), max_entries)
    for variable, state in observed(evidence, domains).items():
        unary[variable, np.arange(unary.shape[1]) != state] = np.inf
    return FactorGraph(unary, factors)


def _read(words: Words, limit: int) -> tuple[list[int], np.ndarray, list[Factors]]:
    if (kind := words.take(1, "MARKOV or BAYES")[0]).upper() not in _KINDS:
        raise BadLine(words.line, f"it must start with MARKOV or BAYES, not {quoted(kind)}.")
    number = words.integer("the number of variables", 1)
    domains = [words.integer(f"the number of states of variable {i}", 1) for i in range(number)]
    _check_size(f"{number} variables of up to {max(domains)} states", number * max(domains), limit)
    scopes = [
        _scope(words, k, domains, limit) for k in range(words.integer("the number of factors", 0))
    ]

    is_sparse = kind.upper().startswith("SPARSE")
    if is_sparse:  # a few words can stand for a table of any size
        total = sum(math.prod(domains[i] for i in scope) for scope in scopes)
        _check_size("its sparse tables", total, limit)

    unary = np.where(np.arange(max(domains)) < np.array(domains)[:, None], 0, np.inf)
    by_shape: dict[Shape, list[tuple[Shape, np.ndarray]]] = defaultdict(list)
    for k, scope in enumerate(scopes):
        shape = tuple(domains[i] for i in scope)
        table = (_sparse_table if is_sparse else _table)(words, shape, f"table {k}")
        if len(scope) > 1:
            by_shape[shape].append((scope, table))
        elif scope:
            unary[scope[0], : table.size] += table
        else:
            unary[0] += table
    if words.are_left():
        extra = quoted(words.take(1, "")[0])
        raise BadLine(words.line, f"{extra} follows the last of its {len(scopes)} tables.")
    return domains, unary, [_stacked(*group) for group in _merged(by_shape).items()]


def _scope(words: Words, k: int, domains: list[int], limit: int) -> Shape:
    order = words.integer(f"the order of factor {k}", 0, _MAX_ORDER)
    scope = tuple(
        words.integer(f"a variable of factor {k}", 0, len(domains) - 1) for _ in range(order)
    )
    if len(set(scope)) < order:
        raise BadLine(words.line, f"factor {k} names a variable twice.")
    _check_size(f"the variables of factor {k}", math.prod(domains[i] for i in scope), limit)
    return scope


def _table(words: Words, shape: Shape, what: str) -> np.ndarray:
    if (size := words.integer(f"the size of {what}", 0)) != math.prod(shape):
        cause = f"{what} claims {size} entries, but its variables give {math.prod(shape)}."
        raise BadLine(words.line, cause)
    return words.energies(size, what).reshape(shape)


def _sparse_table(words: Words, shape: Shape, what: str) -> np.ndarray:
    """A default, the number of exceptions, and then the states and the value of each."""
    table = np.full(shape, words.energies(1, what)[0])
    for _ in range(words.integer(f"the number of entries of {what}", 0, table.size)):
        states = tuple(words.integer(f"a state in {what}", 0, size - 1) for size in shape)
        table[states] = words.energies(1, what)[0]
    return table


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
