"""The problems of the scoreboard, and how an answer is scored. NumPy and SciPy only."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr, expit

from benchmarks.datasets import binary_set, correlated, signs


class Workload(NamedTuple):
    """A mean loss without intercept, plus `strength` times the sum of the groups' norms.

    Groups are `group_size` consecutive columns. Several strengths make a path.
    """

    loss: str
    X: Any
    y: np.ndarray
    strengths: np.ndarray
    group_size: int = 1

    @property
    def kind(self) -> str:
        if self.loss == "logistic":
            return "logistic"
        return "group" if self.group_size > 1 else "path" if len(self.strengths) > 1 else "lasso"

    def objectives(self, answers: Any) -> np.ndarray:
        """The objective of one answer per strength."""
        answers, z = self._predict(answers)
        losses = np.logaddexp(0, -self.y * z) if self.loss == "logistic" else (z - self.y) ** 2 / 2
        return losses.mean(axis=1) + self.strengths * self._norms(answers).sum(axis=1)

    def lower_bounds(self, answers: Any) -> np.ndarray:
        """Dual objectives: below the optimum whatever the answers, and tight if they are good."""
        z = self._predict(answers)[1]
        duals = self.y * expit(-self.y * z) if self.loss == "logistic" else self.y - z
        largest = self._norms((self.X.T @ duals.T).T / len(self.y)).max(axis=1)
        duals *= np.minimum(1, self.strengths / largest)[:, None]
        if self.loss == "logistic":
            return (entr(self.y * duals) + entr(1 - self.y * duals)).mean(axis=1)
        return (duals * self.y - duals**2 / 2).mean(axis=1)

    def _predict(self, answers: Any) -> tuple[np.ndarray, np.ndarray]:
        answers = np.asarray(answers, float).reshape(len(self.strengths), self.X.shape[1])
        return answers, (self.X @ answers.T).T

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows.reshape(len(rows), -1, self.group_size), axis=2)


def relative(loss: str, X: Any, y: np.ndarray, ratios: Any, group_size: int = 1) -> Workload:
    """At ratios of the smallest strength whose solution is zero."""
    if loss == "logistic":
        y = signs(y > 0)
    gradient = X.T @ y / len(y) / (2 if loss == "logistic" else 1)
    top = np.linalg.norm(gradient.reshape(-1, group_size), axis=1).max()
    return Workload(loss, X, y, top * np.atleast_1d(ratios), group_size)


def published(name: str) -> Workload:
    """Logistic regression at a strength of 1 / n, as in the tables of Chen's thesis."""
    X, y = binary_set(name)
    return Workload("logistic", X, y, np.array([1 / len(y)]))


# The optima of `published`, from Tables 5.4 and 5.6 of Chen, "A Fast Reduced-Space Algorithmic
# Framework for Sparse Optimization". Where they differ, the one that LIBLINEAR reproduces.
PUBLISHED = {
    "heart": 0.38025, "sonar": 0.47238, "ionosphere": 0.37042, "german": 0.48005,
    "fourclass": 0.53305, "diabetes": 0.60913, "breast-cancer": 0.14626, "svmguide1": 0.32349,
    "mushrooms": 0.01014, "a9a": 0.32428, "w8a": 0.12206, "colon-cancer": 0.20047,
    "leu": 0.17995, "ijcnn1": 0.21391, "madelon": 0.51685,
}  # fmt: skip
SCALED = (
    "heart",
    "sonar",
    "ionosphere",
    "mushrooms",
    "a9a",
    "w8a",
    "ijcnn1",
    "colon-cancer",
    "leu",
)

_PATH = np.geomspace(1, 0.01, 100)

WORKLOADS: dict[str, Callable[[], Workload]] = {
    **{
        f"logistic-{name}": lambda name=name: published(name)
        for name in ("a9a", "w8a", "ijcnn1", "madelon", "leu", "news20")
    },
    "logistic-wide": lambda: relative("logistic", *correlated(2000, 10000), 0.05),
    "lasso-leu": lambda: relative("squared", *binary_set("leu"), 0.01),
    "lasso-news20": lambda: relative("squared", *binary_set("news20"), 0.01),
    "lasso-wide": lambda: relative("squared", *correlated(2000, 10000), 0.02),
    "path-leu": lambda: relative("squared", *binary_set("leu"), _PATH),
    "path-wide": lambda: relative("squared", *correlated(1000, 5000), _PATH),
    "group-wide": lambda: relative("squared", *correlated(2000, 10000), 0.02, group_size=10),
}
