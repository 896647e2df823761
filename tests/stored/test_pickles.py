"""Saved objects load in later versions, in another layout of the package, and answer as before."""

import ast
import copy
import importlib
import inspect
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import joblib
import numpy as np
import pytest
import sklearn.linear_model
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox as jp
from jaxprox._stored.names import FIRST_MODULES, PARTS
from tests.stored import objects

FOLDER = Path(__file__).parent
FIRST, LATEST = "4cd73a7", "abbe62e"  # each folder holds what that released commit saved
KEPT = objects.catalogue()
NAMES = sorted(f"{file.parent.name}/{file.stem}" for file in FOLDER.glob("*/*.pkl"))
FITTED = ("estimator", "model", "result")
WITH_ARRAYS = ("model", "loss", "result.Solution", "result.Path", "result.CrossValidation")


def of_kind(*kinds):
    return [name for name in NAMES if Path(name).name.startswith(kinds)]


def kept(name):
    return KEPT[Path(name).name]


def stem(name):
    """A name without a folder is that of the first release."""
    return FOLDER / (name if "/" in name else f"{FIRST}/{name}")


def released(name):
    return Path(f"{stem(name)}.pkl").read_bytes()


def load(name):
    return pickle.loads(released(name))


def assert_answers_as_recorded(name, instance):
    recorded = json.loads(Path(f"{stem(name)}.json").read_text("utf-8"))
    if name.endswith("prox_adam"):  # 0.1.0 let the penalty move this weight by three times the rate
        recorded[0][2] = -0.1 * (0.1 + 0.3) / 0.3
    for given, wanted in zip(objects.answer(kept(name), instance), recorded, strict=True):
        if np.asarray(wanted).dtype.kind == "f":
            assert_allclose(given, wanted, rtol=1e-9, atol=1e-12, strict=True)
        else:
            assert given == wanted


def globals_named(stored):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Recorder(io.BytesIO(stored)).load()
    return {(module, name) for module, name in named if module.startswith("jaxprox")}


def assert_names_only_public_paths(stored):
    for module, name in globals_named(stored):
        assert "._" not in module and name in importlib.import_module(module).__all__
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("jaxprox") and "._" in word]


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def test_every_class_of_the_releases_is_in_some_pickle():
    assert sorted(KEPT) == sorted(file.stem for file in (FOLDER / LATEST).glob("*.pkl"))
    stored = {
        getattr(sys.modules[module], attribute)
        for name in NAMES
        for module, attribute in globals_named(released(name))
    }
    public = (name for names in FIRST_MODULES.values() for name in names if name not in PARTS)
    classes = {value for value in map(jp.restore, public) if inspect.isclass(value)}
    never_kept = {jp.ConvergenceWarning, jp.penalties.Norm, jp.penalties.Penalty, jp.solvers.Solver}
    assert classes - stored == never_kept


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_of_the_release_answers_as_it_did(name):
    assert_answers_as_recorded(name, load(name))


@pytest.mark.parametrize("name", NAMES)
def test_saved_again_it_names_only_public_paths_and_answers_the_same(name):
    for protocol in (2, pickle.HIGHEST_PROTOCOL):
        stored = pickle.dumps(load(name), protocol)
        assert_names_only_public_paths(stored)
    assert type(pickle.loads(stored)) is type(load(name))
    assert_answers_as_recorded(name, pickle.loads(stored))


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] if n.startswith(FITTED) else []) for n in KEPT],
)
def test_a_new_object_names_only_public_paths(name):
    instance = KEPT[name].make()
    stored = pickle.dumps(instance)
    assert_names_only_public_paths(stored)
    with jax.enable_x64(not name.startswith("estimator")):
        given = objects.answer(KEPT[name], pickle.loads(stored))
    np.testing.assert_equal(given, objects.answer(KEPT[name], instance))


def test_parts_that_no_stored_object_has_name_only_public_paths():
    loss = jp.losses.Multinomial(objects.X, objects.CLASSES)
    hessian = objects.hessian_at(loss, np.zeros((4, 3)))
    with_our_function = jp.linalg.LinearOperator(jp.prox.squared_l2, (4, 4), args=(1.0,))
    for instance in (hessian, with_our_function, jp.restore("part.ConvergenceWarning")("Why.")):
        stored = pickle.dumps(instance)
        assert_names_only_public_paths(stored)
        assert type(pickle.loads(stored)) is type(instance)
    assert pickle.loads(stored).args == ("Why.",)


def test_a_stored_loss_penalty_and_solver_still_solve():
    loss, penalty = load("loss.Squared-dense"), load("penalty.ElasticNet")
    solution = jp.minimize(loss, penalty, solver=load("solver.SpaRSA"), tol=1e-12)
    reference = sklearn.linear_model.ElasticNet(0.3, l1_ratio=0.6, tol=1e-12)
    reference.fit(objects.X, objects.TARGET, np.linspace(1, 2, 18))
    assert_allclose(solution.x, reference.coef_, atol=1e-5)


@pytest.mark.parametrize("name", of_kind("solver"))
def test_a_stored_solver_has_the_defaults_of_options_added_since(name):
    assert jax.tree.structure(load(name)) == jax.tree.structure(kept(name).make())


@pytest.mark.parametrize("name", of_kind("estimator"))
def test_an_estimator_predicts_the_same_without_x64(name):
    saved_again = pickle.dumps(load(name))
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        for stored in (released(name), saved_again):
            assert_answers_as_recorded(name, pickle.loads(stored))


@pytest.mark.parametrize("name", [*of_kind(*WITH_ARRAYS), "optimizer.prox_adam"])
def test_loading_without_x64_warns_exactly_if_it_rounds(name):
    stored = pickle.dumps(load(name))
    with jax.enable_x64(False), warnings.catch_warnings(record=True, action="always") as caught:
        loaded = pickle.loads(stored)
    pairs = zip(jax.tree.leaves(load(name)), jax.tree.leaves(loaded), strict=True)
    rounded = any(np.asarray(a).dtype == float != np.asarray(b).dtype for a, b in pairs)
    assert {"jax_enable_x64" in str(w.message) for w in caught} == ({True} if rounded else set())
    assert rounded != name.endswith("InnerProductIndex")  # which is float32 in any case


@pytest.mark.parametrize("name", of_kind(*WITH_ARRAYS, "penalty", "optimizer"))
def test_archived_as_numpy_arrays_it_needs_no_private_name_of_jax(name):
    archived = pickle.dumps(jax.device_get(load(name)))
    assert b"jax._src" not in archived
    assert_answers_as_recorded(name, jax.device_put(pickle.loads(archived)))


def test_float32_and_numpy_arrays_load_without_x64_unchanged_and_in_silence():
    solution = load("result.Solution")
    on_host = pickle.dumps(jax.device_get(solution))
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        assert_array_equal(pickle.loads(on_host).x, np.asarray(solution.x), strict=True)
        assert pickle.loads(pickle.dumps(load("result.Solution"))).x.dtype == np.float32


@pytest.mark.parametrize("name", ["core.Problem-partial", "core.ExactHessian", "optimizer.saga"])
def test_copies_and_joblib_give_the_object_back(name, tmp_path):
    original = load(name)
    joblib.dump(original, tmp_path / "file")
    assert b"jaxprox._" not in (tmp_path / "file").read_bytes()
    for other in (copy.copy(original), copy.deepcopy(original), joblib.load(tmp_path / "file")):
        assert jax.tree.structure(other) == jax.tree.structure(original)
        assert_answers_as_recorded(name, other)


def test_a_shallow_copy_keeps_the_functions_of_jaxprox():
    operator = load("core.Replication-expanded")
    assert jax.tree.structure(copy.copy(operator)) == jax.tree.structure(operator)


class Doubled(jp.penalties.L1):
    def __call__(self, x):
        return 2 * super().__call__(x)


def test_a_subclass_of_a_public_class_stays_itself():
    loaded = pickle.loads(pickle.dumps(Doubled(0.5)))
    assert type(loaded) is Doubled and loaded(np.array([3.0])) == 3


def test_the_source_of_a_public_class_can_be_found():
    assert inspect.getsource(jp.penalties.L1).startswith("class L1(")


def test_a_name_from_a_later_version_asks_for_an_upgrade():
    stored = pickle.dumps(jp.penalties.L1(0.5)).replace(b"penalties.L1", b"penalties.L9")
    with pytest.raises(ValueError, match=r"'penalties\.L9'\. Upgrade"):
        pickle.loads(stored)


class FormerZero:
    def __new__(cls):
        return jp.penalties.L1(0.0)


def test_a_deleted_part_loads_as_its_replacement(monkeypatch):
    saved_again = pickle.dumps(load("penalty.PerLeaf"))
    monkeypatch.delattr(PARTS["part.Zero"])
    monkeypatch.setitem(PARTS, "part.Zero", f"{__name__}.FormerZero")
    for stored in (released("penalty.PerLeaf"), saved_again):
        assert type(pickle.loads(stored).penalties["b"]) is jp.penalties.L1


def moved(path):
    """A dotted path with a new name for each private module or package in it."""
    private = lambda part: part.startswith("_") and part not in ("__init__", "_stored")  # noqa: E731
    return ".".join(f"_moved{part}" if private(part) else part for part in path.split("."))


def copy_with_every_private_module_moved(source, target):
    files = {file: file.relative_to(source.parent).with_suffix("") for file in source.rglob("*.py")}
    modules = {".".join(path.parts).removesuffix(".__init__") for path in files.values()}
    for file, path in files.items():
        tree = ast.parse(file.read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxprox"):
                for alias in node.names:
                    if f"{node.module}.{alias.name}" in modules:
                        alias.name, alias.asname = moved(alias.name), alias.asname or alias.name
                node.module = moved(node.module)
        text = ast.unparse(tree)
        for part in PARTS.values():  # the one edit that a move needs
            module, _, name = part.rpartition(".")
            text = text.replace(repr(part), repr(f"{moved(module)}.{name}"))
        new = target.joinpath(*map(moved, path.parts)).with_suffix(".py")
        new.parent.mkdir(parents=True, exist_ok=True)
        new.write_text(text, "utf-8")


LOAD_ALL = """
import pathlib, pickle, sys
# An editable install would serve the checkout in place of the copy.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in type(finder).__module__]
for file in sorted(pathlib.Path("pickles").iterdir()):
    kind = type(pickle.loads(file.read_bytes()))
    print(kind.__module__, kind.__name__)
"""


def test_pickles_load_after_every_private_module_has_moved(tmp_path):
    copy_with_every_private_module_moved(Path(jp.__file__).parent, tmp_path)
    (tmp_path / "jaxprox/penalties/_elementwise.py").touch()  # it stays, but lost its classes
    (tmp_path / "pickles").mkdir()
    for number, name in enumerate(NAMES):
        (tmp_path / f"pickles/{number}.old").write_bytes(released(name))
        (tmp_path / f"pickles/{number}.new").write_bytes(pickle.dumps(load(name)))
    # With nothing imported yet, a package that is gone is the hardest place to start.
    (tmp_path / "pickles/0").write_bytes(released("result.Solution"))
    search = os.pathsep.join(map(str, [tmp_path, Path(__file__).parents[2]]))
    process = subprocess.run(
        [sys.executable, "-c", LOAD_ALL],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": search},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    kinds = [type(pickle.loads(f.read_bytes())) for f in sorted((tmp_path / "pickles").iterdir())]
    assert process.stdout.splitlines() == [f"{moved(k.__module__)} {k.__name__}" for k in kinds]
