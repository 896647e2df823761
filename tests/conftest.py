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


@pytest.fixture
def compilations():
    """A list that grows by one entry for every program that XLA compiles."""
    events = []

    def record(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
