"""Deep-Trim: the sparsest layers that keep the loss within an allowance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import (
    PyTree,
    Struct,
    as_constant,
    as_numbers,
    check_count,
    check_numeric,
    is_finite,
    is_key,
    is_traced,
    jit_on_any_mesh,
    nonnegative,
    require,
    step_limit,
    summary,
)
from jaxprox.models.trim._layer_loss import Network, as_rows
from jaxprox.models.trim._layer_solve import Layer, penalty_of, solve_layer

_MOST_SWEEPS, _FIRST_STEPS, _MANY_STEPS = 20, 10, 500
_LARGEST_JUMP, _STALE = 8.0, 1.3
_NEAR, _ENOUGH, _RECOVERABLE, _NEGLIGIBLE = 0.4, 0.8, 1.25, 1e-4  # of the allowance
_CHUNK_SIZE = 4096
_SETTLED = 0.85  # of the non-zeros before a sweep


class Trimmed(Struct):
    """A pruned network, as a pytree.

    Attributes:
        params: The parameters, with exact zeros.
        non_zeros: For each leaf, its number of non-zero entries.
        strength: The one that gave `params`; 0 if they are as they were.
        loss: The loss of `params` on `held_out` or else `data`, at most `initial_loss + allowance`.
    """

    params: PyTree
    non_zeros: PyTree
    strength: Array
    loss: Array
    initial_loss: Array

    def __repr__(self) -> str:
        return summary(self, self._describe)

    def _describe(self) -> tuple[str, dict[str, str]]:
        leaves, counts = jax.tree.leaves_with_path(self.params), jax.tree.leaves(self.non_zeros)
        rows = {
            jax.tree_util.keystr(path, simple=True, separator="/"): f"{count} of {leaf.size}"
            for (path, leaf), count in zip(leaves, counts, strict=True)
        }
        headline = f"{sum(counts)} of {sum(leaf.size for _, leaf in leaves)} non-zero"
        return f"{headline}, loss {self.loss:.4g} from {self.initial_loss:.4g}", rows


def deep_trim(
    loss: Callable[[PyTree, PyTree], Array],
    params: PyTree,
    data: PyTree,
    allowance: float,
    *,
    held_out: PyTree = None,
    mask: PyTree = None,
    group_axis: int | None = None,
    chunk_size: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Trimmed:
    """Minimise `loss + strength · ‖W‖₁` by LHAC in each layer `W` in turn, the largest first.

    This sweep is repeated, twenty times at most, with the strength adjusted until the loss has
    nearly used up the allowance. The first sweeps are short, and the last solves each layer until
    it stops improving. The result never exceeds the allowance on `data`.

    Args:
        loss: `loss(params, batch)`, usually the mean over a batch's rows. It must be deterministic.
        params: Any pytree of arrays. None, integers and random keys stay as they are.
        data: A pytree of arrays with a row for each sample.
        allowance: How far the loss may rise, in its own units.
        held_out: Other rows, like `data`. If they are given, the allowance holds on them instead.
        mask: Booleans in the structure of `params`, or a prefix of it, true for the layers to
            prune. By default every float leaf with two or more axes, and then the biases of
            units that no longer reach the loss become zero. All else stays as it is.
        group_axis: Remove whole slices along this axis, by `Σ ‖slice‖₂` in place of `‖W‖₁`. In a
            Flax kernel, -2 takes all that leaves a neuron or channel, so it can be deleted.
        chunk_size: The most rows that `loss` sees at once, for which it has to be a plain mean of
            rows. By default 4096 if it is one, and all rows if it is not, like a masked mean.
        tol: A layer's solve ends once ten steps lower the objective by less than this share of
            its penalty. By default 1e-6 in float64, and otherwise 1e-4.
        max_steps: The most steps of LHAC for a layer in one sweep; 500 by default.

    >>> import jax.numpy as jnp
    >>> def loss(params, batch):
    ...     return jnp.mean((batch["x"] @ params["w"] - batch["y"]) ** 2)
    >>> data = {"x": jnp.array([[0.6, 0.4]]), "y": jnp.array([[1.0]])}
    >>> int(deep_trim(loss, {"w": jnp.ones((2, 1))}, data, 1e-3).non_zeros["w"])
    1

    Reference: Yan, "Sublinear-Time Learning and Inference for High-Dimensional Models", §2.3.
    """
    if is_traced(params, data, held_out, allowance):
        raise TypeError("deep_trim searches for strengths in Python. Call it outside jit and vmap.")
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    max_steps = int(step_limit(max_steps, _MANY_STEPS))
    if tol is not None:
        nonnegative(as_constant(tol, "tol"), "tol")
    if allowance is None or not 0 < as_constant(allowance, "allowance") < np.inf:
        raise ValueError(f"allowance must be finite and above 0, not {allowance}.")
    network = Network(_arrays(params, "params"), _rows(data), loss, chunk_size or _CHUNK_SIZE)
    leaves, judged = jax.tree.leaves(network.params), network.data
    if held_out is not None:
        judged = _rows(held_out, "held_out")

    def judge(network: Network) -> Array:
        return network._replace(data=judged)()

    layers = sorted(_layers(network.params, mask, group_axis), key=lambda k: -leaves[k].size)

    def sweep(network: Network, strength: float, steps: int) -> tuple[Network, bool]:
        converged = True
        for k in layers:
            # A small layer's steps are cheap, and each neuron that it drops speeds up the others.
            limit = min(steps * leaves[layers[0]].size // leaves[k].size, max_steps)
            default = 1e-6 if leaves[k].dtype == np.float64 else 1e-4
            accuracy = default if tol is None else float(tol)
            leaf, done = solve_layer(network, Layer(k, group_axis), strength, accuracy, limit)
            network, converged = network.with_leaf(k, leaf), converged and bool(done)
        return network, converged

    unit = penalty_of(1.0, group_axis)
    norm = sum(float(unit(as_rows(leaves[k], group_axis or 0))) for k in layers)

    def trimmed(network: Network) -> Trimmed | None:
        """None if the chunks misstate the loss, which may show only once the loss has risen."""
        strength, initial, tolerance = 0.0, judge(network), _NEGLIGIBLE * float(allowance)
        if not network.is_mean_of_rows(tolerance):
            return None
        require(is_finite(initial), "The loss is not finite. Check params and data.")
        if norm > 0:
            network, strength = _search(network, sweep, judge, float(allowance), norm, max_steps)
            if mask is None and strength:
                cleared = _without_idle_biases(network)
                if cleared() <= network() and judge(cleared) <= initial + allowance:
                    network = cleared
        if not network.is_mean_of_rows(tolerance):
            return None
        non_zeros = jax.tree.map(_count_non_zeros, network.params)
        return Trimmed(network.params, non_zeros, jnp.asarray(strength), judge(network), initial)

    if (result := trimmed(network)) is None and chunk_size is None:
        result = trimmed(network._replace(chunk_size=len(jax.tree.leaves(network.data)[0])))
    if result is None:
        raise ValueError(
            f"In chunks of chunk_size={chunk_size}, loss is not finite, or depends on how the rows "
            "are split. Check params and data. If it is no plain mean of rows, leave chunk_size "
            "out."
        )
    return result


class _Trial(NamedTuple):
    strength: float
    used: float  # the rise in the loss, over the allowance


def _search(
    network: Network,
    sweep: Callable[[Network, float, int], tuple[Network, bool]],
    judge: Callable[[Network], Array],
    allowance: float,
    norm: float,
    max_steps: int,
) -> tuple[Network, float]:
    """The sparsest network found whose loss is within the allowance, and its strength."""

    def size(network: Network) -> int:
        return sum(int(_count_non_zeros(leaf)) for leaf in jax.tree.leaves(network.params))

    best, chosen, initial = network, 0.0, float(judge(network))
    # Up to `allowance / norm`, no descent of the objective can exceed the allowance. Start above.
    strength = _LARGEST_JUMP * allowance / norm
    steps = min(_FIRST_STEPS, max_steps)
    within: _Trial | None = None
    beyond: _Trial | None = None
    for _ in range(_MOST_SWEEPS):
        before = network
        network, converged = sweep(before, strength, steps)
        trial = _Trial(strength, (float(judge(network)) - initial) / allowance)
        if trial.used <= 1:
            within, settled = trial, size(network) >= _SETTLED * size(best)
            if size(network) <= size(best):
                best, chosen = network, strength
            settled |= steps == max_steps >= _MANY_STEPS  # a full sweep is too slow to repeat
            if trial.used >= _ENOUGH and settled and (converged or steps == max_steps):
                break
            if beyond and trial.used < _ENOUGH and _STALE * strength > beyond.strength:
                beyond = None  # the layers have adapted to each other since
        else:
            beyond = trial
            if within and _STALE * within.strength > strength:
                within = None  # it was found at a lower precision
            if not (trial.used <= _RECOVERABLE and before is best):
                network = best  # a neuron that died would not come back
        # Steps on a dense network are slow, so their limit grows only near the final strength.
        if not converged and _NEAR <= trial.used <= _RECOVERABLE:
            steps = 2 * steps if 4 * steps <= max_steps else max_steps
        strength = _next_strength(within, beyond)
    if chosen:  # without steps, a sweep only drops the weights into neurons that died in the last
        network, _ = sweep(best, chosen, 0)
        best = network if float(judge(network)) - initial <= allowance else best
    return best, chosen


@jit_on_any_mesh
def _without_idle_biases(network: Network) -> Network:
    """Zero the entries without a gradient, in each vector that the loss depends on."""

    def cleared(leaf: Array, gradient: Array) -> Array:
        if leaf.ndim != 1 or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where((gradient == 0) & (gradient != 0).any(), 0, leaf)

    loss = jax.grad(lambda params: network._replace(params=params)(), allow_int=True)
    return network._replace(params=jax.tree.map(cleared, network.params, loss(network.params)))


def _next_strength(within: _Trial | None, beyond: _Trial | None) -> float:
    """Aim just below the allowance, taking the rise in the loss for a power of the strength."""
    aim = (1 + _ENOUGH) / 2
    if within and beyond:
        exponent = 0.5
        if within.used > 0 and math.isfinite(beyond.used):
            exponent = math.log(aim / within.used) / math.log(beyond.used / within.used)
        exponent = min(max(exponent, 0.1), 0.9)
        return within.strength * (beyond.strength / within.strength) ** exponent
    last = within or beyond
    assert last is not None
    ratio = aim / last.used if last.used > 0 else _LARGEST_JUMP if within else 0
    return last.strength * min(max(ratio, 1 / _LARGEST_JUMP), _LARGEST_JUMP)


def _arrays(tree: PyTree, name: str) -> PyTree:
    def converted(path: Any, leaf: Any) -> Array:
        if not is_key(leaf):
            check_numeric(leaf, name, path)
        return jnp.asarray(as_numbers(leaf, name))

    return jax.tree.map_with_path(converted, tree)


def _count_non_zeros(leaf: Array) -> Array:
    return jnp.asarray(leaf.size if is_key(leaf) else np.count_nonzero(leaf), int)


def _rows(data: PyTree, name: str = "data") -> PyTree:
    data = _arrays(data, name)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(jnp.shape, data)
        raise ValueError(f"The arrays of {name} must have one number of rows, not shapes {shapes}.")
    return data


def _layers(params: PyTree, mask: PyTree, group_axis: int | None) -> list[int]:
    """The positions of the leaves to prune."""
    leaves = jax.tree.leaves(params)
    prunable = [jnp.issubdtype(a.dtype, jnp.floating) and a.size > 0 for a in leaves]
    wanted = [ok and leaf.ndim >= 2 for ok, leaf in zip(prunable, leaves, strict=True)]
    if mask is not None:
        try:
            wanted = jax.tree.leaves(jax.tree.broadcast(mask, params))
        except ValueError as error:
            message = "mask must have the structure of params, or a prefix of it."
            raise ValueError(message) from error
        if len(wanted) != len(leaves) or not all(isinstance(w, bool | np.bool_) for w in wanted):
            raise TypeError("mask must hold True or False for each leaf of params.")
    if not (layers := [k for k in range(len(leaves)) if wanted[k]]):
        raise ValueError("No layer is to be pruned. Choose some with mask.")
    for k in layers:
        if not prunable[k] or not -leaves[k].ndim <= (group_axis or 0) < leaves[k].ndim:
            raise ValueError(
                f"A layer needs floats and an axis {group_axis or 0}, which "
                f"{jax.typeof(leaves[k])} lacks. Leave it out with mask."
            )
    return layers
