"""The levels of the UC-isotonic score, and what becomes of a level with one arm."""

from dataclasses import dataclass

import numpy as np

from isoate._estimation.cells import Cells, isotonic_runs
from isoate._estimation.ends import end_cuts
from isoate._estimation.problem import IN_TARGET, Problem
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.notes import counted
from isoate.exceptions import OverlapError

NO_OVERLAP = ("merge", "trim", "raise")


@dataclass(frozen=True)
class Blocks:
    """Runs of cells, between ``borders``.

    ``trimmed`` marks blocks that left the target population. ``unmatched`` lists the rows
    of blocks that lacked an arm which the estimand needs.
    """

    borders: Ints
    trimmed: Flags
    unmatched: Ints


def pool_ends(values: Floats, low: int, high: int) -> Floats:
    """Sum the cells below ``low`` into one point, and those from ``high`` into another."""
    return np.concatenate(([values[:low].sum()], values[low:high], [values[high:].sum()]))


def score_levels(problem: Problem, cells: Cells, end_size: int) -> Ints:
    """Return the borders between the strictly increasing levels of the score."""
    n_cells = len(cells.weight)
    if n_cells == 1:
        return np.array([0, 1])
    low, high = end_cuts(cells.rows_below(problem.counts), end_size)
    treated, weight = (pool_ends(cells.treated, low, high), pool_ends(cells.weight, low, high))
    starts = isotonic_runs(treated, weight)[0][:-1]
    # SciPy's running means split equal levels by rounding; cross products of counts do not.
    treated, weight = np.add.reduceat(treated, starts), np.add.reduceat(weight, starts)
    margin = 1.0 if problem.whole_weights else 1 + 1e-12
    rises = treated[1:] * weight[:-1] > treated[:-1] * weight[1:] * margin
    return np.concatenate(([0], starts[1:][rises] + (low - 1), [n_cells]))


def refuse_separation(problem: Problem, cells: Cells) -> None:
    """Raise if every treated row lies above every control, which end groups would hide."""
    first_treated = cells.bounds[(cells.treated > 0).argmax()]
    if len(cells.order) - first_treated == np.count_nonzero(problem.treated):
        raise separation_error(problem)


def separation_error(problem: Problem) -> OverlapError:
    """Explain that the covariates tell the arms apart."""
    width = len(problem.covariates)
    if width >= problem.smaller_arm:
        advice = f"There are {width} design columns and an arm of only {problem.smaller_arm} rows."
        advice += " Use fewer covariates."
    else:
        advice = "Look for a covariate that defines the treatment or follows from it."
    return OverlapError(
        "The arms must overlap; here the covariates separate them perfectly, so no row has a "
        f"counterpart. {advice}"
    )


def resolve_overlap(
    problem: Problem, cells: Cells, borders: Ints, estimand: str, no_overlap: str
) -> Blocks:
    """Merge, trim or refuse a first block without treated rows or a last without controls."""
    first = cells.order[: cells.bounds[borders[1]]]
    last = cells.order[cells.bounds[borders[-2]] :]
    controls_count, treated_count = IN_TARGET[estimand]
    lacks_treated = controls_count and not problem.treated.take(first).any()
    lacks_controls = treated_count and bool(problem.treated.take(last).all())
    unmatched = np.concatenate(
        (first[: len(first) * lacks_treated], last[: len(last) * lacks_controls])
    )
    if len(unmatched) and no_overlap == "raise":
        raise OverlapError(
            f"no_overlap='raise' needs both arms in every block; found {counted(len(unmatched))} "
            f"({len(unmatched) / len(cells.order):.1%}) in a block with one arm. Pass "
            "no_overlap='merge' or 'trim', or choose another estimand."
        )
    if len(unmatched) and no_overlap == "merge":
        borders = np.delete(borders, [1] * lacks_treated + [len(borders) - 2] * lacks_controls)
    trimmed = np.zeros(len(borders) - 1, dtype=bool)
    if len(unmatched) and no_overlap == "trim":
        trimmed[0], trimmed[-1] = lacks_treated, lacks_controls
    return Blocks(borders, trimmed, unmatched)
