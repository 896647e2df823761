"""Classifiers whose labels form a tree."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, check_random_state, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from jaxprox.models.hierarchy import as_parents, fit_multilabel, fit_top_down
from jaxprox.sklearn._base import (
    _ACCEPTED,
    AcceptsSparse,
    check_alpha,
    computing_in,
    solving,
    validated,
)
from jaxprox.solvers import Solver


@dataclass(repr=False, eq=False)
class _TreeClassifier(ClassifierMixin, AcceptsSparse):
    parents: Any = None
    alpha: float | None = None
    _: KW_ONLY
    max_iter: int | None = None
    tol: float | None = None
    solver: Solver | None = None

    def _fit(self, fit: Any, X: Any, *arguments: Any, **options: Any) -> Self:
        if self.alpha is not None:
            check_alpha(self.alpha)
        options.update(solver=self.solver, tol=self.tol, max_steps=self.max_iter)
        with solving(self, X.dtype):
            # As NumPy arrays, which keep their precision in a pickle.
            self.model_ = jax.device_get(fit(X, *arguments, self.alpha, **options))
        self.alpha_ = float(self.model_.strength)
        self.n_iter_ = int(self.model_.num_steps.max())
        return self

    def _predict(self, X: Any, method: str = "predict") -> np.ndarray:
        check_is_fitted(self, "model_")
        X = validated(self, X, reset=False, **_ACCEPTED)
        n = X.shape[0]
        rows = np.minimum(np.arange(-(-n // 256) * 256), n - 1)  # each new shape is compiled
        with computing_in(self.model_.intercept.dtype):
            return np.array(getattr(self.model_, method)(X[rows]))[:n]


@dataclass(repr=False, eq=False)
class TopDownClassifier(_TreeClassifier):
    """One l1-regularised logistic classifier per node of a tree, applied from the top down.

    Args:
        parents: A dictionary from labels and inner nodes to their parents; the others are roots.
            Or, where the labels are node numbers, the parent of each node, with -1 for a root.
            None gives one class against the rest.
        alpha: The `strength` of `fit_top_down`, with the same default.
        stop_at_inner: Also predict the classes that are inner nodes.
        shortlist: As in `fit_top_down`.
        verbose: Show a progress bar.

    Attributes:
        model_: The `TopDownModel`.
        nodes_: The name of each of its nodes.

    >>> X, y = [[1.0, 0.0], [2.0, 1.0], [2.0, -1.0]], ["fern", "cat", "dog"]
    >>> TopDownClassifier({"cat": "animal", "dog": "animal"}).fit(X, y).predict(X).tolist()
    ['fern', 'cat', 'dog']

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.3.
    """

    _: KW_ONLY
    stop_at_inner: bool = False
    shortlist: int = 10
    verbose: bool = False

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to an array, a sparse matrix or a data frame. float32 stays float32."""
        X, y = validated(self, X, y, **_ACCEPTED)
        check_classification_targets(y)
        self.classes_, classes = np.unique(y, return_inverse=True)
        self.nodes_, parents = _numbered(self.classes_.tolist(), self.parents)
        options = {
            "stop_at_inner": self.stop_at_inner,
            "shortlist": self.shortlist,
            "progress": bool(self.verbose),
        }
        return self._fit(fit_top_down, X, classes, parents, **options)

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row."""
        nodes = self._predict(X)
        return self.classes_[nodes]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability that a row ends at each of `classes_`.

        These are the tree's alone, so `predict` need not give the most probable class.
        """
        ends = self._predict(X, "predict_proba")
        (children,) = np.nonzero((parents := self.model_.parents[: ends.shape[1]]) >= 0)
        np.subtract.at(ends.T, parents[children], ends.T[children])
        return np.maximum(ends[:, : len(self.classes_)], 0)


def _numbered(classes: list[Any], parents: Any) -> tuple[list[Any], list[int]]:
    """All nodes, with the classes first, and the number of each one's parent."""
    if parents is None or isinstance(parents, Mapping):
        parents = dict(parents or {})
        named = {*parents, *parents.values()}
        if parents and named.isdisjoint(classes):
            raise ValueError(f"parents names no class of y, such as {classes[0]!r}.")
    else:
        parents = {j: int(k) if k >= 0 else None for j, k in enumerate(as_parents(parents))}
        if unknown := [label for label in classes if label not in parents]:
            raise ValueError(
                f"y holds {unknown[0]!r}, but parents has the nodes 0 to {len(parents) - 1}. "
                "For other labels, give parents as a dictionary."
            )
    names = dict.fromkeys([*classes, *parents, *parents.values()])
    nodes = [name for name in names if name is not None]
    numbers = {name: number for number, name in enumerate(nodes)}
    return nodes, [numbers.get(parents.get(name), -1) for name in nodes]


@dataclass(repr=False, eq=False, kw_only=True)
class TreeMultilabelClassifier(_TreeClassifier):
    """One l1-regularised model per label, decoded so that no label comes without its parent.

    `y` is a dense or sparse matrix of 0/1 indicators. Without `parents` it may also hold one class
    a row, and the prediction is then the class of the highest score.

    Args:
        parents: The parent of each column of `y`, with -1 for a root, or a list of its parents. By
            default all are roots.
        alpha: The `strength` of `fit_multilabel`, with the same default.
        cv: Its `folds`.
        random_state: Deals the rows into folds.

    `loss`, `decoder`, `metric` and `search` are those of `fit_multilabel`.

    Attributes:
        model_: The `MultilabelModel`.

    >>> X, Y = [[0.0], [1.0], [2.0]] * 6, [[0, 0], [1, 0], [1, 1]] * 6
    >>> TreeMultilabelClassifier([-1, 0]).fit(X, Y).predict(X[:3]).tolist()
    [[0, 0], [1, 0], [1, 1]]

    Reference: Tang, "Big Data Optimization in Machine Learning", chapter 3.
    """

    loss: str = "logistic"
    decoder: str = "tree"
    metric: str = "f1"
    search: str = "gradient"
    cv: int | None = 3
    random_state: Any = 0

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to an array, a sparse matrix or a data frame. float32 stays float32."""
        X, y = validated(self, X, y, multi_output=True, **_ACCEPTED)
        if self.parents is None and y.shape[1:] == (1,) and isinstance(y, np.ndarray):
            y = column_or_1d(y, warn=True)
        if self.parents is not None and y.ndim == 1:
            raise ValueError(
                "With parents, y must be a matrix of 0/1 indicators. "
                "Use TopDownClassifier for one class a row."
            )
        self.multilabel_, self._dtype = y.ndim == 2, y.dtype
        if self.multilabel_:
            self.classes_ = np.arange(y.shape[1])
        else:
            check_classification_targets(y)
            self.classes_, y = np.unique(y, return_inverse=True)
        parents = np.full(self.classes_.size, -1) if self.parents is None else self.parents
        options = {name: getattr(self, name) for name in ("loss", "decoder", "metric", "search")}
        key = jax.random.key(check_random_state(self.random_state).randint(2**31))
        folds = self.cv if self.multilabel_ else None
        if folds is not None:
            check_scalar(folds, "cv", Integral, min_val=2, max_val=X.shape[0])
        return self._fit(fit_multilabel, X, y, parents, folds=folds, key=key, **options)

    def predict(self, X: Any) -> np.ndarray:
        """Dense indicators of the type of `y`, or the class of each row if `y` held classes."""
        check_is_fitted(self, "model_")
        if self.multilabel_:
            return self._predict(X).astype(self._dtype)
        # The model's own scores would tie wherever they reach 0 or 1.
        X, W = validated(self, X, reset=False, **_ACCEPTED), self.model_.weights
        products = X @ scipy.sparse.csr_array((W.data, W.indices, W.indptr), W.shape)
        return self.classes_[np.asarray(products + self.model_.intercept).argmax(axis=1)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = tags.target_tags.multi_output = True
        return tags
