"""A match: rows in blocks, and the weights that follow. It knows no outcome.

A side is one arm of one block. Tables of sides have a row for each block, and the columns
control and treated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isoate._scores.blocks import Blocks
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._scores.overlap import joined, outside_limits
from isoate._scores.plan import Plan
from isoate._scores.tilt import tilted
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate._util.notes import counted
from isoate.exceptions import OverlapError


@dataclass(frozen=True)
class Match:
    """Each row's side, and tables of the sides.

    ``target`` is T over its mean, and ``multiplier`` is the paper's inverse score, which turns
    a sampling weight into a matching weight. ``unmatched`` lists the rows whose block lacked
    an arm that the estimand needs. ``trimmed`` blocks have left the target population.
    If the match ``balances``, its weights are tilted within blocks.
    """

    cohort: Cohort
    blocks: Blocks
    sides: Ints
    weight: Floats
    target: Floats
    multiplier: Floats
    trimmed: Flags
    unmatched: Ints
    balances: bool = False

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
        return self._balanced_weights if self.balances else self._block_weights

    @cached_property
    def gentle_weights(self) -> Floats:
        """The weights, tilted only as far as is worth its variance. A regression does the rest."""
        return self._tilted(None)

    @property
    def _block_weights(self) -> Floats:
        return self.cohort.weigh(self.per_row(self.multiplier))

    @cached_property
    def _balanced_weights(self) -> Floats:
        return self._tilted(self.cohort.n_balanced[0])

    def _tilted(self, n_first: int | None) -> Floats:
        cohort = self.cohort
        columns = cohort.covariates[: cohort.n_balanced[1]]
        return tilted(
            self._block_weights, cohort.treated, self.sides, columns, self.row_targets, n_first
        )

    @property
    def row_targets(self) -> Floats:
        """Each row's weight in the target population; they sum to the number of rows."""
        return self.cohort.weigh(self.per_row(self.target))

    def per_row(self, table: Floats, piece: slice = slice(None)) -> Floats:
        """Give each row its side's entry, or with one column its block's."""
        return (table if table.shape[1] == 2 else table.repeat(2)).take(self.sides[piece])

    def means(self, values: Floats) -> Floats:
        """Average one variable within sides."""
        totals = self.cohort.totals(self.sides, self.weight.size, values)
        return ratio(totals.reshape(-1, 2), self.weight)

    def column_means(self, columns: Floats) -> Floats:
        """Average columns within sides, in the shape (columns, blocks, 2)."""
        return np.array([self.means(column) for column in columns])

    @cached_property
    def covariate_means(self) -> Floats:
        """The whitened covariates' means within sides."""
        return self.column_means(self.cohort.covariates)


def match_in_blocks(cohort: Cohort, blocks: Blocks, labels: Ints, plan: Plan) -> Match:
    """Trim, deal with blocks that lack an arm, and weight each side up to the target."""
    estimand, sides = ESTIMANDS[plan.estimand], labels
    sides *= 2
    sides += cohort.treated
    weight = cohort.totals(sides, 2 * len(blocks.tops)).reshape(-1, 2)
    total = weight.sum(axis=1)
    trimmed = outside_limits(weight[:, 1] / total, total, plan.estimand, plan.trim)

    needed = estimand.needs_match[::-1]
    lacking = ((weight == 0) & needed).any(axis=1) & ~trimmed
    unmatched = np.flatnonzero(lacking.repeat(2).take(sides)) if lacking.any() else sides[:0]
    if len(unmatched) and plan.no_overlap == "raise":
        raise OverlapError(
            f"no_overlap='raise' needs both arms in every block; found {counted(len(unmatched))} "
            f"({len(unmatched) / len(sides):.1%}) in a block with one arm. Pass "
            "no_overlap='merge' or 'trim', or choose another estimand."
        )
    if plan.no_overlap == "trim":
        trimmed = trimmed | lacking
    if plan.flexible or (len(unmatched) and plan.no_overlap == "merge"):
        rows = np.bincount(sides, cohort.counts, weight.size).reshape(-1, 2).astype(float)
        fewest = needed * (round(cohort.smaller_arm ** (1 / 3)) if plan.flexible else 1)
        parted = (blocks.strata[1:] != blocks.strata[:-1]) | trimmed[1:] | trimmed[:-1]
        starts = joined(rows, weight, np.append(0, parted.cumsum()), fewest)
        block_of = starts.searchsorted(np.arange(len(weight)), "right") - 1
        sides = (2 * block_of[:, None] + np.arange(2)).take(sides)
        blocks, weight = blocks.joined(starts), np.add.reduceat(weight, starts)
        # An exact stratum that lacks an arm has no neighbour to join.
        trimmed = trimmed[starts] | ((weight == 0) & needed).any(axis=1)

    total = weight.sum(axis=1)
    target = estimand.target(weight[:, 1] / total).T * ~trimmed[:, None]
    mass = (weight * target).sum(axis=1, keepdims=True)
    if not mass.any():
        raise OverlapError(
            "Some block must hold both arms; none does. Use fewer covariates or coarser strata."
        )
    scale = total.sum() / mass.sum()
    multiplier = ratio(mass * scale, weight)
    return Match(
        cohort, blocks, sides, weight, target * scale, multiplier, trimmed, unmatched, plan.flexible
    )
