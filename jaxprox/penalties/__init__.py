"""Penalties and constraints on pytrees: a value `penalty(x)` and a `penalty.prox(x, step)`."""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.penalties._base import Norm, Penalty, overwhelming
from jaxprox.penalties._bounded import Bounded
from jaxprox.penalties._composed import Composed, LinearConstraint
from jaxprox.penalties._concave import MCP, SCAD
from jaxprox.penalties._constraints import L1Ball, L2Ball, Simplex
from jaxprox.penalties._counts import KullbackLeibler
from jaxprox.penalties._elementwise import L1, Box, ElasticNet, SquaredL2
from jaxprox.penalties._face import Face
from jaxprox.penalties._flat import FlatPenalty
from jaxprox.penalties._from_prox import FromProx
from jaxprox.penalties._group import GroupL2, GroupLinf, SparseGroup
from jaxprox.penalties._metric import Metric, step_in_metric
from jaxprox.penalties._names import by_name
from jaxprox.penalties._nuclear import Nuclear
from jaxprox.penalties._ordered import SLOPE
from jaxprox.penalties._orthant import Orthant
from jaxprox.penalties._overlapping import OverlappingGroups
from jaxprox.penalties._parameters import as_one_array, scalar
from jaxprox.penalties._per_leaf import PerLeaf, as_penalty, by_part, parts_of
from jaxprox.penalties._ridged_rows import RidgedRows
from jaxprox.penalties._scaled import Scaled
from jaxprox.penalties._separable import Separable
from jaxprox.penalties._split import Term, no_prox
from jaxprox.penalties._sum import Sum
from jaxprox.penalties._tree import TreeNorm, as_graph
from jaxprox.penalties._variation import TotalVariation

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "SLOPE",
    "Bounded",
    "Box",
    "Composed",
    "ElasticNet",
    "FromProx",
    "GroupL2",
    "GroupLinf",
    "KullbackLeibler",
    "L1Ball",
    "L2Ball",
    "LinearConstraint",
    "Norm",
    "Nuclear",
    "OverlappingGroups",
    "Penalty",
    "PerLeaf",
    "Simplex",
    "SparseGroup",
    "SquaredL2",
    "Sum",
    "TotalVariation",
    "TreeNorm",
]

_keep_pickles(__name__)
