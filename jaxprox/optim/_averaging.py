"""Methods that average their gradients, or their iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._base import PyTree, common_dtype, fori_loop, real_dtype
from jaxprox.optim._descent import prox_sgd
from jaxprox.optim._transformation import (
    Optimizer,
    Rate,
    Step,
    as_schedule,
    like,
    transformation,
    widened,
)


class Tally(NamedTuple):
    """Sums of the rates so far. They are relative, so a constant rate counts its steps exactly.

    Attributes:
        peak: The largest rate.
        weight: The sum of the rates, over `peak`.
        time: The sum of the squared rates, each over the peak until then.
    """

    peak: Array
    weight: Array
    time: Array

    @staticmethod
    def constant(rate: Array, steps: Array) -> "Tally":
        return Tally(rate, steps.astype(rate.dtype), steps.astype(rate.dtype))

    def after(self, rate: Array, number: Array) -> "Tally":
        """With the rate of step `number`, which counts from 1."""
        peak = jnp.maximum(self.peak, rate)
        relative = _ratio(rate, peak)
        weight = self.weight * _ratio(self.peak, peak) + relative
        # Adding 1 stops counting at 2²⁴ in float32.
        steady = (relative == 1) & (self.time == (number - 1).astype(rate.dtype))
        time = jnp.where(steady, number.astype(rate.dtype), self.time + relative**2)
        steady &= (self.weight == self.time) & (self.peak == peak)
        return Tally(peak, jnp.where(steady, time, weight), time)

    def fraction(self, rate: Array) -> Array:
        """The latest rate over the sum of all."""
        return _ratio(_ratio(rate, self.peak), self.weight)

    def step_length(self) -> Array:
        """The sum of the rates, over `√time`."""
        root = jnp.sqrt(jnp.where(self.time > 0, self.time, 1))
        return self.peak * root * _ratio(self.weight, self.time)


def _ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, where 0 / 0 is 0. A device's division may miss 1 by a rounding error."""
    return jnp.where((part == whole) & (whole > 0), 1, part / jnp.where(whole > 0, whole, 1))


def dual_averaging(learning_rate: Rate, penalty: Any) -> Optimizer:
    """`x_k = argmin_x ⟨ḡ_k, x⟩ + penalty(x) + ‖x − x₀‖² / (2 · rate · √k)`.

    `ḡ_k` is the mean of all `k` gradients so far. Their noise averages out before the prox sees
    it, so the iterates settle on the true support, where those of `prox_sgd` keep leaving it.

    With a schedule the rates `a_i` weight that mean, and `rate · √k` becomes `Σ a_i / √t`, where
    `t = Σ (a_i / max_{j ≤ i} a_j)²`. So a step with a rate of zero changes nothing.

    >>> import jax.numpy as jnp, optax
    >>> from jaxprox.penalties import L1
    >>> optimizer, x = dual_averaging(1.0, L1(1.0)), jnp.zeros(2)
    >>> updates, _ = optimizer.update(jnp.array([-3.0, 0.5]), optimizer.init(x), x)
    >>> optax.apply_updates(x, updates).tolist()
    [2.0, 0.0]

    Reference: Xiao, "Dual Averaging Methods for Regularized Stochastic Learning and Online
    Optimization".
    """

    def rule(step: Step, memory: tuple[PyTree, ...]) -> tuple[PyTree, tuple[PyTree, ...]]:
        x0, mean, *sums = memory
        if sums:
            tally = Tally(*(a.astype(step.rate.dtype) for a in sums)).after(step.rate, step.number)
        else:
            tally = _recounted(learning_rate, step)
        mean = _towards(mean, step.gradient, tally.fraction(step.rate))
        x = step._replace(x=x0).along(mean, tally.step_length())
        return x, (x0, mean, *(tally if sums else ()))

    def start(x: PyTree) -> tuple[PyTree, ...]:
        # `optax.inject_hyperparams` hands over the rate as an array, which may change.
        varies = callable(learning_rate) or isinstance(learning_rate, Array)
        fields = Tally._fields if varies and jax.tree.leaves(x) else ()
        sums = [jnp.zeros((), real_dtype(x)) for _ in fields]
        return _copy(x), optax.tree.zeros_like(x), *sums

    return transformation(learning_rate, penalty, rule, start, from_memory=lambda part: True)


def _recounted(learning_rate: Rate, step: Step) -> Tally:
    """The tally for a state that was made or stored without one, by replaying the schedule."""
    if not callable(learning_rate):
        return Tally.constant(step.rate, step.number)

    def add(count: Array, tally: Tally) -> Tally:
        return tally.after(jnp.asarray(learning_rate(count), step.rate.dtype), count + 1)

    none = jnp.zeros_like(step.number)
    return fori_loop(none, step.number, add, Tally.constant(jnp.zeros_like(step.rate), none))


def robust_sa(learning_rate: Rate, penalty: Any) -> Optimizer:
    """Robust stochastic approximation: `prox_sgd` with steps `rate / √k`, `averaged` by them.

    The answer is `averaged_params(state)`. It needs no strong convexity, and forgives a poor rate.

    >>> import jax.numpy as jnp
    >>> optimizer, x = robust_sa(0.5, None), jnp.ones(1)
    >>> _, state = optimizer.update(jnp.ones(1), optimizer.init(x), x)
    >>> averaged_params(state).tolist()
    [0.5]

    Reference: Nemirovski, Juditsky, Lan and Shapiro, "Robust Stochastic Approximation Approach to
    Stochastic Programming".
    """
    rate_at = as_schedule(learning_rate, "learning_rate")

    def length(count: Any) -> Array:
        return jnp.asarray(rate_at(count), float) / jnp.sqrt(count.astype(float) + 1)

    return averaged(prox_sgd(length, penalty), length)


class AveragedState(NamedTuple):
    inner: optax.OptState
    count: Array  # type: ignore[assignment]
    total_weight: Array
    average: PyTree


def averaged(optimizer: optax.GradientTransformation, weight: Rate = 1.0) -> Optimizer:
    """Any optimiser, with `Σ weight_k x_k / Σ weight_k` kept in its state.

    The updates are unchanged. `weight` may be a schedule, and zero during a burn-in. An average is
    zero only where all its iterates are.

    >>> import jax.numpy as jnp, optax
    >>> optimizer, x = averaged(optax.sgd(1.0)), jnp.zeros(1)
    >>> state = optimizer.init(x)
    >>> for _ in range(3):
    ...     updates, state = optimizer.update(-jnp.ones(1), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> x.tolist(), averaged_params(state).tolist()
    ([3.0], [2.0])

    Reference: Wright, "Optimization Algorithms in Machine Learning", part II.
    """
    inner, weight_at = optax.with_extra_args_support(optimizer), as_schedule(weight, "weight")

    def init(params: PyTree) -> AveragedState:
        count = jnp.zeros((), jnp.int32)
        return AveragedState(inner.init(params), count, jnp.zeros(()), _copy(widened(params)))

    def update(
        updates: PyTree, state: AveragedState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, AveragedState]:
        if params is None:
            raise ValueError("Averaging needs the parameters: update(grads, state, params).")
        widened(params)  # explains leaves that cannot be averaged
        updates, inner_state = inner.update(updates, state.inner, params, **extra)
        added = jnp.asarray(weight_at(state.count), state.total_weight.dtype)
        total = state.total_weight + added
        fraction = jnp.where(total > 0, added / jnp.where(total > 0, total, 1), 1)
        average = _towards(state.average, optax.apply_updates(params, updates), fraction)
        count = optax.safe_increment(state.count)
        return updates, AveragedState(inner_state, count, total, average)

    return Optimizer(init, update)


def averaged_params(state: optax.OptState) -> PyTree:
    """The average that `averaged` or `robust_sa` keeps, from anywhere inside an optax state.

    >>> import jax.numpy as jnp, optax
    >>> optimizer = optax.apply_if_finite(averaged(optax.sgd(1.0)), 5)
    >>> averaged_params(optimizer.init(jnp.ones(1))).tolist()
    [1.0]
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, AveragedState))
    if len(found := [node for node in nodes if isinstance(node, AveragedState)]) != 1:
        raise ValueError(
            f"The state holds {len(found)} averages. Wrap the whole optimiser in `averaged`, once."
        )
    return found[0].average


def _towards(mean: PyTree, new: PyTree, fraction: Array) -> PyTree:
    def moved(old: Array, target: Array) -> Array:
        dtype = common_dtype(old, target, fraction)
        old, target, part = (jnp.asarray(a, dtype) for a in (old, target, fraction))
        return old + part * (target - old)

    return like(jax.tree.map(moved, mean, new), mean)


def _copy(x: PyTree) -> PyTree:
    """A state that shared the parameters' buffers could not be donated along with them."""
    return jax.tree.map(jnp.copy, x)
