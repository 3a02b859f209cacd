"""Write the inputs of survey.R, and lifelines' figures on our weights. It needs lifelines."""

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from tests.support import REFERENCE, cohort_study, survey_study

data, results = survey_study()
influence = results.influence.sum(axis=1).reindex(data.index)
data[["stratum", "unit", "v"]].assign(influence=influence).to_csv(
    REFERENCE / "influence.csv", index=False
)

rows = {}
for estimand in ("ate", "att"):
    data, matched = cohort_study(estimand)
    data = data.assign(weight=matched.matching_weights).query("weight > 0")
    curves = [
        KaplanMeierFitter().fit(own.time, own.event, weights=own.weight)
        for _, own in data.groupby("t")
    ]
    cox = CoxPHFitter().fit(
        data[["time", "event", "t", "weight"]],
        "time",
        "event",
        weights_col="weight",
        fit_options={"precision": 1e-12},
    )
    rows[estimand] = {
        **{f"Risk{arm}({at})": 1 - curves[arm].predict(at) for arm in (0, 1) for at in (3, 7.5)},
        **{f"RMST{arm}": restricted_mean_survival_time(curves[arm], 9.5) for arm in (0, 1)},
        "HR": np.exp(cox.params_["t"]),
    }
pd.DataFrame(rows).to_csv(REFERENCE / "lifelines.csv")
