"""An option that says nothing new changes nothing."""

import numpy as np
import pandas as pd
import pytest

from tests.combinations.questions import QUESTIONS, study

pytestmark = pytest.mark.usefixtures("without_warnings")

NEUTRAL = {
    "equal weights": lambda data: {"weights": np.full(len(data), 3.5)},
    "a cluster for each row": lambda data: {"groups": "person"},
    "one exact stratum": lambda data: {"exact": "apart"},
    "one survey stratum": lambda data: {"survey_strata": "apart"},
    "one subgroup": lambda data: {"by": "apart"},
    "entry at zero": lambda data: {"entry": "entry"},
    "the sample as its own target": lambda data: {"target": data},
    "a subset of all": lambda data: {"subset": data.x < 9},
    "flags with no gap": lambda data: {"missing": "indicator"},
    "a trim that keeps all": lambda data: {"trim": (0, 1)},
    "censoring as by default": lambda data: {"censoring": True},
    "another way to run": lambda data: {"n_jobs": 2, "progress": False, "checks": False},
    "another scope": lambda data: {"eval_env": {}},
    "identical imputations": lambda data: {},
}
ERROR_TOLERANCES = {
    "the sample as its own target": 0.03,  # it counts as a second sample: alike to first order
    "identical imputations": 0.005,  # Barnard and Rubin's degrees of freedom are about two fewer
}
SETTINGS = {"default": (), "paper": ("flexible=False",), "gaps": ("missing outcomes",)}


def is_typed(question, neutral, setting):
    keywords = NEUTRAL[neutral](pd.DataFrame({"x": [0]})).keys()
    own = QUESTIONS[question]
    if neutral == "a trim that keeps all" and own.ask is None:
        return False  # several arms take no trim
    needs = ("imputed data",) if neutral == "identical imputations" else ()
    return keywords <= own.of_build | own.of_ask and all(map(own.takes, needs + SETTINGS[setting]))


CASES = [(q, x, s) for q in QUESTIONS for x in NEUTRAL for s in SETTINGS if is_typed(q, x, s)]


@pytest.mark.parametrize(("name", "neutral", "setting"), CASES)
def test_it_changes_nothing(name, neutral, setting):
    chosen = frozenset(SETTINGS[setting])
    question, data, covariates, options = study(name, chosen, 700, np.random.default_rng(0))
    plain = question.answer(data, covariates, **options)
    given = [data, data] if neutral == "identical imputations" else data
    found = question.answer(given, covariates, **options, **NEUTRAL[neutral](data))
    np.testing.assert_allclose(found.params, plain.params, rtol=1e-6)
    if "target" in neutral and plain.cov_type == "bootstrap":  # its rows are drawn too
        return
    tolerance = ERROR_TOLERANCES.get(neutral, 1e-6)
    np.testing.assert_allclose(found.bse, plain.bse, rtol=tolerance)
    widths = (np.diff(each.conf_int()) for each in (found, plain))
    np.testing.assert_allclose(*widths, rtol=tolerance)
