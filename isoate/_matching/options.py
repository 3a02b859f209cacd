"""The choices that define a match: the estimand, the trimming and the size of the end groups."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from isoate._data.sample import EstimationData
from isoate._paper.blocks import paper_end_size
from isoate._util.arrays import Flags, Floats
from isoate._util.findings import Finding, shown
from isoate._util.options import check_between, check_choice, check_count, check_flag
from isoate._util.types import Boundary
from isoate.exceptions import OptionError

EstimandName = Literal["ate", "att", "atc", "ato"]


@dataclass(frozen=True)
class Estimand:
    """The mean effect weighted by a tilt h(p) (Li, Morgan and Zaslavsky 2018); h' is ``slope``."""

    population: str
    tilt: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]

    def target(self, score: Floats) -> Floats:
        """Return T = h(p) + h'(p)(W - p), for a control and then for a treated row."""
        tilt = self.tilt(score)
        slope = self.slope(score)
        return np.array([tilt - slope * score, tilt + slope * (1 - score)])

    @property
    def needs_match(self) -> Flags:
        """Whether a control with no treated counterpart is in the target, and the reverse."""
        return self.tilt(np.array([0.0, 1.0])) > 0


ESTIMANDS = {
    "ate": Estimand("the whole population", np.ones_like, np.zeros_like),
    "att": Estimand("the treated", lambda p: p, np.ones_like),
    "atc": Estimand("the controls", lambda p: 1 - p, lambda p: -np.ones_like(p)),
    "ato": Estimand("the overlap population", lambda p: p * (1 - p), lambda p: 1 - 2 * p),
}


NO_OVERLAP = ("merge", "trim", "raise")
Limits = str | tuple[float, float] | None
"""The scores that stay in the target population: ``"optimal"``, or the lowest and highest."""


@dataclass(frozen=True)
class MatchOptions:
    """Checked options. ``adjust`` and ``flexible`` say what follows the paper's match.

    With ``one_block``, each exact stratum is a single block, even if the index separates the arms.
    """

    estimand: str = "ate"
    boundary: Boundary = "paper"
    no_overlap: str = "merge"
    trim: Limits = None
    adjust: bool = False
    flexible: bool = False
    one_block: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "MatchOptions":
        """Check a user's options."""
        return cls(
            check_choice("estimand", given["estimand"], ESTIMANDS),
            check_boundary(given["boundary"]),
            check_choice("no_overlap", given["no_overlap"], NO_OVERLAP),
            check_trim(given["trim"]),
            given["adjust"],
            check_flag("flexible", given["flexible"]),
        )


def may_trim(given: Mapping[str, Any]) -> bool:
    """Tell whether a model's options let rows leave the population for lack of overlap."""
    return given.get("trim") is not None or given.get("no_overlap") == "trim"


def check_trim(trim: Any) -> Limits:
    """Read a threshold, a pair of limits, or the name of the rule."""
    if trim is None or isinstance(trim, str):
        return trim if trim is None else check_choice("trim", trim, ("optimal",))
    if not hasattr(trim, "__len__"):
        return check_between("trim", trim, 0, 0.5), 1 - float(trim)
    is_pair = len(trim) == 2 and all(isinstance(each, Real) for each in trim)
    if not is_pair or not 0 <= trim[0] < trim[1] <= 1:
        raise OptionError(
            f"trim as a pair is the lowest and the highest score to keep, such as (0.05, 0.9); "
            f"found {shown(trim)}."
        )
    return float(trim[0]), float(trim[1])


PAPER_POWERS = ((2, 3), (7, 12), (17, 24), (1, 3), (7, 8))
"""The powers of N that the paper tries as end sizes; it recommends the first."""


def check_boundary(boundary: Any) -> Any:
    """Return a rule's name, a whole number or a function."""
    if isinstance(boundary, str):
        return check_choice("boundary", boundary, ("paper", "smaller-arm"))
    return boundary if callable(boundary) else check_count("boundary", boundary, 0)


def end_sizes(boundary: Boundary, data: EstimationData) -> tuple[int, int]:
    """Return the rows in each end group as requested, and capped at half the sample."""
    requested = requested_size(boundary, data.n_rows, data.smaller_arm)
    return requested, min(requested, data.n_rows // 2)


def capped_notes(boundary: Boundary, data: EstimationData) -> list[Finding]:
    """Say so if the end groups are smaller than was asked."""
    requested, size = end_sizes(boundary, data)
    text = (
        f"boundary asks for end groups of {requested:,} rows; they are capped at half the "
        f"sample, {size:,}."
    )
    return [Finding(text)] if requested > size else []


def requested_size(boundary: Boundary, n_rows: int, smaller_arm: int) -> int:
    """Return the rows that a rule asks for in each end group."""
    if isinstance(boundary, str):
        return paper_end_size(n_rows if boundary == "paper" else 2 * smaller_arm)
    if not callable(boundary):
        return boundary
    size = boundary(n_rows)
    if not isinstance(size, int | float | np.integer | np.floating) or not 0 <= size < np.inf:
        raise OptionError(
            f"The function given as boundary must return a number of rows; for N = {n_rows:,} "
            f"it returned {shown(size)}."
        )
    return int(size * (1 + 1e-12))
