"""The Hessian of a linear model, estimated from a sample of its rows."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._pytree import static
from jaxprox.linalg._equilibrate import random_bits
from jaxprox.losses._flat import FlatLinearLoss
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._local import LocalHessian, Request, local_hessian

# A sample may miss a rare column, or have fewer rows than there are unknowns.
_LEAST_SHARE, _RIDGE = 0.5, 1e-3


class SubsampledHessian(LocalHessian):
    """One row from each run of `1 / fraction`, plus a ridge from the diagonal of all rows."""

    seed: Array
    fraction: float = static()

    def step(self, request: Request) -> tuple[Array, Array | None, Self]:
        loss, point, penalty = request[:3]
        assert isinstance(loss, FlatLinearLoss) and isinstance(penalty, Separable)
        n = loss.loss.X.shape[0]
        number = math.ceil(self.fraction * n)
        edges = (np.arange(number + 1) * n // number).astype(np.uint32)
        rows = random_bits(self.seed, number) % np.diff(edges) + edges[:-1]
        sample = loss._replace(loss=loss.loss._take_rows(rows))
        sampled = point._replace(products=point.products[rows])

        whole = loss.hessian_diagonal(point, request.damping)
        seen = sample.hessian_diagonal(sampled, request.damping)
        assert whole is not None and seen is not None
        ridge = penalty.metric(jnp.maximum(_LEAST_SHARE * whole - seen, _RIDGE * whole))
        request = request._replace(
            loss=sample,
            point=sampled._replace(gradient=point.gradient - ridge * point.x),
            penalty=penalty._replace(l2=penalty.l2 + ridge),
        )
        x = local_hessian(sample, True).step(request)[0]
        return x, loss.products(x), self._replace(seed=self.seed + 1)
