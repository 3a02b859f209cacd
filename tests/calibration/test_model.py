"""The calibration against its equations, written out with a general optimiser."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.regression import OutcomeDesign, SearchedDesigns
from isoate._calibration.terms import Atom, Term
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._data.sample import EstimationData, Outcome
from isoate._data.variables import Variable
from tests import slow
from tests.calibration.dense import design_of
from tests.small import small_data
from tests.support import BASIC, fit, quietly


def test_it_equals_the_formulas_where_no_term_is_found(frame):
    frame["x"] = frame["x"] > 0  # a dummy leaves fewer terms to find by chance
    results = fit(BASIC, frame, estimand="att")
    assert results.score_terms == results.outcome_terms == []
    w, y, n = frame["t"].to_numpy(), frame["y"].to_numpy(), len(frame)
    design = np.column_stack([np.ones(n), results.model.exog, w])
    hat = design @ np.linalg.inv(design.T @ design)
    residuals = y - design @ (hat.T @ y)
    columns = design[:, 1:-1] - design[w == 1, 1:-1].mean(axis=0)
    white = columns @ np.linalg.inv(np.linalg.cholesky(np.cov(columns.T, bias=True))).T
    f = columns @ (hat.T @ y)[1:-1]
    s = np.sqrt(residuals @ residuals / (n - 6))

    signed = w / w.sum()
    odds = (results.propensity / (1 - results.propensity) / w.sum())[w == 0]
    balanced = np.column_stack([f / s, white])[w == 0]
    ridge = np.array([1, 15, 15, 15, 15]) / n
    signed[w == 0] = -slow.tilted(balanced, odds, results.blocks[w == 0], ridge)
    np.testing.assert_allclose(results.matching_weights, n * np.abs(signed), rtol=1e-5)
    assert results.params["ATT"] == pytest.approx(signed @ y, abs=1e-6)

    augmented = signed + hat @ (np.eye(6)[-1] - design.T @ signed)
    deleted = residuals / (1 - (hat * design).sum(axis=1))
    error = np.hypot(np.linalg.norm(augmented * deleted), signed @ f)
    assert 1 - 1e-6 < results.bse["ATT"] / error < 1.1  # the terms nearly taken add a little
    fewest = round(frame["t"].value_counts().min() ** (1 / 3))
    assert results.block_table()["n_control"].min() >= fewest


def calibrated(beyond):
    """The ATT, where the controls span 0 to 1 and some of 100 treated rows lie ``beyond``.

    The outcome is x, which the regression knows as a searched term, and not as the user's column.
    """
    x = np.r_[np.linspace(0, 1, 200), np.linspace(0.1, 0.9, 100 - len(beyond)), beyond]
    treated = np.arange(300) >= 200
    data = EstimationData(treated, np.empty((0, 300)))
    start = StartingWeights(data, np.where(treated, 3.0, 1.5), 3.0 * treated)
    line = Term((Atom(0, "line", 0.0),))
    design = OutcomeDesign(data, [Variable("x", "x", x)], [line], np.empty((0, 300)))
    outcome = Outcome("y", x + 0.01 * np.cos(np.arange(300) ** 2))
    found = Calibration(start, [outcome], [SearchedDesigns(design, design)], keeps_blocks=True)
    return x, found, CalibratedMeans(found, outcome, None)


@pytest.mark.parametrize(("beyond", "limit"), [([1.2, 9], 1.5), ([1.2] * 5 + [9], 1.0)])
def test_predictions_are_limited_and_what_that_moves_joins_the_variance(beyond, limit):
    x, calibration, means = calibrated(beyond)
    reached = np.average(x[:200], weights=calibration.weights[:200])
    assert reached == pytest.approx(x[200:].clip(max=limit).mean(), abs=1e-3)
    slope = np.polyfit(x, means.regression.predictions[0], 1)[0]
    np.testing.assert_allclose(means.biases, [slope * (reached - x[200:].mean()), 0], atol=1e-12)
    np.testing.assert_array_equal(means.influence().biases, np.diag(means.biases))


def test_a_linear_outcome_on_a_skewed_covariate_is_not_clipped():
    """An experiment, in which one arm's largest value is often several times the other's."""
    errors = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": np.exp(1.5 * rng.normal(size=1000)), "t": np.arange(1000) % 2})
        data["y"] = 2 * data.x + rng.normal(size=1000)
        errors.append(fit("y ~ t | x", data, estimand="att").params["ATT"])
    assert np.sqrt(np.mean(np.square(errors))) < np.sqrt(4 / 1000) * (1 + 3 / np.sqrt(80))


def test_nor_is_one_where_a_strong_score_leaves_a_tail_beyond_each_arm():
    errors = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        data = pd.DataFrame({"x": x, "t": rng.logistic(size=300) < 1.8 * x})
        errors.append(
            fit("y ~ t | x", data.assign(y=5 * x + 0.2 * rng.normal(size=300))).params["ATE"]
        )
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(40) < 0.03


def test_a_draw_stops_early_but_close_to_the_solution():
    """A level with one control hardly shows in a mean, and a long first step would overshoot."""
    n = 50_000
    treated = np.arange(n) % 2 == 1
    is_rare = (np.arange(n) == 0) | (treated & (np.arange(n) < 50))
    column = (is_rare - is_rare.mean()) / is_rare.std()
    tilt = Tilt(np.empty((2, 0, n)), np.full((2, 1), 15.0), keeps_blocks=True)
    exact, loose = (
        tilt(StartingWeights(data, np.full(n, 2.0), np.ones(n)))
        for counts in (None, np.ones(n, dtype=int))
        for data in [EstimationData(treated, column[None], counts=counts, n_own=1)]
    )
    np.testing.assert_allclose(loose, exact, rtol=0.05)


def test_a_noise_free_outcome_gives_its_exact_effect(frame):
    results = fit(BASIC, frame.assign(y=2 * frame.t + 3 * frame.x - frame.age))
    assert results.params["ATE"] == pytest.approx(2, abs=1e-7)


def test_pairs_are_tilted_across_their_blocks():
    """Within a pair, the row with the larger x tends to be the treated one. There is no effect."""
    z = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(300, 2))
        first = rng.logistic(size=300) < x[:, 0] - x[:, 1]
        y = x + 3 * rng.normal(size=(300, 1)) + rng.normal(size=(300, 2))
        columns = {"x": x, "y": y, "t": np.column_stack([first, ~first])}
        data = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
        with quietly():
            matched = isoate.match("t ~ x", data.assign(pair=data.index // 2), exact="pair")
            z.append(matched.effect("y", n_boot=0).tvalues["ATE"])
    assert abs(np.mean(z)) < 3 / np.sqrt(40)
    assert np.std(z) == pytest.approx(1, abs=3 / np.sqrt(80))


@pytest.mark.parametrize(("mass", "limits"), [(0.07, [1, 3, 11, 14]), (0.08, [3, 4, 10, 11])])
def test_the_margin_is_the_wider_unless_a_twentieth_of_the_target_is_beyond(mass, limits):
    # The controls' range is 5 to 9, so half of it is 2.
    data = EstimationData(np.arange(6) > 1, np.empty((0, 6)))
    found = object.__new__(Calibration)
    found.start = StartingWeights(data, np.ones(6), np.array([3 - 2 * mass] * 2 + [mass] * 4))
    regression = SimpleNamespace(
        predictions=np.array([[5.0, 9, -50, -50, 50, 50]]),
        linear_predictions=np.array([[5.0, 9, 1, 4, 10, 14]]),
        is_exact=False,
    )
    assert found.limited_predictions(regression, 0).tolist() == [5, 9, *limits]


def test_the_prediction_has_a_ridge_of_its_noise_over_its_variance():
    data, y = small_data()
    design, outcome = design_of(data), Outcome("y", y)
    start = StartingWeights(data, data.weights * 2, data.weights)
    found = Calibration(start, [outcome], [SearchedDesigns(design, design)], keeps_blocks=False)
    regression = found.regression_of(outcome)[0]
    for arm, (column,) in enumerate(found.tilt.columns):
        predicted = found.limited_predictions(regression, arm)
        np.testing.assert_allclose(column * predicted.std(), predicted)
        assert found.tilt.ridges[arm, 3] * predicted.var() == pytest.approx(
            regression.residual_variance
        )
