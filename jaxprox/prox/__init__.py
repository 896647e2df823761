"""Proximal operators, `argmin_v ½‖v − x‖² + h(v)`, and projections, as functions of arrays.

The result has the shape and type of `x`. A threshold of 0 frees a term, and `inf` forces it to
zero. Derivatives are finite everywhere, in both modes.
"""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.prox._bi_simplex import bi_simplex
from jaxprox.prox._concave import mcp, scad
from jaxprox.prox._elementwise import box, elastic_net, l1, squared_l2
from jaxprox.prox._group import group_l2, group_linf, sparse_group
from jaxprox.prox._nuclear import nuclear
from jaxprox.prox._ordered import slope, total_variation
from jaxprox.prox._projections import l1_ball, l2_ball, simplex
from jaxprox.prox._tree import tree

__all__ = [
    "bi_simplex",
    "box",
    "elastic_net",
    "group_l2",
    "group_linf",
    "l1",
    "l1_ball",
    "l2_ball",
    "mcp",
    "nuclear",
    "scad",
    "simplex",
    "slope",
    "sparse_group",
    "squared_l2",
    "total_variation",
    "tree",
]

_keep_pickles(__name__)
