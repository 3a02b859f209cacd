"""A row gets a warning for what it does to the estimate, and not for being extreme."""

import copy
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate._checks.influential_row import influential_row_findings
from isoate._data.sample import Outcome
from tests.small import arrays_of, sample_of, small_data
from tests.support import BASIC, fit, quietly, said, small_frame, warned


@pytest.fixture
def costs():
    data = small_frame(1000).set_index(np.arange(1000) + 5000)
    data["y"] = np.exp(data["y"] / 2)
    data.loc[5017, "y"] = 97.3
    return data


@pytest.mark.parametrize("options", [{}, {"flexible": False}, {"estimator": isoate.AIPW}])
def test_the_warning_names_the_row_and_what_deleting_it_does(costs, options):
    results = fit(BASIC, costs, **options)
    (warning,) = (each for each in results.warnings if isinstance(each, isoate.DataWarning))
    way, size = re.search(
        r"row 5017 would (\w+) the ATE by about ([\d.]+),", warning.cause
    ).groups()
    move = fit(BASIC, costs.drop(5017), **options).params["ATE"] - results.params["ATE"]
    assert move == pytest.approx(float(size) * (1 if way == "raise" else -1), rel=0.2)
    assert "5017" not in said(copy.copy(results).remove_data())


def test_so_does_that_of_a_rate(costs):
    visits = np.random.default_rng(0).poisson(costs["y"].clip(upper=5)) + 400 * (costs["y"] > 90)
    with quietly():
        matched = isoate.match("t ~ x + age", costs.assign(visits=visits, years=1 + costs["v"]))
        (warning,) = matched.rates("visits", "years", n_boot=0).warnings
    assert "row 5017" in warning.cause


@pytest.mark.parametrize("question", ["small arm", "neighbours", "slopes", "panel"])
def test_a_slip_in_the_outcome_is_never_just_a_note(costs, question):
    row = costs.index[costs["t"] == 1][3]
    costs.loc[5017, "y"] = 1.0
    costs.loc[row, "y"] = 5432.1
    with quietly():
        if question == "small arm":
            results = fit(BASIC, costs[(costs["t"] == 0) | (costs["t"].cumsum() <= 25)])
        elif question == "neighbours":
            results = fit(BASIC, costs, isoate.NearestNeighborMatching)
        elif question == "slopes":
            results = isoate.match("t ~ x + age", costs).heterogeneity("y", "x", n_boot=0)
        else:
            waves = pd.concat([costs.assign(wave=1, y=costs.v, t=0), costs.assign(wave=2)])
            model = isoate.DifferenceInDifferences(
                "y ~ t | 1", waves.reset_index(), unit="index", time="wave"
            )
            results = model.fit(n_boot=0)
    assert "DataWarning" in warned(results)


def test_an_extreme_row_that_the_estimate_ignores_is_a_note(frame):
    frame.loc[17, "v"] = 43.1
    results = fit(f"{BASIC} + v", frame)
    assert not results.warnings and "Row 17 holds" in said(results)


def test_a_rare_level_that_chance_left_in_one_arm_is_a_note(frame):
    frame.loc[frame.index[frame["t"] == 1][:6], "g"] = "rare"
    results = fit(BASIC, frame)
    assert not results.warnings and "Only treated rows have g = 'rare'" in said(results)


@pytest.mark.parametrize(("n_treated", "limit"), [(25, 0.9), (70, 0.6)])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_row_warns_beyond_its_limit_in_standard_errors(n_treated, limit, factor):
    data, y = small_data()
    rows = np.arange(150)
    arrays = arrays_of(replace(sample_of(data), treated=rows < n_treated), None, np.full(150, 2.0))
    influence = 150 * 3 * limit * factor * (rows == 7)
    found = influential_row_findings(arrays, Outcome("y", y), influence, 3.0, "ATE")
    text = f"row 7 would lower ATE by about {3.03 * limit:.3g}, which is {limit} standard"
    assert [text in each.printed for each in found] == [True] * (factor > 1)
