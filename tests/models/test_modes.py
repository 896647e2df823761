"""The models under JAX's strict promotion, at each precision, with warnings as errors.

Those faults show while tracing, so whatever can be traced is not run.
"""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from jaxprox.models import extreme, forecast, hierarchy, latent, structured
from jaxprox.models.hierarchy._decoders import DECODERS
from jaxprox.models.hierarchy._thresholds import SEARCHES, HeldOut
from jaxprox.models.trim import deep_trim

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
CLASSES = np.arange(24) % 3
POINTS = np.eye(3, 4)[CLASSES] + 0.05 * rng.normal(size=(24, 4))
INDICATORS = np.eye(3, dtype=int)[CLASSES]
PRECISIONS = {
    "default": (False, np.float64),
    "mixed": (True, np.float32),
    "x64": (True, np.float64),
}


@pytest.fixture(params=PRECISIONS)
def X(request):
    x64, dtype = PRECISIONS[request.param]
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield POINTS.astype(dtype)


def assert_keeps_precision(X, function):
    wanted = jax.dtypes.canonicalize_dtype(X.dtype)
    leaves = jax.tree.leaves(jax.eval_shape(function))
    assert {leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"} == {wanted}


def map_inference(X):
    pairs = np.column_stack(np.triu_indices(70, 1))
    factors = [
        structured.Factors([[0, 1], [1, 2]], np.resize(X, (50, 50))),
        structured.Factors([[0, 1, 2]], np.resize(X, (50, 50, 50))),
    ]
    large = structured.FactorGraph(list(np.resize(X, (3, 50))), factors)
    many = structured.FactorGraph(np.resize(X, (70, 2)), structured.Factors(pairs, X[:2, :2]))
    return structured.map_inference(large), structured.map_inference(many), large.energy([0, 1, 2])


def chain(X):
    model = structured.fit_chain(X, CLASSES, [10, 14], num_classes=3)
    return model, model.predict(POINTS, [10, 14])


def pairwise(X):
    model = structured.fit_pairwise(scipy.sparse.csr_array(X), INDICATORS)
    return model, model.predict(POINTS)


def features(X):
    model = latent.latent_feature_lasso(np.tile(X, 3), 2, key=jax.random.key(0))
    return model, model.encode(np.tile(POINTS, 3))


def mixtures(X):
    options = {"kernel": lambda A, B: A @ B.T}, {"generalized": True}
    models = [latent.mix_lasso(X, X[:, 0], 2, key=jax.random.key(0), **more) for more in options]
    return [(model, model.predict(X), model.assign(POINTS, X[:, 0])) for model in models]


def forecasts(X):
    series, covariates = X.ravel(), np.arange(2.0 * X.size).reshape(-1, 2)
    options = {"key": jax.random.key(0), "covariates": covariates, "num_clusters": 2}
    models = [forecast.fit(series, 2, method=a, **options) for a in forecast._clusters.METHODS]
    return [(model, model.predict(series, covariates[:2])) for model in models]


def search(X):
    index = extreme.InnerProductIndex(X, num_blocks=2).refreshed(X)
    scores, candidates = index.search(X, X, 4)
    results = [
        extreme.candidate_loss_and_grads(X, X, CLASSES, candidates, loss=loss)
        for loss in ("cross_entropy", "max_margin")
    ]
    return scores, results, results[0][1][0].added_to(X, -0.1)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "use", [map_inference, chain, pairwise, features, mixtures, forecasts, search]
)
def test_traced_models(use, X):
    assert_keeps_precision(X, lambda: use(X))


@pytest.mark.sampled(3)
def test_the_forms_for_accelerators_and_for_many_features(X, without_engine):
    wide = np.resize(X, (24, 1100))
    assert_keeps_precision(X, lambda: (map_inference(X), structured.fit_pairwise(wide, INDICATORS)))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("fit", [extreme.ppd_sparse, extreme.pd_sparse])
def test_extreme_classifiers(fit, X):
    model = fit(X, INDICATORS, tol=1e-2)
    assert_array_equal(best := model.top_k(POINTS, 1)[1], CLASSES[:, None])
    assert extreme.precision_at_k(INDICATORS, best) == 1


@pytest.mark.sampled(3)
def test_hierarchies(X):
    parents = [-1, 0, 0, 1, 1]
    leaves = np.array([2, 3, 4])[CLASSES]
    assert_array_equal(hierarchy.fit_top_down(X, leaves, parents).predict(POINTS), leaves)
    labels = np.c_[np.ones(24), CLASSES > 0, INDICATORS].astype(bool)
    model = hierarchy.fit_multilabel(X, labels, parents)
    assert_array_equal(model.predict(POINTS), labels)
    for decoder in DECODERS:
        held_out = HeldOut.of(
            np.asarray(model.scores(X)), labels, model.parents, decoder, "jaccard"
        )
        assert_keeps_precision(X, lambda at=held_out: SEARCHES["gradient"](at, at.scores[:, 0]))


@pytest.mark.sampled(3)
def test_deep_trim(X):
    def loss(params, batch):
        return ((batch @ params["w"] - batch[:, :1]) ** 2).mean()

    params = {"w": np.eye(4, 1, dtype=X.dtype) + 0.01}
    assert deep_trim(loss, params, X, 1e-3, chunk_size=10).non_zeros["w"] == 1
