"""Forecast each day of a week of hourly load from the days before, and draw it in forecast.png."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxprox.models import forecast

rng, (day, hour) = np.random.default_rng(0), np.divmod(np.arange(24 * 400), 24)
weekend, winter = day % 7 >= 5, np.cos(2 * np.pi * day / 365)
peaks = np.where(weekend, 40, 120) * np.exp(-((hour - 10) ** 2) / 12)
peaks += (70 + 40 * winter) * np.exp(-((hour - 19) ** 2) / 6)
weather = np.convolve(rng.normal(size=day.size), 0.99 ** np.arange(500))[: day.size]
load = 500 + 80 * winter + peaks + 2 * weather + 5 * rng.normal(size=day.size)

known = 24 * 393
model = forecast.fit(load[:known], 24, key=jax.random.key(0), covariates=weekend[:known], stride=24)
midnights = range(known, load.size, 24)
found = np.concatenate([model.predict(load[:t], weekend[t : t + 24]) for t in midnights])
for name, guess in (("forecast", found), ("the day before", load[known - 24 : -24])):
    print(f"MAPE of {name}: {100 * np.mean(abs(guess / load[known:] - 1)):.2f}%")

figure = Figure(figsize=(8, 3), layout="constrained")
axes = figure.add_subplot(xlabel="days", ylabel="load")
axes.plot(np.arange(168) / 24, np.c_[load[known:], found], label=["actual", "a day ahead"])
axes.legend()
figure.savefig("forecast.png")
