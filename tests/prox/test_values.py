import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import prox
from tests.reference import random_forest

GROUPS, PARENTS = [5, 1, 5, 1, 2, 2], [2, -1, -1, 2, 3, 1]
OPERATORS = {
    "l1": prox.l1,
    "nonnegative_l1": lambda x, t: prox.l1(x, t, nonnegative=True),
    "squared_l2": prox.squared_l2,
    "elastic_net": lambda x, t: prox.elastic_net(x, t, t),
    "group_l2": lambda x, t: prox.group_l2(x, t, GROUPS),
    "group_linf": lambda x, t: prox.group_linf(x, t, GROUPS),
    "sparse_group": lambda x, t: prox.sparse_group(x, t, t, GROUPS),
    "tree": lambda x, t: prox.tree(x, t, PARENTS),
    "nuclear": lambda x, t: prox.nuclear(x.reshape(2, 3), t).ravel(),
    "box": lambda x, t: prox.box(x, -t, t),
    "simplex": prox.simplex,
    "bi_simplex": lambda x, t: prox.bi_simplex(
        x, np.arange(np.size(x)).reshape(np.shape(x)) < 2, t
    ),
    "l1_ball": prox.l1_ball,
    "l2_ball": prox.l2_ball,
    "mcp": prox.mcp,
    "scad": prox.scad,
    "slope": lambda x, t: prox.slope(x, t * jnp.linspace(2, 0.5, 6, dtype=x.dtype)),
    "total_variation": prox.total_variation,
}
each_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def test_a_zero_group_has_a_zero_jacobian():
    def operator(x):
        return prox.group_l2(x, 1, [0, 0, 1, 1])

    x = jnp.array([0.0, 0, 3, 4])
    assert_allclose(operator(x), [0, 0, 2.4, 3.2])
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_array_equal(jacobian(operator)(x)[:2], 0)


def test_tree_example():
    assert_allclose(
        prox.tree([0.3, 0.9, 0.8], 0.5, [-1, 0, 0]), [0.04275, 0.057, 0.04275], atol=1e-5
    )
    assert_array_equal(prox.tree([0.3, 0.3, 0.8], 0.5, [-1, 0, 0]), 0)


def test_weights_per_feature_and_per_group():
    assert_allclose(prox.sparse_group([3, 3], [1, 0], [0], [0, 0]), [2, 3])


@each_operator
def test_derivatives_are_right_and_finite_at_kinks(operator):
    def joint(v):
        return operator(v[:-1], v[-1])

    jacobians = jax.jit(lambda v: (jax.jacfwd(joint)(v), jax.jacrev(joint)(v)))
    v, joint = np.append(np.random.default_rng(0).normal(size=6) * 2, 0.6), jax.jit(joint)
    differences = [(joint(v + step) - joint(v - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    for jacobian in jacobians(v):
        assert_allclose(jacobian.T, differences, atol=1e-7, equal_nan=False)
    for kink in ([0] * 6 + [1], [0] * 7, [1] * 7, [1, 0, 0, 0, 1, 0, 1], [1] * 6 + [0]):
        assert np.isfinite(jacobians(np.array(kink, float))).all()


def assert_second_derivatives(function, v):
    """Forward over reverse, and reverse over reverse, against differences of the gradient."""

    @jax.jit
    def derivatives(v):
        return jax.grad(function)(v), jax.hessian(function)(v), jax.jacrev(jax.grad(function))(v)

    steps = 1e-6 * np.eye(v.size)
    differences = [(derivatives(v + step)[0] - derivatives(v - step)[0]) / 2e-6 for step in steps]
    for hessian in derivatives(v)[1:]:
        assert_allclose(hessian, differences, atol=1e-6, equal_nan=False)


@each_operator
@pytest.mark.sampled(2)
def test_second_derivatives(operator):
    v = np.append(np.random.default_rng(0).normal(size=6) * 2, 0.6)
    assert_second_derivatives(lambda v: jnp.sin(operator(v[:-1], v[-1]) + 1).sum(), v)


def test_second_derivatives_of_a_tree_with_rows_of_zeros():
    def function(v):
        return jnp.sin(prox.tree(v.reshape(4, 2), 0.5, [-1, 0, 1, 1], [1, 1, 0, 1]) + 1).sum()

    assert_second_derivatives(function, np.array([1.0, 2, 0, 0, 0, 0, 3, -1]))


def test_second_derivatives_at_low_rank():
    M = np.outer([1.0, 2, 3, 4], [2, 1, 1, 3])
    hessian = jax.hessian(lambda a: (prox.nuclear(M + a * np.eye(4), 1.0) ** 2).sum())
    assert_allclose(jax.jit(hessian)(0.0), 2.35826, rtol=1e-5)


@pytest.mark.parametrize("unit", [1, 1 + 2j], ids=["real", "complex"])
def test_second_derivatives_at_repeated_and_zero_singular_values(unit):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in (5, 4))
    moves = rng.normal(size=(3, 5, 4)) + np.imag(unit) * unit * rng.normal(size=(3, 5, 4))

    def function(v):
        x = unit * (left * [2, 2, 0, 0]) @ right + jnp.tensordot(
            v[1:].astype(moves.dtype), moves, 1
        )
        return jnp.sin((prox.nuclear(x, v[0]) * unit).real + 1).sum()

    v = np.array([0.5, 0, 0, 0])
    slopes = [(function(v + step) - function(v - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(function))(v), slopes, atol=1e-7)
    assert_second_derivatives(function, v)


@each_operator
def test_float32_at_any_scale_and_in_batches(operator):
    x = np.random.default_rng(1).normal(size=6) * 2
    scales = np.array([1, 1e-25, 1e25], np.float32)
    results = jax.jit(jax.vmap(operator))(np.outer(scales, x).astype(np.float32), 0.5 * scales)
    assert results.dtype == np.float32
    homogeneous = operator not in (OPERATORS["squared_l2"], OPERATORS["elastic_net"])
    for result, scale in list(zip(results, scales, strict=True))[: 3 if homogeneous else 1]:
        assert_allclose(result / scale, jax.jit(operator)(x, 0.5), atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("name", ["group_l2", "tree", "nuclear", "l2_ball"])
def test_float32_jacobians_at_any_scale(name):
    x, scales = np.random.default_rng(1).normal(size=6) * 2, np.float32([1, 1e-25, 1e25])
    for mode in (jax.jacfwd, jax.jacrev):
        jacobian = jax.jit(jax.vmap(mode(OPERATORS[name])))
        usual, *others = jacobian(np.outer(scales, x).astype(np.float32), 0.5 * scales)
        assert_allclose(others, [usual] * 2, atol=1e-5, equal_nan=False)


@each_operator
def test_nan_is_not_hidden(operator):
    assert np.isnan(jax.jit(operator)(np.array([np.nan, 1, 2, 3, 4, 5]), 0.5)).any()


def test_infinite_and_zero_weights():
    x = [1.0, -2.0, 3.0]
    assert_array_equal(prox.l1(x, [np.inf, 0, 1]), [0, -2, 2])
    for operator in (prox.group_l2, prox.group_linf):
        assert_array_equal(operator(x, [np.inf, 0], [0, 1, 1]), [0, -2, 3])
    for operator in (prox.mcp, prox.scad):
        assert_array_equal(operator(x, [np.inf, 0, 0]), [0, -2, 3])
    assert_array_equal(prox.total_variation(x, [np.inf, 0]), [-0.5, -0.5, 3])
    assert_array_equal(prox.slope(x, [np.inf, 0, 0]), 0)
    assert_array_equal(prox.tree(x, 0, [-1, 0, 1], [0, np.inf, 0]), [1, 0, 0])


def test_a_small_simplex_beside_large_values():
    assert_allclose(prox.simplex(np.float32([1e9, 1e9, -3]), 1), [0.5, 0.5, 0])


@pytest.mark.parametrize("seed", range(3))
def test_tree_agrees_with_spams(seed):
    spams = pytest.importorskip("spams")
    from scipy.sparse import csc_matrix

    rng, size = np.random.default_rng(seed), 60
    parents, spine = [-1], [0]  # SPAMS wants nodes in depth-first order
    for node in range(1, size):
        spine = spine[: rng.integers(max(len(spine) - 2, 1), len(spine) + 1)]
        parents.append(spine[-1])
        spine.append(node)
    x, weights = rng.normal(size=size), rng.uniform(0.2, 2, size)
    links = csc_matrix((np.ones(size - 1, bool), (range(1, size), parents[1:])), (size, size))
    tree = {
        "eta_g": weights,
        "groups": links,
        "own_variables": np.arange(size, dtype=np.int32),
        "N_own_variables": np.ones(size, np.int32),
    }
    expected = spams.proximalTree(np.asfortranarray(x[:, None]), tree, lambda1=0.2, regul="tree-l2")
    assert 0 < np.count_nonzero(expected) < size
    assert_allclose(prox.tree(x, 0.2, parents, weights), expected.ravel(), atol=1e-12)


@pytest.mark.parametrize("own_threshold", [False, True])
def test_a_large_batch_of_trees_equals_its_members(own_threshold):
    rng = np.random.default_rng(0)
    parents, units = random_forest(20, rng), np.geomspace(1e-200, 1e200, 70)
    x = units[:, None] * rng.normal(size=(70, 20))
    t = 0.5 * units if own_threshold else 0.5
    shrink = jax.jit(lambda x, t: prox.tree(x, t, parents))
    members = [shrink(*pair) for pair in zip(x, np.broadcast_to(t, 70), strict=True)]
    assert np.isfinite(members).all() and np.any(members)
    assert_allclose(jax.vmap(shrink, (0, 0 if own_threshold else None))(x, t), members, rtol=1e-12)


def test_a_deep_chain_compiles_like_a_star():
    size = 10_000
    x, chain = np.ones(size), np.append(np.arange(1, size), -1)
    expected = x.copy()
    for node in range(size):
        expected[: node + 1] *= 1 - 1e-3 / np.linalg.norm(expected[: node + 1])
    assert_allclose(prox.tree(x, 1e-3, chain), expected, rtol=1e-9)
    star = np.append(np.full(size - 1, size - 1), -1)
    lengths = [
        jax.jit(lambda x, p=parents: prox.tree(x, 1e-3, p)).lower(x).as_text().count("\n")
        for parents in (chain, star)
    ]
    assert lengths[0] == lengths[1]


def test_traced_parents():
    rng = np.random.default_rng(0)
    x, parents, traced = rng.normal(size=(9, 2)), random_forest(9, rng), jax.jit(prox.tree)
    assert_allclose(traced(x, 0.3, parents), prox.tree(x, 0.3, parents), equal_nan=False)
    assert np.isnan(traced(x, 0.3, np.roll(np.arange(9), 1))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.tree([1, 2, 3], 1, [-1, 2, 1]), "cycle"),
        (lambda: jax.jit(lambda x: prox.tree(x, 1, [-1, 1]))(np.ones(2)), "cycle"),
        (lambda: prox.tree([1, 2], 1, [-1, 2]), "between -1"),
        (lambda: prox.tree([1, 2, 3], 1, [-1, 0]), "parents has 2 nodes"),
        (lambda: prox.group_l2([1, 2, 3], 1, [0, 1]), "groups has shape"),
        (lambda: prox.group_l2([1, 2, 3], [1, 1, 1], [0, 1, 1]), "2 groups"),
        (lambda: prox.group_l2([1, 2], 1, [0.5, 1]), "integer"),
        (lambda: prox.l1([1, 2], -1), "at least 0"),
        (lambda: prox.box([1], 2, 1), "exceed"),
        (lambda: prox.nuclear([1, 2], 1), "matrix"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
