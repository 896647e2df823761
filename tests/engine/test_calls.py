"""The engine as a part of JAX, and as a part of a Python process."""

import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxprox as jp
from jaxprox._driver import _native
from jaxprox._engine import _library, _waiting
from jaxprox.losses import Logistic, Multinomial, Poisson, Quantile, Squared
from jaxprox.models.covariance import graphical_lasso_path
from jaxprox.models.extreme import ppd_sparse
from jaxprox.models.structured import FactorGraph, Factors, fit_chain, map_inference
from jaxprox.penalties import L1, SparseGroup
from tests.reference import lasso_optimum, sample

pytestmark = pytest.mark.usefixtures("engine")
X, y = sample(30, 12)
SOLVE = "@jaxprox_solve("
STRENGTHS = np.array([0.3, 0.02, 0.1, 0.05])


def value(strength, X=X):
    return jp.minimize(Squared(X, y, fit_intercept=True), L1(strength)).value


def test_it_runs_under_every_transformation():
    mesh, spec = Mesh(np.array(jax.devices()[:4]), ("grid",)), PartitionSpec("grid")
    expected = [lasso_optimum(X, y, strength, True) for strength in STRENGTHS]
    for function in (
        jax.jit(jax.vmap(value)),
        lambda grid: jax.lax.map(value, grid),
        jax.jit(jax.shard_map(jax.vmap(value), mesh=mesh, in_specs=spec, out_specs=spec)),
        jax.pmap(value),
    ):
        assert_allclose(function(STRENGTHS), expected, rtol=1e-6)
        program = function if hasattr(function, "lower") else jax.jit(function)
        text = program.lower(STRENGTHS).as_text()
        assert SOLVE in text and "callback" not in text
    slope = (lasso_optimum(X, y, 0.101, True) - lasso_optimum(X, y, 0.099, True)) / 0.002
    assert_allclose(jax.grad(value)(0.1), slope, rtol=1e-4)


def test_an_accelerator_gets_the_jax_solver():
    traced = jax.jit(jax.vmap(value, (0, None))).trace(STRENGTHS, X)
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    assert SOLVE in on_cpu and "@jaxprox" not in on_gpu
    assert on_gpu.count("stablehlo.while") > on_cpu.count("stablehlo.while")


@pytest.mark.parametrize("debugging", [False, True])
def test_turning_the_engine_off_finds_no_earlier_program(debugging, monkeypatch):
    def calls_it():
        return SOLVE in jax.jit(lambda strength: value(strength)).trace(0.1).lower().as_text()

    with jax.debug_nans(debugging):
        assert calls_it()
        monkeypatch.setenv("JAXPROX_ENGINE", "0")
        assert not calls_it()


def test_an_exported_program_does_not_need_the_engine():
    exported = jax.export.export(jax.jit(value))(0.1)
    assert "@jaxprox" not in exported.mlir_module()
    assert_allclose(exported.call(0.1), lasso_optimum(X, y, 0.1, True), rtol=1e-6)


def test_only_the_call_itself_is_compiled(compilations):
    X, y = sample(23, 7)
    loss = Logistic(scipy.sparse.csr_array(X), y > 0, sample_weight=abs(y), fit_intercept=True)
    jp.minimize(loss, SparseGroup(0.01, 0.5, np.arange(7) // 2, np.ones(7)))
    jp.path(loss, L1(1.0), num_strengths=3)
    jp.cross_validate(loss, L1(1.0), num_strengths=3, folds=2)
    loss.intercept(np.ones(7))
    assert len(compilations) == 4


def test_the_default_folds_are_the_same_under_a_trace():
    def validate(y):
        loss = Logistic(X, y, sample_weight=np.arange(30) % 5)
        return jp.cross_validate(loss, L1(1.0), STRENGTHS)

    default, traced = validate(y > 0), jax.jit(validate)(y > 0)
    assert np.isfinite(default.scores).all()
    assert_allclose(default.scores, traced.scores, rtol=1e-5)


@pytest.mark.parametrize("kind", [Poisson, Multinomial])
def test_cross_validation_in_one_call_is_that_of_separate_fits(kind):
    counts, folds = np.arange(30) % 3, np.arange(30) // 10
    options = {"fit_intercept": True}
    penalty = SparseGroup(1.0, 0.5, np.arange(12) // 3)
    loss = kind(X, counts, **options)
    result = jp.cross_validate(
        loss, penalty, folds=folds, num_strengths=3, min_ratio=0.3, tol=1e-12
    )
    assert not result.path.x[0].any()
    assert jp.minimize(loss, SparseGroup(0.999 * result.strengths[0], 0.5, penalty.groups)).x.any()
    for fold, scores in enumerate(result.scores):
        trained, tested = kind(X[folds != fold], counts[folds != fold], **options), folds == fold
        for strength, score in zip(result.strengths, scores, strict=True):
            x = jp.minimize(trained, SparseGroup(strength, 0.5, penalty.groups), tol=1e-12).x
            z, labels = X[tested] @ x + trained.intercept(x), counts[tested]
            if kind is Poisson:
                losses = np.exp(z) - labels * z
            else:
                losses = np.log(np.exp(z).sum(axis=1)) - z[np.arange(10), labels]
            assert_allclose(score, losses.mean(), rtol=1e-5)


def test_the_history_ends_at_the_solution():
    fit = jp.minimize(Logistic(X, y > 0), L1(0.01), history=True, max_steps=40)
    values, last = np.asarray(fit.history.value), int(fit.num_steps)
    assert values.shape == (41,) and np.isnan(values[last + 1 :]).all()
    assert_allclose(values[0], np.log(2))
    assert values[last] == fit.value and fit.history.gap[last] == fit.gap
    assert np.all(np.diff(values[: last + 1]) <= 1e-15)


def test_progress(capsys):
    fit = jp.minimize(Squared(X, y), L1(0.01), progress=True)
    jp.cross_validate(Squared(X, y), L1(1.0), folds=3, num_strengths=5, progress=True)
    single, whole = (line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")[:-1])
    assert single.startswith(f"minimize: {fit.num_steps} steps") and f"{fit.value:.6g}" in single
    assert re.match(r"cross_validate: 100%.*\| 20/20", whole)


@pytest.fixture
def keyboard():
    """A process that was started in the background inherits a deaf ear for Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def long_path():
    X, y = sample(600, 1500)
    jp.path(Logistic(X, y > 0), L1(1.0), num_strengths=10_000, min_ratio=1e-5, tol=0)


def long_quantile():
    jp.minimize(Quantile(*sample(700, 700)), L1(1e-5), tol=0)


def many_classes():
    jp.minimize(Multinomial(sample(1000, 300)[0], np.arange(1000) % 100), L1(1e-5), tol=0)


def long_graph():
    graphical_lasso_path(np.cov(sample(50, 200)[0].T), np.geomspace(1, 1e-4, 200), tol=0)


def long_chain():
    X, y = sample(20_000, 30)
    fit_chain(X, np.argsort(y) % 20, np.full(1000, 20), 1e4, tol=0, max_steps=10**6)


def long_inference():
    rng = np.random.default_rng(0)
    pairs = Factors(np.transpose(np.triu_indices(100, 1)), rng.normal(size=(4950, 5, 5)))
    map_inference(FactorGraph(np.zeros((100, 5)), [pairs]), tol=0, max_steps=10**6)


def many_labels():
    X, _ = sample(2000, 300)
    ppd_sparse(X, np.random.default_rng(0).random((2000, 64)) < 0.5, C=1e3, tol=0)


@pytest.fixture
def mailboxes(monkeypatch):
    opened, new = [], _waiting._Mailbox
    monkeypatch.setattr(_waiting, "_Mailbox", lambda *a: opened.append(new(*a)) or opened[-1])
    return opened


REPORTING = [long_path, long_quantile, many_classes, long_graph, long_chain]
SILENT = [long_inference, many_labels]  # these post no figures


@pytest.mark.parametrize("fit", REPORTING + SILENT)
def test_ctrl_c_stops_a_long_fit(fit, monkeypatch, keyboard, mailboxes):
    ended, futures = threading.Event(), []

    def interrupt_once_begun():
        while not ended.wait(0.001):
            if futures and (fit in SILENT or not np.isnan(mailboxes[-1].value)):
                return signal.raise_signal(signal.SIGINT)

    with ThreadPoolExecutor(2) as pool:
        spy = SimpleNamespace(submit=lambda call: futures.append(pool.submit(call)) or futures[-1])
        monkeypatch.setattr(_waiting, "_workers", lambda _: spy)
        pool.submit(interrupt_once_begun)
        try:
            with pytest.raises(KeyboardInterrupt):
                fit()
        finally:
            ended.set()
    assert "jaxprox was interrupted" in str(futures[-1].exception())
    assert_allclose(value(0.1), lasso_optimum(X, y, 0.1, True), rtol=1e-6)


def test_the_prompt_does_not_wait_for_a_call_that_is_slow_to_stop(keyboard, mailboxes):
    prompted, ended = threading.Event(), threading.Event()

    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        _waiting.watched(lambda _: (prompted.wait(60), ended.set()), False, interrupt)
    assert mailboxes[0].cancelled and not ended.is_set()
    prompted.set()


def test_progress_needs_only_the_value_of_an_input(monkeypatch, mailboxes):
    solve, inputs = _native.solve, []

    def with_a_copy(*args):
        inputs.extend([args[-1].tolist(), jnp.array(args[-1]) + np.uint32(0)])
        return solve(*args[:-1], inputs[1])

    monkeypatch.setattr(_native, "solve", with_a_copy)
    fit = jp.minimize(Squared(X, y), L1(0.01), progress=True)
    assert mailboxes[0].count == fit.num_steps > 0 and mailboxes[0].value == fit.value
    assert inputs[1].tolist() == inputs[0]


@pytest.mark.parametrize(
    ("cap", "threads"), [("1", 1), (" 3,2", 3), ("99", 8), ("", 8), ("0", 8), ("all", 8)]
)
def test_omp_num_threads_caps_the_threads(cap, threads, monkeypatch, capsys):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", cap)
    jp.show_config()
    assert f"and {threads} threads" in capsys.readouterr().out


def test_a_worker_with_one_thread_hands_that_to_the_engine():
    program = """
import jax, numpy as np, jaxprox as jp
def fit(v):
    return jp.minimize(jp.losses.Squared(np.eye(3), jp.prox.total_variation(v, 1.0))).x
print(jax.jit(fit).lower(np.ones(3)).as_text())
"""
    text = run_python(program, OMP_NUM_THREADS="1").stdout
    assert SOLVE in text and "@jaxprox_fused_jumps" in text
    assert set(re.findall(r"threads = (\d+)", text)) == {"1"}


def test_malformed_indices_are_an_error():
    matrix = jp.linalg.SparseMatrix(scipy.sparse.csc_array(X))
    columns = matrix._columns._replace(indices=matrix._columns.indices.at[3].set(30))
    with pytest.raises(
        (ValueError, jax.errors.JaxRuntimeError), match=r"solve: X\.indices .* out of range"
    ):
        jp.minimize(Squared(matrix._replace(_columns=columns), y), L1(0.1))


def run_python(program, **environment):
    command, environment = [sys.executable, "-c", program], os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_running_out_of_memory_is_an_exception():
    program = """
import resource, numpy as np, jaxprox as jp
loss = jp.losses.Squared(np.random.default_rng(0).random((40_000, 1000), "f"), np.arange(40_000))
jp.minimize(loss, jp.penalties.L1(1e9), np.zeros(1000))
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 60 * 2**20, -1))
try:
    jp.minimize(loss, jp.penalties.L1(1e-9), np.ones(1000))
except Exception as error:
    print(error)
print(jp.minimize(loss, jp.penalties.L1(1e9), np.zeros(1000)).converged)
"""
    printed = run_python(program).stdout
    assert "jaxprox ran out of memory" in printed and printed.endswith("True\n")


@pytest.mark.parametrize(
    ("name", "replacement", "cause"),
    [("_find", lambda _: None, "not built"), ("_ffi_version", lambda: [0, 1], "another jaxlib")],
)
def test_without_a_usable_library_the_first_solve_says_why(
    name, replacement, cause, monkeypatch, capsys
):
    monkeypatch.setattr(_library, name, replacement)
    monkeypatch.setattr(_library, "_load", _library._load.__wrapped__)
    _library._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        values = value(0.1), value(0.1)
    assert len(caught) == 1
    assert_allclose(values, lasso_optimum(X, y, 0.1, True), rtol=1e-6)
    jp.show_config()
    assert cause in capsys.readouterr().out


def test_the_portable_library_gives_the_same_answer():
    program = """
from jaxprox._engine import _library
find = _library._find
_library._find = lambda name: find(name) if name == "portable" else None
import jaxprox as jp
jp.show_config()
loss = jp.losses.Logistic([[1.0], [-1.0]], [1, 0])
print(jp.minimize(loss, jp.penalties.L1(0.25), tol=1e-14).x[0])
"""
    printed = run_python(program, JAX_ENABLE_X64="1").stdout
    assert "with portable code" in printed
    assert_allclose(float(printed.split()[-1]), np.log(3), rtol=1e-6)
