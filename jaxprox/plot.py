"""Results drawn on matplotlib axes. Each function takes the current axes by default."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxprox._base import require_extra
from jaxprox._driver import CrossValidation, Path, Solution

require_extra("jaxprox.plot", "matplotlib", "plot")

__all__ = ["convergence", "cross_validation", "path"]

_MAX_LEGEND = 10  # the length of the default colour cycle


def path(
    fits: Path | CrossValidation, *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw each coefficient that is ever non-zero against the strength, and return the axes.

    Args:
        fits: The result of `path`, or of `cross_validate`, whose choices are marked.
        names: One per feature. The legend lists the ten that enter first.

    >>> import jaxprox as jp
    >>> from matplotlib.figure import Figure
    >>> fits = jp.path(jp.losses.Squared([[1.0, 0.5]], [4.0]), jp.penalties.L1(1.0))
    >>> len(path(fits, names=["age", "dose"], ax=Figure().subplots()).lines)
    1
    """
    whole = fits.path if isinstance(fits, CrossValidation) else fits
    _check(whole, Path, "jaxprox.path or cross_validate", lambda: whole.strengths.ndim == 1)
    order = np.argsort(-np.asarray(whole.strengths))
    leaves = [np.asarray(leaf)[order] for leaf in jax.tree.leaves(whole.x)]
    x = np.hstack([leaf.reshape(len(order), -1) for leaf in leaves])
    x = np.abs(x) if np.iscomplexobj(x) else x
    labels = None if names is None else _per_coefficient(list(names), leaves, x.shape[1])
    used = np.flatnonzero((x != 0).any(axis=0))
    used = used[np.argsort((x[:, used] != 0).argmax(axis=0), kind="stable")]

    ax = _strength_axes(ax, whole.strengths, "coefficient")
    curves = ax.plot(np.asarray(whole.strengths)[order], x[:, used]) if used.size else []
    if labels is not None and curves:
        for curve in curves[_MAX_LEGEND:]:
            curve.set(color="lightgrey", zorder=1)
        ax.legend(curves[:_MAX_LEGEND], labels[used[:_MAX_LEGEND]], ncols=2, fontsize="small")
    if isinstance(fits, CrossValidation):
        _mark_choices(ax, fits)
    return ax


def cross_validation(result: CrossValidation, *, ax: Any = None) -> Any:
    """Draw the held-out loss and its standard error against the strength, and return the axes.

    >>> import jaxprox as jp
    >>> from matplotlib.figure import Figure
    >>> loss = jp.losses.Squared([[1.0], [2.0], [3.0], [4.0]], [2.0, 4.0, 6.0, 8.0])
    >>> result = jp.cross_validate(loss, jp.penalties.L1(1.0), [10.0, 0.1], folds=2)
    >>> cross_validation(result, ax=Figure().subplots()).get_ylabel()
    'held-out loss'
    """
    _check(result, CrossValidation, "cross_validate", lambda: result.strengths.ndim == 1)
    order = np.argsort(np.asarray(result.strengths))
    strengths, means, errors = (
        np.asarray(field)[order]
        for field in (result.strengths, result.mean_scores, result.standard_errors)
    )
    ax = _strength_axes(ax, strengths, "held-out loss")
    (curve,) = ax.plot(strengths, means, label="mean over the folds")
    ax.fill_between(strengths, means - errors, means + errors, color=curve.get_color(), alpha=0.2)
    _mark_choices(ax, result)
    ax.legend()
    return ax


def convergence(solution: Solution, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw the duality gap against the steps, and return the axes.

    Where the gap is unknown or says little, it draws `optimality`. Further curves on the same
    axes show the quantity of the first.

    Args:
        solution: The result of `minimize(..., history=True)`.
        label: A name for the legend, to compare several solves on the same axes.

    >>> import jaxprox as jp
    >>> from matplotlib.figure import Figure
    >>> loss = jp.losses.Squared([[1.0, 0.5]], [3.0])
    >>> solution = jp.minimize(loss, jp.penalties.L1(1.0), history=True)
    >>> convergence(solution, ax=Figure().subplots()).get_ylabel()
    'duality gap'
    """
    from matplotlib.ticker import MaxNLocator

    _check(solution, Solution, "minimize", lambda: solution.value.ndim == 0)
    if solution.history is None:
        raise ValueError("This solution has no history. Call minimize with history=True.")
    history = jax.tree.map(
        lambda log: np.asarray(log)[: int(solution.num_steps) + 1], solution.history
    )
    ax, curves = _axes(ax), {"duality gap": history.gap, "optimality": history.optimality}
    # If the only feasible dual point is zero, the gap equals the objective and shows no progress.
    quantity = "duality gap" if history.gap[-1] < abs(history.value[-1]) / 2 else "optimality"
    quantity = ax.get_ylabel() if ax.get_ylabel() in curves else quantity
    ax.plot(curves[quantity], label=label)
    ax.set(xlabel="step", ylabel=quantity, yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if label is not None:
        ax.legend()
    return ax


def _check(result: Any, kind: type, source: str, is_single: Any) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"This plot needs the result of {source}, not {type(result).__name__}.")
    if not is_single():
        raise ValueError("This is a batch. Pick a member with jax.tree.map(lambda a: a[k], batch).")


def _per_coefficient(names: list[str], leaves: list[np.ndarray], size: int) -> np.ndarray:
    if len(names) == size:
        return np.array(names, str)
    if len(leaves) == 1 and leaves[0].shape[1:2] == (len(names),):
        return np.array([f"{name} [{k}]" for name in names for k in range(size // len(names))])
    raise ValueError(f"names has {len(names)} entries, but there are {size} coefficients.")


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _strength_axes(ax: Any, strengths: Any, quantity: str) -> Any:
    ax, strengths = _axes(ax), np.asarray(strengths)
    if strengths.all():
        ax.set_xscale("log")
    elif strengths.any():  # a logarithmic axis would hide the strength zero
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0].min())
    ax.set(xlabel="strength", ylabel=quantity)
    return ax


def _mark_choices(ax: Any, result: CrossValidation) -> None:
    for name, strength, style in (
        ("lowest loss", result.best_strength, "--"),
        ("one standard error", result.one_se_strength, ":"),
    ):
        ax.axvline(float(strength), color="black", linestyle=style, linewidth=1, label=name)
