"""Survival curves with pointwise bands: estimated, pooled, and coarsened for sharing."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from isoate._checks.overlap import ARMS
from isoate._checks.precision import effective_sizes
from isoate._designs.survival.follow_up import risk_statistic
from isoate._designs.survival.life_table import FollowUp, LifeTable
from isoate._inference.covariance import standard_errors
from isoate._inference.intervals import critical_values
from isoate._inference.pooling import pooled_points
from isoate._inference.units import degrees_of_freedom, sampling_units
from isoate._util.arrays import Floats, Ints
from isoate._weighting.weighting import Weighting

_COARSE_POINTS = 20
# Ten is a common minimum cell size in disclosure rules.
_FEWEST_IN_A_STEP = 10
_BAND_POINTS = 60
_ROUNDING = 1e-9
_ANALYTIC_POINTS = 0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 1.0  # as shares of all steps


def band_steps(follow_up: FollowUp) -> Ints:
    """Choose the steps at which draws record the risk; densest at the two ends.

    The variance changes fastest there, and it is interpolated between these steps.
    """
    last = len(follow_up.times) - 1
    if not last:
        return np.zeros(1, dtype=np.intp)
    early = np.geomspace(1, last, _BAND_POINTS)
    steps = np.concatenate([early, np.linspace(1, last, _BAND_POINTS), last + 1 - early])
    return np.unique(steps.round()).astype(np.intp)


def weighted_curves(
    weighting: Weighting,
    follow_up: FollowUp,
    table: LifeTable,
    asked_steps: Ints,
    as_risk: bool,
    draws: Floats | None,
) -> pd.DataFrame:
    """List each arm's steps, with a pointwise 95% band on the log-log scale.

    Errors are found at some steps, from the ``draws`` or analytically, and interpolated.
    """
    data = weighting.data
    weights = weighting.arrays.weights()
    risks = table.risks
    if draws is None:
        last = len(follow_up.times) - 1
        steps = np.union1d(np.ceil(np.multiply(_ANALYTIC_POINTS, last)), asked_steps).astype(int)
        found = [_analytic_errors(weighting, follow_up, table, step) for step in steps]
        steps = np.append(0, steps)
        errors = np.column_stack([np.zeros(2), *found])
    else:
        steps = band_steps(follow_up)
        errors = pd.DataFrame(draws).std().to_numpy().reshape(2, -1)

    df = degrees_of_freedom(data.arms() * weights, sampling_units(weighting.sample))
    critical = critical_values(0.05, np.array(df))
    frames = []
    for arm, size in enumerate(effective_sizes(weighting.arrays)):
        is_own = (data.treated == arm) & (weights > 0)
        own = np.sort(follow_up.time[is_own])
        entries = own[:0] if follow_up.entry is None else np.sort(follow_up.entry[is_own])
        times = np.unique(np.concatenate([own, entries.clip(0), [0.0]]))
        risk = risks[arm, follow_up.step_at(times)]
        error = np.sqrt(np.interp(risk, risks[arm, steps], errors[arm] ** 2))
        lower, upper = log_log_band(1 - risk, critical * error)
        # The Clopper-Pearson limit for no events.
        lower[(risk == 0) & (times > 0)] = 0.025 ** (1 / size)
        # Survival is non-increasing, so a later lower limit also holds earlier. This removes the
        # spike that a first event of small weight would cause.
        lower = np.maximum.accumulate(lower[::-1])[::-1]
        columns = _columns(1 - risk, lower, upper, as_risk)
        at_risk = len(own) - own.searchsorted(times)
        at_risk -= len(entries) - entries.searchsorted(times)
        frames.append(
            pd.DataFrame(
                {"arm": ARMS[arm], "time": times, **columns, "at_risk": at_risk, "std_err": error}
            )
        )
    return pd.concat(frames, ignore_index=True)


def _columns(survival: Floats, lower: Floats, upper: Floats, as_risk: bool) -> dict[str, Floats]:
    if as_risk:
        return {"risk": 1 - survival, "lower": 1 - upper, "upper": 1 - lower}
    return {"survival": survival, "lower": lower, "upper": upper}


def log_log_band(survival: Floats, half_width: Floats) -> tuple[Floats, Floats]:
    """Return the log-log limits S ** exp(+-half_width / |S log S|), which lie in [0, 1]."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power = np.exp(half_width / -(survival * np.log(survival)))
        power = np.where((survival > 1e-12) & (survival < 1), power, 1.0)
        return survival**power, survival ** (1 / power)


def _analytic_errors(
    weighting: Weighting, follow_up: FollowUp, table: LifeTable, step: int
) -> Floats:
    """Return the standard error of each arm's risk by a step."""
    pseudo = risk_statistic(follow_up, weighting.data, table, step).pseudo_values(weighting)
    fit = weighting.fit_weighted_means(pseudo)
    return standard_errors(fit.influence, weighting.sample.units)


def pooled_curves(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average several imputed data sets' curves, and widen their band by Rubin's rules."""
    keys = [x for x in ("subgroup", "arm") if x in tables[0]]
    count = len(tables)
    as_risk = "risk" in tables[0]
    frames = []
    for _, own in pd.concat(tables, keys=range(count)).groupby(keys, sort=False):
        times = np.unique(own["time"])
        each_set = [x for _, x in own.groupby(level=0)]
        steps = [x.iloc[x["time"].searchsorted(times, "right") - 1] for x in each_set]
        survival = np.array([1 - x["risk"] if as_risk else x["survival"] for x in steps])
        lower = np.array([1 - x["upper"] if as_risk else x["lower"] for x in steps])
        mean, error, df = pooled_points(survival, np.array([x["std_err"] for x in steps]))
        low, high = log_log_band(mean, critical_values(0.05, df) * error)
        low = np.where(mean == 1, lower.mean(axis=0), low)
        columns = _columns(mean, low, high, as_risk) | {"std_err": error}
        at_risk = np.mean(
            [np.append(x["at_risk"], 0)[x["time"].searchsorted(times)] for x in each_set], axis=0
        )
        frames.append(steps[0].assign(time=times, **columns, at_risk=at_risk.round().astype(int)))
    return pd.concat(frames, ignore_index=True)


def coarse_curves(curves: pd.DataFrame) -> pd.DataFrame:
    """Keep round times only, at least ten rows apart, so that no person's time is shown."""
    last = curves["time"].max()
    power = 10 ** np.floor(np.log10(last / _COARSE_POINTS)) if last else 1.0
    step = next(each * power for each in (1, 2, 5, 10) if each * power * _COARSE_POINTS >= last)
    frames = []
    for _, own in curves.groupby([x for x in ("subgroup", "arm") if x in curves], sort=False):
        grid = np.arange(0, own["time"].max() + step * 1e-9, step).round(12)
        frame = own.iloc[own["time"].searchsorted(grid, "right") - 1].assign(time=grid)
        later = own["time"].searchsorted(grid).clip(max=len(own) - 1)
        frame["at_risk"] = at_risk = own["at_risk"].to_numpy()[later]
        kept = [0]
        for at, count in enumerate(at_risk):
            if min(abs(at_risk[kept[-1]] - count), count) >= _FEWEST_IN_A_STEP:
                kept.append(at)
        frames.append(frame.iloc[kept])
    return pd.concat(frames, ignore_index=True)


def median_times(curves: pd.DataFrame) -> pd.DataFrame:
    """Return each curve's median, with Brookmeyer and Crowley's (1982) interval.

    The limits are the times at which the band crosses 1/2. If a curve is exactly 1/2 over a span,
    the median is its midpoint, as in R.
    """
    keys = [curves[x] for x in ("subgroup", "arm") if x in curves]
    if "risk" in curves:
        survival = 1 - curves[["risk", "upper", "lower"]]
    else:
        survival = curves[["survival", "lower", "upper"]]
    survival.columns = ["median", "lower", "upper"]

    def first_time(is_below: pd.DataFrame) -> pd.DataFrame:
        times = is_below.mul(curves["time"], axis=0).where(is_below, np.inf)
        return times.groupby(keys, sort=False).min()

    reached = first_time(survival <= 0.5 + _ROUNDING)
    passed = first_time(survival < 0.5 - _ROUNDING)
    return (reached + passed.where(passed < np.inf, reached)) / 2
