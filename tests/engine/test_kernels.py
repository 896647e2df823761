"""Each kernel and its JAX form against NumPy. Those of the matrices and models lie beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox import _engine, prox
from jaxprox._engine.operations import OPERATIONS
from jaxprox.linalg import as_matrix, design_of
from jaxprox.losses import Curvature, Point, multiplicity, pack, unpack
from jaxprox.losses._triangle import inverse, log_determinant
from jaxprox.models.extreme._select import top_k
from jaxprox.penalties import Face, Separable
from jaxprox.quadratic import CompactLBFGS, Goal, Gram, LowRank, Subproblem, Truncation, updated
from jaxprox.quadratic._columns import Columns
from jaxprox.quadratic._kronecker import Kronecker
from tests.reference import each_container, each_dtype, random_forest, sample, subtrees

FORESTS = {
    "shuffled": random_forest(40, np.random.default_rng(0)),
    "chain": np.arange(40) - 1,
    "reversed chain": np.append(np.arange(1, 40), -1),
    "roots": np.full(40, -1),
}


@pytest.mark.parametrize("parents", FORESTS.values(), ids=FORESTS)
def test_recurrences_in_a_forest(parents, each_form):
    gains, sources = np.random.default_rng(0).uniform(-1, 1, (2, 40, 3))
    forest, links = prox.Forest.from_parents(parents), parents[:, None] == np.arange(40)
    for k in range(3):
        system = np.eye(40) - gains[:, [k]] * links
        down, up = (np.linalg.solve(A, sources[:, k]) for A in (system, system.T))
        assert_allclose(forest.pass_down(gains, sources)[:, k], down)
        assert_allclose(forest.sum_up(gains, sources)[:, k], up)


@pytest.mark.parametrize("parents", FORESTS.values(), ids=FORESTS)
def test_the_tree_prox_shrinks_children_first(parents, each_form):
    rng = np.random.default_rng(0)
    batch, weights = rng.normal(size=(5, 40)), rng.uniform(0, 1, 40) * (np.arange(40) % 7 > 0)
    expected, norms = batch.copy(), np.empty((5, 40))
    for members in sorted(subtrees(parents), key=len):
        norm = norms[:, members[0]] = np.linalg.norm(expected[:, members], axis=1)
        expected[:, members] *= (1 - np.minimum(weights[members[0]] / (norm + 1e-99), 1))[:, None]
    found = jax.vmap(prox.tree, (0, None, None, None))(batch, 1.0, parents, weights)
    assert_allclose(found, expected, atol=1e-14)
    found = prox.subtree_norms(prox.Forest.from_parents(parents), weights[:, None], batch.T)
    assert_allclose(found, norms.T, atol=1e-14)


@pytest.mark.parametrize("parents", [[1, 2, 0, -1], [-1, 1, 0, 0], [-1, 0, 9, 0]])
def test_traced_parents_that_are_no_forest_give_nan(parents, each_form):
    assert np.isnan(jax.jit(prox.tree)(np.ones(4), 0.1, np.array(parents))).all()


PLACES = np.arange(300)
SIGNALS = {
    "noise": np.random.default_rng(0).normal(size=300),
    "ties": np.random.default_rng(0).integers(0, 3, 300).astype(float),
    "growing zigzag": PLACES * (-1.0) ** PLACES / 50,
    "late spike": np.append(-PLACES[1:] / 100, 900),
    "constant": np.full(300, 0.1),
}


@pytest.mark.parametrize("x", SIGNALS.values(), ids=SIGNALS)
def test_pieces_along_a_chain(x, each_form):
    for scale in (0.01, 1, 30):
        t = scale * np.random.default_rng(1).uniform(0, 1, 299) * (PLACES[1:] % 50 > 0)
        v = np.asarray(prox.total_variation(x, t))
        pulls, jumps = np.cumsum(v - x), np.diff(v)
        assert np.all(np.abs(pulls) <= np.append(t, 0) + 1e-9)
        assert_allclose(pulls[:-1] * jumps, t * np.abs(jumps), atol=1e-7)

        t, order = -np.sort(-np.append(t, 0)), np.argsort(-np.abs(x))
        pooled = scipy.optimize.isotonic_regression(np.abs(x)[order] - t, increasing=False).x
        assert_allclose(np.abs(prox.slope(x, t))[order], pooled.clip(0), atol=1e-10)


def shuffled_blocks():
    rng = np.random.default_rng(0)
    blocks = [np.atleast_2d(np.cov(rng.normal(size=(p, 2 * p + 3)))) for p in (1, 70, 3, 6)]
    order = rng.permutation(80)
    return scipy.linalg.block_diag(*blocks)[order][:, order]


def test_the_determinant_and_the_inverse(each_form):
    A = shuffled_blocks()
    assert_allclose(log_determinant(pack(A)), np.linalg.slogdet(A)[1])
    assert_allclose(unpack(inverse(pack(A))), np.linalg.inv(A), atol=1e-10)
    indefinite = pack(A - np.eye(80))
    assert np.isnan(log_determinant(indefinite)) and np.isnan(inverse(indefinite)).any()


@pytest.mark.parametrize("density", [0.003, 0.02, 0.2])
def test_the_determinant_and_the_inverse_of_a_sparse_matrix(density, each_form):
    rng = np.random.default_rng(0)
    A = np.tril(rng.normal(size=(330, 330)) * (rng.random((330, 330)) < density), -1)
    A += A.T
    least, eye = np.linalg.eigvalsh(A)[0], np.eye(330)
    assert np.isnan(log_determinant(pack(A - (least + 0.01) * eye)))
    A -= (least - 0.01) * eye
    assert_allclose(log_determinant(pack(A)), np.linalg.slogdet(A)[1])
    assert_allclose(unpack(inverse(pack(A))), np.linalg.inv(A), atol=1e-10)


def test_products_with_a_kronecker_hessian(each_form):
    W, rng = shuffled_blocks(), np.random.default_rng(0)
    wanted = rng.random(80 * 81 // 2) < 0.3
    v = rng.normal(size=wanted.size) * wanted
    expected = wanted * multiplicity(80) * pack(W @ unpack(v) @ W)
    model = Kronecker.of(inverse(pack(W)), pack(W), wanted)
    assert_allclose(model.matvec(v), expected, atol=1e-10)


def model_and_hessian(kind, wanted):
    """A model over 300 coordinates, and its Hessian as a matrix."""
    rng = np.random.default_rng(0)
    if kind == "kronecker":
        W, counts = np.cov(rng.normal(size=(24, 200))), multiplicity(24)
        H = jax.vmap(lambda v: counts * pack(W @ unpack(v) @ W))(np.eye(300))
        return Kronecker.of(inverse(pack(W)), pack(W), wanted), H
    X, w = sample(120, 300)[0] + (kind == "dense"), rng.random(120) / 60
    centred = X - w @ X / w.sum()
    H = centred.T @ (w[:, None] * centred)
    if kind == "gram":
        return Gram(H, 300), H
    X = design_of(as_matrix(scipy.sparse.csc_array(X) if kind == "sparse" else X))
    return Columns(X, Curvature(w, True), wanted, may_store=kind == "dense"), H


def terms_on(wanted, groups=False):
    options = {"groups": np.arange(300) // 4, "group_weight": 0.1} if groups else {"upper": 0.6}
    return Separable.of(np.zeros(300), l1=0.2, l2=0.05, **options).only(wanted)


WANTED = np.arange(300) // 4 % 5 == 0


@pytest.mark.parametrize(
    ("kind", "groups"),
    [(kind, False) for kind in ("gram", "dense", "sparse", "kronecker")]
    + [("gram", True), ("sparse", True)],
)
def test_a_model_is_minimised(kind, groups, each_form):
    (model, H), penalty = model_and_hessian(kind, WANTED), terms_on(WANTED, groups)
    centre, gradient = 0.1 * WANTED, np.random.default_rng(1).normal(size=300) / 2
    problem = Subproblem(model, penalty, centre, gradient)
    x, products = jax.jit(Subproblem.minimize)(problem, Goal(1e-14))
    assert 0 < np.count_nonzero(x) < WANTED.sum()
    assert_allclose(penalty.prox(x - gradient - H @ (x - centre), np.ones(())), x, atol=1e-5)
    if products is not None:
        assert_allclose(products, model.X.matvec(x), atol=1e-12)


@pytest.mark.parametrize("groups", [False, True])
def test_a_low_rank_model_is_minimised_on_its_working_set(groups, each_form):
    rng, pairs, history = np.random.default_rng(0), CompactLBFGS.identity(300, 3), []
    for step in rng.normal(size=(3, 300)) * WANTED:
        change = step * rng.uniform(0.5, 2, 300) + rng.normal(size=300) * ~WANTED
        pairs = updated(pairs, step, change, WANTED)
        history.append((step, change))
    H = np.eye(300) * (change[WANTED] @ change[WANTED]) / (step @ change)
    for s, y in history:
        H += np.outer(y, y) / (s @ y) - np.outer(H @ s, H @ s) / (s @ H @ s)
    model = LowRank.of(pairs)._replace(visited=WANTED, seed=np.uint32(1))
    centre, gradient = 0.1 * WANTED, rng.normal(size=300) / 2
    penalty, point = terms_on(np.ones(300, bool), groups), Point(centre, 0.0, gradient)
    x, predicted = jax.jit(LowRank.descend)(model, penalty, point, Goal(1e-14), np.int32(500))
    slope = gradient + H @ (x - centre)
    assert 0 < np.count_nonzero(x) < WANTED.sum()
    assert_allclose(penalty.only(WANTED).prox(x - slope, np.ones(())), x, atol=1e-5)
    assert_allclose(predicted, (gradient + slope) @ (x - centre) / 2 + penalty.change(centre, x))


@pytest.mark.parametrize("kind", ["gram", "dense", "sparse"])
def test_newton_steps_on_a_face(kind, each_form):
    (model, H), penalty = model_and_hessian(kind, WANTED), terms_on(WANTED, groups=True)
    x, rhs = np.random.default_rng(1).normal(size=(2, 300)) * WANTED
    problem, face = Subproblem(model, penalty, x, rhs), Face.at(penalty, x)
    system = (H + jax.vmap(face.hessian)(np.eye(300)))[WANTED][:, WANTED]
    exact = np.zeros(300)
    exact[WANTED] = np.linalg.solve(system, rhs[WANTED])

    def step(**limits):
        return np.asarray(problem.newton_step(face, rhs, Truncation(0.0, **limits)))

    def farsa(**limits):
        unlimited = {"residual": 0.0, "crossings": 1e9, "radius": np.inf}
        return step(steps=500, residual_if_crossing=0.0, **unlimited | limits)

    first = step(steps=1)
    assert_allclose(step(steps=500, size=1e-24), exact, atol=1e-9)
    assert_allclose(farsa(radius=1e-9), first)
    assert_allclose(farsa(crossings=1.0), first)
    assert np.abs(first - exact).max() > 1e-3
    error = (problem.solve(face, rhs, np.zeros(())) - exact)[WANTED]
    assert error @ system @ error < 1e-2 * (exact @ rhs)


@each_container
@pytest.mark.parametrize("kind", ["Squared", "Huber", "Poisson", "Logistic", "SquaredHinge"])
def test_a_sweep_visits_each_coordinate_in_turn(kind, container, each_form):
    X, y = sample(30, 6, kind=kind)
    loss, x = getattr(jp.losses, kind)(container(X), np.minimum(y, 2)), np.zeros(6)
    problem, solver = jp.Problem(loss, jp.penalties.L1(0.02)), jp.solvers.CoordinateDescent
    options = {"curvature": "local" if kind == "Poisson" else "bound", "order": "cyclic"}
    bound = {"Logistic": 0.25, "SquaredHinge": 2}.get(kind, 1)
    for j, curvature in enumerate(bound * np.mean(X**2, axis=0)):
        slope = jax.grad(lambda z: loss.row_losses(z).mean())(X @ x) @ X[:, j]
        x[j] = prox.l1(x[j] - slope / curvature, 0.02 / curvature)
    state = solver(**options).step(problem, solver(**options).init(problem))
    assert_allclose(state.x, x, atol=1e-12)


@each_dtype
@pytest.mark.parametrize("k", [1, 7, 200])
def test_the_largest_scores(k, dtype, each_form):
    scores = np.random.default_rng(0).integers(0, 50, (3, 200)).astype(dtype)
    scores[0, :150] = -np.inf
    places = jax.vmap(lambda row: top_k(row, k)[1])(scores)
    assert_array_equal(places, np.argsort(-scores, axis=1, kind="stable")[:, :k])


def test_a_kernel_is_one_call_on_a_cpu_and_none_elsewhere(engine):
    denoise = jax.jit(jax.vmap(jax.vmap(prox.total_variation, (0, None)), (None, 0)))
    x, t = np.random.default_rng(0).normal(size=(3, 20)), np.array([0.1, 0.5])
    assert denoise.lower(x, t).as_text().count("@jaxprox_fused_jumps") == 1
    assert_allclose(denoise(x, t)[1, 2], prox.total_variation(x[2], 0.5))
    exported = jax.export.export(denoise)(x, t)
    assert "@jaxprox" not in exported.mlir_module()
    assert_allclose(exported.call(x, t), denoise(x, t))


def test_a_bad_call_is_an_error_and_no_crash(engine):
    X = design_of(as_matrix(scipy.sparse.eye_array(3)))
    for product in (
        X._replace(indices=X.indices + 3).matvec,
        X._replace(starts=X.starts << 9).rmatvec,
    ):
        with pytest.raises(jax.errors.JaxRuntimeError, match="out of range"):
            product(jnp.ones(3)).block_until_ready()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": np.ones(2)}, r"t has shape \(2,\), not \[n\] = \(3,\)"),
        ({"values": 1.0}, "values has shape"),
        ({"t": np.ones(3, complex)}, "t must be of type float"),
        ({"t": None}, "needs the argument t"),
        ({"step": 1.0}, "has no argument step"),
    ],
)
def test_an_error_names_the_argument(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        _engine.call("fused_jumps", **{"values": np.ones(3), "t": np.ones(3)} | changes)


def test_the_engine_finds_and_checks_its_arguments_by_name(engine, monkeypatch):
    values, t = np.array([3.0, 0.0, 0.1]), np.array([1.0, 1.0, 0.0])
    monkeypatch.setitem(
        OPERATIONS, "fused_jumps", ("t: float[m], values: float[n]", "jumps: float[n]")
    )
    assert _engine.call("fused_jumps", values=values, t=t).tolist() == [-1, 0, 0]
    with pytest.raises(jax.errors.JaxRuntimeError, match="fused_jumps: t has 2 entries, not 3"):
        _engine.call("fused_jumps", values=values, t=t[:2]).block_until_ready()


def test_sweeps_keep_the_digits_of_huge_counts(engine):
    X, noise = np.split(np.random.default_rng(0).normal(size=(30, 5)), [4], axis=1)
    z = X @ [1, -1, 0.5, 0] + noise[:, 0] / 10
    loss = jp.losses.Poisson(X, 1e15 * np.exp(1e-12 * z), fit_intercept=True)
    solver = jp.solvers.CoordinateDescent()
    fit = jp.minimize(loss, jp.penalties.L1(10.0), solver=solver, max_steps=100)
    # So small an effect is that of least squares on the logarithms.
    expected = jp.minimize(jp.losses.Squared(X, z, fit_intercept=True), jp.penalties.L1(0.01))
    assert_allclose(1e12 * fit.x, expected.x, atol=2e-3)
