"""Other packages' quickest way from a data frame to an effect and its standard error."""

import pandas as pd
import statsmodels.formula.api as smf
from causalinference import CausalModel
from doubleml import DoubleMLData, DoubleMLIRM
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.treatment.treatment_effects import TreatmentEffect


def statsmodels_ipw(data, columns):
    terms = " + ".join(columns)
    score = smf.logit(f"w ~ {terms}", data).fit(disp=0)
    found = TreatmentEffect(smf.ols(f"y ~ {terms}", data), data["w"].to_numpy(), score).ipw(
        disp=False
    )
    return found.effect[0], found.sd[0]


def doubleml_irm(data, columns):
    model = DoubleMLIRM(
        DoubleMLData(data, "y", "w", columns), LinearRegression(), LogisticRegression()
    )
    model.fit()
    return model.coef[0], model.se[0]


def causalinference_blocking(data, columns):
    model = CausalModel(data["y"].to_numpy(), data["w"].to_numpy(), data[columns].to_numpy())
    model.est_propensity()
    model.stratify()
    model.est_via_blocking()
    return model.estimates["blocking"]["ate"], model.estimates["blocking"]["ate_se"]


def doubleml_lightgbm(covariates, treatment, outcome, estimand="att"):
    """The ATT or the ATE with its 95% limits, from 5 folds."""
    columns = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
    quiet = {"verbose": -1, "n_jobs": 1}
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(columns, outcome, treatment),
        LGBMRegressor(n_estimators=200, learning_rate=0.05, **quiet),
        LGBMClassifier(n_estimators=60, learning_rate=0.05, **quiet),
        n_folds=5,
        score={"att": "ATTE", "ate": "ATE"}[estimand],
    ).fit()
    return model.coef[0], *model.confint().iloc[0]


PEERS = {
    "statsmodels' `TreatmentEffect.ipw`": statsmodels_ipw,
    "DoubleML's IRM, linear learners": doubleml_irm,
    "causalinference's blocking": causalinference_blocking,
}
