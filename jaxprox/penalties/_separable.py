"""The normal form that coordinate descent, working sets and FaRSA rely on."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import prox
from jaxprox._base import Struct, concatenate, inner
from jaxprox.prox import coarse_unit, safe_sqrt, segment_sum, shrink_factor, unblocked


class Separable(Struct):
    """`Σ l1_j |x_j| + ½ Σ l2_j x_j² + Σ_g a_g ‖x_g‖₂` on `lower ≤ x ≤ upper`, for a real vector.

    Every field has one entry per coordinate. A coordinate forced to zero has both bounds zero,
    so that all weights are finite. Within a group with `a_g > 0`, `l2` is the same throughout
    and each bound is zero or infinite.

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

    @staticmethod
    def of(
        x: Array,
        *,
        l1: Array | float = 0.0,
        l2: Array | float = 0.0,
        lower: Array | float = -jnp.inf,
        upper: Array | float = jnp.inf,
        groups: Array | None = None,
        group_weight: Array | float = 0.0,
        finite: bool = False,
    ) -> "Separable":
        """Terms that broadcast against a real `x`. Weights may be infinite, unless `finite`."""

        def full(term: Array | float) -> Array:
            return jnp.broadcast_to(jnp.asarray(term, x.dtype), x.shape).ravel()

        forced = jnp.isinf(full(l1)) | jnp.isinf(full(l2)) | jnp.isinf(full(group_weight))
        terms = [
            full(t) if finite else jnp.where(forced, 0, full(t)) for t in (l1, l2, lower, upper)
        ]
        if groups is None:
            return Separable(*terms)
        labels = jnp.broadcast_to(groups, x.shape).ravel().astype(jnp.int32)
        weight = jnp.where(jnp.isinf(full(group_weight)), 0, full(group_weight))
        return Separable(terms[0], terms[1], terms[2], terms[3], labels, weight)

    @staticmethod
    def join(parts: Sequence["Separable"]) -> "Separable":
        """The sum of functions of consecutive pieces of a vector."""
        if any(part.groups is not None for part in parts):
            relabelled, start = [], 0
            for part in parts:
                size = part.l1.size
                groups = jnp.arange(size, dtype=jnp.int32) if part.groups is None else part.groups
                weight = jnp.zeros_like(part.l1) if part.groups is None else part.group_weight
                relabelled.append(part._replace(groups=start + groups, group_weight=weight))
                start += size
            parts = relabelled
        return jax.tree.map(lambda *terms: concatenate(terms), *parts)

    @staticmethod
    def added(parts: Sequence[Any]) -> "Separable | None":
        """The sum of functions of one vector, unless two of them have groups."""
        grouped = [part for part in parts if part.groups is not None]
        if len(grouped) > 1 or len({part.l1.size for part in parts}) > 1:
            return None
        whole = (grouped or parts)[0]
        for part in (part for part in parts if part is not (grouped or parts)[0]):
            whole = whole._replace(
                l1=whole.l1 + part.l1,
                l2=whole.l2 + part.l2,
                lower=jnp.where(part.lower >= whole.lower, part.lower, whole.lower),
                upper=jnp.where(part.upper <= whole.upper, part.upper, whole.upper),
            )
        return whole

    @property
    def separable(self) -> "Separable":
        """Itself, where a `FlatPenalty` gives None."""
        return self

    def for_engine(self) -> dict[str, Array]:
        """The arguments of an operation, but for the groups."""
        return {"l1": self.l1, "l2": self.l2, "lower": self.lower, "upper": self.upper}

    def astype(self, dtype: Any) -> "Separable":
        terms = jax.tree.map(lambda term: term.astype(dtype), self._replace(groups=None))
        return terms._replace(groups=self.groups)

    def only(self, mask: Array) -> "Separable":
        """The same function with the coordinates outside `mask` forced to zero."""
        return self._replace(
            lower=jnp.where(mask, self.lower, 0), upper=jnp.where(mask, self.upper, 0)
        )

    def take(self, indices: Array, used: Array) -> "Separable":
        """The function of `x[indices]`, which holds whole groups where `used`."""
        part = jax.tree.map(lambda term: term[indices], self).only(used)
        if self.groups is None:
            return part
        # A group is relabelled by its first slot.
        slots = jnp.arange(indices.size, dtype=jnp.int32)
        first = jax.ops.segment_min(jnp.where(used, slots, slots.size), part.groups, self.l1.size)
        return part._replace(groups=jnp.where(used, first[part.groups], slots))

    def group_sums(self, values: Array) -> Array:
        """At each coordinate, the sum over its group."""
        if self.groups is None:
            return values
        return segment_sum(values, self.groups, values.size, short=True)[self.groups]

    def group_norms(self, x: Array) -> Array:
        return jnp.abs(x) if self.groups is None else safe_sqrt(self.group_sums(x * x))

    def metric(self, diagonal: Array) -> Array:
        """The smallest diagonal metric above `diagonal` in which `prox` is exact."""
        if self.groups is None or self.group_weight is None:
            return diagonal
        largest = jax.ops.segment_max(diagonal, self.groups, diagonal.size)[self.groups]
        return jnp.where(self.group_weight > 0, largest, diagonal)

    def prox(self, x: Array, step: Array) -> Array:
        """The prox with one step per coordinate, equal within a group."""
        x = prox.l1(x, step * self.l1)
        if self.group_weight is not None:
            x = unblocked(x, self.lower, self.upper)
            # In units of the threshold, a square overflows or vanishes only where that is harmless.
            unit = coarse_unit(t := step * self.group_weight)
            x *= shrink_factor(self.group_norms(x / unit), t / unit)
        return prox.box(x / (1 + step * self.l2), self.lower, self.upper)

    def change(self, old: Array, new: Array, tilt: Array | None = None) -> Array:
        """`h(new) − h(old) + tiltᵀ(new − old)` for feasible points, accurate for close ones."""
        terms = self.changes(old, new)
        return (terms if tilt is None else terms + tilt * (new - old)).sum()

    def changes(self, old: Array, new: Array) -> Array:
        """Each coordinate's part in `h(new) − h(old)`."""
        squares = (new - old) * (new + old)
        terms = self.l1 * (jnp.abs(new) - jnp.abs(old)) + self.l2 * squares / 2
        if self.group_weight is not None:
            norms = self.group_norms(old) + self.group_norms(new)
            terms += self.group_weight * squares / jnp.where(norms == 0, 1, norms)
        return terms

    def support(self, x: Array) -> Array:
        """The non-zero coordinates, with the rest of their groups."""
        return self.group_sums((x != 0).astype(jnp.int32)) > 0

    def kkt_violation(self, gradient: Array) -> Array:
        """By how much a zero coordinate or group fails its KKT condition; at most 0 if it holds."""
        excess = self._feasible_part(-gradient) - self.l1
        if self.group_weight is None:
            return excess
        return self.group_norms(jnp.maximum(excess, 0)) - self.group_weight

    def dual_scale(self, v: Array) -> Array:
        """As `Penalty._dual_scale`, without groups."""
        unbounded = jnp.isinf(jnp.where(v > 0, self.upper, self.lower)) & (self.l2 == 0)
        excessive = unbounded & (jnp.abs(v) > self.l1)
        return jnp.min(jnp.where(excessive, self.l1 / jnp.abs(v), 1), initial=1)

    def conjugate(self, v: Array) -> Array:
        """As `Penalty._conjugate`, without groups."""
        excess = prox.l1(v, self.l1)
        best = jnp.clip(jnp.where(excess == 0, 0, excess / self.l2), self.lower, self.upper)
        # Scaling has ruled out an infinite maximiser, up to rounding.
        best = jnp.where(
            jnp.isinf(best) & (self.l2 == 0), jnp.clip(0, self.lower, self.upper), best
        )
        return inner(v, best) - self.change(jnp.zeros_like(best), best)

    def _feasible_part(self, v: Array) -> Array:
        return jnp.maximum(jnp.where(self.upper > 0, v, 0), jnp.where(self.lower < 0, -v, 0))
