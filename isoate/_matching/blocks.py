"""Run the paper's match under the user's options, and deal with blocks that lack an arm."""

from collections.abc import Iterator

import numpy as np

from isoate._data.sample import EstimationData
from isoate._matching.joining import starts_after_joining
from isoate._matching.options import ESTIMANDS, MatchOptions, end_sizes
from isoate._matching.strata import index_with_strata, levels_by_stratum
from isoate._matching.trimming import outside_limits
from isoate._paper.blocks import Blocks, score_levels
from isoate._paper.cells import SortedRows
from isoate._paper.index import TIE_TOLERANCE, Index, find_index
from isoate._paper.weights import BlockWeights, block_weights
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import counted
from isoate._util.types import Boundary
from isoate.exceptions import OverlapError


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


def find_match(data: EstimationData, options: MatchOptions) -> BlockWeights:
    """Sort the rows along the index, and match them within the levels of the isotonic score."""
    on_index = data.for_the_index()
    is_absorbed = data.absorbs_strata and data.score is None and len(data.covariates)
    index, cells = index_with_strata(on_index) if is_absorbed else find_index(on_index)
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
    """Join neighbours until each block has ``fewest_rows`` of every arm that the estimand needs."""
    data = match.data
    strata = match.blocks.strata
    trimmed = match.trimmed
    needed = ESTIMANDS[match.estimand].needs_match[::-1]
    rows = np.bincount(match.block_arms, data.counts, match.weight.size).reshape(-1, 2)
    cannot_join = (strata[1:] != strata[:-1]) | trimmed[1:] | trimmed[:-1]
    runs = np.append(0, cannot_join.cumsum())
    starts = starts_after_joining(rows.astype(float), match.weight, runs, needed * fewest_rows)

    new_block = starts.searchsorted(np.arange(len(rows)), "right") - 1
    block_arms = (2 * new_block[:, None] + np.arange(2)).take(match.block_arms)
    weight = np.add.reduceat(match.weight, starts)
    # An exact stratum that lacks an arm has no neighbour to join.
    trimmed = trimmed[starts] | ((weight == 0) & needed).any(axis=1)
    blocks = Blocks(
        np.maximum.reduceat(match.blocks.tops, starts), strata[starts], match.blocks.index
    )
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
    """Weight each block arm up to the estimand's population, less the ``trimmed`` blocks."""
    target = ESTIMANDS[estimand].target(weight[:, 1] / weight.sum(axis=1)).T * ~trimmed[:, None]
    if not (weight * target).any():
        raise OverlapError(
            "Some block must hold both arms; none does. Use fewer covariates or coarser strata."
        )
    target, multiplier = block_weights(weight, target)
    return BlockWeights(
        data, estimand, blocks, block_arms, weight, target, multiplier, trimmed, unmatched
    )
