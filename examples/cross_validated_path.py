"""Choose a lasso's strength by cross-validation on the diabetes data, and plot it in path.png."""

import jax
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
data = load_diabetes()
loss = jp.losses.Squared(data.data, data.target, fit_intercept=True)
result = jp.cross_validate(loss, jp.penalties.L1(1.0), folds=10)

for name, strength, solution in (
    ("lowest loss", result.best_strength, result.solution),
    ("one standard error", result.one_se_strength, result.one_se_solution),
):
    kept = [feature for feature, x in zip(data.feature_names, solution.x, strict=True) if x != 0]
    print(f"{name}: strength {strength:.3f} keeps {' '.join(kept)}")

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True)
jp.plot.path(result, names=data.feature_names, ax=left)
jp.plot.cross_validation(result, ax=right)
figure.savefig("path.png")
