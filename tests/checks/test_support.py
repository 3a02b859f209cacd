"""Common support of a logit score."""

import numpy as np
import pytest
from scipy.special import expit

import isoate


@pytest.mark.usefixtures("without_warnings")
@pytest.mark.parametrize(("estimand", "warns"), [("att", True), ("atc", False)])
def test_a_row_that_is_certain_to_be_treated_matters_only_in_the_target(estimand, warns):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=299), 25)
    rows = {"x": x, "t": rng.random(300) < expit(x)}
    matched = isoate.match("t ~ x", rows, method="ipw", estimand=estimand, flexible=False)
    assert any("other arm is below 1e-05 in 1 row" in note for note in matched.notes) == warns
