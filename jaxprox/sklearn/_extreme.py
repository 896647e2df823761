"""Classifiers of very many labels, as estimators."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import jax
import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, check_random_state, column_or_1d, gen_batches
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from jaxprox._base import check_count
from jaxprox.models.extreme import ExtremeModel, pd_sparse, ppd_sparse
from jaxprox.sklearn._base import AcceptsSparse, solving, validated

_ACCEPTED = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_BATCH_SCORES = 2**22


@dataclass(repr=False, eq=False)
class _ManyLabels(ClassifierMixin, AcceptsSparse):
    l1: float = 0.01
    C: float = 1.0
    _: KW_ONLY
    tol: float | None = 1e-3
    max_iter: int | None = None
    random_state: Any = 0
    mesh: Any = None
    verbose: bool = False

    def fit(self, X: Any, y: Any) -> Self:
        """`y` holds one class of any kind a row, or 0/1 indicators, which may be sparse."""
        X, y = validated(self, X, y, multi_output=True, **_ACCEPTED)
        self._sparse_output = scipy.sparse.issparse(y)
        self.multilabel_ = self._sparse_output or (y.ndim == 2 and y.shape[1] > 1)
        if not self._sparse_output:
            check_classification_targets(y)
        if self.multilabel_:
            self.classes_ = np.arange(y.shape[1])
        else:
            self.classes_, y = np.unique(column_or_1d(y, warn=True), return_inverse=True)
            if self.classes_.size < 2:
                raise ValueError(f"y has only one class, {self.classes_[0]}. It needs two or more.")
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31 - 1))
        options = {"tol": self.tol, "max_steps": self.max_iter, "progress": bool(self.verbose)}
        with solving(self, X.dtype):
            model = self._fit(X, y, key=key, mesh=self.mesh, **options)
        W = model.weights
        arrays = tuple(map(np.array, (W.data, W.indices, W.indptr)))
        self.coef_ = scipy.sparse.csr_array(arrays, W.shape).T
        self.intercept_ = np.array(model.intercept)
        # In NumPy, since JAX may be back in float32 here.
        self.dual_gap_ = float(np.asarray(model.gap).sum())
        self.n_iter_ = int(np.asarray(model.num_steps).max())
        return self

    def _fit(self, X: Any, y: Any, **options: Any) -> ExtremeModel:
        raise NotImplementedError

    def decision_function(self, X: Any) -> np.ndarray:
        """All scores as a dense array; for two classes, the second's less the first's."""
        scores = np.vstack(self._by_batch(X, lambda scores: scores))
        return scores if self.multilabel_ or scores.shape[1] > 2 else scores[:, 1] - scores[:, 0]

    def top_k(self, X: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
        """`(scores, classes)` of each row's `k` best classes, or of all if there are fewer."""
        check_count("k", k)

        def best(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            chosen = np.argpartition(-scores, min(k, scores.shape[1]) - 1)[:, :k]
            order = np.argsort(-np.take_along_axis(scores, chosen, 1), kind="stable")
            chosen = np.take_along_axis(chosen, order, 1)
            return np.take_along_axis(scores, chosen, 1), chosen

        scores, chosen = map(np.vstack, zip(*self._by_batch(X, best), strict=True))
        return scores, self.classes_[chosen]

    def predict(self, X: Any) -> Any:
        """The best class; or indicators, which are sparse if those of `fit` were."""
        check_is_fitted(self, "coef_")
        if not self.multilabel_:
            return self.classes_[np.hstack(self._by_batch(X, lambda scores: scores.argmax(1)))]
        parts = self._by_batch(X, lambda scores: scipy.sparse.csr_array(self._holds(scores)))
        indicators = scipy.sparse.vstack(parts, dtype=int)
        return indicators if self._sparse_output else indicators.toarray()

    def _holds(self, scores: np.ndarray) -> np.ndarray:
        return scores > 0

    def _by_batch(self, X: Any, reduce: Any) -> list[Any]:
        check_is_fitted(self, "coef_")
        X = validated(self, X, reset=False, **_ACCEPTED)
        batches = gen_batches(X.shape[0], max(1, _BATCH_SCORES // self.classes_.size))
        products = (X[rows] @ self.coef_.T for rows in batches)
        dense = (part.toarray() if scipy.sparse.issparse(part) else part for part in products)
        return [reduce(part + self.intercept_) for part in dense]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class PPDSparse(_ManyLabels):
    """`models.extreme.ppd_sparse`: for each label, `l1 ‖w‖₁ + ½‖w‖² + ½b² + C Σ loss`.

    With several labels a row, `predict` gives those that score above zero.

    Attributes:
        coef_: A SciPy sparse array of labels × features.
        dual_gap_: The duality gap, summed over the labels.

    >>> PPDSparse().fit([[1.0, 0.0], [0.0, 1.0]], ["a", "b"]).predict([[0.2, 0.9]]).tolist()
    ['b']

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.2.
    """

    loss: Literal["squared_hinge", "hinge"] = "squared_hinge"

    def _fit(self, X: Any, y: Any, **options: Any) -> ExtremeModel:
        return ppd_sparse(X, y, self.l1, self.C, loss=self.loss, **options)


@dataclass(repr=False, eq=False)
class PDSparse(_ManyLabels):
    """`models.extreme.pd_sparse`: `l1 ‖W‖₁ + ½‖W‖² + C Σ max(1 + best wrong − worst true, 0)`.

    `C` and `smoothing` have the defaults of that function, so with several labels a row the loss
    is smoothed unless `C` is given.

    It learns a ranking and no threshold. With several labels a row, `predict` gives those within
    half the margin of the best. A smoothed loss has no fixed margin, so there the distance is the
    one that gives the training rows as many labels as they have. `top_k` gives the ranking.

    Attributes:
        coef_: A SciPy sparse array of labels × features.
        dual_gap_: The duality gap.

    >>> PDSparse().fit([[1.0, 0.0], [0.0, 1.0]], ["a", "b"]).predict([[0.2, 0.9]]).tolist()
    ['b']

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.1.
    """

    C: float | None = None  # type: ignore[assignment]
    _: KW_ONLY
    smoothing: float | None = None
    _reach = 0.5

    def fit(self, X: Any, y: Any) -> Self:
        """`y` holds one class of any kind a row, or 0/1 indicators, which may be sparse."""
        super().fit(X, y)
        self._reach = 0.5
        if self.multilabel_ and (self.C is None if self.smoothing is None else self.smoothing):
            X, y = validated(self, X, y, reset=False, multi_output=True, **_ACCEPTED)
            rows = slice(None, None, 1 + y.shape[0] * y.shape[1] // _BATCH_SCORES)
            scores = scipy.sparse.csr_array(X[rows] @ self.coef_.T).toarray()
            distances = np.sort(scores.max(axis=1, keepdims=True) - scores, axis=None)
            count = int(np.clip((y[rows] > 0).sum(), len(scores), scores.size - 1))
            self._reach = distances[count - 1 : count + 1].mean()
        return self

    def _fit(self, X: Any, y: Any, **options: Any) -> ExtremeModel:
        return pd_sparse(X, y, self.l1, self.C, smoothing=self.smoothing, **options)

    def _holds(self, scores: np.ndarray) -> np.ndarray:
        return scores >= scores.max(axis=1, keepdims=True) - self._reach
