"""Progress bars, summaries and plots."""

import re

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox.penalties import L1
from tests.reference import sample

X, y = sample(30, 12)
LOSS, FISTA = jp.losses.Squared(X, y), jp.solvers.FISTA()


def last_bars(capsys):
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")[:-1]]


def test_progress_under_jit_vmap_and_grad(capsys):
    def fit(strength, progress=True):
        solution = jp.minimize(LOSS, L1(strength), solver=FISTA, progress=progress)
        return solution.value, solution

    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(np.array([0.3, 0.01]))
    assert_allclose(slopes, abs(fits.x).sum(axis=1), rtol=1e-4)
    for bar, steps, value in zip(last_bars(capsys), fits.num_steps, fits.value, strict=True):
        assert bar.startswith(f"minimize: {steps} steps") and f"value {value:.6g}, gap" in bar
    assert "callback" not in jax.jit(lambda s: fit(s, False)).lower(0.1).as_text()


def test_progress_counts_the_solves(capsys):
    for _ in range(2):
        jp.path(LOSS, L1(1.0), [0.3, 0.1, 0.2], solver=FISTA, progress=True)
    jp.cross_validate(LOSS, L1(1.0), folds=3, num_strengths=5, solver=FISTA, progress=True)
    counts = [re.match(r"(\w+): 100%.*\| (\d+)/", bar).groups() for bar in last_bars(capsys)]
    assert counts == [("path", "3"), ("path", "3"), ("cross_validate", "20")]


@pytest.fixture(scope="module")
def choice():
    return jp.cross_validate(LOSS, L1(1.0), [0.05, 9.0, 0.2, 0.0], folds=3, solver=FISTA)


@pytest.fixture(scope="module")
def recorded():
    return jp.minimize(LOSS, L1(0.1), solver=FISTA, history=True)


def test_summaries(choice, recorded):
    assert [line.split() for line in repr(recorded).splitlines()] == [
        ["Solution:", "converged"],
        ["value", f"{recorded.value:.7g}"],
        ["gap", f"{recorded.gap:.1e}"],
        ["non-zeros", str(np.count_nonzero(recorded.x)), "of", "12"],
        ["steps", str(recorded.num_steps)],
    ]
    failed = repr(recorded._replace(status=np.int32(1), gap=np.float64("nan")))
    assert "not converged (MAX_STEPS)" in failed and "Raise max_steps" in failed
    assert "unknown" in failed
    assert "Path: 4 of 4 converged" in repr(choice.path) and "0 to 12 of 12" in repr(choice.path)
    assert "3 folds and 4 strengths, all converged" in repr(choice)
    assert f"strength {choice.best_strength:.4g}" in repr(choice)


def test_results_print_whatever_they_hold(choice):
    printed = [repr(jax.tree.map(f, choice)) for f in (np.shape, lambda a: None, np.sum, np.isnan)]
    jax.eval_shape(lambda traced: printed.append(repr(traced)), choice)
    assert len(printed) == 5 and all(text.startswith("CrossValidation") for text in printed)


def test_the_plots_show_the_results(choice, recorded):
    first, second, third = Figure().subplots(3)
    names, order = list("abcdefghijkl"), [1, 2, 0, 3]
    assert jp.plot.path(choice, names=names, ax=first) is first
    for line, text in zip(first.lines, first.get_legend().texts, strict=False):
        assert_array_equal(line.get_xdata(), [9, 0.2, 0.05, 0])
        assert_array_equal(line.get_ydata(), choice.path.x[order, names.index(text.get_text())])
    assert len(first.lines) == 14 and first.get_xscale() == "symlog"

    curve, best, _ = jp.plot.cross_validation(choice, ax=second).lines
    assert_array_equal(curve.get_ydata(), np.asarray(choice.mean_scores)[order[::-1]])
    assert best.get_xdata()[0] == choice.best_strength

    gaps = jp.plot.convergence(recorded, label="FISTA", ax=third).lines[0].get_ydata()
    assert len(gaps) == recorded.num_steps + 1 and gaps[-1] == recorded.gap
    no_dual = recorded._replace(history=recorded.history._replace(gap=np.nan * gaps))
    assert jp.plot.convergence(no_dual, ax=Figure().subplots()).get_ylabel() == "optimality"
    first.figure.draw_without_rendering()


def test_plots_name_what_they_need(choice):
    with pytest.raises(ValueError, match="history=True"):
        jp.plot.convergence(choice.solution)
    with pytest.raises(TypeError, match="result of cross_validate"):
        jp.plot.cross_validation(choice.path)
    with pytest.raises(ValueError, match="a batch"):
        jp.plot.path(jax.tree.map(lambda a: a[None], choice.path))
    with pytest.raises(ValueError, match="12 coefficients"):
        jp.plot.path(choice, names=["a"])
