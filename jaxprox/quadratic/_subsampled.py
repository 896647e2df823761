"""The Hessian of a linear model, estimated from a sample of its rows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import random_bits
from jaxprox.losses import FlatLinearLoss, Point
from jaxprox.penalties import Separable
from jaxprox.quadratic._local import LocalHessian
from jaxprox.quadratic._subproblem import Subproblem

# A sample may miss a rare column, or have fewer rows than there are unknowns.
_LEAST_FRACTION, _RIDGE = 0.5, 1e-3


def subsampled(
    loss: FlatLinearLoss,
    point: Point,
    penalty: Separable,
    wanted: Array,
    damping: Array,
    *,
    fraction: float,
    seed: Array,
) -> Subproblem:
    """One row from each run of `1 / fraction`, plus a ridge from the diagonal of all rows."""
    n = loss.X.shape[0]
    number = math.ceil(fraction * n)
    edges = (np.arange(number + 1) * n // number).astype(np.uint32)
    rows = random_bits(seed, number) % np.diff(edges) + edges[:-1]
    sample, sampled = loss.take_rows(rows), point._replace(products=point.products[rows])

    whole, seen = loss.hessian_diagonal(point, damping), sample.hessian_diagonal(sampled, damping)
    assert whole is not None and seen is not None
    ridge = penalty.metric(jnp.maximum(_LEAST_FRACTION * whole - seen, _RIDGE * whole))
    sampled = sampled._replace(gradient=point.gradient - ridge * point.x)
    penalty = penalty._replace(l2=penalty.l2 + ridge)
    hessian = LocalHessian.of(sample, sampled, True)
    return hessian.subproblem(sample, sampled, penalty, wanted, damping)
