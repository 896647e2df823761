"""Penalties without a prox, and random sums of all kinds, each beside its form in cvxpy."""

from functools import partial

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxprox import linalg, penalties
from tests.reference import penalty_pair

SIZE = 12
SPLIT = [
    "Trend", "Matrix", "Sparse", "Operator", "Overlapping", "OverlappingLinf", "Dag", "DagLinf",
    "Image", "Isotropic", "Counts", "Equations", "Inequalities", "Increasing", "Ball",
]  # fmt: skip
WITH_PROX = ["TreeLinf", "OneEquation", "OneInequality", "Ridge", "Fused", "Positive", "Wide"]
OLDER = [
    "L1",
    "WeightedL1",
    "GroupL2",
    "TreeNorm",
    "SLOPE",
    "ElasticNet",
    "TotalVariation",
    "L1Ball",
]


# JAX's own functions cannot be pickled.
def _differences(x, n=1):
    return jnp.diff(x, n)


def _running_sums(x):
    return x.cumsum()


def _as_image(x):
    return x.reshape(3, 4)


def descendants(parents):
    found = [{node} for node in range(len(parents))]
    for node in reversed(range(len(parents))):
        for parent in parents[node]:
            found[parent] |= found[node]
    return [sorted(group) for group in found]


def term_pair(kind, v, rng, strength=0.1):
    """As `penalty_pair`, for a vector of `SIZE`. Every constraint holds at a small constant."""
    s, K, order = strength, rng.normal(size=(5, SIZE)), "inf" if kind.endswith("Linf") else 2
    norm, inside = "linf" if kind.endswith("Linf") else "l2", np.full(SIZE, 0.05)
    match kind.removesuffix("Linf") if kind != "GroupLinf" else kind:
        case "Trend":
            return (
                penalties.Composed(penalties.L1(s), partial(_differences, n=2)),
                s * cp.norm1(cp.diff(v, 2)),
                [],
            )
        case "Matrix":
            b = rng.normal(size=5)
            return penalties.Composed(penalties.L1(s), K, b), s * cp.norm1(K @ v - b), []
        case "Sparse":
            K *= rng.random(K.shape) < 0.4
            inner = penalties.GroupL2(s, [0, 0, 1, 1, 1])
            value = s * (cp.norm(K[:2] @ v) + cp.norm(K[2:] @ v))
            return penalties.Composed(inner, scipy.sparse.csr_array(K)), value, []
        case "Operator":
            A = linalg.LinearOperator(_running_sums, (SIZE, SIZE))
            value = s * (cp.norm1(cp.cumsum(v)) + cp.sum_squares(cp.cumsum(v)) / 2)
            return penalties.Composed(penalties.L1(s) + penalties.SquaredL2(s), A), value, []
        case "Overlapping" | "Dag" | "Tree":
            parents = [
                rng.choice(k, min(k, 2 - (kind == "TreeLinf")), False).tolist() for k in range(SIZE)
            ]
            groups = descendants(parents)
            if kind.startswith("Overlapping"):
                groups = [rng.choice(SIZE - 1, 4, False) for _ in range(6)]
            w = rng.uniform(0.2, 1, len(groups))
            value = s * sum(a * cp.norm(v[g], order) for a, g in zip(w, groups, strict=True))
            if kind.startswith("Overlapping"):
                return penalties.OverlappingGroups(s, groups, w, norm=norm), value, []
            return penalties.TreeNorm(s, parents, w, norm=norm), value, []
        case "Image" | "Isotropic":
            inner = penalties.TotalVariation(s, axes=(0, 1), isotropic=kind == "Isotropic")
            value = s * variation(cp.reshape(v, (3, 4), "C"), kind == "Isotropic")
            return penalties.Composed(inner, _as_image), value, []
        case "Counts":
            counts, means = rng.poisson(2, 5), abs(K) @ v + 1
            value = cp.sum(means) - counts[counts > 0] @ cp.log(means[counts > 0])
            return (
                penalties.Composed(penalties.KullbackLeibler(counts), abs(K), -1),
                value,
                [means >= 0],
            )
        case "Equations" | "OneEquation":
            A = K[: 1 if kind == "OneEquation" else 3]
            return penalties.LinearConstraint(A, A @ inside, A @ inside), 0, [A @ v == A @ inside]
        case "Inequalities" | "OneInequality":
            A = K[: 1 if kind == "OneInequality" else 5]
            lower, upper = A @ inside - 0.3, A @ inside + 0.1
            return penalties.LinearConstraint(A, lower, upper), 0, [A @ v >= lower, A @ v <= upper]
        case "Increasing":
            return penalties.LinearConstraint(_differences, 0), 0, [cp.diff(v) >= 0]
        case "Ball":
            return penalties.Composed(penalties.L2Ball(1.0), K), 0, [cp.norm(K @ v) <= 1]
        case "ElasticNet1":
            return penalties.ElasticNet(s, 0.5), s * (cp.norm1(v) / 2 + cp.sum_squares(v) / 4), []
        case "Ridge":
            return penalties.SquaredL2(s), s / 2 * cp.sum_squares(v), []
        case "Fused":
            return penalties.L1(s) + penalties.TotalVariation(s), s * (cp.norm1(v) + cp.tv(v)), []
        case "Positive":
            return penalties.Box(0.0), 0, [v >= 0]
        case "Wide":
            return penalties.Box(-0.3, 0.4), 0, [v >= -0.3, v <= 0.4]
    return penalty_pair(kind, v, rng, strength)


def variation(image, isotropic):
    """Differences beyond the far edges are zero."""
    down, right = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in image.shape)
    pairs = cp.vstack([cp.vec(down @ image, "C"), cp.vec(image @ right.T, "C")])
    return cp.sum(cp.norm(pairs, 2, axis=0) if isotropic else cp.abs(pairs))


def sum_pair(kinds, v, rng, strength=0.1):
    parts = [term_pair(kind, v, rng, strength) for kind in kinds]
    terms, values, constraints = zip(*parts, strict=True)
    return sum(terms), sum(values), [each for own in constraints for each in own]


def random_kinds(seed):
    """Two or three, of which at most one is an equation."""
    rng = np.random.default_rng(seed)
    kinds = [k for k in SPLIT + WITH_PROX + OLDER if k != ("Equations", "OneEquation")[seed % 2]]
    kinds = [k for k in kinds if k != "WeightedL1"]
    return rng.choice(kinds, rng.integers(2, 4), False).tolist()


def error_of(x, v, objective, constraints, optimum):
    """The relative error of the objective at `x`, and the largest violation relative to `x`."""
    v.value = np.asarray(x, complex if v.is_complex() else float)
    violation = max((np.max(each.violation()) for each in constraints), default=0)
    return abs(objective.value / optimum - 1), violation / max(np.linalg.norm(v.value), 1e-3)
