"""One result of every kind, from data that the caller chooses."""

import numpy as np
import pandas as pd

import isoate
from tests.support import quietly, small_frame

COVARIATES = "x + age + g"


def people(seed, n=300):
    data, rng = small_frame(n, seed), np.random.default_rng(seed)
    return data.assign(
        rare=(rng.random(n) < 0.015 + 0.05 * data.t) * 1,
        time=rng.exponential(5, n),
        dead=(rng.random(n) < 0.15 + 0.1 * data.t) * 1,
        arm=rng.choice(["none", "low", "high"], n),
        offer=(rng.random(n) < 0.35 + 0.2 * data.t) * 1,
        gappy=data.y.mask(rng.random(n) < 0.5 * (data.x > 0)),
        start=np.select([np.arange(n) == 0, np.arange(n) % 3 == 1], [2, 3], 0),
        id=np.arange(n),
        half=np.where(np.arange(n) % 2, "odd", "even"),
    )


def every_kind(data, **options):
    """Yield each name and result. The ``options`` are those of a match."""
    run = {"n_boot": 0}
    with quietly():
        matched = isoate.match(f"t ~ {COVARIATES}", data, **options)
        imputed = isoate.match(
            f"t ~ {COVARIATES}", [data, data.assign(age=data.age + data.id % 2)], **options
        )
        waves = pd.concat([data.assign(wave=w, y=data.y * np.cos(w + data.id)) for w in (1, 2, 3)])
        panel = isoate.DifferenceInDifferences(
            f"y ~ start | {COVARIATES}", waves, unit="id", time="wave", groups=options.get("groups")
        ).fit(**run)
        rare = matched.effect("rare", **run)
        kinds = {
            "effect": matched.effect("y", n_boot=5, rng=0),
            "few events": rare,
            "uncorrected": rare.uncorrected,
            "ratios": rare.ratios(),
            "decomposition": rare.decomposition(),
            "missing outcomes": matched.effect("gappy", **run),
            "subgroups": matched.effects(["y", "rare"], by="half", **run),
            "quantiles": matched.quantiles("y", **run),
            "survival": matched.survival("time", "rare", at=3, horizon=3, **run),
            "rates": matched.rates("rare", "time", **run),
            "slopes": matched.heterogeneity("y", "age + g", **run),
            "pooled": imputed.effect("rare"),
            "pooled survival": imputed.survival("time", "dead", at=3, **run),
            "arms": isoate.multi_arm(f"rare ~ arm | {COVARIATES}", data, **run),
            "instrument": isoate.LATE(
                f"y ~ t | {COVARIATES}", data, instrument="offer", **options
            ).fit(**run),
            "panel": panel,
            "event study": panel.event_study(),
            "IPW": isoate.IPW.from_formula(f"rare ~ t | {COVARIATES}", data).fit(**run),
        }
    return kinds
