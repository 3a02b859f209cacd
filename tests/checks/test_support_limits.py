"""The checks of common support, on each side of their limits."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest

from isoate._checks.support import outside_support, overlap_findings


def said(controls, treated, estimand):
    scores = np.append(controls, treated)
    ones = np.ones(len(scores))
    is_treated = np.arange(len(scores)) >= len(controls)
    sample = Stub(treated=is_treated, n_rows=len(scores), n_treated=len(treated))
    arrays = Stub(sample=sample, propensity=scores.copy, target=ones.copy, weights=ones.copy)
    return " ".join(each.printed for each in overlap_findings(arrays, ones > 0, estimand))


@pytest.mark.parametrize(("estimand", "rows"), [("att", [5]), ("atc", [0]), ("ate", [0, 5])])
def test_the_range_is_that_of_the_other_arms_kept_rows(estimand, rows):
    scores = np.array([0.1, 0.3, 0.6, 0.9, 0.3, 0.7, 0.05])
    kept = ~np.isin(np.arange(7), [3, 6])
    assert outside_support(Stub(treated=np.arange(7) > 3), scores, kept, estimand).tolist() == rows


@pytest.mark.parametrize(("outside", "inside", "warns"), [(30, 169, 1), (30, 171, 0), (29, 50, 0)])
def test_rows_outside_must_be_thirty_and_over_15_percent(outside, inside, warns):
    text = said(np.linspace(0.2, 0.6, 50), np.repeat([0.7, 0.4], [outside, inside]), "att")
    assert "30 rows (15.1% of" in text if warns else not text


def test_only_a_chance_of_the_other_arm_below_the_limit_counts():
    controls, treated = [9e-6, 1.1e-5, 1 - 1e-7], [1 - 9e-6, 1 - 8e-6, 1 - 1.1e-5, 1e-7]
    assert "below 1e-05 in 3 rows" in said(controls, treated, "ate")
    assert "below 1e-05 in 2 rows" in said(controls, treated, "att")
