import jax
import pytest

from jaxprox._driver import _batching
from jaxprox._engine import _library

# In the key of `jit`'s cache, so that a program traced under one of these fixtures serves no other.
_form = jax.make_user_context("engine")


@pytest.fixture
def as_on_an_accelerator(without_engine, monkeypatch):
    """The JAX forms, and batches whose members all run at once."""
    monkeypatch.setattr(_batching, "_is_on_a_mesh", lambda args: True)
    with _form("accelerator"):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def each_platform(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_on_an_accelerator")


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
    if not _library.is_on():
        pytest.skip("the CPU engine is not loaded")


@pytest.fixture
def without_engine(monkeypatch):
    monkeypatch.setenv("JAXPROX_ENGINE", "0")
    with _form("jax"):
        yield


@pytest.fixture(params=["engine", "without_engine"])
def each_form(request):
    request.getfixturevalue(request.param)
