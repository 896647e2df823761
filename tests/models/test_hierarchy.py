import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCSR
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.linear_model import Lasso, LogisticRegression

import jaxprox as jp
from benchmarks.datasets import MissingData
from benchmarks.hierarchy import multilabel_set, orphans
from jaxprox.models.hierarchy import _multilabel, _one_against_rest, fit_multilabel, fit_top_down
from jaxprox.models.hierarchy._decoders import DECODERS, decode
from jaxprox.models.hierarchy._padding import padded_rows
from jaxprox.models.hierarchy._taxonomy import closed_upward
from jaxprox.models.hierarchy._thresholds import HeldOut, best_common, learn_thresholds
from jaxprox.prox import Forest
from tests.reference import SKLEARN_L1

# Node 7 has the children 0 and 1; node 6 has 2, 3, 4 and the unused 5; node 8 is above 7 alone.
PARENTS = np.array([7, 7, 6, 6, 6, 6, -1, 8, -1])


def ancestry(parents):
    """Whether each column is the row's node or above it."""
    above = np.eye(len(parents), dtype=bool)
    for node in range(len(parents)):
        parent = parents[node]
        while parent >= 0:
            above[node, parent], parent = True, parents[parent]
    return above


def random_tree(rng, size=9):
    order = rng.permutation(size)
    parents = np.full(size, -1)
    for place in range(2, size):
        parents[order[place]] = order[rng.integers(max(place - 3, 0), place)]
    return parents


rng = np.random.default_rng(0)
X = rng.normal(size=(150, 6)) * (rng.random((150, 6)) < 0.7)
NOISY = X[:, :5] + 0.5 * rng.normal(size=(150, 5))
y = NOISY.argmax(axis=1)
LEAVES = np.pad(NOISY > 0.8, ((0, 0), (0, 4)))
Y = LEAVES @ ancestry(PARENTS)


def logistic(X, y, C):
    model = LogisticRegression(C=C, solver="saga", tol=1e-10, max_iter=10_000, **SKLEARN_L1)
    model.fit(X, y)
    return np.append(model.coef_, model.intercept_)


def coefficients(model):
    return np.vstack([model.weights.todense(), model.intercept])


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.coo_array])
def test_each_node_is_a_logistic_regression_against_its_siblings(container):
    model = fit_top_down(container(X), y, PARENTS, 0.01, tol=1e-10)
    found, under = coefficients(model), ancestry(PARENTS)[y]
    for node in (0, 1, 2, 3, 4, 6, 8):
        rows = under[:, PARENTS[node] == PARENTS].any(axis=1)
        assert_allclose(found[:, node], logistic(X[rows], under[rows, node], 1 / 1.5), atol=1e-4)
    assert found[-1, [5, 7]].tolist() == [-np.inf, np.inf] and not found[:-1, [5, 7]].any()
    assert model.converged.all() and not model.quasi_newton.any()


@pytest.mark.parametrize("seed", range(4))
def test_prediction_walks_down_any_tree(seed, each_form):
    rng = np.random.default_rng(seed)
    parents = random_tree(rng)
    model = fit_top_down(X, rng.permutation(9)[y], parents, 0.01, shortlist=1)  # inner nodes too
    expected = []
    for scores in X @ np.asarray(model.weights.todense()) + np.asarray(model.intercept):
        node = -1
        while (children := np.flatnonzero((parents == node) & (scores > -np.inf))).size:
            node = children[scores[children].argmax()]
        expected.append(node)
    assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("shortlist", [2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_leaves_rerank_the_most_probable_ways(seed, shortlist, each_form):
    rng = np.random.default_rng(seed)
    parents = random_tree(rng)
    model = fit_top_down(X, rng.permutation(9)[y], parents, 0.01, shortlist=shortlist)
    weights, intercept = model.leaf_models
    expected, occurs = [], np.asarray(model.intercept) > -np.inf
    for chances, scores in zip(
        model.predict_proba(X), X @ weights.todense() + intercept, strict=True
    ):
        beam, chances = [-1], np.asarray(chances)
        for _ in parents:
            below = [np.flatnonzero((parents == j) & occurs).tolist() or [j] for j in beam]
            beam = sorted(np.concatenate(below), key=lambda j: -chances[j])[:shortlist]
        expected.append(beam[np.argmax(np.asarray(scores)[beam])])
    assert_array_equal(model.predict(X), expected)


def test_a_shortlist_recovers_leaves_whose_unions_no_line_separates():
    corners = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]])
    classes = np.arange(200) % 4
    rows = corners[classes] + 0.2 * np.random.default_rng(0).normal(size=(200, 2))
    fit = partial(fit_top_down, rows, classes, [4, 4, 5, 5, -1, -1])
    assert np.mean(fit().predict(rows) == classes) == 1
    assert np.mean(fit(shortlist=1).predict(rows) == classes) < 0.8


@pytest.mark.parametrize("decoder", ["tree", "leaf_reduce", "root_map"])
def test_no_label_of_a_dag_comes_without_all_its_parents(decoder):
    parents = [[], [], [0], [1, 2], [3, 0], [1]]
    labels = X[:, :6] + np.random.default_rng(0).normal(size=(150, 6)) > 0.8
    found = np.asarray(fit_multilabel(X, labels, parents, decoder=decoder).predict(X))
    assert found[:, 3:5].any(axis=0).all() and not found.all(axis=0).any()
    for label, above in enumerate(parents):
        assert found[found[:, label]][:, above].all()


def test_models_predict_under_jit_from_dense_and_sparse_rows():
    predict = jax.jit(lambda model, X: model.predict(X))
    top_down, broken = fit_top_down(X, y, PARENTS), np.where(np.arange(150)[:, None], X, np.nan)
    for model in (top_down, fit_multilabel(X, Y, PARENTS)):
        assert_array_equal(predict(model, BCSR.fromdense(X)), model.predict(X))
    assert_array_equal(predict(top_down, broken), [-1, *top_down.predict(X)[1:]])


def test_the_hybrid_picks_by_size_and_newton_finishes(monkeypatch):
    monkeypatch.setattr(_one_against_rest, "_LARGE_COLUMNS", 6)
    monkeypatch.setattr(_one_against_rest, "_LARGE_ROWS", 120)
    unaided = fit_top_down(X, y, PARENTS, 0.01, tol=1e-10)
    assert np.flatnonzero(unaided.quasi_newton).tolist() == [6, 8]
    assert_allclose(coefficients(unaided)[:, 6], logistic(X, y > 1, 1 / 1.5), atol=1e-4)
    monkeypatch.setattr(_one_against_rest, "_QUASI_NEWTON_STEPS", 2)
    finished = fit_top_down(X, y, PARENTS, 0.01, tol=1e-10)
    assert finished.converged.all() and finished.num_steps[6] > 2
    assert_allclose(coefficients(finished), coefficients(unaided), atol=1e-4)


@pytest.mark.parametrize(
    ("fit", "labels", "factor"), [(fit_top_down, y, 1e3), (fit_multilabel, Y, 20)]
)
def test_the_default_strength_is_a_share_of_the_one_that_zeroes_all(fit, labels, factor):
    Z = 3 * X / X.std(axis=0)
    top = factor * float(fit(Z, labels, PARENTS).strength)
    assert [fit(Z, labels, PARENTS, top * k).weights.nse > 0 for k in (0.99, 1.01)] == [True, False]


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("fit", "labels"), [(fit_top_down, y), (fit_multilabel, Y)])
def test_the_unit_of_a_column_changes_no_default_fit(fit, labels, container):
    units = np.array([1e-4, 1, -30, 1, 1, 1e5])  # the last column is noise
    constant = np.where(y == 0, 0.1 + 0.2, 0.3)  # but for rounding
    plain = fit(X, labels, PARENTS, tol=1e-10)
    moved = fit(container(X * units + [0, 100, 0, 0, 0, 0]), labels, PARENTS, tol=1e-10)
    assert moved.converged.all() and plain.weights.nse > 10
    assert_allclose(moved.weights.todense() * units[:, None], plain.weights.todense(), atol=1e-3)
    padded = fit(container(np.c_[X[:, :5], constant]), labels, PARENTS)
    assert padded.converged.all() and not padded.weights.todense()[5].any()


@pytest.mark.parametrize("rate", [0.01, 0.002])
def test_a_rare_label_is_learnt_at_the_default_strength(rate, each_form):
    X = 1.0 * (np.random.default_rng(0).random((2000, 2)) < [0.5, rate])
    assert X[:, 1].sum() >= 3
    assert_array_equal(fit_multilabel(X, X, [-1, -1]).predict(X), X)


def test_labels_in_lockstep_keep_their_own_strengths(request):
    labels = np.c_[X[:, 0] > 0, X[:, 1] > 2]  # the second is rare
    alone = fit_multilabel(X, labels, [-1, -1], folds=None, tol=1e-10)
    request.getfixturevalue("as_on_an_accelerator")
    together = fit_multilabel(X, labels, [-1, -1], folds=None, tol=1e-10)
    assert alone.converged.all() and together.converged.all()
    assert_allclose(coefficients(together), coefficients(alone), atol=1e-4)


def test_a_small_branch_is_learnt_at_the_default_strength():
    y = np.repeat([0, 1, 3, 4], [10_000, 10_000, 4, 4])
    X = np.c_[y == 0, y == 1, np.random.default_rng(0).normal(size=y.size)]
    X[y > 1, 2] = np.where(y[y > 1] == 3, 1.0, -1.0)
    assert_array_equal(fit_top_down(X, y, [-1, -1, -1, 2, 2]).predict(X), y)


def test_new_trees_and_strengths_compile_nothing(compilations):
    fit_top_down(X, y, PARENTS)
    compilations.clear()
    other = X[:140], y[:140], [7, 6, 6, 7, 7, 6, -1, 8, -1], 0.02
    fit_top_down(*other, shortlist=1)
    assert not compilations
    fit_top_down(*other)  # which predicts on its rows, for their shortlists
    assert {c["fun_name"] for c in compilations} <= {"jit(stage)", "jit(walk_down)"}


def test_a_mesh_of_another_device_gives_the_same_model():
    mesh = jax.sharding.Mesh(jax.devices()[1:2], "labels")
    alone, dealt = (fit_top_down(X, y, PARENTS, mesh=mesh) for mesh in (None, mesh))
    assert_allclose(coefficients(dealt), coefficients(alone))


def test_subsets_take_few_shapes_and_keep_their_entries():
    rng = np.random.default_rng(0)
    whole = scipy.sparse.random_array((9000, 5000), density=4e-4, format="csr", random_state=rng)
    shapes = set()
    for size in (1, 30, 140, 141, 900, 2000, 9000):
        rows = np.sort(rng.permutation(9000)[:size])
        matrix, features = padded_rows(whole, rows)
        shapes.add(tuple(leaf.shape for leaf in jax.tree.leaves(matrix)))
        w, x = rng.normal(size=5000), np.zeros(matrix.shape[1])
        x[: features.size] = w[features]
        assert_allclose(matrix.matvec(x), np.pad(whole[rows] @ w, (0, matrix.shape[0] - size)))
    assert len(shapes) == 3


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_each_label_is_the_model_of_scikit_learn(loss, monkeypatch):
    monkeypatch.setattr(_one_against_rest, "batches", lambda labels, _: np.array_split(labels, 3))
    sparse = scipy.sparse.csc_array(LEAVES)  # without ancestors
    model = fit_multilabel(X, sparse, PARENTS, 0.02, loss=loss, folds=None, tol=1e-10)
    for label in np.flatnonzero(Y.any(axis=0)):
        if loss == "logistic":
            expected = logistic(X, Y[:, label], 1 / 3)
            scores = jax.nn.sigmoid(X @ expected[:-1] + expected[-1])
        else:
            scores = Lasso(0.02, tol=1e-10).fit(X, Y[:, label]).predict(X).clip(0, 1)
        assert_allclose(model.scores(X)[:, label], scores, atol=1e-4)
    assert not model.scores(X)[:, 5].any()


def test_held_out_scores_come_from_fits_without_their_rows():
    options = _one_against_rest.Options("logistic", None, None, None, None)
    labels = scipy.sparse.csr_array(Y)
    _, scores, truth = _multilabel.cross_fit(X, labels, PARENTS, 0.02, 3, None, options)
    order = _multilabel._sample_rows(labels, None)
    rest = fit_multilabel(X[order[:100]], Y[order[:100]], PARENTS, 0.02, folds=None)
    assert_allclose(scores[100:], rest.scores(X[order[100:]]), atol=1e-3)
    assert_array_equal(truth, Y[order])


@pytest.mark.parametrize("seed", range(5))
def test_decoders_and_closure_match_their_definitions(seed):
    rng = np.random.default_rng(seed)
    parents, scores, phi = random_tree(rng), rng.random((40, 9)), rng.uniform(0.2, 0.9, 9)
    above, passes = ancestry(parents), scores > phi
    expected = {
        "tree": jax.vmap(lambda u: jp.prox.tree(u, 1.0, parents, phi))(scores) != 0,
        "flat": passes,
        "leaf_reduce": passes @ above,
        "root_map": ~(~passes @ above.T),
    }
    jitted = jax.jit(decode, static_argnums=0)
    for decoder, labels in expected.items():
        assert_array_equal(jitted(decoder, scores.T, phi, Forest.from_parents(parents)).T, labels)
    closed = closed_upward(scipy.sparse.csr_array(passes), parents)
    assert_array_equal(closed.toarray(), passes @ above)


def test_a_parent_that_scores_zero_comes_with_its_child():
    scores, forest = jnp.array([[0.0], [1.0], [0.1]]), Forest.from_parents([-1, 0, 0])
    assert decode("tree", scores, jnp.full(3, 0.3), forest).ravel().tolist() == [True, True, False]


# Each label's scores are on a scale of their own, which one common threshold cannot suit.
SKEWED = (0.4 * Y + 0.6 * rng.random(Y.shape)) * np.linspace(0.45, 1, 9)


def test_metrics_are_those_of_scikit_learn():
    predicted = SKEWED > 0.5
    assert not (predicted | Y).any(axis=1).all()  # some row is rightly empty
    expected = {
        "f1": metrics.f1_score(Y, predicted, average="samples", zero_division=1),
        "jaccard": metrics.jaccard_score(Y, predicted, average="samples", zero_division=1),
        "hamming": 1 - metrics.hamming_loss(Y, predicted),
    }
    for metric, value in expected.items():
        held_out = HeldOut.of(SKEWED, Y, PARENTS, "flat", metric)
        assert_allclose(held_out.quality(np.log(np.full(9, 0.5))), value)


def test_the_gradient_through_the_prox_matches_differences():
    held_out, point = HeldOut.of(SKEWED, Y, PARENTS, "tree", "f1"), np.linspace(-1.3, -0.9, 9)
    both = jax.jit(jax.value_and_grad(held_out.relaxed_quality))
    slopes = [(both(point + h)[0] - both(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(9)]
    assert_allclose(both(point)[1], slopes, atol=1e-6)


@pytest.mark.parametrize(
    ("decoder", "search"), [*((decoder, "gradient") for decoder in DECODERS), ("tree", "cobyqa")]
)
def test_learning_beats_the_best_common_threshold(decoder, search):
    held_out = HeldOut.of(SKEWED, Y, PARENTS, decoder, "f1")
    learned = held_out.quality(jnp.log(learn_thresholds(held_out, search)))
    assert learned > held_out.quality(best_common(held_out)) + 0.02


def test_tuning_changes_only_the_decoder():
    model = fit_multilabel(X[:100], Y[:100], PARENTS, folds=None)
    tuned = model.tuned(X[100:], LEAVES[100:], decoder="root_map")
    assert tuned.weights is model.weights and (model.decoder, tuned.decoder) == ("tree", "root_map")
    passes = np.asarray(model.scores(X) > tuned.thresholds)
    assert_array_equal(tuned.predict(X), ~(~passes @ ancestry(PARENTS).T))
    assert np.ptp(tuned.thresholds) > 0


def test_labels_that_never_vary_and_features_that_are_all_zero():
    constant = np.tile(ancestry(PARENTS)[0], (150, 1))
    for labels in (constant, 0 * constant):
        assert_array_equal(fit_multilabel(X, labels, PARENTS).predict(X), labels)
    assert_array_equal(fit_top_down(0 * X, np.arange(150) % 5 // 3, PARENTS).predict(X), 0)


def test_large_sparse_labels_stay_sparse():
    n, size = 20_000, 20_000
    empty, roots = scipy.sparse.csr_array((n, size), dtype=bool), np.full(size, -1)
    options = _one_against_rest.Options("logistic", None, None, None, None)
    tracemalloc.start()
    scores = _multilabel.cross_fit(empty.astype(float), empty, roots, 0.1, 3, None, options)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scores.shape == (256, size) and peak < n * size / 4


def test_a_step_limit_warns():
    for fit, labels in ((fit_top_down, y), (fit_multilabel, Y)):
        with pytest.warns(jp.ConvergenceWarning, match=fit.__name__) as caught:
            assert not fit(X, labels, PARENTS, max_steps=1).converged.all()
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fit", "change", "message"),
    [
        (fit_top_down, {"parents": [1, 0, -1, -1, -1]}, "cycle"),
        (fit_top_down, {"parents": [-1, -1]}, "from 0 to 1, but row"),
        (fit_top_down, {"y": Y}, "fit_multilabel"),
        (fit_top_down, {"X": X * np.nan}, "X holds NaN"),
        (fit_top_down, {"X": pd.DataFrame({"a": pd.Categorical(y)})}, "'a' of X holds unordered"),
        (fit_top_down, {"strength": -1}, "strength"),
        (fit_multilabel, {"parents": []}, "parents is empty"),
        (fit_multilabel, {"Y": Y[:, :4]}, "9 columns"),
        (fit_multilabel, {"strength": [1, 2]}, "strength must be one number"),
        *((fit_multilabel, {name: "x"}, name) for name in ("loss", "decoder", "metric", "search")),
        (fit_multilabel, {"folds": 1}, "folds"),
    ],
)
def test_mistakes_are_named(fit, change, message):
    labels = {"y": y} if fit is fit_top_down else {"Y": Y}
    with pytest.raises(ValueError, match=message):
        fit(**{"X": X, "parents": PARENTS, **labels, **change})


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("name", "least"), [("enron", 0.58), ("eisen", 0.27)])
@pytest.mark.sampled(2)
def test_no_child_without_its_parent_on_real_data(name, least):
    try:
        X, Y, X_test, Y_test, parents = multilabel_set(name)
    except MissingData as reason:
        pytest.skip(str(reason))
    model = fit_multilabel(X[400:], Y[400:], parents, folds=None)
    for decoder in ("tree", "leaf_reduce", "root_map"):
        predicted = np.asarray(model.tuned(X[:400], Y[:400], decoder=decoder).predict(X_test))
        assert orphans(predicted, parents) == 0
        assert metrics.f1_score(Y_test, predicted, average="samples") > least


def test_stopping_at_inner_nodes_and_the_probabilities_of_all(capsys):
    rng, parents, centres = np.random.default_rng(0), [-1, -1, 0, 0, 3], 6 * np.eye(5)
    y = rng.integers(0, 5, 200)
    X = centres[y] + rng.normal(size=(200, 5)) / 2
    plain = fit_top_down(X, y, parents)
    model = fit_top_down(X, y, parents, stop_at_inner=True, progress=True)
    assert set(plain.predict(X).tolist()) == {1, 2, 4} and "100%" in capsys.readouterr().err
    assert_array_equal(jax.jit(lambda model, X: model.predict(X))(model, X), y)
    sigmoids, found = (
        jax.nn.sigmoid(X @ model.weights.todense() + model.intercept),
        model.predict_proba(X),
    )
    root = sigmoids[:, 0] / sigmoids[:, :2].sum(axis=1)
    assert_allclose(found[:, 3], root * sigmoids[:, 3] / sigmoids[:, [2, 3, 5]].sum(axis=1))
    assert_allclose(plain.predict_proba(X)[:, [1, 2, 4]].sum(axis=1), 1)
    ends = jp.sklearn.TopDownClassifier(parents, stop_at_inner=True).fit(X, y).predict_proba(X)
    assert_allclose(ends.sum(axis=1), 1)
    assert_array_equal(ends.argmax(axis=1), y)


def test_hierarchical_scores_count_ancestors():
    parents, score = [-1, -1, 0, 0, 3], jp.models.hierarchy.precision_recall_f1
    # {0, 3, 4} against {0, 2}, {1} against {1}, and {0, 2} against {0}
    assert_allclose(score([4, 1, 2], [2, 1, 0], parents), [3 / 4, 3 / 6, 6 / 10])
    assert score(np.eye(5)[[4]], np.zeros((1, 5)), parents) == (0, 0, 0)
