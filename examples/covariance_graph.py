"""Find which of 64 variables depend on each other directly, and draw that in graph.png.

The truth is a grid. Variables that are not neighbours are correlated too, but only neighbours
have an entry in the precision matrix.
"""

import jax
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxprox.models.covariance import graphical_lasso_path

SIDE, SAMPLES = 8, 1000

jax.config.update("jax_enable_x64", True)
places = np.indices((SIDE, SIDE)).reshape(2, -1).T
neighbours = abs(places[:, None] - places).sum(axis=2) == 1
signs = np.triu(np.random.default_rng(1).choice([-1, 1], neighbours.shape, p=[0.8, 0.2]))
precision = np.eye(SIDE**2) + 0.2 * neighbours * (signs + signs.T)
rng = np.random.default_rng(0)
samples = rng.multivariate_normal(np.zeros(SIDE**2), np.linalg.inv(precision), SAMPLES)
S = np.corrcoef(samples, rowvar=False)

# The extended BIC of Foygel and Drton picks the strength.
fits = graphical_lasso_path(S)
edges = np.triu(np.asarray(fits.x) != 0, 1)
deviance = SAMPLES * ((fits.x * S).sum(axis=(1, 2)) - np.linalg.slogdet(fits.x)[1])
found = edges[np.argmin(deviance + edges.sum(axis=(1, 2)) * np.log(SAMPLES * len(S) ** 2))]
true = np.triu(neighbours)
print(f"recall {found[true].mean():.2f}, precision {true[found].mean():.2f}")

figure = Figure(figsize=(5, 5), layout="constrained")
axes = figure.add_subplot()
for name, chosen, colour in (
    ("found", found & true, "tab:blue"),
    ("false", found & ~true, "tab:red"),
    ("missed", true & ~found, "lightgrey"),
):
    axes.add_collection(LineCollection(places[np.argwhere(chosen)], color=colour, label=name))
axes.scatter(*places.T, color="k", zorder=2)
axes.set_axis_off()
figure.legend(loc="outside lower center", ncols=3)
figure.savefig("graph.png")
