"""Cox and Tweedie paths beside their peers: `python -m benchmarks.families --help`."""

import argparse
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks.datasets import correlated
from benchmarks.outside import ADELIE_PYTHON, GLMNET, RSCRIPT, store
from benchmarks.report import markdown
from benchmarks.timing import fastest, timed
from benchmarks.worker import ACCURACY, LADDER

_COMPILING = 120  # seconds that a peer's first run may take beyond the limit


class Work(NamedTuple):
    """A Cox problem with Breslow's ties, which all peers have, or with a `power` a Tweedie one."""

    X: Any
    y: np.ndarray
    event: np.ndarray
    power: float
    min_ratio: float

    def loss(self) -> Any:
        if np.isnan(self.power):
            return jp.losses.Cox(self.X, self.y, self.event, ties="breslow")
        return jp.losses.Tweedie(self.X, self.y, power=self.power, fit_intercept=True)

    def path(self, **options: Any) -> Any:
        fits = jp.path(self.loss(), jp.penalties.L1(1.0), min_ratio=self.min_ratio, **options)
        return jax.block_until_ready(fits)


def _effects(X: Any, rng: np.random.Generator) -> np.ndarray:
    """Twenty columns move the logarithm of the rate, by a deviation of 1."""
    z = X[:, rng.choice(X.shape[1], 20, replace=False)] @ rng.normal(size=20)
    return (z - z.mean()) / z.std()


def survival(n: int, p: int, min_ratio: float) -> Work:
    """Times in whole days, of which about a third are censored."""
    X, rng = correlated(n, max(p, 1000))[0][:, :p].copy(), np.random.default_rng(1)
    event, seen = rng.exponential(365 / np.exp(_effects(X, rng))), rng.exponential(730, n)
    return Work(X, np.ceil(np.minimum(event, seen)), 1.0 * (event < seen), np.nan, min_ratio)


def claims(X: Any) -> Work:
    """Sums of Poisson many gamma amounts."""
    rng = np.random.default_rng(1)
    y = rng.gamma(rng.poisson(0.2 * np.exp(_effects(X, rng) / 2)))
    return Work(X, y, np.zeros(0), 1.5, 0.01)


def categories(n: int) -> Any:
    rng, sizes = np.random.default_rng(0), (5, 12, 25, 40, 80, 150)
    levels = (np.minimum(rng.exponential(k / 4, n).astype(int), k - 1) for k in sizes)
    parts = (
        scipy.sparse.eye(k, format="csr")[level] for k, level in zip(sizes, levels, strict=True)
    )
    return scipy.sparse.hstack(list(parts), "csc")


WORKLOADS: dict[str, Callable[[], Work]] = {
    "cox-tall": partial(survival, 5000, 500, 0.01),
    "cox-wide": partial(survival, 500, 5000, 0.05),
    "tweedie-dense": lambda: claims(correlated(20_000, 1000)[0][:, :200].copy()),
    "tweedie-sparse": lambda: claims(categories(100_000)),
}


def _time_peer(
    command: list[Any], answer: Path, error: Callable[[Any], float], limit: float
) -> float:
    """The better of two runs at the loosest tolerance that is accurate; inf for a miss."""
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(command, **pipes) as peer:

        def run(tol: float) -> float:
            print(tol, file=peer.stdin)
            patience = limit + _COMPILING * (tol == LADDER[0])
            if not select.select([peer.stdout], [], [], patience)[0]:
                return np.inf
            return float(peer.stdout.readline() or np.nan)

        try:
            for tol in LADDER[:9]:
                if not np.isfinite(seconds := run(tol)):
                    return seconds
                found = error(np.fromfile(answer))
                print(f"  {tol:.0e}: {seconds:.3g} s, error {found:.1e}", file=sys.stderr)
                if found <= ACCURACY:
                    return min(seconds, run(tol))
            return np.inf
        finally:
            peer.kill()


def compare(name: str, options: Any) -> list[str]:
    work = WORKLOADS[name]()
    first, fits = timed(work.path)
    warm, tight, loss = fastest(work.path, 5), work.path(tol=1e-9), work.loss()
    strengths, least = np.asarray(fits.strengths), np.asarray(tight.value - tight.gap)

    def error(answer: np.ndarray) -> float:
        if answer.size != fits.x.size:
            return np.inf
        rows = answer.reshape(fits.x.shape)
        values = np.array([loss(x) for x in rows]) + strengths * abs(rows).sum(axis=1)
        return np.max(values / least - 1)

    assert fits.converged.all() and error(np.asarray(fits.x)) <= ACCURACY
    pythons = {"adelie": ADELIE_PYTHON, "skglm": sys.executable, "glum": sys.executable}
    times = {}
    with tempfile.TemporaryDirectory() as temporary:
        store(folder := Path(temporary), **work._asdict(), strengths=strengths)
        for peer in ("glmnet", "adelie", "skglm") if np.isnan(work.power) else ("glmnet", "glum"):
            print(name, peer, file=sys.stderr)
            if peer == "glmnet":
                command = [RSCRIPT, GLMNET, folder, name.partition("-")[0]]
            else:
                command = [pythons[peer], "-m", "benchmarks.family_peers", peer, folder]
            if command[0] is not None:
                times[peer] = _time_peer(command, folder / "answer", error, options.limit)
    seconds = np.array([times.get(peer, np.nan) for peer in ("glmnet", *pythons)])
    cells = [{"nan": "–", "inf": "miss"}.get(str(t), f"{t:.3g}") for t in (first, warm, *seconds)]
    return [name, *cells, f"{np.fmin.reduce(seconds) / warm:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Paths of 100 strengths, to within 1e-6.")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--limit", type=float, default=12, help="seconds that make a run a miss")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    header = ["Path", "First call", "jaxprox", "glmnet", "adelie", "skglm", "glum", "Speed-up"]
    print(markdown(header, [compare(name, options) for name in options.workloads]))


if __name__ == "__main__":
    main()
