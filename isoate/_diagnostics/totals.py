"""Each arm's rows, events and raw mean: what a paper reports beside its estimates."""

import numpy as np
import pandas as pd

from isoate._diagnostics.overlap import ARMS
from isoate._means.record import FitArrays
from isoate._util.arrays import Floats, is_zero_one


def arm_totals(arrays: FitArrays, **columns: Floats) -> pd.DataFrame:
    """Count each arm's rows, whatever their weights, and add up some columns over them."""
    rows = slice(None) if arrays.counted is None else arrays.counted
    treated = arrays.sample.treated[rows]
    sums = {name: np.bincount(treated, each[rows], 2) for name, each in columns.items()}
    return pd.DataFrame({"arm": ARMS, "n": np.bincount(treated, minlength=2), **sums})


def outcome_totals(arrays: FitArrays, outcome: Floats, means: Floats) -> pd.DataFrame:
    """Add an outcome's raw and matched ``means``, and its events if it is 0 or 1."""
    totals = arm_totals(arrays, **({"events": outcome} if is_zero_one(outcome) else {}))
    return totals.assign(
        raw=raw_means(arrays.sample.treated, outcome, arrays.sample.row_weights), mean=means
    )


def raw_means(treated: np.ndarray, outcome: Floats, weights: Floats) -> Floats:
    """Return each arm's weighted mean; NaN for an arm with no weight."""
    with np.errstate(invalid="ignore"):
        return np.bincount(treated, weights * outcome, 2) / np.bincount(treated, weights, 2)


def events_column(time: float | None) -> str:
    """Name the count of the events by a time, or in all follow-up."""
    return "events" if time is None else f"events({time:.12g})"
