import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import ndcg_score

import jaxprox as jp
from benchmarks.datasets import MissingData, multilabel_set, topics
from jaxprox.models.extreme import ndcg_at_k, pd_sparse, ppd_sparse, precision_at_k, psp_at_k

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 12)) * (rng.random((300, 12)) < 0.4) / 2
Y = X @ rng.normal(size=(12, 9)) + 0.3 * rng.normal(size=(300, 9)) > 1.8
X[0], Y[0, 1] = 0, True  # an empty row
Y[1], Y[:, 8] = False, False  # a row without labels, and a label without rows
SPARSE = scipy.sparse.csr_array(X), scipy.sparse.csr_array(Y)

each_fit = pytest.mark.parametrize("fit", [ppd_sparse, pd_sparse])


def elastic_net(W, l1):
    return l1 * cp.sum(cp.abs(W)) + cp.sum_squares(W) / 2


def one_against_all(W, b, l1=0.01, C=1.0, loss="squared_hinge"):
    slack = cp.pos(1 - cp.multiply(2 * Y - 1, X @ W + np.ones((len(X), 1)) @ b))
    cost = cp.sum(slack) if loss == "hinge" else cp.sum_squares(slack)
    return elastic_net(W, l1) + cp.sum_squares(b) / 2 + C * cost


def ranking(W, b, l1=0.01, C=None, smoothing=None):
    smoothing, C = (2.0 * (C is None) if smoothing is None else smoothing), C or 1.0
    if smoothing:  # the Moreau envelope of each row's loss
        shift, ranked = cp.Variable(Y.shape), Y.any(axis=1)
        Z = (X @ W - shift)[ranked]
        wrong, true = cp.max(Z - 1e3 * Y[ranked], axis=1), cp.min(Z + 1e3 * ~Y[ranked], axis=1)
        losses = cp.sum(cp.pos(1 + wrong - true)) + cp.sum_squares(shift) / (2 * smoothing)
        return elastic_net(W, l1) + C * losses
    wrong, true = cp.max(X @ W - 1e3 * Y, axis=1), cp.min(X @ W + 1e3 * ~Y, axis=1)
    return elastic_net(W, l1) + C * cp.sum(cp.pos(1 + wrong - true))


def optimum_and_value(fit, model, **options):
    objective = ranking if fit is pd_sparse else one_against_all
    free = objective(cp.Variable((12, 9)), cp.Variable((1, 9)), **options)
    fitted = np.asarray(model.weights.todense(), float), np.asarray(model.intercept, float)[None]
    return [
        cp.Problem(cp.Minimize(f)).solve("CLARABEL") for f in (free, objective(*fitted, **options))
    ]


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ppd_sparse, {}),
        (ppd_sparse, {"l1": 2.0, "C": 3.0}),
        (ppd_sparse, {"l1": 0.3, "C": 0.5, "loss": "hinge"}),
        (pd_sparse, {"l1": 0.0, "C": 1.0}),
        (pd_sparse, {}),
        (pd_sparse, {"l1": 0.5, "C": 3.0, "smoothing": 0.3}),
        (pd_sparse, {"l1": 0.5, "C": 3.0}),
    ],
)
def test_the_optimum_is_that_of_cvxpy(fit, options, each_form):
    model = fit(*SPARSE, **options)
    optimum, value = optimum_and_value(fit, model, **options)
    assert model.converged.all() and 0 <= model.gap.sum() <= 1e-6 * value
    assert_allclose([value, model.value.sum()], optimum, rtol=1.1e-6)
    assert model.weights.nse == np.count_nonzero(model.weights.todense())


@each_fit
@pytest.mark.parametrize("max_steps", [1, 2])
def test_the_gap_is_a_bound_when_stopped_early(fit, max_steps):
    with pytest.warns(jp.ConvergenceWarning, match="step limit"):
        model = fit(*SPARSE, C=1.0, max_steps=max_steps)
    optimum, value = optimum_and_value(fit, model, C=1.0)
    assert_allclose(model.value.sum(), value)
    assert value - optimum <= model.gap.sum() < np.inf and "why" in repr(model)


@pytest.mark.parametrize("max_steps", [1, 3])
def test_the_smoothed_value_and_gap_are_bounds_when_stopped_early(max_steps):
    with pytest.warns(jp.ConvergenceWarning, match="step limit"):
        model = pd_sparse(*SPARSE, max_steps=max_steps)
    optimum, value = optimum_and_value(pd_sparse, model)
    assert model.value - model.gap <= optimum <= value <= model.value * (1 + 1e-7)


@each_fit
def test_float32_converges_and_stalls_at_its_limit(fit):
    model = fit(X.astype(np.float32), Y)
    assert model.weights.dtype == model.intercept.dtype == np.float32 and model.converged.all()
    assert_allclose(*optimum_and_value(fit, model), rtol=1e-4)
    with pytest.warns(jp.ConvergenceWarning, match="stalled"):
        assert fit(X.astype(np.float32), Y, tol=1e-12).num_steps.max() < 200


@each_fit
def test_a_mesh_changes_nothing(fit):
    many = np.hstack([Y, rng.random((300, 100 if fit is ppd_sparse else 0)) < 0.01])
    alone = fit(X, many, tol=1e-3)
    shared = fit(X, many, tol=1e-3, mesh=(mesh := jax.make_mesh((2,), ("labels",))))
    assert_allclose(shared.weights.todense(), alone.weights.todense(), atol=1e-9)
    if fit is ppd_sparse:
        with jax.set_mesh(mesh):
            inside = fit(X, many, tol=1e-3, mesh=mesh)
        assert_allclose(inside.weights.data, alone.weights.data, atol=1e-9)
    assert_allclose(np.ravel(alone.value)[:9], fit(X, Y).value, rtol=1e-3)


def test_ranking_many_labels_that_share_no_feature():
    # Each row pushes its own label up by a, and the other 69 down by a / 69 = 1 − a.
    model = pd_sparse(np.eye(70), np.arange(70), l1=0.0, C=1.0)
    assert_allclose(model.weights.todense(), np.eye(70) - 1 / 70, atol=1e-3)


def test_top_k_is_the_head_of_the_sorted_scores():
    model = pickle.loads(pickle.dumps(ppd_sparse(*SPARSE)))
    scores = X @ model.weights.todense() + model.intercept
    jitted = jax.jit(lambda model, X: model.top_k(X, 3))
    for top, labels in (
        model.top_k(SPARSE[0], 3),
        jitted(model, X),
        jitted(model, BCOO.fromdense(X)),
    ):
        assert_array_equal(labels, np.argsort(-scores)[:, :3])
        assert_allclose(top, -np.sort(-scores)[:, :3])
    assert_array_equal(model.top_k(X, 50)[1], np.argsort(-scores))
    with pytest.raises(ValueError, match="X has 3 features, but the model has 12"):
        model.top_k(X[:, :3], 1)
    with pytest.raises(ValueError, match="k must be"):
        model.top_k(X, 0)


@pytest.mark.parametrize("density", [0.002, 0.5])
def test_top_k_ranks_untouched_labels_by_their_intercepts(density, each_form):
    W, rows = (
        scipy.sparse.random_array(shape, density=d, random_state=0, format="csr")
        for shape, d in (((50, 900), density), ((80, 50), 0.1))
    )
    intercept = np.random.default_rng(0).normal(size=900).round(1) / 3 + 0.0  # with ties
    model = jp.models.extreme.ExtremeModel(BCSR.from_scipy_sparse(W), intercept, *[0] * 5)
    scores = (rows @ W).toarray() + intercept
    for k in (1, 7, 900):
        top, labels = model.top_k(rows, k)
        assert_array_equal(labels, np.argsort(-scores, kind="stable")[:, :k])
        assert_allclose(top, np.take_along_axis(scores, np.asarray(labels), 1), atol=1e-12)


@each_fit
def test_sampled_searches_lead_to_the_same_proved_optimum(fit, engine, monkeypatch):
    monkeypatch.setattr("jaxprox.models.extreme._label_search._READS_PER_ENTRY", 0)
    rows, classes = topics(3000, 3000, 40)
    sampled, exact = (fit(rows, classes, tol=1e-3, search_size=size) for size in (2, None))
    assert sampled.converged.all() and sampled.num_steps.sum() > exact.num_steps.sum()
    assert (abs(sampled.value - exact.value) <= np.maximum(sampled.gap, exact.gap)).all()


def test_the_stop_on_held_out_rows_keeps_the_best_step():
    whole, model = (
        pd_sparse(X[:200], Y[:200], C=30.0, held_out=held) for held in (None, (X[200:], Y[200:]))
    )
    assert model.status == jp.Status.STALLED and model.num_steps < whole.num_steps
    assert model.value - model.gap <= whole.value <= model.value
    with pytest.warns(jp.ConvergenceWarning):
        steps = [
            pd_sparse(X[:200], Y[:200], C=30.0, max_steps=k + 1) for k in range(model.num_steps)
        ]
    precisions = [precision_at_k(Y[200:], m.top_k(X[200:], 1)[1]) for m in (model, *steps)]
    assert precisions[0] == max(precisions[1:])
    with pytest.raises(TypeError, match="pair"):
        pd_sparse(X, Y, held_out=X)


@each_fit
def test_progress_shows_the_gap(fit, capsys):
    model = fit(*SPARSE, progress=True)
    assert f"gap {model.gap.sum():.1e}" in capsys.readouterr().err


@pytest.mark.parametrize("k", [1, 3, 9])
def test_ndcg_and_propensities_follow_their_definitions(k):
    scores = np.random.default_rng(k).random(Y.shape)
    labels, counts = np.argsort(-scores), Y[:100].sum(axis=0)
    worth = 1 + (np.log(100) - 1) * 2.5**0.55 * (counts + 1.5) ** -0.55
    expected = (
        np.take_along_axis(Y * worth, labels[:, :k], 1).sum() / np.sort(Y * worth)[:, -k:].sum()
    )
    for truth in (Y, SPARSE[1], Y[:, :8]):  # the last label has no rows
        assert_allclose(ndcg_at_k(truth, labels, k), ndcg_score(Y, scores, k=k))
        assert_allclose(psp_at_k(truth, labels, k, Y_train=truth[:100]), expected)
        assert precision_at_k(truth, labels, k) == precision_at_k(Y, labels, k)


def test_precision_counts_hits():
    labels = np.argsort(rng.random(Y.shape))
    for k in (1, 3, 20):
        hits = np.take_along_axis(Y, labels[:, :k], 1).sum() / (300 * k)
        assert_allclose([precision_at_k(truth, labels, k) for truth in (Y, SPARSE[1])], hits)
    assert precision_at_k([0, 1], [[0], [7]]) == 0.5
    with pytest.raises(ValueError, match="only 2 columns"):
        precision_at_k(Y, labels[:, :2], 3)
    with pytest.raises(TypeError, match="only the labels"):
        precision_at_k(Y, (labels, labels))


@each_fit
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.where(X > 1, np.nan, X)}, "X holds NaN"),
        ({"X": X[:0], "Y": Y[:0]}, "at least one row"),
        ({"X": 1e200 * X}, "too long"),
        ({"Y": Y[1:]}, "Y must have shape"),
        ({"Y": 2 * Y - 1}, "only 0 and 1, but row 0"),
        ({"Y": SPARSE[1] * np.nan}, "only 0 and 1, but row 0 has nan"),
        ({"Y": np.arange(300) - 1}, "row 0 has -1"),
        ({"Y": np.arange(300), "num_labels": 7}, "row 7 has 7"),
        ({"l1": -1}, "l1 must be"),
        ({"C": 0}, "C must be above 0"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_steps": 0}, "max_steps must be"),
    ],
)
def test_bad_input_is_named(fit, change, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"X": X, "Y": Y} | change)


@each_fit
def test_a_traced_fit_is_refused(fit):
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(lambda C: fit(X, Y, C=C))(1.0)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "fit", "floors"),
    [
        ("bibtex", ppd_sparse, {1: 0.63, 3: 0.385}),
        ("bibtex", pd_sparse, {1: 0.615}),
        ("delicious", ppd_sparse, {1: 0.665}),
    ],
)
def test_precision_on_real_data(name, fit, floors):
    try:
        (X, Y), (X_test, Y_test) = (multilabel_set(name, part) for part in ("train", "test"))
    except MissingData as reason:
        pytest.skip(str(reason))
    labels = fit(X.astype(np.float32), Y).top_k(X_test, 3)[1]
    assert all(precision_at_k(Y_test, labels, k) >= floor for k, floor in floors.items())
