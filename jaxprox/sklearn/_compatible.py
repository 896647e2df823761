"""What scripts that were written for scikit-learn expect, beyond the model itself."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

_HAS_CALLBACKS = importlib.util.find_spec("sklearn.callback") is not None  # from version 1.9
Callbacks: Any = type("Callbacks", (), {})
if _HAS_CALLBACKS:
    from sklearn.callback import CallbackSupportMixin, with_callbacks

    Callbacks = CallbackSupportMixin


def reported(fit: Callable[..., Any]) -> Callable[..., Any]:
    """`fit` as one task for scikit-learn's callbacks, which cannot see the steps of a solve."""
    if not _HAS_CALLBACKS:
        return fit

    @functools.wraps(fit)
    def as_one_task(self: Any, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Any:
        context = self._init_callback_context()
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        task = {"estimator": self, "X": X, "y": y, "metadata": metadata}
        context.call_on_fit_task_begin(**task)
        fit(self, X, y, sample_weight, **params)
        context.call_on_fit_task_end(**task, reconstruction_attributes={})
        return self

    return with_callbacks(as_one_task)


@dataclass(repr=False, eq=False, kw_only=True)
class DescentOptions:
    """The options of scikit-learn's coordinate descent. None has any effect here."""

    copy_X: bool = True
    random_state: Any = None
    selection: str = "cyclic"


def given(value: Any) -> Any:
    """None for the words that scikit-learn uses as defaults that it is about to change."""
    return None if isinstance(value, str) and value in ("warn", "deprecated") else value


class SparseCoefficients:
    coef_: Any

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix, with a row per target."""
        return as_sparse(np.atleast_2d(self.coef_))


def as_sparse(matrix: Any) -> Any:
    wants_array = sklearn.get_config().get("sparse_interface") == "sparray"
    return (scipy.sparse.csr_array if wants_array else scipy.sparse.csr_matrix)(matrix)


class Sparsifiable:
    coef_: Any

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix."""
        check_is_fitted(self, "coef_")
        self.coef_ = as_sparse(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        if scipy.sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self


class Splitting:
    """Hands the further arguments of `fit` to the splitter `cv`, and to a scorer of the user's."""

    cv: Any

    def get_metadata_routing(self) -> MetadataRouter:
        """Where `fit` sends its further arguments while scikit-learn's metadata routing is on."""
        router = MetadataRouter(owner=self).add_self_request(self)
        calls = MethodMapping().add(caller="fit", callee="split")
        router.add(splitter=self.cv if hasattr(self.cv, "split") else None, method_mapping=calls)
        if callable(scorer := getattr(self, "scoring", None)):
            calls = MethodMapping().add(caller="fit", callee="score")
            router.add(scorer=scorer, method_mapping=calls.add(caller="score", callee="score"))
        return router

    def _routed(self, method: str, params: dict[str, Any], sample_weight: Any) -> tuple[Any, Any]:
        """The arguments of the splitter, and those of the scorer unless they are the usual ones."""
        if not sklearn.get_config()["enable_metadata_routing"]:
            if unknown := sorted(params.keys() - ({"groups"} if method == "fit" else set())):
                raise ValueError(
                    f"{method} got {', '.join(unknown)}, which only metadata routing passes on. "
                    "Call sklearn.set_config(enable_metadata_routing=True) first."
                )
            return params, None
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        found = process_routing(self, method, **params, **weights)
        scores = found.scorer.score if callable(getattr(self, "scoring", None)) else None
        return found.splitter.split if method == "fit" else {}, scores

    def _folds(self, X: Any, y: Any, params: Any) -> list[list[np.ndarray]]:
        """The numbers of the training rows and of the test rows."""
        cv, classifier = self.cv, is_classifier(self)
        if cv is None and classifier:
            cv = int(np.clip(np.unique(y, return_counts=True)[1].max(), 2, 5))
        splits = check_cv(cv, y, classifier=classifier).split(X, y, **params)
        if not (folds := [[np.arange(X.shape[0])[rows] for rows in pair] for pair in splits]):
            raise ValueError("cv gives no folds. Pass a number, a splitter or (train, test) pairs.")
        return folds
