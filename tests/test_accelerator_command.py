"""`.ci/accelerator` fails when it should. `.ci/run` shows that it passes."""

import math
import os
import time

import numpy as np
import pytest

import jaxprox as jp
from benchmarks.accelerator import __main__ as command
from benchmarks.accelerator import checks
from benchmarks.accelerator.checks import Outcome
from benchmarks.accelerator.worker import Failure, Worker

ONES = np.ones(3)


@pytest.mark.parametrize(
    ("found", "expected", "agrees"),
    [
        (Outcome(ONES + 1e-4, ONES + 1e-2), Outcome(ONES, ONES), True),
        (Outcome(ONES + 1e-3, ONES), Outcome(ONES, ONES), False),
        (Outcome(ONES, ONES + 0.1), Outcome(ONES, ONES), False),
        (Outcome((ONES, np.nan * ONES)), Outcome((ONES, ONES)), False),
        (Outcome(ONES, 0 * ONES), Outcome(ONES, 0 * ONES), False),
        (Outcome(ONES, (), np.array([0, jp.Status.STALLED])), Outcome(ONES), False),
        (Outcome(ONES), Outcome(ONES, (), jp.Status.MAX_STEPS), False),
    ],
    ids=["close", "value", "point", "nan", "all_zero", "stalled", "bad_reference"],
)
def test_only_close_results_of_converged_solves_agree(found, expected, agrees):
    assert checks.verdict(found, expected, 2e-4)[0] == agrees


def test_a_mismatch_ends_the_command_with_an_error(monkeypatch, capsys):
    def run(name, device, precision):
        return Outcome(ONES * (2 if (name, precision) == ("penalty/L1Ball", "float32") else 1))

    monkeypatch.setattr(checks, "_run", run)
    monkeypatch.setattr(command, "SETTINGS", {})
    monkeypatch.setattr(Worker, "call", lambda self, deadline, function, *args: function(*args))
    command.main(["--small", "penalty/L2Ball"])
    with pytest.raises(SystemExit, match="1 failed: penalty/L1Ball, float32"):
        command.main(["--small", "penalty/*"])
    assert "FAILED    penalty/L1Ball" in capsys.readouterr().out


def test_every_penalty_is_checked():
    checked = {name.removeprefix("penalty/") for name in checks.CHECKS}
    assert set(jp.penalties.__all__) - checked == {"Norm", "Penalty", "PerLeaf"}


def test_a_worker_reports_an_error_a_crash_and_a_hang_and_goes_on():
    worker, later = Worker(), time.monotonic() + 600
    with pytest.raises(Failure, match="ValueError"):
        worker.call(later, math.sqrt, -1)
    with pytest.raises(Failure, match="process ended"):
        worker.call(later, os._exit, 3)
    with pytest.raises(Failure, match="time"):
        worker.call(time.monotonic() + 0.5, time.sleep, 600)
    assert worker.call(later, math.sqrt, 4) == 2
    worker.stop()
