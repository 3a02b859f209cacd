"""Coverage and accuracy for panels and instruments. All use seed 0."""

from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import isoate
from isoate.simulation import Design
from tests.studies.questions import covers
from tests.studies.tables import markdown, on_samples
from tests.support import quietly

PANEL = {"unit": "id", "time": "period"}


def over(generate, measure, n, n_samples):
    return on_samples(Design("", generate, "", 0.0), measure, n, n_samples)


def kang_and_schafer(linear_trend, linear_score, n, rng):
    x = rng.normal(size=(4, n))
    z = np.array(
        [
            np.exp(x[0] / 2),
            10 + x[1] / (1 + np.exp(x[0])),
            (0.6 + x[0] * x[2] / 25) ** 3,
            (20 + x[1] + x[3]) ** 2,
        ]
    )
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    trend = 210 + [27.4, 13.7, 13.7, 13.7] @ (z if linear_trend else x)
    w = rng.random(n) < expit(0.75 * np.array([-1, 0.5, -0.25, -0.1]) @ (z if linear_score else x))
    before = trend + rng.normal(w * trend) + rng.normal(size=n)
    after = before + trend + np.sqrt(2) * rng.normal(size=n)
    return {"before": before, "after": after, "w": w, **dict(zip("abcd", z, strict=True))}


def doubly_robust(data):
    """Tilt the controls to the treated's means, and regress their changes under those weights."""
    x = np.column_stack([np.ones(len(data)), data[list("abcd")]])
    w, change, slopes = data.w.to_numpy(), (data.after - data.before).to_numpy(), np.zeros(5)
    for _ in range(30):
        odds = np.exp(x @ slopes) * ~w
        slopes += np.linalg.solve(x.T * odds @ x, x.T @ (w - odds))
    residuals = change - x @ np.linalg.solve(x.T * odds @ x, x.T @ (odds * change))
    estimate = (w - odds) @ residuals / w.sum()
    return estimate, np.linalg.norm((w - odds) * residuals - w * estimate) / w.sum()


def two_periods():
    def measure(data, number):
        rows = [
            data.assign(id=data.index, period=at, y=data[name], on=data.w * at)
            for at, name in enumerate(("before", "after"))
        ]
        model = isoate.DifferenceInDifferences("y ~ on | a + b + c + d", pd.concat(rows), **PANEL)
        ours, (theirs, error) = model.fit(n_boot=0, checks=False), doubly_robust(data)
        return [
            theirs**2,
            abs(theirs) < 1.96 * error,
            ours.params["ATT"] ** 2,
            *covers(ours, {"ATT": 0}),
        ]

    rows = {}
    for name, linear in (
        ("Trend and score", (True, True)),
        ("The trend", (True, False)),
        ("The score", (False, True)),
        ("Neither", (False, False)),
    ):
        found = over(partial(kang_and_schafer, *linear), measure, 1000, 400).reshape(2, 2)
        cells = [f"{np.sqrt(square):.3f} ({share:.3f})" for square, share in found]
        rows[name] = dict(zip(["Doubly robust", "Ours"], cells, strict=True))
    return markdown(rows, "Linear in the covariates")


def adoption(n, rng, sizes=None, clusters=None):
    """Periods 1 to 6. The effect is 1 + 0.5 e at event time e."""
    x, z = rng.uniform(-1.7, 1.7, (2, n))
    state = np.arange(n) % (clusters or n)
    if sizes:
        first = np.repeat([*range(2, 2 + len(sizes)), 0], [*sizes, (clusters or n) - sum(sizes)])[
            state
        ]
        x += 0.5 * (first > 0)
    else:
        first = rng.choice([3, 4, 6], n) * (rng.random(n) < expit(0.5 * x + 0.3 * (z**2 - 1)))
    period = np.arange(1, 7)[:, None]
    since = np.where(first > 0, period - first, -1)
    noise = rng.normal(size=(6, n))
    if clusters:
        noise += 0.5 * rng.normal(size=(6, clusters))[:, state]
    trend = 0.3 * x + (0 if sizes else 0.3 * z**2)
    y = x + rng.normal(size=n) + period * trend + (since >= 0) * (1 + 0.5 * since) + noise
    columns = {"id": np.arange(n), "state": state, "period": period, "first": first, "x": x, "z": z}
    return {"y": y.ravel(), **{k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()}}


def staggered():
    def measure(options, n_boot, overall, data, number):
        model = isoate.DifferenceInDifferences("y ~ first | x + z", data, **(PANEL | options))
        found = model.fit(n_boot=n_boot, rng=number, checks=False)
        study = found.event_study()
        since = study.params.index.astype(int)
        truth, band = (since >= 0) * (1 + 0.5 * since), study.conf_int(simultaneous=True)
        return [
            *covers(found, {"ATT": overall}),
            np.mean(covers(study, dict(zip(study.params.index, truth, strict=True)))),
            ((band[0] <= truth) & (truth <= band[1])).all(),
            found.pretrend_test().pvalue < 0.05,
        ]

    sizes = (1, 2, 3, 5, 10)
    of_small = np.average([2, 1.75, 1.5, 1.25, 1], weights=sizes)
    large, small = (1.75 + 1.5 + 1) / 3, partial(adoption, sizes=sizes)
    cases = {
        "1,000 units, three cohorts": (adoption, {}, 0, large, 1000, 1000),
        "The same, not yet treated": (adoption, {"comparison": "not-yet"}, 0, large, 1000, 500),
        "50 units, cohorts of 1 to 10": (small, {}, 200, of_small, 50, 1000),
        "The same as states of 8 counties": (
            partial(small, clusters=50),
            {"groups": "state"},
            0,
            of_small,
            400,
            200,
        ),
    }
    rows = {}
    for name, (generate, options, n_boot, overall, n, count) in cases.items():
        found = over(generate, partial(measure, options, n_boot, overall), n, count)
        headings = "ATT", "An event time", "Simultaneous band", "Pre-trend test"
        rows[name] = {"Samples": count, **dict(zip(headings, found, strict=True))}
        print(name, found, flush=True)
    return markdown(rows, "Design")


def offers(n, rng, compliers=0.5, always=0.2):
    """The compliers' effect is 1, and the always-takers have higher outcomes."""
    x, z, kind = *rng.uniform(-1.7, 1.7, (2, n)), rng.random(n)
    offer = rng.random(n) < expit(0.5 * x + 0.4 * (z**2 - 1))
    took = (kind < always) | (offer & (kind > 1 - compliers))
    y = 0.5 * x + 0.5 * z**2 + took + 2 * (kind < always) + rng.normal(size=n)
    return {"y": y, "took": took, "offer": offer, "x": x, "z": z}


def instruments():
    def measure(data, number):
        found = isoate.LATE("y ~ took | x + z", data, instrument="offer").fit(
            n_boot=0, checks=False
        )
        pieces = found.conf_int(method="anderson-rubin").loc[["LATE"]]
        is_held = ((pieces[0] <= 1) & (pieces[1] >= 1)).any()
        return [*covers(found, {"LATE": 1}), is_held, bool(found.warnings)]

    rows = {}
    for name, design in (
        ("50% comply", {}),
        ("50% comply, one-sided", {"always": 0}),
        ("2% comply", {"compliers": 0.02}),
    ):
        found = over(partial(offers, **design), measure, 2000, 400)
        rows[name] = dict(
            zip(["The interval shown", "The set, with any gap", "Warns"], found, strict=True)
        )
    return markdown(rows, "Design, 400 samples")


def _two_groups(number, n_states, formula, drift):
    """States of two groups of people, with shocks by state and year and a trend in the treated."""
    rng = np.random.default_rng([5, number])
    unit, period = np.divmod(np.arange(n_states * 10 * 6), 6)
    state = unit // 10
    is_treated = state < n_states // 3
    rows = pd.DataFrame({"id": unit, "state": state, "t": period + 1, "group": unit % 2})
    rows["x"] = rng.normal(size=unit.max() + 1)[unit] + 0.3 * is_treated
    rows["g"] = 4 * is_treated
    shocks = 0.5 * rng.normal(size=(n_states, 6))[state, period] + rng.normal(size=len(rows))
    trend = drift * is_treated * period + (0.2 * rows.x * period if "x" in formula else 0)
    rows["y"] = shocks + trend + is_treated * (period >= 3) * rows.group
    return isoate.DifferenceInDifferences(formula, rows, unit="id", time="t", groups="state")


def panel_questions():
    def triple(number, n_states, terms):
        with quietly():
            model = _two_groups(number, n_states, f"y ~ g | {terms}", 0.3)
            found = model.fit(n_boot=0, checks=False, by="group").triple_difference()
        return found.conf_int().iloc[0, 0] < 1 < found.conf_int().iloc[0, 1]

    def bounded(number, drift):
        with quietly():
            found = _two_groups(number, 90, "y ~ g | 1", drift).fit(n_boot=0, checks=False)
        bounds = found.sensitivity(1).bounds.iloc[0]
        return bounds["ci_lower"] < 0.5 < bounds["ci_upper"]

    cases = {
        "Triple difference, 90 states": (triple, 90, "1"),
        "Triple difference, 15 states": (triple, 15, "1"),
        "Triple difference, 45 states, matched": (triple, 45, "x"),
        "Bounds at M = 1, a slight trend": (bounded, 0.1),
        "Bounds at M = 1, a steep trend": (bounded, 1.0),
    }
    rows = {
        name: {"Covers": np.mean(Parallel()(delayed(one)(k, *given) for k in range(1000)))}
        for name, (one, *given) in cases.items()
    }
    return markdown(rows, "Case")
