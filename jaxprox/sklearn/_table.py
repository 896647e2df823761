"""Data frames as people keep them: with categories, an offset among the columns, or a formula."""

import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from jaxprox._base import require_extra

_CATEGORICAL = nw.Categorical, nw.Enum, nw.String


class Table:
    """How a data frame becomes a sparse matrix. A *term* is a column, or a term of the formula.

    Attributes:
        names: Those of the matrix's columns.
        terms: For each of those, the name of its term.
        levels: The values of each categorical column that occurred, in their order.
    """

    def __init__(self, X: Any, offset: str | None, formula: str | None, full_rank: bool) -> None:
        frame, self.offset, self.levels = _frame(X), offset, {}
        self.spec: Any = None
        self.columns, self.library, self.has_intercept = (
            frame.columns,
            str(frame.implementation),
            True,
        )
        if formula is not None:
            self.spec = _formulaic(formula, X, ensure_full_rank=full_rank).model_spec
            spec = getattr(self.spec, "rhs", self.spec)
            pairs = [
                (spec.column_names[k], str(t)) for t, ks in spec.term_indices.items() for k in ks
            ]
            self.has_intercept = ("Intercept", "1") in pairs
            pairs = pairs[self.has_intercept :]
        else:
            self.used, pairs = [name for name in frame.columns if name != offset], []
            for name in self.used:
                if (column := _column(frame, name)).dtype in _CATEGORICAL:
                    seen, native = set(column.unique().to_list()), column.to_native()
                    declared = column.dtype == nw.Enum or (
                        self.library == "pandas" and hasattr(native, "cat")
                    )
                    order = column.cat.get_categories().to_list() if declared else sorted(seen)
                    self.levels[name] = [level for level in order if level in seen]
                pairs += [(f"{name}[{level}]", name) for level in self.levels.get(name, ())] or [
                    (name, name)
                ]
        self.names, self.terms = [name for name, _ in pairs], [term for _, term in pairs]

    @staticmethod
    def is_needed(X: Any) -> bool:
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        return isinstance(frame, nw.DataFrame) and any(
            t in _CATEGORICAL for t in frame.schema.dtypes()
        )

    def matrix(self, X: Any) -> Any:
        if self.spec is not None:
            return _formulaic(getattr(self.spec, "rhs", self.spec), X).tocsc()[
                :, self.has_intercept :
            ]
        frame = _frame(X)
        return scipy.sparse.hstack(
            [self._block(_column(frame, name), name) for name in self.used], "csc"
        )

    def response(self, X: Any) -> np.ndarray | None:
        """The left side of the formula, if it has one."""
        if not hasattr(self.spec, "lhs"):
            return None
        if (name := str(self.spec.lhs.formula)) in self.columns:  # which may hold classes
            return _column(_frame(X), name).to_numpy()
        return _formulaic(self.spec.lhs, X).toarray().squeeze()

    def offsets(self, X: Any) -> np.ndarray | None:
        return None if self.offset is None else _numbers(_column(_frame(X), self.offset))

    def expanded(self, members: Any) -> list[Any]:
        """With the names of its columns in place of each term."""
        pairs = list(zip(self.names, self.terms, strict=True))
        return [name for m in members for name in [n for n, term in pairs if term == m] or [m]]

    def first_levels(self) -> np.ndarray:
        """Their places among the matrix's columns."""
        return np.array([self.terms.index(name) for name in self.levels], int)

    def _block(self, column: Any, name: Any) -> Any:
        if (levels := self.levels.get(name)) is None:
            return scipy.sparse.csc_array(_numbers(column)[:, None])
        if unseen := set(column.unique().to_list()) - set(levels):
            raise ValueError(
                f"The column {name!r} has the level {min(unseen, key=str)!r}, which fit has not "
                "seen. Drop those rows, or merge rare levels into one before the fit."
            )
        places = {level: k for k, level in enumerate(levels)}
        codes, n = np.fromiter(map(places.get, column.to_list()), np.int32), len(column)
        return scipy.sparse.csr_array(
            (np.ones(n), codes, np.arange(n + 1)), (n, len(levels))
        ).tocsc()


def _frame(X: Any) -> Any:
    if not isinstance(frame := nw.from_native(X, eager_only=True, pass_through=True), nw.DataFrame):
        raise TypeError(f"X must be a data frame, as columns are named, not {type(X).__name__}.")
    return frame


def _column(frame: Any, name: Any) -> Any:
    if name not in frame.columns:
        raise ValueError(f"X has no column {name!r}.")
    if (column := frame.get_column(name)).null_count():
        raise ValueError(f"The column {name!r} has missing values. Drop or impute those rows.")
    return column


def _numbers(column: Any) -> np.ndarray:
    if not (column.dtype.is_numeric() or column.dtype in (nw.Boolean, nw.Object)):
        raise ValueError(f"The column {column.name!r} holds {column.dtype}, and not numbers.")
    return check_array(
        column.to_numpy().astype(float), ensure_2d=False, input_name=str(column.name)
    )


def _formulaic(spec: Any, X: Any, **options: Any) -> Any:
    """Only the user's formula is evaluated, and it sees no variables but the columns."""
    require_extra("formula", "formulaic", "formula")
    from formulaic import errors, model_matrix

    with warnings.catch_warnings(action="error", category=errors.DataMismatchWarning):
        try:
            return model_matrix(spec, X, context={}, output="sparse", na_action="raise", **options)
        except errors.DataMismatchWarning as warning:
            raise ValueError(f"X has a level that fit has not seen. {warning}") from None
