"""The estimators under JAX's default, in which `jax_enable_x64` is off."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.base import is_classifier

from jaxprox import sklearn as ours

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
CLASSES = np.arange(30) % 3
X = 4 * np.eye(3)[CLASSES] + 0.3 * rng.normal(size=(30, 3))
TARGET = X @ [1, -2, 0] + 0.1 * rng.normal(size=30)
OPTIONS = {"alpha": 0.01, "alphas": [0.01], "cv": 2}


def fitted_arrays(model):
    state = vars(model)
    if "model_" in state:
        return [model.model_.weights.data, model.model_.intercept]
    names = {"coef_", "intercept_", "precision_", "covariance_", "location_"}
    return [state[name] for name in names & set(state)]


@pytest.mark.parametrize("name", ["Lasso", "LogisticRegression", "PDSparse", "PPDSparse"])
def test_float64_data_keeps_its_precision_without_a_warning(name):
    check_precision(name, np.float64, np.asarray)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("name", ours.__all__)
@pytest.mark.sampled(2)
@pytest.mark.slow
def test_the_data_sets_the_precision_of_every_estimator(name, precision, container):
    check_precision(name, precision, container)


@pytest.mark.parametrize("name", ["Lasso", "LogisticRegression", "GraphicalLasso"])
def test_float64_stays_on_the_host_of_a_tpu(name, monkeypatch):
    """A second CPU device stands for the TPU."""
    host, tpu = jax.devices()[:2]
    places, device_put = set(), jax.device_put

    def recorded(*args, **options):
        placed = device_put(*args, **options)
        places.update(*(leaf.devices() for leaf in jax.tree.leaves(placed)))
        return placed

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "device_put", recorded)
    for precision, device in ((np.float64, host), (np.float32, tpu)):
        places.clear()
        with jax.default_device(tpu):
            check_precision(name, precision, np.asarray)
        assert places == {device}


def check_precision(name, precision, container):
    model = getattr(ours, name)()
    model.set_params(**{key: OPTIONS[key] for key in model.get_params().keys() & OPTIONS})
    features = X.astype(precision) if "Graphical" in name else container(X.astype(precision))
    y = (
        CLASSES
        if is_classifier(model)
        else np.c_[TARGET, -TARGET]
        if "MultiTask" in name
        else TARGET
    )
    if name in ("PoissonRegressor", "GammaRegressor"):
        y = np.exp(TARGET / 4)
    with jax.enable_x64(False):
        score = model.fit(features, y).score(features, y)
        methods = ["decision_function", "predict_proba"] if is_classifier(model) else ["predict"]
        outputs = [getattr(model, method)(features) for method in methods if hasattr(model, method)]
        assert not jax.config.jax_enable_x64
    assert {array.dtype for array in fitted_arrays(model) + outputs} == {np.dtype(precision)}
    assert score > (-10 if "Graphical" in name else 0.9 if "Cox" in name else 0.99)
