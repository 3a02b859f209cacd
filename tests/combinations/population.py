"""One population with both potential outcomes, and the samples that a study sees of it.

x, g and the site confound. The effect varies with x and g. Dropout depends on x and on the arm.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

END = 4.0  # of follow-up
HOUSEHOLD = 4


def people(n, rng, chosen=frozenset()):
    """Draw people. A chosen option may change who is treated, or who is like whom."""

    def shared(values):
        return values[np.arange(n) // HOUSEHOLD] if "groups" in chosen else values

    x = shared(rng.uniform(-1.7, 1.7, n))
    g, site = rng.integers(2, size=n), rng.integers(3, size=n)
    # Those who seek partners are under a third everywhere, so that each can have two.
    p = expit(-1.75 + 0.4 * x + 0.2 * g + 0.2 * (site - 1))
    p = 1 - p if "estimand='atc'" in chosen else p
    gain = shared(rng.normal(size=n))  # a part of the effect that no covariate shows
    rows = {"x": x, "g": g, "site": site, "p": p, "gain": gain, "spare": rng.normal(size=n)}
    rows["effect"] = 1 + x + 0.5 * g + 0.5 * gain
    rows["y0"] = x + g + site + rng.normal(size=n)
    rows["complies"] = rng.random(n) < expit(0.8 + 0.4 * x)
    rows["always"] = ~rows["complies"] & (rng.random(n) < 0.3)
    rows["years"] = rng.uniform(0.5, 1.5, n) * np.exp(-0.2 * x)
    rows["entry"] = rng.random(n) * (rng.random(n) < 0.5) * ("entry" in chosen)
    for arm in (0, 1):
        risk = 0.6 * x + 0.3 * (site - 1) - arm * (0.4 + 0.2 * x)
        rows[f"sick{arm}"] = rng.random(n) < expit(risk - 0.3)
        rows[f"visits{arm}"] = rng.poisson(np.exp(risk) * rows["years"])
        lived, other = rng.exponential([3 * np.exp(-1.3 * risk), np.full(n, 6.0)])
        rows[f"ends{arm}"] = rows["entry"] + np.minimum(lived, other)
        rows[f"cause{arm}"] = np.where(lived < other, 1, 2)
        rows[f"leaves{arm}"] = rows["entry"] + rng.exponential(5 * np.exp(-(0.2 + 0.7 * arm) * x))
    return pd.DataFrame(rows)


@cache
def everyone(chosen):
    """So many that their own error is under a tenth of a sample's."""
    return people(1_000_000, np.random.default_rng(0), chosen)


def observed(n, rng, chosen):
    """Draw a sample, and show each person under one treatment."""
    rows = people(n, rng, chosen).assign(apart=0, home=np.arange(n) // HOUSEHOLD)
    if chosen & {
        "trim",
        "no_overlap='trim'",
    }:  # some more, who are never treated
        apart = people(n // 4, rng, chosen).assign(apart=1, p=0.0, home=np.arange(n // 4) + n)
        rows = pd.concat([rows, apart.assign(y0=apart.y0 + 2)], ignore_index=True)
    if "weights" in chosen:  # the chance of being sampled depends on the outcome too
        rows["weight"] = 1 / (0.4 + 0.6 * expit(2 * (rows.x + rows.gain)))
        rows = rows[rng.random(len(rows)) * rows.weight < 1].reset_index(drop=True)
    n = len(rows)
    t = rng.random(n) < rows.p

    def own(name):
        return np.where(t, rows[f"{name}1"], rows[f"{name}0"])

    is_high = rng.random(n) < expit(0.4 * rows.x)
    took = rows.always | (rows.complies & t)
    time = np.minimum(np.minimum(own("ends"), own("leaves")), END)
    rows = rows.assign(
        t=t * 1,
        y=rows.y0 + t * rows.effect,
        sick=own("sick") * 1,
        visits=own("visits"),
        time=time,
        status=own("cause") * (own("ends") == time),
        took=took * 1,
        earned=rows.y0 + 2 * rows.complies + took * rows.effect,
        dose=np.where(t, np.where(is_high, "high", "low"), "control"),
        dosed=rows.y0 + t * (1 + is_high) * rows.effect,
        start=np.where(t, 3 + is_high, 0),
        person=np.arange(n),
        region=rows.home % 20,
        doctor=rng.integers(n // 10, size=n),
    )
    rows["died"] = (rows.status > 0) * 1
    rows["is_lost"] = rng.random(n) < expit(-1.3 + 0.8 * rows.x + 0.5 * t)
    rows["is_lost_after_offer"] = rng.random(n) < expit(0.5 * rows.x - 3 * took)
    # Small strata, each with about six rows of the rarer arm, and some of every kind.
    kinds = rows.sample(frac=1, random_state=rng).groupby(["dose", "g", "apart", rows.x > -1])
    rows["block"] = kinds.cumcount() % (min(t.sum(), (~t).sum()) // 12)
    rows["block"] += rows.apart * n
    return rows


def with_missing_outcomes(rows):
    gaps = {name: rows[name].mask(rows.is_lost) for name in ("y", "sick", "visits", "dosed")}
    gaps |= {name: rows[name].mask(rows.is_lost) for name in ("time", "status", "died")}
    return rows.assign(**gaps, earned=rows.earned.mask(rows.is_lost_after_offer))


def in_four_years(rows, rng, chosen):
    """Follow each person as a panel. The covariates set the trend."""
    years = pd.concat([rows.assign(year=year) for year in (1, 2, 3, 4)], ignore_index=True)
    on = (years.start > 0) & (years.year >= years.start)
    trend = years.year * (years.x + years.site) / 2
    y = years.y0 + trend + on * years.effect + rng.normal(size=len(years))
    if "missing outcomes" in chosen:
        y = y.mask(years.is_lost & (years.year > 2))
    years = years.assign(y=y, on=on * 1, code=years.start.replace(0, -1))
    if "repeated cross-sections" in chosen:
        years = years[years.year == rng.integers(1, 5, len(rows))[years.person]]
    return years
