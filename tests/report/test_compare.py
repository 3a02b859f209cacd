import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from isoate import OptionError, as_table, compare, match, multi_arm, pool
from tests.support import BASIC, cohort_study, fit, quietly, small_frame, words


@pytest.fixture(scope="module")
def kinds():
    data, matched = cohort_study()
    data = data.assign(high=(data.y > 1) * 1, rare=(data.index % 50 == 0) * 1)
    with quietly():
        return {
            "clustered": fit(BASIC, data, groups="school"),
            "bare": fit(BASIC, data).remove_data(),
            "rare": fit("rare ~ t | x", data),
            "ratios": fit("high ~ t | x", data).ratios(),
            "effects": matched.effects(["y", "school"], by="g", n_boot=0),
            "quantiles": matched.quantiles("y", n_boot=10, rng=0),
            "survival": matched.survival("time", "event", at=[5], n_boot=10, rng=0),
            "pooled": pool([fit(BASIC, small_frame(seed=seed)) for seed in (1, 2)]),
            "arms": multi_arm("y ~ g | x + age", data, n_boot=0),
        }


def test_every_kind_of_estimate_has_its_own_intervals_and_tests(kinds):
    for name, each in kinds.items():
        frame = each.summary_frame()
        table = compare([each], params=list(frame.index), intervals=True, stars=True).as_frame()
        for term, row in frame.iterrows():
            found = table.loc[[term, f"{term} lower", f"{term} upper", f"{term} p-value"], "(1)"]
            p_value = np.nan if term.startswith(("POM", "Risk")) else row.p_value
            expected = [row.coef, row.ci_lower, row.ci_upper, p_value]
            np.testing.assert_allclose(found.astype(float), expected, err_msg=name)
        np.testing.assert_allclose(as_table(each).as_frame()["Estimate"], each.params)
    assert (
        "*" not in words(compare([kinds["bare"]], params="POM1", stars=True)).split("Standard")[0]
    )
    assert "Ratios are tested against 1" in words(compare(kinds))


def test_every_kind_of_summary_says_what_it_used(kinds):
    for name, part in {
        "rare": "rest on few events",
        "ratios": "tested against 1",
        "pooled": "FMI is the fraction",
        "survival": "bootstrap standard error",
    }.items():
        assert part in words(kinds[name].summary()) and part in kinds[name].summary().as_latex()
    clustered = kinds["clustered"].summary()
    assert "degrees of freedom" in words(clustered) and "degrees" not in clustered.as_latex()
    for each in kinds.values():
        assert max(map(len, str(each.summary()).splitlines())) == 80
    effects = kinds["effects"]
    assert effects.summary().as_frame()["N"][:6].tolist() == effects.summary_frame().nobs.tolist()
    assert f"y [g=a] {effects.params.iloc[0]:.4f} " in words(effects.summary())
    assert f"school [g=a] {effects.params.iloc[3]:.3f} " in words(effects.summary())
    assert kinds["bare"].summary().as_frame()["p-value"][:3].notna().all()
    assert "Bootstrap s.e." not in kinds["effects"].summary().as_frame()


def test_a_wide_summary_is_short_and_starts_with_the_effect(frame):
    rng = np.random.default_rng(0)
    data = frame.assign(**{f"z{at}_{'long' * 20}": rng.normal(size=400) for at in range(80)})
    data.loc[:99, "y"] = np.nan
    results = fit("y ~ t | " + " + ".join(data.columns[7:]), data)
    lines = str(results.summary()).splitlines()
    assert max(map(len, lines)) == 80 and len(lines) < 130
    assert lines[4].startswith("ATE") and any(line.startswith("! ") for line in lines[:13])
    assert "The first 20 of 80; index_params has all" in words(results.summary(details=True))
    html = results.summary().as_html()
    assert html.index("POM0") < html.index("Warning") < html.index("Rows given")


def test_a_flexible_summary_lists_its_terms(frame):
    results = fit(BASIC, frame.assign(y=frame.y + 3 * frame.x**2), flexible=True)
    text = words(results.summary(details=True))
    assert results.outcome_terms and "Terms found for the outcome" in text
    assert "extension" in text
    assert "criterion" in text and "no standard errors" not in text
    assert "no standard errors" not in words(fit(BASIC, frame, exact="g").summary(details=True))


def test_outcomes_or_subgroups_in_rows(frame):
    fits = [fit(f"{y} ~ t | x", frame) for y in ("y", "v")]
    ols = [smf.ols(f"{y} ~ t", frame).fit() for y in ("v", "y")]
    with quietly():
        effects = match("t ~ x", frame).effects(["y", "v"], n_boot=0)
    table = compare({"A": effects, "B": fits, "C": ols, "D": fits[1]}).as_frame()
    assert table.loc["v"].tolist() == pytest.approx(
        [effects.params["v"], fits[1].params["ATE"], ols[0].params["t"], fits[1].params["ATE"]]
    )
    groups = {level: fit("y ~ t | x", rows) for level, rows in frame.groupby("g")}
    table = compare({"A": groups}).as_frame()["A"]
    assert table[["b", "b N"]].tolist() == [groups["b"].params["ATE"], groups["b"].nobs]
    with pytest.raises(OptionError, match="share one"):
        compare({"A": list(groups.values())})


@pytest.mark.filterwarnings("ignore")
def test_other_packages_line_up_and_show_how_they_differ(frame):
    # With the oldest NumPy, pip finds only a pyfixest that cannot be imported.
    pytest.importorskip("pyfixest.estimation")
    import doubleml
    import pyfixest
    from sklearn.linear_model import LinearRegression, LogisticRegression

    fixed = pyfixest.feols("y ~ t + x | g", frame, weights="v", vcov={"CRV1": "school"})
    data = doubleml.DoubleMLData(frame, "y", "t", ["x"])
    learnt = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression())
    with pytest.raises(OptionError, match="Call fit"):
        compare([learnt])
    ours, wls = fit(BASIC, frame), smf.wls("y ~ C(t)", frame, weights=frame.v).fit()
    table = compare([ours, fixed, learnt.fit(), wls], intervals=True, alpha=0.1).as_frame()
    assert table.loc["ATE"].tolist()[1:] == [fixed.coef()["t"], learnt.coef[0], wls.params.iloc[1]]
    assert table.loc["ATE lower"].tolist()[1:3] == [
        fixed.confint(alpha=0.1).loc["t"].iloc[0],
        learnt.confint(level=0.9).iloc[0, 0],
    ]
    assert table.attrs["about"]["Weights"] == ["None", "v", "None", "Yes"]
    assert table.attrs["about"]["Clustered by"] == ["None", "school", "None", "None"]
    assert not {"Outcome", "Scale"} & set(table.attrs["about"])


def test_what_is_not_our_effect_keeps_its_own_row(frame):
    data = frame.assign(high=(frame.y > 1) * 1)
    ours, logit = (
        fit("high ~ t | x", data),
        smf.glm("high ~ t", data, family=sm.families.Binomial()),
    )
    table = compare([ours, logit.fit()]).as_frame()
    assert table.attrs["about"]["Scale"] == ["Difference", "Log odds ratio"]
    assert "Weights" not in table.attrs["about"]
    assert "Estimand ATE Coefficient" in words(compare([ours, logit.fit()], labels={"ATE": "Aid"}))
    others = "t * x", "t + I(t * x)", "C(t, Treatment(1))"
    for model in (logit, *(smf.ols(f"high ~ {terms}", data) for terms in others)):
        assert np.isnan(compare([ours, model.fit()]).as_frame().loc["ATE", "(2)"])
    logged = compare([fit("v ~ t | x", data), smf.ols("np.log(v) ~ t", data).fit()]).as_frame()
    assert logged.attrs["about"]["Outcome"] == ["v", "np.log(v)"]
    with pytest.raises(OptionError, match="multinomial logit"):
        compare([smf.mnlogit("k ~ t", data.assign(k=data.school % 3)).fit(disp=0)])


def test_the_frame_holds_numbers(frame):
    ours, ols = fit(BASIC, frame), smf.ols("v ~ t + x", frame).fit()
    table = compare([ours, ols]).as_frame()
    assert (table.dtypes == "float64").all()
    assert table.loc[["ATE", "ATE s.e."], "(2)"].tolist() == [ols.params["t"], ols.bse["t"]]
    named = compare([ours, ols], extra_rows={"Outcome": ["A", "B"]})
    assert (
        named.as_frame().loc["Outcome"].tolist() == ["A", "B"] and str(named).count("Outcome") == 1
    )


def test_labels_reach_into_subgroups(kinds):
    labels = {"y": "Wage", "g": "Region", "g=b": "South"}
    for table in (
        compare([kinds["effects"]], labels=labels),
        as_table(kinds["effects"], labels=labels),
    ):
        assert {"Wage, Region = a", "Wage, South"} <= set(table.as_frame().index)


def test_scales_and_populations_are_not_misnamed(kinds, frame):
    own = kinds["bare"].transform(lambda p: {"RR": p["POM1"] / p["POM0"]})
    about = compare([own, kinds["ratios"], kinds["quantiles"]]).as_frame().attrs["about"]
    assert about["Scale"] == ["As defined", "Ratio", "Quantile difference"]
    trimmed = fit(BASIC, frame, trim=0.4)
    for table in (trimmed.table_one(), trimmed.summary()):
        assert f"after trimming {trimmed.n_trimmed} rows" in words(table.as_latex())
