import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxprox import optim, penalties
from jaxprox.penalties import L1
from tests.optim.test_optimizers import MAKERS

CASES = MAKERS | {
    "entropic": lambda rate, penalty: optim.mirror_descent(
        rate, penalty | {"float32": penalties.Simplex()}, "entropic"
    ),
    "averaged": lambda rate, penalty: optim.averaged(optim.prox_sgd(rate, penalty), rate),
    "array_momentum": lambda rate, penalty: optim.prox_sgd(rate, penalty, np.float32(0.9)),
    "clipped": lambda rate, penalty: optim.prox_sgd(rate, penalty, max_grad_norm=np.float32(1)),
    "clipped_momentum": lambda rate, penalty: optim.prox_sgd(rate, penalty, 0.9, max_grad_norm=1),
    "array_decays": lambda rate, penalty: optim.prox_adam(rate, penalty, *np.full(3, 0.5)),
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
def test_every_type_is_kept_under_strict_promotion(make, x64):
    kinds = ["bfloat16", "float32", "complex64"] + ["float64"] * x64
    parts = penalties.Box(-1, 1), penalties.GroupL2(0.1, None), L1(0.1), penalties.MCP(0.1, 3.0)
    penalty = dict(zip(kinds, parts, strict=False))

    def step(optimizer, params):
        before = optimizer.init(params)
        extra = {"index": 0, "anchor_grads": params, "full_grads": params}
        return (params, before), optimizer.update(params, before, params, **extra)

    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        params = {kind: jnp.ones((2, 3), kind) for kind in kinds}
        for rate in (0.1, optax.constant_schedule(0.1)):
            before, after = jax.eval_shape(
                lambda x, rate=rate: step(make(rate, penalty), x), params
            )
            assert before == after
