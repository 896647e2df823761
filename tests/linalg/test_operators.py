"""Matrix-free operators, and the transposes that users give them."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxprox as jp
from jaxprox.linalg import LinearOperator
from jaxprox.losses import Squared
from jaxprox.penalties import L1
from tests.closeness import assert_allclose
from tests.reference import solve

rng = np.random.default_rng(0)
A, b = rng.normal(size=(8, 5, 2)) @ [1, 1j], rng.normal(size=(8, 2)) @ [1, 1j]


def on_the_host(matrix, transposed, calls=None):
    def product(M):
        def multiply(v):
            assert v.dtype == M.dtype
            if calls is not None:
                calls.append(M.shape)
            return M @ np.asarray(v)

        like = jax.ShapeDtypeStruct(M.shape[:1], M.dtype)
        return lambda v: jax.pure_callback(multiply, like, v, vmap_method="sequential")

    return LinearOperator(
        product(matrix), matrix.shape, rmatvec=product(transposed), dtype=matrix.dtype
    )


WRONG = {
    "halved": lambda: LinearOperator(lambda v: v, (1, 1), rmatvec=lambda r: r / 2),
    "not transposed": lambda: LinearOperator(jnp.cumsum, (9, 9), rmatvec=jnp.cumsum),
    "one entry": lambda: LinearOperator(
        lambda v: v, (10**4, 10**4), rmatvec=lambda r: r.at[-1].set(0), dtype=np.float32
    ),
    "affine": lambda: LinearOperator(lambda v: v + 1, (3, 3)),
    "half conjugated": lambda: on_the_host(A, np.r_[A.T[:2], A.T[2:].conj()]),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_adjoint_is_an_error(name):
    X = WRONG[name]()
    with pytest.raises(ValueError, match="dot-product test"):
        jp.minimize(Squared(X, np.full(X.shape[0], 3.0)), L1(1.0))


def test_a_wrong_adjoint_is_a_status_under_a_trace():
    @jax.jit
    def fit(factor):
        X = LinearOperator(lambda v: v, (1, 1), rmatvec=lambda r: factor * r)
        return jp.minimize(Squared(X, [3.0]), L1(1.0))

    assert fit(0.5).status == jp.Status.INVALID_INPUT
    assert fit(1.0).converged
    assert_allclose(fit(1.0).x, [2.0])


def test_rounding_does_not_fail_a_right_adjoint():
    n = 10**6
    X = LinearOperator(
        jnp.cumsum, (n, n), rmatvec=lambda r: jnp.cumsum(r[::-1])[::-1], dtype=np.float32
    )
    assert Squared(X, np.ones(n))(np.zeros(n, np.float32)) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("matrix", "transposed", "y"),
    [(A.real, A.real.T, b.real), (A.real, A.real.T, b), (A, A.conj().T, b), (A, A.T, b)],
    ids=["real", "complex targets", "conjugate transpose", "transpose"],
)
@pytest.mark.sampled(2)
def test_callbacks_are_solved_and_differentiated(matrix, transposed, y):
    X, v = on_the_host(matrix, transposed), cp.Variable(5, complex=np.iscomplexobj(y))

    @jax.jit
    @jax.value_and_grad
    def size(inputs):
        fit = jp.minimize(Squared(X, y + inputs[0] * y[::-1]), L1(inputs[1]), tol=1e-13)
        return jnp.sum(jnp.abs(fit.x - 1) ** 2)

    at = np.array([0.0, 0.1])
    solve(cp.sum_squares(cp.abs(matrix @ v - y)) / 16 + 0.1 * cp.norm1(v))
    differences = [(size(at + h)[0] - size(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(size(at)[0], np.sum(abs(v.value - 1) ** 2), 1e-4)
    assert_allclose(size(at)[1], differences, 1e-3)


def test_a_product_calls_only_its_own_function():
    calls = []
    X = on_the_host(A.real, A.real.T, calls)
    assert_allclose(jax.jit(X.matvec)(np.ones(5)), A.real.sum(axis=1))
    assert calls == [(8, 5)]
    assert_allclose(jax.jit(jax.grad(lambda x: X.matvec(x).sum()))(np.ones(5)), A.real.sum(axis=0))
    assert calls == [(8, 5), (5, 8)]


def test_second_derivatives_reach_the_arrays_of_both_products():
    def value(wrap, t):
        M = A.real + t[5] * A.imag
        return Squared(wrap(M), b.real)(t[:5])

    def operator(M):
        return LinearOperator(lambda v: M @ v, M.shape, rmatvec=lambda r: r @ M)

    hessian = jax.jit(jax.hessian(value, 1), static_argnums=0)
    assert_allclose(hessian(operator, np.ones(6)), hessian(jnp.asarray, np.ones(6)))


def test_each_device_may_have_an_operator_of_its_own():
    def fit(M):
        X = LinearOperator(lambda v: M[0] @ v, (8, 5), rmatvec=lambda r: r @ M[0])
        return jp.minimize(Squared(X, b.real), L1(0.1), solver=jp.solvers.FISTA()).value[None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:2], ("a",)), PartitionSpec("a")
    both = np.stack([A.real, A.imag])
    values = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=split, out_specs=split))(both)
    assert_allclose(values, [jp.minimize(Squared(M, b.real), L1(0.1)).value for M in both], 1e-6)


def test_a_real_start_keeps_x_real():
    fit = jp.minimize(Squared([[1.0]], [1 + 1j]), L1(0.1), np.zeros(1), solver=jp.solvers.FISTA())
    assert fit.x.dtype == np.float64 and fit.converged
    assert_allclose(fit.x, [0.9], 1e-6)


@pytest.mark.parametrize("kind", [float, complex])
def test_complex_data_has_a_gap(kind):
    v, c = cp.Variable(5, complex=kind is complex), cp.Variable(complex=True)
    optimum = solve(cp.sum_squares(cp.abs(A @ v + c - b)) / 16 + 0.1 * cp.norm1(v))
    fit = jp.minimize(Squared(A, b, fit_intercept=True), L1(0.1), np.zeros(5, kind), history=True)
    values, gaps = (
        np.asarray(a)[: fit.num_steps + 1] for a in (fit.history.value, fit.history.gap)
    )
    assert fit.x.dtype == kind and fit.converged and fit.gap < 1e-6 * optimum
    assert_allclose(fit.value, optimum, 1e-6)
    assert (values - gaps <= optimum + 1e-8).all()


@jax.custom_vjp
def times(v):
    return A.real.astype(v.dtype) @ v


times.defvjp(lambda v: (times.fun(v), None), lambda _, r: (r @ A.real.astype(r.dtype),))


def precisions(function, *args):
    lines = jax.jit(function).trace(*args).lower(lowering_platforms=("tpu",)).as_text().splitlines()
    return {"HIGHEST" in line for line in lines if "dot_general" in line or "convolution" in line}


@pytest.mark.parametrize("product", [times, lambda v: jnp.convolve(v, np.ones(4, v.dtype))])
@pytest.mark.parametrize("form", ["callable", "operator"])
def test_products_in_a_function_of_the_user_have_full_precision(form, product):
    def fit(y):
        X = LinearOperator(product, (8, 5), dtype=y.dtype)
        loss = Squared(X, y) if form == "operator" else lambda x: jnp.sum((product(x) - y) ** 2)
        return jp.minimize(loss, L1(0.1), jnp.zeros(5, y.dtype), solver=jp.solvers.FISTA()).x

    y = np.float32(b.real)
    assert precisions(fit, y) == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert False in precisions(fit, y)


def _mixed(x, left, right):
    return left @ x @ right


@pytest.mark.parametrize("own_transpose", [False, True])
def test_the_algebra_of_operators_on_images(own_transpose):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3)), rng.normal(size=(4, 5))
    rmatvec = (lambda r, left, right: left.T @ r @ right.T) if own_transpose else None
    A = jp.linalg.LinearOperator(_mixed, ((2, 5), (3, 4)), rmatvec=rmatvec, args=(left, right))
    flip = jp.linalg.LinearOperator(jnp.flip, ((3, 4), (3, 4)))
    M, x, r = np.kron(left, right.T), rng.normal(size=(3, 4)), (1 + 2j) * rng.normal(size=(2, 5))
    whole = np.float64(2) * (A.H @ A) - flip / 4 + flip.T * 1j
    expected = 2 * M.conj().T @ M + (1j - 0.25) * np.eye(12)[::-1]
    np.testing.assert_allclose(jax.jit(lambda B: B @ x)(whole).ravel(), expected @ x.ravel())
    np.testing.assert_allclose((A.T @ r).ravel(), M.T @ r.ravel())
    assert A.H.shape == ((3, 4), (2, 5))
    with pytest.raises(ValueError, match="do not compose"):
        flip @ A


@pytest.mark.parametrize("kind", ["Squared", "Poisson"])
def test_each_entry_of_an_image_is_a_sample(kind):
    rng = np.random.default_rng(0)
    left, right, y = rng.normal(size=(4, 2)), rng.normal(size=(3, 5)), rng.poisson(2, (4, 5))
    A = pickle.loads(
        pickle.dumps(-jp.linalg.LinearOperator(_mixed, ((4, 5), (2, 3)), args=(-left, right)))
    )
    on_images = getattr(jp.losses, kind)(A, y, offset=y / 9, fit_intercept=True)
    flat = getattr(jp.losses, kind)(
        np.kron(left, right.T), y.ravel(), offset=y.ravel() / 9, fit_intercept=True
    )
    x, expected = (
        jp.minimize(loss, jp.penalties.L1(0.01), tol=1e-12).x for loss in (on_images, flat)
    )
    np.testing.assert_allclose(x, expected.reshape(2, 3), atol=1e-5)
    np.testing.assert_allclose(on_images.intercept(x), flat.intercept(expected), atol=1e-5)
