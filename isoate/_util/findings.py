"""Remarks that travel with a fit, and the wording helpers that all messages share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np

from isoate.exceptions import (
    BalanceWarning,
    IsoateWarning,
    SpecificationWarning,
    _BalanceAndSpecificationWarning,
)


@dataclass(frozen=True, eq=False)
class Note:
    """A line of the summary. With a category it is a warning too.

    ``cause`` is a column and the first row that holds a suspect value. Notes with the same
    cause are equal, so that dropping repeats leaves one warning for it.
    """

    text: str
    category: type[IsoateWarning] | None = None
    cause: tuple[str, int] | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Note) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[object, ...]:
        return self.cause or (self.text, self.category)

    def advising(self, advice: Mapping[str, str]) -> "Note":
        """Where a remedy does not apply, put another in place of it and of all that follows."""
        for old, new in advice.items():
            if old in self.text:
                return replace(self, text=self.text.partition(old)[0] + new)
        return self

    def __str__(self) -> str:
        return f"{self.category.__name__}: {self.text}" if self.category else self.text


def users_frame() -> tuple[FrameType | None, int]:
    """Return the first frame outside isoate, and its stack level as the caller counts it."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "isoate":
        level, frame = level + 1, frame.f_back
    return frame, level


def announce(notes: Iterable[Note]) -> None:
    """Give each note that is a warning, pointed at the user's line."""
    _, level = users_frame()
    for note in notes:
        if note.category:
            warnings.warn(note.text, note.category, stacklevel=level)


def shown(value: Any) -> str:
    """Quote a value as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    text = repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def listed(values: Iterable[Any], most: int = 6, quote: bool = True) -> str:
    """List some values, and count the rest."""
    items = list(values)
    text = ", ".join(shown(item) if quote else str(item) for item in items[:most])
    return text + (f" and {len(items) - most:,} more" if len(items) > most else "")


def counted(count: int | np.integer, noun: str = "row") -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(word: Any, candidates: Iterable[Any]) -> list[str]:
    """Find the candidates that a word may be a misspelling of."""
    typed = str(word).strip().casefold()
    folded = {str(name): str(name).strip().casefold() for name in candidates}
    likeness = {
        name: difflib.SequenceMatcher(None, typed, text).ratio()
        for name, text in folded.items()
        if _is_near(typed, text)
    }
    return sorted(likeness, key=lambda n: (not folded[n].startswith(typed), -likeness[n]))[:3]


def suggestion(word: Any, candidates: Iterable[Any]) -> str:
    """Ask whether the nearest candidate was meant; empty if none is near."""
    close = nearest(word, candidates)
    return f" Did you mean {close[0]!r}?" if close else ""


def _is_near(typed: str, name: str) -> bool:
    """Accept other punctuation, the start or one word of a name, another ending, or a slip."""
    words = re.split(r"[\W_]+", name)
    typed, name = re.sub(r"[\W_]+", "", typed), "".join(words)
    if not typed or not name:
        return False
    if typed == name or (len(typed) >= 3 and (name.startswith(typed) or typed in words)):
        return True
    if _shared_start(typed, name) >= 4:
        return difflib.SequenceMatcher(None, typed, name).ratio() >= 0.7
    if len(typed) == len(name) <= 3 and sorted(typed) != sorted(name):
        return False  # one other letter makes a short word another word
    return _within_slips(typed, name, 1 if min(len(typed), len(name)) < 7 else 2)


def _shared_start(first: str, second: str) -> int:
    differing = (at for at, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differing, min(len(first), len(second)))


def _within_slips(first: str, second: str, slips: int) -> bool:
    """Tell whether so many added, lost, changed or swapped letters turn one into the other."""
    if first == second or not slips:
        return first == second
    start = _shared_start(first, second)
    first, second = first[start:], second[start:]
    skips = [(1, 0), (0, 1), (1, 1)] + ([(2, 2)] if first[:2] == second[:2][::-1] else [])
    return any(_within_slips(first[a:], second[b:], slips - 1) for a, b in skips)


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
