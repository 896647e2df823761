"""Columns of a data frame that hold categories, which NumPy would read as numbers."""

from typing import Any


def refuse_categories(frame: Any, name: str = "X") -> None:
    """Raise for a column of unordered categories. Anything but a data frame passes."""
    if not (hasattr(frame, "columns") and hasattr(frame, "dtypes")):
        return
    for column, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if _is_nominal(dtype):
            raise ValueError(
                f"The column {column!r} of {name} holds unordered categories, which are not "
                "numbers. Give each level a column, by pandas.get_dummies or OneHotEncoder. If "
                "the levels are quantities, convert the column to floats. The estimators named "
                "GeneralizedLinear… take categories as they are."
            )


def _is_nominal(dtype: Any) -> bool:
    if getattr(dtype, "name", None) == "category":  # the levels 0 and 1 are already an indicator
        return not (dtype.ordered or set(dtype.categories) <= {0, 1})
    if (arrow := getattr(dtype, "pyarrow_dtype", None)) is not None:
        return not getattr(arrow, "ordered", True)
    return type(dtype).__name__ in ("Categorical", "Enum")  # of Polars
