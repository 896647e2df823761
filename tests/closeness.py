"""A comparison that two failures cannot pass."""

import functools

import numpy as np

assert_allclose = functools.partial(np.testing.assert_allclose, equal_nan=False)
