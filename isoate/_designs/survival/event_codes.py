"""Read what each code of an event column means: censoring, the event, or one that competes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._data.build import build_outcome
from isoate._data.columns.text import as_code, label_notes, plain_spelling, variable_code_notes
from isoate._data.formula.coding import labels_of
from isoate._data.inputs import Expression
from isoate._data.sample import Outcome, Rows
from isoate._util.findings import Finding, counted, listed, shown, suggestion
from isoate._util.types import Level
from isoate.exceptions import DataError, OptionError

CENSORED = 0
EVENT = 1
COMPETING = 2

_CENSORED_WORDS = "censor", "censored", "censoring"
_LIKE_CENSORING = re.compile(
    r"censor|^lost\b|\blost to|\bloss to|ltfu|alive|living|surviv|withdr|follow.?up|emigr|\bmoved"
    r"|transferred|drop(ped)?.?out|end.of|(study|trial).(end|clos)|\beos\b|administrat|\badmin\b"
    r"|no.event|(event|disease).free|^none$|ongoing|^completed?( (study|trial))?$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class EventCodes:
    """A map from each code of the event column to CENSORED, EVENT or COMPETING.

    ``is_flag`` marks a plain 0/1 column, given with neither ``cause`` nor ``censored``.
    """

    expression: Expression
    meanings: dict[Any, int]
    notes: tuple[Finding, ...] = ()
    is_flag: bool = False

    @classmethod
    def of(
        cls, expression: Expression, rows: Rows, cause: Level | None, censored: Any
    ) -> "EventCodes":
        """Read the codes of some rows, given the options ``cause`` and ``censored``."""
        name = expression.name
        if np.ndim(cause):  # type: ignore[arg-type]
            raise OptionError(
                f"cause must be one code of {name!r}; found several. Recode them as one."
            )
        labels = labels_of(expression.on(rows.positions)).remove_unused_categories()
        codes = labels.categories.tolist()
        causes = _causes(name, codes, cause, censored)
        events = _events(name, codes, causes, cause, is_explicit=censored is not None)
        rivals = [code for code in causes if code not in events]
        meanings = dict.fromkeys(codes, CENSORED)
        meanings |= dict.fromkeys(rivals, COMPETING) | dict.fromkeys(events, EVENT)
        if cause is None and censored is None:
            return cls(expression, meanings, is_flag=True)
        _refuse_unnamed_censoring(name, meanings, _as_list(censored))
        _refuse_twins(name, meanings)
        sizes = dict(zip(codes, np.bincount(labels.codes), strict=True))

        def with_counts(meaning: int) -> str:
            own = [f"{shown(x)} ({sizes[x]:,})" for x in codes if meanings[x] == meaning]
            return listed(own, 20, quote=False) or "none"

        text = (
            f"In {name!r}, the event is {with_counts(EVENT)}. Those that compete: "
            f"{with_counts(COMPETING)}. Censored: {with_counts(CENSORED)}."
        )
        anonymous = f"In {name!r}, {counted(len(rivals), 'code')} compete with the event."
        note = Finding(text, anonymous=anonymous, code="event_codes", subject=(name,))
        return cls(expression, meanings, (note,))

    def on(self, rows: Rows) -> Outcome:
        """Code each of some rows as CENSORED, EVENT or COMPETING."""
        if self.is_flag:
            return build_outcome(self.expression, rows)
        column = self.expression.on(rows.positions)
        labels = labels_of(column).remove_unused_categories()
        by_code = np.array([self.meanings[code] for code in labels.categories], dtype=float)
        notes = *label_notes(column), *variable_code_notes(column)
        return Outcome(self.expression.name, by_code[labels.codes], notes)


def _as_list(censored: Any) -> list[Any] | None:
    if censored is None:
        return None
    return [censored] if isinstance(censored, str) or not np.iterable(censored) else list(censored)


def _causes(name: str, codes: list[Any], cause: Level | None, censored: Any) -> list[Any]:
    """Return the codes of events of any cause."""
    named = _as_list(censored) or []
    known = set(map(_meaning, codes))
    for each in named:
        if _meaning(each) not in known:
            raise OptionError(
                f"censored must name codes of {name!r}, {listed(codes, 12)}; found {shown(each)}."
                + suggestion(each, codes)
            )
    others = [code for code in codes if _meaning(code) not in set(map(_meaning, named))]
    # SAS and CDISC flag the censored rows with 1, and the event is then 0.
    zero_is_event = named and (_meaning(cause) == 0 or set(map(_meaning, others)) == {0.0})
    return [
        code for code in others if _meaning(code) != 0 or (zero_is_event and as_code(code) == 0)
    ]


def _events(
    name: str, codes: list[Any], causes: list[Any], cause: Level | None, is_explicit: bool
) -> list[Any]:
    """Return the codes of the event of interest, which may have several spellings."""
    if cause is not None:
        events = [code for code in causes if _meaning(code) == _meaning(cause)]
        if events:
            return events
        raise OptionError(
            f"cause must be a code of {name!r} other than 0, or another of censoring; found "
            f"{shown(cause)}, among {listed(causes) or 'none'}.{suggestion(cause, causes)}"
        )
    if not causes:
        raise DataError(f"The event {name!r} must be 1 in some row; every row is censored.")
    kinds = set(map(_meaning, causes))
    is_flag = kinds == {1.0} and not np.isnan([as_code(code) for code in codes]).any()
    if is_flag or (is_explicit and len(kinds) == 1):
        return causes
    advice = "Say which code is the event with cause=, and which mean censoring with censored=."
    if len(causes) < len(codes) and len(kinds) > 1:
        advice = (
            f"If 0 is censoring and the others are causes that compete, name one, as in "
            f"cause={shown(causes[0])}. Name any other codes of censoring with censored=."
        )
    raise DataError(
        f"The event {name!r} must be 1 for an event and 0 for censoring; found {listed(codes)}. "
        f"{advice} Or write the event as a term, as in I(status == 2)."
    )


def _refuse_unnamed_censoring(name: str, meanings: dict[Any, int], named: list[Any] | None) -> None:
    """Refuse codes that may be read wrongly, given those ``named`` as censoring."""
    if named == []:
        return
    rivals = [code for code, meaning in meanings.items() if meaning == COMPETING]
    suspects = [code for code in rivals if _LIKE_CENSORING.search(str(code).replace("_", " "))]
    if suspects:
        raise DataError(
            f"In {name!r}, {listed(suspects)} sounds like censoring, and would count as an event. "
            f"Pass censored={[*(named or []), *suspects]!r}. If it is an event, "
            f"{'rename it' if named else 'pass censored=[]'}."
        )
    censoring = {as_code(code) for code, meaning in meanings.items() if meaning == CENSORED}
    if not censoring and len(meanings) > 1:
        raise DataError(
            f"No row of {name!r} is 0, so none would count as censored; its codes are "
            f"{listed(meanings)}. Name those of censoring with censored=; or pass censored=[] if "
            "everyone has an event."
        )
    # Where 1 flags the censored rows, as in SAS, 0 is often an event.
    if censoring >= {0, 1} and 0 not in map(as_code, named or []):
        raise DataError(
            f"In {name!r}, 1 is censoring, so 0 may be either an event or censoring too. For "
            "censoring, pass censored=[0, 1]. For an event that competes, give it another code."
        )


def _refuse_twins(name: str, meanings: dict[Any, int]) -> None:
    """Refuse codes that differ only in case or spacing, but get different meanings."""
    first: dict[str, Any] = {}
    for code, meaning in meanings.items():
        twin = first.setdefault(plain_spelling(code), code)
        if meanings[twin] != meaning:
            raise DataError(
                f"In {name!r}, {shown(twin)} and {shown(code)} differ only in letter case, spaces "
                "or the like, but would be different outcomes. Clean them, as with "
                ".str.strip().str.lower()."
            )


def _meaning(code: object) -> object:
    """Read a code as a number if it is one, and the usual words for censoring as 0."""
    if code is None:
        return None
    number = 0.0 if str(code).strip().lower() in _CENSORED_WORDS else as_code(code)
    return code if np.isnan(number) else number
