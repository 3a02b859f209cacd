"""Missing outcomes, dropout and a target: the bias, the standard error and the coverage."""

from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import isoate
from tests.studies.tables import markdown
from tests.support import quietly


def trial(rng, n):
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "v"])
    rows["t"] = np.arange(n) % 2
    return rows.assign(y=rows.x + rows.z + rows.t * (1 + 2 * rows.x) + rng.normal(size=n))


def gaps(n, slope, rng, size=None):
    rows = trial(rng, n)
    rows["y"] = rows.y.mask(rng.random(n) < expit(slope * rows.x - 0.8))
    exact = size and np.arange(n) // size
    return isoate.match("t ~ x + z + v", rows, exact=exact).effect("y", n_boot=0), "ATE", 1


def dropout(slope, name, rng):
    rows = trial(rng, 1000)
    lived, stays = rng.exponential([3 * np.exp(-rows.x), 4 * np.exp(-slope * rows.x * rows.t)])
    rows = rows.assign(time=np.minimum(lived, stays.clip(max=5)), dead=lived < stays.clip(max=5))
    found = isoate.match("t ~ x + z + v", rows).survival("time", "dead", 2, n_boot=0)
    return found, name, 1 if name == "HR" else 0


def target(n, n_target, shift, rng):
    others = trial(rng, n_target).assign(x=rng.normal(shift, 0.8, n_target))
    matched = isoate.match("t ~ x + z + v", trial(rng, n), target=others)
    return matched.effect("y", n_boot=0), "ATE", 1 + 2 * shift


DESIGNS = {
    "Gaps by chance, N = 500": partial(gaps, 500, 0.0),
    "Gaps that depend a little on x, N = 500": partial(gaps, 500, 0.3),
    "Gaps that depend much on x, N = 2,000": partial(gaps, 2000, 1.2),
    "The same, in exact strata of 20": partial(gaps, 2000, 1.2, size=20),
    "The same, in pairs": partial(gaps, 2000, 1.2, size=2),
    "Dropout by chance, RD(2), N = 1,000": partial(dropout, 0.0, "RD(2)"),
    "Dropout that depends a little on x, RD(2)": partial(dropout, 0.25, "RD(2)"),
    "Dropout that depends much on x, RD(2)": partial(dropout, 1.0, "RD(2)"),
    "The same, HR": partial(dropout, 1.0, "HR"),
    "A trial of 150, and a like target of 3,000": partial(target, 150, 3000, 0.0),
    "A trial of 500, and an unlike target of 2,500": partial(target, 500, 2500, 0.6),
    "A trial of 2,000, and an unlike target of 100": partial(target, 2000, 100, 0.6),
}


def one(design, sample):
    with quietly():
        found, name, truth = design(np.random.default_rng([8, sample]))
    lower, upper = found.conf_int().loc[name]
    return found.params[name] - truth, found.bse[name], lower < truth < upper, bool(found.warnings)


def stand_ins():
    rows = {}
    for name, design in DESIGNS.items():
        found = Parallel()(delayed(one)(design, sample) for sample in range(300))
        errors, standard_errors, covers, warns = np.transpose(found)
        rows[name] = {
            "Bias, in s.e.": f"{errors.mean() / standard_errors.mean():.2f}",
            "Mean s.e. over spread": f"{standard_errors.mean() / errors.std():.2f}",
            "Coverage": f"{covers.mean():.3f}",
            "Warned": f"{warns.mean():.2f}",
        }
    return markdown(rows, "Design")
