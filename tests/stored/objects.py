"""One tiny instance of every kind of object that a user keeps, and a question to put to each.

The pickles name `distance`, `product`, `gaussian`, `Hinge` and `Expectile` in this module, and the
recorded answers depend on the data. Add to this file, and change none of those.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxprox as jp
from jaxprox import linalg, losses, optim, penalties, quadratic, sklearn, solvers
from jaxprox.models import covariance, extreme, forecast, hierarchy, latent, structured, trim
from tests.reference import hessian_at

X = np.sin(np.arange(1.0, 73.0) ** 2).reshape(18, 4)
X[abs(X) < 0.3] = 0
SPARSE = scipy.sparse.csr_array(X)
POINT = np.array([1.3, -0.7, 0.1, 0.4])
TARGET = X @ POINT + 0.1 * np.cos(np.arange(18.0)) + 0.5
CLASSES = np.argsort(np.argsort(TARGET)) // 6
LABELS = np.stack([CLASSES > 0, CLASSES > 1, X[:, 2] > 0], axis=1).astype(int)
WEIGHTS = np.array([1.0, 0.7, 0.3, 0.1])
GROUPS, PARENTS = [0, 0, 1, 1], [-1, 0, 0, 1]
SERIES = np.tile([0.0, 10.0, 30.0], 14) + np.sin(np.arange(42.0))


def distance(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def product(x, matrix):
    return matrix @ x


def gaussian(A, B):
    return jnp.exp(-jnp.sum((A[:, None] - B) ** 2, axis=-1))


class Hinge(penalties.Penalty):
    strength: float

    def __call__(self, x):
        return self.strength * jnp.maximum(x, 0).sum()

    def prox(self, x, step=1.0):
        return x - jnp.clip(x, 0, step * self.strength)


class Expectile(losses.LinearLoss):
    level: float = 0.5

    def row_losses(self, z):
        return jnp.where(self.y > z, self.level, 1 - self.level) * (self.y - z) ** 2


class Kept(NamedTuple):
    make: Callable[[], Any]
    ask: Callable[[Any], Any]


def fields(*names):
    return lambda kept: [getattr(kept, name) for name in names]


def key():
    return jax.random.key(7)


def estimators():
    def ask(model):
        methods = ("predict", "decision_function", "predict_proba", "mahalanobis")
        if isinstance(model, sklearn.TopDownClassifier):  # the release had no probabilities
            return [model.predict(X)]
        return [getattr(model, name)(X) for name in methods if hasattr(model, name)]

    def fitted(name, y, data=X, **options):
        return Kept(lambda: getattr(sklearn, name)(**options).fit(data, y), ask)

    search, words = {"alphas": 3, "cv": 2}, np.array(["fern", "cat", "dog"])[CLASSES]
    return {
        "Lasso": fitted("Lasso", TARGET, alpha=0.05),
        "Lasso-float32": fitted("Lasso", TARGET, X.astype(np.float32), alpha=0.05),
        "ElasticNet": fitted("ElasticNet", TARGET, alpha=0.05, solver=solvers.FISTA()),
        "GroupLasso": fitted("GroupLasso", TARGET, alpha=0.05, groups=GROUPS),
        "SparseGroupLasso": fitted("SparseGroupLasso", TARGET, alpha=0.05, groups=GROUPS),
        "TreeLasso": fitted("TreeLasso", TARGET, alpha=0.05, parents=PARENTS),
        "LassoCV": fitted("LassoCV", TARGET, **search),
        "ElasticNetCV": fitted("ElasticNetCV", TARGET, **search),
        "GroupLassoCV": fitted("GroupLassoCV", TARGET, groups=GROUPS, **search),
        "SparseGroupLassoCV": fitted("SparseGroupLassoCV", TARGET, groups=GROUPS, **search),
        "TreeLassoCV": fitted("TreeLassoCV", TARGET, parents=PARENTS, **search),
        "LogisticRegression": fitted("LogisticRegression", words),
        "LogisticRegressionCV": fitted("LogisticRegressionCV", LABELS[:, 0], Cs=3, cv=2),
        "MCPRegression": fitted("MCPRegression", TARGET, alpha=0.05),
        "MultiTaskLasso": fitted("MultiTaskLasso", LABELS, alpha=0.05),
        "MultiTaskElasticNet": fitted("MultiTaskElasticNet", LABELS, alpha=0.05),
        "PoissonRegressor": fitted("PoissonRegressor", CLASSES, standardize=True),
        "GammaRegressor": fitted("GammaRegressor", CLASSES + 1.0),
        "TweedieRegressor": fitted("TweedieRegressor", CLASSES, power=1.5),
        "CoxRegression": fitted("CoxRegression", np.rec.fromarrays([X[:, 2] >= 0, CLASSES + 1.0])),
        "GraphicalLassoCV": fitted("GraphicalLassoCV", None, n_refinements=1, **search),
        "GraphicalLasso": fitted("GraphicalLasso", None, alpha=0.05),
        "PDSparse": fitted("PDSparse", CLASSES),
        "PPDSparse": fitted("PPDSparse", LABELS),
        "TopDownClassifier": fitted(
            "TopDownClassifier", words, parents={"cat": "animal", "dog": "animal"}
        ),
        "TreeMultilabelClassifier": fitted("TreeMultilabelClassifier", LABELS, parents=[-1, 0, -1]),
        "TreeMultilabelClassifier-classes": fitted("TreeMultilabelClassifier", CLASSES),
    }


def results():
    lasso = lambda: (losses.Squared(X, TARGET), penalties.L1(0.05))  # noqa: E731
    solution = fields("x", "value", "optimality", "gap", "status", "converged", "num_steps")
    history = fields("value", "optimality", "gap")
    scores = fields("strengths", "scores", "mean_scores", "best_strength", "one_se_strength")
    traced = partial(jp.minimize, history=True, max_steps=20)
    return {
        "Solution": Kept(lambda: traced(*lasso()), lambda s: [solution(s), history(s.history)]),
        "Solution-covariance": Kept(lambda: covariance.graphical_lasso(X.T @ X, 0.5), solution),
        "Path": Kept(
            lambda: jp.path(*lasso(), num_strengths=3), lambda p: [solution(p), p.strengths]
        ),
        "CrossValidation": Kept(
            lambda: jp.cross_validate(*lasso(), folds=2, num_strengths=3),
            lambda cv: [scores(cv), solution(cv.solution), solution(cv.path)],
        ),
        "Status": Kept(lambda: jp.Status.STALLED, lambda status: [status.name, int(status)]),
        "MapStatus": Kept(lambda: structured.MapStatus.FRACTIONAL, lambda status: status.name),
    }


def models():
    def graph():
        potts = structured.Factors([[0, 1], [1, 2]], [[0.0, 4.1], [4.1, 0.0]])
        return structured.FactorGraph([[0, 3.3], [1.1, 0], [1.2, 0]], potts)

    def trimmed():
        data = {"x": jnp.asarray(X), "y": jnp.asarray(X @ POINT)[:, None]}
        loss = lambda p, batch: jnp.mean((batch["x"] @ p["w"] - batch["y"]) ** 2)  # noqa: E731
        return trim.deep_trim(loss, {"w": jnp.asarray(POINT)[:, None]}, data, 0.05)

    def predict(model):
        return model.predict(X)

    def scores(model):
        return model.scores(X)

    return {
        "ExtremeModel": Kept(lambda: extreme.ppd_sparse(X, LABELS), lambda m: m.top_k(X, 2)),
        "InnerProductIndex": Kept(
            lambda: extreme.InnerProductIndex(X, 2), lambda index: index.search(X, X[:2], 2)
        ),
        "RowGradient": Kept(
            lambda: extreme.candidate_loss_and_grads(X, X[:1], [0], [[1, 2]])[1][0],
            lambda gradient: gradient.added_to(jnp.asarray(X)),
        ),
        "Forecaster": Kept(
            lambda: forecast.fit(SERIES, 2, key=key(), num_clusters=2),
            lambda model: [model.predict(SERIES), model.probabilities(SERIES)],
        ),
        "TopDownModel": Kept(lambda: hierarchy.fit_top_down(X, CLASSES, [-1, -1, 1]), predict),
        "MultilabelModel": Kept(
            lambda: hierarchy.fit_multilabel(X, LABELS, [-1, 0, -1]),
            lambda model: [predict(model), scores(model)],
        ),
        "LatentFeatures": Kept(
            lambda: latent.latent_feature_lasso(LABELS @ X[:3], 3, key=key()),
            lambda model: [model.W, model.encode(LABELS @ X[:3])],
        ),
        "MixedRegression": Kept(lambda: latent.mix_lasso(X, TARGET, 2, key=key()), predict),
        "MixedRegression-kernel": Kept(
            lambda: latent.mix_lasso(X, TARGET, 2, key=key(), kernel=gaussian, max_rank=4), predict
        ),
        "FactorGraph": Kept(graph, lambda graph: graph.energy([0, 1, 1])),
        "MapResult": Kept(
            lambda: structured.map_inference(graph()),
            fields("assignment", "energy", "bound", "status", "converged"),
        ),
        "ChainModel": Kept(
            lambda: structured.fit_chain(X, CLASSES, [9, 9]),
            lambda model: [scores(model), model.predict(X, [9, 9])],
        ),
        "PairwiseModel": Kept(
            lambda: structured.fit_pairwise(X, LABELS), lambda m: [scores(m), predict(m)]
        ),
        "Trimmed": Kept(trimmed, fields("params", "non_zeros", "strength", "loss")),
    }


def all_penalties():
    def ask(penalty, x=POINT):
        shrunk = penalty.prox(x, 0.5)
        return [shrunk, penalty(shrunk)]

    def kept(name, *arguments, x=POINT):
        return Kept(lambda: getattr(penalties, name)(*arguments), jax.jit(partial(ask, x=x)))

    arguments = {
        "L1": (0.3, WEIGHTS),
        "MCP": (0.3,),
        "SCAD": (0.3,),
        "SLOPE": (0.3, WEIGHTS),
        "Box": (-WEIGHTS, 0.3),
        "ElasticNet": (0.3, 0.6),
        "GroupL2": (0.3, GROUPS),
        "GroupLinf": (0.3, GROUPS),
        "L1Ball": (0.3,),
        "L2Ball": (0.3,),
        "Simplex": (0.3,),
        "SparseGroup": (0.3, 0.6, GROUPS),
        "SquaredL2": (0.3,),
        "TotalVariation": (0.3,),
        "TreeNorm": (0.3, PARENTS),
    }
    return {name: kept(name, *values) for name, values in arguments.items()} | {
        "Nuclear": kept("Nuclear", 0.3, x=POINT.reshape(2, 2)),
        "Bounded": kept("Bounded", penalties.L1(0.3), -0.2, 1.0),
        "PerLeaf": kept("PerLeaf", {"w": penalties.L1(0.3), "b": None}, x={"w": POINT, "b": 0.1}),
        "subclass": Kept(lambda: Hinge(0.3), jax.jit(ask)),
    }


def all_losses():
    targets = {
        "Squared": TARGET,
        "Huber": TARGET,
        "Poisson": CLASSES,
        "Logistic": LABELS[:, 0],
        "SquaredHinge": LABELS[:, 0],
        "Multinomial": CLASSES,
        "Quantile": TARGET,
        "Gamma": CLASSES + 1.0,
        "Tweedie": CLASSES,
    }
    weighted = {"sample_weight": np.linspace(1, 2, 18), "fit_intercept": True}

    def ask(loss, x=POINT):
        return [loss(x), loss.intercept(x)]

    def kept(name, data, **options):
        x = np.outer(POINT, WEIGHTS[:3]) if name == "Multinomial" else POINT
        return Kept(
            lambda: getattr(losses, name)(data, targets[name], **options), partial(ask, x=x)
        )

    dense = {f"{name}-dense": kept(name, X, **weighted) for name in targets}
    sparse = {f"{name}-sparse": kept(name, SPARSE) for name in targets}
    others = {
        "Poisson-offset": kept("Poisson", X, offset=TARGET / 4, **weighted),
        "Cox": Kept(lambda: losses.Cox(X, CLASSES, X[:, 2] >= 0, strata=LABELS[:, 1]), ask),
        "subclass": Kept(lambda: Expectile(X, TARGET, level=0.7, **weighted), ask),
    }
    return dense | sparse | others


def building_blocks():
    def problem(make):
        return Kept(make, jax.jit(lambda problem: problem(POINT)))

    def matrix(make):
        return Kept(make, jax.jit(lambda A: [A.matvec(POINT), A.rmatvec(TARGET)]))

    def model(make):
        return Kept(make, jax.jit(lambda H: [H.matvec(POINT), H.diagonal()]))

    def operator():
        return linalg.LinearOperator(product, X.shape, args=(X,))

    def copies():
        return linalg.Replication([[0, 1], [1, 2, 3]])

    def on_copies(A):
        return A.matvec(jnp.arange(5.0))

    def one_device():
        return jax.make_mesh((1,), ("rows",), devices=jax.devices()[:1])

    L1, Partial = penalties.L1, jax.tree_util.Partial
    return {
        "Problem": problem(lambda: jp.Problem(losses.Squared(X, TARGET), L1(0.3))),
        "Problem-callable": problem(lambda: jp.Problem(distance, args=(WEIGHTS,))),
        "Problem-partial": problem(lambda: jp.Problem(Partial(distance, centre=WEIGHTS), L1(0.3))),
        "Problem-operator": problem(lambda: jp.Problem(losses.Squared(operator(), TARGET))),
        "SparseMatrix": matrix(lambda: linalg.SparseMatrix(SPARSE)),
        "SparseMatrix-sharded": Kept(
            lambda: linalg.shard_rows(SPARSE, one_device()), lambda A: A.shape
        ),
        "LinearOperator": matrix(operator),
        "Replication": Kept(copies, lambda r: [r.expand(X), r.merge(np.arange(5.0))]),
        "Replication-expanded": Kept(lambda: copies().expand(operator()), jax.jit(on_copies)),
        "Gram": model(lambda: quadratic.Gram(jnp.asarray(X.T @ X / len(X)), jnp.int32(4))),
        "CompactLBFGS": model(
            lambda: quadratic.CompactLBFGS.identity(4, 2).update(POINT, POINT * WEIGHTS)
        ),
        "ExactHessian-Cox": model(lambda: hessian_at(losses.Cox(X, CLASSES, X[:, 2] >= 0), POINT)),
        "ExactHessian": model(lambda: hessian_at(losses.Squared(X, TARGET), POINT)),
    }


def all_solvers():
    """A solver is its options, so the question is what the recorded options are."""

    def kept(name, **options):
        def ask(solver):
            values = [getattr(solver, option) for option in options]
            return [type(solver).__name__, *map(plain, values)]

        return Kept(lambda: getattr(solvers, name)(**options), ask)

    def plain(value):
        if dataclasses.is_dataclass(value):
            return type(value).__name__
        return jax.random.key_data(value) if isinstance(value, jax.Array) else value

    options = {
        "FISTA": {"restart": False, "lipschitz": 3.1},
        "LHAC": {"memory": 4, "search": "armijo"},
        "OBA": {},
        "OWLQN": {"memory": 4},
        "Continuation": {"solver": solvers.FISTA(), "factor": 0.3},
        "CoordinateDescent": {"order": "cyclic", "curvature": "bound"},
        "FaRSA": {"gram": False},
        "FrankWolfe": {"away": False},
        "HeavyBall": {"strong_convexity": 0.1, "lipschitz": 3.1},
        "InteriorPoint": {},
        "NonlinearCG": {"formula": "fletcher-reeves"},
        "ProxNewton": {},
        "ShrinkNewton": {"subsample": 0.9},
        "SpaRSA": {"rule": "long", "memory": 4},
    }
    keyed = {"LHAC-key": kept("LHAC", key=key())}
    return {name: kept(name, **chosen) for name, chosen in options.items()} | keyed


def optimizer_states():
    """The state after two steps, and the third step from it."""

    def kept(make, **extra):
        x = {"w": WEIGHTS / WEIGHTS.sum()}

        @jax.jit
        def step(state):
            return make().update({"w": jnp.asarray(POINT)}, state, x, **extra)

        return Kept(lambda: step(step(make().init(x))[1])[1], lambda state: step(state)[0])

    def averaging(make):
        made = kept(make)
        return Kept(made.make, lambda state: [made.ask(state), optim.averaged_params(state)])

    L1, anchor = penalties.L1(0.3), {"anchor_grads": {"w": WEIGHTS}, "full_grads": {"w": POINT}}
    return {
        "prox_sgd": kept(lambda: optim.prox_sgd(0.1, L1, momentum=0.9)),
        "prox_adam": kept(lambda: optim.prox_adam(0.1, L1)),
        "dual_averaging": kept(lambda: optim.dual_averaging(0.1, L1)),
        "mirror_descent": kept(lambda: optim.mirror_descent(0.1, penalties.Simplex(), "entropic")),
        "saga": kept(lambda: optim.saga(0.1, L1, 3), index=1),
        "prox_svrg": kept(lambda: optim.prox_svrg(0.1, L1), **anchor),
        "robust_sa": averaging(lambda: optim.robust_sa(0.1, L1)),
        "averaged": averaging(lambda: optim.averaged(optax.sgd(0.1, momentum=0.9))),
    }


def catalogue():
    """Every `Kept`, under the name of its file."""
    kinds = {
        "solver": all_solvers,
        "core": building_blocks,
        "penalty": all_penalties,
        "loss": all_losses,
        "optimizer": optimizer_states,
        "result": results,
        "estimator": estimators,
        "model": models,
    }
    return {f"{kind}.{name}": kept for kind, of in kinds.items() for name, kept in of().items()}


def answer(kept, instance):
    """The answer as lists of plain numbers and words."""
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(kept.ask(instance))]
