"""What is known of an analysis without its rows. Results, reports and files all read it.

A ``Deferred`` field is a function with no arguments, since many a fit never needs its value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from isoate._data.sample import Names, Sample, private_levels
from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, counted
from isoate._util.types import Interval
from isoate.exceptions import OptionError

_Value = TypeVar("_Value")
Deferred = Callable[[], _Value]
Setting = str | int | float | tuple[float, float]
"""A name, a number, or a pair of limits."""

SLOPES = "Slope of the effect"
"""The scale of estimates that say how an effect varies."""


def known(value: _Value) -> Deferred[_Value]:
    """Hold a value that is at hand in a deferred field."""
    return lambda: value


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
class IndexFit:
    """The isotonic score's index: coefficients of length 1, and how the solver fared."""

    names: list[str]
    slopes: Floats
    std_errors: Deferred[Floats]
    criterion: float
    steps: int
    end_size: int


@dataclass(frozen=True)
class EffectFigures:
    """What goes with the effect on one mean outcome.

    ``components`` split its variance. ``adjusted`` and ``corrected`` are the effect with a linear
    regression, and as the default gives it. ``effective_sizes`` are for a 0/1 outcome.
    ``interval`` is the kind that tables show by default.
    ``outcome_codes`` are the values of an outcome that has just two, neither of them zero.
    """

    components: Deferred[dict[str, float]] | None = None
    adjusted: Deferred[float] | None = None
    corrected: float | None = None
    outcome_terms: list[str] | None = None
    outcome_curves: list[str] | None = None
    effective_sizes: Floats | None = None
    interval: Interval = "normal"
    outcome_codes: tuple[float, float] | None = None


@dataclass(frozen=True)
class Statistics:
    """Figures beside the estimates. Estimates that are derived from others have none.

    A design keeps its own ``tables`` here by name, such as its curves, and any ``further``
    estimates, such as an event study. They are saved, pooled and shared whatever their names. The
    table ``totals`` has each outcome's, subgroup's and arm's counts, and any raw and matched mean.
    """

    index: IndexFit | None = None
    effect: EffectFigures = EffectFigures()
    tables: Mapping[str, Deferred[pd.DataFrame]] = field(default_factory=dict)
    further: Mapping[str, Deferred[EstimateSet | None]] = field(default_factory=dict)
    fraction_missing: Floats | None = None
    score_terms: list[str] | None = None

    def table(self, name: str) -> pd.DataFrame | None:
        """Return a table, if there is one."""
        return self.tables[name]() if name in self.tables else None

    def more(self, name: str) -> EstimateSet | None:
        """Return some further estimates, if there are any."""
        return self.further[name]() if name in self.further else None


@dataclass(frozen=True)
class FitMetadata:
    """All that can be said of an analysis without its rows.

    ``settings`` are the choices that a summary lists; each design names its own.
    ``choices`` are the user's, beyond the settings, that analyses must share to be pooled.
    Where several families of estimates say much the same, tests and plots take the first of the
    ``main_families`` that there is. A copy for sharing must not name the ``private_levels``.
    """

    title: str
    estimand: str
    names: Names
    columns: tuple[str, ...]
    counts: Counts
    settings: Mapping[str, Setting]
    outcome: str | None = None
    notes: tuple[Finding, ...] = ()
    statistics: Statistics = field(default_factory=Statistics)
    flexible: bool = False
    choices: dict[str, str] = field(default_factory=dict)
    private_levels: tuple[str, ...] = ()
    main_families: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, sample: Sample, title: str, estimand: str, settings: Mapping[str, Any], **counts: int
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
        if sample.with_target:
            settings = {**settings, "target": counted(sample.with_target.n_rows - sample.n_rows)}
        names = sample.names
        columns = sample.design.names
        return cls(
            title,
            estimand,
            names,
            columns,
            sizes,
            _given(settings),
            notes=sample.notes,
            choices=choices,
            private_levels=private_levels(sample),
        )

    @property
    def is_isotonic(self) -> bool:
        """Whether the rows were matched as the paper does, which alone has end groups."""
        return "boundary" in self.choices

    def noting(self, *notes: Finding) -> "FitMetadata":
        """Return a copy with more notes."""
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def with_settings(self, **settings: Setting | None) -> "FitMetadata":
        """Return a copy with other settings. None takes one out."""
        merged = {**self.settings, **settings}
        return replace(self, settings=_given(merged))

    def number(self, name: str, default: float) -> float:
        """Return a setting that is a number."""
        value = self.settings.get(name, default)
        assert isinstance(value, int | float)
        return value

    def setting(self, name: str) -> str:
        """Write a setting as a summary shows it; empty if there is none."""
        value = self.settings.get(name, "")
        if isinstance(value, tuple):
            return "{:g} to {:g}".format(*value)
        if isinstance(value, float):
            return f"{value:.12g}"
        return f"{value:,}" if isinstance(value, int) else value

    def setting_lines(self) -> dict[str, str]:
        """Return the settings under their headings."""
        return {name.replace("_", " ").capitalize(): self.setting(name) for name in self.settings}

    def treatment_words(self) -> str:
        """Name the treatment, with its arms unless it is a panel's."""
        name = self.names.treatment
        control, treated = self.names.arms
        return name if self.counts.periods else f"{name} ({treated} vs {control})"

    def with_tables(self, **tables: Deferred[pd.DataFrame]) -> "FitMetadata":
        """Return a copy with more tables."""
        return self.with_statistics(tables={**self.statistics.tables, **tables})

    def with_effect(self, **figures: Any) -> "FitMetadata":
        """Return a copy with more figures on its effect."""
        return self.with_statistics(effect=replace(self.statistics.effect, **figures))

    def table(self, name: str) -> pd.DataFrame:
        """Return a copy of a table that the user has asked for."""
        found = self.statistics.table(name)
        if found is None:
            raise OptionError(f"These results were saved without their {name}. Fit again.")
        return found.copy()

    def with_statistics(self, **statistics: Any) -> "FitMetadata":
        """Return a copy with more statistics."""
        return replace(self, statistics=replace(self.statistics, **statistics))


def _given(settings: Mapping[str, Setting | None]) -> dict[str, Setting]:
    return {name: value for name, value in settings.items() if value is not None and value != ""}
