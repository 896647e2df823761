"""Cox's proportional hazards model, and its score."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils import Tags, check_array, column_or_1d

from jaxprox import losses
from jaxprox._base import require_rows
from jaxprox.sklearn._base import per_row, sample_weights
from jaxprox.sklearn._penalties import ByEntries
from jaxprox.sklearn._regression import AtOneStrength


@dataclass(repr=False, eq=False)
class CoxRegression(AtOneStrength, ByEntries):
    """Minimises `losses.Cox` plus the penalty of `ElasticNet`, for times to an event.

    `y` has two columns, the time and then whether it ended in the event. It may also be a
    structured array with a boolean field and a time, as in scikit-survival, or times alone if none
    is censored. The other arguments that it takes are as in `Lasso`.

    Args:
        l1_ratio: 1, the default, gives a lasso and 0 a ridge penalty.
        ties: As in `losses.Cox`. The default is that of glmnet and scikit-survival, under which
            sample weights act as repeated rows.

    Attributes:
        coef_: The logarithm of each feature's hazard ratio.

    >>> X, y = [[3.0], [1.0], [2.0], [0.0]], [[1.0, 1], [2.0, 1], [3.0, 1], [4.0, 0]]
    >>> round(CoxRegression().fit(X, y).score(X, y), 3)
    0.833

    Reference: Simon, Friedman, Hastie and Tibshirani, "Regularization Paths for Cox's Proportional
    Hazards Model via Coordinate Descent".
    """

    alpha: float = 0.01
    _: KW_ONLY
    l1_ratio: float = 1.0
    ties: Literal["efron", "breslow"] = "breslow"
    fit_intercept: bool = field(default=False, init=False)
    _is_shift_invariant = True

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, strata: Any = None, offset: Any = None
    ) -> Self:
        """Fit to an array, a sparse matrix or a data frame. See `losses.Cox` for the keywords."""
        time, event = _times_and_events(y)
        return self._check_and_fit(
            X, time, sample_weight, event=event, strata=strata, offset=offset
        )

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:  # type: ignore[override]
        """The logarithm of the relative hazard, `X @ coef_ + offset`. Higher means sooner."""
        return self._scores(X, offset)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, strata: Any = None, offset: Any = None
    ) -> float:
        """Harrell's concordance index: the share of pairs whose order of events is predicted.

        A pair counts if its rows share a stratum and one is known to have outlived the other. Equal
        predictions count half, and a pair weighs the product of its weights.
        """
        risks, (time, event) = self.predict(X, offset), _times_and_events(y)
        n = len(risks)
        time = per_row(column_or_1d(check_array(time, ensure_2d=False, input_name="y")), n, "y")
        strata = np.zeros(n) if strata is None else per_row(strata, n, "strata")
        return _concordance(risks, time, event > 0, sample_weights(sample_weight, n), strata)

    def _family(self, *data: Any, **options: Any) -> Any:
        return losses.Cox(*data, ties=self.ties, **options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _times_and_events(y: Any) -> tuple[Any, Any]:
    if y is None:
        return None, None
    table = np.asarray(y)
    if (names := table.dtype.names) is not None:
        if len(names) != 2 or sum(table.dtype[name].kind == "b" for name in names) != 1:
            raise ValueError("A structured y needs two fields: a boolean event, and a time.")
        time, event = (table[k] for k in sorted(names, key=lambda k: table.dtype[k].kind == "b"))
    elif table.ndim == 2 and table.shape[1] == 2:
        time, event = table.astype(float).T
    else:
        return table, np.ones(table.shape[:1])
    require_rows(np.isfinite(time), "The times in y hold NaN or inf. Drop those rows.")
    require_rows(np.isin(event, (0, 1)), "y needs the time first, and then an event of 0 or 1.")
    return time, event


def _concordance(risks: Any, time: Any, event: Any, weights: Any, strata: Any) -> float:
    # Sorted by stratum and falling time, the rows that outlived an event are one run before it.
    strata = np.unique(strata, return_inverse=True)[1]
    order = np.lexsort((event, -time, strata))
    ranks, weights = np.unique(risks, return_inverse=True)[1][order], weights[order]
    keys, failed = np.column_stack([strata, time, event])[order], np.flatnonzero(event[order])
    changes = np.vstack([np.ones(3, bool), keys[1:] != keys[:-1]])
    begin, end = (
        np.maximum.accumulate(np.where(new, np.arange(len(keys)), 0))[failed]
        for new in (changes[:, 0], changes.any(axis=1))
    )
    running = np.append(0, np.cumsum(weights))
    if (pairs := weights[failed] @ (running[end] - running[begin])) <= 0:
        raise ValueError("No row is known to have outlived another, so there is no concordance.")
    lower = [_weight_of_lower(ranks, weights, stop, ranks[failed]) for stop in (end, begin)]
    return float(weights[failed] @ (lower[0] - lower[1]) / pairs)


def _weight_of_lower(ranks: Any, weights: Any, stops: Any, levels: Any) -> np.ndarray:
    """For each stop, the weight before it whose rank is below its level, and half of that at it.

    As in a Fenwick tree, the rows before a stop split into one aligned block for each of its bits.
    """
    n, found = len(ranks), np.zeros(len(stops))
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * n + ranks
        order = np.argsort(keys)
        running, first = np.append(0, np.cumsum(weights[order])), ((stops >> bit) - 1) * n
        start, below, through = running[
            np.searchsorted(keys[order], [first, first + levels, first + levels + 1])
        ]
        found += (stops >> bit) % 2 * ((below + through) / 2 - start)
    return found
