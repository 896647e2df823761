import jax
import pytest

from jaxprox import _engine
from jaxprox.linalg import _kernel


@pytest.fixture
def wide_kernels(monkeypatch):
    """Take the forms meant for accelerators, on the CPU."""
    jax.clear_caches()
    monkeypatch.setenv("JAXPROX_ENGINE", "0")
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


@pytest.fixture
def engine():
    if not _engine.is_on():
        pytest.skip("the CPU engine is not loaded")


@pytest.fixture
def without_engine(monkeypatch):
    monkeypatch.setenv("JAXPROX_ENGINE", "0")


@pytest.fixture(params=["engine", "without_engine"])
def each_form(request):
    request.getfixturevalue(request.param)
