"""The examples run as a user would run them."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file, load_digits
from sklearn.linear_model import LogisticRegression

from tests.reference import SKLEARN_L1

ROOT = Path(__file__).parents[1]


def run(*arguments, folder, **settings):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-X", "utf8", "-W", "error::UserWarning", *map(str, arguments)]
    return subprocess.run(
        command, cwd=folder, env=environment | settings, capture_output=True, encoding="utf-8"
    )


def output(*arguments, folder):
    process = run(*arguments, folder=folder)
    assert process.returncode == 0, process.stderr
    return process.stdout


def liblinear_optimum(X, y):
    model = LogisticRegression(
        solver="liblinear", fit_intercept=False, tol=1e-8, max_iter=10_000, **SKLEARN_L1
    )
    x = model.fit(X, y).coef_[0]
    return np.logaddexp(0, -(2 * y - 1) * (X @ x)).mean() + abs(x).sum() / len(y)


@pytest.mark.parametrize("from_file", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_main_job_agrees_with_liblinear(from_file, tmp_path):
    pixels, digits = load_digits(return_X_y=True)
    X, y, arguments = pixels / 16, digits % 2, []
    if from_file:
        X, y, arguments = X[:300], y[:300], [str(tmp_path / "digits")]
        dump_svmlight_file(X, y + 1, *arguments, zero_based=False)
    printed = output(ROOT / "examples/sparse_logistic.py", *arguments, folder=tmp_path)
    rows = [line.split() for line in printed.splitlines()[3:]]
    assert [row[-1] for row in rows] == ["converged"] * 5
    np.testing.assert_allclose([float(row[1]) for row in rows], liblinear_optimum(X, y), rtol=3e-6)


def test_the_main_job_explains_a_missing_file(tmp_path):
    process = run(ROOT / "examples/sparse_logistic.py", "absent", folder=tmp_path)
    assert process.returncode == 1 and "absent" in process.stderr
    assert "Traceback" not in process.stderr


def numbers_in(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


@pytest.mark.slow
def test_cross_validation_keeps_the_known_predictors_of_diabetes(tmp_path):
    printed = output(ROOT / "examples/cross_validated_path.py", folder=tmp_path)
    assert {"bmi", "bp", "s5"} <= set(printed.splitlines()[1].split())
    assert (tmp_path / "path.png").exists()


@pytest.mark.slow
def test_lymph_nodes_predict_a_relapse(tmp_path):
    printed = output(ROOT / "examples/survival.py", folder=tmp_path)
    assert float(re.search(r"pnodes.* by (\S+)", printed)[1]) > 1.3
    assert numbers_in(printed)[-1] > 0.65 and (tmp_path / "survival.png").exists()


@pytest.mark.slow
def test_the_claims_of_the_risky_regions_are_found(tmp_path):
    printed = output(ROOT / "examples/insurance_claims.py", folder=tmp_path)
    assert set(re.findall(r"region_(R\d+)", printed)) == {"R0", "R1", "R2"}
    assert abs(numbers_in(printed)[-1] - 1) < 0.1 and (tmp_path / "claims.png").exists()


@pytest.mark.slow
def test_the_whole_grid_converges(tmp_path):
    printed = output(ROOT / "examples/parameter_grid.py", folder=tmp_path)
    assert "960 of 960" in printed and numbers_in(printed)[-1] > 93
    assert (tmp_path / "grid.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("example", ["tune_weights", "tree_wavelets"])
def test_the_example_beats_the_plain_lasso(example, tmp_path):
    plain, better = numbers_in(output(ROOT / f"examples/{example}.py", folder=tmp_path))
    assert better < 0.8 * plain and list(tmp_path.glob("*.png"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "share"), [("deblurring", 0.9), ("mri", 0.2), ("trend_filter", 0.2)]
)
def test_the_example_removes_much_of_the_error(example, share, tmp_path):
    before, after = numbers_in(output(ROOT / f"examples/{example}.py", folder=tmp_path))
    assert after < share * before and list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_the_moons_are_told_apart(tmp_path):
    assert numbers_in(output(ROOT / "examples/kernel_svm.py", folder=tmp_path)) > [0.95]


@pytest.mark.slow
def test_compressed_sensing_recovers_the_spikes(tmp_path):
    shrunk, refit = numbers_in(output(ROOT / "examples/compressed_sensing.py", folder=tmp_path))
    assert refit < 0.02 < shrunk and (tmp_path / "spikes.png").exists()


@pytest.mark.slow
def test_the_completed_matrix_has_about_rank_three(tmp_path):
    error, *singular = numbers_in(output(ROOT / "examples/matrix_completion.py", folder=tmp_path))
    assert error < 0.1 and singular[3] < singular[2] / 20


@pytest.mark.slow
def test_the_covariance_graph_holds_the_grid(tmp_path):
    recall, precision = numbers_in(output(ROOT / "examples/covariance_graph.py", folder=tmp_path))
    assert recall > 0.95 and precision > 0.5


@pytest.mark.slow
def test_both_processes_find_the_true_support(tmp_path):
    printed = output(ROOT / "examples/two_processes.py", folder=tmp_path)
    first, second = re.findall(r"objective (\S+), support \[0 1 2 3]", printed)
    assert first == second


@pytest.mark.slow
def test_half_of_the_neurons_go_within_a_point(tmp_path):
    printed = output(ROOT / "examples/pruned_neurons.py", folder=tmp_path)
    dense, _, pruned, kept = numbers_in(printed)
    assert pruned > max(dense - 0.01, 0.95) and kept < 0.5 and (tmp_path / "neurons.png").exists()


@pytest.mark.slow
def test_joint_predictions_beat_independent_ones(tmp_path):
    errors = numbers_in(output(ROOT / "examples/structured_prediction.py", folder=tmp_path))
    assert len(errors) == 6 and np.less(errors[1::2], errors[::2]).all()


@pytest.mark.slow
def test_the_shapes_are_found(tmp_path):
    assert numbers_in(output(ROOT / "examples/latent_features.py", folder=tmp_path)) > [0.99]


@pytest.mark.slow
def test_the_polynomials_are_untangled(tmp_path):
    (error,) = numbers_in(output(ROOT / "examples/mixed_regression.py", folder=tmp_path))
    assert error < 0.1


@pytest.mark.slow
def test_the_forecast_beats_the_day_before(tmp_path):
    found, naive = numbers_in(output(ROOT / "examples/load_forecast.py", folder=tmp_path))
    assert found < 0.8 * naive


WITHOUT_EXTRAS = """
import sys
sys.modules.update(sklearn=None, matplotlib=None, tqdm=None)
import jaxprox as jp
loss = jp.losses.Squared([[1.0]], [1.0])
for feature in (
    lambda: jp.sklearn, lambda: jp.plot, lambda: jp.minimize(loss, progress=True),
):
    try:
        feature()
    except ImportError as error:
        print(error)
"""


def test_a_missing_extra_names_its_command(tmp_path):
    printed = output("-c", WITHOUT_EXTRAS, folder=tmp_path)
    extras = re.findall(r'pip install "jaxprox\[(\w+)]"', printed)
    assert extras == ["sklearn", "plot", "progress"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert set(extras) <= set(project["optional-dependencies"])
