"""Reading data files."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.io._libsvm import read_libsvm

__all__ = ["read_libsvm"]

_keep_pickles(__name__)
