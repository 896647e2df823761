"""Settings shared by the tests and the docstring examples."""

import os

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# The tests spend their time compiling tiny problems. These flags and the fixture below halve that
# time. Tests marked `optimized` undo the fixture, and the examples run in processes without either.
if jax.__version__.startswith("0.10.") and "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
    )


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    yield
    jax.clear_caches()  # thousands of live programs exhaust a process's memory mappings


hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")
