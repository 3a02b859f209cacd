"""Pieces of the statistics that a simulation is too coarse to see, each against its formula."""

import numpy as np
import pytest
from scipy import stats

import isoate
from isoate._checks.confounding import BiasBound
from tests.support import BASIC, cohort_study, fit, quietly


def test_quantiles_and_survival_have_the_clusters_degrees_of_freedom():
    data, _ = cohort_study()
    with quietly():
        data = data.assign(site=data.school % 8)
        matched = isoate.match("t ~ x + age", data, groups="site", flexible=False)
        run = {"n_boot": 20, "rng": 0}
        answers = matched.quantiles("y", 0.5, **run), matched.survival("time", "event", 5, **run)
    df = 7  # every site has both arms, so only their mean effect is fitted
    for each in answers:
        np.testing.assert_allclose(each.df, df)
        reach = each.conf_int().iloc[0, 1] - each.params.iloc[0]
        assert reach == pytest.approx(stats.t.ppf(0.975, df) * each.bse.iloc[0])


@pytest.mark.parametrize("side", [-1, 1])
def test_a_sensitivity_limit_uses_the_variance_of_its_own_bound(side):
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    gradient = np.array([1, side * 0.5])  # of effect + side * strength * scale
    expected = 2 + side * (0.5 * 3 + 1.64 * np.sqrt(gradient @ covariance @ gradient))
    assert BiasBound(2.0, 1.0, 9.0, covariance).limit(side, 0.5, 1.64) == pytest.approx(expected)


def test_newcombes_interval_narrows_where_the_two_risks_move_together(frame):
    frame["y"] = 1 * (frame["school"] % 4 == 0) * (frame["age"] > 25)  # clusters share their risk
    results = fit(BASIC, frame, groups="school")
    limits, covariance = (
        results.conf_int(method="score").to_numpy(),
        results.cov_params().to_numpy(),
    )
    correlation = covariance[1, 2] / np.sqrt(covariance[1, 1] * covariance[2, 2])
    effect, control, treated = results.params
    # Newcombe (1998), Statistics in Medicine 17, for paired data: method 10.
    for end, sign in ((0, -1), (1, 1)):
        first, second = abs(limits[2, end] - treated), abs(limits[1, 1 - end] - control)
        reach = np.sqrt(first**2 + second**2 - 2 * correlation * first * second)
        assert correlation > 0.5 and limits[0, end] == pytest.approx(effect + sign * reach)


def test_a_warning_has_a_cause_and_a_remedy_that_survive_saving(tmp_path):
    design = isoate.simulation.DESIGNS["product"]
    results = fit(design.formula, design.sample(1000, rng=0), flexible=False)
    results.save(tmp_path / "fit.pickle")
    for each in (results, isoate.load(tmp_path / "fit.pickle")):
        (warning,) = each.warnings
        assert str(warning) == f"{warning.cause} {warning.remedy}"
        assert warning.remedy.startswith("Use the corrected estimate")
        assert "Leave out" not in each.summary().as_latex()


def test_the_smaller_arm_rule_is_the_papers_on_twice_that_arm():
    x = np.linspace(0, 1, 1000)
    treated = np.arange(1000) % 125 < 4  # 32 rows, and 64 ** (2 / 3) is 16
    with quietly():
        model = isoate.IsotonicMatching(x**2, treated, x, boundary="smaller-arm")
        table = model.fit(n_boot=0, checks=False).boundary_sensitivity()
    assert table.loc["smaller-arm", "end_size"] == 16
