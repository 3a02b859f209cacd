"""What an analysis found, as plain values. Results, checks, reports and files all read this."""

from dataclasses import dataclass, field, replace

from isoate._data.sample import Names, Sample
from isoate._util.arrays import Ints
from isoate._util.findings import Note
from isoate._util.lazy import Lazy
from isoate._weights.options import MatchOptions
from isoate._weights.rule import ScoreRule
from isoate._weights.search.terms import Term


@dataclass(frozen=True)
class FitMetadata:
    """All that can be said of an analysis without its rows.

    ``counts`` has "given", "used" and "treated", and where they apply "unmatched", "trimmed",
    "blocks", "clusters" and "strata". ``settings`` are for the summary. ``figures`` has, where
    they apply:

    - once the rows are gone, or for a summary, the frames "balance" and "overlap";
    - "index_names", "index_slopes", "index_errors", "criterion", "steps" and "end_size";
    - "flexible", "score_terms" and "outcome_terms";
    - the variance's "components", and the "adjusted" and the "corrected" effect;
    - for a 0/1 outcome, each arm's "effective_sizes", and "few_events";
    - survival "curves", and pooling's "fraction_missing".
    """

    title: str
    estimand: str
    names: Names
    columns: tuple[str, ...]
    counts: dict[str, int]
    settings: dict[str, str]
    outcome: str | None = None
    notes: tuple[Note, ...] = ()
    figures: Lazy = field(default_factory=Lazy)

    @classmethod
    def of(
        cls, sample: Sample, title: str, estimand: str, settings: dict[str, str]
    ) -> "FitMetadata":
        """Describe a sample."""
        units = sample.units
        counts = {
            "given": len(sample.rows.given),
            "used": sample.n_rows,
            "treated": sample.n_treated,
        }
        counts |= {"clusters": units.count} if sample.names.groups else {}
        counts |= {"strata": units.n_strata} if units.n_strata else {}
        return cls(
            title, estimand, sample.names, sample.design.names, counts, settings, None, sample.notes
        )

    def on_scale(self, scale: str) -> "FitMetadata":
        """Say that the estimates are not differences of means."""
        return replace(self, settings={**self.settings, "Scale": scale})

    def noting(self, *notes: Note) -> "FitMetadata":
        """Return the facts with more notes."""
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def with_figures(self, **figures: object) -> "FitMetadata":
        """Return the facts with more figures, or functions that give them."""
        return replace(self, figures=self.figures.plus(**figures))


@dataclass(frozen=True)
class FitArrays:
    """The rows of an analysis.

    By row, ``arrays`` has "propensity", "weights" and "target" (v times T, with mean 1); with
    blocks, "block" and "index"; with an outcome, "outcome", "implied", the influence "terms"
    and, in blocks, "residual"; with an outcome model, its "model_residual".
    By block, it has "block_shares" and "block_means".
    ``unmatched`` lists the rows that have no counterpart although the estimand needs one.
    ``outcome_terms`` has the terms of the outcome's regression, and the same with the runners-up.
    They may be in the "indices" of ``arrays``, which follow the sample's variables.
    """

    sample: Sample
    arrays: Lazy
    unmatched: Ints
    rule: ScoreRule | None
    plan: MatchOptions | None = None
    outcome_terms: tuple[tuple[Term, ...], ...] = ()

    def with_arrays(self, **arrays: object) -> "FitArrays":
        """Return the rows with more arrays, or functions that give them."""
        return replace(self, arrays=self.arrays.plus(**arrays))
