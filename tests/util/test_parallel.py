import json
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("scenario", ["same_draws", "interrupted", "interrupted_on_dask"])
def test_workers(scenario):
    command = [sys.executable, "-m", "tests.util.cluster_scenarios", scenario]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stderr[-3000:]
    report = json.loads(run.stdout.splitlines()[-1])
    assert all(report.values()), report
