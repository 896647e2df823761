"""Fit one sparse model in two processes on this machine, each of which holds some of the rows.

On a cluster, run `fit` on every host with the address of the first.
"""

import multiprocessing
import socket
import sys
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp

PROCESSES = 2


def load_rows(process: int) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(process)
    rows = 2000 + 501 * process
    X = scipy.sparse.random_array((rows, 100), density=0.1, random_state=rng, format="csr")
    return X, X[:, :4] @ [4, -4, 2, -2] + rng.logistic(size=rows) > 0


def fit(address: str, process: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    loss = jp.losses.Logistic(*load_rows(process), fit_intercept=True).sharded(mesh)
    solution = jp.minimize(loss, jp.penalties.L1(0.005))
    support = np.flatnonzero(np.asarray(solution.x))
    print(f"process {process}: objective {float(solution.value):.8f}, support {support}")


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    workers = [context.Process(target=fit, args=(address, k)) for k in range(PROCESSES)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    sys.exit(any(worker.exitcode for worker in workers))


if __name__ == "__main__":
    main()
