"""Stata's teffects (as stored by statsmodels, and psmatch from a public tutorial), Hernán and
Robins' book, and R's Matching."""

import numpy as np
import pandas as pd
import pytest

from isoate import AIPW, IPW, NearestNeighborMatching
from isoate._data.sample import EstimationData
from isoate._estimators.distance.matches import match
from isoate._estimators.distance.nearest import abadie_imbens
from isoate._weighting.logit import fit_score
from tests.support import CATTANEO, NHEFS, REFERENCE, fit, warned

PSMATCH = "bweight ~ mbsmoke_ | mmarried_ + mage + fage + medu + prenatal1_"
PROBIT = {"link": "probit"}
AUGMENTED = {**PROBIT, "outcome_model": "prenatal1_ + mmarried_ + mage + fbaby_"}


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "row", "estimate", "error", "tolerance"),
    [
        (IPW, CATTANEO, PROBIT, "ATE", -230.6886, 25.8152, 1e-5),
        (IPW, CATTANEO, PROBIT, "POM0", 3403.4627, 9.57137, 1e-5),
        (IPW, CATTANEO, {**PROBIT, "estimand": "att"}, "ATT", -225.1773, 23.6646, 1e-5),
        (AIPW, CATTANEO, AUGMENTED, "ATE", -230.9892, 26.2106, 1e-5),
        (AIPW, CATTANEO, AUGMENTED, "POM0", 3403.3553, 9.56847, 1e-5),
        (NearestNeighborMatching, PSMATCH, {}, "ATE", -229.4492, 25.88746, 1e-5),
        (NearestNeighborMatching, PSMATCH, {"estimand": "att"}, "ATT", -224.5927, 30.55147, 2e-3),
    ],
)
def test_stata(cattaneo, estimator, formula, options, row, estimate, error, tolerance):
    results = fit(formula, cattaneo, estimator, **options)
    assert results.params[row] == pytest.approx(estimate, rel=5e-7)
    assert results.bse[row] == pytest.approx(error, rel=tolerance)
    assert not warned(results)


def test_hernan_and_robins(nhefs):
    assert fit(NHEFS, nhefs, IPW).params["ATE"] == pytest.approx(3.440535, abs=5e-7)


@pytest.mark.parametrize(
    "case", list(pd.read_csv(REFERENCE / "matching.csv", comment="#").itertuples())
)
def test_r_matching(nhefs, case):
    formula = "wt82_71 ~ qsmk | sex + age" + " + smokeintensity + wt71" * (case.score == "smooth")
    results = fit(
        formula, nhefs, NearestNeighborMatching, estimand=case.estimand, n_matches=case.n_matches
    )
    assert results.params.iloc[0] == pytest.approx(case.estimate, rel=1e-8)
    # R's error takes the score as known.
    cohort, outcome = EstimationData.of(results.model._sample), results.model.endog
    score, estimand = fit_score(cohort, "logit"), results.model.estimand
    matches = match(cohort, outcome, score.values, estimand, case.n_matches)
    known, _ = abadie_imbens(cohort, outcome, score, matches, estimand)
    assert np.sqrt(np.trace(known) - 2 * known[0, 1]) == pytest.approx(case.std_err, rel=1e-6)
