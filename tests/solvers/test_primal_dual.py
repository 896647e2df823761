"""Problems whose penalty has no prox."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import jaxprox as jp
from jaxprox import Status, linalg, losses, penalties
from jaxprox.penalties import L1, Box, Composed, FromProx, LinearConstraint, TotalVariation
from tests.reference import PROMISE, build, each_dtype, lasso_optimum, mean_loss, sample, solve
from tests.sums import SIZE, SPLIT, error_of, random_kinds, sum_pair, variation

X, Y = sample(30, SIZE)
LOSS = losses.Squared(X, Y)


def check_against_cvxpy(kinds, seed, dtype):
    kind, v = ("Squared", "Logistic", "Huber")[seed % 3], cp.Variable(SIZE)
    (X, y), intercept = sample(60, SIZE, seed, kind), cp.Variable() if seed % 2 else cp.Constant(0)
    penalty, value, constraints = sum_pair(kinds, v, np.random.default_rng(seed), 0.03)
    objective = mean_loss(kind, X @ v + intercept, y) + value
    optimum, loss = (
        solve(objective, constraints),
        build(kind, X.astype(dtype), y, fit_intercept=seed % 2),
    )
    fit = jax.jit(jp.minimize)(loss, penalty)
    if seed % 2:
        intercept.value = float(loss.intercept(fit.x))
    assert fit.converged and fit.x.dtype == dtype
    assert max(error_of(fit.x, v, objective, constraints, optimum)) < PROMISE[dtype]
    np.testing.assert_allclose(
        [fit.value, jax.jit(jp.Problem.__call__)(jp.Problem(loss, penalty), fit.x)],
        optimum,
        PROMISE[dtype],
    )


@pytest.mark.sampled(2)
@each_dtype
@pytest.mark.parametrize("kind", SPLIT)
def test_each_piece_against_cvxpy(kind, dtype):
    check_against_cvxpy([kind], SPLIT.index(kind), dtype)


@pytest.mark.slow
@pytest.mark.sampled(2)
@each_dtype
@pytest.mark.parametrize("seed", range(6))
def test_random_sums_against_cvxpy(seed, dtype):
    check_against_cvxpy(random_kinds(seed), seed, dtype)


def planted(seed, dtype):
    """A problem built around its solution, in wild units, with free and repeated columns."""
    rng = np.random.default_rng(seed)
    units, size, level = (
        10 ** (rng.uniform(0, 3) * rng.uniform(-1, 1, SIZE)),
        *10 ** rng.uniform(-3, 3, 2),
    )
    A = rng.normal(size=(30, SIZE)) + 10 ** rng.uniform(-1, 1.5) * rng.normal(size=(30, 1))
    K, C = rng.normal(size=(14, SIZE)) * (rng.random((14, SIZE)) < 0.3), rng.normal(size=(3, SIZE))
    K *= 10 ** (seed % 3 * rng.uniform(-1, 1, (14, 1)))
    A, K, C = ((M * units ** (M is A or seed % 2)).astype(dtype).astype(float) for M in (A, K, C))
    x, kinks = size * rng.normal(size=SIZE) / units, rng.random(14) < 0.5
    offset, strength = K @ x - ~kinks * size * rng.normal(size=14), level * size
    duals = np.where(kinks, rng.uniform(-1, 1, 14), np.sign(K @ x - offset))
    prices = strength * rng.normal(size=3) * [1, 1, 0]
    lower, upper = C @ x - size * (prices >= 0), C @ x + size * (prices <= 0)
    pull = strength * duals @ K + prices @ C
    y = A @ x + np.linalg.lstsq((A / units).T, 30 * pull / units)[0]

    def objective(x):
        violation = np.maximum(C @ x - upper, lower - C @ x).clip(0)
        return np.mean((A @ x - y) ** 2) / 2 + strength * abs(K @ x - offset).sum(), violation

    penalty = Composed(L1(strength), K, offset) + LinearConstraint(C, lower, upper)
    return losses.Squared(A.astype(dtype), y), penalty, objective, x, C


@pytest.mark.slow
@pytest.mark.optimized
@each_dtype
def test_no_false_converged(dtype):
    converged = 0
    for seed in range(90):
        loss, penalty, objective, best, C = planted(seed, dtype)
        with warnings.catch_warnings(action="ignore"):
            fit = jp.minimize(loss, penalty, max_steps=3000)
        assert fit.status != Status.INFEASIBLE, seed
        if fit.converged:
            (value, violation), converged = objective(x := np.asarray(fit.x, float)), converged + 1
            assert abs(value / objective(best)[0] - 1) <= PROMISE[dtype], seed
            assert (violation <= PROMISE[dtype] * (abs(C) @ abs(x))).all(), seed
    assert converged >= 87


@pytest.mark.parametrize("constant", [0.0, 1e7])
def test_a_constant_in_a_function_hides_nothing(constant):
    v, penalty = cp.Variable(SIZE), LinearConstraint(jnp.diff, 0)
    optimum = solve(mean_loss("Squared", X @ v, Y), [cp.diff(v) >= 0])
    fit = jp.minimize(lambda x: jnp.mean((X @ x - Y) ** 2) / 2 + constant, penalty, np.zeros(SIZE))
    assert fit.converged and abs(LOSS(fit.x) / optimum - 1) < 1e-6


def test_no_loss_and_a_map_of_a_pytree():
    rng = np.random.default_rng(0)
    low, spikes = np.outer(*rng.normal(size=(2, 20))), 5.0 * (rng.random((20, 20)) < 0.04)
    parts = {"low": penalties.Nuclear(1.0), "sparse": L1(0.25)}
    penalty = parts + LinearConstraint(lambda x: x["low"] + x["sparse"], low + spikes, low + spikes)
    fit = jp.minimize(None, penalty, dict.fromkeys(parts, np.zeros((20, 20))))
    assert fit.converged and np.array_equal(fit.x["sparse"] != 0, spikes != 0)
    np.testing.assert_allclose(fit.x["low"], low, atol=1e-4)


def test_complex_basis_pursuit():
    rng, x = np.random.default_rng(0), np.zeros(32, complex)
    x[[3, 20]], rows = [1 + 2j, -1j], rng.choice(32, 14, False)
    measured = np.fft.fft(x)[rows]
    equations = LinearConstraint(lambda x: jnp.fft.fft(x)[rows], measured, measured)
    fit = jp.minimize(None, L1(1.0) + equations, 0 * x)
    assert fit.converged and np.allclose(fit.x, x, atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
def test_an_image_from_complex_data(is_complex):
    rng, v = np.random.default_rng(0), cp.Variable((4, 5), complex=is_complex)
    mask, y = rng.random((4, 5)) < 0.7, rng.normal(size=(4, 5)) + 1j * rng.normal(size=(4, 5))
    fourier = linalg.LinearOperator(jnp.fft.fft2, ((4, 5), (4, 5)))
    left, right = (np.fft.fft(np.eye(n)) for n in (4, 5))
    squares = cp.sum_squares(cp.multiply(mask, left @ v @ right - y)) / (2 * mask.sum())
    optimum = solve(squares + 0.05 * variation(v, False))
    loss, start = losses.Squared(fourier, y, sample_weight=mask), None if is_complex else 0 * y.real
    fit = jp.minimize(loss, TotalVariation(0.05, axes=(0, 1)), start)
    assert fit.converged and fit.x.shape == (4, 5) and jnp.iscomplexobj(fit.x) == is_complex
    np.testing.assert_allclose(fit.value, optimum, 1e-6)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_long_trend_filter(as_matrix):
    rng, v = np.random.default_rng(0), cp.Variable(1000)
    y = abs(np.linspace(-1, 2, 1000)) + 0.3 * rng.normal(size=1000)
    optimum = solve(cp.sum_squares(v - y) / 2000 + 0.1 * cp.norm1(cp.diff(v, 2)))
    K = (
        scipy.sparse.csr_array(np.diff(np.eye(1000), 2, axis=0))
        if as_matrix
        else lambda x: jnp.diff(x, 2)
    )
    fit = jp.minimize(losses.Squared(scipy.sparse.eye_array(1000), y), Composed(L1(0.1), K))
    assert fit.converged and fit.num_steps < 300 and abs(fit.value / optimum - 1) < 1e-6


def test_the_dual_of_a_kernel_svm():
    points, labels = sample(80, 3, kind="Logistic")
    kernel, signs = rbf_kernel(points + 0.01 * np.arange(80)[:, None]), 2.0 * labels - 1
    model, expected = SVC(kernel="precomputed", tol=1e-9).fit(kernel, signs), np.zeros(80)
    expected[model.support_] = abs(model.dual_coef_[0])

    def value(total):
        dual = Box(0, 1) + LinearConstraint(signs, total, total)
        fit = jp.minimize(
            lambda a: (signs * a) @ kernel @ (signs * a) / 2 - a.sum(), dual, 0 * signs, tol=1e-12
        )
        return fit.value, fit.x

    price, found = jax.grad(value, has_aux=True)(0.0)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(-price, model.intercept_[0], atol=1e-4)


def test_overlapping_groups_have_exact_zeros():
    groups = np.arange(0, 10, 2)[:, None] + np.arange(4)
    x = jp.minimize(LOSS, penalties.OverlappingGroups(0.2, groups)).x
    assert (x[:2] != 0).all() and (x[4:] == 0).all()


@each_dtype
@pytest.mark.parametrize(
    "penalty",
    [
        Box(0, 1) + LinearConstraint(np.ones(SIZE), 13, 13),
        LinearConstraint(np.ones((2, SIZE)), [0, 1], [0, 1]) + L1(0.1),
        penalties.Simplex() + LinearConstraint(np.eye(SIZE), 0.1),
    ],
)
def test_contradictions_have_a_status(penalty, dtype):
    with pytest.warns(jp.ConvergenceWarning, match="No point meets"):
        fit = jp.minimize(losses.Squared(X.astype(dtype), Y), penalty)
    assert fit.status == Status.INFEASIBLE and not fit.converged and fit.num_steps < 1000


def fit_of(kind, t, **options):
    """`t` moves the data, the map, the strength and the bounds."""
    K = np.random.default_rng(0).normal(size=(4, SIZE)) + t * np.eye(4, SIZE)
    image = TotalVariation(0.05 + t / 9, axes=(0, 1), isotropic=kind == "isotropic")
    penalty = {
        "matrix": Composed(L1(0.1 + t), K, t) + L1(0.02),
        "closure": LinearConstraint(lambda x: K @ x, t - 0.2, 0.1 - t) + Box(-0.1, 0.7 + t),
        "plane": LinearConstraint(K[0], t, t) + penalties.GroupL2(0.1 + t, np.arange(SIZE) // 2),
        "groups": penalties.OverlappingGroups(0.1 + t, np.arange(0, 10, 2)[:, None] + np.arange(4)),
        "counts": Composed(penalties.KullbackLeibler(jnp.arange(1, 5) + t), K, -1) + L1(0.1),
        "dag": penalties.TreeNorm(0.05 + t, [[], [0], *[[k, k + 1] for k in range(10)]]),
        "tree": penalties.TreeNorm(0.05 + t, np.arange(-1, 11) // 2, norm="linf"),
        "fused": L1(0.02 + t) + TotalVariation(0.05 - t),
    }.get(kind) or Composed(image, lambda x: x.reshape(3, 4))
    loss = losses.Squared(X, Y + t * X[:, 0] ** 2, fit_intercept=kind == "matrix")
    fit = jp.minimize(loss, penalty, **{"tol": 1e-13} | options)
    return jnp.stack([jnp.cos(np.arange(SIZE)) @ fit.x, fit.value])


SLOW = "plane", "groups", "counts", "dag", "tree", "fused", "isotropic"


@pytest.mark.parametrize(
    "kind", ["matrix", "closure", "image", *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)]
)
def test_derivatives_match_finite_differences(kind):
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda t, w: w @ fit_of(kind, t))))(
        jnp.array([0, 0, 1e-4, -1e-4, 1e-4, -1e-4]), np.eye(2)[[0, 1, 0, 0, 1, 1]]
    )
    np.testing.assert_allclose(found[1][:2], (found[0][2::2] - found[0][3::2]) / 2e-4, 1e-3, 1e-5)


@pytest.mark.slow
def test_second_derivatives():
    slope = jax.jacfwd(lambda t: fit_of("groups", t))
    first, second = jax.jit(jax.vmap(lambda t: jax.jvp(slope, (t,), (1.0,))))(
        jnp.array([0, 1e-4, -1e-4])
    )
    np.testing.assert_allclose(second[0], (first[1] - first[2]) / 2e-4, 1e-2)


@pytest.mark.slow
def test_the_derivative_of_a_few_steps():
    def steps(t):
        return fit_of("matrix", t, max_steps=2, derivative="unrolled")[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(steps)))(jnp.array([0, 1e-7, -1e-7]))
    np.testing.assert_allclose(slopes[0], (values[1] - values[2]) / 2e-7, 1e-4)


def test_paths_and_batches_agree(each_platform):
    penalty = Composed(L1(1.0), jnp.diff) + penalties.OverlappingGroups(
        0.1, [range(7), range(5, 12)]
    )
    fits = jp.path(LOSS, penalty, num_strengths=6)

    def single(t):
        groups = penalties.OverlappingGroups(0.1 * t, [range(7), range(5, 12)])
        return jp.minimize(LOSS, Composed(L1(t), jnp.diff) + groups)

    singles = jax.vmap(single)(fits.strengths)
    assert fits.converged.all() and singles.converged.all()
    assert abs(fits.x[0]).max() < 1e-6 < abs(fits.x[-2]).max()
    np.testing.assert_allclose(fits.value, singles.value, 2e-6)


@pytest.mark.slow
def test_cross_validation_of_a_zero_sum_lasso_and_a_trend():
    for penalty in L1(1.0) + LinearConstraint(np.ones(SIZE), 0, 0), Composed(L1(1.0), jnp.diff):
        found = jp.cross_validate(LOSS, penalty, folds=3, num_strengths=8)
        assert found.converged and np.ptp(found.path.x[0]) < 1e-5 < np.ptp(found.path.x[2])


def test_a_loop_of_steps():
    problem, solver = (
        jp.Problem(LOSS, Composed(L1(0.1), lambda x: x[::-1])),
        jp.solvers.PrimalDual(),
    )
    state = jax.lax.fori_loop(0, 300, lambda _, at: solver.step(problem, at), solver.init(problem))
    np.testing.assert_allclose(problem(state.x), lasso_optimum(X, Y, 0.1), 1e-9)


def test_a_loss_that_is_undefined_outside_the_box():
    v, counts = cp.Variable(6), np.array([3.0, 0, 1, 8, 0, 2])
    optimum = solve(cp.sum(v) - counts @ cp.log(v + 1e-3) + 0.3 * cp.norm1(cp.diff(v, 2)), [v >= 0])
    penalty = Box(0) + Composed(L1(0.3), lambda x: jnp.diff(x, 2))
    fit = jp.minimize(lambda x: x.sum() - counts @ jnp.log(x + 1e-3), penalty, np.ones(6))
    assert fit.converged and abs(fit.value / optimum - 1) < 1e-6


def test_a_denoiser_stops_at_its_fixed_point():
    W = 0.6 * np.eye(SIZE) + 0.3 * np.eye(SIZE, k=1)
    solver, H = jp.solvers.FISTA(lipschitz=4.0, accelerate=False), X.T @ X / 30

    def solved(scale):
        return jp.minimize(LOSS, FromProx(lambda x, step: scale * W @ x), solver=solver)

    fit = solved(1.0)
    expected = np.linalg.solve(np.eye(SIZE) - W + W @ H / 4, W @ X.T @ Y / 120)
    assert fit.converged and np.allclose(fit.x, expected, atol=1e-6)
    assert np.isnan(jax.grad(lambda scale: solved(scale).x[0])(1.0))  # it is no prox


@pytest.mark.parametrize("kind", ["value", "none", "composed"])
def test_a_prox_of_your_own(kind):
    def value(strength):
        own = FromProx(
            lambda x, step: jp.prox.l1(x, step * strength),
            (lambda x: strength * abs(x).sum()) if kind == "value" else None,
        )
        fit = jp.minimize(LOSS, Composed(own, jnp.flip) if kind == "composed" else own)
        return fit.x[0], fit

    expected = jax.value_and_grad(lambda t: jp.minimize(LOSS, L1(t), tol=1e-12).x[0])(0.1)
    (first, fit), slope = jax.value_and_grad(value, has_aux=True)(0.1)
    assert fit.converged and np.allclose([first, slope], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("penalty", "solver", "message"),
    [
        (Composed(L1(1.0), jnp.diff), jp.solvers.FISTA(), "PrimalDual"),
        (Composed(L1(1.0), jnp.abs), None, "has to be linear"),
        (Composed(penalties.MCP(1.0), jnp.diff), None, "convex"),
        (FromProx(lambda x, step: x), jp.solvers.LHAC(), "needs the value"),
    ],
)
def test_unsuitable_problems_are_refused(penalty, solver, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jp.minimize(LOSS, penalty, solver=solver)
