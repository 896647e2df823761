import jax
import pytest

from jaxprox.linalg import _kernel


@pytest.fixture
def wide_kernels(monkeypatch):
    """Take the forms meant for accelerators, on the CPU."""
    jax.clear_caches()
    monkeypatch.setattr(_kernel, "_WIDE_ON_CPU", True)
    yield
    jax.clear_caches()


@pytest.fixture(params=["scalar", "wide"])
def each_platform(request):
    if request.param == "wide":
        request.getfixturevalue("wide_kernels")
