"""Pieces of the statistics that a simulation is too coarse to see, each against its formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from isoate._calibration.groups import design_effect, score_statistic
from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.regression import OutcomeDesign, SearchedDesigns
from isoate._calibration.terms import Atom, Term
from isoate._checks.confounding import BiasBound
from isoate._data.sample import Outcome
from tests.support import BASIC, cohort_study, fit, quietly

SQUARE, STEP = Term((Atom(0, "square", 0.0),)), Term((Atom(1, "above", 40.5),))


def calibrated_means(weighting, designs, values, clusters=None):
    """The balanced outcome is constant, so that the weights are the same for all terms."""
    start = weighting.before_calibration().starting_weights()
    calibration = Calibration(start, [Outcome("", 0 * values)], [designs], keeps_blocks=True)
    return CalibratedMeans(calibration, Outcome("y", values), clusters)


@pytest.fixture
def searched(frame):
    """Corrects an outcome with a curve whose slope differs between the arms, on given terms."""
    with quietly():
        weighting = isoate.match("t ~ x + age", frame)._study.weighting()
    outcome = (frame["y"] + frame["x"] ** 2 * (1 + 0.3 * frame["t"])).to_numpy()
    data, variables = weighting.data, weighting.sample.variables

    def corrected(terms, runners_up=()):
        chosen = lenient = OutcomeDesign(data, variables, terms, np.empty((0, 400)))
        if runners_up:
            lenient = OutcomeDesign(data, variables, [*terms, *runners_up], np.empty((0, 400)))
        return calibrated_means(weighting, SearchedDesigns(chosen, lenient), outcome)

    return corrected


def added_variance(fit, n):
    return np.sum(np.diff(fit.extra_noise(slice(None)), axis=0) ** 2) / n**2


def test_the_choice_of_terms_adds_the_square_of_what_the_runners_up_move(searched):
    plain, lenient = searched([]), searched([SQUARE])
    move = np.diff(plain.biases - lenient.biases).item()
    both = searched([], [SQUARE])
    assert added_variance(plain, 400) == 0 and abs(move) > 1e-3
    assert added_variance(both, 400) == pytest.approx(move**2)


def test_shrinkage_and_each_chosen_term_add_their_variance(searched):
    found = searched([SQUARE, STEP])
    regression, own = found.regression, found.regression.design
    data = regression.data
    observed = own.observed(data, slice(None))
    imbalance = np.diff(found.column_means(regression, found.calibration.weights).imbalance, axis=0)
    signed = found.calibration.weights * (2 * data.treated - 1)
    signed = signed + (imbalance @ regression.inverse @ observed)[0]
    wanted = (own.by_arm[1] - own.by_arm[0]) * (own.columns(data, slice(None)) @ found.target)
    left = (wanted - observed @ signed)[own.n_own :] / 400
    prior = regression.residual_variance / (400 * regression.penalties[own.n_own :])
    assert found.shrinkage_variance() == pytest.approx(left**2 @ prior, rel=1e-6)
    noise = np.sum(np.diff(found.outcome_influence(slice(None)), axis=0) ** 2) / 400**2
    overfit = 4 / (400 - own.n_first - 4)
    assert added_variance(found, 400) == pytest.approx(left**2 @ prior + noise * overfit, rel=1e-6)


def test_a_clusters_mean_residual_is_deleted_by_the_clusters_leverage():
    rng, clusters = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame(rng.normal(size=(20, 3))[clusters], columns=list("aby"))
    data["t"] = clusters % 2
    with quietly():
        weighting = isoate.match("t ~ a + b", data, flexible=False)._study.weighting()
    design = OutcomeDesign(weighting.data, weighting.sample.variables, [], np.empty((0, 200)))
    given = weighting, SearchedDesigns(design, design), data["y"].to_numpy()
    by_row, by_cluster = (
        calibrated_means(*given, each).outcome_influence(slice(None))[0]
        for each in (None, clusters)
    )
    columns = np.column_stack([np.ones(200), data[["a", "b", "t"]]])
    leverage = np.diag(columns @ np.linalg.pinv(columns))
    np.testing.assert_allclose(by_cluster * (1 - 10 * leverage + 1 / 20), by_row * (1 - leverage))


def test_a_term_rests_on_its_clusters_and_not_its_rows():
    scores, clusters = np.ones(60), np.arange(60) // 20
    assert score_statistic(scores, None) == 60 and score_statistic(scores, clusters) == 3
    assert design_effect(scores, clusters) == 20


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
