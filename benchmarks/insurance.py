"""From a raw table to a cross-validated Poisson model: `python -m benchmarks.insurance`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance

from benchmarks.datasets import data_file
from benchmarks.report import Table, print_tables
from benchmarks.timing import timed


def policies() -> tuple[pd.DataFrame, np.ndarray]:
    raw = np.load(data_file("more", "mtpl"))
    X = pd.DataFrame(raw["codes"]).add_prefix("code").astype("category")
    X["bonus"], X["density"] = raw["bonus"] / 100, np.log(raw["density"])
    return X.assign(exposure=np.log(raw["exposure"], dtype=float)), raw["claims"]


def measured(library: str) -> list[str]:
    X, y = policies()
    if library == "glum":
        from glum import GeneralizedLinearRegressorCV

        model: Any = GeneralizedLinearRegressorCV(
            family="poisson", l1_ratio=1, min_alpha_ratio=1e-3
        )
        offset = {"offset": X.pop("exposure").to_numpy()}
    else:
        from jaxprox.sklearn import GeneralizedLinearRegressorCV as Ours

        model, offset = Ours(family="poisson", offset="exposure", eps=1e-3), {}
    seconds = timed(partial(model.fit, X, y, **offset))[0]
    deviance = mean_poisson_deviance(y, model.predict(X, **offset))
    return [library, f"{seconds:.1f}", f"{model.alpha_:.2e}", f"{deviance:.5f}"]


def whole_job() -> Table:
    yield ["Library", "First call (s)", "Chosen `alpha`", "Mean deviance"]
    for library in ("jaxprox", "glum"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(measured, library).result()


if __name__ == "__main__":
    print_tables(whole_job)
