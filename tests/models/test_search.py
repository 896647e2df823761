import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox.models.extreme import InnerProductIndex, candidate_loss, candidate_loss_and_grads

rng = np.random.default_rng(0)
W, FEATURES = rng.normal(size=(200, 8)), rng.normal(size=(30, 8))
SCORES, LABELS = FEATURES @ W.T, rng.integers(0, 200, 30)
EVERY = np.tile(np.arange(200), (30, 1))


@pytest.mark.parametrize("num_blocks", [1, 4])
def test_the_searched_loss_is_exact_when_every_class_is_retrieved(num_blocks, each_form):
    @jax.jit
    def searched(W, features):
        found = InnerProductIndex(W, num_blocks).search(W, features, 999, num_retrieved=999)[1]
        return candidate_loss_and_grads(W, features, LABELS, found)

    def exact(W, features):
        return optax.softmax_cross_entropy_with_integer_labels(features @ W.T, LABELS).mean()

    value, (rows, by_feature) = searched(W, FEATURES)
    expected, grads = jax.value_and_grad(exact, (0, 1))(W, FEATURES)
    assert_allclose(value, expected)
    assert_allclose(rows.added_to(np.zeros_like(W)), grads[0], atol=1e-12)
    assert_allclose(by_feature, grads[1], atol=1e-12)


def test_messages_lead_to_the_true_best_classes():
    index, best = InnerProductIndex(W, 4), np.argsort(-SCORES)[:, :3]
    once = index.search(W, FEATURES, 3, num_retrieved=200)[1]
    scores, classes = index.search(W, FEATURES, 3, num_retrieved=200, max_rounds=100)
    assert_array_equal(classes, best)
    assert_allclose(scores, np.take_along_axis(SCORES, best, 1))
    assert (once != best).any()


def test_a_refresh_follows_the_weights():
    def recall(index):
        scores, classes = map(np.asarray, index.search(W, FEATURES, 40))
        for row, found in enumerate(classes):
            assert_allclose(scores[row, found >= 0], SCORES[row, found[found >= 0]])
            assert len(set(found[found >= 0])) == (found >= 0).sum()
        return np.mean(classes[:, 0] == SCORES.argmax(axis=1))

    stale = InnerProductIndex(np.zeros_like(W))
    assert recall(stale) < 0.4 and recall(jax.jit(InnerProductIndex.refreshed)(stale, W)) > 0.75


def test_the_smoothed_margin_is_that_of_cvxpy():
    true = np.isin(np.arange(200), [3, 7])
    alpha, shifted = cp.Variable(200), SCORES[0] + ~true
    within = [alpha[true] <= 0, alpha[~true] >= 0, cp.sum(alpha) == 0, cp.sum(alpha[~true]) <= 1]
    expected = cp.Problem(
        cp.Maximize(alpha @ shifted - 2.5 * cp.sum_squares(alpha)), within
    ).solve()
    arguments = W, FEATURES[:1], [[7, -1, 3, 7]], EVERY[:1]
    value, (rows, _) = candidate_loss_and_grads(*arguments, loss="max_margin", smoothing=5.0)
    assert_allclose(value, expected, rtol=1e-6)
    assert_allclose(rows.added_to(0 * W), np.outer(alpha.value, FEATURES[0]), atol=1e-5)
    sharp = candidate_loss(*arguments, loss="max_margin", smoothing=1e-9)
    assert_allclose(sharp, shifted[~true].max() - shifted[true].min())


@pytest.mark.parametrize("loss", ["cross_entropy", "max_margin"])
def test_fewer_candidates_cost_less_and_no_labels_nothing(loss):
    def of(labels, candidates):
        return jax.value_and_grad(candidate_loss)(W, FEATURES, labels, candidates, loss=loss)

    few = EVERY[:, :9]
    assert_allclose(of(LABELS, np.hstack([few, few]))[0], of(LABELS, few)[0])
    assert of(LABELS, few)[0] < of(LABELS, EVERY)[0]
    value, gradient = of(np.full(30, -1), np.full((30, 9), -1))
    assert value == 0 and not gradient.any()


def test_mistakes_are_explained():
    index = InnerProductIndex(W)
    mistakes = {
        "must divide": lambda: InnerProductIndex(W, 3),
        "holds NaN": lambda: InnerProductIndex(W * np.nan),
        "the index is of": lambda: index.search(W[1:], FEATURES, 1),
        "rows × 8": lambda: index.search(W, FEATURES[0], 1),
        "k must be": lambda: index.search(W, FEATURES, 0),
        "labels must lie below 200": lambda: candidate_loss(W, FEATURES, LABELS + 200, EVERY),
        "candidates must be integers": lambda: candidate_loss(W, FEATURES, LABELS, SCORES),
        "smoothing": lambda: candidate_loss(W, FEATURES, LABELS, EVERY, smoothing=0),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    assert jnp.isnan(jax.jit(candidate_loss)(W, FEATURES, LABELS + 200, EVERY))


@pytest.mark.parametrize("loss", ["cross_entropy", "max_margin"])
def test_the_decomposed_loss_approaches_the_exact_one_from_above(loss):
    weights, features = (np.random.default_rng(n).normal(size=(n, 16)) for n in (60, 10))
    arguments = weights, features, np.arange(10), np.tile(np.arange(60), (10, 1))

    def found(**options):
        value, (rows, by_feature) = candidate_loss_and_grads(*arguments, loss=loss, **options)
        return value, np.append(rows.added_to(np.zeros_like(weights)), by_feature)

    exact, gradient = found()
    values, gradients = zip(*(found(num_blocks=4, rounds=r) for r in (1, 4, 200)), strict=True)
    errors = [np.linalg.norm(own - gradient) / np.linalg.norm(gradient) for own in gradients]
    assert values[0] > values[1] > values[2] >= exact - 1e-12 and values[2] - exact < 1e-4 * exact
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-2
    with pytest.raises(ValueError, match="must divide"):
        found(num_blocks=5)


def test_the_triplet_loss_sums_over_true_and_wrong_classes():
    weights, features = [[2.0], [0.5], [0.0], [1.25]], [[1.0]]
    value = candidate_loss(weights, features, [[0, 1]], [[1, 2, 3, -1]], loss="triplet")
    assert_allclose(value, 0 + 0.25 + 0.5 + 1.75)
