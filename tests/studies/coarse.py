"""Designs where the paper's blocks are too coarse. The true effect on the treated is zero."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from isoate import IsotonicMatching
from tests.studies.tables import markdown
from tests.support import quietly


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
    "The same, with flexible=True": (small_strata, {"exact": "cell", "flexible": True}),
    "3% treated, of 10,000 rows": (rare_treatment, {}),
    "The same, with boundary='smaller-arm'": (rare_treatment, {"boundary": "smaller-arm"}),
}


def scored(make, options, seed):
    with quietly():
        model = IsotonicMatching.from_formula(
            "y ~ t | x + z", make(seed), estimand="att", **options
        )
        fit = model.fit(n_boot=0)
    return fit.params["ATT"], fit.pvalues["ATT"] > 0.05, bool(fit.warnings)


def coarse():
    rows = {}
    for name, case in CASES.items():
        fits = Parallel()(delayed(scored)(*case, seed) for seed in range(100))
        rows[name] = dict(zip(("Bias", "Coverage", "Warns"), np.mean(fits, axis=0), strict=True))
    return markdown(rows, "Design")
