import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import special, stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from isoate import AIPW, OptionError, OverlapError, SpecificationWarning, uc_isotonic
from isoate._estimators.aipw import learners
from tests.small import sample_of, small_data
from tests.support import assert_same, fit, said


def crossed(data, formula="y ~ t | x + age", **options):
    return fit(formula, data, AIPW, folds=3, **options)


class OnArrays:
    def fit(self, x, y):
        self.line = np.polyfit(np.asarray(x)[:, 0], y, 1)

    def predict(self, x):
        return np.polyval(self.line, np.asarray(x)[:, 0])


class Remembers(OnArrays):
    def __init__(self, inner=None):
        self.inner = inner

    def get_params(self, deep=True):
        return {"inner": self.inner}

    def fit(self, x, y):
        assert not any(hasattr(each, "line") for each in (self, *(self.inner or ())))
        super().fit(x, y)


def test_a_fitted_learner_forgets_its_fit(frame):
    def forest():
        return RandomForestRegressor(3, warm_start=True, random_state=0)

    used = forest().fit(frame[["x", "age"]], frame.y)
    assert_same(crossed(frame, outcome_learner=used), crossed(frame, outcome_learner=forest()))
    own = Remembers([Remembers()])
    own.line = own.inner[0].line = None
    assert_same(crossed(frame, outcome_learner=own), crossed(frame, outcome_model="x"))


def picking(columns):
    return make_pipeline(make_column_transformer((StandardScaler(), columns)), LinearRegression())


@pytest.mark.parametrize(
    "learner",
    [
        picking(["x"]),
        picking([0]),
        make_pipeline(
            FunctionTransformer(np.asarray),
            FunctionTransformer(lambda x: x[:, :1]),
            LinearRegression(),
        ),
        OnArrays(),
    ],
)
def test_columns_can_be_picked_by_name_or_position(frame, learner):
    assert_same(crossed(frame, outcome_learner=learner), crossed(frame, outcome_model="x"))


def test_weights_reach_a_pipelines_last_step(frame):
    expected, pipeline = crossed(frame, weights="v"), picking(["x", "age"])
    search = GridSearchCV(pipeline, {"linearregression__fit_intercept": [True]}, cv=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the search scores without weights
        for learner in (pipeline, make_pipeline(pipeline), search):
            assert_same(crossed(frame, weights="v", outcome_learner=learner), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(LinearRegression().set_fit_request(sample_weight=True))
        assert_same(crossed(frame, weights="v", outcome_learner=routed), expected)


@pytest.mark.parametrize("values", [(0, 1), (1.5, 4)])
def test_a_classifier_of_the_outcome_gives_its_mean(frame, values):
    class Mean:
        def fit(self, x, y):
            self.model = LogisticRegression().fit(x, y == values[1])

        def predict(self, x):
            return self.model.predict_proba(x) @ values

    data = frame.assign(y=np.where(frame.y > 1, values[1], values[0]))
    assert_same(*(crossed(data, outcome_learner=x) for x in (LogisticRegression(), Mean())))


def test_classifiers_that_cannot_give_a_mean(frame):
    with pytest.raises(OptionError, match="Use a regressor"):
        crossed(frame, outcome_learner=LogisticRegression())
    with pytest.raises(OptionError, match="labels are not means"):
        crossed(frame.assign(y=frame.y > 1), outcome_learner=RidgeClassifier())
    no_events = frame.assign(y=(frame.y > 1) * frame.t)
    assert crossed(no_events, outcome_learner=LogisticRegression()).params["POM0"] == 0


@pytest.fixture
def rare():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    t = rng.binomial(1, expit(0.7 * x - 2.3))
    return pd.DataFrame({"x": x, "t": t, "y": t + x + x**2 + rng.normal(size=4000)})


def test_an_uncalibrated_score_warns_and_the_advice_works(rare):
    options = {"propensity_learner": LogisticRegression(class_weight="balanced"), "estimand": "att"}
    raw = crossed(rare, "y ~ t | x", **options)
    assert "not calibrated" in said(raw) and "Pass calibrate=True" in said(raw)
    assert any(isinstance(each, SpecificationWarning) for each in raw.warnings)
    mended = crossed(rare, "y ~ t | x", calibrate=True, **options)
    assert "not calibrated" not in said(mended)
    assert abs(mended.params["ATT"] - 1) < 3 * mended.bse["ATT"]
    np.testing.assert_allclose(mended.propensity, uc_isotonic(rare.t, raw.propensity).score)
    with pytest.raises(OptionError, match="pass folds"):
        fit("y ~ t | x", rare, AIPW, calibrate=True)


@pytest.mark.parametrize(
    "learner",
    [LogisticRegression(), RandomForestClassifier(10, min_samples_leaf=100, random_state=0)],
)
def test_a_sound_score_does_not_warn(rare, learner):
    assert "not calibrated" not in said(
        crossed(rare, "y ~ t | x", propensity_learner=learner, clip=0.01)
    )


@pytest.mark.parametrize("level", ["a", "z"])  # the reference level has no column of its own
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_level_that_a_fold_has_in_one_arm_is_named(frame, level, link):
    rows = [*frame.index[frame.t == 0][:12], frame.t.idxmax()]
    frame["site"] = np.where(frame.index.isin(rows), level, "m")
    with pytest.raises(OverlapError, match=r"treated rows with one level of 'site\["):
        crossed(frame, "y ~ t | x + site", link=link)
    mended = crossed(frame, "y ~ t | x + site", link=link, calibrate=True)
    assert abs(mended.params["ATE"] - 1) < 0.5


@pytest.mark.parametrize("limit", ["_LEVEL", "_LOG_ODDS_GAP"])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_scores_are_miscalibrated_just_beyond_both_limits(monkeypatch, limit, factor):
    data, _ = small_data()
    scores = special.expit(1 - data.covariates[0])
    v, w, p = (
        each[scores.argsort()].reshape(5, 30) for each in (data.weights, data.treated, scores)
    )
    total, seen, expected = v.sum(1), (v * w).sum(1), (v * p).sum(1)
    variances = np.maximum(((v * (w - p)) ** 2).sum(1), (v**2 * p * (1 - p)).sum(1))
    gaps = np.abs(
        np.diff([np.log((n + 0.5) / (total - n + 0.5)) for n in (seen, expected)], axis=0)
    )[0]
    level = stats.chi2.sf(np.sum((seen - expected) ** 2 / variances), 5)
    figures = {"_LEVEL": level * factor, "_LOG_ODDS_GAP": gaps @ total / 150 / factor}
    monkeypatch.setattr(learners, limit, figures[limit])
    found, at = (
        learners.calibration_findings(sample_of(data), data, scores),
        (gaps * total).argmax(),
    )
    text = f"average {(expected / total)[at]:.3f}, the treated share is {(seen / total)[at]:.3f}."
    assert [text in each.printed for each in found] == [True] * (factor > 1)
