import io
import json
import subprocess
import sys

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
    def isatty(self):
        return True


def written(frame, monkeypatch, stream, delay, progress):
    model = isoate.IsotonicMatching.from_formula("y ~ t | x", frame)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "_DELAY", delay)
    model.fit(n_boot=20, rng=1, progress=progress)
    return stream.getvalue()


def test_a_terminal_gets_a_bar_that_counts_the_draws_and_is_cleared(frame, monkeypatch):
    text = written(frame, monkeypatch, Terminal(), delay=0, progress=None)
    assert "Bootstrap" in text
    assert "/20 [" in text
    assert "\n" not in text
    assert not text.split("\r")[-2].strip()


@pytest.mark.parametrize(
    ("stream", "delay", "progress"),
    [(Terminal, 3600, None), (Terminal, 0, False), (io.StringIO, 0, None)],
    ids=["quick", "silenced", "log file"],
)
def test_no_bar_is_drawn_unasked(frame, monkeypatch, stream, delay, progress):
    assert not written(frame, monkeypatch, stream(), delay, progress)
