"""An option that says nothing new changes nothing."""

import numpy as np
import pandas as pd
import pytest

from isoate import OptionError
from tests.combinations.questions import EVERY_FIT, TEXTBOOK, study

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
# For the errors, and for the intervals' widths.
TOLERANCES = {
    "the sample as its own target": (0.03, 0.03),  # a second sample, alike to first order
    "identical imputations": (1e-6, 0.03),  # Barnard and Rubin's df are up to two fewer
}
SETTINGS = {
    "default": (),
    "pairs": ("method='nearest'", "flexible=False"),
    "paper": ("flexible=False",),
    "gaps": ("missing outcomes",),
}


def is_typed(question, neutral, setting):
    keywords = NEUTRAL[neutral](pd.DataFrame({"x": [0]})).keys()
    own = EVERY_FIT[question]
    if neutral == "a trim that keeps all" and own.ask is None:
        return False  # several arms take no trim
    if "target" in neutral and setting == "pairs":
        return False  # and pairs no target
    needs = ("imputed data",) if neutral == "identical imputations" else ()
    return keywords <= own.of_build | own.of_ask and all(map(own.takes, needs + SETTINGS[setting]))


CASES = [(q, x, s) for q in EVERY_FIT for x in NEUTRAL for s in SETTINGS if is_typed(q, x, s)]


@pytest.mark.parametrize(("name", "neutral", "setting"), CASES)
def test_it_changes_nothing(name, neutral, setting):
    chosen = frozenset(SETTINGS[setting])
    question, data, covariates, options = study(name, chosen, 700, np.random.default_rng(0))
    plain = question.answer(data, covariates, **options)
    given = [data, data] if neutral == "identical imputations" else data
    try:
        found = question.answer(given, covariates, **options, **NEUTRAL[neutral](data))
    except OptionError as error:  # a textbook estimator may have no use for the keyword at all
        assert name in TEXTBOOK and f"{name} cannot honour" in str(error)
        return
    np.testing.assert_allclose(found.params, plain.params, rtol=1e-6)
    if "target" in neutral and plain.cov_type == "bootstrap":  # its rows are drawn too
        return
    of_errors, of_widths = TOLERANCES.get(neutral, (1e-6, 1e-6))
    np.testing.assert_allclose(found.bse, plain.bse, rtol=of_errors)
    np.testing.assert_allclose(np.diff(found.conf_int()), np.diff(plain.conf_int()), rtol=of_widths)
