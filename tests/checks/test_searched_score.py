"""Overlap is judged on the searched score, as well as on the match's own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import isoate
from isoate._calibration.search import SearchedScore
from isoate._calibration.terms import Atom, Term
from isoate._checks.searched_score import SearchedOverlap
from tests.small import sample_of, small_data
from tests.support import fit, quietly, said, warned

FORMULA = "y ~ t | a + b + other"


def people(chance, n=3000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "other"])
    data["t"] = 1 * (rng.random(n) < chance(data.a, data.b))
    return data.assign(y=data.t + data.a + data.other + rng.normal(size=n))


def test_a_small_sample_is_refused_too():
    data = people(lambda a, b: (a > 0) == (b > 0), n=100)
    with pytest.raises(isoate.OverlapError, match="all but fixed"):
        fit(FORMULA, data.assign(a=data.a > 0, b=data.b > 0))


@pytest.mark.parametrize("method", ["isotonic", "ipw", "nearest"])
@pytest.mark.parametrize(
    ("rule", "is_binary"),
    [
        (lambda a, b: (a > 0) == (b > 0), True),
        (lambda a, b: a * b > 0, False),
        (lambda a, b: a**2 + b**2 > 1.4, False),
        (lambda a, b: a + b**2 > 1, False),
    ],
)
def test_a_treatment_that_the_covariates_fix_is_refused(rule, is_binary, method):
    data = people(rule)
    if is_binary:
        data[["a", "b"]] = data[["a", "b"]] > 0
    with pytest.raises(isoate.OverlapError, match="'t' is all but fixed by") as caught, quietly():
        isoate.match("t ~ a + b + other", data, method=method)
    assert all(f"'{name}'" in str(caught.value) for name in "ab")
    assert "other" not in str(caught.value)


def test_a_part_with_no_counterpart_warns_and_the_remedy_works():
    data = people(lambda a, b: np.where(np.abs(a) > 1.3, 1, expit(0.5 * b - 0.5)))
    results = fit(FORMULA, data)
    (warning,) = results.warnings
    assert isinstance(warning, isoate.OverlapWarning) and "most on 'a'" in warning.cause
    is_alone = data.a.abs() > 1.3
    assert results.overlap()["no_counterpart"].sum() == pytest.approx(is_alone.sum(), rel=0.1)
    assert "add its score_terms to the formula" in warning.remedy

    for remedy in ({"estimand": "ato"}, {"trim": "optimal"}):
        assert "next to no counterpart" in said(fit(FORMULA, data, **remedy))
        narrowed = fit(" + ".join([FORMULA, *results.score_terms]), data, **remedy)
        assert "next to no counterpart" not in said(narrowed)
        assert narrowed.matching_weights[is_alone].sum() < 0.2 * is_alone.sum()
    assert "OverlapWarning" not in warned(fit(FORMULA, data, estimand="atc"))


@pytest.mark.parametrize("options", [{"estimand": "ato"}, {"trim": 0.1}])
def test_a_narrow_population_that_overlaps_is_not_refused(options):
    """A guideline decides, but for a coin in a grey zone."""
    data = people(lambda a, b: np.where(np.abs(a) < 0.08, 0.5, a > 0), n=20_000)
    results = fit(FORMULA, data, **options)
    assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0] < 0.3


def test_a_strong_searched_term_that_leaves_counterparts_is_no_alarm():
    results = fit(FORMULA, people(lambda a, b: expit((1.5 * a * b).clip(-2.5, 2.5))))
    assert results.score_terms and not results.warnings


def test_its_remedy_leads_where_the_outcome_extrapolates_too():
    data = people(lambda a, b: np.where(a * b > 0.7, 1, 0.35))
    data["y"] += 6 * data.a * data.b
    (warning,) = fit(FORMULA, data).warnings
    assert "rows are unlike" in warning.cause and "score_terms" in warning.remedy


@pytest.mark.parametrize(("mass", "warns"), [(0.98, False), (1.02, True)])
def test_a_level_warns_if_forty_rows_of_the_absent_arm_were_expected(mass, warns):
    # The top level has 100 treated rows, and a fifth of the target would hold 40 of 200 controls.
    rows = np.arange(500)
    treated, is_top = rows >= 200, rows >= 400
    sample = replace(sample_of(small_data(500, weighted=False)[0]), treated=treated)
    score = SearchedScore((Term((Atom(0, "square", 0.0),)),), None, 1.0 * is_top)
    found = SearchedOverlap(
        sample, score, lambda: np.where(is_top, mass, (5 - mass) / 4)
    ).findings()
    assert ["100 rows (20.4% of the target" in each.printed for each in found] == [True] * warns


@pytest.mark.parametrize(("times", "lacks"), [(0.99, False), (1.01, True)])
def test_a_level_lacks_an_arm_at_fifty_times_its_share_and_more_for_a_large_arm(times, lacks):
    # The arm has 151 effective rows and the target 100, so the limit is 75.5 times.
    rows = np.arange(200)
    overlap = object.__new__(SearchedOverlap)
    overlap._levels = 1 * (rows >= 50)
    arm = np.where(rows == 0, 2 / times, 2.0 * (rows >= 50))
    assert overlap._lacks(arm, 3.0 * (rows < 100))[0] == lacks
