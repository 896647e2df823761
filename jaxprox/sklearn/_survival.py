"""Cox's proportional hazards model, and its score."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils import Tags, check_array, column_or_1d
from sklearn.utils.validation import check_is_fitted

from jaxprox import losses
from jaxprox._base import require_rows
from jaxprox.sklearn._base import per_row, sample_weights
from jaxprox.sklearn._baseline import StepFunction, log_baseline
from jaxprox.sklearn._general import AtAlpha, General, Validated


@dataclass(repr=False, eq=False, kw_only=True)
class _Cox(General):
    ties: Literal["efron", "breslow"] = "breslow"
    fit_intercept: bool = field(default=False, init=False)
    _is_shift_invariant = True

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        strata: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Fit to an array, a sparse matrix or a data frame. See `losses.Cox` for the keywords."""
        time, event, start = _outcomes(y)
        rows = {"event": event, "strata": strata, "offset": offset, "start": start}
        return self._check_and_fit(X, time, sample_weight, **rows, **params)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:  # type: ignore[override]
        """The logarithm of the relative hazard, `X @ coef_ + offset`. Higher means sooner."""
        return self._scores(X, offset)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """For each row a function of time with the steps `x` and `y`, or its values as an array."""
        return self._curves(self._hazards(self._scores(X, offset), strata), 0.0, return_array)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """Likewise, the probability of no event so far."""
        return self._curves(
            np.exp(-self._hazards(self._scores(X, offset), strata)), 1.0, return_array
        )

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, strata: Any = None, offset: Any = None
    ) -> float:
        """Harrell's concordance index: the share of pairs whose order of events is predicted.

        A pair counts if its rows share a stratum and one is known to have outlived the other. Equal
        predictions count half, and a pair weighs the product of its weights.
        """
        risks, (time, event, start) = self.predict(X, offset), _outcomes(y)
        n = len(risks)
        time = per_row(column_or_1d(check_array(time, ensure_2d=False, input_name="y")), n, "y")
        strata = np.zeros(n) if strata is None else losses.numbered(per_row(strata, n, "strata"))[0]
        start, weights = (
            np.full(n, -np.inf) if start is None else start,
            sample_weights(sample_weight, n),
        )
        if np.isnan(found := losses.concordance(risks, time, event > 0, weights, strata, start)):
            raise ValueError(
                "No row is known to have outlived another, so there is no concordance."
            )
        return float(found)

    def _family(self, *data: Any, **options: Any) -> Any:
        return losses.Cox(*data, ties=self.ties, **options)

    def _finish(self, loss: Any, X: Any, time: Any, weights: Any, rows: dict[str, Any]) -> None:
        self.unique_times_, self._log_baselines = np.unique(time[weights > 0]), {}
        data = (
            self._linear(X, rows["offset"]).astype(float),
            time,
            rows["event"],
            weights,
            rows["start"],
        )
        labels = np.zeros(len(time)) if rows["strata"] is None else np.asarray(rows["strata"])
        counted = np.flatnonzero(weights > 0)
        numbers = losses.numbered(labels[counted])[0]
        for own in np.split(counted[np.argsort(numbers)], np.cumsum(np.bincount(numbers))[:-1]):
            times, label = np.unique(time[own]), None if rows["strata"] is None else labels[own[0]]
            logs = log_baseline(times, *(None if a is None else a[own] for a in data))
            self._log_baselines[label] = times, np.append(-np.inf, logs)
        if rows["strata"] is None:
            hazards = self._hazards(np.zeros(1), None)[0]
            self.cum_baseline_hazard_ = StepFunction(self.unique_times_, hazards)
            self.baseline_survival_ = StepFunction(self.unique_times_, np.exp(-hazards), 1.0)

    def _hazards(self, z: np.ndarray, strata: Any) -> np.ndarray:
        check_is_fitted(self, "unique_times_", msg="%(name)s has no baseline hazard. Call fit.")
        labels = [None] * len(z) if strata is None else per_row(strata, len(z), "strata")
        if unseen := set(labels) - set(self._log_baselines):
            raise ValueError(
                f"The fit has no baseline for the stratum {unseen.pop()!r}. Pass strata."
            )
        curves = {label: self._log_baselines[label] for label in set(labels)}
        logs = {
            k: own[np.searchsorted(x, self.unique_times_, "right")]
            for k, (x, own) in curves.items()
        }
        with np.errstate(over="ignore"):
            return np.exp(z[:, None] + np.array([logs[label] for label in labels]))

    def _curves(self, values: np.ndarray, before: float, as_array: bool) -> np.ndarray:
        return (
            values
            if as_array
            else np.array([StepFunction(self.unique_times_, y, before) for y in values])
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


@dataclass(repr=False, eq=False)
class CoxRegression(_Cox, AtAlpha):
    """Minimises `losses.Cox` plus a penalty, for times to an event.

    `y` has two columns, the time and then whether it ended in the event. It may also be a
    structured array with a boolean field and a time, as in scikit-survival, or times alone if none
    is censored. Three columns are a start, a stop and the event. Tables, penalties and the other
    arguments are as in `GeneralizedLinearRegressor`.

    Args:
        l1_ratio: 1, the default, gives a lasso and 0 a ridge penalty.
        ties: As in `losses.Cox`. The default is that of glmnet and scikit-survival, under which
            sample weights act as repeated rows.

    Attributes:
        coef_: The logarithm of each feature's hazard ratio.
        unique_times_: The times of the training rows, at which the curves have their steps.
        cum_baseline_hazard_: Without strata, that of a row of zeros, as is `baseline_survival_`.

    >>> X, y = [[3.0], [1.0], [2.0], [0.0]], [[1.0, 1], [2.0, 1], [3.0, 1], [4.0, 0]]
    >>> round(CoxRegression().fit(X, y).score(X, y), 3)
    0.833

    Reference: Simon, Friedman, Hastie and Tibshirani, "Regularization Paths for Cox's Proportional
    Hazards Model via Coordinate Descent".
    """

    alpha: float = 0.01


@dataclass(repr=False, eq=False, kw_only=True)
class CoxRegressionCV(_Cox, Validated):
    """`CoxRegression`, with `alpha` chosen as in `GeneralizedLinearRegressorCV`.

    The default score is the partial likelihood that the held-out rows add to the training rows.
    """


def _outcomes(y: Any) -> tuple[Any, Any, Any]:
    """The times, the events, and the starts or None."""
    if y is None:
        return None, None, None
    table, starts = np.asarray(y), []
    if (names := table.dtype.names) is not None:
        if len(names) != 2 or sum(table.dtype[name].kind == "b" for name in names) != 1:
            raise ValueError("A structured y needs two fields: a boolean event, and a time.")
        time, event = (table[k] for k in sorted(names, key=lambda k: table.dtype[k].kind == "b"))
    elif table.ndim == 2 and table.shape[1] in (2, 3):
        *starts, time, event = table.astype(float).T
    else:
        return table, np.ones(table.shape[:1]), None
    require_rows(np.isfinite(time), "The times in y hold NaN or inf. Drop those rows.")
    require_rows(np.isin(event, (0, 1)), "y needs the time first, and then an event of 0 or 1.")
    return time, event, starts[0] if starts else None
