import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import binom, rankdata
from sklearn.ensemble import RandomForestClassifier

from isoate import AIPW, IPW
from isoate._estimators import link_check
from isoate.simulation import DESIGNS
from tests.support import CATTANEO, NHEFS, fit, said

MISSED = "in a curved way"


@pytest.fixture
def statistics(monkeypatch):
    """Collect the z statistics of every check, since a quiet fit shows none."""
    seen, judge = [], link_check.beyond_chance
    monkeypatch.setattr(link_check, "beyond_chance", lambda z: seen.append(z) or judge(z))
    return seen


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_statistic_is_statsmodels_score_test(frame, statistics, link):
    fit("y ~ t | x + age", frame, IPW, link=link)
    family = sm.families.Binomial(getattr(sm.families.links, link.title())())
    exog = sm.add_constant(frame[["x", "age"]].to_numpy())
    model = sm.GLM(frame.t.to_numpy(), exog, family).fit(tol=1e-12)
    candidates = {"'x'": frame.x, "'age'": frame.age, "the score's index": exog @ model.params}
    assert statistics[0].keys() == candidates.keys()
    for name, values in candidates.items():
        curve = ((rankdata(values) - 0.5) / len(frame) - 0.5) ** 2
        chi2 = model.score_test(exog_extra=curve[:, None], observed=False)[0]
        assert statistics[0][name] ** 2 == pytest.approx(np.squeeze(chi2), rel=1e-4)


@pytest.mark.parametrize("estimator, options", [(IPW, {}), (AIPW, {}), (AIPW, {"folds": 3})])
def test_a_wrong_link_warns(estimator, options):
    design = DESIGNS["steep_link"]
    results = fit(design.formula, design.sample(3000, rng=0), estimator, **options)
    assert "the score's index" in said(results) and MISSED in said(results)
    assert ("unless the outcome model is right" in said(results)) == (estimator is AIPW)


def test_a_learner_has_no_link_to_check():
    design = DESIGNS["steep_link"]
    forest = RandomForestClassifier(10, min_samples_leaf=100, random_state=0)
    data = design.sample(3000, rng=0)
    assert MISSED not in said(fit(design.formula, data, AIPW, folds=2, propensity_learner=forest))


def test_a_missing_square_warns_until_it_is_added():
    rng = np.random.default_rng(0)
    x, z, y = rng.uniform(-2, 2, (3, 2000))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "t": z + x**2 - 1 > rng.logistic(size=2000)})
    assert "depends on 'x' (z = " in said(fit("y ~ t | x + z", data, IPW))
    assert MISSED not in said(fit("y ~ t | x + z + I(x**2)", data, IPW))


def test_the_published_models_pass(nhefs, cattaneo):
    assert MISSED not in said(fit(NHEFS, nhefs, IPW))
    assert MISSED not in said(fit(CATTANEO, cattaneo, IPW, link="probit"))


@pytest.mark.parametrize("options", [{"weights": "v"}, {"groups": "school"}])
def test_the_level_holds_with_weights_and_clusters(statistics, options):
    rng, n_samples = np.random.default_rng(0), 200
    for _ in range(n_samples):
        x = rng.normal(size=200)
        data = pd.DataFrame({"x": x, "t": x > rng.logistic(size=200), "school": range(200)})
        if "groups" in options:
            data = data.loc[data.index.repeat(5)]
        data = data.assign(y=rng.normal(size=len(data)), v=rng.choice([1, 10], len(data)))
        fit("y ~ t | x", data, IPW, **options)
    low, high = binom.interval(0.999, n_samples, 0.05)
    assert low <= sum(abs(z["'x'"]) > 1.96 for z in statistics) <= high
