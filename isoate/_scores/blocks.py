"""The levels of the UC-isotonic score."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from isoate._scores.cells import Cells, isotonic_runs, sort_into_cells
from isoate._scores.cohort import Cohort
from isoate._scores.ends import end_cuts, end_sizes
from isoate._scores.index import TIE_TOLERANCE, Index
from isoate._util.arrays import Floats, Ints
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
    cohort: Cohort, index: Index, cells: Cells, boundary: Boundary
) -> tuple[Blocks, Ints]:
    """Return the levels of the score in each exact stratum, and each row's block."""
    refuse_separation(cohort, cells)
    if cohort.exact is None:
        tops, labels = _levels(cohort, cells, boundary)
        return Blocks(tops, np.zeros(len(tops), dtype=np.intp), index), labels
    labels, all_tops, strata = np.empty(len(cohort.exact), dtype=np.intp), [], list[int]()
    for stratum, rows in rows_by_stratum(cohort.exact):
        assert not isinstance(rows, slice)
        own = cohort.take(rows)
        tops, within = _levels(
            own, sort_into_cells(own, cells.index[rows], TIE_TOLERANCE), boundary
        )
        labels[rows] = within + len(strata)
        all_tops.append(tops)
        strata += [stratum] * len(tops)
    return Blocks(np.concatenate(all_tops), np.array(strata), index), labels


def rows_by_stratum(exact: Ints | None) -> Iterator[tuple[int, Ints | slice]]:
    """Yield each exact stratum that has rows, with their positions."""
    if exact is None:
        yield 0, slice(None)
    elif len(exact):
        order = exact.argsort(kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(exact[order])) + 1):
            yield int(exact[rows[0]]), rows


def _levels(cohort: Cohort, cells: Cells, boundary: Boundary) -> tuple[Floats, Ints]:
    borders = score_levels(cohort, cells, end_sizes(boundary, cohort)[1])
    return cells.highest(borders), cells.spread(borders, np.arange(len(borders) - 1))


def pool_ends(values: Floats, low: int, high: int) -> Floats:
    """Sum the cells below ``low`` into one point, and those from ``high`` into another."""
    return np.concatenate(([values[:low].sum()], values[low:high], [values[high:].sum()]))


def score_levels(cohort: Cohort, cells: Cells, end_size: int) -> Ints:
    """Return the borders between the strictly increasing levels of the score."""
    n_cells = len(cells.weight)
    if n_cells == 1:
        return np.array([0, 1])
    low, high = end_cuts(cells.rows_below(cohort.counts), end_size)
    treated, weight = (pool_ends(cells.treated, low, high), pool_ends(cells.weight, low, high))
    starts = isotonic_runs(treated, weight)[0][:-1]
    # SciPy's running means split equal levels by rounding; cross products of counts do not.
    treated, weight = np.add.reduceat(treated, starts), np.add.reduceat(weight, starts)
    margin = 1.0 if cohort.whole_weights else 1 + 1e-12
    rises = treated[1:] * weight[:-1] > treated[:-1] * weight[1:] * margin
    return np.concatenate(([0], starts[1:][rises] + (low - 1), [n_cells]))


def level_scores(cells: Cells, borders: Ints) -> Floats:
    """Return the treated share between each pair of borders."""
    treated, weight = (np.add.reduceat(v, borders[:-1]) for v in (cells.treated, cells.weight))
    return treated / weight


def refuse_separation(cohort: Cohort, cells: Cells) -> None:
    """Raise if every treated row lies above every control, which end groups would hide."""
    first_treated = cells.bounds[(cells.treated > 0).argmax()]
    if len(cells.order) - first_treated == np.count_nonzero(cohort.treated):
        raise separation_error(cohort)


def separation_error(cohort: Cohort) -> OverlapError:
    """Explain that the covariates tell the arms apart."""
    width = len(cohort.covariates)
    if width >= cohort.smaller_arm:
        advice = f"There are {width} design columns and an arm of only {cohort.smaller_arm} rows."
        advice += " Use fewer covariates."
    else:
        advice = "Look for a covariate that defines the treatment or follows from it."
    return OverlapError(
        "The arms must overlap; here the covariates separate them perfectly, so no row has a "
        f"counterpart. {advice}"
    )
