"""Prune the neurons of a Flax NNX network while it trains, and plot them in neurons.png.

The loop is compiled, and the hidden layer is split over the devices. The penalty warms up, and
half way through the run is saved to a checkpoint and resumed.
"""

import tempfile

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxprox as jp

STEPS, BATCH, HIDDEN = 2000, 128, 128

jax.config.update("jax_num_cpu_devices", 2)  # in place of accelerators
mesh, rng = Mesh(jax.devices(), "neurons"), np.random.default_rng(0)
pixels, digits = load_digits(return_X_y=True)
training, test = np.split(rng.permutation(len(digits)), [1300])
X, batches = (pixels / 16).astype(np.float32), rng.choice(training, (STEPS, BATCH))


def start(strength):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(64, HIDDEN, rngs=rngs), nnx.relu, nnx.Linear(HIDDEN, 10, rngs=rngs)
    )
    kernel = model.layers[0].kernel
    kernel.set_value(
        jax.device_put(kernel[...], NamedSharding(mesh, PartitionSpec(None, "neurons")))
    )
    # A column of a kernel holds the inputs of one neuron. The biases go free.
    by_neuron, params = jp.penalties.GroupL2(strength, axis=0), nnx.state(model, nnx.Param)
    penalty = jax.tree.map(lambda leaf: by_neuron if leaf.ndim > 1 else None, params)
    rate, warm_up = (
        optax.cosine_decay_schedule(1e-2, STEPS),
        optax.linear_schedule(0, 1, STEPS // 4),
    )
    adam = jp.optim.prox_adam(rate, penalty, weight_decay=1e-2, penalty_schedule=warm_up)
    return model, nnx.Optimizer(model, adam, wrt=nnx.Param)


@nnx.jit
@nnx.scan(in_axes=(nnx.Carry, 0, 0), out_axes=nnx.Carry)
def train(run, x, y):
    def loss(model):
        return optax.softmax_cross_entropy_with_integer_labels(model(x), y).mean()

    model, optimizer = run
    optimizer.update(model, nnx.grad(loss)(model))
    return run


figure = Figure(figsize=(10, 4.5), layout="constrained")
for axes, (name, strength) in zip(
    figure.subplots(2), {"dense": 0, "pruned": 4e-3}.items(), strict=True
):
    first, second = np.split(batches, 2)
    run = train(start(strength), X[first], digits[first])
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpoints:
        checkpoints.save(f"{folder}/run", saved := nnx.state(run))
        checkpoints.wait_until_finished()
        nnx.update(run := start(strength), checkpoints.restore(f"{folder}/run", saved))
    model, _ = train(run, X[second], digits[second])
    kernel = np.asarray(model.layers[0].kernel[...])
    accuracy, share = np.mean(model(X[test]).argmax(1) == digits[test]), kernel.any(axis=0).mean()
    print(title := f"{name}: held-out accuracy {accuracy:.3f}, share of neurons {share:.3f}")
    axes.imshow(kernel, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    axes.set(title=title, xlabel="neuron", ylabel="pixel")
figure.savefig("neurons.png")
