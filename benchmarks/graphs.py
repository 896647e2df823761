"""Generated factor graphs and sequences."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox.models.structured import FactorGraph, Factors


def pedigree(people: int, loci: int, seed: int = 0) -> FactorGraph:
    """A genetic linkage graph, most of whose entries are forbidden.

    Each person has two alleles at each locus. A child's allele copies one of a parent's two, as a
    binary selector says, and the selector changes between neighbouring loci with probability 0.1.
    Two people in three are typed: their pair of alleles is known, but not its order.
    """
    rng = np.random.default_rng(seed)
    founders = people // 4
    parents = [
        rng.choice(np.arange(max(0, child - 12), child), 2, replace=False)
        for child in range(founders, people)
    ]
    typed, unary, truth = rng.random(people) < 2 / 3, [], []
    by_shape: dict[tuple[int, ...], list] = defaultdict(list)
    selectors: dict[tuple[int, int], int] = {}

    def variable(probabilities: Any, state: int) -> int:
        unary.append(-np.log(probabilities))
        truth.append(state)
        return len(truth) - 1

    def factor(scope: list[int], probabilities: Any) -> None:
        with np.errstate(divide="ignore"):
            by_shape[np.shape(probabilities)].append((scope, -np.log(1.0 * probabilities)))

    for _ in range(loci):
        size = rng.integers(3, 6)
        shares = rng.dirichlet(np.full(size, 2.0))
        first, second, selector, copy = np.indices((size, size, 2, size))
        alleles = [
            [variable(shares, rng.choice(size, p=shares)) for _ in range(2)]
            for _ in range(founders)
        ]
        for child, couple in enumerate(parents):
            alleles.append([])
            for side, parent in enumerate(couple):
                before = selectors.get((child, side))
                pick = rng.integers(2) if before is None else truth[before] ^ (rng.random() < 0.1)
                now = selectors[child, side] = variable(np.ones(2), pick)
                if before is not None:
                    factor([before, now], np.array([[0.9, 0.1], [0.1, 0.9]]))
                own = variable(np.ones(size), truth[alleles[parent][pick]])
                factor([*alleles[parent], now, own], np.where(selector, second, first) == copy)
                alleles[-1].append(own)
        for a, b in itertools.compress(alleles, typed):
            seen = np.zeros((size, size))
            seen[truth[a], truth[b]] = seen[truth[b], truth[a]] = 1
            factor([a, b], seen)
    return FactorGraph(unary, [Factors(*zip(*same, strict=True)) for same in by_shape.values()])


def text(rows: int, classes: int, seed: int = 0) -> tuple[Any, np.ndarray, np.ndarray]:
    """Sequences of 10 rows, the class of each row, and the lengths.

    A class is followed by one of its own 4 successors nine times in ten. It also has 10 of the 2000
    features. A row shows 3 of those and 7 at random, so that its neighbours help to place it.
    """
    language, rng = np.random.default_rng(classes), np.random.default_rng(seed)
    successors = language.integers(0, classes, (classes, 4))
    own = language.integers(0, 2000, (classes, 10))
    y = rng.integers(0, classes, (rows // 10, 10))
    for t in range(1, 10):
        usual = successors[y[:, t - 1], rng.integers(0, 4, len(y))]
        y[:, t] = np.where(rng.random(len(y)) < 0.9, usual, y[:, t])
    y = y.ravel()
    shown = own[y[:, None], rng.integers(0, 10, (y.size, 3))]
    columns = np.hstack([shown, rng.integers(0, 2000, (y.size, 7))]).ravel()
    values, starts = np.ones(columns.size), 10 * np.arange(y.size + 1)
    X = scipy.sparse.csr_array((values, columns, starts), (y.size, 2000))
    X.sum_duplicates()
    return X, y, np.full(y.size // 10, 10)
