"""Peers that need another interpreter: R, or a Python with NumPy 1 for adelie."""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

RSCRIPT = shutil.which("Rscript")
ADELIE_PYTHON = os.environ.get("ADELIE_PYTHON", sys.executable)
GLMNET = Path(__file__).with_name("glmnet.R")


def store(folder: Path, X: Any, **arrays: Any) -> None:
    """Each array as a file of doubles, by columns."""
    arrays |= {"X": X, "shape": X.shape}
    if scipy.sparse.issparse(X):
        arrays |= {"X": X.data, "rows": X.indices, "starts": X.indptr}
    for name, array in arrays.items():
        np.asarray(array, float).ravel("F").tofile(folder / name)
