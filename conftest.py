"""Settings shared by the tests and the docstring examples."""

import gc
import os
from collections import defaultdict
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

_MAPPINGS = Path("/proc/self/maps")
_MAX_MAPPINGS, _MAX_PROGRAMS = 30_000, 200
_SECONDS_PER_LOOK = 1  # of compiling, since a look at the mappings is slow too
_compile_seconds = []

jax.config.update("jax_num_cpu_devices", 4)

# The tests spend their time compiling tiny problems. These settings and the fixture below halve
# it. Tests marked `optimized` undo the fixture, and the examples run in processes without either.
gc.set_threshold(100_000, 20, 20)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or idle threads spin on other workers' cores
jax.config.update("jax_include_full_tracebacks_in_locations", False)
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
    )


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run all of each sampled grid")
    parser.addoption(
        "--strict-jax", action="store_true", help="refuse implicit promotion of ranks and types"
    )
    parser.addoption(
        "--float32",
        action="store_true",
        help="JAX's default precision, with --strict-jax and warnings as errors",
    )


def pytest_configure(config):
    jax.config.update("jax_enable_x64", not config.getoption("float32"))
    if config.getoption("float32"):
        config.addinivalue_line("filterwarnings", "error")
        config.addinivalue_line("filterwarnings", "ignore:Solution may be inaccurate")  # cvxpy's
    if config.getoption("float32") or config.getoption("strict_jax"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(config, items):
    """Of a test marked `sampled(k)`, keep every k-th diagonal of the grid of its parameters.

    What `sampled(2)` leaves out of a quick test runs with the slow ones. Under `--float32`,
    leave out the cases whose `dtype` is float64.
    """
    axes = defaultdict(dict)

    def sampled(item):
        marker = item.get_closest_marker("sampled")
        if marker is None or config.getoption("exhaustive"):
            return True
        total = 0
        for name, value in item.callspec.params.items():
            axis = axes[item.function, name]
            total += axis.setdefault(id(value), len(axis))
        if total % marker.args[0] and marker.args[0] == 2 and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.slow)
            return True
        return total % marker.args[0] == 0

    def possible(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return not (config.getoption("float32") and parameters.get("dtype") is np.float64)

    def kept(item):
        return sampled(item) and possible(item)

    verdicts = [(item, kept(item)) for item in items]
    config.hook.pytest_deselected(items=[item for item, stays in verdicts if not stays])
    items[:] = [item for item, stays in verdicts if stays]


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)


def _too_many_programs():
    """Linux allows a process 65530 memory mappings, and XLA crashes when live programs use them.

    Other systems do not list the mappings, so there the programs themselves are counted.
    """
    if _MAPPINGS.exists():
        return _MAPPINGS.read_bytes().count(b"\n") > _MAX_MAPPINGS
    return len(jax.devices()[0].client.live_executables()) > _MAX_PROGRAMS


@pytest.fixture(autouse=True)
def _release_programs():
    yield
    # JAX's caches hold millions of objects, which each full collection would walk again.
    gc.collect()
    gc.freeze()
    if sum(_compile_seconds) > _SECONDS_PER_LOOK:
        _compile_seconds.clear()
        if _too_many_programs():
            jax.clear_caches()
            gc.unfreeze()
            gc.collect()


@jax.monitoring.register_event_duration_secs_listener
def _record(event, seconds, **_):
    if event.endswith("backend_compile_duration"):
        _compile_seconds.append(seconds)


hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")
