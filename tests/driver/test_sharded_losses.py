"""Losses whose rows lie on a mesh, or in a file."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.linalg import shard_rows
from jaxprox.penalties import L1, ElasticNet
from tests.driver.test_devices import mesh_of
from tests.reference import LOSSES, build, sample

each_kind_of_axis = pytest.mark.parametrize("axes", [AxisType.Explicit, AxisType.Auto], ids=str)


@pytest.mark.sampled(2)
@each_kind_of_axis
@pytest.mark.parametrize("kind", [*LOSSES, "Cox"])
def test_every_loss_on_a_mesh(kind, axes):
    (X, y), mesh = sample(41, 5, kind=kind.replace("Multinomial", "Logistic")), mesh_of(axes)
    y = y * (1 + (X[:, 4] > 0)) if kind == "Multinomial" else y
    X = scipy.sparse.csr_array(X) if len(kind) % 2 else X
    loss = build(kind, X, y, fit_intercept=True)
    expected, spread = jp.minimize(loss, L1(0.02), tol=1e-10), loss.sharded(mesh)
    fit = jp.minimize(spread, L1(0.02))
    assert fit.converged and len(spread.y.sharding.device_set) == 4
    assert_allclose([fit.value, spread(fit.x)], [expected.value, loss(np.asarray(fit.x))], 1e-6)
    assert_allclose(np.asarray(spread.X @ np.ones(5))[:41], X @ np.ones(5), atol=1e-12)


@each_kind_of_axis
@pytest.mark.parametrize("kind", ["Quantile", "Cox"])
@pytest.mark.parametrize("compiled", [False, True])
def test_losses_that_sort_take_sharded_rows(kind, compiled, axes):
    (X, y), mesh = sample(40, 5, kind=kind), mesh_of(axes)
    data = (X, *y.T) if kind == "Cox" else (X, y)

    def value(weights, *data):
        return getattr(jp.losses, kind)(*data, sample_weight=weights)(np.arange(5) / 5)

    weights = np.arange(40) % 3.0
    with jax.set_mesh(mesh):
        found = (jax.jit(value) if compiled else value)(
            *(shard_rows(a, mesh) for a in (weights, *data))
        )
    assert_allclose(found, value(weights, *data))


@pytest.mark.slow
@each_kind_of_axis
def test_gradients_over_a_sharded_grid(axes):
    loss, grid, mesh = jp.losses.Squared(*sample(30, 5)), np.geomspace(0.01, 0.1, 8), mesh_of(axes)

    def f(a, b):
        return jp.minimize(loss, ElasticNet(a, b), tol=1e-12).x.sum()

    slopes = jax.jit(jax.vmap(lambda a: jax.grad(f, 1)(a, 0.5)))
    with jax.set_mesh(mesh):
        found = slopes(jax.device_put(grid, NamedSharding(mesh, P("devices"))))
    assert_allclose(found, slopes(grid), 1e-5)


@pytest.mark.slow
def test_fold_labels_need_no_padding():
    loss, labels = jp.losses.Squared(*sample(41, 5)), np.array([*"abc"])[np.arange(41) % 3]
    found, expected = (
        jp.cross_validate(each, L1(1.0), [0.1, 0.01], folds=labels, tol=1e-10).scores
        for each in (loss.sharded(mesh_of()), loss)
    )
    assert_allclose(found, expected, 1e-5)


def test_a_mapped_file_is_read_in_place(tmp_path):
    X, y = sample(64, 8)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    loss = jp.losses.Squared(mapped, y, fit_intercept=True)
    held = jax.tree.leaves(loss.X)[0], jax.tree.leaves(loss.sharded(mesh_of()).X)[0]
    assert held[0].unsafe_buffer_pointer() == mapped.ctypes.data
    assert held[1].addressable_shards[1].data.unsafe_buffer_pointer() == mapped[16:].ctypes.data
    expected = jp.minimize(jp.losses.Squared(X, y, fit_intercept=True), L1(0.1))
    assert_allclose(jp.minimize(loss, L1(0.1)).x, expected.x)
