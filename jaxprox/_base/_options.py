"""Checks on the options of solvers."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base._checks import Flag, as_reals, inspectable, nonnegative, require


def check_choice(name: str, value: Any, *choices: Any) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")


def step_limit(max_steps: Any, default: int) -> np.int32:
    check_count("max_steps", max_steps := default if max_steps is None else max_steps)
    return np.int32(min(max_steps, 2**30))


def as_constant(value: Any, name: str) -> Any:
    """One real number, which may be traced, or None."""
    if value is None:
        return None
    number = as_reals(value, name)
    if number.ndim != 0:
        raise ValueError(f"{name} must be one number, not shape {number.shape}.")
    return number


def valid_constants(strong_convexity: Any, lipschitz: Any) -> Flag:
    """Whether bounds on the curvature, each of which may be None, are in order."""
    valid: Flag = True
    if strong_convexity is not None:
        valid &= nonnegative(strong_convexity, "strong_convexity")
    if lipschitz is not None:
        xp, upper = inspectable(lipschitz)
        valid &= require((upper > 0) & xp.isfinite(upper), "lipschitz must be finite and above 0.")
        if strong_convexity is not None:
            ordered = upper >= inspectable(strong_convexity)[1]
            valid &= require(ordered, "strong_convexity must not exceed lipschitz.")
    return valid


def seed_of(key: Array | None) -> Array:
    return jnp.uint32(1) if key is None else jax.random.bits(key, dtype=jnp.uint32)


def default_tolerance(dtype: Any) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4
