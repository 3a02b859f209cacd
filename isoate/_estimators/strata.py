"""Cut a score or a covariate into strata, whichever arm is called treated."""

from dataclasses import dataclass, replace

import numpy as np

from isoate._data.sample import EstimationData
from isoate._estimators.inverse_weights import kept_rows
from isoate._matching.blocks import match_in_blocks, rows_by_stratum
from isoate._matching.options import ESTIMANDS, MatchOptions
from isoate._paper.blocks import Blocks
from isoate._paper.estimate import BlockFit
from isoate._paper.weights import BlockWeights
from isoate._records.rows import step_of
from isoate._util.arrays import Flags, Floats, Ints
from isoate._weighting.logit import Score, fit_score
from isoate.exceptions import OverlapError


@dataclass(frozen=True)
class Stratifier:
    """The bare estimator. Without a ``link`` it divides the only covariate."""

    options: MatchOptions
    count: int
    link: str | None
    outcome: Floats

    def __call__(self, data: EstimationData) -> Floats:
        """Return a draw's two means."""
        data = data.expanded()
        return BlockFit(self.match(data)[0], data.on_these_rows(self.outcome)).means

    def match(self, data: EstimationData) -> tuple[BlockWeights, Score | None, Flags]:
        """Return the match, the score if there is one, and the rows that strata were cut from."""
        if self.link is None:
            assert data.only_covariate is not None
            every_row = np.ones(len(data.only_covariate), dtype=bool)
            return self._divide(data, data.only_covariate, self.options), None, every_row
        score = fit_score(data, self.link)
        kept = kept_rows(data, score.values, self.options.estimand, self.options.trim)
        rows = np.flatnonzero(kept)
        values = score.index * self._direction(score)
        inner = data if kept.all() else data.take(rows)
        match = self._divide(inner, values[rows], replace(self.options, trim=None))
        return _on_all_rows(match, data, kept, score.index), score, kept

    def _direction(self, score: Score) -> float:
        """Choose an order that swapping the arms leaves alone, so that ties break the same way."""
        controls, treated = ESTIMANDS[self.options.estimand].needs_match
        if controls != treated:
            return 1.0 if treated else -1.0
        slopes = score.coefficients[1:]
        return float(np.sign(max(slopes, key=abs, default=0))) or 1.0

    def _divide(self, data: EstimationData, values: Floats, options: MatchOptions) -> BlockWeights:
        seeks = ESTIMANDS[options.estimand].needs_match
        in_target = seeks[data.treated * 1] | ~seeks.any()
        labels = np.empty(len(values), dtype=np.intp)
        tops: list[float] = []
        strata: list[int] = []
        for stratum, rows in rows_by_stratum(data.exact):
            own = values[rows]
            edges = np.append(equal_cuts(own[in_target[rows]], self.count), own.max())
            labels[rows] = step_of(edges, own) + len(tops)
            tops += edges.tolist()
            strata += [stratum] * len(edges)
        try:
            return match_in_blocks(data, Blocks(np.array(tops), np.array(strata)), labels, options)
        except OverlapError as error:
            raise OverlapError(
                f"Strata need both arms, and fewer strata may have them. {error}"
            ) from None


def equal_cuts(values: Floats, count: int) -> Floats:
    """Return the top of each stratum but the last: the borders nearest to equal shares."""
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return levels[:0]
    # In whole numbers, so that equally near borders compare as equal.
    borders = sizes.cumsum()[:-1] * count
    goals = np.arange(1, count) * len(values)
    above = borders.searchsorted(goals).clip(max=len(borders) - 1)
    below = (above - 1).clip(0)
    lead = np.abs(borders[below] - goals) - np.abs(borders[above] - goals)
    # Of two equally near borders, the one towards the middle wins.
    upwards = (lead > 0) | ((lead == 0) & (2 * goals <= count * len(values)))
    return levels[np.unique(np.where(upwards, above, below))]


def _on_all_rows(
    match: BlockWeights, data: EstimationData, kept: Flags, index: Floats
) -> BlockWeights:
    """Give trimmed rows blocks of their own at each end, and number all along the index."""
    exact: Ints = np.zeros(len(index), dtype=np.intp) if data.exact is None else data.exact
    size = len(match.weight)
    labels = np.empty(len(index), dtype=np.intp)
    labels[kept] = match.block_of_row
    ends = 2 * exact[~kept] + (index[~kept] > index[kept].max())
    labels[~kept] = size + np.unique(ends, return_inverse=True)[1]
    tops = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(tops, labels, index)
    strata = np.empty(len(tops), dtype=np.intp)
    strata[labels] = exact
    order = np.lexsort((tops, strata))
    block_arms = 2 * order.argsort()[labels] + data.treated
    weight = data.totals(block_arms, 2 * len(tops)).reshape(-1, 2)
    scale = weight.sum() / match.weight.sum()
    empty = np.zeros((len(tops) - size, 2))
    return BlockWeights(
        data,
        match.estimand,
        Blocks(tops[order], strata[order]),
        block_arms,
        weight,
        np.vstack([match.target * scale, empty])[order],
        np.vstack([match.multiplier * scale, empty])[order],
        np.append(match.trimmed, np.ones(len(empty), dtype=bool))[order],
        np.flatnonzero(kept)[match.unmatched],
    )
