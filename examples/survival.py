"""Fit a Cox lasso to a breast cancer trial, and plot its risk groups in survival.png.

The data is that of the German Breast Cancer Study Group (Schumacher et al.). It comes with
scikit-survival, so first run `pip install scikit-survival`.
"""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sksurv.datasets import load_gbsg2
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
table, outcomes = load_gbsg2()
days, relapsed = outcomes["time"], outcomes["cens"]
for skewed in ("estrec", "progrec", "pnodes"):
    table[skewed] = np.log1p(table[skewed])
features = pd.get_dummies(table, drop_first=True, dtype=float)
train = np.arange(len(table)) % 3 > 0
X = ((features - features[train].mean()) / features[train].std()).to_numpy()

loss = jp.losses.Cox(X[train], days[train], relapsed[train])
result = jp.cross_validate(loss, jp.penalties.L1(1.0), folds=10, min_ratio=0.01)
x = np.asarray(result.solution.x)
for name, coefficient in zip(features.columns[x != 0], x[x != 0], strict=True):
    print(f"{name:>14}: one deviation more multiplies the hazard by {np.exp(coefficient):.2f}")
days, relapsed, risks = days[~train], relapsed[~train], X[~train] @ x
print(f"held-out concordance {concordance_index_censored(relapsed, days, risks)[0]:.3f}")

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
jp.plot.path(result, names=list(features.columns), ax=left)
thirds = pd.qcut(risks, 3, ["low risk", "middle risk", "high risk"])
for name in thirds.categories:
    time, share = kaplan_meier_estimator(relapsed[thirds == name], days[thirds == name])
    right.step(time / 365.25, share, where="post", label=name)
right.set(
    xlabel="years", ylabel="share without a relapse", title="Held-out patients", ylim=(0, 1.02)
)
right.legend()
figure.savefig("survival.png")
