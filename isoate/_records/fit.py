"""What an analysis found. Results, checks, reports and files all read these records.

A ``Deferred`` field is a function with no arguments, since many a fit never needs its value.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from isoate._correction.terms import Term
from isoate._data.sample import Names, Sample, private_levels
from isoate._inference.estimate_set import EstimateSet
from isoate._matching.options import MatchOptions
from isoate._records.score_rule import ScoreRule
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding
from isoate.exceptions import _NoBlocksError

_Value = TypeVar("_Value")
Deferred = Callable[[], _Value]


SLOPES = "Slope of the effect"
"""The scale of estimates that say how an effect varies."""


def known(value: _Value) -> Deferred[_Value]:
    """Hold a value that is at hand in a deferred field."""
    return lambda: value


def required(value: _Value | None) -> _Value:
    """Return a part of a record that only some methods of weighting have."""
    if value is None:
        raise _NoBlocksError("This needs blocks along an index, which method='ipw' does not form.")
    return value


@dataclass(frozen=True)
class Counts:
    """Numbers of rows, and of what groups them. None is a count that does not apply."""

    given: int
    used: int
    treated: int | None = None
    unmatched: int | None = None
    trimmed: int | None = None
    clusters: int | None = None
    strata: int | None = None
    blocks: int | None = None
    units: int | None = None
    periods: int | None = None
    cohorts: int | None = None

    def lines(self) -> dict[str, int]:
        """Return the counts beyond the rows in use that a table shows, under their headings."""
        found = {}
        if self.treated is not None:
            found = {"Treated": self.treated, "Controls": self.used - self.treated}
        others = {"Units": self.units, "Periods": self.periods, "Cohorts": self.cohorts}
        others |= {"Trimmed": self.trimmed, "Clusters": self.clusters, "Strata": self.strata}
        return found | {k: n for k, n in (others | {"Blocks": self.blocks}).items() if n}


@dataclass(frozen=True)
class Settings:
    """The choices that a summary lists, as it words them. None is one that does not apply."""

    end_size: str | None = None
    adjustment: str | None = None
    exact_strata: str | None = None
    trim: str | None = None
    score: str | None = None
    strata_of: str | None = None
    matches: str | None = None
    caliper: str | None = None
    radius: str | None = None
    outcome_model: str | None = None
    folds: str | None = None
    event: str | None = None
    cause: str | None = None
    censoring: str | None = None
    horizon: str | None = None
    time_unit: str | None = None
    rates_per: str | None = None
    comparison: str | None = None
    base_period: str | None = None
    instrument: str | None = None
    along: str | None = None
    scale: str | None = None
    imputations: str | None = None

    def lines(self) -> dict[str, str]:
        """Return those that apply, under their headings."""
        return {k.replace("_", " ").capitalize(): v for k, v in asdict(self).items() if v}


@dataclass(frozen=True)
class IndexFit:
    """The isotonic score's index: coefficients of length 1, and how the solver fared."""

    names: list[str]
    slopes: Floats
    std_errors: Deferred[Floats]
    criterion: float
    steps: int
    end_size: int


@dataclass(frozen=True)
class Statistics:
    """Figures beside the estimates. Estimates that are derived from others have none.

    ``components`` split the effect's variance. ``adjusted`` and ``corrected`` are the effect with
    a linear regression, and as the default gives it. ``effective_sizes`` are for a 0/1 outcome.
    Only a file of format 3 or earlier has ``few_events``, and then shows the score interval.
    ``outcome_codes`` are the values of an outcome that has just two, neither of them zero.
    ``totals`` has a row for each outcome, subgroup and arm, with its unweighted counts and, for a
    mean effect, its ``raw`` and its matched ``mean``. ``further`` are
    estimates that go with the main ones, such as an event study, or subgroups' overall effect.
    """

    index: IndexFit | None = None
    score_terms: list[str] | None = None
    outcome_terms: list[str] | None = None
    outcome_curves: list[str] | None = None
    components: Deferred[dict[str, float]] | None = None
    adjusted: Deferred[float] | None = None
    corrected: float | None = None
    effective_sizes: Floats | None = None
    few_events: bool = False
    outcome_codes: tuple[float, float] | None = None
    balance: Deferred[pd.DataFrame] | None = None
    overlap: Deferred[pd.DataFrame] | None = None
    curves: Deferred[pd.DataFrame] | None = None
    totals: pd.DataFrame | None = None
    cohorts: pd.DataFrame | None = None
    compliers: Deferred[pd.DataFrame] | None = None
    further: Mapping[str, Deferred[EstimateSet | None]] = field(default_factory=dict)
    fraction_missing: Floats | None = None

    def more(self, name: str) -> EstimateSet | None:
        """Return some further estimates, if there are any."""
        return self.further[name]() if name in self.further else None


class Uncorrected(NamedTuple):
    """What ``flexible=False`` gives for the same question, on the same resamples."""

    estimates: EstimateSet
    metadata: "FitMetadata"


@dataclass(frozen=True)
class FitMetadata:
    """All that can be said of an analysis without its rows.

    ``choices`` are the user's, beyond the settings, that analyses must share to be pooled.
    A copy for sharing must not name the ``private_levels``.
    """

    title: str
    estimand: str
    names: Names
    columns: tuple[str, ...]
    counts: Counts
    settings: Settings
    outcome: str | None = None
    notes: tuple[Finding, ...] = ()
    statistics: Statistics = field(default_factory=Statistics)
    flexible: bool = False
    choices: dict[str, str] = field(default_factory=dict)
    uncorrected: Deferred[Uncorrected] | None = None
    private_levels: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, sample: Sample, title: str, estimand: str, settings: Settings, **counts: int
    ) -> "FitMetadata":
        """Describe a sample, with any further counts."""
        sizes = Counts(
            len(sample.rows.given),
            sample.n_rows,
            sample.n_treated,
            clusters=sample.units.count if sample.names.groups else None,
            strata=sample.units.n_strata or None,
            **counts,
        )
        # Terms, and not their columns, which depend on the levels that occur.
        terms = sample.encoder.terms or [(str(each),) for each in sample.encoder.inputs]
        adjusters = sample.adjusters.sources if sample.adjusters else ()
        choices = {
            "the covariates": " + ".join(sorted(":".join(sorted(term)) for term in terms if term)),
            "the regressors": " + ".join(sorted({name for each in adjusters for name in each})),
            "single_unit='adjust'": str(sample.units.adjusts_single),
        }
        names, columns = sample.names, sample.design.names
        return cls(
            title,
            estimand,
            names,
            columns,
            sizes,
            settings,
            notes=sample.notes,
            choices=choices,
            private_levels=private_levels(sample),
        )

    def noting(self, *notes: Finding) -> "FitMetadata":
        """Return a copy with more notes."""
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def with_settings(self, **settings: Any) -> "FitMetadata":
        """Return a copy with other settings."""
        return replace(self, settings=replace(self.settings, **settings))

    def with_statistics(self, **statistics: Any) -> "FitMetadata":
        """Return a copy with more statistics."""
        return replace(self, statistics=replace(self.statistics, **statistics))


@dataclass(frozen=True)
class BlockArrays:
    """Each row's block and its value of the index, and each block's share of the target."""

    of_row: Deferred[Ints]
    index: Deferred[Floats]
    shares: Floats


@dataclass(frozen=True)
class OutcomeArrays:
    """An outcome and its fit, by row. ``influence_terms`` add up to the effect's influence.

    In blocks, there are ``residuals``, and a table of ``block_means``. An outcome model leaves
    ``model_residuals``. A search gives the ``terms`` of its regression, and the same with the
    runners-up; they may be in some ``indices``, which follow the sample's variables. The
    regression also holds the ``score_terms``.
    """

    values: Floats
    influence_terms: Deferred[dict[str, Floats]]
    implied_weights: Deferred[Floats] | None = None
    residuals: Deferred[Floats] | None = None
    block_means: Deferred[Floats] | None = None
    model_residuals: Deferred[Floats] | None = None
    terms: tuple[tuple[Term, ...], ...] = ()
    indices: tuple[Floats, ...] = ()
    score_terms: tuple[Term, ...] = ()


@dataclass(frozen=True)
class Neighbours:
    """Row i is matched to the rows ``order[start[i]:stop[i]]``."""

    order: Ints
    start: Ints
    stop: Ints


@dataclass(frozen=True)
class FitArrays:
    """The rows of an analysis.

    ``weights`` sum to the number of rows in each arm. ``target`` is each row's weight in the
    target population, with mean 1. ``unmatched`` lists the rows that have no counterpart although
    the estimand needs one. Only isotonic matching has ``options``. A corrected fit keeps the arrays
    of the paper's as ``uncorrected``. A file of format 3 or earlier ``counted`` only some rows.
    """

    sample: Sample
    propensity: Deferred[Floats]
    weights: Deferred[Floats]
    target: Deferred[Floats]
    unmatched: Ints
    rule: ScoreRule | None
    options: MatchOptions | None = None
    blocks: BlockArrays | None = None
    outcome: OutcomeArrays | None = None
    neighbours: Neighbours | None = None
    uncorrected: "Deferred[FitArrays] | None" = None
    counted: Flags | None = None

    def implied_weights(self) -> Floats:
        """Return the weights that give the estimate, or else the matching weights."""
        implied = self.outcome and self.outcome.implied_weights
        return implied() if implied else self.weights()
