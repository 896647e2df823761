"""Many penalised least-squares problems at once.

Their quadratic model is exact, so one Newton step on the whole Gram matrix solves each. Members
share that matrix if they can, and the passes over the data become products of matrices.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._driver.batching import Batch
from jaxprox._driver.certificate import duality_gap, optimality
from jaxprox._driver.solution import Solution, Status
from jaxprox._driver.task import Task
from jaxprox.losses._regression import Squared
from jaxprox.penalties._separable import Separable
from jaxprox.quadratic._gram import Gram
from jaxprox.quadratic._subproblem import Subproblem
from jaxprox.solvers._problem import Objective

MIN_MEMBERS = 64
_PASSES_PER_MEMBER = 20  # a solve of its own costs at least as much
_MAX_GRAM_TO_DATA = 8


def solve_many(batch: Batch) -> tuple[Solution, Array] | None:
    """The solutions of a batch of tasks, and which are proven; None if this does not pay."""
    (tasks,), (batched,) = batch.args, batch.batched
    if batch.size < MIN_MEMBERS or tasks.solver is not None or tasks.recorded is not None:
        return None
    (first,) = batch.member(jnp.int32(0))
    problem, x0, loss, own = first.problem, first.x0, first.problem.loss, batched.problem.loss
    if type(loss) is not Squared or x0.ndim > 1 or jnp.iscomplexobj(x0):
        return None
    shared = not any(jax.tree.leaves((own.X, own.sample_weight)))
    n, p = loss.X.shape
    affordable = batch.size * _PASSES_PER_MEMBER / 4 if shared else _PASSES_PER_MEMBER
    if loss.X._gram_cost() > affordable or p > max(_MAX_GRAM_TO_DATA * n, 256):
        return None
    if Objective.of(problem, x0).separable is None or problem.penalty._concavity() is not None:
        return None

    def start(task: Task) -> tuple[Separable | None, Array, Array, Array]:
        objective = Objective.of(task.problem._centred(), task.x0)
        point = objective.loss.evaluate(objective.feasible(task.x0))
        return objective.separable, point.x, point.gradient, task.tol

    def gram_of(loss: Squared) -> Array:
        return loss.X._gram(loss._curvature(jnp.zeros_like(loss.y)).weights, loss.fit_intercept)

    common = gram_of(loss) if shared else None

    def step(loss: Squared, penalty: Separable, x: Array, gradient: Array, tol: Array) -> Array:
        model = Gram(gram_of(loss) if common is None else common, jnp.int32(p))
        # The gap goes with the error of the gradient, and so with the root of the objective's.
        return Subproblem(model, penalty, x, gradient).minimize(tol**2 / 100)[0]

    starts = batch.together(start)
    every = jax.tree.map(lambda _: True, starts)
    x = Batch(batch.size, (own, *every), (tasks.problem.loss, *starts)).in_turn(step)
    solutions = Batch(batch.size, (batched, True), (tasks, x)).together(_certified)
    return solutions, solutions.converged


def _certified(task: Task, x: Array) -> Solution:
    objective = Objective.of(task.problem._centred(), x)
    point = objective.loss.evaluate(x)
    value, gap = objective.value(point), duality_gap(objective, point)[0]
    proven = (gap <= task.tol * objective.scale(point)) & jnp.isfinite(value)
    return Solution(
        x=x,
        value=value,
        optimality=optimality(objective, point),
        gap=gap,
        status=jnp.int32(Status.CONVERGED),
        converged=proven & task.valid() & (task.max_steps > 0),
        num_steps=jnp.int32(1),
    )
