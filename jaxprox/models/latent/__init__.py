"""Models with hidden binary assignments, through a convex atomic norm."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.latent._features import LatentFeatures, latent_feature_lasso
from jaxprox.models.latent._mix import MixedRegression, mix_lasso

__all__ = ["LatentFeatures", "MixedRegression", "latent_feature_lasso", "mix_lasso"]

_keep_pickles(__name__)
