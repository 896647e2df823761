"""One model for any family, penalty and table, at a given strength or at a cross-validated one."""

from dataclasses import dataclass
from typing import Any, Self, cast

import jax
import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted

from jaxprox import penalties
from jaxprox._base import check_choice, require_extra
from jaxprox._driver import cross_validate, member, minimize, path
from jaxprox.sklearn._base import candidates, per_row, solver_options
from jaxprox.sklearn._compatible import Splitting
from jaxprox.sklearn._design import Design
from jaxprox.sklearn._path import grid_options
from jaxprox.sklearn._penalties import ByEntries, ByGroups, member_lists
from jaxprox.sklearn._regression import AtOneStrength, PenalisedModel
from jaxprox.sklearn._report import standard_errors
from jaxprox.sklearn._table import Table

_CONCAVE = {"mcp": penalties.MCP, "scad": penalties.SCAD}
_GROUPED = "group", "sparse_group"
_BIASED = "a penalty biases and selects"
_ROWS = {"offset", "event", "strata", "start"}  # the arguments that go to the loss


@dataclass(repr=False, eq=False, kw_only=True)
class General(PenalisedModel, ByEntries):
    penalty: Any = "l1"
    l1_ratio: Any = 1.0
    groups: Any = None
    offset: str | None = None
    formula: str | None = None
    relax: bool | float = False
    _table = cast(Any, None)
    _errors = cast(Any, _BIASED)  # the standard errors, or why there are none

    def coef_table(self, se: bool | None = None) -> Any:
        """The intercept and the coefficients by name, in the column `coef` of a data frame.

        An unpenalised fit has their standard errors in `se`. Any other says in its header why it
        has none, or with `se=True` raises. A fit to a polars frame gives one, with a column `name`.
        """
        check_is_fitted(self, "coef_")
        coef, names = np.atleast_2d(self.coef_), self._columns()
        names = [f"x{j}" for j in range(coef.shape[1])] if names is None else list(names)
        if self.fit_intercept:
            coef, names = np.c_[np.atleast_1d(self.intercept_), coef], ["intercept", *names]
        if len(coef) > 1:
            names = [f"{label}: {name}" for label in self.classes_ for name in names]
        columns, why = {"coef": coef.ravel()}, None
        if isinstance(self._errors, str):
            why = f"No se, since {self._errors}."
            if se:
                raise ValueError(why)
        elif se is not False:
            columns["se"] = self._errors
        if self._table is not None and self._table.library == "polars":
            return nw.from_dict({"name": names} | columns, backend="polars").to_native()
        require_extra("coef_table", "pandas", "examples")
        import pandas

        return pandas.DataFrame(columns, names).rename_axis(columns=why)

    def _check_and_fit(self, X: Any, y: Any, sample_weight: Any, **more: Any) -> Self:
        if not isinstance(self.offset, str | None):
            raise TypeError("offset must name a column of X. Pass an array to fit(..., offset=).")
        self._table = table = None
        if self.offset is not None or self.formula is not None or Table.is_needed(X):
            self._table = table = Table(X, self.offset, self.formula, self._is_unpenalised())
            if self.fit_intercept and not table.has_intercept:
                raise ValueError("The formula has no intercept, so pass fit_intercept=False too.")
            y = table.response(X) if y is None else y
            X, more["offset"] = table.matrix(X), self._offset(X, more.get("offset"))
        super()._check_and_fit(X, y, sample_weight, **more)
        if table is not None:
            self.feature_names_in_ = np.array(table.columns, object)
            self.n_features_in_ = len(table.columns)
        return self

    def _offset(self, X: Any, given: Any) -> Any:
        if given is not None and self.offset is not None:
            raise ValueError(f"The offset is the column {self.offset!r}, so pass no other.")
        return self._table.offsets(X) if given is None else given

    def _scores(self, X: Any, offset: Any = None) -> np.ndarray:
        if self._table is None:
            return super()._scores(X, offset)
        return self._linear(self._table.matrix(X), self._offset(X, offset))

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        z = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        return z if offset is None else (z.T + per_row(offset, len(z), "offset")).T

    def _columns(self) -> Any:
        return super()._columns() if self._table is None else self._table.names

    def _is_unpenalised(self) -> bool:
        return False

    def _rule(self) -> Any:
        """The parameters of a named penalty, for the columns of the matrix."""
        if not isinstance(self.penalty, penalties.Penalty):
            check_choice("penalty", self.penalty, "l1", "l2", "elasticnet", *_GROUPED, *_CONCAVE)
        elif self.weights is not None or self.groups is not None or self.positive:
            raise ValueError("Put weights, groups and bounds into the penalty object.")
        names, groups, weights = self._columns(), self.groups, self.weights
        terms = names if self._table is None else self._table.terms
        if self.penalty not in _GROUPED:
            if groups is not None:
                raise ValueError('groups needs penalty="group" or "sparse_group".')
            weights = _by_column(weights, names, terms, lambda _: 1.0)
            rule: Any = ByEntries(weights=weights, positive=self.positive)
        else:
            if self._table is not None and (lists := member_lists(groups)) is not None:
                keys = groups.keys() if hasattr(groups, "keys") else range(len(lists))
                groups = dict(zip(keys, map(self._table.expanded, lists), strict=True))
            elif member_lists(groups) is None and names is not None:
                groups = terms if groups is None else _by_column(groups, names, terms, str)
                if isinstance(groups, list) and len(set(map(type, groups))) > 1:  # to be sorted
                    groups = list(map(str, groups))
                    weights = (
                        {str(k): w for k, w in weights.items()}
                        if hasattr(weights, "keys")
                        else weights
                    )
                if isinstance(weights, dict) and np.iterable(groups):
                    weights = dict.fromkeys(groups, 1.0) | weights
            rule = ByGroups(weights=weights, groups=groups)
        if self.positive and self.penalty in (*_GROUPED, *_CONCAVE):
            raise ValueError(f"positive does not go with penalty={self.penalty!r}.")
        rule.feature_names_in_, rule.l1_ratio = names, self._l1_ratio()
        return rule

    def _l1_ratio(self) -> Any:
        return 0.0 if self.penalty in ("l2", "group") else self.l1_ratio

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> penalties.Penalty:
        if isinstance(self.penalty, penalties.Penalty):
            return self.penalty._map_strength(lambda own: alpha * own) or self.penalty
        if self.penalty in _CONCAVE:
            return _CONCAVE[self.penalty](alpha, weights=self._rule()._weights(design))
        return self._rule()._penalty(design, alpha, l1_ratio)

    def _free(self, design: Design, alpha: float) -> np.ndarray:
        is_named = isinstance(self.penalty, str)  # an object may hold a constraint
        return self._rule()._free(design, alpha) & ~design.omitted & is_named

    def _design(self, X: Any, weights: np.ndarray, omitted: Any = None) -> Design:
        omitted = np.zeros(X.shape[1], bool) if omitted is None else omitted.copy()
        if self._table is not None and self._is_unpenalised():  # the first levels are references
            has_level = self.fit_intercept or self._is_shift_invariant
            omitted[self._table.first_levels()[0 if has_level else 1 :]] = True
        scales, copies = self._scales(X, weights), self._rule()._copies(X.shape[1])
        return Design(X, scales, copies, omitted=omitted, padded=isinstance(self.penalty, str))

    def _targets(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return y

    def _finish(self, loss: Any, X: Any, y: Any, weights: Any, rows: dict[str, Any]) -> None:
        """Whatever else the fit keeps of its data."""


@dataclass(repr=False, eq=False)
class AtAlpha(AtOneStrength, General):
    def _is_unpenalised(self) -> bool:
        return isinstance(self.penalty, str) and self.alpha == 0 and not self.positive

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **rows: Any) -> None:
        if unknown := rows.keys() - _ROWS:
            raise TypeError(f"fit got an unexpected keyword argument {min(unknown)!r}.")
        y, (design, null_space) = self._targets(y, weights), self._independent_design(X, weights)
        loss, penalty = self._loss(design, y, weights, **rows), self._own_penalty(design)
        start = self._first_coefficients((int(np.prod(loss._output_shape)), X.shape[1]))
        options = {
            "x0": design.start(start.T if len(start) > 1 else start[0]),
            **solver_options(self),
        }
        if self.relax is False:
            fit = minimize(loss, penalty, **options)
        else:
            own = getattr(penalty, "strength", self.alpha)
            fit = member(path(loss, penalty, np.array([own]), relax=self.relax, **options), 0)
        self._keep(design, fit, loss.intercept(fit.x))
        self._take_least_norm(null_space)
        self._finish(loss, X, y, weights, rows)
        self._errors = _BIASED
        if self._is_unpenalised():
            free = self._free(self._design(X, weights), 0)
            z = self._linear(X, rows.get("offset"))
            self._errors = standard_errors(self, loss, design, fit.x, (X, y, z, weights), free)


@dataclass(repr=False, eq=False, kw_only=True)
class Validated(Splitting, General):
    alphas: Any = 100
    eps: float | None = None
    cv: Any = None
    scoring: Any = None
    rule: str = "min"

    def _scales(self, X: Any, weights: np.ndarray) -> None:
        """Each fold has its own."""

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **rows: Any) -> None:
        check_choice("rule", self.rule, "min", "1se")
        folds = self._folds(X, y, rows.pop("split"))
        y, design = self._targets(y, weights), self._design(X, weights)
        loss, ratios = (
            self._loss(design, y, weights, **rows),
            candidates(self._l1_ratio(), "l1_ratio"),
        )
        options = {name: getattr(self, name) for name in ("standardize", "relax", "scoring")}
        options |= grid_options(self.alphas, None, self.eps) | solver_options(self)
        results = [
            jax.device_get(
                cross_validate(loss, self._penalty(design, 1, r), folds=folds, **options)
            )
            for r in ratios
        ]
        sign = -1 if self.scoring in ("auc", "roc_auc", "accuracy", "concordance") else 1
        found = results[best := np.argmin([np.nanmin(sign * r.mean_scores) for r in results])]
        alpha = found.best_strength if self.rule == "min" else found.one_se_strength
        fit = member(found.path, int(np.argmax(found.strengths == alpha)))
        self._keep(design, fit, fit.intercept)
        self.alpha_, self.l1_ratio_, self.alphas_ = (
            float(alpha),
            float(ratios[best]),
            found.strengths,
        )
        self.mean_scores_, self.standard_errors_ = found.mean_scores, found.standard_errors
        self.coef_path_ = np.stack([design.coefficients(x).T for x in found.path.x])
        self._finish(loss, X, y, weights, rows)

    def _check_and_fit(self, X: Any, y: Any, sample_weight: Any, **more: Any) -> Self:
        rows = {name: more.pop(name) for name in _ROWS & more.keys()}
        split = self._routed("fit", more, sample_weight)[0]
        return super()._check_and_fit(X, y, sample_weight, split=split, **rows)


def _by_column(values: Any, names: Any, terms: Any, default: Any) -> Any:
    """A value for each column of the matrix, if they are given by name or for each term."""
    if names is None or not hasattr(values, "__len__") or isinstance(values, str):
        return values
    if not hasattr(values, "keys") or list(getattr(values, "index", ())) == list(
        range(len(values))
    ):
        if len(values) != len(distinct := dict.fromkeys(terms)):
            return values
        values = dict(zip(distinct, values, strict=True))
    if unknown := set(values.keys()) - {*names, *terms}:
        raise ValueError(f"{min(unknown, key=str)!r} is no column of X.")
    pairs = zip(names, terms, strict=True)
    return [values.get(name, values.get(term, default(term))) for name, term in pairs]
