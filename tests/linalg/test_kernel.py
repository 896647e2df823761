import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from jaxprox.linalg._kernel import kernel, read, write


@kernel
def running_sums(values, same, unused, number):
    def visit(k, sums):
        return write(sums, k, read(sums, k - 1) + read(values, k) + read(same, k))

    return jax.lax.fori_loop(1, number, visit, jnp.zeros_like(values)), number


def test_unused_repeated_and_constant_arguments_compile():
    """Each of these aborts the process if it reaches XLA's hinted call unguarded."""
    values, expected = np.arange(5000.0), 2 * np.cumsum(np.arange(5000.0))
    assert_array_equal(jax.jit(lambda v: running_sums(v, v, v + 1, 5000)[0])(values), expected)
    assert_array_equal(jax.jit(lambda: running_sums(values, values, 0, 5000)[0])(), expected)


def test_members_of_a_batch_take_turns():
    values, numbers = np.ones((2, 4)), np.array([2, 4])
    sums = jax.vmap(running_sums, (0, None, None, 0))(values, values[0], 0, numbers)[0]
    assert_array_equal(sums, [[0, 2, 0, 0], [0, 2, 4, 6]])
