"""Another package's coefficient shares our row only where it is the same contrast."""

import warnings

import doubleml
import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.imputation import mice
from statsmodels.sandbox.regression.gmm import IV2SLS

import isoate

pytestmark = pytest.mark.usefixtures("without_warnings")


def beside_ours(data, theirs):
    ours = isoate.IsotonicMatching.from_formula("y ~ t | x", data).fit(n_boot=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = theirs(data)
        table = isoate.compare({"ours": ours, "theirs": theirs})
    (row,) = (line.split() for line in str(table).splitlines() if line.startswith("ATE "))
    return row[2:], theirs, str(table)


def linear_risk(data):
    family = sm.families.Binomial(sm.families.links.Identity())
    return smf.glm("sick ~ t", data.assign(sick=data.y > 0.5), family=family).fit()


def share_of_counts(data):
    family = sm.families.Binomial(sm.families.links.Identity())
    return smf.glm("no + yes ~ t", data.assign(no=3 - data.g, yes=1 + data.g), family=family).fit()


def imputed(data):
    gaps = data[["y", "t", "x"]].astype(float).assign(x=data.x.where(data.index > 30))
    return mice.MICE("y ~ t + x", sm.OLS, mice.MICEData(gaps)).fit(1, 3)


def potential_means(data):
    table = doubleml.DoubleMLData(data, "y", "t", ["x"])
    learners = LinearRegression(), LogisticRegression()
    return doubleml.DoubleMLAPOS(table, *learners, treatment_levels=[1, 0], n_folds=2).fit()


@pytest.mark.parametrize(
    "theirs",
    [
        linear_risk,
        share_of_counts,
        lambda d: sm.OLS(d.y, d[["t"]]).fit(),
        lambda d: sm.OLS(d.y, d[["t"]].assign(control=1 - d.t)).fit(),
        lambda d: pyfixest.feols("y ~ t", d, drop_intercept=True),
    ],
)
def test_another_contrast_gets_its_own_row(data, theirs):
    assert beside_ours(data, theirs)[0] == []


def test_an_instruments_coefficient_shares_the_row_under_its_own_estimand(data):
    ours = isoate.IsotonicMatching.from_formula("y ~ t | x", data).fit(n_boot=0)
    theirs = IV2SLS(data.y, sm.add_constant(data[["t"]]), sm.add_constant(data[["x"]])).fit()
    frame = isoate.compare([ours, theirs]).as_frame()
    assert frame.loc["Effect of t"].tolist() == [ours.params["ATE"], theirs.params["t"]]
    assert frame.attrs["about"]["Estimand"] == ["ATE", "IV coefficient"]


@pytest.mark.parametrize(
    ("theirs", "value"),
    [
        (lambda d: smf.ols("y ~ 0 + C(g) + t", d).fit(), lambda fit: fit.params["t"]),
        (lambda d: pyfixest.feols("y ~ i(t, ref=0) + x", d), lambda fit: fit.coef().iloc[1:].max()),
        (imputed, lambda fit: fit.params[1]),
        (potential_means, lambda fit: -np.diff(fit.coef)[0]),
    ],
)
def test_the_same_contrast_shares_ours(data, theirs, value):
    (cell,), fit, _ = beside_ours(data.assign(y=data.y + data.t), theirs)
    assert float(cell) == pytest.approx(value(fit), abs=6e-4)


def test_a_clustered_cox_model_says_so(data):
    table = beside_ours(data, lambda d: smf.phreg("years ~ t", d).fit(groups=d.index // 20))[2]
    assert "Clustered" in table


def test_a_regression_without_its_data_is_still_read(data):
    def emptied(data):
        fit = smf.ols("y ~ t", data).fit()
        fit.summary()
        fit.remove_data()
        return fit

    (cell,), fit, _ = beside_ours(data, emptied)
    assert float(cell) == pytest.approx(fit.params["t"], abs=6e-4)
