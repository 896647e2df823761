"""Fit claim counts over unequal exposures with a Poisson lasso, and plot the fit in claims.png.

It generates a table of policies. To fit your own, pass a CSV file with the columns `claims` and
`exposure`, in years. Every other column is a rating factor.
"""

import sys

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.preprocessing import OneHotEncoder

import jaxprox as jp


def generated(n: int = 60_000) -> pd.DataFrame:
    """Young drivers, strong cars and three of the regions claim more. The brand means nothing."""
    rng = np.random.default_rng(0)
    age, power, region = rng.integers(18, 85, n), rng.gamma(9, 10, n), rng.integers(0, 40, n)
    rate = 0.06 * (1 + 3 * np.exp((18 - age) / 6)) * (power / 90) * np.where(region < 3, 2, 1)
    exposure = rng.uniform(0.05, 1, n)
    factors = {"age": age, "power": power, "region": [f"R{k}" for k in region]}
    factors["brand"] = rng.choice(list("ABCDEFGH"), n)
    return pd.DataFrame({**factors, "exposure": exposure, "claims": rng.poisson(rate * exposure)})


jax.config.update("jax_enable_x64", True)
table = pd.read_csv(sys.argv[1]) if len(sys.argv) > 1 else generated()
claims, exposure = (table.pop(name).to_numpy(float) for name in ("claims", "exposure"))
for name in table.select_dtypes("number"):
    table[name] = pd.qcut(table[name], 10, precision=0, duplicates="drop")
encoder = OneHotEncoder()
X, train = encoder.fit_transform(table.astype(str)), np.arange(len(table)) % 3 > 0

# With the logarithm of the exposure as an offset, the model is one of claims per year.
offset = np.log(exposure[train])
loss = jp.losses.Poisson(X[train], claims[train], fit_intercept=True, offset=offset)
result = jp.cross_validate(loss, jp.penalties.L1(1.0), min_ratio=0.01)
x = np.asarray(result.solution.x)
print(f"{np.count_nonzero(x)} of {x.size} levels are kept. These raise the rate most:")
for k in np.argsort(-x)[:5]:
    print(f"{encoder.get_feature_names_out()[k]:>24}  {np.exp(x[k]):.2f} times")

rates = np.exp(X @ x + float(loss.intercept(x)))
held_out = pd.DataFrame({"predicted": rates * exposure, "observed": claims, "years": exposure})
held_out = held_out[~train]
totals = held_out.groupby(
    pd.qcut(pd.Series(rates)[~train].rank(method="first"), 8, labels=False)
).sum()
print(f"held-out claims over predicted ones: {totals.observed.sum() / totals.predicted.sum():.3f}")

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
jp.plot.cross_validation(result, ax=left)
for name, style in (("predicted", "-"), ("observed", "o")):
    right.plot(totals.index + 1, totals[name] / totals.years, style, label=name)
right.set(xlabel="eighths of the held-out policies, by predicted rate", ylabel="claims per year")
right.legend()
figure.savefig("claims.png")
