import io
import json
import subprocess
import sys
import threading

import pytest

import isoate
from isoate._util import parallel
from tests.support import ROOT


@pytest.mark.parametrize("scenario", ["same_draws", "interrupted", "interrupted_on_dask"])
def test_workers(scenario):
    command = [sys.executable, "-m", "tests.util.cluster_scenarios", scenario]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stderr[-3000:]
    report = json.loads(run.stdout.splitlines()[-1])
    assert all(report.values()), report


class Terminal(io.StringIO):
    def __init__(self, awaited):
        super().__init__()
        self.awaited = awaited
        self.has_shown = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if self.awaited in text:
            self.has_shown.set()
        return super().write(text)


def on_a_terminal(monkeypatch, awaited, patience):
    terminal = Terminal(awaited)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(parallel, "_PATIENCE", patience)
    return terminal


def test_a_wait_that_no_stage_counts_shows_its_time_and_leaves_no_line(frame, monkeypatch):
    terminal = on_a_terminal(monkeypatch, "Working: 00:", patience=0)

    def slow(column):
        assert terminal.has_shown.wait(60)
        return column

    isoate.match("t ~ slow(x)", frame, checks=False)
    *_, last_state, after = terminal.getvalue().split("\r")
    assert not last_state.strip()
    assert not after


def test_the_line_counts_the_draws(frame, monkeypatch):
    matched = isoate.match("t ~ x", frame, checks=False)
    terminal = on_a_terminal(monkeypatch, "Bootstrap", patience=0)
    calls = []

    def statistic(data, weights):
        calls.append(len(data))
        if len(calls) == 15:
            assert terminal.has_shown.wait(60)
        return weights @ data["y"]

    matched.bootstrap(statistic, n_boot=20, cov_type="bootstrap", checks=False, rng=1)
    assert "/20 [" in terminal.getvalue()


@pytest.mark.parametrize(("patience", "progress"), [(3600, None), (0, False)])
def test_a_quick_call_and_a_silenced_one_write_nothing(frame, monkeypatch, patience, progress):
    model = isoate.IsotonicMatching.from_formula("y ~ t | x", frame)
    terminal = on_a_terminal(monkeypatch, "", patience)
    model.fit("analytic", 50, 1, 1, progress)
    assert not terminal.getvalue()
