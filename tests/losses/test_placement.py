"""Where a loss puts its arrays. A second CPU device stands in for the CPU of a GPU machine."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox._engine import dispatch
from jaxprox.penalties import L1
from tests.closeness import assert_allclose
from tests.reference import LOSSES, build, sample


def data(kind):
    X, y = sample(30, 4, kind="Logistic" if kind == "Multinomial" else kind)
    return X, y, {"sample_weight": np.arange(30.0), "offset": np.cos(np.arange(30))}


@pytest.mark.parametrize("kind", ["Squared", "Multinomial", "Cox"])
@pytest.mark.parametrize("form", ["dense", "far", "sparse", "y on the default device"])
def test_the_rows_follow_the_matrix_to_its_device(kind, form):
    (X, y, rows), home = data(kind), jax.devices()[1]
    X = jp.linalg.SparseMatrix(scipy.sparse.csr_array(X)) if form == "sparse" else X
    X = jax.device_put(X + 1e6 if form == "far" else X, home)
    y = jax.device_put(y) if form.startswith("y") else y
    loss = build(kind, X, y, fit_intercept=True, **rows)
    arrays = [leaf for leaf in jax.tree.leaves(loss) if isinstance(leaf, jax.Array)]
    assert len(arrays) >= 4 and all(array.devices() == {home} for array in arrays)


def test_the_engine_gets_a_matrix_that_lies_off_the_default_device(engine, monkeypatch):
    (X, y, rows), home = data("Logistic"), jax.devices()[1]
    expected = jp.minimize(build("Logistic", X, y, **rows), L1(0.01))
    devices, serves = set(), dispatch._serves

    def watched(tree, warn=False):
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        devices.update(*(array.devices() for array in arrays))
        return serves(tree, warn)

    monkeypatch.setattr(dispatch, "_serves", watched)
    loss = build("Logistic", jax.device_put(X, home), y, **rows)
    fit = jp.minimize(loss, L1(0.01), np.zeros(4))
    assert_allclose([fit.value, loss(np.asarray(fit.x)) + L1(0.01)(fit.x)], expected.value)
    assert devices == fit.x.devices() == {home}


@pytest.mark.parametrize("kind", [*LOSSES, "Cox", "operator"])
@pytest.mark.sampled(2)
def test_a_loss_is_made_and_called_with_transfers_disallowed(kind, each_form):
    X, y, rows = data(kind if kind[0].isupper() else "Squared")
    x = np.ones((4, 2) if kind == "Multinomial" else 4)
    columns = y.T if kind == "Cox" else [y if kind == "Multinomial" else y[:, None]]
    X, x, rows, *columns = jax.device_put((X, x, rows, *columns))

    def results():
        A = jp.linalg.LinearOperator(lambda v, X: X @ v, X.shape, args=(X,))
        name = "Squared" if kind == "operator" else kind
        make = getattr(jp.losses, name)
        loss = make(A if kind == "operator" else X, *columns, fit_intercept=kind != "Cox", **rows)
        return loss(x), loss.intercept(x)

    with jax.transfer_guard("disallow"):
        found = results()
    assert np.isfinite(found[0]) and found[0] == results()[0]
