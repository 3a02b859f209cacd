"""Findings that travel with a fit, and the wording helpers that all messages share."""

import difflib
import inspect
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np

from isoate.exceptions import (
    BalanceWarning,
    IsoateError,
    IsoateWarning,
    SpecificationWarning,
    _BalanceAndSpecificationWarning,
)

ON_SCREEN = "on the screen only"
"""The ``brief`` of a note on the workings, which a journal's table leaves out."""
_LEAST_LIKENESS = 0.7  # below it, difflib offers unrelated short names


@dataclass(frozen=True, eq=False)
class Finding:
    """Something that a fit found in its data: a note of the summary, or a warning.

    Attributes
    ----------
    cause, remedy : str
        What was found, and what to do about it.
    kind : type, optional
        The class of the warning. Without one, the finding is a note.
    explains_bias : bool
        Whether any imbalance follows from this finding, and so needs no warning of its own.
    row : (str, int), optional
        A column, and the first row that holds a suspect value in it. Findings with the same
        ``row`` are equal, so that one value gets one warning.
    brief : str
        A clause for a table's note, in place of the cause's first sentence.
    anonymous : str
        The cause without the labels and values that it quotes, for tables and for sharing.
    code, subject
        What the finding is, and the variables or arms that it is about. A finding whose sentence
        holds figures has them, so that it is recognised on other rows; see `identity`.
    """

    cause: str
    kind: type[IsoateWarning] | None = None
    remedy: str = ""
    explains_bias: bool = False
    row: tuple[str, int] | None = None
    brief: str = ""
    anonymous: str = ""
    code: str = ""
    subject: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finding) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return f"{self.kind.__name__}: {self.text}" if self.kind else self.text

    @property
    def _key(self) -> tuple[object, ...]:
        return self.row or (self.text, self.kind)

    @property
    def identity(self) -> tuple[object, ...]:
        """What two findings share if they differ only in their figures, or in their row."""
        if self.row:
            return self.kind, self.row[0]
        return self.kind, self.code or self.cause, self.subject

    @property
    def text(self) -> str:
        """The cause, and then the remedy."""
        return f"{self.cause} {self.remedy}" if self.remedy else self.cause

    @property
    def clause(self) -> str:
        """The fact and its size, for a table's note: by default, the cause's first sentence."""
        if self.brief:
            return self.brief
        sentence = re.split(r"\.(?: |$)", self.anonymous or self.cause)[0]
        return sentence[:1].lower() + sentence[1:] if sentence[1:2].islower() else sentence

    @property
    def printed(self) -> str:
        """The note for a paper: without its class, and without advice on what to type next."""
        text = self.cause.replace("N^(2/3)", "N to the power 2/3").replace("z = -", "z = \u2212")
        return f"Warning: {text}" if self.kind else text

    def about(self, where: str) -> "Finding":
        """Say which part of a study the finding is about."""
        anonymous = self.anonymous and f"{where}: {self.anonymous}"
        cause = f"{where}: {self.cause}"
        return replace(self, cause=cause, anonymous=anonymous, subject=(where, *self.subject))

    def followed_by(self, sentence: str) -> "Finding":
        """Add to the cause."""
        return replace(self, cause=f"{self.cause} {sentence}")

    def as_note(self) -> "Finding":
        """Keep the cause, with no warning."""
        return replace(self, kind=None, remedy="")

    def with_remedy_from(self, remedies: Mapping[str, str]) -> "Finding":
        """Replace a remedy that does not apply."""
        return replace(self, remedy=remedies.get(self.remedy, self.remedy))


def as_warnings(findings: Iterable[Finding]) -> list[IsoateWarning]:
    """Return the findings that are warnings, as instances of their kinds."""
    found = []
    for each in findings:
        if each.kind:
            warning = each.kind(each.text)
            warning.cause = each.cause
            warning.remedy = each.remedy
            found.append(warning)
    return found


def one_per_kind(findings: Iterable[Finding]) -> list[Finding]:
    """Join the warnings of each kind into one, with the first one's remedy.

    A wrong specification shows as imbalance, so those two kinds are joined too. Causes past the
    first two become notes, so that a warning stays short enough to be read.
    """
    by_kind: dict[object, list[Finding]] = {}
    for each in findings:
        key = BalanceWarning if each.kind is SpecificationWarning else each.kind or each
        by_kind.setdefault(key, []).append(each)
    is_explained = any(each.explains_bias for same in by_kind.values() for each in same)
    if is_explained and BalanceWarning in by_kind:
        by_kind[BalanceWarning] = [each.as_note() for each in by_kind.pop(BalanceWarning)]
    joined = []
    for same in by_kind.values():
        kinds = {each.kind for each in same}
        kind = kinds.pop() if len(kinds) == 1 else _BalanceAndSpecificationWarning
        remedy = next((each.remedy for each in same if each.remedy), "")
        distinct = list({each.cause: each for each in same}.values())
        first = distinct[:2]
        anonymous = ""
        if any(each.anonymous for each in first):
            anonymous = " ".join(each.anonymous or each.cause for each in first)
        brief = "; ".join(each.clause for each in first) if kind else first[0].brief
        cause = " ".join(each.cause for each in first)
        code = "+".join(x.code for x in first) if all(x.code for x in first) else ""
        subject = tuple(name for each in first for name in each.subject)
        joined.append(Finding(cause, kind, remedy, False, None, brief, anonymous, code, subject))
        joined += (each.as_note() for each in distinct[2:])
    return joined


def guarded(name: str, check: Callable[[], list[Finding]]) -> list[Finding]:
    """Run a check; one that cannot be computed says so and leaves the fit alone."""
    try:
        return check()
    except (np.linalg.LinAlgError, ValueError, ArithmeticError, MemoryError) as error:
        text = f"The {name} check could not be computed"
        return [Finding(f"{text}: {error}", anonymous=f"{text}.")]


def users_frame() -> tuple[FrameType | None, int]:
    """Return the first frame outside isoate, and its stack level as the caller counts it."""
    level = 0
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "isoate":
        level = level + 1
        frame = frame.f_back
    return frame, level


def announce(notes: Iterable[Finding]) -> None:
    """Give each note that is a warning, pointed at the user's line."""
    _, level = users_frame()
    for warning in as_warnings(notes):
        warnings.warn(warning, stacklevel=level)


def unannounced(findings: Iterable[Finding], announced: Iterable[Finding]) -> list[Finding]:
    """Leave out the findings that the user has heard of, perhaps with other figures."""
    known = {each.identity for each in announced}
    return [each for each in findings if each.identity not in known]


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back our warnings, where an answer that is made from others gives its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IsoateWarning)
        yield


@contextmanager
def naming(where: str) -> Iterator[None]:
    """Say which part of a study an error is about."""
    try:
        yield
    except IsoateError as error:
        raise type(error)(f"{where}: {error}") from None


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


def joined(words: Sequence[str], last: str = "and") -> str:
    """List words as a sentence does."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int | np.integer, noun: str = "row") -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(word: Any, candidates: Iterable[Any]) -> list[str]:
    """Find up to three candidates that a word may be a misspelling of, in any letter case."""
    names = {str(name).strip().casefold(): str(name) for name in candidates}
    typed = str(word).strip().casefold()
    completions = [name for name in names if len(typed) > 2 and name.startswith(typed)]
    close = difflib.get_close_matches(typed, names, cutoff=_LEAST_LIKENESS)
    return [names[each] for each in dict.fromkeys([*completions, *close])][:3]


def suggestion(word: Any, candidates: Iterable[Any]) -> str:
    """Ask whether the nearest candidate was meant; empty if none is near."""
    close = nearest(word, candidates)
    return f" Did you mean {close[0]!r}?" if close else ""


def attributed(
    parts: Sequence[str], by_part: Sequence[Sequence[Finding]], remedies: Mapping[str, str]
) -> list[Finding]:
    """Give each finding once, and name the parts that it is about unless it is about all.

    Among the warnings of one kind that are about some parts only, all but the first become notes.
    """
    names: dict[Finding, list[str]] = defaultdict(list)
    for part, findings in zip(parts, by_part, strict=True):
        for finding in dict.fromkeys(findings):
            names[finding.with_remedy_from(remedies)].append(part)
    by_kind: dict[object, list[Finding]] = defaultdict(list)
    notes = []
    for finding, own in names.items():
        if len(own) == len(parts):
            notes.append(finding)
        elif finding.kind:
            by_kind[finding.kind].append(finding)
        else:
            notes.append(finding.about(f"For {listed(own, len(own), False)}"))
    for same in by_kind.values():
        first, *others = (x.about(f"For {listed(names[x], len(names[x]), False)}") for x in same)
        if others:
            more = listed(dict.fromkeys(name for x in same[1:] for name in names[x]), quote=False)
            first = first.followed_by(f"The notes have more of this kind, for {more}.")
        notes += [first, *(each.as_note() for each in others)]
    return notes
