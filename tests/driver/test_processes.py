"""Two real processes on loopback, each of which holds half of the rows."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox.losses import Logistic, Multinomial, Squared
from jaxprox.models._shared import spread
from jaxprox.penalties import L1


def outcomes(place):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 12)) * (rng.random((80, 12)) < np.linspace(0.2, 0.8, 80)[:, None])
    y = X[:, 0] - X[:, 1] + rng.normal(size=80)
    dense, sparse, weights = place(X), place(scipy.sparse.csr_array(X)), place(rng.random(80))
    binary = Logistic(sparse, place(y > 0), sample_weight=weights, fit_intercept=True)
    classes = Multinomial(dense, place(np.digitize(y, [-1, 1])), fit_intercept=True)
    squares = Squared(dense, place(y), fit_intercept=True)
    with pytest.raises(ValueError, match="y holds NaN"):
        Squared(dense, place(np.r_[y[1:], np.nan]))
    results = [
        binary.intercept(jp.minimize(binary, L1(0.01), tol=1e-10).x),
        jp.minimize(binary, L1(0.01), solver=jp.solvers.FaRSA(), tol=1e-10).x,
        jp.minimize(classes, L1(0.02), solver=jp.solvers.FISTA(), tol=1e-10).value,
        jp.cross_validate(squares, L1(1.0), folds=2, num_strengths=3, tol=1e-10).scores,
        jax.grad(lambda strength: jp.minimize(squares, L1(strength), tol=1e-10).x.sum())(0.05),
    ]
    return np.concatenate([np.ravel(np.asarray(result)) for result in results])


def unequal_parts(rows, mesh):
    """The first column and the targets are far from zero, so each process centres its own."""
    X = np.random.default_rng(1).normal(size=(50, 3)) + [1e5, 0, 0]  # noqa: RUF005
    loss = Squared(X[rows], (X @ [1, 2, 0] + np.cos(np.arange(50)))[rows], fit_intercept=True)
    loss, labels = loss if mesh is None else loss.sharded(mesh), (np.arange(50) % 2)[rows]
    found = jp.cross_validate(loss, L1(1.0), [0.1], folds=labels, tol=1e-13)
    return np.r_[np.ravel(found.scores), np.asarray(loss.intercept(found.solution.x)) / 1e5]


def classifiers(mesh):
    rng = np.random.default_rng(0)
    X, classes = rng.normal(size=(40, 5)) / 2, rng.integers(0, 300, 40)
    model = jp.models.extreme.ppd_sparse(X, classes, search_size=None, mesh=mesh)
    return np.ravel(model.top_k(X, 2))


def work(address, process, target):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    mesh = jax.make_mesh((4,), ("rows",))
    own = slice(40 * process, 40 * process + 40)
    with jax.set_mesh(mesh):
        results = outcomes(lambda rows: jp.linalg.shard_rows(rows[own], mesh))
        with pytest.raises(RuntimeError if process == 0 else ZeroDivisionError):
            spread(lambda job, device: (np.ones(1 // (3 - job)),), 4, mesh)
        np.save(
            target,
            np.r_[
                results, unequal_parts([slice(19), slice(19, 50)][process], mesh), classifiers(mesh)
            ],
        )


@pytest.mark.slow
def test_two_processes_agree_with_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"PYTHONPATH": str(Path(jp.__file__).parents[1])}
    targets = [tmp_path / f"{process}.npy" for process in range(2)]
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(process), target], env=environment)
        for process, target in enumerate(targets)
    ]
    try:
        alone = np.r_[
            outcomes(lambda rows: rows), unequal_parts(slice(50), None), classifiers(None)
        ]
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for target in targets:
        assert_allclose(np.load(target), alone, atol=1e-7)


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]), sys.argv[3])
