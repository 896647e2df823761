"""`fit_multilabel` and its model."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCSR
from jax.sharding import Mesh
from jax.typing import ArrayLike
from scipy.sparse import csr_array

from jaxprox._base import Struct, check_choice, static
from jaxprox._driver import warn
from jaxprox.models._shared import (
    Rows,
    as_rows,
    check_features,
    label_matrix,
    map_products,
    on_host,
    rows_of,
    stack_sparse,
)
from jaxprox.models.hierarchy._decoders import DECODERS, decode
from jaxprox.models.hierarchy._one_against_rest import LOSSES, Group, Options, fit_groups
from jaxprox.models.hierarchy._strengths import penalised
from jaxprox.models.hierarchy._taxonomy import as_parents, closed_upward
from jaxprox.models.hierarchy._thresholds import METRICS, SEARCHES, HeldOut, learn_thresholds
from jaxprox.prox import Forest
from jaxprox.solvers import Solver

_DEFAULT_RATIO = 0.05
_HELD_OUT_ENTRIES, _MIN_HELD_OUT = 2**22, 256


class MultilabelModel(Struct):
    """The result of `fit_multilabel`, as a pytree.

    Attributes:
        weights: A sparse matrix of features × labels.
        intercept: One per label. Under the logistic loss it is infinite if the label never varied.
        thresholds: The decoder's `φ`, one per label.
        strength: The one given. By default the largest of any label, on a column of median spread.
        converged: For each label, whether all its solves did.
        num_steps: For each label, the steps of its solve on all rows.
    """

    weights: BCSR
    intercept: Array
    thresholds: Array
    parents: Array
    strength: Array
    converged: Array
    num_steps: Array
    loss: str = static()
    decoder: str = static()

    def scores(self, X: Any) -> Array:
        """Rows × labels in [0, 1], before decoding: probabilities, or clipped least squares."""
        return _scores(self, as_rows(X, self.weights.shape[0]))

    def predict(self, X: Any) -> Array:
        """Rows × labels, as booleans. Only the flat decoder can give a child without its parent.

        Under a trace `X` cannot be checked, and a label whose score is NaN fails its threshold.
        """
        return _predict(self, as_rows(X, self.weights.shape[0]))

    def tuned(
        self,
        X: Any,
        Y: Any,
        *,
        decoder: str | None = None,
        metric: str = "f1",
        search: str = "gradient",
        key: Array | None = None,
    ) -> "MultilabelModel":
        """The same weights, with thresholds learned on rows that those were not fitted to.

        The decoder stays unless one is given. The arguments are those of `fit_multilabel`.
        """
        decoder = self.decoder if decoder is None else decoder
        _check_tuning(decoder, metric, search)
        X, Y = _as_data(X, Y, np.asarray(self.parents))
        check_features(X, self.weights.shape[0])
        rows = _sample_rows(Y, key)
        scores = np.asarray(_scores(self, rows_of(X[rows])))
        held_out = HeldOut.of(scores, Y[rows].toarray(), self.parents, decoder, metric)
        return self._replace(thresholds=learn_thresholds(held_out, search), decoder=decoder)


def fit_multilabel(
    X: Any,
    Y: Any,
    parents: Any,
    strength: ArrayLike | None = None,
    *,
    loss: str = "logistic",
    decoder: str = "tree",
    metric: str = "f1",
    search: str = "gradient",
    folds: int | None = 3,
    key: Array | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> MultilabelModel:
    """Fit one sparse linear model per label, and a decoder that makes them respect a tree.

    Each label minimises `mean loss + strength ‖w‖₁`, with an intercept. For their scores `u`, the
    tree decoder predicts the subtrees that survive in
    `argmin_v ½ ‖v − u‖² + Σ_j φ_j ‖v restricted to the subtree of j‖₂`.

    Args:
        X: A dense or sparse matrix with one row per sample.
        Y: Dense or sparse 0/1 indicators, rows × labels. Missing ancestors are added.
        parents: Each label's parent, or -1 for a root. Any order, and any number of roots.
        strength: For all labels and columns alike. By default the columns are standardised,
            and it is a twentieth of the least strength that zeroes every weight, or less for a rare
            label. The weights are in the units of `X` either way.
        loss: "logistic" or "squared".
        decoder: "tree"; "flat", the labels with `u_j > φ_j`; "leaf_reduce", those and their
            ancestors; or "root_map", those whose ancestors are all among them.
        metric: What `φ` is learned for, as a mean over rows: "f1", "jaccard" or "hamming".
        search: "gradient" runs Adam on a smoothed metric, through the decoder. "cobyqa" is
            SciPy's derivative-free method on the metric itself, and is slow beyond 100 labels.
        folds: `φ` is learned from the scores that this many further fits give the rows they leave
            out. With None it is ½, and `tuned` can learn it from a validation set.
        key: The random key that deals the rows into folds; a fixed one by default.

    `solver`, `tol`, `max_steps` and `mesh` are as in `fit_top_down`.

    >>> X, Y = [[0.0], [1.0], [2.0]] * 6, [[0, 0], [1, 0], [1, 1]] * 6
    >>> fit_multilabel(X, Y, parents=[-1, 0]).predict(X[:3]).tolist()
    [[False, False], [True, False], [True, True]]

    Reference: Tang, "Big Data Optimization in Machine Learning", chapter 3.
    """
    check_choice("loss", loss, *LOSSES)
    _check_tuning(decoder, metric, search)
    parents = as_parents(parents)
    X, Y = _as_data(X, Y, parents)
    if folds is not None and not (isinstance(folds, Integral) and 2 <= folds <= X.shape[0]):
        raise ValueError(
            f"folds must be None, or lie between 2 and the {X.shape[0]} rows, not {folds!r}."
        )
    options = Options(loss, solver, tol, max_steps, mesh)
    model, scores, truth = cross_fit(X, Y, parents, strength, folds, key, options)
    if folds is not None:
        held_out = HeldOut.of(scores, truth, model.parents, decoder, metric)
        model = model._replace(thresholds=learn_thresholds(held_out, search))
    return model._replace(decoder=decoder)


def cross_fit(
    X: Any,
    Y: csr_array,
    parents: np.ndarray,
    strength: Any,
    folds: int | None,
    key: Array | None,
    options: Options,
) -> tuple[MultilabelModel, np.ndarray, np.ndarray]:
    """A flat model of all rows, and the out-of-fold scores and true labels of a sample of rows."""
    (n, p), size, columns = X.shape, parents.size, Y.tocsc()
    whole, statuses = Group(np.arange(n), np.arange(size)), []
    posed = penalised(X, columns, [whole], strength, _DEFAULT_RATIO)

    def fit_without(rows: np.ndarray) -> MultilabelModel:
        rest = whole._replace(rows=np.delete(whole.rows, rows))
        fits = fit_groups(posed.X, columns, [rest], posed.by_label, options)
        fits = posed.in_original_units(fits)
        statuses.append(fits.status)
        arrays = {
            "intercept": fits.intercept,
            "thresholds": np.full(size, 0.5, X.dtype),
            "parents": parents,
            "strength": np.array(posed.by_label.max(), X.dtype),
            "converged": ~np.any(statuses, axis=0),
            "num_steps": fits.num_steps,
        }
        weights = stack_sparse([fits.weights], p, size)
        return MultilabelModel(weights, **jax.device_put(arrays), loss=options.loss, decoder="flat")

    held = whole.rows[:0] if folds is None else _sample_rows(Y, key)
    scores, fold_size = np.empty((held.size, size), X.dtype), -(-n // (folds or 1))
    for first in range(0, held.size, fold_size):
        rows = held[first : first + fold_size]
        scores[first : first + fold_size] = _scores(fit_without(rows), rows_of(X[rows]))
    model = fit_without(held[:0])
    warn("fit_multilabel", np.max(statuses, axis=0), model.num_steps, stacklevel=4)
    return model, scores, Y[held].toarray()


def _check_tuning(decoder: str, metric: str, search: str) -> None:
    check_choice("decoder", decoder, *DECODERS)
    check_choice("metric", metric, *METRICS)
    check_choice("search", search, *SEARCHES)


def _as_data(X: Any, Y: Any, parents: np.ndarray) -> tuple[Any, csr_array]:
    X = on_host(X)
    return X, closed_upward(label_matrix(Y, X.shape[0], parents.size), parents)


def _sample_rows(Y: csr_array, key: Array | None) -> np.ndarray:
    """Rows in random order, and no more than dense scores can be held for."""
    rng = np.random.default_rng(0 if key is None else int(jax.random.bits(key, dtype=jnp.uint32)))
    return rng.permutation(Y.shape[0])[: max(_HELD_OUT_ENTRIES // Y.shape[1], _MIN_HELD_OUT)]


def _link(loss: str, z: Array) -> Array:
    return jax.nn.sigmoid(z) if loss == "logistic" else jnp.clip(z, 0, 1)


@jax.jit
def _scores(model: MultilabelModel, rows: Rows) -> Array:
    return map_products(lambda z: _link(model.loss, z), rows, model.weights, model.intercept)


@jax.jit
def _predict(model: MultilabelModel, rows: Rows) -> Array:
    forest = Forest.from_parents(model.parents)

    def of_row(z: Array) -> Array:
        scores = _link(model.loss, z)[:, None]
        return decode(model.decoder, scores, model.thresholds.astype(z.dtype), forest)[:, 0]

    return map_products(of_row, rows, model.weights, model.intercept)
