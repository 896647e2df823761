"""Fit a sparse logistic regression with the default solver, and with four named ones.

Without a file it tells the odd from the even digits that scikit-learn ships.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_digits

import jaxprox as jp

SOLVERS = {
    "default": None,
    "ProxNewton": jp.solvers.ProxNewton(),
    "FaRSA": jp.solvers.FaRSA(),
    "LHAC": jp.solvers.LHAC(),
    "FISTA": jp.solvers.FISTA(),
}


def load(path: str | None, zero_based: bool) -> tuple[Any, np.ndarray]:
    if path is None:
        pixels, digits = load_digits(return_X_y=True)
        return pixels / 16, digits % 2 == 1
    X, labels = jp.io.read_libsvm(path, zero_based=True, multilabel=False)
    if not (zero_based or X[:, :1].nnz):  # one file alone has no other to line up with
        X = X[:, 1:]
    classes = np.unique(labels)
    if len(classes) != 2:
        raise ValueError(f"it has {len(classes)} classes, and this example needs two")
    return X, labels == classes[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a LIBSVM file with two classes")
    parser.add_argument("--zero-based", action="store_true", help="if its indices start at 0")
    parser.add_argument("--strength", type=float, help="of the l1 penalty; 1 / rows by default")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)  # the table shows the status
    X, y = load(options.file, options.zero_based)
    loss = jp.losses.Logistic(X, y)
    penalty = jp.penalties.L1(1 / len(y) if options.strength is None else options.strength)

    print(f"{X.shape[0]} rows, {X.shape[1]} features, strength {penalty.strength:.3g}\n")
    print("solver       objective      gap  non-zeros  steps  first call (s)  time (s)  status")
    for name, solver in SOLVERS.items():
        seconds = []
        for _ in range(2):  # the first call compiles
            start = time.perf_counter()
            solution = jax.block_until_ready(jp.minimize(loss, penalty, solver=solver))
            seconds.append(time.perf_counter() - start)
        print(
            f"{name:<10} {solution.value:11.7f} {solution.gap:8.1e} "
            f"{np.count_nonzero(solution.x):10} {solution.num_steps:6} {seconds[0]:15.2f} "
            f"{seconds[1]:9.4f}  {jp.Status(int(solution.status)).name.lower()}"
        )


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot fit this data: {error}")
