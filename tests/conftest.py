import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

import isoate
from tests.support import lalonde_cps, small_frame

os.environ["MPLBACKEND"] = "Agg"
# The matrices are small, and test workers would fight over BLAS threads.
threadpool_limits(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # to shrink a case that fits models takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI allows no skips: {report.longrepr}"
    return report


@pytest.fixture
def frame():
    return small_frame()


@pytest.fixture
def nhefs():
    return isoate.datasets.load_nhefs()


@pytest.fixture
def cattaneo():
    import statsmodels

    return pd.read_csv(Path(statsmodels.__file__).parent / "treatment/tests/results/cataneo2.csv")


@pytest.fixture(scope="session")
def lalonde():
    return lalonde_cps()
