"""Classifiers and losses for very many labels."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.extreme._candidates import RowGradient, candidate_loss, candidate_loss_and_grads
from jaxprox.models.extreme._index import InnerProductIndex
from jaxprox.models.extreme._metrics import ndcg_at_k, precision_at_k, psp_at_k
from jaxprox.models.extreme._model import ExtremeModel
from jaxprox.models.extreme._pd_sparse import pd_sparse
from jaxprox.models.extreme._ppd_sparse import ppd_sparse

__all__ = [
    "ExtremeModel",
    "InnerProductIndex",
    "RowGradient",
    "candidate_loss",
    "candidate_loss_and_grads",
    "ndcg_at_k",
    "pd_sparse",
    "ppd_sparse",
    "precision_at_k",
    "psp_at_k",
]

_keep_pickles(__name__)
