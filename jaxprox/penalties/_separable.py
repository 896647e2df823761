"""The normal form that coordinate descent, working sets and FaRSA rely on."""

from jax import Array

from jaxprox._pytree import Struct


class Separable(Struct):
    """`Σ l1_j |x_j| + ½ Σ l2_j x_j² + Σ_g a_g ‖x_g‖₂` on `lower ≤ x ≤ upper`, for a real vector.

    Every field has one entry per coordinate. A coordinate forced to zero has both bounds zero,
    so that all weights are finite. Coordinates of a group with `a_g > 0` have no other bounds.

    Attributes:
        groups: int32 labels in `[0, len(x))`, or None without groups.
        group_weight: `a_g` of each coordinate's group, or None without groups.
    """

    l1: Array
    l2: Array
    lower: Array
    upper: Array
    groups: Array | None = None
    group_weight: Array | None = None
