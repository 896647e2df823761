"""Logistic regression at the strength that cross-validation picks."""

import copy
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_scalar

from jaxprox import penalties
from jaxprox._base import check_choice
from jaxprox._driver import Grid, explain, follow_all, member
from jaxprox.sklearn._base import candidates, check_switch, listed_alphas, task_of
from jaxprox.sklearn._compatible import Splitting, given, reported
from jaxprox.sklearn._design import all_one
from jaxprox.sklearn._logistic import Classifier, ClassTask
from jaxprox.sklearn._scoring import best_candidates, scorer_of_all_classes


@dataclass(repr=False, eq=False, kw_only=True)
class LogisticRegressionCV(Splitting, Classifier):
    """`LogisticRegression` at the `alpha` and `l1_ratio` of the best held-out score.

    Args:
        alphas: A list, or the size of a geometric grid from 1e4 down to 1e-4.
        Cs: Their inverses, the only way to give them before scikit-learn 1.10. Set one of the two.
        l1_ratios: The values of `l1_ratio` to try; by default only 0.
        cv: A number of stratified folds, by default 5 or the size of the largest class if that is
            less; a splitter; or `(train, test)` pairs.
        scoring: A scikit-learn scorer or its name; None is accuracy. A fold on which it is
            undefined for every candidate does not count.
        refit: Fit to all rows at the choice. Otherwise the best fits of the folds are averaged.
        use_legacy_attributes: Give the attributes the shapes that they have in scikit-learn 1.7.

    Attributes:
        alpha_: The choice, with `l1_ratio_`. Among equal scores the largest `alpha` wins.
        alphas_: The grid, with `l1_ratios_`.
        C_: The inverse of `alpha_`, as `Cs_` is of `alphas_`.
        scores_: The held-out scores, of shape `(folds, l1_ratios, alphas)`, as is `n_iter_`.
        coefs_paths_: The fits behind them. Two further axes hold `coef_`, with `intercept_` as a
            last column.

    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1]
    >>> LogisticRegressionCV(Cs=[0.001, 1.0], cv=2).fit(X, y).C_
    1.0
    """

    alphas: Any = 10
    Cs: Any = 10
    l1_ratios: Any = None
    cv: Any = None
    scoring: Any = "neg_log_loss"
    refit: bool = True
    use_legacy_attributes: bool = False

    @reported
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params` go to the splitter, as `groups=` with a label per row does for `GroupKFold`."""
        routed = self._routed("fit", params, sample_weight)
        return self._check_and_fit(X, y, sample_weight, routed=routed)

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """By `scoring`, but that its default of "neg_log_loss" gives the accuracy."""
        routed = self._routed("score", score_params, sample_weight)[1]
        if given(self.scoring) in (None, "neg_log_loss"):
            return super().score(X, y, sample_weight)
        if routed is None:
            routed = {} if sample_weight is None else {"sample_weight": sample_weight}
        return scorer_of_all_classes(self)(self._trial(), X, y, **routed)

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, **more: Any) -> None:
        split_params, score_params = more["routed"]
        check_switch(self, "refit")
        check_choice(
            "use_legacy_attributes", self.use_legacy_attributes, True, False, "warn", "deprecated"
        )
        if self._given_penalty is None:
            raise ValueError("penalty=None leaves no C to choose. Use LogisticRegression.")
        alphas, Cs = self._grid()
        ratios = self._ratios_of_penalty(given(self.l1_ratios), "l1_ratios")
        ratios = candidates(ratios, "l1_ratios")
        numbers, weighted = self._encode(y, weights)
        design, folds = self._design(X, weights), self._folds(X, y, split_params)
        # A fixed C is another strength on each fold, so `cross_validate` does not serve.
        tasks = {}
        for k, (train, test) in enumerate(folds):
            kept = weighted * np.bincount(train, minlength=len(y))
            if kept.any() and weights[test].any():
                tasks[k] = ClassTask(design, numbers, kept, self.fit_intercept)
        steps = np.zeros((len(folds), len(ratios), len(Cs)), np.int32)
        rows = 1 if len(self.classes_) == 2 else len(self.classes_)
        fits = np.full((*steps.shape, rows, X.shape[1] + 1), np.nan, X.dtype)
        for k, paths in zip(tasks, self._paths(list(tasks.values()), Cs, ratios), strict=True):
            fits[k] = [[np.column_stack(tasks[k].model(x)) for x in points] for points, _ in paths]
            steps[k] = [taken for _, taken in paths]
        tests = {k: folds[k][1] for k in tasks}
        self.scores_: Any = self._held_out_scores(fits, X, y, weights, tests, score_params)
        self.alphas_, self.Cs_, self.l1_ratios_ = alphas, Cs, ratios
        self.n_iter_, self.coefs_paths_ = steps, fits[..., : X.shape[1] + self.fit_intercept]
        r, c = _choice(self.scores_, Cs)
        whole = ClassTask(design, numbers, weighted, self.fit_intercept)
        if self.refit or np.isnan(self.scores_).all():
            self.alpha_, self.C_, self.l1_ratio_ = float(alphas[c]), float(Cs[c]), float(ratios[r])
            # Clipping the grid at the choice keeps its length, so the folds' program is reused.
            points = self._paths([whole], np.minimum(Cs, Cs[c]), [ratios[r]])[0][0][0]
            self.coef_, self.intercept_ = whole.model(points[c])
        else:
            scored = np.flatnonzero(~np.isnan(self.scores_).all(axis=(1, 2)))
            r, c = np.transpose([_choice(self.scores_[[k]], Cs) for k in scored])
            self.C_, self.l1_ratio_ = float(Cs[c].mean()), float(ratios[r].mean())
            self.alpha_ = 1 / self.C_
            mean = fits[scored, r, c].mean(axis=0)
            self.coef_, self.intercept_ = mean[:, :-1], mean[:, -1]
        if not alphas[c].any():
            self._break_ties(self._null_space(X, weighted, design), whole)
        if self.use_legacy_attributes not in (False, "deprecated"):
            self._take_legacy_shapes()

    def _trial(self) -> Self:
        """A copy for a scorer, which may call its `score`."""
        return copy.copy(self).set_params(scoring=None)

    def _held_out_scores(
        self,
        fits: np.ndarray,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        tests: dict[int, np.ndarray],
        params: Any,
    ) -> np.ndarray:
        if params is None:
            params = {} if all_one(weights) else {"sample_weight": weights}
        scorer, trial = scorer_of_all_classes(self), self._trial()
        trial.__dict__.pop("feature_names_in_", None)  # it scores plain arrays
        table, refusals = np.full(fits.shape[:3], np.nan), []
        for k, test in tests.items():
            held_out = trial, X[test], y[test]
            options = {
                name: np.asarray(value)[test] if np.shape(value)[:1] == y.shape else value
                for name, value in params.items()
            }
            for place in np.ndindex(table.shape[1:]):
                trial.coef_, trial.intercept_ = fits[k][place][:, :-1], fits[k][place][:, -1]
                try:
                    table[k][place] = scorer(*held_out, **options)
                except ValueError as error:
                    if np.isin(self.classes_, y[test][weights[test] > 0]).all():
                        raise
                    refusals.append(error)  # the metric may just need the missing class
        if refusals and np.isnan(table).all():
            raise refusals[0]
        return table

    def _take_legacy_shapes(self) -> None:
        """By class, with the `Cs` before the ratios, which have no axis unless they were given."""
        unnamed = given(self.l1_ratios) is None

        def turned(table: np.ndarray) -> np.ndarray:
            return table[:, 0] if unnamed else table.swapaxes(1, 2)

        labels = self.classes_[-len(self.coef_) :]
        self.__dict__.update(
            scores_={label: turned(self.scores_) for label in labels},
            coefs_paths_={
                label: turned(self.coefs_paths_[..., k, :]) for k, label in enumerate(labels)
            },
            n_iter_=turned(self.n_iter_)[None],
            C_=np.full(len(labels), self.C_),
            l1_ratio_=np.full(len(labels), self.l1_ratio_),
        )

    def _paths(self, tasks: list[ClassTask], Cs: np.ndarray, ratios: Any) -> list[list[Any]]:
        """For each task and ratio, the solution at each of `Cs` and the steps that each took."""
        found: list[list[Any]] = [[([None] * len(Cs), [0] * len(Cs))] * len(ratios) for _ in tasks]
        # A fold that lacks a class has coefficients of another shape, and so another batch.
        for classes in {task.fitted.sum() for task in tasks if task.loss is not None}:
            alike = [k for k, task in enumerate(tasks) if task.fitted.sum() == classes]
            places, solves, grids = list(product(alike, range(len(ratios)))), [], []
            for k, r in places:
                penalty = penalties.ElasticNet(1, ratios[r])
                solves.append(task_of(self, tasks[k].loss, penalty, "path", len(Cs)))
                grids.append(Grid.of(solves[-1].problem, 1 / (Cs * tasks[k].total_weight), 1, None))
            paths = follow_all(solves, grids)
            for number, (k, r) in enumerate(places):
                fits = member(paths, number)
                explain("path", solves[number].problem, fits)
                found[k][r] = fits.x, fits.num_steps
        return found

    def _l1_ratios(self) -> Any:
        return getattr(self, "l1_ratio_", given(self.l1_ratios))

    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The `alphas`, and the `Cs`."""
        name = "Cs" if self._is_by_inverse("alphas", "Cs") else "alphas"
        if isinstance(values := getattr(self, name), Integral):
            Cs = np.logspace(-4, 4, check_scalar(values, name, Integral, min_val=1))
        elif name == "alphas":
            with np.errstate(divide="ignore"):
                return (alphas := listed_alphas(values)), 1 / alphas
        elif not ((Cs := candidates(values, "Cs")) > 0).all():
            raise ValueError("Cs must be greater than 0.")
        return 1 / Cs, Cs


def _choice(scores: np.ndarray, Cs: np.ndarray) -> tuple[Any, Any]:
    """The places of the best ratio and `C`."""
    ratios, places = np.nonzero(best_candidates(scores))
    return ratios[Cs[places].argmin()], places[Cs[places].argmin()]
