"""Solving a checked graphical lasso, in the CPU engine or with a JAX solver."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _engine
from jaxprox._base import Flag, Struct, as_reals, jit_on_any_mesh, static
from jaxprox._driver import (
    Grid,
    Solution,
    Task,
    as_solution,
    differentiable,
    follow_task,
    limits,
    solve_task,
    watch,
)
from jaxprox.losses import LogDet, pack, unpack
from jaxprox.models.covariance._setup import Setup
from jaxprox.penalties import L1
from jaxprox.solvers import Problem, ProxNewton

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
        weights = jnp.broadcast_to(self.weights.astype(self.S.dtype), self.S.shape)
        S, weights = (self.S + self.S.T) / 2, (weights + weights.T) / 2
        if not self.penalize_diagonal:
            weights = jnp.where(jnp.eye(len(S), dtype=bool), 0, weights)
        return Setup(LogDet(pack(S)), pack(weights))


def solve(graph: Graph, task: Task) -> Solution:
    """The solutions, stacked as the strengths are. `task` has the options but no problem."""
    suits, solver = task.solver is None, task.solver or ProxNewton()
    task = task._replace(solver=solver).with_defaults(graph.S.dtype, solver._default_max_steps)
    compiled = _in_either_form if suits and task.progress is None else _in_jax
    return _engine.run(_eagerly, compiled, graph, task, suits=suits and task.unknown is None)


def _eagerly(graph: Graph, task: Task) -> Solution:
    brief = graph.S.size * graph.strengths.size <= _BRIEF_ENTRIES
    call = partial(_on_engine, graph, task._replace(progress=None))
    return as_solution(watch(call, task.progress, brief))


@jax.jit
def _on_engine(graph: Graph, task: Task, mailbox: Any = None) -> dict[str, Array]:
    return _engine.call("graphical_lasso", **vars(graph), **limits(task), mailbox=mailbox)


@jit_on_any_mesh
def _in_either_form(graph: Graph, task: Task) -> Solution:
    setup = graph.setup()

    def attach(strength: Array, solution: Solution) -> Solution:
        problem, x = Problem(setup.loss, L1(strength, setup.penalty_weights())), pack(solution.x)
        solution = differentiable(task._replace(problem=problem), solution._replace(x=x))
        return solution._replace(x=unpack(solution.x))

    chosen = _engine.either(lambda *args: as_solution(_on_engine(*args)), _in_jax)
    found = chosen(*lax.stop_gradient((graph, task)))
    strengths = graph.strengths.astype(graph.S.dtype)
    return (jax.vmap(attach) if strengths.ndim else attach)(strengths, task.debuggable(found))


@jit_on_any_mesh
def _in_jax(graph: Graph, task: Task) -> Solution:
    setup, strengths = graph.setup(), graph.strengths
    known = lax.map(setup.existence, strengths) if strengths.ndim else setup.existence(strengths)
    # An invalid weight is how the driver learns of invalid input.
    penalty = L1(1.0, jnp.where(graph.valid, setup.penalty_weights(), -1))
    loss = setup.loss._replace(
        bounded=jnp.isfinite(known.lower_bound).all(),
        ray_weights=setup.ray_weights(strengths.min()),
    )
    task = task._replace(
        problem=Problem(loss, penalty),
        x0=setup.start(strengths.max(), graph.x0),
        max_steps=jnp.where(known.unbounded.all(), jnp.minimum(task.max_steps, 0), task.max_steps),
    )
    if strengths.ndim == 0:
        return setup.restore(solve_task(task), known)
    fields = dict(vars(follow_task(task, Grid(strengths, as_reals(1, "lambda_max"), False))))
    del fields["strengths"], fields["intercept"]
    return jax.vmap(setup.restore)(Solution(**fields), known)
