"""Proximal optimisers for training loops, as optax gradient transformations.

Each minimises `loss + penalty` from gradients of the loss alone. Its update leads to the prox, so
it needs `params`, and zeros are exact after `optax.apply_updates`. A penalty is whatever `minimize`
takes, and a learning rate is a number or a schedule.
"""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.optim._averaging import averaged, averaged_params, dual_averaging, robust_sa
from jaxprox.optim._descent import prox_adam, prox_sgd
from jaxprox.optim._finite_sums import prox_svrg, saga
from jaxprox.optim._mirror import mirror_descent

__all__ = [
    "averaged",
    "averaged_params",
    "dual_averaging",
    "mirror_descent",
    "prox_adam",
    "prox_sgd",
    "prox_svrg",
    "robust_sa",
    "saga",
]

_keep_pickles(__name__)
