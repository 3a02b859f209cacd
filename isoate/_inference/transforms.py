"""New estimates from a function of others, by the delta method and draw by draw."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._util.arrays import Floats
from isoate._util.findings import listed, shown
from isoate.exceptions import DataError, OptionError


def named_numbers(value: object, name: str) -> pd.Series:
    """Read what a user's function returned: a number, or several with or without names."""
    try:
        if isinstance(value, pd.Series | Mapping):
            numbers = pd.Series(value, dtype=float)
        else:
            array = np.atleast_1d(np.asarray(value, dtype=float))
            names = [name] if len(array) == 1 else [f"{name}{at + 1}" for at in range(len(array))]
            numbers = pd.Series(array, names)
    except (TypeError, ValueError):
        numbers = pd.Series(dtype=float)
    numbers.index = [
        ", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in numbers.index
    ]
    if value is None or numbers.empty or numbers.index.has_duplicates:
        raise OptionError(
            f"The function must return a number, or a Series or dict of numbers with distinct "
            f"names; it returned {shown(value)}."
        )
    return numbers


def transformed(
    estimates: EstimateSet, function: Callable[[pd.Series], object], is_ratio: bool
) -> EstimateSet:
    """Apply a function of the named estimates."""
    index = pd.Index(estimates.names)

    def evaluate(values: Floats) -> pd.Series:
        with np.errstate(all="ignore"):
            return named_numbers(function(pd.Series(values, index, copy=True)), "estimate")

    try:
        center = evaluate(estimates.values)
    except KeyError as error:
        raise OptionError(
            f"The estimates are named {listed(index, 20)}; the function asks for {error}."
        ) from None
    if not (np.isfinite(center) & ((center > 0) | (not is_ratio))).all():
        rule = "finite, positive" if is_ratio else "finite"
        raise OptionError(
            f"The function must give {rule} numbers; it gave {shown(center.to_dict())}."
        )

    def apply(values: Floats) -> Floats:
        if values.ndim > 1:
            return np.array([apply(row) for row in values])
        try:
            found = evaluate(values).reindex(center.index).to_numpy()
        except (ArithmeticError, ValueError):  # counted as a failed draw
            return np.full(len(center), np.nan)
        return np.where(np.isfinite(found), found, np.nan)

    errors = np.nan_to_num(estimates.std_errors())
    steps = np.diag(
        np.maximum(1e-4 * errors, 1e-7 * np.nan_to_num(np.abs(estimates.values))) + 1e-300
    )
    up, down = estimates.values + steps, estimates.values - steps
    jacobian = np.nan_to_num((apply(up) - apply(down)).T / np.diag(up - down))
    outcomes = {label.outcome for label in estimates.labels}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    labels = [Label(name, "ratio" if is_ratio else "effect", outcome) for name in center.index]
    return estimates.mapped(labels, apply, jacobian)


def mean_ratios(estimates: EstimateSet, is_binary: bool) -> EstimateSet:
    """Take an effect with its two means, and return their ratio; for shares, of the odds too."""
    control, treated = means = estimates.values[1:]
    if not (control * treated > 0 and (not is_binary or (means.min() > 0 and means.max() < 1))):
        rule = (
            "lie strictly between 0 and 1" if is_binary else "have the same sign, and not be zero"
        )
        raise DataError(
            f"For a ratio the two means must {rule}; POM0 is {control:.4g} and POM1 is "
            f"{treated:.4g}. Report their difference."
        )
    size = 1 + is_binary

    def ratios(values: Floats) -> Floats:
        shares = values[..., 1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            both = np.stack([shares, shares / (1 - shares)][:size], axis=-1)
            found = both[..., 1, :] / both[..., 0, :]
        return np.where(np.isfinite(found) & (found > 0), found, np.nan)

    log_slopes = [[0, -1, 1] / np.append(1, each) for each in (means, means * (1 - means))[:size]]
    outcome = estimates.labels[0].outcome
    labels = [
        Label(name, "ratio", outcome, family=None)
        for name in (("RR", "OR") if is_binary else ("Ratio",))
    ]
    return estimates.mapped(labels, ratios, ratios(estimates.values)[:, None] * log_slopes)
