"""One result as a column of a comparison table."""

from dataclasses import dataclass, field, replace

import numpy as np

from isoate._inference import intervals
from isoate._inference.estimate_set import EstimateSet, Kind, Label
from isoate._inference.metadata import FitMetadata
from isoate._report.labels import variables_in

DIFFERENCE = "Difference"
RATIO = "Ratio"
NONE = "None"
_SCORE = "Score intervals are used where events are few"


@dataclass(frozen=True)
class Entry:
    """One estimate in a comparison table.

    Attributes
    ----------
    errors
        The standard errors to show, by kind. ``pvalue`` and ``limits`` use the first.
    traits
        The outcome, estimand, scale and so on, keyed by their headings in the table.
    method
        A sentence for the legend, if the test is not a Wald test.
    words
        The term spelt out, for print.
    gap
        An interval within ``limits`` that the confidence set excludes, as an Anderson-Rubin set
        may.
    """

    term: str
    value: float
    errors: dict[str, float]
    pvalue: float
    limits: tuple[float, float]
    traits: dict[str, str]
    nobs: int
    kind: Kind = "effect"
    method: str = ""
    words: str = ""
    gap: tuple[float, float] | None = None


@dataclass(frozen=True)
class ResultColumn:
    """One model's estimates, by name.

    Attributes
    ----------
    doubts
        A short clause for each of the fit's warnings.
    arms
        The labels of the control and treated arms; None for another package's model.
    effect
        The name of the average effect, such as "ATE", if it is among the entries.
    pooled
        The number of imputations, as text; empty for a single data set.
    not_contrasts
        Another package's terms whose coefficients are not differences in the mean outcome.
    strengths
        An instrument's first-stage F statistics, by the name of their row.
    """

    entries: dict[str, Entry]
    sizes: dict[str, int]
    doubts: tuple[str, ...] = ()
    treatment: str | None = None
    arms: tuple[str, str] | None = None
    effect: str | None = None
    pooled: str = ""
    not_contrasts: frozenset[str] = frozenset()
    covariates: frozenset[str] = frozenset()
    strengths: dict[str, float] = field(default_factory=dict)


def own_column(
    estimates: EstimateSet, metadata: FitMetadata, se: str | None, alpha: float
) -> ResultColumn:
    """Read our estimates, with the tests and intervals of the first standard error shown."""
    available = ["analytic"] if np.isfinite(estimates.std_errors("analytic")).any() else []
    if estimates.draws is not None:
        available.append("bootstrap")
    wanted = se or estimates.cov_type
    kinds = [each for each in available if wanted in (each, "both")] or available
    kinds = kinds or [estimates.cov_type]
    estimates = replace(estimates, cov_type=kinds[0])
    is_score = metadata.statistics.effect.interval == "score"
    if is_score:
        limits = intervals.score_limits(
            estimates, metadata.statistics.effect.effective_sizes, alpha
        )
    else:
        limits = intervals.wald_limits(estimates, alpha)
    errors = {k: estimates.std_errors(k) for k in kinds}
    pvalues = intervals.p_values(estimates)
    names = metadata.names
    counts = metadata.counts
    adjustment = metadata.setting("adjustment") or metadata.setting("outcome_model") or NONE
    entries = {}
    for at, label in enumerate(estimates.labels):
        traits = {
            "Outcome": label.outcome or metadata.outcome or "",
            "Treatment": metadata.treatment_words(),
            "Estimand": metadata.estimand.upper(),
            "Scale": RATIO if label.kind == "ratio" else metadata.setting("scale") or DIFFERENCE,
            "Weights": names.weights or NONE,
            "Clustered by": names.groups or NONE,
            "Adjustment": adjustment[0].upper() + adjustment[1:],
            "Exact strata": metadata.setting("exact_strata") or NONE,
        }
        pieces = intervals.anderson_rubin_pieces(estimates, at, alpha)
        entries[label.name] = Entry(
            label.name,
            estimates.values[at],
            {kind: values[at] for kind, values in errors.items()},
            np.nan if label.kind == "mean" else pvalues[at],
            (limits[0, at], limits[1, at]),
            traits,
            counts.used if label.nobs is None else label.nobs,
            label.kind,
            _SCORE if is_score else _test_description(label),
            label.in_words,
            (pieces[0][1], pieces[1][0]) if len(pieces) == 2 else None,
        )
    sizes = {"N": counts.used} | counts.lines()
    doubts = tuple(dict.fromkeys(note.clause for note in metadata.notes if note.kind))
    effect = metadata.estimand.upper() if metadata.estimand.upper() in entries else None
    pooled = metadata.setting("imputations")
    covariates = frozenset(name for column in metadata.columns for name in variables_in(column))
    column = ResultColumn(
        entries, sizes, doubts, names.treatment, names.arms, effect, pooled, covariates=covariates
    )
    # With one instrument, the first-stage F is the square of its t statistic.
    strengths = {
        name.replace("First stage", "First-stage F", 1): (entry.value / entry.errors[kinds[0]]) ** 2
        for name, entry in entries.items()
        if metadata.setting("instrument") and name.startswith("First stage")
        if entry.errors[kinds[0]] > 0
    }
    return replace(column, strengths=strengths)


def _test_description(label: Label) -> str:
    if label.shape.quotient:
        return "The LATE's interval and p-value are Anderson and Rubin's"
    return (
        "Where events are few, intervals and p-values come from their counts"
        if label.shape.is_sparse
        else ""
    )
