"""Remarks that travel with a fit, and the wording helpers that all messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

from isoate.exceptions import IsoateWarning


@dataclass(frozen=True)
class Note:
    """A line of the summary. With a category it is a warning too."""

    text: str
    category: type[IsoateWarning] | None = None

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
    folded = {str(name).strip().casefold(): str(name) for name in candidates}
    typed = str(word).strip().casefold()
    close = difflib.get_close_matches(typed, folded, n=3, cutoff=0.5)
    return [folded[name] for name in sorted(close, key=lambda name: not name.startswith(typed))]


def suggestion(word: Any, candidates: Iterable[Any]) -> str:
    """Ask whether the nearest candidate was meant; empty if none is near."""
    close = nearest(word, candidates)
    return f" Did you mean {close[0]!r}?" if close else ""
