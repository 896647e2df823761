"""Entries and steps from 1e-30 to 1e30, masked entries, and long sums."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox import penalties, prox
from tests.reference import each_dtype, subtrees

GROUPS, PARENTS, RANKS = np.array([0, 1, 1, 2, 2]), [-1, 0, 0, -1, 3], [2, 2, 1, 0.5, 0.25]
LOWER, UPPER = np.array([-1, -(2.0**-90), -np.inf, 0.5, -2]), np.array([1, 2.0**60, 1, 4, np.inf])

# The references use fractions where terms cancel, and otherwise logarithms or float64.


def exact(values):
    return np.array([Fraction(float(value)) for value in values])


def level(values, total):
    sums = np.cumsum(sorted(values, reverse=True)) - Fraction(total)
    return max(sums / np.arange(1, len(values) + 1).astype(object))


def soft(x, t):
    return np.sign(x) * np.maximum(abs(x) - t, 0)


def shrunk(x, t, sets):
    x = x.copy()
    for members in sets:
        norm = np.linalg.norm(x[members])
        x[members] *= 0 if norm <= t else 1 - t / norm
    return x


def by_group(function, x, t):
    return np.concatenate([function(x[k], t, LOWER[k], UPPER[k]) for k in MEMBERS])


def cut(x, t, *_):
    top = float(max(level(exact(abs(x)), t), 0))
    return x.clip(-top, top)


def boxed_l2(x, t, lower, upper):
    def at(log):
        return (x * np.exp(log)).clip(lower, upper)

    def excess(log):
        return -np.expm1(log) * np.linalg.norm(at(log) / np.exp(log)) - t

    if excess(-250) <= 0:
        return (0 * x).clip(lower, upper)
    return at(scipy.optimize.bisect(excess, -250, 0, xtol=1e-13))


def boxed_linf(x, t, lower, upper):
    """The best of all the levels at which the cost bends or is stationary."""
    x, box = exact(x), [exact(bound.clip(-1e40, 1e40)) for bound in (lower, upper)]
    levels = [0, *abs(box[0]), *abs(box[1]), *(abs(x) - Fraction(t)), level(abs(x), t)]
    tried = [x.clip(-top, top).clip(*box) for top in levels if top >= 0]
    return min(tried, key=lambda v: sum((v - x) ** 2) / 2 + Fraction(t) * max(abs(v)))


def fused(x, t):
    """The best of all patterns of jumps."""
    x, t, tried = exact(x), Fraction(t), []
    for signs in itertools.product((0, 1, -1), repeat=len(x) - 1):
        pieces = np.split(x + t * np.diff([0, *signs, 0]).astype(object), np.flatnonzero(signs) + 1)
        tried.append(np.array([sum(piece) / len(piece) for piece in pieces for _ in piece]))
    return min(tried, key=lambda v: sum((v - x) ** 2) / 2 + t * sum(abs(np.diff(v))))


def sorted_l1(x, t):
    """Isotonic regression by its min-max formula."""
    order = np.argsort(-abs(x))
    z, n = exact(abs(x)[order]) - Fraction(t) * exact(RANKS), len(x)
    fit = [
        min(max(sum(z[i : j + 1]) / (j + 1 - i) for j in range(k, n)) for i in range(k + 1))
        for k in range(n)
    ]
    return np.sign(x) * np.maximum(np.array(fit, float), 0)[np.argsort(order)]


def folded(x, t, gamma, knee):
    """For a strength of 1 and the step `t`: the best of the kinks and stationary points."""

    def cost(v, size):
        reach = min(v, gamma)
        return (v - size) ** 2 / 2 + t * (reach - max(reach - knee, 0) ** 2 / 2 / (gamma - knee))

    def best(size):
        bent = knee + (size - t - knee) / (1 - t / (gamma - knee))
        return min([0, knee, size, max(size - t, 0), max(bent, 0)], key=lambda v: cost(v, size))

    t, gamma, knee = map(Fraction, (t, gamma, knee))
    return np.sign(x) * np.array([best(size) for size in exact(abs(x))], float)


def onto_simplex(x, total):
    return np.maximum(exact(x) - level(exact(x), total), 0).astype(float)


MEMBERS = [np.flatnonzero(k == GROUPS) for k in range(3)]
GROUP_L2, GROUP_LINF = penalties.GroupL2(1.0, GROUPS), penalties.GroupLinf(1.0, GROUPS)
SPARSE_GROUP = penalties.SparseGroup(2.0, 0.5, GROUPS)
OPERATORS = {
    "L1": (penalties.L1(1.0).prox, soft),
    "ElasticNet": (penalties.ElasticNet(2.0, 0.5).prox, lambda x, t: soft(x, t) / (1 + t)),
    "GroupL2": (GROUP_L2.prox, lambda x, t: shrunk(x, t, MEMBERS)),
    "SparseGroup": (SPARSE_GROUP.prox, lambda x, t: shrunk(soft(x, t), t, MEMBERS)),
    "Separable": (
        lambda x, t: SPARSE_GROUP._separable(x).prox(x, t),
        lambda x, t: shrunk(soft(x, t), t, MEMBERS),
    ),
    "GroupLinf": (GROUP_LINF.prox, lambda x, t: by_group(cut, x, t)),
    "BoxedL2": (
        penalties.Bounded(GROUP_L2, LOWER, UPPER).prox,
        lambda x, t: by_group(boxed_l2, x, t),
    ),
    "BoxedLinf": (
        penalties.Bounded(GROUP_LINF, LOWER, UPPER).prox,
        lambda x, t: by_group(boxed_linf, x, t),
    ),
    "TreeNorm": (
        penalties.TreeNorm(1.0, PARENTS).prox,
        lambda x, t: shrunk(x, t, sorted(subtrees(PARENTS), key=len)),
    ),
    "TotalVariation": (penalties.TotalVariation(1.0).prox, fused),
    "SLOPE": (penalties.SLOPE(1.0, RANKS).prox, sorted_l1),
    "MCP": (penalties.MCP(1.0, 1e6).prox, lambda x, t: folded(x, t, 1e6, 0)),
    "SCAD": (penalties.SCAD(1.0, 3.5).prox, lambda x, t: folded(x, t, 3.5, 1)),
    "Nuclear": (
        lambda x, t: penalties.Nuclear(1.0).prox(x[None], t)[0] / abs(x).max() + 2,
        lambda x, t: shrunk(x, t, [range(5)]) / abs(x).max() + 2,  # an SVD is accurate only in norm
    ),
    "simplex": (prox.simplex, onto_simplex),
    "l1_ball": (
        prox.l1_ball,
        lambda x, t: x if abs(x).sum() <= t else np.sign(x) * onto_simplex(abs(x), t),
    ),
    "l2_ball": (prox.l2_ball, lambda x, t: x * min(1, t / np.linalg.norm(x))),
}


def check_at_every_scale(name, dtype, cases=60):
    """Most entries are near the step, and the others anywhere."""
    rng = np.random.default_rng(0)
    t = 10 ** rng.uniform(-30, 30, cases)
    near = rng.random((cases, 5)) < rng.random((cases, 1)) ** 0.5
    sizes = np.where(near, 3 * t[:, None], 10 ** rng.uniform(-30, 30, near.shape))
    x, t = (sizes * rng.normal(size=near.shape)).astype(dtype), t.astype(dtype)
    operator, reference = OPERATORS[name]
    found = jax.jit(jax.vmap(operator))(x, t)
    assert found.dtype == dtype
    for row, step, result in zip(x.astype(float), t.tolist(), np.asarray(found), strict=True):
        expected = np.array(reference(row, step), float)
        rtol = 1e-4 if dtype == np.float32 else 1e-10
        # On a staircase two pulls cancel, so the last digit of one threshold decides the result.
        stairs = (name == "TotalVariation") * np.finfo(dtype).eps * min(step, abs(row).max())
        assert_allclose(
            result, expected, rtol, atol=1e-37 + float(stairs), err_msg=f"{row!r}, {step}"
        )


WITH_KERNELS = "TreeNorm", "TotalVariation", "SLOPE"


@each_dtype
@pytest.mark.parametrize("name", [name for name in OPERATORS if name not in WITH_KERNELS])
def test_entries_and_steps_of_any_size(name, dtype):
    check_at_every_scale(name, dtype)


@each_dtype
@pytest.mark.parametrize("name", WITH_KERNELS)
def test_entries_and_steps_of_any_size_in_a_kernel(name, dtype, each_form):
    check_at_every_scale(name, dtype)


@each_dtype
def test_a_bounded_group_at_an_extreme_step(dtype):
    penalty = penalties.Bounded(penalties.GroupL2(1.0, [0, 0]), -1.0, 1.0)
    assert_allclose(penalty.prox(np.array([3e20, 4e20], dtype), 1e20), [1, 1])


def test_loose_bounds_change_nothing_where_the_loss_is_flat():
    rng = np.random.default_rng(0)
    loss = jp.losses.Huber(rng.normal(size=(60, 12)), 1000 * rng.normal(size=60))
    penalty = penalties.GroupL2(0.01, np.arange(12) // 3)
    free, boxed = (jp.minimize(loss, h) for h in (penalty, penalties.Bounded(penalty, -1e4, 1e4)))
    assert free.converged and boxed.converged and free.value < 0.99 * loss(np.zeros(12))
    assert_allclose(boxed.value, free.value, rtol=2e-6)


@pytest.mark.parametrize("mask", [-np.inf, np.finfo(np.float32).min])
def test_masked_scores(mask):
    x = np.float32([0.9, mask, 0.5, mask, -2])
    assert_allclose(prox.simplex(x), [0.7, 0, 0.3, 0, 0], atol=1e-6)
    assert_allclose(prox.bi_simplex(x, np.arange(5) < 4), [0.7, 0, 0.3, 0, -1], atol=1e-6)
    gradient = jax.grad(lambda x: prox.simplex(x)[0])(x)
    assert_allclose(gradient, [0.5, 0, -0.5, 0, 0], atol=1e-6)
    assert np.isnan(jax.jit(prox.simplex)(np.full(5, -np.inf, np.float32))).all()


def test_one_huge_entry_spoils_no_other(each_form):
    single = np.float32
    assert_allclose(prox.total_variation(single([0, 1, 5, 5, 1e9]), 1.0), [1, 1, 5, 5, 1e9])
    assert_allclose(prox.total_variation(single([3e38, 3e38, 0, 5, 9]), 1.0)[2:], [2, 5, 8])
    assert_allclose(prox.total_variation(single([1e22, 0, 1, 5, 5]), [1, np.inf, 0, 1])[1:3], 1)
    assert_allclose(prox.group_l2(single([1e22, 3, 4]), 1.0, [0, 1, 1]), [1e22, 2.4, 3.2], 1e-6)
    assert_allclose(prox.mcp(single([3.3, 1.53]), 1.0, 1e6), [2.3, 0.53], 1e-5)
    for dtype, huge in [(single, 1e30)] + [(np.float64, 1e300)] * jax.enable_x64.value:
        x, parents = np.array([huge, 3, 4], dtype), [-1, -1, 1]
        assert_allclose(prox.tree(x, 1.0, parents, [1, 1, 0]), [huge, 2.4, 3.2], 1e-6)
        assert_allclose(penalties.TreeNorm(1.0, parents, [0, 1, 1])(x), 9)
        assert_allclose(penalties.GroupL2(1.0, [0, 1, 1], [0, 1])(x), 5)
        assert penalties.L2Ball(2 * huge)(x) == 0


@pytest.mark.optimized
def test_long_sums_in_single_precision(each_form):
    size = 2 * 10**5
    x, one_group, star = np.full(size, 1000.1, np.float32), np.zeros(size, int), np.zeros(size, int)
    star[0], half = -1, size**0.5 * 1000.1 / 2
    assert_allclose(prox.total_variation(x, 1.0), 1000.1, 1e-6)
    assert_allclose(prox.slope(x, np.linspace(2, 0, size)), 999.1, 1e-6)
    assert_allclose(prox.group_l2(x, half, one_group), 1000.1 / 2, 2e-6)
    assert_allclose(prox.group_linf(x, size * 1000.1 / 2, one_group), 1000.1 / 2, 2e-6)
    assert_allclose(prox.tree(x, half * (star < 0), star), 1000.1 / 2, 2e-6)
    x[7] -= 3  # which moves the mean by less than its rounding
    assert_allclose(prox.total_variation(x, 1.0)[6:9], [1000.1 - 1 / 7, 999.1, 1000.1], 1e-6)
    scores = np.float32(np.arange(size) == 0) / 2
    assert_allclose(prox.simplex(scores), scores + 0.5 / size, 1e-5)


@each_dtype
def test_a_unit_is_the_next_power_of_two(dtype):
    sizes = np.array([0, 1e-30, 0.5, np.nextafter(dtype(1024), dtype(0)), 1024, 3, 1e30], dtype)
    assert_allclose(jax.vmap(prox.unit_of)(sizes), 2.0 ** np.frexp(sizes)[1], rtol=0)
