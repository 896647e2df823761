"""`fit_top_down` and its model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCSR
from jax.sharding import Mesh
from jax.typing import ArrayLike
from scipy.sparse import csc_array

from jaxprox._base import Struct, check_count, static
from jaxprox._driver import warn
from jaxprox.models._shared import as_rows, label_matrix, on_host, stack_sparse
from jaxprox.models.hierarchy._one_against_rest import Fits, Group, Options, fit_groups, is_large
from jaxprox.models.hierarchy._strengths import penalised
from jaxprox.models.hierarchy._taxonomy import as_parents, closed_upward, sibling_sets
from jaxprox.models.hierarchy._walk import probabilities, walk_down
from jaxprox.solvers import Solver

_DEFAULT_RATIO, _WIDE_RATIO = 1e-3, 1e-2  # wide data is separable, so a weak fit is slow


class TopDownModel(Struct):
    """The result of `fit_top_down`, as a pytree.

    Attributes:
        weights: A sparse matrix of features × nodes.
        intercept: One per node: `-inf` if no row lay under it, and `inf` if no sibling had any.
        strength: The one given. By default the largest of any node, on a column of median spread.
        quasi_newton: For each node, whether the hybrid gave it to OWL-QN.
        converged: For each node, whether its solve did.
        num_steps: For each node, the steps of its solve.
        num_added: How many leaves `stop_at_inner` has added. They come last in all these fields.
        leaf_models: The weights and intercepts that rerank the `shortlist`, or None.
    """

    weights: BCSR
    intercept: Array
    parents: Array
    strength: Array
    quasi_newton: Array
    converged: Array
    num_steps: Array
    num_added: int = static(default=0)
    leaf_models: tuple[BCSR, Array] | None = None
    shortlist: int = static(default=1)

    def predict(self, X: Any) -> Array:
        """For each row, the best end of the `shortlist` most probable ways down the tree.

        That is a leaf, a node none of whose children had training rows, or under `stop_at_inner`
        any node that had rows of its own. The engine scores only the children of the nodes on those
        ways. Under a trace, a row whose scores are NaN gets -1.
        """
        nodes = self._shortlists(X)[:, 0]
        if self.num_added == 0:
            return nodes
        added = nodes >= self.parents.size - self.num_added
        return jnp.where(added, jnp.asarray(self.parents, nodes.dtype)[nodes], nodes)

    def predict_proba(self, X: Any) -> Array:
        """Rows × nodes: the probability that a row belongs to the node, or to one below it.

        A node shares its probability among its children, in proportion to their sigmoids.
        """
        return probabilities(*self._arguments(X))[:, : self.parents.size - self.num_added]

    def _shortlists(self, X: Any) -> Array:
        rows, *nodes, parents = self._arguments(X)
        return walk_down(rows, nodes, self.leaf_models or nodes, parents, self.shortlist)

    def _arguments(self, X: Any) -> tuple[Any, ...]:
        return as_rows(X, self.weights.shape[0]), self.weights, self.intercept, self.parents


def fit_top_down(
    X: Any,
    y: Any,
    parents: Any,
    strength: ArrayLike | None = None,
    *,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    mesh: Mesh | None = None,
    stop_at_inner: bool = False,
    shortlist: int = 10,
    progress: bool = False,
) -> TopDownModel:
    """Fit one sparse logistic classifier per node of a tree, which tells it from its siblings.

    Node `j` minimises `Σ_i log(1 + exp(−s_i (x_i·w + b))) / n + strength ‖w‖₁`. The sum covers the
    rows under `j`, with `s_i = 1`, and under its siblings, with `s_i = −1`. `n` counts all rows.

    Args:
        X: A dense or sparse matrix with one row per sample.
        y: The node of each row, usually a leaf. A row at an inner node trains the path to it.
        parents: Each node's parent, or -1 for a root. Any order, and any number of roots.
        strength: For all nodes and columns alike. By default the columns are standardised,
            and it is a thousandth of the least strength that zeroes every weight: a hundredth if
            `X` has more columns than rows, and less for a node with few rows. The weights are in
            the units of `X` either way.
        solver: For all nodes. By default the hybrid: `OWLQN` where `X` is dense with at least 256
            features and a node has at least 1024 rows and two per feature, and otherwise the
            default of `minimize`, which also takes over after 100 steps of `OWLQN`.
        mesh: The devices, on any number of hosts, among which batches of nodes are dealt. Every
            host passes the same data and gets the whole model.
        stop_at_inner: Let predictions end at an inner node that has rows of its own. Those rows
            then count as one more child of it.
        shortlist: How many ways down a prediction follows. A further classifier for each leaf then
            chooses among their ends. With 1 it always moves to the best child, as in the thesis.
        progress: Show a bar over the nodes.

    `tol` and `max_steps` are those of `minimize`, for each solve.

    >>> X = [[1.0, 0.0], [2.0, 1.0], [2.0, -1.0]]
    >>> fit_top_down(X, [0, 2, 3], parents=[-1, -1, 1, 1]).predict(X).tolist()
    [0, 2, 3]

    Reference: Tang, "Big Data Optimization in Machine Learning", §2.3.
    """
    check_count("shortlist", shortlist)
    X, parents = on_host(X), as_parents(parents)
    n, p = X.shape
    if np.shape(y) not in ((n,), (n, 1)):
        raise ValueError(
            f"y must hold one node for each of {n} rows, not have shape {np.shape(y)}. "
            "Use fit_multilabel for several labels a row."
        )
    nodes = label_matrix(np.ravel(y), n, parents.size).indices
    inner = np.intersect1d(nodes, parents) if stop_at_inner else np.zeros(0, np.int32)
    nodes = np.where(np.isin(nodes, inner), parents.size + np.searchsorted(inner, nodes), nodes)
    parents = np.append(parents, inner).astype(np.int32)
    Y = closed_upward(label_matrix(nodes, n, parents.size), parents).tocsc()
    groups, source, occurs = [], np.arange(parents.size), np.diff(Y.indptr) > 0
    for siblings in sibling_sets(parents):
        if (nodes := siblings[occurs[siblings]]).size:
            rows = np.sort(Y[:, nodes].indices)
            if nodes.size == 2:  # the second of two siblings is the first with its sign changed
                source[nodes[1]], nodes = nodes[0], nodes[:1]
            groups.append(Group(rows, nodes))
    options = Options("logistic", solver, tol, max_steps, mesh)

    def fit(groups: list[Group]) -> tuple[Fits, Any]:
        posed = penalised(X, Y, groups, strength, _WIDE_RATIO if p > n else _DEFAULT_RATIO)
        strengths = posed.by_label.copy()
        for group in groups:
            strengths[group.labels] *= n / group.rows.size
        fits = fit_groups(posed.X, Y, groups, strengths, options, progress)
        return posed.in_original_units(fits), posed.by_label.max()

    fits, largest = fit(groups)

    quasi_newton = np.zeros(parents.size, bool)
    for group in groups:
        quasi_newton[group.labels] = solver is None and is_large(X, group.rows)
    by_node = quasi_newton & (fits.num_steps > 0), fits.status == 0, fits.num_steps
    fields = parents, np.asarray(largest, X.dtype), *(a[source] for a in by_node)
    weights, intercept = _mirrored(fits, source, p)
    model = TopDownModel(weights, intercept, *jax.device_put(fields))._replace(num_added=inner.size)
    status = fits.status
    if shortlist > 1 and len(groups) > 1:
        model = model._replace(shortlist=int(shortlist))
        leaves = fit(_shortlisted(np.asarray(model._shortlists(X)), Y, parents, occurs))[0]
        models = stack_sparse([leaves.weights], p, parents.size), jax.device_put(leaves.intercept)
        converged, status = (status[source] | leaves.status) == 0, np.maximum(status, leaves.status)
        model = model._replace(leaf_models=models, converged=jax.device_put(converged))
    warn("fit_top_down", status, fits.num_steps)  # type: ignore[arg-type]
    return model


def _shortlisted(
    shortlists: np.ndarray, Y: Any, parents: np.ndarray, occurs: np.ndarray
) -> list[Group]:
    """Sibling leaves learn from their own rows, and from those on which one of them is a rival."""
    rows, places = np.nonzero(shortlists >= 0)
    rivals = csc_array((np.ones(rows.size, bool), (rows, shortlists[rows, places])), Y.shape) + Y
    is_end = occurs & ~np.isin(np.arange(parents.size), parents[occurs])
    leaves = (siblings[is_end[siblings]] for siblings in sibling_sets(parents))
    return [Group(np.unique(rivals[:, own].indices), own) for own in leaves if own.size]


def _mirrored(fits: Fits, source: np.ndarray, num_features: int) -> tuple[BCSR, Array]:
    """Weights and intercepts. A node that was not solved gets those of its `source`, negated."""
    copies = source != np.arange(source.size)
    target = np.full(source.size, -1)
    target[source[copies]] = np.flatnonzero(copies)
    nodes, features, values = fits.weights
    kept = target[nodes] >= 0
    parts = fits.weights, (target[nodes[kept]], features[kept], -values[kept])
    intercept = np.where(copies, -fits.intercept[source], fits.intercept)
    return stack_sparse(parts, num_features, source.size), jax.device_put(intercept)
