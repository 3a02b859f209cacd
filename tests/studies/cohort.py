"""Coverage for a time to an event, and the size of tests with few events. All use seed 0."""

from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import isoate
from tests.studies.questions import covers, over
from tests.studies.tables import markdown
from tests.support import quietly

AT, HORIZON, END = 2, 3, 4
NAMES = ["RD(2)", "RR(2)", "Risk1(2)", "RMTL", "HR(3)", "IRR", "QTE(0.5)", "ATE, 30% missing"]


def people(n, rng, curved=False, dropout=0.0, arm=None):
    """With ``arm``, everyone has it."""
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    bend = curved * (0.4 * (z**2 - 1) - 0.5 * x * z)
    w = rng.random(n) < expit(0.5 * x + 0.3 * z + bend) if arm is None else np.full(n, bool(arm))
    event = rng.exponential(5 * np.exp(0.4 * w - 0.6 * x - 0.2 * z - bend))
    rival, lost = (
        rng.exponential(10 * np.exp(-0.4 * z)),
        rng.exponential(6 * np.exp(-dropout * x * w)),
    )
    first, lost = np.minimum(event, rival), np.minimum(lost, END)
    y = 0.5 * x + bend + w * (0.5 + 0.5 * x) + rng.normal(size=n)
    return {
        "w": w,
        "x": x,
        "z": z,
        "time": np.minimum(first, lost),
        "status": np.where(lost < first, 0, 1 + (rival < event)),
        "y": y,
        "seen": np.where(rng.random(n) < expit(0.9 - dropout * x), y, np.nan),
        "first": first,
        "is_event": event < rival,
    }


def truths(**design):
    """From two million people under each arm, with no censoring but for the rates."""
    arms = [people(2 * 10**6, np.random.default_rng(1), arm=arm, **design) for arm in (0, 1)]
    grid = np.linspace(0, HORIZON, 601)
    events = np.array([np.histogram(a["first"][a["is_event"]], grid)[0] for a in arms])
    left = np.array([2e6 - np.searchsorted(np.sort(a["first"]), grid[1:] - 0.0025) for a in arms])
    ratios = np.linspace(0.5, 1, 2001)[:, None]
    score = events[1].sum() - (events.sum(0) * ratios * left[1] / (left[0] + ratios * left[1])).sum(
        1
    )
    risks = [np.mean(a["is_event"] & (a["first"] <= AT)) for a in arms]
    lost = [np.mean(a["is_event"] * (HORIZON - a["first"]).clip(0)) for a in arms]
    rates = [np.mean(a["status"] == 1) / a["time"].mean() for a in arms]
    return [
        {
            "RD(2)": risks[1] - risks[0],
            "RR(2)": risks[1] / risks[0],
            "Risk1(2)": risks[1],
            "RMTL": lost[1] - lost[0],
            "HR(3)": ratios[np.abs(score).argmin(), 0],
        },
        {"IRR": rates[1] / rates[0]},
        {"QTE(0.5)": np.median(arms[1]["y"]) - np.median(arms[0]["y"])},
        {"ATE": 0.5},
    ]


def measure(truth, flexible, censoring, n_boot, data, number):
    matched = isoate.match("w ~ x + z", data, flexible=flexible, checks=False)
    run = {"n_boot": n_boot, "rng": number, "checks": False, "cov_type": "analytic"}
    answers = [
        matched.survival("time", "status", AT, HORIZON, 1, censoring, **run),
        matched.rates("I(status == 1)", "time", **run),
        matched.quantiles("y", 0.5, **run),
        matched.effect("seen", **run),
    ]
    analytic, by_draws = [], []
    for found, values in zip(answers, truth, strict=True):
        analytic += covers(found, values)
        for name, value in values.items():
            estimate, error = found.params[name], found.bse_bootstrap[name]
            gap = (
                estimate * np.log(estimate / value)
                if name.startswith(("RR", "HR", "IRR"))
                else estimate - value
            )
            by_draws.append(abs(gap) <= 1.96 * error)
    return analytic + by_draws


def cohort():
    columns = {}
    for name, design, censoring in (
        ("Plain", {}, False),
        ("Dropout", {"dropout": 0.7}, True),
        ("Curved", {"curved": True}, False),
    ):
        truth, generate = truths(**design), partial(people, **design)
        for flexible in (True,) if "curved" in design else (False, True):
            own = partial(measure, truth, flexible, censoring)
            analytic, by_draws = np.split(
                over(generate, partial(own, 0 if flexible else 100), 300), 2
            )
            title = f"{name}, {'default' if flexible else 'uncorrected'}"
            columns[title] = analytic
            if not flexible:
                columns[f"{title}, draws"] = by_draws
            print(pd.DataFrame(columns, NAMES).iloc[:, -2:], flush=True)
    return markdown(pd.DataFrame(columns, NAMES).to_dict("index"), "Estimate")


def cohort_draws():
    design = {"dropout": 0.7, "curved": True}
    own = partial(measure, truths(**design), True, True, 60)
    found = over(partial(people, **design), own, 200).reshape(2, -1).T
    return markdown(pd.DataFrame(found, NAMES, ["Analytic", "Draws"]).to_dict("index"), "Estimate")


def sparse_events():
    """How often a true null is rejected, where the treated arm has few events."""

    def generate(share, expected, n, rng):
        x = rng.normal(size=n)
        w = rng.random(n) < expit(np.log(share / (1 - share)) + 0.7 * x)
        event = rng.exponential(n * share / expected * np.exp(-0.3 * x))
        return {"w": w, "x": x, "time": np.minimum(event, 1), "event": event < 1}

    def rejects(estimand, data, number):
        matched, run = (
            isoate.match("w ~ x", data, estimand=estimand),
            {"n_boot": 0, "checks": False},
        )
        found = matched.survival("time", "event", 1, **run).pvalues[["RD(1)", "RR(1)", "HR"]]
        return [*(found < 0.05), matched.rates("event", "time", **run).pvalues["IRR"] < 0.05]

    rows = {}
    for estimand, share, expected in (
        ("att", 0.1, 3),
        ("ate", 0.1, 3),
        ("ate", 0.1, 6),
        ("ate", 0.5, 4),
        ("ate", 0.1, 20),
    ):
        rejected = over(partial(generate, share, expected), partial(rejects, estimand), 1000)
        title = f"{estimand.upper()}, {share:.0%} treated, about {expected} events expected"
        rows[title] = dict(zip(["RD", "RR", "HR", "IRR"], rejected, strict=True))
    return markdown(rows, "Design")


def _entrants(n, rng, curved, randomised=False):
    """Treatment starts at entry, and each row's clock has run before that."""
    rows = pd.DataFrame(people(n, rng, curved))
    if randomised:
        rows = pd.concat(
            [pd.DataFrame(people(n, rng, curved, arm=arm)) for arm in (0, 1)], ignore_index=True
        )
    rows["entry"] = rng.uniform(-0.5, 1, len(rows)).clip(0)
    return rows.assign(exit=rows.entry + rows.time)


def _further_answers(matched):
    run = {"n_boot": 0, "checks": False, "censoring": False}
    return [
        matched.survival("exit", "I(status > 0)", AT, entry="entry", **run),
        matched.survival("time", "status", cause=1, periods=[0, 1, 3], **run),
    ]


def _further_coverage(curved, truth, median, number):
    rng = np.random.default_rng([3, number])
    rows = _entrants(2000, rng, curved)
    run = {"n_boot": 0, "checks": False}
    with quietly():
        delayed_entry, competing = _further_answers(isoate.match("w ~ x + z", rows, checks=False))
        found = covers(delayed_entry, truth[0]) + covers(competing, truth[1])
        low, high = delayed_entry.median().loc["control", ["lower", "upper"]]
        # The effect is 0.5 + 0.5 x, and x has the mean 0.4 in the target.
        target = pd.DataFrame({"x": rng.uniform(-0.8, 1.6, 500), "z": rng.uniform(-1.7, 1.2, 500)})
        carried = isoate.match("w ~ x + z", rows, target=target, checks=False).effect("y", **run)
        score = expit(0.5 * rows.x + 0.3 * rows.z)
        scored = isoate.match("w ~ x + z", rows, score=score, checks=False).effect("y", **run)
        # With a constant effect, the rows that the caliper drops do not move the truth.
        constant = rows.assign(y=rows.y - 0.5 * rows.w * rows.x)
        terms = "x * z + I(z**2)" if curved else "x + z"
        options = {"method": "nearest", "caliper": 0.2, "checks": False}
        paired = isoate.match(f"w ~ {terms}", constant, **options).effect("y", **run)
    found += [low <= median <= high, *covers(carried, {"ATE": 0.7}), *covers(scored, {"ATE": 0.5})]
    return found + covers(paired, {"ATT": 0.5})


def cohort_further():
    """The truths of the ratios are from a randomised sample of 600,000."""
    wanted = ["RD(2)", "HR"], ["HR(0 to 1)", "HR(1 to 3)", "SHR"]
    names = [
        "RD(2), delayed entry",
        "HR, delayed entry",
        *wanted[1],
        "A median",
        "target=",
        "score=",
        "nearest",
    ]
    columns = {}
    for name, curved in (("Linear", False), ("Curved", True)):
        large = isoate.match("w ~ 1", _entrants(300_000, np.random.default_rng(1), curved, True))
        answers = _further_answers(large)
        truth = [x.params[own].to_dict() for x, own in zip(answers, wanted, strict=True)]
        median = answers[0].median().loc["control", "median"]
        found = Parallel()(delayed(_further_coverage)(curved, truth, median, k) for k in range(300))
        columns[name] = np.mean(found, axis=0)
    return markdown(pd.DataFrame(columns, names).to_dict("index"), "Estimate")
