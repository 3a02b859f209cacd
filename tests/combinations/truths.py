"""Each question's true answers, from both potential outcomes of people with some weights."""

import numpy as np
from scipy.optimize import brentq

from tests.combinations.population import END

AT = 2
HORIZON = 3
_STEPS = 400  # of the time grid


def mean(rows, weights):
    effect, untreated = (np.average(each, weights=weights) for each in (rows.effect, rows.y0))
    return {"effect": effect, "POM0": untreated, "POM1": untreated + effect}


def risk_ratio(rows, weights):
    return {"sick": (weights @ rows.sick1) / (weights @ rows.sick0)}


def quantiles(rows, weights):
    def quartiles(values):
        order = values.argsort()
        return np.interp([0.25, 0.75], weights[order].cumsum() / weights.sum(), values[order])

    low, high = quartiles((rows.y0 + rows.effect).to_numpy()) - quartiles(rows.y0.to_numpy())
    return {"QTE(0.25)": low, "QTE(0.75)": high}


def rates(rows, weights):
    control, treated = (weights @ rows[f"visits{arm}"] / (weights @ rows.years) for arm in (0, 1))
    return {"IRD": treated - control, "IRR": treated / control}


def slopes(rows, weights):
    slope, intercept = np.polyfit(rows.x, rows.effect, 1, w=np.sqrt(weights))
    return {"Intercept": intercept, "x": slope}


def curve(rows, weights):
    line = slopes(rows, weights)
    return {f"x={x:g}": line["Intercept"] + x * line["x"] for x in (-0.5, 1)}


def late(rows, weights):
    return {"LATE": np.average(rows.effect, weights=weights * rows.complies)}


def doses(rows, weights):
    effect = np.average(rows.effect, weights=weights)
    return {"low - control": effect, "high - control": 2 * effect}


def survival(rows, weights, has_cause=False):
    """Risks are those with no dropout. A hazard ratio weights times by who is still followed."""
    grid = np.linspace(0, END, _STEPS + 1)

    def by_step(times, counted=True):
        return np.histogram(times, grid, weights=weights * counted)[0]

    def at_risk(exits):
        net = by_step(rows.entry) - by_step(exits)
        return net.cumsum() - net / 2 + by_step(rows.entry, rows.entry == 0) / 2

    arms = []
    for arm in (0, 1):
        ends = rows[f"ends{arm}"]
        any_cause = by_step(ends) / at_risk(ends)
        hazard = by_step(ends, rows[f"cause{arm}"] == 1) / at_risk(ends) if has_cause else any_cause
        alive = np.exp(any_cause / 2 - any_cause.cumsum())  # in the middle of each step
        risk = (alive * hazard).cumsum() - alive * hazard / 2
        followed = at_risk(np.minimum(ends, rows[f"leaves{arm}"]))
        arms.append([risk, followed * hazard, followed, followed * (1 - risk) / alive])
    risks, events, followed, staying = np.transpose(arms, (1, 0, 2))
    middles = grid[1:] - END / _STEPS / 2

    def cox(at_risk, start, stop):
        def score(ratio):
            share = ratio * at_risk[1] / (at_risk[0] + ratio * at_risk[1])
            return (events[1] - share * events.sum(axis=0)) @ ((start < middles) & (middles < stop))

        return brentq(score, 0.1, 10)

    gap = risks[1] - risks[0]
    lost = gap[middles < HORIZON].sum() * END / _STEPS
    found = {f"RD({AT})": np.interp(AT, middles, gap), "HR": cox(followed, 0, END)}
    found |= {"HR(0 to 1)": cox(followed, 0, 1), f"HR({HORIZON})": cox(followed, 0, HORIZON)}
    if has_cause:
        found |= {"SHR": cox(staying, 0, END), f"SHR({HORIZON})": cox(staying, 0, HORIZON)}
    return found | ({"RMTL": lost} if has_cause else {"RMST": -lost})
