"""Sentences for a reader who has the paper, and not the program."""

import re
from collections.abc import Sequence

from isoate._inference.estimate_set import Label
from isoate._matching.options import ESTIMANDS
from isoate._records.fit import FitMetadata
from isoate._util.findings import Finding, counted


def joined(words: Sequence[str], last: str = "and") -> str:
    """List words as a sentence does."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


_MEASURES = {
    "RD": "Risk difference",
    "RR": "Risk ratio",
    "OR": "Odds ratio",
    "HR": "Hazard ratio",
    "Risk": "Risk",
    "RMST": "Restricted mean survival",
    "RMTL": "Mean time lost",
    "Rate": "Rate",
    "IRD": "Rate difference",
    "IRR": "Rate ratio",
    "QTE": "Effect",
}
_NAME = re.compile(rf"({'|'.join(_MEASURES)})([01])?(?:\(([^)]*)\))?(: .*| \[.*\])?", re.DOTALL)


def in_words(label: Label, metadata: FitMetadata) -> str:
    """Spell out a name such as ``Risk0(2)``. A user's own name stays, even if it is HR."""
    found = _NAME.fullmatch(label.name)
    is_ours = label.measure or (
        metadata.settings.event and not metadata.settings.scale
    )  # older files
    if not found or not is_ours or label.name.removesuffix(f" [{label.subgroup}]") == label.outcome:
        return label.name
    measure, arm, time, rest = found.groups()
    text = _MEASURES[measure]
    if measure == "HR" and metadata.settings.cause:
        text = "Cause-specific hazard ratio"
    if time:
        text += {"HR": " to time ", "QTE": " at quantile "}.get(measure, " by time ") + time
    if arm:
        text += f", {('control', 'treated')[int(arm)]}"
    elif measure in ("RMST", "RMTL") and label.kind == "effect":
        text += ", difference"
    return text + (f", {label.subgroup}" if label.subgroup else rest or "")


def treatment_words(metadata: FitMetadata) -> str:
    """Name the treatment, with its arms unless it is a panel's."""
    name, (control, treated) = metadata.names.treatment, metadata.names.arms
    return name if metadata.counts.periods else f"{name} ({treated} vs {control})"


def population(metadata: FitMetadata) -> str:
    """Say whom the effects are for."""
    estimand = metadata.estimand
    whom = "the compliers" if estimand == "late" else ESTIMANDS[estimand].population
    if trimmed := metadata.counts.trimmed:
        return f"what remains of {whom} after trimming {counted(trimmed)}"
    return (
        f"what remains of {whom} after trimming"
        if metadata.settings.trim and trimmed is None
        else whom
    )


def printed(note: Finding) -> str:
    """Word a note without its class, and without advice on what to type next."""
    text = note.cause.replace("N^(2/3)", "N to the power 2/3").replace("z = -", "z = \u2212")
    return f"Warning: {text}" if note.kind else text


def p_words(p_value: float) -> str:
    """Write a p-value within a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def df_words(df: Sequence[float]) -> str:
    """Name the t distribution in use, given the finite degrees of freedom."""
    if min(df) > 1000:  # as pooling gives where little is missing
        return "t with over 1,000 degrees of freedom"
    low, high = (f"{each:,.1f}".removesuffix(".0") for each in (min(df), max(df)))
    return f"t with {low if low == high else f'{low} to {high}'} degrees of freedom"
