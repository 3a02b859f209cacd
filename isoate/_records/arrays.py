"""What a fit says of each row and block."""

from dataclasses import dataclass

from isoate._correction.terms import Term
from isoate._data.sample import Sample
from isoate._inference.metadata import Deferred
from isoate._matching.options import MatchOptions
from isoate._records.score_rule import ScoreRule
from isoate._util.arrays import Flags, Floats, Ints
from isoate.exceptions import OptionError, _NoBlocksError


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

    @property
    def block_rows(self) -> BlockArrays:
        """The blocks, which not every method of weighting forms."""
        if self.blocks is None:
            raise no_blocks_error()
        return self.blocks

    @property
    def fitted(self) -> OutcomeArrays:
        """The outcome and its fit. Results have them, and a match by itself does not."""
        assert self.outcome is not None
        return self.outcome

    def implied_weights(self) -> Floats:
        """Return the weights that give the estimate, or else the matching weights."""
        implied = self.outcome and self.outcome.implied_weights
        return implied() if implied else self.weights()


def no_blocks_error() -> OptionError:
    """Explain why a weighting has no blocks and no index."""
    return _NoBlocksError("This needs blocks along an index, which method='ipw' does not form.")
