"""Blocks, which are the levels of the UC-isotonic score, and the weights that follow from them.

Nothing here sees an outcome. A *block arm* is one arm of one block, numbered 2 * block + W. A table
of block arms has a row for each block, and the columns control and treated.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoate._data.sample import EstimationData
from isoate._matching.index import TIE_TOLERANCE, Index, find_index
from isoate._matching.options import ESTIMANDS, Limits, MatchOptions, end_cuts, end_sizes
from isoate._matching.sorting import SortedRows, isotonic_runs, rises
from isoate._matching.strata import levels_by_stratum
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate._util.findings import counted
from isoate._util.types import Boundary
from isoate.exceptions import OverlapError


@dataclass(frozen=True)
class Blocks:
    """Runs along an index: the value at the top of each, and its exact stratum."""

    tops: Floats
    strata: Ints
    index: Index | None = None

    def joined(self, starts: Ints) -> "Blocks":
        """Join each run of blocks from one start up to the next."""
        return Blocks(np.maximum.reduceat(self.tops, starts), self.strata[starts], self.index)


def isotonic_blocks(
    data: EstimationData, index: Index, cells: SortedRows, boundary: Boundary
) -> tuple[Blocks, Ints]:
    """Return the levels of the score in each exact stratum, and each row's block."""
    if data.exact is None:
        borders = score_levels(data, cells, end_sizes(boundary, data)[1])
        tops = cells.highest(borders)
        labels = cells.spread(borders, np.arange(len(borders) - 1))
        return Blocks(tops, np.zeros(len(tops), dtype=np.intp), index), labels
    tops, strata, labels = levels_by_stratum(data, cells.index, boundary, TIE_TOLERANCE)
    if index.shifts is not None:
        tops -= index.shifts[strata]
    return Blocks(tops, strata, index), labels


def rows_by_stratum(exact: Ints | None) -> Iterator[tuple[int, Ints | slice]]:
    """Yield each exact stratum that has rows, with their positions."""
    if exact is None:
        yield 0, slice(None)
    elif len(exact):
        order = exact.argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(exact[order])) + 1):
            yield int(exact[rows[0]]), rows


def pool_ends(values: Floats, low: int, high: int) -> Floats:
    """Sum the cells below ``low`` into one point, and those from ``high`` into another."""
    return np.concatenate(([values[:low].sum()], values[low:high], [values[high:].sum()]))


def score_levels(data: EstimationData, cells: SortedRows, end_size: int) -> Ints:
    """Return the borders between the strictly increasing levels of the score."""
    n_cells = len(cells.weight)
    if n_cells == 1:
        return np.array([0, 1])
    # Pooling the ends is what makes the paper's isotonic fit uniformly consistent.
    low, high = end_cuts(cells.rows_below(data.counts), end_size)
    treated = pool_ends(cells.treated, low, high)
    weight = pool_ends(cells.weight, low, high)
    starts = isotonic_runs(treated, weight)[0][:-1]
    treated = np.add.reduceat(treated, starts)
    weight = np.add.reduceat(weight, starts)
    inner = starts[1:][rises(data, treated, weight)] + (low - 1)  # the low group was one point
    return np.concatenate(([0], inner, [n_cells]))


def level_scores(cells: SortedRows, borders: Ints) -> Floats:
    """Return the treated share between each pair of borders."""
    treated, weight = (np.add.reduceat(v, borders[:-1]) for v in (cells.treated, cells.weight))
    return treated / weight


def refuse_separation(data: EstimationData, cells: SortedRows) -> None:
    """Raise if every treated row lies above every control, which end groups would hide."""
    first_treated = cells.bounds[(cells.treated > 0).argmax()]
    if len(cells.order) - first_treated == np.count_nonzero(data.treated):
        raise separation_error(data)


def separation_error(data: EstimationData) -> OverlapError:
    """Explain that the covariates tell the arms apart."""
    width = len(data.covariates)
    if width >= data.smaller_arm:
        advice = f"There are {width} design columns and an arm of only {data.smaller_arm} rows."
        advice += " Use fewer covariates."
    else:
        advice = "Look for a covariate that defines the treatment or follows from it."
    return OverlapError(
        "The arms must overlap; here the covariates separate them perfectly, so no row has a "
        f"counterpart. {advice}"
    )


@dataclass(frozen=True)
class BlockWeights:
    """Each row's block arm, and tables of the block arms.

    ``weight`` totals the sampling weights. ``target`` is T over its mean, and ``multiplier`` is the
    paper's inverse score, which turns a sampling weight into a matching weight. ``unmatched`` lists
    the rows whose block lacked an arm that the estimand needs. ``trimmed`` blocks have left the
    target population.
    """

    data: EstimationData
    estimand: str
    blocks: Blocks
    block_arms: Ints
    weight: Floats
    target: Floats
    multiplier: Floats
    trimmed: Flags
    unmatched: Ints

    @cached_property
    def score(self) -> Floats:
        """Each block's treated share."""
        return self.weight[:, 1] / self.weight.sum(axis=1)

    @cached_property
    def shares(self) -> Floats:
        """Each block's share of the target population."""
        shares = (self.weight * self.target).sum(axis=1)
        return shares / shares.sum()

    @property
    def weights(self) -> Floats:
        """The matching weights, which sum to the number of rows in each arm."""
        return self.data.weigh(self.per_row(self.multiplier))

    @property
    def row_targets(self) -> Floats:
        """Each row's weight in the target population; they sum to the number of rows."""
        return self.data.weigh(self.per_row(self.target))

    @property
    def block_of_row(self) -> Ints:
        """Each row's block."""
        return self.block_arms // 2

    def per_row(self, table: Floats, chunk: slice = slice(None)) -> Floats:
        """Give each row its block arm's entry, or with one column its block's."""
        return (table if table.shape[1] == 2 else table.repeat(2)).take(self.block_arms[chunk])

    def means(self, values: Floats) -> Floats:
        """Average one variable within block arms."""
        totals = self.data.totals(self.block_arms, self.weight.size, values)
        return ratio(totals.reshape(-1, 2), self.weight)

    def column_means(self, columns: Floats) -> Floats:
        """Average columns within block arms, in the shape (columns, blocks, 2)."""
        return np.array([self.means(column) for column in columns]).reshape(-1, *self.weight.shape)

    @cached_property
    def covariate_means(self) -> Floats:
        """The whitened covariates' means within block arms."""
        return self.column_means(self.data.covariates)


def find_match(data: EstimationData, options: MatchOptions) -> BlockWeights:
    """Sort the rows along the index, and match them within the levels of the isotonic score."""
    index, cells = find_index(data.for_the_index())
    if not options.one_block:
        refuse_separation(data, cells)
    blocks, labels = isotonic_blocks(data, index, cells, options.boundary)
    del cells  # five arrays as long as the data
    match = match_in_blocks(data, blocks, labels, options)
    return with_joined_blocks(match, data.n_rows) if options.one_block else match


def match_in_blocks(
    data: EstimationData, blocks: Blocks, labels: Ints, options: MatchOptions
) -> BlockWeights:
    """Trim, weight each block arm up to the target, and deal with blocks that lack an arm."""
    estimand = ESTIMANDS[options.estimand]
    block_arms = labels  # turned into 2 * block + W in place, which saves a copy
    block_arms *= 2
    block_arms += data.treated
    weight = data.totals(block_arms, 2 * len(blocks.tops)).reshape(-1, 2)
    total = weight.sum(axis=1)
    trimmed = outside_limits(weight[:, 1] / total, total, options.estimand, options.trim)

    needed = estimand.needs_match[::-1]  # an arm is needed if the other's rows need a match
    lacking = ((weight == 0) & needed).any(axis=1) & ~trimmed
    unmatched = (
        np.flatnonzero(lacking.repeat(2).take(block_arms)) if lacking.any() else block_arms[:0]
    )
    if len(unmatched) and options.no_overlap == "raise":
        raise OverlapError(
            f"no_overlap='raise' needs both arms in every block; found {counted(len(unmatched))} "
            f"({len(unmatched) / len(block_arms):.1%}) in a block with one arm. Pass "
            "no_overlap='merge' or 'trim', or choose another estimand."
        )
    if options.no_overlap == "trim":
        trimmed = trimmed | lacking
    match = _weighted(data, options.estimand, blocks, block_arms, weight, trimmed, unmatched)
    if len(unmatched) and options.no_overlap == "merge":
        return with_joined_blocks(match, fewest_rows=1)
    return match


def with_joined_blocks(match: BlockWeights, fewest_rows: int) -> BlockWeights:
    """Join neighbours until each block has so many rows of every arm that the estimand needs."""
    data = match.data
    strata = match.blocks.strata
    trimmed = match.trimmed
    needed = ESTIMANDS[match.estimand].needs_match[::-1]
    rows = np.bincount(match.block_arms, data.counts, match.weight.size).reshape(-1, 2)
    is_parted = (strata[1:] != strata[:-1]) | trimmed[1:] | trimmed[:-1]
    runs = np.append(0, is_parted.cumsum())
    starts = starts_after_joining(rows.astype(float), match.weight, runs, needed * fewest_rows)

    new_block = starts.searchsorted(np.arange(len(rows)), "right") - 1
    block_arms = (2 * new_block[:, None] + np.arange(2)).take(match.block_arms)
    weight = np.add.reduceat(match.weight, starts)
    # An exact stratum that lacks an arm has no neighbour to join.
    trimmed = trimmed[starts] | ((weight == 0) & needed).any(axis=1)
    blocks = match.blocks.joined(starts)
    return _weighted(data, match.estimand, blocks, block_arms, weight, trimmed, match.unmatched)


def _weighted(
    data: EstimationData,
    estimand: str,
    blocks: Blocks,
    block_arms: Ints,
    weight: Floats,
    trimmed: Flags,
    unmatched: Ints,
) -> BlockWeights:
    """Give each block arm the multiplier h(p) / (q * mean(T)).

    p is the block's treated share, q the share of the row's own arm, h the estimand's tilt, and
    T = h(p) + h'(p)(W - p).
    """
    total = weight.sum(axis=1)
    target = ESTIMANDS[estimand].target(weight[:, 1] / total).T * ~trimmed[:, None]
    mass = (weight * target).sum(axis=1, keepdims=True)
    if not mass.any():
        raise OverlapError(
            "Some block must hold both arms; none does. Use fewer covariates or coarser strata."
        )
    scale = total.sum() / mass.sum()
    multiplier = ratio(mass * scale, weight)
    return BlockWeights(
        data, estimand, blocks, block_arms, weight, target * scale, multiplier, trimmed, unmatched
    )


def outside_limits(score: Floats, weight: Floats, estimand: str, trim: Limits) -> Flags:
    """Mark the blocks, or rows, whose score ``trim`` leaves out."""
    if trim is None:
        return np.zeros(len(score), dtype=bool)
    tilt = ESTIMANDS[estimand].tilt(score)
    if isinstance(trim, str):
        outside = _beyond_optimal(score, weight, tilt)
    else:
        # A one-sided estimand gives the other end no weight, so that limit has no use.
        controls, treated = ESTIMANDS[estimand].needs_match
        outside = (score < trim[0] - 1e-12) & (controls >= treated)
        outside |= (score > trim[1] + 1e-12) & (treated >= controls)
    if not tilt[~outside].any():
        raise OverlapError(
            f"trim must leave some of the target population; the scores run from {score.min():.3g} "
            f"to {score.max():.3g}, and none stays. Widen the limits."
        )
    return outside


def _beyond_optimal(score: Floats, weight: Floats, tilt: Floats) -> Flags:
    """Keep the scores that give the least variance (Crump, Hotz, Imbens and Mitnik 2009).

    Over the kept scores, the variance is sum(h^2 / (p (1 - p))) / (sum of h)^2.
    """
    spread = score * (1 - score)
    cost = np.where(tilt > 0, np.inf, 0.0)
    np.divide(tilt, spread, out=cost, where=spread > 0)
    order = np.flatnonzero((tilt > 0) & (spread > 0))
    if not len(order):
        return cost > 0
    order = order[cost[order].argsort()]
    mass = (weight * tilt)[order]
    variance = (mass * cost[order]).cumsum() / mass.cumsum() ** 2
    return cost > cost[order[variance.argmin()]] * (1 + 1e-12)


def starts_after_joining(rows: Floats, weight: Floats, runs: Ints, fewest: Floats) -> Ints:
    """Join the thinnest block to its nearer neighbour until each arm has its ``fewest`` rows.

    Only neighbours with the same number in ``runs`` can join. Return the first old block of
    each new one.
    """
    is_first = np.concatenate(([True], runs[1:] != runs[:-1]))
    firsts = is_first.nonzero()[0]
    ends = np.append(firsts[1:], len(runs))
    # A run with too few rows for two blocks ends as one, and a run with no thin block as it is.
    can_part = (np.add.reduceat(rows, firsts) >= 2 * fewest).all(axis=1)
    has_thin = np.logical_or.reduceat((rows < fewest).any(axis=1), firsts)
    stays = is_first | (~has_thin).repeat(ends - firsts)
    for run in np.flatnonzero(can_part & has_thin).tolist():
        own = slice(firsts[run], ends[run])
        starts = _joined_in_a_run(rows[own].tolist(), weight[own].tolist(), fewest.tolist())
        stays[own][starts] = True
    return stays.nonzero()[0]


def _joined_in_a_run(
    rows: list[list[float]], weight: list[list[float]], fewest: list[float]
) -> list[int]:
    """Return the starts after joining, in one run. For its few blocks, lists beat arrays."""

    def supply(block: int) -> float:
        """Count the rows of the block's thinner arm, if that has too few."""
        controls, treated = rows[block]
        return min(
            controls if controls < fewest[0] else math.inf,
            treated if treated < fewest[1] else math.inf,
        )

    def step_below(block: int) -> float:
        """Return the rise in the score from the block before."""
        if block in (0, len(rows)):
            return math.inf
        lower, upper = weight[block - 1 : block + 1]
        return abs(upper[1] / sum(upper) - lower[1] / sum(lower))

    starts = list(range(len(rows)))
    supplies = [supply(block) for block in starts]
    while len(starts) > 1 and (least := min(supplies)) < math.inf:
        # Of equally thin blocks, take the one nearest to a neighbour: no end comes first.
        thinnest = [block for block, count in enumerate(supplies) if count == least]
        thin = min(thinnest, key=lambda block: min(step_below(block), step_below(block + 1)))
        upper = thin + 1 if step_below(thin + 1) < step_below(thin) else thin
        for table in (rows, weight):
            controls, treated = table.pop(upper)
            table[upper - 1][0] += controls
            table[upper - 1][1] += treated
        del starts[upper], supplies[upper]
        supplies[upper - 1] = supply(upper - 1)
    return starts
