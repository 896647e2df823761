"""The engine's operations, and `call`, which hands one its arguments by name.

An argument is written `name: type[axes]`.

- An axis is a number, a size such as `n` or `n+1`, or `*sizes` for any number of axes. The first
  input that has a size sets it. `...` is any shape. Every size reaches the C++ under its name, and
  `*sizes` as their product.
- `float` is float32 or float64, and an output has the type of the first such input. A boolean
  input counts as 0 or 1. `int` and `uint` have 32 bits.
- `csr` is a matrix in compressed rows, and `design` one in compressed columns. Both may be dense.
- `size`, `switch` and `text` are Python values, which become part of the compiled program.
- `?` marks an input that may be left out or None, and `*` a list of arrays.
"""

import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._base import num_cores, vary, varying_axes

# `losses.LinearLoss` describes these. `parameters` are the loss's own, such as Tweedie's power.
_LOSS = """loss: text, fit_intercept: switch, y: float[n,*outputs], sample_weight: float[n]?,
    offset: float[n,*outputs]?, parameters: float[...]?, risk_sets: int[3,n]?"""
# `penalties.SeparableForm` describes these, and `penalties.Separable` the expanded ones. Any other
# penalty has its name in `first_term`, its weights or radius in `group_weights`, and its groups or
# parents in `labels`.
_PENALTY = """first_term: text, second_term: text, profile: text, l1_ratio: float[]?,
    gamma: float[]?, weights: float[...]?, lower: float[...]?, upper: float[...]?,
    labels: int[...]?, group_weights: float[...]?, num_groups: size?"""
_EXPANDED = "l1: float[p], l2: float[p], lower: float[p], upper: float[p]"
# `Xᵀ diag(weights) X`, or without weights X itself, and a penalty on the `chosen` coordinates.
_MODEL = f"""X: design[n,p], weights: float[n]?, centred: switch, may_store: switch, {_EXPANDED},
    groups: int[p]?, group_weight: float[p]?, chosen: bool[p]?, x: float[p]"""
_GOAL = "accuracy: float[], achieved: float[], at_most: float[]"
# Only `watched` makes a mailbox. `valid=False` gives the status INVALID_INPUT at once.
_LIMITS = "tol: float[], max_steps: int[], valid: bool[], mailbox: uint[2]?"
_STATUS = "status: int[*solves], converged: bool[*solves], num_steps: int[*solves]"
_SOLUTIONS = f"""value: float[*solves], optimality: float[*solves], gap: float[*solves], {_STATUS},
    history_value: float[history], history_optimality: float[history],
    history_gap: float[history]"""
_FOREST = "gains: float[n,*width], sources: float[n,*width], parents: int[n]"
_SWEEP = """lead: float[p], lead_products: float[n,*outputs], lag: float[*lags]?,
    lag_products: float[*lagged]?, weight: float[*momentum]?"""
_SVM = f"X: design[n,p], outputs: size, C: float[], truth: int[...], {_LIMITS}"
_SVM_FIT = f"linear: float[p+1,outputs], value: float[], gap: float[], {_STATUS}"

# For each operation, its inputs and its outputs.
OPERATIONS: dict[str, tuple[str, str]] = {
    # Whole solves. They use `lambda_max · strengths` in place of the penalty's strength. If
    # `relative`, a NaN `lambda_max` is found first. A fold counts each row so many times.
    "solve": (
        f"""X: design[n,p], {_LOSS}, {_PENALTY}, x0: float[p,*outputs]?, strengths: float[*solves],
        lambda_max: float[]?, relative: switch?, training: float[folds,n]?,
        held_out: float[folds,n]?, kept_folds: size, history: size,
        checks_rows: switch?, {_LIMITS}""",
        f"""x: float[*solves,p,*outputs], intercept: float[*solves,*outputs], {_SOLUTIONS},
        strengths: float[*solves], scores: float[folds,*solves], deviances: float[folds,*solves],
        fold_status: int[folds,*solves], fold_steps: int[folds,*solves],
        fold_x: float[kept_folds,*solves,p,*outputs],
        fold_intercept: float[kept_folds,*solves,*outputs]""",
    ),
    "graphical_lasso": (
        f"""S: float[p,p], weights: float[...], penalize_diagonal: switch, x0: float[p,p]?,
        strengths: float[*solves], history: size, {_LIMITS}""",
        f"x: float[*solves,p,p], {_SOLUTIONS}",
    ),
    "map_inference": (
        f"""unary: float[n,states], tables: float[...]*, shapes: int[...]*, scopes: int[...]*,
        table_of: int[...]*, {_LIMITS}""",
        f"assignment: int[n], energy: float[], bound: float[], {_STATUS}",
    ),
    "fit_chain": (f"{_SVM}, starts: bool[n]", f"{_SVM_FIT}, pairwise: float[outputs,outputs]"),
    "fit_pairwise": (f"{_SVM}, pairs: int[num_pairs,2]", f"{_SVM_FIT}, pairwise: float[num_pairs]"),
    # The weights of one label after another, with the feature of each and their number by label.
    "one_against_all": (
        """rows: csr[n,p], columns: csr[p,n], squares: float[n], positives: csr[num_labels,n],
        labels: int[k], loss: text, C: float[], l1: float[], tol: float[], max_steps: int[],
        search_size: int[], seed: uint[], capacity: size, mailbox: uint[2]?""",
        """weights: float[capacity], features: int[capacity], sizes: int[k], intercept: float[k],
        value: float[k], gap: float[k], status: int[k], num_steps: int[k]""",
    ),
    # With the objective's Hessian on the face of `x0`. NaN if that has no solution.
    "solve_on_face": (
        f"""X: design[n,p], {_LOSS}, {_PENALTY}, strength: float[], x0: float[p,*outputs],
        rhs: float[size]""",
        "solution: float[size]",
    ),
    # At the predictions `offset` plus their best intercept.
    "loss_value": (_LOSS, "value: float[], intercept: float[*outputs]"),
    # Kernels. The JAX form of each says what it computes.
    "matvec": (
        "X: design[n,p], chosen: bool[p]?, x: float[p,*outputs]",
        "product: float[n,*outputs]",
    ),
    "rmatvec": (
        "X: design[n,p], chosen: bool[p]?, r: float[n,*outputs]",
        "product: float[p,*outputs]",
    ),
    "square_sums": ("X: design[n,p], weights: float[n]", "sums: float[p]"),
    "row_products": ("X: csr[n,p], W: csr[p,m], chosen: int[k]", "products: float[k,m]"),
    "gram": ("X: design[n,p], weights: float[n], centred: switch", "gram: float[p,p]"),
    "minimize_model": (f"{_MODEL}, gradient: float[p], {_GOAL}", "x: float[p], products: float[n]"),
    "newton_step": (
        f"""{_MODEL}, rhs: float[p], exact: switch, ridge: float[], steps: int[], size: float[]?,
        gain_fraction: float[]?, gain: float[]?, residual: float[]?, residual_if_crossing: float[]?,
        crossings: float[]?, radius: float[]?""",
        "direction: float[p]",
    ),
    "low_rank_sweeps": (
        f"""x: float[p], gradient: float[p], scale: float[], signs: float[rank],
        mixing: float[rank,rank], pairs: float[rank,p], {_EXPANDED}, chosen: bool[p]?,
        seed: uint[]?, {_GOAL}, max_sweeps: int[]""",
        "x: float[p], change: float[]",
    ),
    "block_sweep": (
        f"""{_SWEEP}, columns: csr[features,n], {_LOSS}, intercept: float[...], {_EXPANDED},
        group_weight: float[p]?, lipschitz: float[p], members: int[p], starts: int[p+1],
        num_blocks: int[], visits: int[p]""",
        _SWEEP,
    ),
    "segment_sums": ("values: float[n], labels: int[n], size: size", "sums: float[size]"),
    "largest": ("scores: float[n], number: int[]", "chosen: bool[n]"),
    "piece_means": ("values: float[n], starts: bool[n]", "means: float[n]"),
    "pooled_starts": ("values: float[n]", "starts: bool[n]"),
    "fused_jumps": ("values: float[n], t: float[n]", "jumps: float[n]"),
    "sum_up": (_FOREST, "sums: float[n,*width]"),
    "pass_down": (_FOREST, "sums: float[n,*width]"),
    "subtree_norms": (
        "entries: float[n,*width], t: float[n,*width], parents: int[n]",
        "norms: float[n,*width]",
    ),
    "tree_prox": ("x: float[n,*width], t: float[n], parents: int[n]", "x: float[n,*width]"),
    "log_determinant": ("triangle: float[p]", "value: float[]"),
    "inverse": ("triangle: float[p]", "inverse: float[p]"),
    "sandwich": ("triangle: float[p], outer: float[p], chosen: bool[p]", "product: float[p]"),
    "kronecker_sweeps": (
        f"""x: float[p], gradient: float[p], hessian_diagonal: float[p], inverse: float[p],
        chosen: bool[p], {_EXPANDED}, {_GOAL}, max_sweeps: int[]""",
        "x: float[p], done: bool[]",
    ),
    # The last three outputs are the compressed rows of the weights, one row for each feature.
    "correct_pairs": (
        """X: csr[n,p], squares: float[n], starts: int[n+1], labels: int[m], positive: bool[m],
        alpha: float[m], num_labels: size, l1: float[], C: float[], ridge: float[], goal: float[],
        seed: uint[], max_sweeps: size, capacity: size""",
        """alpha: float[m], scores: float[m], weights: float[capacity], labels: int[capacity],
        starts: int[p+1]""",
    ),
    "best_labels": (
        """X: csr[n,p], W: csr[p,m], intercept: float[m], k: size, taken_starts: int[n+1]?,
        taken: int[...]?""",
        "scores: float[n,k], labels: int[n,k]",
    ),
    "top_k": ("scores: float[n], k: size", "places: int[k]"),
    "walk_down": (
        "X: csr[n,p], W: csr[p,m], intercept: float[m], leaves: csr[p,m], "
        "leaf_intercept: float[m], parents: int[m], width: size",
        "nodes: int[n,width]",
    ),
    "viterbi": (
        "scores: float[n,classes], transitions: float[classes,classes], starts: bool[n]",
        "labels: int[n]",
    ),
}

_ARGUMENT = re.compile(r"(\w+): (\w+)(?:\[(.*?)\])?([?*]?)")
_DTYPES = {"int": np.int32, "uint": np.uint32, "bool": np.bool_}
_NOTHING = np.zeros(0, np.float32)


class CsrView(NamedTuple):
    """What the method `csr` of a matrix gives: its compressed rows, or else its dense `values`."""

    values: Any
    indices: Any
    starts: Any
    shape: tuple[int, ...]


def call(operation: str, /, **given: Any) -> Any:
    """The operation's one output, or else a dict of them. Under `vmap` it is still one call."""
    signature, results = map(_ARGUMENT.findall, OPERATIONS[operation])
    inputs = _Inputs(operation)
    for name, kind, axes, mark in signature:
        inputs.add(name, kind, axes, mark, given.pop(name, None))
    if given:
        raise TypeError(f"{operation} has no argument {min(given)}.")
    outputs = {name: inputs.output(kind, axes, mark) for name, kind, axes, mark in results}
    # From this one the handler learns which axes are those of a `vmap`.
    outputs["batch"] = jax.ShapeDtypeStruct((0,), np.float32)
    options = {name: math.prod(shape) for name, shape in inputs.sizes.items()} | inputs.texts
    target = jax.ffi.ffi_call(target_of(operation), [*outputs.values()], vmap_method="expand_dims")
    *found, _ = target(
        *inputs.arrays.values(),
        operation=operation,
        inputs=" ".join(inputs.arrays),
        outputs=" ".join(outputs),
        options=" ".join(f"{name}={value}" for name, value in options.items()),
        threads=num_cores(),
    )
    # Inside `shard_map`, JAX takes the result of a foreign call to be the same on every device.
    found = vary(found, varying_axes(inputs.arrays))
    return found[0] if len(found) == 1 else dict(zip(outputs, found, strict=False))


def target_of(operation: str) -> str:
    return f"jaxprox_{operation}"


class _Inputs:
    """The checked inputs of one call. An array that was not given is empty."""

    def __init__(self, operation: str) -> None:
        self.operation = operation
        self.arrays: dict[str, Any] = {}
        self.sizes: dict[str, tuple[int, ...]] = {}
        self.texts: dict[str, str] = {}
        self.absent: set[str] = set()
        self.dtype: Any = None

    def add(self, name: str, kind: str, axes: str, mark: str, value: Any) -> None:
        if value is None and mark != "?":
            raise TypeError(f"{self.operation} needs the argument {name}.")
        if kind == "text":
            self.texts[name] = value
        elif kind in ("size", "switch"):
            self.sizes[name] = (int(value or 0),)
        elif value is None:
            self.arrays[name] = _NOTHING
            self.absent.update(axes.split(","))
        elif mark == "*":
            self.sizes[name] = (len(value),)
            for k, item in enumerate(value):
                self.add(f"{name}.{k}", kind, axes, "", item)
        elif kind in ("csr", "design"):
            view = value.csr() if hasattr(value, "csr") else CsrView(value, None, None, value.shape)
            transposed = kind == "design" and view.starts is not None
            self._bind(name, axes, view.shape[::-1] if transposed else view.shape)
            self.sizes |= {f"{name}.rows": view.shape[:1], f"{name}.cols": view.shape[1:]}
            for part, own in (("values", "float"), ("indices", "uint"), ("starts", "uint")):
                self.add(f"{name}.{part}", own, "...", "?", getattr(view, part))
        else:
            self._bind(name, axes, jnp.shape(value))
            self.arrays[name] = self._cast(name, kind, value)

    def output(self, kind: str, axes: str, mark: str) -> jax.ShapeDtypeStruct:
        missing = mark == "?" and axes in self.absent
        shape = (0,) if missing else sum(map(self._lengths, filter(None, axes.split(","))), ())
        return jax.ShapeDtypeStruct(shape, _DTYPES.get(kind, self.dtype))

    def _lengths(self, axis: str) -> tuple[int, ...]:
        if axis.isdecimal():
            return (int(axis),)
        size, plus, _ = axis.lstrip("*").partition("+")
        lengths = self.sizes.setdefault(size, () if axis[0] == "*" else (0,))
        return (lengths[0] + 1,) if plus else lengths

    def _bind(self, name: str, axes: str, shape: tuple[int, ...]) -> None:
        if axes == "...":
            return
        for k, axis in enumerate(parts := [*filter(None, axes.split(","))]):
            if axis.lstrip("*").isidentifier():
                lengths = shape[k:] if axis[0] == "*" else shape[k : k + 1]
                self.sizes.setdefault(axis.lstrip("*"), lengths)
        expected = sum(map(self._lengths, parts), ())
        if shape != expected or len(shape) < len(parts) - axes.count("*"):
            raise ValueError(
                f"{self.operation}: {name} has shape {shape}, not [{axes}] = {expected}."
            )

    def _cast(self, name: str, kind: str, value: Any) -> Any:
        dtype = jax.typeof(value).dtype
        if kind == "float" and dtype in (np.float32, np.float64):
            self.dtype = dtype if self.dtype is None else self.dtype
        elif kind != "bool" and dtype.kind in "iu":
            wanted = _DTYPES.get(kind, self.dtype)
            return (
                value.astype(wanted) if isinstance(value, jax.Array) else np.asarray(value, wanted)
            )
        elif dtype != np.bool_ or kind not in ("float", "bool"):
            raise TypeError(f"{self.operation}: {name} must be of type {kind}, not {dtype}.")
        return value
