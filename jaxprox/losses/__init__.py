"""Smooth losses of linear models: weighted means over the rows of `X`, called as `loss(x)`.

`minimize` also takes any JAX function of a pytree as a loss.
"""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.losses._base import Loss
from jaxprox.losses._binary import Logistic, SquaredHinge
from jaxprox.losses._concordance import concordance
from jaxprox.losses._convert import as_loss, as_start, flatten_loss
from jaxprox.losses._cox import Cox
from jaxprox.losses._curvature import Curvature
from jaxprox.losses._flat import FlatLinearLoss, FlatLoss, Point
from jaxprox.losses._function import FunctionLoss
from jaxprox.losses._linear import LinearLoss, Margins
from jaxprox.losses._link import inverse_link
from jaxprox.losses._log_det import LogDet
from jaxprox.losses._multinomial import Multinomial
from jaxprox.losses._negative_binomial import NegativeBinomial
from jaxprox.losses._poisson import Poisson
from jaxprox.losses._quantile import Quantile
from jaxprox.losses._regression import Huber, Squared
from jaxprox.losses._reverse_only import twice_differentiable
from jaxprox.losses._strata import numbered
from jaxprox.losses._triangle import (
    MAX_ORDER,
    diagonal_of,
    log_determinant,
    multiplicity,
    order_of,
    pack,
    rows_and_columns,
    sandwich,
    unpack,
)
from jaxprox.losses._tweedie import Gamma, Tweedie

__all__ = [
    "Cox",
    "Gamma",
    "Huber",
    "LinearLoss",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Squared",
    "SquaredHinge",
    "Tweedie",
]

_keep_pickles(__name__)
