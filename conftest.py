"""Settings shared by the tests and the docstring examples."""

import gc
import os
from collections import defaultdict
from pathlib import Path

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# The tests spend their time compiling tiny problems. These settings and the fixture below halve
# it. Tests marked `optimized` undo the fixture, and the examples run in processes without either.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
    )


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run all of each sampled grid")


def pytest_collection_modifyitems(config, items):
    """Of a test marked `sampled(k)`, keep every k-th diagonal of the grid of its parameters."""
    if config.getoption("exhaustive"):
        return
    axes = defaultdict(dict)

    def kept(item):
        if (marker := item.get_closest_marker("sampled")) is None:
            return True
        total = 0
        for name, value in item.callspec.params.items():
            axis = axes[item.function, name]
            total += axis.setdefault(id(value), len(axis))
        return total % marker.args[0] == 0

    config.hook.pytest_deselected(items=[item for item in items if not kept(item)])
    items[:] = filter(kept, items)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)


@pytest.fixture(autouse=True)
def _release_programs():
    """Linux allows a process 65530 memory mappings, and XLA crashes when live programs use them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")
