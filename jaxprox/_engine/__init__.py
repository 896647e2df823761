"""The optional CPU engine: its loading, and its calls as JAX functions. `src` holds the C++."""

from jaxprox._engine._library import show_config
from jaxprox._engine._waiting import watched
from jaxprox._engine.dispatch import by_form, by_platform, either, kernel, run
from jaxprox._engine.operations import CsrView, call
