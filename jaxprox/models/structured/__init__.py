"""MAP inference in factor graphs, and structural SVMs, by the greedy direction method."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.models.structured._chain import ChainModel, fit_chain
from jaxprox.models.structured._graph import FactorGraph, Factors
from jaxprox.models.structured._map import map_inference
from jaxprox.models.structured._pairwise import PairwiseModel, fit_pairwise
from jaxprox.models.structured._result import MapResult, MapStatus
from jaxprox.models.structured._uai import read_uai

__all__ = [
    "ChainModel",
    "FactorGraph",
    "Factors",
    "MapResult",
    "MapStatus",
    "PairwiseModel",
    "fit_chain",
    "fit_pairwise",
    "map_inference",
    "read_uai",
]

_keep_pickles(__name__)
