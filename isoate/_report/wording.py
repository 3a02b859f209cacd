"""Sentences for a reader who has the paper, and not the program."""

from collections.abc import Sequence

from isoate._inference.metadata import FitMetadata
from isoate._matching.options import ESTIMANDS
from isoate._util.findings import Finding, counted


def joined(words: Sequence[str], last: str = "and") -> str:
    """List words as a sentence does."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def treatment_words(metadata: FitMetadata) -> str:
    """Name the treatment, with its arms unless it is a panel's."""
    name = metadata.names.treatment
    (control, treated) = metadata.names.arms
    return name if metadata.counts.periods else f"{name} ({treated} vs {control})"


def population(metadata: FitMetadata) -> str:
    """Say whom the effects are for."""
    estimand = metadata.estimand
    whom = "the compliers" if estimand == "late" else ESTIMANDS[estimand].population
    if metadata.settings.get("target"):
        return "the target population"
    if trimmed := metadata.counts.trimmed:
        return f"what remains of {whom} after trimming {counted(trimmed)}"
    return (
        f"what remains of {whom} after trimming"
        if metadata.settings.get("trim") and trimmed is None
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
