"""No covariates, small strata, rare arms, and surveys with a stratum of one unit."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LogisticRegression, Ridge

import isoate
from tests.studies.coarse import rare_treatment, small_strata

pytestmark = pytest.mark.usefixtures("without_warnings")


def fit(formula, data, n_boot=0, model=isoate.IsotonicMatching, **options):
    return model.from_formula(formula, data, **options).fit(n_boot=n_boot, rng=1)


@pytest.mark.parametrize(
    "options",
    [{}, {"flexible": True}, {"model": isoate.IPW}, {"model": isoate.Stratification}],
)
def test_no_covariates_give_the_difference_in_means(data, options):
    arms, found = data.groupby("t").y, fit("y ~ t | 1", data, 3, **options)
    assert found.params["ATE"] == pytest.approx(arms.mean().diff().iloc[1])
    assert found.bse["ATE"] == pytest.approx(np.sqrt((arms.sem() ** 2).sum()), rel=0.005)
    found.save(file := io.BytesIO())
    assert str(isoate.load(io.BytesIO(file.getvalue())).summary()) == str(found.summary())


def test_no_covariates_in_strata_give_the_stratified_difference(data):
    means = data.groupby(["g", "t"]).y.mean().unstack()
    expected = np.average(means[1] - means[0], weights=data.groupby("g").size())
    found = fit("y ~ t | 1", data, exact="g")
    assert found.params["ATE"] == pytest.approx(expected) and not found.warnings


def test_small_strata_are_named_as_the_cause(data):
    found = fit("y ~ t | x + z", small_strata(0), exact="cell", estimand="att", flexible=False)
    assert any("exact strata are small" in each.cause for each in found.warnings)
    assert not any("merged" in each.cause for each in found.warnings)
    assert not fit("y ~ t | x", data, exact="g", flexible=False).warnings


def test_a_rare_arm_in_one_end_group_warns_until_the_advice_is_taken():
    def causes(**options):
        matched = isoate.match(
            "t ~ x + z", rare_treatment(0), estimand="att", **options, flexible=False
        )
        return " ".join(each.cause for each in matched.warnings)

    assert "One end group" in causes() and "One end group" not in causes(boundary="smaller-arm")


def test_draws_that_lose_an_arm_point_to_the_analytic_error():
    rng, room = np.random.default_rng(0), np.arange(900) // 10
    data = pd.DataFrame({"room": room, "school": room // 3, "t": room % 3 == 0})
    data["y"] = 10 * rng.normal(size=30)[data.school] + rng.normal(size=900)
    data["x"] = rng.normal(size=900)
    data["t"] = room % 3 < 1 + data.school % 2
    found = fit("y ~ t | x + C(school)", data, 60, groups="room", flexible=False)
    (note,) = (each for each in found.notes if "lose overlap" in each)
    assert note.endswith("The analytic error is in use.") and "Warning" not in note


def test_a_tables_note_counts_the_rows_with_no_counterpart(data):
    data.loc[data.index[data.t == 1][:8], "g"] = 9
    table = " ".join(str(isoate.compare(fit("y ~ t | x", data, exact="g"))).split())
    assert "8 rows (1.0%" in table and "poorly" not in table


def survey(data, **options):
    """Four strata of ten units, and a fifth with one."""
    data = data.assign(unit=np.minimum(data.index // 18, 40), v=1 + data.g)
    data["stratum"] = data.unit // 10
    design = {"weights": "v", "groups": "unit", "survey_strata": "stratum"}
    return data, fit("y ~ t | 1", data, **design, **options)


@pytest.mark.parametrize("rule", ["adjust", "certainty"])
def test_a_single_unit_by_hand(data, rule):
    data, found = survey(
        data.assign(y=data.y + data.t * (data.index > 720)), n_boot=600, single_unit=rule
    )
    arms = data.groupby("t").v.transform("sum")
    means = (data.v * data.y).groupby(data.t).transform("sum") / arms
    totals = ((2 * data.t - 1) * data.v * (data.y - means) / arms).groupby(data.unit).sum()
    variance = 10 * totals[:40].groupby(np.arange(40) // 10).var().sum()
    variance += totals[40] ** 2 if rule == "adjust" else 0
    assert found.bse["ATE"] == pytest.approx(np.sqrt(variance)) and found.df["ATE"] == 36
    # 600 draws give a standard deviation to 3%, and the draws' estimate is not quite linear.
    assert found.bse_bootstrap["ATE"] == pytest.approx(np.sqrt(variance), rel=0.12)


def test_a_single_unit_is_refused_only_where_it_is_used(data):
    with pytest.raises(isoate.DataError, match="single_unit='adjust'"):
        survey(data)
    _, outside = survey(data, subset=data.index < 720, n_boot=3)
    assert outside.bse["ATE"] == pytest.approx(survey(data[:720])[1].bse["ATE"])


def test_stacks_learn_as_with_their_final_estimator_named(data):
    def estimate(final):
        learners = {
            "outcome_learner": StackingRegressor([("a", Ridge())], cv=2),
            "propensity_learner": StackingClassifier([("a", LogisticRegression())], final, cv=2),
        }
        return fit("y ~ t | x", data, model=isoate.AIPW, folds=2, **learners).params["ATE"]

    assert estimate(None) == pytest.approx(estimate(LogisticRegression()))


def test_several_arms_with_no_covariates_have_a_summary(data):
    found = isoate.multi_arm("y ~ g | 1", data, n_boot=0)
    assert f"{data.y[data.g == 0].mean():.2f}"[:3] in str(found.summary())


def test_a_domain_of_strata_with_one_unit_can_be_adjusted(data):
    unit = data.index % 40
    data = data.assign(unit=unit, stratum=np.where(unit < 20, unit, 20 + unit // 2))
    design = {"groups": "unit", "survey_strata": "stratum", "subset": data.unit < 20}
    found = isoate.match("t ~ x", data, single_unit="adjust", **design, flexible=False).effect(
        "y", n_boot=0
    )
    totals = found.influence_values["ATE"].groupby(data.unit).sum() / found.nobs
    assert found.bse["ATE"] == pytest.approx(np.linalg.norm(totals))
    with pytest.raises(isoate.DataError, match="single_unit='adjust'"):
        isoate.match("t ~ x", data, single_unit="certainty", **design, flexible=False)
