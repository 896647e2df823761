"""Refining a mixture of regressions by expectation maximisation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._base import Struct, matmul, static, while_loop

_MAX_STEPS, _PROGRESS = 200, 1e-5


class Mixture(Struct):
    """Rows, each made by one pattern of components: any subset if `additive`, or else just one."""

    X: Array
    y: Array
    size: int = static()
    additive: bool = static()

    @property
    def patterns(self) -> Array:
        return patterns(self.size, self.additive).astype(self.X.dtype)

    def errors(self, W: Array) -> Array:
        """Patterns × rows, squared."""
        outputs = matmul(W, self.X.T)
        return (self.y[None] - (matmul(self.patterns, outputs) if self.additive else outputs)) ** 2

    def fitted(self, posterior: Array, W: Array) -> Array:
        """Weighted least squares, damped towards `W` so that an empty component stays finite."""
        X, weights = self.X, matmul(self.patterns.T, posterior)
        damping = 10 * jnp.finfo(X.dtype).eps * (jnp.sum(X**2) + 1)

        def gram(weights: Array) -> Array:
            return matmul(X.T * weights[None], X)

        def solve(matrix: Array, rhs: Array) -> Array:
            return jnp.linalg.solve(matrix + damping * jnp.eye(rhs.size, dtype=X.dtype), rhs)

        outputs = matmul(W, X.T)
        if not self.additive:
            descent = matmul(weights * (self.y[None] - outputs), X)
            return W + jax.lax.map(lambda a: solve(gram(a[0]), a[1]), (weights, descent))
        pairs = (self.patterns[:, :, None] * self.patterns[:, None]).reshape(len(posterior), -1)
        both = matmul(pairs.T, posterior)
        blocks = jax.lax.map(gram, both).reshape(self.size, self.size, *2 * X.shape[1:])
        explained = jnp.sum(both.reshape(self.size, self.size, -1) * outputs[None], 1)
        descent = weights * self.y[None] - explained
        matrix = blocks.swapaxes(1, 2).reshape(W.size, W.size)
        return W + solve(matrix, matmul(descent, X).ravel()).reshape(W.shape)

    def improved(self, W: Array, hard: bool = False) -> tuple[Array, Array]:
        """EM with one variance, and its negative log-likelihood; or with hard assignments."""

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            W, variance, cost, _, number = carry
            least = (errors := self.errors(W)).min(axis=0)
            if hard:
                posterior = jax.nn.one_hot(errors.argmin(0), len(errors), dtype=W.dtype, axis=0)
                new = jnp.log(least.mean() + self.floor)
            else:
                odds = jnp.exp((least[None] - errors) / (2 * variance))
                posterior = odds / (total := odds.sum(axis=0))[None]
                new = jnp.mean(least / (2 * variance) - jnp.log(total)) + jnp.log(variance) / 2
            W = self.fitted(posterior, W)
            variance = jnp.sum(posterior * self.errors(W)) / self.y.size + self.floor
            return W, variance, new, cost - new, number + 1

        def running(carry: tuple[Array, ...]) -> Array:
            return (carry[3] > _PROGRESS) & (carry[4] < _MAX_STEPS)

        worst = jnp.full((), jnp.inf, W.dtype)
        start = W, self.errors(W).min(axis=0).mean() + self.floor, worst, worst, jnp.int32(0)
        W, _, cost, *_ = while_loop(running, step, start)
        return W, cost

    @property
    def floor(self) -> Array:
        """A variance that is lost in rounding."""
        info = jnp.finfo(self.y.dtype)
        return (100 * info.eps) ** 2 * jnp.mean(self.y**2) + info.tiny

    def refined(self, starts: Array, num_moves: int, key: Array) -> Array:
        """EM from each start; then split-and-merge moves from the best, to leave local minima."""

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, least, turn = carry
            moved = self._moved(best, turn, jax.random.fold_in(key, turn))
            start = jnp.where(turn < len(starts), starts[turn % len(starts)], moved)
            W, cost = self.improved(start)
            better = (cost < least) | (turn == 0)
            return jnp.where(better, W, best), jnp.where(better, cost, least), turn + 1

        def running(carry: tuple[Array, Array, Array]) -> Array:
            exact = self.errors(carry[0]).min(axis=0).mean() <= 100 * self.floor
            return (carry[2] < len(starts) + num_moves) & ~exact

        start = starts[0], jnp.full((), jnp.inf, starts.dtype), jnp.int32(0)
        return self.improved(while_loop(running, attempt, start)[0], hard=True)[0]

    def _moved(self, W: Array, turn: Array, key: Array) -> Array:
        errors, uses, keys = self.errors(W), self.patterns.T > 0, jax.random.split(key, 3)
        least = errors.min(axis=0)
        without = jax.lax.map(
            lambda used: jnp.where(used[:, None], jnp.inf, errors).min(0).sum(), uses
        )
        drawn = jax.random.randint(keys[0], (), 0, self.size)
        victim = jnp.where(turn % 2, without.argmin(), drawn)
        blame = matmul(uses[:, errors.argmin(axis=0)].astype(W.dtype), least**2)
        source = jax.random.categorical(keys[1], jnp.log(blame.at[victim].set(0)))
        shift = jax.random.normal(keys[2], W.shape[1:], W.dtype)
        shift *= jnp.sqrt(jnp.mean(self.y**2) / jnp.mean(matmul(self.X, shift) ** 2)) / 2
        return W.at[victim].set(jnp.where(self.additive, 0, W[source]) + shift)


def patterns(size: int, additive: bool) -> Array:
    subsets = np.arange(2**size if additive else 0)[:, None] >> np.arange(size) & 1
    return jnp.asarray(subsets if additive else np.eye(size), bool)
