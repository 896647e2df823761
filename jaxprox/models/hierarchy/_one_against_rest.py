"""One l1-regularised linear model per label, solved in batches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import Array
from jax.sharding import Mesh

from jaxprox._checks import is_traced, require
from jaxprox._control import fori_loop
from jaxprox._driver.compiling import compiled
from jaxprox._driver.minimize import solve_task
from jaxprox._driver.solution import Status
from jaxprox._driver.spread import spread
from jaxprox._driver.task import Task
from jaxprox.losses import Logistic, Squared
from jaxprox.models.hierarchy._padding import padded_rows
from jaxprox.penalties import L1
from jaxprox.solvers import OWLQN, Solver
from jaxprox.solvers._options import as_constant
from jaxprox.solvers._problem import Problem

LOSSES = {"logistic": Logistic, "squared": Squared}

_BATCH_ENTRIES, _MAX_BATCH = 2**22, 16
_LARGE_ROWS, _LARGE_COLUMNS, _QUASI_NEWTON_STEPS = 1024, 256, 100


class Group(NamedTuple):
    """Labels that are learned from the same rows, and the strength beside their mean loss."""

    rows: np.ndarray
    labels: np.ndarray
    strength: float


class Options(NamedTuple):
    loss: str
    solver: Solver | None
    tol: Any
    max_steps: Any
    mesh: Mesh | None


class Fits(NamedTuple):
    """The non-zero weights as `(labels, features, values)`, and then one entry per label."""

    weights: tuple[np.ndarray, np.ndarray, np.ndarray]
    intercept: np.ndarray
    status: np.ndarray
    num_steps: np.ndarray


def as_strength(strength: Any) -> float:
    if is_traced(strength):
        raise TypeError("strength must be concrete. Fit outside jit, vmap and grad.")
    strength = float(as_constant(strength, "strength"))
    require(0 <= strength < np.inf, "strength must be finite and at least 0.")
    return strength


def top_strength(X: Any, Y: scipy.sparse.csc_array, group: Group) -> float:
    """The least strength at which all weights of the group are zero, under either loss."""
    X, top = X[group.rows], 0.0
    means = X.sum(axis=0, dtype=float) / group.rows.size
    for labels in _batches(group.labels, X.shape[1]):
        shares = Y[:, labels][group.rows].T / group.rows.size
        top = max(top, np.abs(shares @ X - np.outer(shares.sum(axis=1), means)).max())
    return float(top)


def is_large(X: Any, rows: np.ndarray) -> bool:
    """Whether Newton's method would spend its time on a Gram matrix that OWL-QN does without."""
    tall = rows.size >= max(_LARGE_ROWS, 2 * X.shape[1])
    return isinstance(X, np.ndarray) and tall and X.shape[1] >= _LARGE_COLUMNS


def fit_groups(X: Any, Y: scipy.sparse.csc_array, groups: list[Group], options: Options) -> Fits:
    """Fit each label of each group. A label in no group is treated as one without positives."""
    shares, jobs = np.zeros(Y.shape[1]), []
    for group in groups:
        shares[group.labels] = Y[:, group.labels][group.rows].sum(axis=0) / group.rows.size
        varied = group.labels[shares[group.labels] % 1 > 0]
        jobs += [group._replace(labels=labels) for labels in _batches(varied, sum(X.shape))]
    results = spread(lambda k, _: _fit_batch(X, Y, jobs[k], options), len(jobs), options.mesh)

    # A label that does not vary needs no solve, and has none under the logistic loss.
    intercept = scipy.special.logit(shares) if options.loss == "logistic" else shares
    status, num_steps = np.zeros((2, shares.size), np.int32)
    weights = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, X.dtype))]
    for job, result in zip(jobs, results, strict=True):
        weights.append(result[:3])  # type: ignore[arg-type]
        intercept[job.labels], status[job.labels], num_steps[job.labels] = result[3:]
    labels, features, values = map(np.concatenate, zip(*weights, strict=True))
    return Fits((labels, features, values), intercept.astype(X.dtype), status, num_steps)


def _batch_size(length: int) -> int:
    return min(max(_BATCH_ENTRIES // length, 1), _MAX_BATCH)


def _batches(labels: np.ndarray, length: int) -> list[np.ndarray]:
    size = _batch_size(length)
    return [labels[first : first + size] for first in range(0, labels.size, size)]


def _fit_batch(X: Any, Y: Any, job: Group, options: Options) -> tuple[np.ndarray, ...]:
    matrix, features = padded_rows(X, job.rows)
    (height, width), room, count = matrix.shape, _batch_size(sum(X.shape)), job.labels.size
    targets = np.zeros((room, height), bool)
    targets[:count, : job.rows.size] = Y[:, job.labels][job.rows].T.toarray()
    real = np.arange(height) < job.rows.size
    loss = LOSSES[options.loss](matrix, targets[0], sample_weight=real, fit_intercept=True)
    problem, x = Problem(loss, L1(job.strength)), np.zeros((room, width), X.dtype)
    intercept, num_steps = np.zeros(room, X.dtype), np.zeros(room, np.int32)
    status = np.where(np.arange(room) < count, Status.MAX_STEPS, 0).astype(np.int32)

    task = Task.of(problem, None, options.solver, options.tol, options.max_steps)
    stages = [task]
    if options.solver is None and is_large(X, job.rows):
        # Newton's method finishes the labels that are too ill-conditioned for OWL-QN.
        limit = np.inf if options.max_steps is None else task.max_steps
        steps = int(min(limit, _QUASI_NEWTON_STEPS))
        stages.insert(0, Task.of(problem, None, OWLQN(), options.tol, steps))
    for stage in stages:
        if status.any():
            progress = _solve_unfinished(stage, targets, x, intercept, status, num_steps)
            x, intercept, status, num_steps = map(np.asarray, progress)
    members, columns = np.nonzero(x[:, : features.size])
    weights = job.labels[members], features[columns], x[members, columns]
    return *weights, intercept[:count], status[:count], num_steps[:count]


@compiled
def _solve_unfinished(task: Task, targets: Array, *progress: Array) -> tuple[Array, ...]:
    """Update `(x, intercept, status, num_steps)` for each row of targets whose status is not 0."""
    unfinished = progress[2] != Status.CONVERGED
    members = jnp.flatnonzero(unfinished, size=len(targets))

    def solve(turn: Array, progress: tuple[Array, ...]) -> tuple[Array, ...]:
        k, (x, _, _, num_steps) = members[turn], progress
        loss: Any = task.problem.loss._replace(y=targets[k].astype(x.dtype))
        fit = solve_task(task._replace(problem=task.problem._replace(loss=loss), x0=x[k]))
        found = fit.x, loss.intercept(fit.x), fit.status, num_steps[k] + fit.num_steps
        return tuple(field.at[k].set(new) for field, new in zip(progress, found, strict=True))

    return fori_loop(0, unfinished.sum(), solve, progress)
