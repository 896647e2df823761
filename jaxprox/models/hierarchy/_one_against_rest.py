"""One l1-regularised linear model per label, solved in batches."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from jax.sharding import Mesh

from jaxprox._driver import Status, Task, solve_targets
from jaxprox._engine import by_form
from jaxprox.losses import Logistic, Squared
from jaxprox.models._shared import counting, spread
from jaxprox.models.hierarchy._padding import padded_rows
from jaxprox.penalties import L1
from jaxprox.solvers import OWLQN, Problem, Solver

LOSSES = {"logistic": Logistic, "squared": Squared}

_NO_WEIGHTS = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
_BATCH_ENTRIES, _MAX_BATCH = 2**22, 64
_LARGE_ROWS, _LARGE_COLUMNS, _QUASI_NEWTON_STEPS = 1024, 256, 100


class Group(NamedTuple):
    """Labels that are learned from the same rows."""

    rows: np.ndarray
    labels: np.ndarray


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


def is_large(X: Any, rows: np.ndarray) -> bool:
    """Whether OWL-QN beats Newton's method, whose time would go into forming the Gram matrix."""
    tall = rows.size >= max(_LARGE_ROWS, 2 * X.shape[1])
    return isinstance(X, np.ndarray) and tall and X.shape[1] >= _LARGE_COLUMNS


def fit_groups(
    X: Any,
    Y: scipy.sparse.csc_array,
    groups: list[Group],
    strengths: np.ndarray,
    options: Options,
    progress: bool = False,
    start: Fits | None = None,
) -> Fits:
    """Fit each label of each group, with its strength beside the mean loss of the group's rows.

    A label in no group is treated as one without positives.
    """
    positive_rate, jobs = np.zeros(Y.shape[1]), []
    for group in groups:
        positive_rate[group.labels] = Y[:, group.labels][group.rows].sum(axis=0) / group.rows.size
        varied = group.labels[positive_rate[group.labels] % 1 > 0]
        jobs += [group._replace(labels=labels) for labels in batches(varied, sum(X.shape))]
    jobs.sort(key=lambda job: -job.rows.size * job.labels.size)

    labels, features, values = _NO_WEIGHTS if start is None else start.weights
    starts = scipy.sparse.csr_array((values, (labels, features)), (Y.shape[1], X.shape[1]))

    def solve(k: int, device: Any) -> tuple[np.ndarray, ...]:
        *result, value, gap = _fit_batch(X, Y, jobs[k], strengths, starts, options)
        advance(jobs[k].labels.size, value.sum(), gap.sum())
        return tuple(result)

    with counting(progress, "labels", sum(job.labels.size for job in jobs)) as advance:
        results = spread(solve, len(jobs), options.mesh, in_threads=True)

    # A label that does not vary needs no solve, and has none under the logistic loss.
    intercept = scipy.special.logit(positive_rate) if options.loss == "logistic" else positive_rate
    status, num_steps = np.zeros((2, positive_rate.size), np.int32)
    weights = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, X.dtype))]
    for job, result in zip(jobs, results, strict=True):
        weights.append(result[:3])  # type: ignore[arg-type]
        intercept[job.labels], status[job.labels], num_steps[job.labels] = result[3:]
    labels, features, values = map(np.concatenate, zip(*weights, strict=True))
    return Fits((labels, features, values), intercept.astype(X.dtype), status, num_steps)


def batches(labels: np.ndarray, length: int) -> list[np.ndarray]:
    size = min(max(_BATCH_ENTRIES // length, 1), _MAX_BATCH)
    return [labels[first : first + size] for first in range(0, labels.size, size)]


def _fit_batch(
    X: Any, Y: Any, job: Group, strengths: np.ndarray, starts: Any, options: Options
) -> tuple[np.ndarray, ...]:
    # A new shape costs the engine almost nothing to compile.
    tight = options.solver is None and by_form(on_engine=scipy.sparse.issparse(X), in_jax=False)
    matrix, features = padded_rows(X, job.rows, tight=tight)
    (height, width), count = matrix.shape, job.labels.size
    targets = np.zeros((height, count), bool)
    targets[: job.rows.size] = Y[:, job.labels][job.rows].toarray()
    real = np.arange(height) < job.rows.size
    x, intercept = np.zeros((count, width), X.dtype), np.zeros(count, X.dtype)
    x[:, : features.size], strengths = (
        starts[job.labels].toarray()[:, features],
        strengths[job.labels],
    )
    status, num_steps = np.full(count, Status.MAX_STEPS, np.int32), np.zeros(count, np.int32)

    value, gap = np.zeros((2, count))
    make_loss, stages = LOSSES[options.loss], [(options.solver, options.max_steps)]
    if options.solver is None and is_large(X, job.rows):
        # Newton's method finishes the labels that are too ill-conditioned for OWL-QN.
        limit = _QUASI_NEWTON_STEPS if options.max_steps is None else options.max_steps
        stages.insert(0, (OWLQN(), min(limit, _QUASI_NEWTON_STEPS)))
    for solver, max_steps in stages:
        if (left := np.flatnonzero(status)).size == 0:
            break
        loss = make_loss(matrix, targets[:, left], sample_weight=real, fit_intercept=True)
        task = Task.of(Problem(loss, L1(1.0)), None, solver, options.tol, max_steps)
        task = task._replace(x0=x[left].T)
        fits, intercept[left] = solve_targets(task, strengths[left].astype(X.dtype))
        x[left], status[left], value[left], gap[left] = fits.x, fits.status, fits.value, fits.gap
        num_steps[left] += fits.num_steps
    members, columns = np.nonzero(x[:, : features.size])
    weights = job.labels[members], features[columns], x[members, columns]
    return *weights, intercept, status, num_steps, value, gap
