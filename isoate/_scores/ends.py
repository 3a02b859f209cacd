"""The size of the two end groups, and where they are cut."""

from typing import Any

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._util.arrays import Ints
from isoate._util.notes import Note, shown
from isoate._util.options import check_choice, check_count
from isoate._util.types import Boundary
from isoate.exceptions import OptionError

PAPER_POWERS = ((2, 3), (7, 12), (17, 24), (1, 3), (7, 8))
"""The powers of N that the paper tries as end sizes; it recommends the first."""


def check_boundary(boundary: Any) -> Any:
    """Return a rule's name, a whole number or a function."""
    if isinstance(boundary, str):
        return check_choice("boundary", boundary, ("paper", "smaller-arm"))
    return boundary if callable(boundary) else check_count("boundary", boundary, 0)


def floor_power(base: int, numerator: int, denominator: int) -> int:
    """Round a power down exactly; in floating point 1000 ** (2 / 3) is below 100."""
    root = round(base ** (numerator / denominator))
    return root if root**denominator <= base**numerator else root - 1


def end_sizes(boundary: Boundary, cohort: Cohort) -> tuple[int, int]:
    """Return the rows in each end group as requested, and capped at half the sample."""
    requested = _requested_size(boundary, cohort.n_rows, cohort.smaller_arm)
    return requested, min(requested, cohort.n_rows // 2)


def capped_notes(boundary: Boundary, cohort: Cohort) -> list[Note]:
    """Say so if the end groups are smaller than was asked."""
    requested, size = end_sizes(boundary, cohort)
    text = (
        f"boundary asks for end groups of {requested:,} rows; they are capped at half the "
        f"sample, {size:,}."
    )
    return [Note(text)] if requested > size else []


def _requested_size(boundary: Boundary, n_rows: int, smaller_arm: int) -> int:
    if isinstance(boundary, str):
        return floor_power(n_rows if boundary == "paper" else 2 * smaller_arm, 2, 3)
    if not callable(boundary):
        return boundary
    size = boundary(n_rows)
    if not isinstance(size, int | float | np.integer | np.floating) or not 0 <= size < np.inf:
        raise OptionError(
            f"The function given as boundary must return a number of rows; for N = {n_rows:,} "
            f"it returned {shown(size)}."
        )
    return int(size * (1 + 1e-12))


def end_cuts(rows_below: Ints, end_size: int) -> tuple[int, int]:
    """Return the borders that close the low group and open the high one.

    Each is the inner border nearest to ``end_size`` rows from its end. Of two equally
    near, the one that makes the larger group wins.
    """
    last = len(rows_below) - 2

    def nearest(goal: int, prefer_above: bool) -> int:
        above = min(max(int(rows_below.searchsorted(goal)), 1), last)
        below = max(above - 1, 1)
        lead = abs(rows_below[below] - goal) - abs(rows_below[above] - goal)
        return above if lead > 0 or (lead == 0 and prefer_above) else below

    low, high = nearest(end_size, True), nearest(rows_below[-1] - end_size, False)
    return min(low, high), max(low, high)
