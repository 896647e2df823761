import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import penalties
from jaxprox._base import Layout
from tests.reference import VECTOR_PENALTIES, penalty_pair, solve

SHAPES = [(kind, (9,)) for kind in VECTOR_PENALTIES] + [
    (kind, (9, 2)) for kind in ("WeightedL1", "GroupL2", "RowL2", "TreeNorm", "Nuclear", "Box")
]


@jax.jit
def prox_and_value(penalty, x, step):
    u = penalty.prox(x, step)
    return u, penalty(u)


@pytest.mark.parametrize(("kind", "shape"), SHAPES)
def test_prox_value_and_conjugate_agree_with_cvxpy(kind, shape):
    @jax.jit
    def dual(penalty, v):
        scale = penalty._dual_scale(v)
        return scale, penalty._conjugate(scale * v)

    for seed in range(3):
        rng, v = np.random.default_rng(seed), cp.Variable(shape)
        penalty, expression, constraints = penalty_pair(kind, v, rng, strength=0.6)
        x = rng.normal(size=shape)
        optimum = solve(cp.sum_squares(v - x) / 2 + 0.8 * expression, constraints)
        u, value = prox_and_value(penalty, x, 0.8)
        assert_allclose(u, v.value, atol=2e-4)
        assert_allclose(np.sum((u - x) ** 2) / 2 + 0.8 * value, optimum, atol=1e-7)
        # (x - u) / step is a subgradient at u, where Fenchel's inequality is tight.
        subgradient = (x - u) / 0.8
        scale, conjugate = dual(penalty, subgradient)
        if kind.startswith("Boxed"):  # no conjugate is known, and none is claimed
            assert np.isnan(scale)
            continue
        assert_allclose(scale, 1, atol=1e-9)
        assert_allclose(conjugate, np.vdot(subgradient, u) - value, atol=1e-9)


@pytest.mark.parametrize(
    "kind",
    ["L1", "NonnegativeL1", "GroupL2", "GroupLinf", "SparseGroup", "TreeNorm", "Nuclear", "SLOPE"],
)
def test_dual_norm_agrees_with_cvxpy(kind):
    rng, v = np.random.default_rng(0), cp.Variable((8, 2))
    penalty, expression, constraints = penalty_pair(kind, v, rng)
    direction = rng.normal(size=v.shape)
    largest = -solve(-cp.sum(cp.multiply(direction, v)), [expression <= 1, *constraints])
    assert_allclose(jax.jit(penalty.dual_norm)(direction), largest, rtol=1e-6)


@pytest.mark.parametrize("shape", [(9,), (9, 2)])
def test_total_variation_agrees_with_cvxpy(shape):
    rng, v = np.random.default_rng(0), cp.Variable(shape)
    penalty, expression, _ = penalty_pair("TotalVariation", v, rng, strength=0.4)
    x = rng.normal(size=shape)
    optimum = solve(cp.sum_squares(v - x) / 2 + expression)
    u, value = prox_and_value(penalty, x, 1.0)
    assert_allclose(np.sum((u - x) ** 2) / 2 + value, optimum, atol=1e-7)


def test_a_free_direction_has_an_infinite_dual_norm():
    for penalty in (penalties.L1(1, [0, 1]), penalties.TreeNorm(1, [-1, 0], [0, 1])):
        assert penalty.dual_norm(jnp.array([1.0, 1.0])) == np.inf
        assert_allclose(penalty.dual_norm(jnp.array([0.0, 2.0])), 2)
    assert penalties.TotalVariation(1).dual_norm([1.0, 1.0]) == np.inf
    assert penalties.TotalVariation(2).dual_norm([1.0, 2.0, -3.0]) == 1.5


def test_separable_form_is_the_same_function():
    rng = np.random.default_rng(0)
    kinds = ["WeightedL1", "NonnegativeL1", "ElasticNet", "GroupL2", "SparseGroup", "Box", "None"]
    kinds.append("Bounded")
    parts = {kind: penalty_pair(kind, cp.Variable(9), rng, 0.5)[0] for kind in kinds}
    x = {kind: rng.normal(size=9) for kind in kinds}
    parts["complex"], x["complex"] = penalties.ElasticNet(1, 0.8), x["Box"] + 1j * x["None"]
    parts["rows"], x["rows"] = penalties.GroupL2(1, None, [1, np.inf, 0]), rng.normal(size=(3, 2))

    @jax.jit
    def both(penalty, x):
        form, flatten = penalty._separable(x), Layout.of(x).flatten
        near, far = penalty.prox(x, 0.1), penalty.prox(x, 0.9)
        return (
            (form.prox(flatten(x), 0.9), form.change(flatten(near), flatten(far))),
            (flatten(far), penalty(far) - penalty(near)),
        )

    for actual, expected in zip(*both(penalties.PerLeaf(parts), x), strict=True):
        assert_allclose(actual, expected, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("kind", VECTOR_PENALTIES)
def test_a_pytree_is_treated_as_its_joined_entries(kind):
    rng = np.random.default_rng(0)
    penalty, flat = penalty_pair(kind, cp.Variable(9), rng)[0], rng.normal(size=9)
    tree = {"a": flat[:6].reshape(2, 3), "b": (flat[6], flat[7:])}
    (u_tree, tree_value), (u, value) = (prox_and_value(penalty, x, 2.0) for x in (tree, flat))
    assert jax.tree.map(np.shape, u_tree) == jax.tree.map(np.shape, tree)
    assert_allclose(Layout.of(u_tree).flatten(u_tree), u, atol=1e-12, equal_nan=False)
    assert np.isfinite(value)
    assert_allclose(tree_value, value)


def test_a_search_within_a_box_runs_in_shard_map():
    def first(strength):
        penalty = penalties.Bounded(penalties.GroupL2(strength, [0, 0]), -9.0, 9.0)
        return penalty.prox(np.array([3.0, 4.0]))[0]

    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("d",)), jax.P("d")
    each = jax.vmap(jax.value_and_grad(first))
    split = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec))
    assert_allclose(split(np.array([1.0, 2.0])), [[2.4, 1.8], [-0.6, -0.6]])


def test_weights_and_groups_may_be_pytrees():
    x = {"a": np.array([3.0, 1.0]), "b": np.array([[4.0], [2.0]])}
    assert penalties.L1(1, {"a": [1, 0], "b": 2})(x) == 15
    assert penalties.GroupL2(1, {"a": [0, 1], "b": [[0], [2]]})(x) == 8
    assert penalties.GroupL2(1, None)(x) == 10


def test_constraints_are_infinite_outside():
    sets = penalties.Box(0, 1), penalties.Simplex(), penalties.L1Ball(), penalties.L2Ball()
    for constraint in (*sets, penalties.L1(0, nonnegative=True)):
        assert constraint([0.5, 0.5]) == 0 and constraint([-0.5, 1.5]) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.L1(-1), "strength must be finite and at least 0"),
        (lambda: penalties.GroupL2(np.nan, [0]), "strength"),
        (lambda: penalties.TreeNorm(np.inf, [-1]), "strength"),
        (lambda: penalties.L1("strong"), "strength must hold numbers"),
        (lambda: penalties.L1(1, [1, -1]), "weights"),
        (lambda: penalties.L1([1, 2])([1, 2]), "one number"),
        (lambda: penalties.L1(1, [1, 2, 3])([1, 2]), "weights has shape"),
        (lambda: penalties.ElasticNet(1, 1.5), "l1_ratio"),
        (lambda: penalties.GroupL2(1, [0, 1])([1, 2, 3]), "groups has shape"),
        (lambda: penalties.GroupL2(1, [0, 0], [1, 1])([1, 2]), "one value per group"),
        (lambda: penalties.TreeNorm(1, [1, 0]), "cycle"),
        (lambda: penalties.Box([0, 2], 1), "exceed"),
        (lambda: penalties.Box([0, 2], [[1], [1]]).prox([[1], [1]]), "exceed"),
        (lambda: penalties.Bounded(penalties.L1(1), 2, 1), "exceed"),
        (lambda: penalties.Bounded(penalties.MCP(1), 0), "takes L1, ElasticNet"),
        (lambda: penalties.MCP(1, 1.0), "gamma must be finite and greater than 1"),
        (lambda: penalties.SCAD(1, 2.0), "greater than 2"),
        (lambda: penalties.SCAD(1)([1j]), "real x"),
        (lambda: penalties.SLOPE(1, [1, 2]), "must not increase"),
        (lambda: penalties.SLOPE(1, [2, 1])([1, 2, 3]), "3 entries"),
        (lambda: penalties.TotalVariation(1, [1, 1])([1, 2]), "1 pairs"),
        (lambda: penalties.Simplex(-1), "total"),
        (lambda: penalties.Nuclear(1)([1, 2]), "matrices"),
        (lambda: penalties.PerLeaf({"a": 0.1}), "Penalty or None"),
        (lambda: penalties.PerLeaf({"a": None})({"b": 1.0}), "structure"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_dual_norm_without_a_closed_form_takes_a_list():
    # With t for the dual norm, ‖(3 − t/2, 4 − t/2)‖ = t/2.
    expected = 14 - 4 * 6**0.5
    assert_allclose(penalties.SparseGroup(1.0, 0.5, [0, 0]).dual_norm([3.0, 4.0]), expected)
