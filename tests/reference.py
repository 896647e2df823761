"""Losses and penalties written in cvxpy, independently of jaxprox."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import sklearn

import jaxprox as jp
from jaxprox import penalties

SOLVERS = [jp.solvers.ProxNewton(), jp.solvers.FaRSA(), jp.solvers.LHAC(), jp.solvers.FISTA()]
TOOLKIT = [
    jp.solvers.SpaRSA(),
    jp.solvers.HeavyBall(),
    jp.solvers.NonlinearCG(),
    jp.solvers.Continuation(),
    jp.solvers.CoordinateDescent(),
    jp.solvers.OWLQN(),
    jp.solvers.OBA(),
    jp.solvers.ShrinkNewton(),
    jp.solvers.InteriorPoint(),
]
PROMISE = {np.float64: 1e-6, np.float32: 1e-4}
IS_1_7 = sklearn.__version__.startswith("1.7.")
SKLEARN_L1 = {"penalty": "l1"} if IS_1_7 else {"l1_ratio": 1}  # for its LogisticRegression


def name_of(value):
    return type(value).__name__ if isinstance(value, jp.solvers.Solver) else None


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return problem.value


def mean_loss(kind, z, y, weights=None, delta=1.0):
    weights = np.ones(len(y)) if weights is None else weights
    if kind == "Cox":
        return partial_likelihood(z, y[:, 0], y[:, 1], weights)
    if kind == "Squared":
        terms = cp.square(z - y) / 2
    elif kind == "Huber":
        terms = cp.huber(z - y, delta) / 2
    elif kind == "Poisson":
        terms = cp.exp(z) - cp.multiply(y, z)
    elif kind == "NegativeBinomial":  # of the dispersion 1
        terms = cp.multiply(y + 1, cp.logistic(z)) - cp.multiply(y, z)
        terms += y * np.log(np.maximum(y, 1)) - (y + 1) * np.log(y + 1)
    elif kind == "Gamma":
        terms = cp.multiply(y, cp.exp(-z)) + z - np.log(y) - 1
    elif kind == "Tweedie":  # of the power 1.5
        terms = 2 * cp.exp(z / 2) + 2 * cp.multiply(y, cp.exp(-z / 2)) - 4 * np.sqrt(y)
    elif kind == "Quantile":  # as `build` makes it: Huber's loss, tilted
        tilt, delta = 0.5 - 0.7, 0.3
        terms = cp.huber(z - y - tilt * delta, delta / 2) / (2 * delta) + tilt * (z - y)
        terms -= tilt**2 * delta / 2
    elif kind == "Logistic":
        terms = cp.logistic(-cp.multiply(np.where(y > 0, 1, -1), z))
    elif kind == "SquaredHinge":
        terms = cp.square(cp.pos(1 - cp.multiply(np.where(y > 0, 1, -1), z)))
    else:
        terms = cp.log_sum_exp(z, axis=1) - z[np.arange(len(y)), y]
    return cp.sum(weights / weights.sum() @ terms)


def partial_likelihood(z, time, event, weights, strata=0, efron=True):
    """Its negative logarithm over the total weight, one event at a time."""
    weights = weights / weights[weights > 0].mean()
    strata, failed, total = np.broadcast_to(strata, time.shape), (event > 0) & (weights > 0), 0
    for i in np.flatnonzero(failed):
        at_risk = (strata == strata[i]) & (time >= time[i]) & (weights > 0)
        tied = at_risk & failed & (time == time[i])
        left = weights * (1 - efron * tied * tied[:i].sum() / tied.sum())
        logs = z[at_risk] + np.log(left[at_risk])
        total += weights[tied].mean() * cp.log_sum_exp(logs) - weights[i] * z[i]
    return total / weights.sum()


def build(kind, X, y, **options):
    """The loss of jaxprox that `mean_loss` describes."""
    if kind == "Cox":
        return jp.losses.Cox(X, y[:, 0], y[:, 1], **options | {"fit_intercept": False})
    own = {"quantile": 0.7, "delta": 0.3} if kind == "Quantile" else {}
    return getattr(jp.losses, kind)(X, y, **own | options)


def targets(kind, z, rng):
    """Noisy targets for the predictions `z`."""
    z = z + rng.normal(size=z.shape)
    if kind == "Multinomial":
        return z.argmax(axis=1)
    if kind in ("Poisson", "NegativeBinomial"):
        return rng.poisson(np.exp(z / z.std()))
    if kind in ("Gamma", "Tweedie"):
        return np.exp(z / z.std()) * (kind == "Gamma" or rng.random(z.shape) < 0.7)
    if kind == "Cox":  # times with ties, and events
        return np.c_[np.round(-3 * z / z.std()), rng.random(len(z)) < 0.7]
    return z > np.median(z) if kind in ("Logistic", "SquaredHinge") else z


def subtrees(parents):
    members = [[node] for node in range(len(parents))]
    for node, ancestor in enumerate(parents):
        while ancestor >= 0:
            members[ancestor].append(node)
            ancestor = parents[ancestor]
    return members


def random_forest(size, rng):
    """A few roots, and nodes numbered in no particular order."""
    ordered = np.array([rng.integers(-1, node) if node else -1 for node in range(size)])
    names = rng.permutation(size)
    parents = np.empty(size, int)
    parents[names] = np.where(ordered < 0, -1, names[ordered])
    return parents


class Hinge(penalties.Penalty):
    """A user's penalty, with nothing but a value and a prox."""

    strength: float

    def __call__(self, x):
        return self.strength * x.clip(0).sum()

    def prox(self, x, step=1.0):
        return x - x.clip(0, step * self.strength)


def penalty_pair(kind, v, rng, strength=0.1):
    """A random penalty of jaxprox, and its cvxpy expression and constraints on the variable `v`."""
    size, s = v.shape[0], strength
    w = rng.uniform(0.5, 2, size)
    groups = rng.permutation(np.arange(size) ** 2 // (size * size // 4 + 1)) * 7 - 3  # unequal
    members = [np.flatnonzero(groups == label) for label in np.unique(groups)]
    gw = rng.uniform(0.5, 2, len(members))

    def norms(parts, weights, order):
        return sum(
            a * cp.norm(cp.vec(v[i], "C"), order) for i, a in zip(parts, weights, strict=True)
        )

    def l1(weights):
        return cp.sum(weights @ cp.abs(v))

    match kind:
        case "None":
            return None, 0, []
        case "L1":
            return penalties.L1(s), s * l1(np.ones(size)), []
        case "WeightedL1":
            w[:2] = 0
            return penalties.L1(s, np.append(w[:-1], np.inf)), s * l1(w), [v[-1] == 0]
        case "NonnegativeL1":
            return penalties.L1(s, w, nonnegative=True), s * l1(w), [v >= 0]
        case "Bounded":
            lower, upper = np.where(w > 1.6, 0.05, -0.3), np.where(w > 1, w / 4, np.inf)
            penalty = penalties.Bounded(penalties.L1(s, w), lower, upper)
            return penalty, s * l1(w), [v >= lower, v[w > 1] <= upper[w > 1]]
        case "PositiveGroupL2" | "BoxedSparseGroup" | "PositiveGroupLinf" | "BoxedGroupLinf":
            inner = kind.removeprefix("Positive").removeprefix("Boxed")
            penalty, value, _ = penalty_pair(inner, v, rng, strength)
            if kind.startswith("Positive"):
                return penalties.Bounded(penalty, 0.0), value, [v >= 0]
            lower, upper = np.where(w > 1.8, 0.05, -0.3), np.where(w > 1, w / 4, np.inf)
            bounds = [lower <= v.T, upper[w > 1] >= v[w > 1].T]
            return penalties.Bounded(penalty, lower, upper), value, bounds
        case "SLOPE":
            w = -np.sort(-rng.uniform(0.5, 2, v.size))
            return penalties.SLOPE(s, w), s * cp.dotsort(cp.abs(cp.vec(v, "C")), w), []
        case "TotalVariation":
            w[1] = 0
            return penalties.TotalVariation(s, w[1:]), s * cp.sum(w[1:] @ cp.abs(cp.diff(v))), []
        case "SquaredL2":
            return penalties.SquaredL2(s, w), s / 2 * cp.sum(w @ cp.square(v)), []
        case "ElasticNet":
            ridge = cp.sum(w @ cp.square(v)) / 2
            return penalties.ElasticNet(s, 0.7, w), s * (0.7 * l1(w) + 0.3 * ridge), []
        case "GroupL2":
            return penalties.GroupL2(s, groups, gw), s * norms(members, gw, 2), []
        case "RowL2":
            return penalties.GroupL2(s, None, w), s * norms(range(size), w, 2), []
        case "GroupLinf":
            return penalties.GroupLinf(s, groups, gw), s * norms(members, gw, "inf"), []
        case "SparseGroup":
            value = s * (0.4 * l1(w) + 0.6 * norms(members, gw, 2))
            return penalties.SparseGroup(s, 0.4, groups, w, gw), value, []
        case "TreeNorm":
            parents = random_forest(size, rng)
            return penalties.TreeNorm(s / 2, parents, w), s / 2 * norms(subtrees(parents), w, 2), []
        case "Nuclear":
            return penalties.Nuclear(s), s * cp.normNuc(v), []
        case "Box":
            upper = w / 4 if v.ndim == 1 else w[:, None] / 4
            return penalties.Box(0.05, w / 4), 0, [v >= 0.05, v <= upper]
        case "Simplex":
            return penalties.Simplex(2.0), 0, [v >= 0, cp.sum(v) == 2]
        case "L1Ball":
            return penalties.L1Ball(1.5), 0, [cp.sum(cp.abs(v)) <= 1.5]
        case "L2Ball":
            return penalties.L2Ball(0.7), 0, [cp.norm(cp.vec(v, "C")) <= 0.7]
        case "Custom":
            return Hinge(s), s * cp.sum(cp.pos(v)), []
    raise KeyError(kind)


LOSSES = [name for name in jp.losses.__all__ if name not in ("Cox", "LinearLoss")]
VECTOR_PENALTIES = [
    "L1", "WeightedL1", "NonnegativeL1", "SquaredL2", "ElasticNet", "GroupL2", "GroupLinf",
    "SparseGroup", "TreeNorm", "Box", "Simplex", "L1Ball", "L2Ball", "Bounded", "SLOPE",
    "PositiveGroupL2", "BoxedSparseGroup", "PositiveGroupLinf", "BoxedGroupLinf",
]  # fmt: skip

each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])
each_container = pytest.mark.parametrize(
    "container", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"]
)
# Every pair of a container, a solver and a type, at half the compilations of every triple.
each_setting = pytest.mark.parametrize(
    ("container", "solver", "dtype"),
    [
        pytest.param(container, solver, dtype, id=f"{layout}-{name_of(solver)}-{dtype.__name__}")
        for i, (layout, container) in enumerate(
            [("dense", np.asarray), ("sparse", scipy.sparse.csr_array)]
        )
        for j, solver in enumerate(SOLVERS)
        for dtype in [(np.float64, np.float32)[(i + j) % 2]]
    ],
)


def lasso_optimum(X, y, strength, intercept=False):
    v = cp.Variable(X.shape[1])
    z = X @ v + (cp.Variable() if intercept else 0)
    return solve(mean_loss("Squared", z, y) + strength * cp.norm1(v))


def sample(n, p, seed=0, kind="Squared"):
    """A matrix that is half zeros, and targets that depend on its first three columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.5)
    return X, targets(kind, X[:, :3].sum(axis=1), rng)


def hessian_at(loss, x):
    """The `ExactHessian` that a solver would use."""
    problem = jp.Problem(loss)
    objective, point = jp.solvers.Objective.start(problem, jp.solvers.start_of(problem, x))
    return jp.quadratic.exact_hessian(objective.loss, point)
