"""What checks find, and the rule that one cause gives one warning."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from isoate._util.notes import Note
from isoate.exceptions import (
    BalanceWarning,
    IsoateWarning,
    SpecificationWarning,
    _BalanceAndSpecificationWarning,
)


@dataclass(frozen=True)
class Finding:
    """Something that a check saw. Without a category it is a plain note.

    Beside one that ``explains_bias``, imbalance is a symptom, and gets no warning of its own.
    """

    text: str
    category: type[IsoateWarning] | None = None
    remedy: str = ""
    explains_bias: bool = False

    @property
    def cause(self) -> object:
        """Findings with the same cause make one warning."""
        return BalanceWarning if self.category is SpecificationWarning else self.category or self


def as_notes(findings: Iterable[Finding]) -> list[Note]:
    """Join the findings of each cause, and end with the first one's remedy."""
    by_cause: dict[object, list[Finding]] = {}
    for finding in findings:
        by_cause.setdefault(finding.cause, []).append(finding)
    if any(each.explains_bias for same in by_cause.values() for each in same):
        symptoms = [Finding(each.text) for each in by_cause.pop(BalanceWarning, [])]
        by_cause |= {BalanceWarning: symptoms} if symptoms else {}
    notes = []
    for first, *others in by_cause.values():
        is_mixed = any(each.category is not first.category for each in others)
        remedy = next((each.remedy for each in (first, *others) if each.remedy), "")
        text = " ".join([first.text, *(each.text for each in others), remedy]).strip()
        notes.append(Note(text, _BalanceAndSpecificationWarning if is_mixed else first.category))
    return notes


def guarded(name: str, check: Callable[[], list[Finding]]) -> list[Finding]:
    """Run a check; one that cannot be computed says so and leaves the fit alone."""
    try:
        return check()
    except (np.linalg.LinAlgError, ValueError, ArithmeticError, MemoryError) as error:
        return [Finding(f"The {name} check could not be computed: {error}")]
