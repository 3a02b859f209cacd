"""A staggered panel of ten periods and five cohorts, and what other packages take on it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import isoate

COVARIATES = ["a", "b", "c"]


def staggered(n, seed=0):
    rng = np.random.default_rng(seed)
    x, period = rng.normal(size=(3, n)), np.arange(1, 11)[:, None]
    first = rng.choice([3, 5, 6, 8, 10], n) * (rng.random(n) < expit(0.4 * x[0] + 0.3 * x[1]))
    y = x[0] + 0.1 * period * (x[1] + x[2] ** 2) + ((first > 0) & (period >= first))
    columns = {
        "id": np.arange(n),
        "period": period,
        "first": first,
        **dict(zip(COVARIATES, x, strict=True)),
    }
    columns["y"] = y + rng.normal(size=y.shape)
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})


def ours(data, **options):
    model = isoate.DifferenceInDifferences(
        "y ~ first | a + b + c", data, unit="id", time="period", **options
    )
    return model.fit(n_boot=0).event_study().bse


def double_ml(data):
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti
    from lightgbm import LGBMClassifier, LGBMRegressor

    rows = data.assign(first=data["first"].astype(float).replace(0, np.inf))
    panel = DoubleMLPanelData(rows, "y", "first", t_col="period", id_col="id", x_cols=COVARIATES)
    quiet = {"verbose": -1, "n_jobs": 1}
    return (
        DoubleMLDIDMulti(panel, LGBMRegressor(**quiet), LGBMClassifier(**quiet))
        .fit()
        .aggregate("eventstudy")
    )


def diff_diff(data):
    from diff_diff import CallawaySantAnna

    model = CallawaySantAnna(base_period="universal")
    return model.fit(data, "y", "id", "period", "first", COVARIATES).aggregate("event_study")


def csdid(data):
    from csdid.att_gt import ATTgt

    model = ATTgt("y", "period", "id", "first", data, xformla="y ~ a + b + c")
    return model.fit(bstrap=False).aggte("dynamic", bstrap=False, cband=False)
