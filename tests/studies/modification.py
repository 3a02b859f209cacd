"""Coverage for the effect's slopes, its curve and the raw gap's parts. All use seed 0."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import isoate
from tests.studies.questions import covers, over
from tests.studies.tables import markdown


def varying(n, rng, curved=False):
    """The effect is 1 + 0.5 x."""
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    bend = curved * (0.4 * (z**2 - 1) - 0.5 * x * z)
    w = rng.random(n) < expit(0.5 * x + 0.3 * z + bend)
    return {
        "y": 0.5 * x + 0.3 * z + bend + w * (1 + 0.5 * x) + rng.normal(size=n),
        "w": w,
        "x": x,
        "z": z,
    }


def modification():
    def measure(options, n_boot, explained, data, number):
        matched = isoate.match("w ~ x + z", data, checks=False, **options)
        run = {"n_boot": n_boot, "rng": number, "cov_type": "bootstrap" if n_boot else "analytic"}
        slopes, curve = (
            matched.heterogeneity("y", "x + z", **run),
            matched.effect_curve("y", "x", **run),
        )
        band = curve.conf_int(simultaneous=True)
        truth = 1 + 0.5 * band.index.str.removeprefix("x=").astype(float)
        parts = matched.effect("y", checks=False, **run).decomposition()
        return [
            *covers(slopes, {"x": 0.5, "z": 0}),
            ((band[0] <= truth) & (truth <= band[1])).all(),
            *covers(parts, {"Explained": explained}),
            bool(slopes.warnings or curve.warnings),
        ]

    rows = {}
    for name, curved, options, n_boot, count in (
        ("Plain", False, {}, 0, 300),
        ("Plain, ATT", False, {"estimand": "att"}, 0, 300),
        ("Curved", True, {}, 0, 300),
        ("Curved, flexible=False", True, {"flexible": False}, 0, 300),
    ):
        large = pd.DataFrame(varying(4 * 10**6, np.random.default_rng(1), curved))
        effect = 1 + 0.5 * large.x[large.w | ("estimand" not in options)].mean()
        explained = large.groupby("w").y.mean().diff().iloc[1] - effect
        found = over(
            partial(varying, curved=curved), partial(measure, options, n_boot, explained), count
        )
        headings = "Slope of 0.5", "Slope of 0", "Simultaneous band", "Explained", "Warns"
        rows[name] = {"Samples": count, **dict(zip(headings, found, strict=True))}
        print(name, found, flush=True)
    return markdown(rows, "Design")
