"""Proximal operators, `argmin_v ½‖v − x‖² + h(v)`, and projections, as functions of arrays.

The result has the shape and type of `x`. A threshold of 0 frees a term, and `inf` forces it to
zero. Derivatives are finite everywhere, in both modes.
"""

from jaxprox._stored import keep_pickles as _keep_pickles
from jaxprox.prox._bi_simplex import balanced, bi_simplex
from jaxprox.prox._boxed_group import boxed_group_l2, boxed_group_linf, unblocked
from jaxprox.prox._common import (
    as_real_floats,
    coarse_unit,
    of_one_rank,
    safe_sqrt,
    scaled,
    shrink_factor,
    squared_modulus,
    unit_of,
    weighted,
)
from jaxprox.prox._concave import MCP_KNEE, SCAD_KNEE, Folded, mcp, scad, valid_gamma
from jaxprox.prox._elementwise import box, elastic_net, l1, soft_threshold, squared_l2
from jaxprox.prox._forest import Forest
from jaxprox.prox._group import group_l2, group_linf, sparse_group
from jaxprox.prox._largest import largest
from jaxprox.prox._level import onto_simplices
from jaxprox.prox._nuclear import nuclear, nuclear_norm
from jaxprox.prox._ordered import non_increasing, per_pair, per_rank, slope, total_variation
from jaxprox.prox._partition import Along, Partition, as_labels
from jaxprox.prox._projections import l1_ball, l2_ball, simplex, slices
from jaxprox.prox._segments import SHORT, segment_sum
from jaxprox.prox._tree import check_nodes, node_norms, per_node, subtree_norms, tree
from jaxprox.prox._tree_linf import subtree_maxima, tree_linf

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
