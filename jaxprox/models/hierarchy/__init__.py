"""Classification into a tree of labels."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.hierarchy._multilabel import MultilabelModel, fit_multilabel
from jaxprox.models.hierarchy._taxonomy import as_parents, precision_recall_f1
from jaxprox.models.hierarchy._top_down import TopDownModel, fit_top_down

__all__ = [
    "MultilabelModel",
    "TopDownModel",
    "fit_multilabel",
    "fit_top_down",
    "precision_recall_f1",
]

_keep_pickles(__name__)
