"""Specifications, data and shortcuts that many tests share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from isoate import IsoateWarning, IsotonicMatching, match

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"

NHEFS = (
    "wt82_71 ~ qsmk | sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active)"
    " + wt71 + I(wt71**2)"
)
CATTANEO = "bweight ~ mbsmoke_ | mmarried_ + mage + I(mage**2) + fbaby_ + medu"
LALONDE = (
    "re78 ~ treat | age + I(age**2) + educ + black + hisp + marr + nodegree + re74 + re75"
    " + I(re74 == 0) + I(re75 == 0)"
)
BASIC = "y ~ t | x + age + g"


def lalonde_cps():
    from causaldata import cps_mixtape, nsw_mixtape

    treated = nsw_mixtape.load_pandas().data.query("treat == 1")
    return pd.concat([treated, cps_mixtape.load_pandas().data], ignore_index=True)


def small_frame(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, age, g = rng.normal(size=n), rng.integers(18, 70, n), rng.choice(["a", "b", "c"], n)
    t = (rng.random(n) < expit(0.5 * x + (age - 44) / 50 + 0.4 * (g == "b"))).astype(int)
    y = t + 0.3 * x + age / 100 + rng.normal(size=n)
    extras = {"v": rng.uniform(0.5, 2, n), "school": rng.integers(50, size=n)}
    return pd.DataFrame({"y": y, "t": t, "x": x, "age": age, "g": g, **extras})


@contextmanager
def quietly():
    """Hide our own warnings. Those of NumPy and others stay errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IsoateWarning)
        yield


def fit(formula, data, estimator=IsotonicMatching, **options):
    with quietly():
        return estimator.from_formula(formula, data, eval_env=1, **options).fit(n_boot=0, rng=0)


def fit_arrays(*arrays, **options):
    with quietly():
        return IsotonicMatching(*arrays, **options).fit(n_boot=0)


def assert_same(first, second, tolerance=1e-9):
    """The same effect and analytic standard error."""
    np.testing.assert_allclose(
        [first.params.iloc[0], first.bse.iloc[0]],
        [second.params.iloc[0], second.bse.iloc[0]],
        rtol=tolerance,
        atol=1e-12,
    )


def words(table):
    """A table's text, without its line breaks."""
    return " ".join(str(table).split())


def said(results):
    return words(results.summary())


def warned(results):
    return {type(warning).__name__ for warning in results.warnings}


def survey_study(**options):
    """Units are numbered within strata, and the subset leaves one unit without rows."""
    data = small_frame()
    data = data.assign(stratum=data.school % 12, unit=data.index % (2 + data.school % 2))
    subset = (data.age > 25) & ~((data.stratum == 3) & (data.unit == 0))
    design = {"weights": "v", "groups": "unit", "survey_strata": "stratum", "subset": subset}
    return data, fit(BASIC, data, **design, **options)


def cohort_study(estimand="ate", **options):
    """Whole-number times, so that events tie with each other and with censoring."""
    data, rng = small_frame(), np.random.default_rng(3)
    event_time = np.ceil(rng.exponential(8 * np.exp(0.4 * data.t - 0.3 * data.x)))
    censoring = rng.integers(1, 25, len(data))
    data = data.assign(time=np.minimum(event_time, censoring), event=(event_time <= censoring) * 1)
    with quietly():
        return data, match("t ~ x + age + g", data, estimand=estimand, weights="v", **options)


def competing_study(**options):
    """The same cohort, in which every third event has another cause."""
    data = cohort_study()[0]
    data["status"] = data.event * (1 + (data.index % 3 == 0))
    with quietly():
        return data, match("t ~ x + age + g", data, **({"weights": "v"} | options))


def study_frame():
    data, rng = small_frame(600), np.random.default_rng(1)
    return data.assign(
        y2=data.y / 2 + rng.normal(size=600), sex=rng.integers(2, size=600), sick=data.y > 1.2
    )
