"""The engine's whole solve, as a JAX operation. `src/ffi.cc` reads its buffers in this order."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._base import Struct, num_cores, static, vary, varying_axes
from jaxprox._engine._library import TARGET


class Entries(NamedTuple):
    """A dense matrix, or with `indices` and `starts` the compressed columns of a sparse one."""

    values: Array
    indices: Array | None = None
    starts: Array | None = None


class Data(Struct):
    """A linear loss. `shape` is that of the coefficients, and `parameters` are the loss's own."""

    X: Entries
    y: Array
    sample_weight: Array | None
    offset: Array | None
    parameters: Any
    loss: str = static()
    intercept: bool = static()
    shape: tuple[int, ...] = static()
    risk_sets: Array | None = None  # the fields of `RiskSets`, as rows


class Terms(Struct):
    """`strength · (l1_ratio Σ w_j |x_j| + (1 − l1_ratio) · rest)` on `lower ≤ x ≤ upper`.

    Weights and bounds are None, one number, or one for each row or entry of `x`.

    Attributes:
        kind: With "entries" the rest is `½ Σ w_j x_j²`, and with "groups" it is `Σ v_g ‖x_g‖₂`.
            With "ridged_groups" it is `½ Σ v_g ‖x_g‖²`, and the first sum is `Σ v_g ‖x_g‖₂`.
            With "mcp" and "scad" the first sum levels off by `gamma`.
        labels: The group of each entry or row of `x`. None makes each row a group.
    """

    strength: Any = 0.0
    l1_ratio: Any = 1.0
    weights: Any = None
    lower: Any = None
    upper: Any = None
    gamma: Any = None
    labels: Any = None
    group_weights: Any = None
    kind: str = static(default="entries")
    num_groups: int = static(default=0)


class Plan(Struct):
    """What to solve for, beside the problem.

    Attributes:
        valid: False gives the status INVALID_INPUT at once.
        rhs: With this, `x` solves with the Hessian on the face of `x0`, and nothing else is found.
        strengths: A vector to use in place of the penalty's strength, times `top`.
        top: If `relative`, NaN stands for the least strength that gives all zeros.
        training: With `held_out`, how often each fold counts each row.
        mailbox: See `watched`.
        recorded: The step limit if a history is kept.
    """

    tol: Any
    max_steps: Any
    valid: Any = True
    x0: Any = None
    rhs: Any = None
    strengths: Any = None
    top: Any = 1.0
    training: Any = None
    held_out: Any = None
    mailbox: Any = None
    relative: bool = static(default=False)
    recorded: int | None = static(default=None)


class Answers(NamedTuple):
    """The fits to all rows, with a first axis for a path; then one row for each fold."""

    x: Array
    intercept: Array
    value: Array
    optimality: Array
    gap: Array
    status: Array
    converged: Array
    num_steps: Array
    strengths: Array
    scores: Array
    deviances: Array
    fold_status: Array
    fold_steps: Array
    history_value: Array
    history_optimality: Array
    history_gap: Array


def solve(data: Data, terms: Terms, plan: Plan) -> Answers:
    """Working-set proximal Newton, with the stopping rule of the JAX driver.

    Under `vmap` it is still one call, which finds out what the members share.
    """
    X, rows = data.X, len(data.y)
    strengths = terms.strength if plan.strengths is None else plan.strengths
    inputs = (
        *(X.values, _or_empty(X.indices, np.uint32), _or_empty(X.starts, np.uint32)),
        *(data.y, data.sample_weight, data.offset, data.parameters),
        _or_empty(data.risk_sets, np.int32),
        *(terms.l1_ratio, terms.weights, terms.lower, terms.upper, terms.gamma),
        *(_or_empty(terms.labels, np.int32), terms.group_weights),
        *(strengths, plan.top, plan.x0, plan.rhs, plan.tol, plan.max_steps, plan.valid),
        *(plan.training, plan.held_out, _or_empty(plan.mailbox, np.uint32)),
    )
    solves = np.shape(strengths)
    recorded = (0 if plan.recorded is None else plan.recorded + 1,)
    by_fold = (0 if plan.training is None else len(plan.training), *solves)

    def of(shape: tuple[int, ...], dtype: Any = X.values.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    results = (
        *(of(solves + data.shape), of(solves + data.shape[1:]), of(solves), of(solves), of(solves)),
        *(of(solves, np.int32), of(solves, bool), of(solves, np.int32), of(solves)),
        *(of(by_fold), of(by_fold), of(by_fold, np.int32), of(by_fold, np.int32)),
        *(of(recorded), of(recorded), of(recorded)),
    )
    answers = jax.ffi.ffi_call(TARGET, results, vmap_method="expand_dims")(
        *map(_or_empty, inputs),
        rows=rows,
        cols=data.shape[0],
        outputs=math.prod(data.shape[1:]),
        loss=data.loss,
        intercept=data.intercept,
        penalty=terms.kind,
        num_groups=terms.num_groups,
        relative=plan.relative,
        threads=num_cores(),
    )
    return Answers(*vary(answers, varying_axes(inputs)))


def _or_empty(array: Any, dtype: Any = np.float32) -> Any:
    return np.zeros(0, dtype) if array is None else array
