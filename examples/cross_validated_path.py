"""Choose a lasso's strength by cross-validation on the diabetes data, and plot it in path.png."""

import jax
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
data = load_diabetes()
loss = jp.losses.Squared(data.data, data.target, fit_intercept=True)
result = jp.cross_validate(loss, jp.penalties.L1(1.0), folds=10)

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharex=True, subplot_kw={"xscale": "log", "xlabel": "strength"})
left.plot(result.strengths, result.path.x, label=data.feature_names)
left.set_ylabel("coefficient")
left.legend(ncols=2, fontsize="small")
right.errorbar(result.strengths, result.mean_scores, result.standard_errors, ecolor="lightgrey")
right.set_ylabel("held-out loss")

for name, strength, solution, style in (
    ("lowest loss", result.best_strength, result.solution, "--"),
    ("one standard error", result.one_se_strength, result.one_se_solution, ":"),
):
    kept = [feature for feature, x in zip(data.feature_names, solution.x, strict=True) if x != 0]
    print(f"{name}: strength {strength:.3f} keeps {' '.join(kept)}")
    for axes in (left, right):
        axes.axvline(strength, color="black", linestyle=style, label=name)
right.legend()
figure.savefig("path.png")
