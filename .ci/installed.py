"""Check an installed jaxprox on a lasso with a known answer: `installed.py engine|plain`."""

import contextlib
import io
import sys

import numpy as np

import jaxprox as jp

with contextlib.redirect_stdout(io.StringIO()) as config:
    jp.show_config()
print(jp.__file__, config.getvalue(), sep="\n")
assert ("engine   loaded" in config.getvalue()) == (sys.argv[1] == "engine")
solution = jp.minimize(jp.losses.Squared(np.eye(2), [3.0, 0.1]), jp.penalties.L1(0.5))
np.testing.assert_allclose(solution.x, [2, 0], atol=1e-3)
