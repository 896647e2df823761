"""Shorter compilation for calls from outside any transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxprox._checks import is_outermost, is_traced
from jaxprox._driver.task import Task
from jaxprox.linalg._mesh import jit_on_any_mesh
from jaxprox.linalg._operator import LinearOperator
from jaxprox.losses._function import FunctionLoss
from jaxprox.losses._linear import LinearLoss

# A solver is hundreds of tiny operations in nested loops. XLA's older emitters and simpler
# scheduler compile those faster. Hoisting invariants out of the loops costs seconds for no gain.
_QUICK_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_MEASURED_WITH = "0.10."  # another release may not know these options


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function of a task. Only an outermost `jit` may have compiler options."""
    plain = jit_on_any_mesh(function)
    quick = jit_on_any_mesh(function, compiler_options=_QUICK_ON_CPU)

    @functools.wraps(function)
    def call(task: Task, *rest: Any) -> Any:
        known = jax.__version__.startswith(_MEASURED_WITH) and jax.default_backend() == "cpu"
        direct = is_outermost() and not is_traced(task, rest)
        return (quick if known and direct and _is_all_ours(task) else plain)(task, *rest)

    return call


def _is_all_ours(task: Task) -> bool:
    """A user's function may well have invariants that are worth hoisting."""
    loss = task.problem.loss
    if isinstance(loss, LinearLoss):
        return not isinstance(loss.X, LinearOperator)
    return not isinstance(loss, FunctionLoss)
