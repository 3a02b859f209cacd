"""Designs where the paper's blocks are too coarse. The true effect on the treated is zero."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from tests.studies.tables import markdown
from tests.support import fit


def drawn(seed, n, intercept, slope):
    rng = np.random.default_rng([6, seed])
    x, z, noise = rng.normal(size=(3, n))
    t = rng.random(n) < expit(intercept + slope * x)
    return pd.DataFrame({"x": x, "z": z, "t": t * 1, "y": x + noise})


def small_strata(seed):
    data = drawn(seed, 1200, -1, 0.5)
    return data.assign(cell=data.index // 30, y=data.y + np.sin(data.index // 30))


def rare_treatment(seed):
    return drawn(seed, 10_000, -4.2, 1.3)


CASES = {
    "40 exact strata of 30 rows": (small_strata, {"exact": "cell"}),
    "3% treated, of 10,000 rows": (rare_treatment, {}),
}


def scored(make, options, seed):
    default = fit("y ~ t | x + z", make(seed), estimand="att", **options)
    return [
        (each.params["ATT"], each.pvalues["ATT"] > 0.05, bool(each.warnings))
        for each in (default, default.uncorrected)
    ]


def coarse():
    rows = {}
    for name, case in CASES.items():
        fits = Parallel()(delayed(scored)(*case, seed) for seed in range(100))
        for estimator, figures in zip(("default", "paper's"), np.mean(fits, axis=0), strict=True):
            headings = "Bias", "Coverage", "Warns"
            rows[f"{name}, the {estimator}"] = dict(zip(headings, figures, strict=True))
    return markdown(rows, "Design")
