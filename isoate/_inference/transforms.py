"""New estimates from a function of others, by the delta method and draw by draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import critical_values, wald_limits
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed, shown
from isoate.exceptions import DataError, OptionError, SmallSampleWarning

_WORDS = {"RR": "Risk ratio", "OR": "Odds ratio", "Ratio": ""}
_MUCH_WIDER = 1.2  # where the score interval is this much wider, the normal one covers under 0.9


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
) -> tuple[EstimateSet, list[Finding]]:
    """Apply a function of the named estimates, and warn if it uses any that rest on few events."""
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

    # The Jacobian, by central differences.
    errors = np.nan_to_num(estimates.std_errors())
    steps = np.diag(
        np.maximum(1e-4 * errors, 1e-7 * np.nan_to_num(np.abs(estimates.values))) + 1e-300
    )
    up = estimates.values + steps
    down = estimates.values - steps
    jacobian = np.nan_to_num((apply(up) - apply(down)).T / np.diag(up - down))
    outcomes = {label.outcome for label in estimates.labels}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    labels = [Label(name, "ratio" if is_ratio else "effect", outcome) for name in center.index]
    reach = np.abs(
        estimates.on_test_scale(wald_limits(estimates, 0.05))
        - estimates.on_test_scale(estimates.values)
    )
    usual = critical_values(0.05, estimates.df) * errors / estimates.link_derivative
    is_narrow = ~(reach <= _MUCH_WIDER * usual).all(axis=0)
    is_narrow &= [label.shape.is_sparse or bool(label.shape.quotient) for label in estimates.labels]
    doubts = []
    sparse = [estimates.names[at] for at in np.flatnonzero(jacobian.any(axis=0) & is_narrow)]
    if sparse:
        cause = (
            f"{listed(sparse, quote=False)} rests on few events or a weak instrument, so "
            "the interval and the p-value of a function of it can be far too small."
        )
        remedy = "Apply the function to the two limits from conf_int()."
        doubts.append(Finding(cause, SmallSampleWarning, remedy))
    return estimates.mapped(labels, apply, jacobian), doubts


@dataclass(frozen=True)
class Comparison:
    """An estimate from others, by their positions: one alone, or the ``treated`` against a control.

    A ratio is their quotient, or if they ``are_logs`` the exponential of their difference.
    """

    label: Label
    treated: int
    control: int | None = None
    are_logs: bool = False

    def moved(self, start: int) -> "Comparison":
        """Count the positions from a later start."""
        control = None if self.control is None else self.control + start
        return replace(self, treated=self.treated + start, control=control)

    def value(self, numbers: Floats) -> Floats:
        """Compute it from a row of numbers, or from each of a table's rows."""
        treated = numbers[..., self.treated]
        if self.control is None:
            return treated
        control = numbers[..., self.control]
        if self.label.kind != "ratio":
            return treated - control
        if self.are_logs:
            return np.exp(treated - control)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.label.measure == "OR":
                control = control / (1 - control)
                treated = treated / (1 - treated)
            found = treated / control
        is_defined = np.isfinite(found) & (found > 0)
        if self.label.measure in ("RR", "OR"):  # a regression can carry two risks below zero
            is_defined &= control > 0
        return np.where(is_defined, found, np.nan)

    def derivatives(self, numbers: Floats) -> Floats:
        """Return its derivative by each of the numbers."""
        slopes = np.zeros(len(numbers))
        value = self.value(numbers)
        used = [self.treated] if self.control is None else [self.treated, self.control]
        slopes[used] = [1.0, -1.0][: len(used)]
        if np.isnan(value):
            slopes[used] = np.nan
        elif self.label.kind == "ratio":
            own = numbers[used]
            divisors = own * (1 - own) if self.label.measure == "OR" else own
            slopes[used] *= value / (1.0 if self.are_logs else divisors)
        return slopes


def compared(estimates: EstimateSet, comparisons: Sequence[Comparison]) -> EstimateSet:
    """Take differences and ratios of some estimates."""

    def function(numbers: Floats) -> Floats:
        return np.stack([each.value(numbers) for each in comparisons], axis=-1)

    jacobian = np.array([each.derivatives(estimates.values) for each in comparisons])
    labels = []
    for each in comparisons:
        if each.control is None:
            counts = estimates.labels[each.treated].shape.counts
        else:
            counts = estimates.few_event_counts((each.control, each.treated))
        labels.append(each.label.shaped(counts=each.label.shape.counts or counts))
    return estimates.mapped(labels, function, jacobian)


def ratio_comparisons(
    estimates: EstimateSet, pair: tuple[int, int], is_binary: bool
) -> list[Comparison]:
    """Compare the ``pair`` of a control mean and a treated one by ratios; risks, by odds too.

    A ratio of risks is NaN if an arm has no event.
    """
    control, treated = estimates.values[list(pair)]
    if not is_binary and not control * treated > 0:
        first, second = (estimates.names[at] for at in pair)
        raise DataError(
            f"For a ratio the two means must have the same sign, and not be zero; {first} is "
            f"{control:.4g} and {second} is {treated:.4g}. Report their difference."
        )
    outcome = estimates.labels[pair[0]].outcome
    risk = float(max(control, treated)) if is_binary else None
    return [
        Comparison(
            Label(x, "ratio", outcome, family=None, measure=x, risk=risk, words=_WORDS[x]),
            *pair[::-1],
        )
        for x in (("RR", "OR") if is_binary else ("Ratio",))
    ]


def mean_ratios(estimates: EstimateSet, is_binary: bool) -> EstimateSet:
    """Take an effect with its two means, and return their ratios."""
    return compared(estimates, ratio_comparisons(estimates, (1, 2), is_binary))
