"""The optional CPU engine: its loading, and its calls as JAX functions. `src` holds the C++."""

from jaxprox._engine._call import Answers, Data, Entries, Plan, Terms, solve
from jaxprox._engine._kernel import call, kernel
from jaxprox._engine._library import is_on, show_config
from jaxprox._engine._placement import can_reach, is_direct, is_on_an_accelerator, on_a_cpu, serves
from jaxprox._engine._waiting import watched
