"""The numbers of a UAI file, one after another, whatever lies between them."""

import math
from decimal import Decimal

import numpy as np

from jaxprox._base import BadLine, NumberedText, quoted


class Words:
    def __init__(self, text: NumberedText, log_potentials: bool = False) -> None:
        self._log_potentials = log_potentials
        self._text, self._used, self.line = text, 0, 0
        self._words: list[str] = []

    def are_left(self) -> bool:
        while self._used == len(self._words):
            if (numbered := next(self._text, None)) is None:
                return False
            self.line, text = numbered
            is_comment = text.lstrip().startswith(("c", "C"))
            self._words, self._used = [] if is_comment else text.split("#")[0].split(), 0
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
                found.append(self._energy(word, what))
        return np.array(found)

    def _energy(self, word: str, what: str) -> float:
        if (energy := (_negated if self._log_potentials else _negated_log)(word)) is not None:
            return energy
        wanted = "or -inf" if self._log_potentials else "of at least 0"
        cause = f"{what} holds {quoted(word)}, not a finite number {wanted}."
        if _negated(word) is not None:
            cause += " If the tables hold logarithms, pass log_potentials=True."
        raise BadLine(self.line, cause)


def _negated(word: str) -> float | None:
    try:
        return 0 - float(word) if "_" not in word and float(word) < math.inf else None
    except ValueError:
        return None


def _negated_log(word: str) -> float | None:
    try:
        if "_" in word:
            return None
        if 1e-300 < (potential := float(word)) < math.inf:
            return 0 - math.log(potential)
        exact = Decimal(word)  # 1e-400 is no float, but its logarithm is
        return -float(exact.ln()) if exact.is_finite() and exact >= 0 else None
    except (ValueError, ArithmeticError):
        return None
