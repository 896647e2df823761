"""Observed states, from an evidence file of the UAI competitions or from a mapping."""

from collections import Counter
from collections.abc import Mapping
from numbers import Integral

from jaxprox._base import BadLine, Source, reading
from jaxprox.models.structured._words import Words


def observed(evidence: Source | Mapping[int, int] | None, domains: list[int]) -> Mapping[int, int]:
    """The state of each observed variable, checked against the numbers of states."""
    if evidence is None:
        return {}
    if isinstance(evidence, Mapping):
        for variable, state in evidence.items():
            if not (isinstance(variable, Integral) and isinstance(state, Integral)):
                raise TypeError(f"evidence must map whole numbers, not {variable!r}: {state!r}.")
            if fault := _fault(variable, state, domains):
                raise ValueError(f"In evidence, {fault}")
        return {int(variable): int(state) for variable, state in evidence.items()}
    with reading(evidence) as text:
        return _read(Words(text), domains)


def _read(words: Words, domains: list[int]) -> dict[int, int]:
    """A count and as many pairs. Older files put the number of samples first."""
    numbers, where = [], []
    while words.are_left():
        numbers.append(words.integer("each entry of an evidence file", 0))
        where.append(words.line)
    if not numbers:
        raise ValueError("it is empty. A file that observes nothing holds the count 0.")
    samples = _num_samples(numbers)
    # Where the total fits both forms, a line for each sample shows the older one.
    by_sample = len(set(where)) == samples + 1 and all(n % 2 for n in Counter(where).values())
    if samples > 1 and (by_sample or not _is_one_sample(numbers)):
        raise ValueError(f"it holds {samples} samples. Pass one of them as a mapping.")
    first = 1 if samples == 1 else 0
    if not _is_one_sample(numbers[first:]):
        cause = f"it claims {numbers[0]} pairs of a variable and a state"
        raise BadLine(where[0], f"{cause}, but {len(numbers) - 1} numbers follow.")
    states: dict[int, int] = {}
    for k in range(first + 1, len(numbers), 2):
        variable, state = numbers[k : k + 2]
        if fault := _fault(variable, state, domains):
            raise BadLine(where[k], fault)
        if states.setdefault(variable, state) != state:
            raise BadLine(where[k], f"variable {variable} is observed in two states.")
    return states


def _is_one_sample(numbers: list[int]) -> bool:
    return len(numbers) == 1 + 2 * numbers[0]


def _num_samples(numbers: list[int]) -> int:
    """The first number, if exactly so many samples follow it, or else zero."""
    place, found = 1, 0
    while place < len(numbers):
        place, found = place + 1 + 2 * numbers[place], found + 1
    return found if place == len(numbers) and found == numbers[0] else 0


def _fault(variable: int, state: int, domains: list[int]) -> str | None:
    if not 0 <= variable < len(domains):
        return f"variable {variable} is observed, but they run from 0 to {len(domains) - 1}."
    if not 0 <= state < domains[variable]:
        last = domains[variable] - 1
        return f"variable {variable} has the states 0 to {last}, and is observed in {state}."
    return None
