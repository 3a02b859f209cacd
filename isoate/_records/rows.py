"""The per-row and per-block arrays that a fit keeps."""

from dataclasses import dataclass

import numpy as np

from isoate._calibration.terms import Term
from isoate._data.columns.read import Column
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
    """An outcome's values and fit, by row. The ``influence_terms`` sum to the effect's influence.

    Methods with blocks have ``residuals`` from the ``block_means``, and those with an outcome
    regression have ``model_residuals``. ``terms`` holds that regression's selected terms, and the
    same with the runners-up. Terms may refer to fitted ``indices``, which are numbered after the
    sample's variables. ``score_terms`` were selected for the score, and are in the regression too.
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

    @classmethod
    def of_links(cls, links: Ints, n_rows: int) -> "Neighbours":
        """Undo `links`."""
        rows, matches = links
        sizes = np.bincount(rows, minlength=n_rows)
        return cls(matches[rows.argsort(kind="stable")], sizes.cumsum() - sizes, sizes.cumsum())

    @property
    def links(self) -> Ints:
        """The matches as an array of shape (2, links): a row's number, and that of its match."""
        sizes = self.stop - self.start
        rows = np.arange(len(sizes)).repeat(sizes)
        return np.array(
            [rows, self.order[np.arange(len(rows)) + (self.stop - sizes.cumsum())[rows]]]
        )


@dataclass(frozen=True)
class FitArrays:
    """The per-row results of an analysis.

    ``weights`` sum to the number of rows in each arm. ``target`` is each row's weight in the target
    population, with mean 1. ``unmatched`` lists the rows that have no counterpart although the
    estimand needs one. Only isotonic matching has ``options``. For pairs and for old files,
    ``counted`` marks the rows that count as matched. A question with no single ``outcome`` keeps
    the ``columns`` that it read, such as a time and an event.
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
    counted: Flags | None = None
    columns: tuple[Column, ...] = ()

    @property
    def block_rows(self) -> BlockArrays:
        """The blocks, which not every method of weighting forms."""
        if self.blocks is None:
            raise no_blocks_error()
        return self.blocks

    @property
    def pairs(self) -> Ints | None:
        """For ``method="nearest"``, the `Neighbours.links`; otherwise None."""
        return self.neighbours.links if self.neighbours and self.counted is not None else None

    @property
    def fitted(self) -> OutcomeArrays:
        """The outcome and its fit. The results of ``fit()`` have them."""
        assert self.outcome is not None
        return self.outcome

    def implied_weights(self) -> Floats:
        """Return the weights that give the estimate, or else the matching weights."""
        implied = self.outcome and self.outcome.implied_weights
        return implied() if implied else self.weights()


def no_blocks_error() -> OptionError:
    """Explain why a weighting has no blocks and no index."""
    return _NoBlocksError("This needs blocks along an index, which only method='isotonic' forms.")
