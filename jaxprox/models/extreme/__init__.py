"""Linear classifiers for very many labels."""

from jaxprox.models.extreme._model import ExtremeModel, precision_at_k
from jaxprox.models.extreme._pd_sparse import pd_sparse
from jaxprox.models.extreme._ppd_sparse import ppd_sparse

__all__ = ["ExtremeModel", "pd_sparse", "ppd_sparse", "precision_at_k"]
