import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import LinearSVC

import jaxprox as jp
from benchmarks.datasets import MissingData, words
from benchmarks.graphs import text
from jaxprox.models.structured import _chain, _family, _scores, fit_chain, fit_pairwise

rng = np.random.default_rng(0)
X, LENGTHS, y = rng.normal(size=(10, 2)), [3, 1, 2, 3, 1], np.array([0, 1, 2, 3, 1, 2, 0, 1, 3, 0])
Y, SEQUENCES = rng.random((10, 3)) < 0.5, np.split(np.arange(10), np.cumsum(LENGTHS)[:-1])


def chain_score(scores, transitions, labels):
    steps = sum(transitions[a, b] for a, b in itertools.pairwise(labels))
    return sum(scores[t, label] for t, label in enumerate(labels)) + steps


def labellings(rows):
    return [np.array(labels) for labels in itertools.product(range(4), repeat=len(rows))]


def test_a_chain_matches_cvxpy_and_predicts_the_best_labelling(each_form):
    W, T, losses = cp.Variable((3, 4)), cp.Variable((4, 4)), []
    for rows in SEQUENCES:
        scores = np.c_[X[rows], np.ones(len(rows))] @ W
        found = [chain_score(scores, T, z) + np.sum(z != y[rows]) for z in labellings(rows)]
        losses.append(cp.max(cp.hstack(found)) - chain_score(scores, T, y[rows]))
    optimum = cp.Problem(
        cp.Minimize((cp.sum_squares(W) + cp.sum_squares(T)) / 2 + 2 * sum(losses))
    ).solve("CLARABEL")
    model = fit_chain(X, y, LENGTHS, 2.0, tol=1e-7)
    assert_allclose(model.value, optimum, rtol=1e-6)
    assert_allclose(np.vstack([model.weights, model.intercept]), W.value, atol=1e-3)
    assert_allclose(model.transitions, T.value, atol=1e-3)
    assert "converged" in repr(model)
    for tol in (0.3, 0.01):
        rough = fit_chain(X, y, LENGTHS, 2.0, tol=tol)
        assert rough.value - rough.gap <= optimum <= rough.value <= (1 + tol) * optimum
    with pytest.warns(jp.ConvergenceWarning, match="fit_chain"):
        fit_chain(X, y, LENGTHS, max_steps=3)

    new = rng.normal(size=X.shape)
    predicted, scores = (
        jax.jit(model.predict)(new, np.array(LENGTHS)),
        np.asarray(model.scores(new)),
    )
    for rows in SEQUENCES:
        best = max(labellings(rows), key=lambda z: chain_score(scores[rows], T.value, z))
        assert_array_equal(predicted[rows], best)


@pytest.mark.parametrize("large", [False, True])
def test_pairwise_labels_match_cvxpy(large, each_form, monkeypatch):
    pairs = np.column_stack(np.triu_indices(3, 1))
    W, v, loss = cp.Variable((3, 3)), cp.Variable(3), 0
    # The vertices of the relaxation are half-integral.
    points = [
        (np.array(x), np.array(both))
        for x in itertools.product([0, 0.5, 1], repeat=3)
        for both in itertools.product(
            *({max(x[j] + x[k] - 1, 0), min(x[j], x[k])} for j, k in pairs)
        )
    ]
    singles, doubles = map(np.array, zip(*points, strict=True))
    for row, true in zip(np.c_[X, np.ones(10)], Y, strict=True):
        margins = (singles - true) @ (row @ W) + (doubles - true[pairs].all(axis=1)) @ v
        loss += cp.max(margins + abs(singles - true).sum(axis=1))
    optimum = cp.Problem(cp.Minimize((cp.sum_squares(W) + cp.sum_squares(v)) / 2 + loss)).solve(
        "CLARABEL"
    )
    if large:  # active sets of factors, and conjugate gradients
        monkeypatch.setattr(_family, "_BLOCK", 8)
        monkeypatch.setattr(_scores, "_MAX_FACTORISED", 0)
    model = fit_pairwise(scipy.sparse.csr_array(X) if large else X, Y, tol=1e-7)
    assert_allclose(model.value, optimum, rtol=1e-6)
    assert_allclose(model.interactions, v.value, atol=1e-3)
    if not large:
        new, every = rng.normal(size=(20, 2)), np.array(list(itertools.product([0, 1], repeat=3)))
        totals = model.scores(new) @ every.T + every[:, pairs].all(axis=2) @ model.interactions
        assert_array_equal(model.predict(new), every[totals.argmax(axis=1)])


def test_without_pairs_a_vmapped_grid_is_liblinear(each_form):
    fit = jax.jit(
        jax.vmap(
            lambda C, Y: fit_pairwise(X.astype("float32"), Y, C, pairs=[], tol=1e-4), (0, None)
        )
    )
    models = fit(np.array([0.5, -1.0]), Y)
    svm = LinearSVC(C=0.5, loss="hinge", tol=1e-9, max_iter=10**5).fit(X, Y[:, 0])
    assert_allclose(models.weights[0, :, 0], svm.coef_[0], atol=1e-2)
    assert (
        models.status.tolist() == [0, jp.Status.INVALID_INPUT] and models.weights.dtype == "float32"
    )


def test_rounding_does_not_pass_for_convergence(each_form):
    with pytest.warns(jp.ConvergenceWarning):
        model = fit_chain(np.eye(4, dtype="float32"), np.arange(4), [1] * 4, 1e9, max_steps=500)
    assert not model.converged and 0 < model.value < np.inf


def viterbi_value(scores, transitions):
    best = scores[0]
    for row in scores[1:]:
        best = row + np.max(best[:, None] + transitions, axis=0)
    return best.max()


@pytest.mark.parametrize("shift", [-3, 0, 3])
def test_viterbi_is_exact_whatever_the_signs_of_the_table(shift, each_form):
    rng = np.random.default_rng(0)
    scores, transitions = rng.normal(size=(12, 40)), shift + rng.normal(size=(40, 40))
    found = np.asarray(_chain._viterbi(scores, transitions, np.arange(12) % 6 == 0))
    for rows in (slice(6), slice(6, 12)):
        best = viterbi_value(scores[rows], transitions)
        assert_allclose(chain_score(scores[rows], transitions, found[rows]), best)


def test_with_many_classes_the_value_is_the_objective(engine):
    X, y, lengths = text(300, 60)
    model = fit_chain(X, y, lengths, 0.1, num_classes=60)
    scores, T, loss = np.asarray(model.scores(X)), np.asarray(model.transitions), 0
    for own, true in zip(scores.reshape(-1, 10, 60), y.reshape(-1, 10), strict=True):
        loss += viterbi_value(own + 1 - np.eye(60)[true], T) - chain_score(own, T, true)
    squares = sum(np.sum(part**2) for part in (model.weights, model.intercept, T))
    assert model.converged
    assert_allclose(model.value, squares / 2 + 0.1 * loss)


@pytest.mark.parametrize("kind", ["chain", "pairs"])
def test_each_form_ends_within_the_others_bounds(kind, engine, request):
    def fit():
        rng = np.random.default_rng(0)
        X = rng.normal(size=(60, 5))
        scores = X @ rng.normal(size=(5, 12)) + rng.normal(size=(60, 12))
        if kind == "chain":
            return fit_chain(X, scores.argmax(axis=1), [6] * 10, tol=1e-3)
        return fit_pairwise(X, scores > 1, tol=1e-3)

    native = fit()
    request.getfixturevalue("without_engine")
    plain = fit()
    assert max(m.value - m.gap for m in (native, plain)) <= min(native.value, plain.value)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: fit_chain(X, y, [3, 3]), "add up to the 10 rows"),
        (lambda: fit_chain(X, y, [10, 0]), "at least 1"),
        (lambda: fit_chain(X, y[1:], [10]), "9 classes"),
        (lambda: fit_chain(X, y - 1, [10]), "y must lie"),
        (lambda: fit_chain(X, y, [10], 0), "C must be above 0"),
        (lambda: fit_chain(X * np.nan, y, [10]), "X holds NaN"),
        (lambda: fit_pairwise(X, 2 * Y), "only 0 and 1"),
        (lambda: fit_pairwise(X, Y, pairs=[[0, 3]]), "pairs must lie"),
        (lambda: fit_pairwise(X, Y, pairs=[[1, 1]]), "twice"),
    ],
)
def test_mistakes_are_named(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()


@pytest.mark.slow
@pytest.mark.optimized
def test_neighbouring_letters_help():
    try:
        (X, y, lengths), (X_test, y_test, test_lengths) = words([0]), words([1, 2])
    except MissingData as reason:
        pytest.skip(str(reason))
    chain = fit_chain(X, y, lengths, 0.1).predict(X_test, test_lengths)
    alone = LinearSVC(C=0.1, multi_class="crammer_singer", tol=0.1).fit(X, y).predict(X_test)
    assert np.mean(chain != y_test) < np.mean(alone != y_test) - 0.06


def test_a_numpy_count_serves_and_a_warning_names_the_callers_line(each_form):
    with pytest.warns(jp.ConvergenceWarning) as caught:
        model = fit_chain(X, y, LENGTHS, num_classes=y.max() + 1, max_steps=np.int16(2))
    assert model.transitions.shape == (4, 4) and caught[0].filename == __file__


def noisy_chains(rng, count):
    y = (np.arange(5) + rng.integers(4, size=(count, 1))).ravel() % 4
    X = np.c_[np.eye(4)[y], np.zeros((y.size, 60))] + rng.normal(size=(y.size, 64))
    return X, y, np.full(count, 5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_default_chain_is_chosen_on_held_out_sequences(form):
    rng = np.random.default_rng(0)
    (X, y, lengths), new = noisy_chains(rng, 120), noisy_chains(rng, 500)
    chosen, fixed = fit_chain(form(X), y, lengths), fit_chain(X, y, lengths, 1.0)
    errors = [np.mean(model.predict(new[0], new[2]) != new[1]) for model in (chosen, fixed)]
    assert errors[0] < errors[1] and chosen.num_steps < fixed.num_steps and fixed.C is None
    exact = fit_chain(X, y, lengths, tol=1e-3)
    assert exact.converged and exact.C == chosen.C
    assert chosen.value - chosen.gap <= exact.value
    assert chosen.converged == (chosen.gap <= 0.01 * (chosen.value - chosen.gap))
