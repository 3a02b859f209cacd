"""The default is the paper's match followed by one correction, and it keeps the paper's figures."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import isoate
from isoate import IsotonicMatching
from isoate.simulation import DESIGNS
from tests.support import BASIC, LALONDE, NHEFS, fit, fit_arrays, quietly, said, warned

DRAWS = {"n_boot": 8, "rng": 3}
OPTIONS = [
    {},
    {"estimand": "att", "weights": "v", "groups": "school"},
    {"estimand": "ato", "exact": "g"},
    {"trim": 0.3, "adjust": "v", "boundary": 20},
]


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    return isoate.load(io.BytesIO(file.getvalue()))


def assert_equal_estimates(first, second):
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=1e-10)
    pd.testing.assert_frame_equal(first.bootstrap_draws, second.bootstrap_draws, rtol=1e-10)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("formula", [BASIC, "y ~ t | age"])
def test_uncorrected_is_the_papers_fit_with_its_draws_and_warnings(frame, formula, options):
    frame["y"] += frame["age"] ** 2 / 300
    with quietly():
        default, paper = (
            IsotonicMatching.from_formula(formula, frame, **options, **more).fit(**DRAWS)
            for more in ({}, {"flexible": False})
        )
    assert default.params.iloc[0] != pytest.approx(paper.params.iloc[0])
    assert default.params.iloc[0] == pytest.approx(paper.corrected_effect)
    for found in (default.uncorrected, reloaded(default).uncorrected):
        assert_equal_estimates(found, paper)
        assert str(found.summary(details=True)) == str(paper.summary(details=True))
        pd.testing.assert_frame_equal(found.influence, paper.influence)
        pd.testing.assert_series_equal(found.matching_weights, paper.matching_weights)
    assert_equal_estimates(copy.copy(default).remove_data().uncorrected, paper)
    assert paper.uncorrected is paper

    # Each of the default's blocks is a run of the paper's, along the same index.
    assert (default.blocks.groupby(paper.blocks).nunique() == 1).all()
    pd.testing.assert_series_equal(default.index_params, paper.index_params)


@pytest.mark.parametrize("options", OPTIONS)
def test_the_papers_terms_and_one_more_add_up_to_the_reported_variance(frame, options):
    results = fit(BASIC, frame, **options)
    pieces, of_paper = (x.variance_components["variance"] for x in (results, results.uncorrected))
    pd.testing.assert_series_equal(pieces.drop(["correction", "total"]), of_paper.drop("total"))
    assert pieces[:"correction"].sum() == pytest.approx(results.bse.iloc[0] ** 2)
    pd.testing.assert_frame_equal(results.influence[["m", "M", "A"]], results.uncorrected.influence)
    sampling = frame["v"] / frame["v"].mean() if "weights" in options else 1
    np.testing.assert_allclose(
        results.influence.sum(axis=1) * sampling, results.influence_values.iloc[:, 0], atol=1e-9
    )


@pytest.mark.parametrize("question", ["effects", "arms", "late", "pooled", "missing"])
def test_every_mean_effect_keeps_the_papers_estimates(frame, question):
    frame = frame.assign(offer=frame["t"] | (frame["school"] < 9), patchy=frame["y"][::2])

    def ask(**more):
        if question == "arms":
            return isoate.multi_arm("y ~ g | x + age", frame, **more, **DRAWS)
        if question == "late":
            return isoate.LATE(BASIC, frame, instrument="offer", **more).fit(**DRAWS)
        if question == "pooled":
            copies = [frame.assign(x=frame["x"].clip(upper=top)) for top in (1, 2)]
            return isoate.match("t ~ x + age", copies, **more).effect("y")
        matched = isoate.match("t ~ x + age", frame, **more)
        if question == "missing":
            return matched.effect("patchy", censoring=True, **DRAWS)
        return matched.effects(["y", "v"], by="g", **DRAWS)

    with quietly():
        default, paper = ask(), ask(flexible=False)
    for each in (default, reloaded(default), copy.copy(default).remove_data()):
        assert_equal_estimates(each.uncorrected, paper)
    assert not np.allclose(default.params, paper.params)


def test_a_question_that_the_paper_does_not_answer_says_so(frame):
    with pytest.raises(isoate.OptionError, match="flexible=False"):
        _ = isoate.match("t ~ x", frame).quantiles("y", n_boot=0).uncorrected


def test_the_papers_estimate_and_terms_reach_the_summary_and_latex(nhefs):
    results = IsotonicMatching.from_formula(NHEFS, nhefs).fit(**DRAWS)
    paper, pieces = results.uncorrected, results.variance_components["variance"]
    figures = paper.params["ATE"], paper.bse_analytic["ATE"], paper.bse_bootstrap["ATE"]
    assert "(Xu and Otsu) {:.4f} {:.4f} {:.4f}".format(*figures) in said(results)
    latex = results.summary().as_latex()
    (row,) = (line for line in latex.splitlines() if line.startswith("ATE, uncorrected"))
    assert all(f"{each:.3f}" in row for each in figures)
    for name in ("(m+M)^2", "A^2", "m^2", "M^2", "correction"):
        assert f"{abs(pieces[name]):.4f}" in said(results) and f"{abs(pieces[name]):.4f}" in latex


@pytest.mark.parametrize("design", ["product", "square", "prognostic", "randomised", "rare"])
def test_where_the_papers_estimator_warns_the_default_is_quiet_and_right(design):
    design = DESIGNS[design]
    data = design.sample(10_000 if design.name == "rare" else 2000, rng=0)
    results = fit(design.formula, data, estimand=design.estimand)
    assert not results.warnings and "BalanceWarning" in warned(results.uncorrected)
    assert abs(results.params.iloc[0] - design.truth) < 3.3 * results.bse.iloc[0]


def test_lalonde_needs_no_warning(lalonde):
    results = fit(LALONDE, lalonde, estimand="att")
    assert not results.warnings
    assert abs(results.params["ATT"] - 1794) < results.bse["ATT"]  # the experiment's figure
    (warning,) = results.uncorrected.warnings
    assert "np.maximum" not in str(warning) and len(str(warning)) < 700


def test_a_term_that_predicts_only_the_treatment_costs_little():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(12):
        x = rng.normal(size=(2000, 3))
        treated = rng.random(2000) < expit(0.5 * x[:, 0] + 2 * (x[:, 2] ** 2 - 1))
        outcome = x[:, 0] + treated + rng.normal(size=2000)
        with quietly():
            theirs = isoate.AIPW(outcome, treated, x).fit(n_boot=0, checks=False)
        ratios.append(fit_arrays(outcome, treated, x).bse["ATE"] / theirs.bse["ATE"])
    assert np.median(ratios) < 1.15  # balancing the term in full gives about 1.3


def levelling_off(seed, n=1500):
    """Few rows beyond x = 1 are treated, and there the outcome stops rising. The effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, n)
    treated = rng.random(n) < np.where(x < 1, 0.5, 0.002)
    y = 1.0 * treated + np.minimum(x, 1) * (1 + 3 * treated) - 3 * 0.875 * treated
    return pd.DataFrame({"y": y + 0.5 * rng.normal(size=n), "t": treated * 1, "x": x})


def test_the_interval_allows_for_extrapolation():
    fits = [fit("y ~ t | x", levelling_off(seed)) for seed in range(20)]
    limits = np.array([each.conf_int().loc["ATE"] for each in fits])
    assert np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1)) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 20)
    misses = [x for x, (low, high) in zip(fits, limits, strict=True) if not low < 1 < high]
    assert all("OverlapWarning" in warned(each) for each in misses)


def test_a_surveys_error_allows_for_it_too():
    data = levelling_off(0).assign(stratum=np.arange(1500) % 3).query("x < 1 or t == 0")
    survey, plain = fit("y ~ t | x", data, survey_strata="stratum"), fit("y ~ t | x", data)
    assert survey.bse["ATE"] == pytest.approx(plain.bse["ATE"], rel=0.1)
    assert "OverlapWarning" in warned(survey)


def test_under_extrapolation_the_weights_give_the_estimate_and_the_draws_agree():
    data = levelling_off(0).query("x < 1 or t == 0")
    with quietly():
        results = IsotonicMatching.from_formula("y ~ t | x", data).fit(n_boot=200, rng=0)
    signed = results.matching_weights * (2 * data["t"] - 1)
    assert (signed * data["y"]).mean() == pytest.approx(results.params["ATE"])
    assert results.bse["POM1"] > 10 * results.bse["POM0"]
    assert results.bse_bootstrap["ATE"] == pytest.approx(results.bse["ATE"], rel=0.2)
    assert "The treated rows are unlike" in said(results)


def test_the_correction_leaves_no_risk_below_zero():
    rng, seen = np.random.default_rng(0), 0
    for _ in range(40):
        x = rng.normal(size=300)
        treated = rng.random(300) < expit(2 * x)
        events = (rng.random(300) < 0.6 * expit(3 * x - 4) * np.where(treated, 1, 0.2)) * 1
        results = fit_arrays(events, treated, x, estimand="att")
        assert results.params[["POM0", "POM1"]].between(0, 1).all()
        if not events[~treated].any():
            seen += 1
            assert results.params["POM0"] == results.bse["POM0"] == 0
    assert seen


def test_rows_that_the_weights_balance_add_no_noise_of_extrapolation():
    """Ten treated rows stand for half of the target, in a level of their own."""
    rows = np.arange(2000)
    data = pd.DataFrame({"a": np.repeat([1, 0], 2000), "t": 1 * np.r_[rows < 10, rows < 1000]})
    data["y"] = data.t + 10 * data.a + np.random.default_rng(0).normal(size=4000)
    by_formula = np.sqrt((1 / 10 + 1 / 1990 + 2 / 1000) / 4)
    assert fit("y ~ t | a", data).bse["ATE"] == pytest.approx(by_formula, rel=0.4)


def test_chance_gaps_in_an_experiment_are_no_extrapolation():
    errors = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(np.exp(1.5 * rng.normal(size=(300, 2))), columns=["a", "b"])
        data["t"] = rng.integers(2, size=300)
        data["y"] = data.t + 2 * data.a + data.b + rng.normal(size=300)
        errors.append(fit("y ~ t | a + b", data).bse["ATE"])
    assert np.median(errors) == pytest.approx(np.sqrt(4 / 300), rel=0.15)


@pytest.mark.parametrize("question", ["late", "arms", "subgroups"])
def test_uncorrected_answers_have_all_that_the_papers_estimator_gives(question):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500), "g": rng.integers(3, size=500)})
    data["z"] = 1 * (rng.logistic(size=500) < data.x)
    data["t"] = 1 * (rng.random(500) < 0.4 + 0.1 * data.z)
    data["y"] = 1 * (rng.logistic(size=500) < data.x**2 + data.t - 1)

    def answer(**options):
        if question == "late":
            return isoate.LATE("y ~ t | x", data, instrument="z", **options).fit(n_boot=0)
        if question == "arms":
            return isoate.multi_arm("y ~ g | x", data, n_boot=0, **options)
        return isoate.match("z ~ x", data, **options).effects("y", by="g", n_boot=0)

    with quietly():
        ours, paper = answer().uncorrected, answer(flexible=False)
    assert type(ours) is type(paper)
    assert str(ours.summary()) == str(paper.summary())
