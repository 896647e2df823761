"""Reading data files."""

from jaxprox.io._libsvm import read_libsvm

__all__ = ["read_libsvm"]
