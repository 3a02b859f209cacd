"""A hypothesis in words is the one that its matrix states, whatever the estimates are named."""

import numpy as np
import pandas as pd
import pytest

import isoate

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(200 * 6), 6)
    rows = pd.DataFrame({"id": unit, "year": year, "on": (year >= 3) & (unit < 80), "s": unit % 2})
    rows["y"] = 2 * rows.on + rng.normal(size=len(rows))
    return isoate.DifferenceInDifferences("y ~ on | 1", rows, unit="id", time="year")


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("-2 = 0", {"-2": 1}, 0),
        ("-2", {"-2": 1}, 0),
        ("0 = 0", {"0": 1}, 0),
        ("1 = 2.0", {"1": 1}, 2),
        ("-3 = -0.5", {"-3": 1}, -0.5),
        ("1 -2 = 0", {"1": 1, "2": -1}, 0),
        ("0 - -2 = 1.5", {"0": 1, "-2": -1}, 1.5),
        ("-3 = Q('-2')", {"-3": 1, "-2": -1}, 0),
        ("(0 + 1) / 2 = 3", {"0": 0.5, "1": 0.5}, 3),
        ("0.5 * 0 + 0.5 * 1", {"0": 0.5, "1": 0.5}, 0),
    ],
)
def test_an_event_time_is_a_name(panel, text, weights, value):
    study = panel.fit(n_boot=0).event_study()
    row = pd.Series(weights).reindex(study.params.index, fill_value=0).to_numpy(float)
    expected = (row @ study.params - value) / np.sqrt(row @ study.cov_params() @ row)
    assert study.t_test(text).statistic == pytest.approx(expected)


def test_joint_tests_read_the_same_names(panel):
    study = panel.fit(n_boot=0).event_study()
    expected = study.wald_test(np.eye(5)[:2]).pvalue
    for text in ("-3 = 0, -2 = 0", "-3, -2", ["-3 = 0", "-2 = 0"]):
        assert study.wald_test(text).pvalue == pytest.approx(expected)


@pytest.mark.parametrize("text", ["-1 = 0", "1 = 2", "-3 = -2", "2 * 1 = 0", "7 = 0", "b0_ = 0"])
def test_what_names_nothing_or_reads_two_ways_is_refused(panel, text):
    with pytest.raises(isoate.OptionError):
        panel.fit(n_boot=0).event_study().t_test(text)


def test_every_name_tests_its_own_estimate(panel, data):
    matched = isoate.match("t ~ x", data)
    effect = matched.effect("y", n_boot=0)
    by_subgroup = panel.fit(n_boot=0, by="s").event_study()
    for results in (
        by_subgroup,
        matched.quantiles("y", [0.25, 0.5], by="g", n_boot=0),
        matched.effects(["y", "I(y - x)"], by="g", n_boot=0),
        effect.transform(lambda p: dict(zip(["(a)", "-a", "a"], p, strict=True))),
    ):
        for name, expected in results.tvalues.items():
            assert results.t_test(f"{name} = 0").statistic == pytest.approx(expected), name
    with pytest.raises(isoate.OptionError):  # the base period, and not minus period 1
        by_subgroup.t_test("-1 [s=0] = 0")
