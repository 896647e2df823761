"""Smooth losses of linear models: weighted means over the rows of `X`, called as `loss(x)`.

`minimize` also takes any JAX function of a pytree as a loss.
"""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.losses._binary import Logistic, SquaredHinge
from jaxprox.losses._multinomial import Multinomial
from jaxprox.losses._regression import Huber, Poisson, Squared

__all__ = ["Huber", "Logistic", "Multinomial", "Poisson", "Squared", "SquaredHinge"]

_keep_pickles(__name__)
