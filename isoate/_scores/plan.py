"""The choices that define a match."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from isoate._scores.ends import check_boundary
from isoate._scores.estimands import ESTIMANDS
from isoate._util.notes import shown
from isoate._util.options import check_between, check_choice, check_flag
from isoate._util.types import Boundary, Default
from isoate.exceptions import OptionError

NO_OVERLAP = ("merge", "trim", "raise")
Limits = str | tuple[float, float] | None
"""The scores that stay in the target population: ``"optimal"``, or the lowest and highest."""


@dataclass(frozen=True)
class Plan:
    """Checked options. ``adjust`` and ``flexible`` also say how an outcome is to be fitted."""

    estimand: str = "ate"
    boundary: Boundary = "paper"
    no_overlap: str = "merge"
    trim: Limits = None
    adjust: bool = False
    flexible: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Plan":
        """Check a user's options."""
        flexible, boundary = check_flag("flexible", options["flexible"]), options["boundary"]
        return cls(
            check_choice("estimand", options["estimand"], ESTIMANDS),
            "smaller-arm"
            if flexible and isinstance(boundary, Default)
            else check_boundary(boundary),
            check_choice("no_overlap", options["no_overlap"], NO_OVERLAP),
            check_trim(options["trim"]),
            options["adjust"],
            flexible,
        )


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
