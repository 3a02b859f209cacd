"""The variance of the calibrated means."""

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate._calibration.groups import design_effect, score_statistic
from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.regression import OutcomeDesign, SearchedDesigns
from isoate._calibration.terms import Atom, Term
from isoate._data.sample import Outcome
from tests.support import quietly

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
