import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from scipy.special import expit
from threadpoolctl import threadpool_limits

import isoate
from isoate._paper import index, index_term, logit
from tests.support import lalonde_cps, quietly, small_frame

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


@pytest.fixture
def without_warnings():
    with quietly():
        yield


@pytest.fixture
def close_draws(monkeypatch):
    """Have a draw solve for its index as closely as a sample does, so that the two can be equal."""
    monkeypatch.setattr(index, "_tolerance", lambda data, df: index._SOLVED)
    monkeypatch.setattr(logit, "_LOGIT_GAIN_IN_A_DRAW", logit.RELATIVE_GAIN)


@pytest.fixture
def released_slope(monkeypatch):
    """Give A the logit's slope of releases up to 0.4, so that all else can be held to theirs."""
    monkeypatch.setattr(
        index_term, "score_slopes", lambda match, _: match.score * (1 - match.score)
    )
    monkeypatch.setattr(index_term, "slopes_at_borders", lambda match, slopes: slopes)


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 800
    x = rng.normal(size=n)
    t = (rng.random(n) < expit(0.6 * x)) * 1
    lived = rng.exponential(2.5 / np.exp(0.4 * x - 0.5 * t))
    columns = {"x": x, "z": rng.normal(size=n), "t": t, "y": t + x + rng.normal(size=n)}
    columns |= {"years": np.minimum(lived, 6), "dead": (lived <= 6) * 1}
    return pd.DataFrame(columns | {"g": rng.integers(4, size=n)})
