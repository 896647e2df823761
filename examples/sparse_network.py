"""Train a sparse Flax network with prox_adam in a jitted loop, each batch split over devices."""

import jax
import numpy as np
import optax
from flax import linen
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from sklearn.datasets import load_digits

import jaxprox as jp

jax.config.update("jax_num_cpu_devices", 2)  # in place of accelerators
STEPS, BATCH = 2000, 64 * jax.device_count()
mesh, rng = Mesh(jax.devices(), "rows"), np.random.default_rng(0)
pixels, digits = load_digits(return_X_y=True)
training, test = np.split(rng.permutation(len(digits)), [1400])
X = (pixels / 16).astype(np.float32)

network = linen.Sequential([linen.Dense(128), linen.relu, linen.Dense(10)])
params = network.init(jax.random.key(0), X[:1])
penalty = jax.tree.map(lambda leaf: jp.penalties.L1(1e-3 if leaf.ndim > 1 else 0.0), params)
optimizer = jp.optim.prox_adam(optax.cosine_decay_schedule(1e-2, STEPS), penalty)


def loss(params, x, y):
    return optax.softmax_cross_entropy_with_integer_labels(network.apply(params, x), y).mean()


@jax.jit
def step(params, state, x, y):
    updates, state = optimizer.update(jax.grad(loss)(params, x, y), state, params)
    return optax.apply_updates(params, updates), state


everywhere, by_row = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([], ["rows"]))
params, state = jax.device_put((params, optimizer.init(params)), everywhere)
for rows in rng.choice(training, (STEPS, BATCH)):
    batch = jax.device_put((X[rows], digits[rows]), by_row)
    params, state = jax.block_until_ready(step(params, state, *batch))

zeros = np.mean(np.concatenate([leaf.ravel() == 0 for leaf in jax.tree.leaves(params)]))
accuracy = np.mean(network.apply(params, X[test]).argmax(1) == digits[test])
print(f"held-out accuracy {accuracy:.3f}, share of exact zeros {zeros:.3f}")
