"""The way of a checked problem through the CPU engine or through a JAX solver."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import Flag, Struct, as_reals, jit_on_any_mesh, static
from jaxprox._driver import (
    Grid,
    History,
    Solution,
    Task,
    differentiable,
    follow_task,
    solve_task,
    watch,
)
from jaxprox.losses import pack, unpack
from jaxprox.models.covariance._setup import Setup
from jaxprox.penalties import L1
from jaxprox.solvers import Problem, ProxNewton, Stepper

_BRIEF_ENTRIES = 2**8


class Graph(Struct):
    """`S`, and the penalty `strength · weights` for one strength or for a vector of them."""

    S: Array
    weights: Any
    strengths: Any
    x0: Array | None
    valid: Flag
    penalize_diagonal: bool = static()

    def setup(self) -> Setup:
        return Setup.of(self.S, self.weights, self.penalize_diagonal)


def solve(graph: Graph, task: Task) -> Solution:
    """The solutions, stacked as the strengths are. `task` has the options but no problem."""
    native = task.solver is None and _engine.serves((graph, task), warn=True)
    solver = task.solver or ProxNewton()
    steps = Stepper(solver).default_max_steps
    task = task._replace(solver=solver).with_defaults(graph.S.dtype, steps)
    if native and task.unknown is None and _engine.is_direct((graph, task)):
        brief = graph.S.size * graph.strengths.size <= _BRIEF_ENTRIES
        return watch(partial(_on_engine, graph, task._replace(progress=None)), task.progress, brief)
    return (_natively if native and task.progress is None else _in_jax)(graph, task)


@jax.jit
def _on_engine(graph: Graph, task: Task, mailbox: Any = None) -> Solution:
    S, solves = graph.S, graph.strengths.shape

    def of(shape: tuple[int, ...], dtype: Any = S.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    log = of((0 if task.recorded is None else task.recorded + 1,))
    like = Solution(
        x=of(solves + S.shape),
        value=of(solves),
        optimality=of(solves),
        gap=of(solves),
        status=of(solves, np.int32),
        converged=of(solves, bool),
        num_steps=of(solves, np.int32),
        history=History(log, log, log),
    )
    problem = len(S), S, graph.weights, np.bool_(graph.penalize_diagonal), graph.strengths, graph.x0
    limits = task.tol, task.max_steps, graph.valid, mailbox
    found = _engine.call("graphical_lasso", like, problem, limits)
    return found._replace(history=None) if task.recorded is None else found


@jit_on_any_mesh
def _natively(graph: Graph, task: Task) -> Solution:
    setup = graph.setup()

    def attach(strength: Array, solution: Solution) -> Solution:
        problem, x = Problem(setup.loss, L1(strength, setup.penalty_weights())), pack(solution.x)
        solution = differentiable(task._replace(problem=problem), solution._replace(x=x))
        return solution._replace(x=unpack(solution.x))

    found = _engine.on_a_cpu(_on_engine, _in_jax)(*lax.stop_gradient((graph, task)))
    strengths = graph.strengths.astype(graph.S.dtype)
    return (jax.vmap(attach) if strengths.ndim else attach)(strengths, task.debuggable(found))


@jit_on_any_mesh
def _in_jax(graph: Graph, task: Task) -> Solution:
    setup, strengths = graph.setup(), graph.strengths
    outlook = lax.map(setup.outlook, strengths) if strengths.ndim else setup.outlook(strengths)
    # An invalid weight is how the driver learns of invalid input.
    penalty = L1(1.0, jnp.where(graph.valid, setup.penalty_weights(), -1))
    loss = setup.loss._replace(
        bounded=jnp.isfinite(outlook.floor).all(), ray_weights=setup.ray_weights(strengths.min())
    )
    task = task._replace(
        problem=Problem(loss, penalty),
        x0=setup.start(strengths.max(), graph.x0),
        max_steps=jnp.where(outlook.hopeless.all(), jnp.minimum(task.max_steps, 0), task.max_steps),
    )
    if strengths.ndim == 0:
        return setup.restore(solve_task(task), outlook)
    fields = dict(vars(follow_task(task, Grid(strengths, as_reals(1, "top"), False))))
    del fields["strengths"]
    return jax.vmap(setup.restore)(Solution(**fields), outlook)
