"""Dropped rows warn if they differ from the rest, and not otherwise."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import isoate
from isoate._checks import dropped_rows
from tests.small import dummies, residuals_on
from tests.support import fit, fit_arrays


def rows(seed, gaps_in, chance):
    rng, n = np.random.default_rng(seed), 2000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "y"])
    data = data.assign(t=rng.integers(2, size=n), g=rng.choice(list("abc"), n))
    return data.assign(**{gaps_in: data[gaps_in].mask(rng.random(n) < chance(data))})


@pytest.mark.parametrize(
    ("chance", "name"),
    [
        (lambda d: expit(1.5 * d.x - 2.5), "x"),
        (lambda d: 0.3 * (abs(d.x) > 1), "x"),
        (lambda d: 0.3 * (d.g == "b"), "g"),
    ],
)
@pytest.mark.parametrize(
    ("gaps_in", "estimator"), [("z", isoate.IsotonicMatching), ("y", isoate.AIPW)]
)
def test_the_column_that_differs_is_named(chance, name, gaps_in, estimator):
    (warning,) = fit("y ~ t | x + z + g", rows(0, gaps_in, chance), estimator).warnings
    assert f"differ from the rest in {name!r}." in str(warning)


def test_arrays_and_panels_are_checked_too():
    data = rows(0, "z", lambda d: expit(1.5 * d.x - 2.5))
    assert "rest in 'x'" in str(fit_arrays(data.y, data.t, data[["x", "z"]]).warnings)
    long = pd.concat([data.assign(year=1, t=0, y=0.0), data.assign(year=2)]).reset_index()
    with pytest.warns(isoate.DataWarning, match="rest in 'x'"):
        isoate.DifferenceInDifferences("y ~ t | x + z", long, unit="index", time="year").fit(
            n_boot=0
        )


def test_gaps_by_chance_or_by_arm_are_only_noted():
    samples = (rows(seed, "z", lambda d: 0.1 + 0.1 * d.t) for seed in range(40))
    models = (isoate.IPW.from_formula("y ~ t | x + z + g", each) for each in samples)
    with pytest.warns(isoate.DataWarning) as caught:
        isoate.IPW.from_formula("y ~ t | x + z", rows(0, "z", lambda _: 0.3))  # too many
        list(models)
    assert len(caught) <= 3  # at the level 0.005, three more come with a chance of 0.001


def test_rows_that_lack_their_subgroup_are_checked():
    matched = isoate.match("t ~ x", rows(0, "g", lambda d: expit(1.5 * d.x - 2.5)))
    with pytest.warns(isoate.DataWarning, match="rest in 'x'"):
        matched.effects("y", by="g", n_boot=0)


def test_treated_units_with_no_row_at_their_base_are_checked():
    data = rows(0, "z", lambda d: expit(1.5 * d.x - 2.5)).reset_index()
    data["first"] = 2 * data.t
    long = pd.concat([data.dropna().assign(year=1, y=0.0), data.assign(year=2)])
    with pytest.warns(isoate.DataWarning, match="cohort's base. They differ from the rest in 'x'"):
        isoate.DifferenceInDifferences("y ~ first | x", long, unit="index", time="year").fit(
            n_boot=0
        )


@pytest.mark.parametrize("limit", ["_LEAST_SQUARED_MOVE", "_LEAST_DIFFERENCE", "_LEVEL"])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_column_is_named_just_beyond_each_of_the_three_limits(monkeypatch, limit, factor):
    counts = np.array([[200, 150, 130], [20, 30, 70]])  # kept and dropped, so a fifth is dropped
    is_dropped, x = np.indices((2, 3)).reshape(2, 6).repeat(counts.ravel(), axis=1)
    test = stats.chi2_contingency(counts)
    figures = {
        "_LEAST_SQUARED_MOVE": (test.statistic - 2) / 4 / factor,
        "_LEAST_DIFFERENCE": np.sqrt((test.statistic - 2) / 96) / factor,
        "_LEVEL": 2 * test.pvalue * factor,
    }
    monkeypatch.setattr(dropped_rows, limit, figures[limit])
    covariates = SimpleNamespace(names=["x", "z"], matrix=np.array([x, np.arange(600) % 2], float))
    inputs = SimpleNamespace(covariates=covariates, exact=[])
    found = dropped_rows.changes_population(inputs, np.arange(600), is_dropped == 1)
    assert found == ((True, ["x"]) if factor > 1 else (False, []))


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_gaps_by_stratum_are_tested_on_the_pairs_of_residuals(monkeypatch, factor):
    rng, strata = np.random.default_rng(0), np.arange(120) // 4
    x, treated = rng.normal(size=(1, 120)), rng.random(120) < 0.4
    is_seen = x[0] + rng.normal(size=30)[strata] > -0.5
    arms = dummies(treated)
    r = residuals_on(np.vstack([arms, arms * x]), 1.0 * is_seen).reshape(30, 4)
    pairs = np.array([np.triu(np.outer(each, each), 1).sum() for each in r])
    level = stats.norm.sf(pairs.sum() / np.linalg.norm(pairs))
    monkeypatch.setattr(dropped_rows, "_LEVEL", level * factor)
    found = dropped_rows.gaps_by_stratum_findings(strata, treated, is_seen, x, 0.3)
    assert len(found) == (factor > 1)
