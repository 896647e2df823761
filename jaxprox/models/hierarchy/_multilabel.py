"""`fit_multilabel` and its model."""

from collections.abc import Iterator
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
    best_along,
    check_features,
    label_matrix,
    map_products,
    on_host,
    rows_of,
    stack_sparse,
)
from jaxprox.models.hierarchy._decoders import DECODERS, decode
from jaxprox.models.hierarchy._one_against_rest import LOSSES, Fits, Group, Options, fit_groups
from jaxprox.models.hierarchy._strengths import penalised
from jaxprox.models.hierarchy._taxonomy import as_taxonomy, closed_upward
from jaxprox.models.hierarchy._thresholds import (
    METRICS,
    SEARCHES,
    HeldOut,
    best_common,
    learn_thresholds,
)
from jaxprox.prox import Forest
from jaxprox.solvers import Solver

_DEFAULT_RATIO = 0.05
_LEVELS = 1, 1 / 4, 1 / 16, 1 / 64  # of the strengths that this ratio gives
_WORTHWHILE = 1e-3  # the gain in the metric that pays for a factor of e in the level
_HELD_OUT_ENTRIES, _MIN_HELD_OUT = 2**22, 256


class MultilabelModel(Struct):
    """The result of `fit_multilabel`, as a pytree.

    Attributes:
        weights: A sparse matrix of features × labels.
        intercept: One per label. Under the logistic loss it is infinite if the label never varied.
        thresholds: The decoder's `φ`, one per label.
        parents: Each label's parent. Of several, it is the one with the most ancestors.
        ancestry: If a label has several parents, all pairs of a label and an ancestor, as columns.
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
    ancestry: Array | None = None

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
        X, Y = _as_data(X, Y, np.asarray(self.parents), self.ancestry)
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
        parents: Each label's parent, or -1 for a root. Any order, and any number of roots. For a
            directed acyclic graph, a list of parents for each label.
        strength: For all labels and columns alike. By default the columns are standardised, a rare
            label gets less than a common one, and the `folds` choose the level. The weights are in
            the units of `X` either way.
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
    parents, ancestry = as_taxonomy(parents)
    X, Y = _as_data(X, Y, parents, ancestry)
    if folds is not None and not (isinstance(folds, Integral) and 2 <= folds <= X.shape[0]):
        raise ValueError(
            f"folds must be None, or lie between 2 and the {X.shape[0]} rows, not {folds!r}."
        )
    options = Options(loss, solver, tol, max_steps, mesh)
    model, scores, truth = cross_fit(X, Y, parents, strength, folds, key, options, metric)
    if folds is not None:
        held_out = HeldOut.of(scores, truth, model.parents, decoder, metric)
        model = model._replace(thresholds=learn_thresholds(held_out, search))
    return model._replace(decoder=decoder, ancestry=jax.device_put(ancestry))


def cross_fit(
    X: Any,
    Y: csr_array,
    parents: np.ndarray,
    strength: Any,
    folds: int | None,
    key: Array | None,
    options: Options,
    metric: str = "f1",
) -> tuple[MultilabelModel, np.ndarray, np.ndarray]:
    """A flat model of all rows, and the out-of-fold scores and true labels of a sample of rows."""
    (n, p), size, columns = X.shape, parents.size, Y.tocsc()
    whole = Group(np.arange(n), np.arange(size))
    posed = penalised(X, columns, [whole], strength, _DEFAULT_RATIO)

    def fit_without(rows: np.ndarray, level: float, start: Fits | None) -> Fits:
        rest = whole._replace(rows=np.delete(whole.rows, rows))
        return fit_groups(posed.X, columns, [rest], level * posed.by_label, options, start=start)

    def as_model(fits: Fits, level: float) -> MultilabelModel:
        arrays = {
            "intercept": fits.intercept,
            "thresholds": np.full(size, 0.5, X.dtype),
            "parents": parents,
            "strength": np.array(level * posed.by_label.max(), X.dtype),
            "converged": fits.status == 0,
            "num_steps": fits.num_steps,
        }
        weights = stack_sparse([posed.in_original_units(fits).weights], p, size)
        return MultilabelModel(weights, **jax.device_put(arrays), loss=options.loss, decoder="flat")

    held = whole.rows[:0] if folds is None else _sample_rows(Y, key)
    truth, fold_size = Y[held].toarray(), -(-n // (folds or 1))
    parts = [held[first : first + fold_size] for first in range(0, held.size, fold_size)]
    levels = _LEVELS if strength is None and parts else _LEVELS[:1]

    def trials() -> Iterator[tuple[float, Any]]:
        fits: list[Any] = [None] * len(parts)
        for level in levels:
            fits = [
                fit_without(rows, level, start) for rows, start in zip(parts, fits, strict=True)
            ]
            by_fold = [
                _scores(as_model(fit, level), rows_of(X[rows]))
                for fit, rows in zip(fits, parts, strict=True)
            ]
            scores = np.concatenate([np.empty((0, size), X.dtype), *by_fold])
            quality = 0.0
            if len(levels) > 1:
                flat = HeldOut.of(scores, truth, parents, "flat", metric)
                quality = float(flat.quality(best_common(flat))) + _WORTHWHILE * np.log(level)
            yield quality, (level, fits, scores)

    level, by_fold, scores = best_along(trials())
    fits = fit_without(held[:0], level, by_fold[0] if by_fold else None)
    status = np.max([fit.status for fit in (*by_fold, fits)], axis=0)
    warn("fit_multilabel", status, fits.num_steps, stacklevel=4)  # type: ignore[arg-type]
    return as_model(fits._replace(status=status), level), scores, truth


def _check_tuning(decoder: str, metric: str, search: str) -> None:
    check_choice("decoder", decoder, *DECODERS)
    check_choice("metric", metric, *METRICS)
    check_choice("search", search, *SEARCHES)


def _as_data(X: Any, Y: Any, parents: np.ndarray, ancestry: Any) -> tuple[Any, csr_array]:
    X = on_host(X)
    return X, closed_upward(label_matrix(Y, X.shape[0], parents.size), parents, ancestry)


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
        found = decode(model.decoder, scores, model.thresholds.astype(z.dtype), forest)[:, 0]
        if model.ancestry is None or model.decoder == "flat":
            return found
        labels, ancestors = model.ancestry
        if model.decoder == "root_map":
            return found.at[labels].min(found[ancestors])
        return found.at[ancestors].max(found[labels])

    return map_products(of_row, rows, model.weights, model.intercept)
