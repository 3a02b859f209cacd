"""Remove what could identify a row or a unit from a result, so that it can be shared."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from isoate._data.sample import FEWEST_TO_SHARE, MOST_SHARED_LEVELS
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.metadata import FitMetadata, Statistics, known
from isoate._util.findings import Finding

# A level appears as C(x)[T.a] in a column's name, (x == 'a') in a term, and x=a in a stratum.
_IN_BRACKETS = re.compile(r"(\[(?:[A-Z]\.)?)(.*?)(\](?=$|[\s:,.'\")]))", re.DOTALL)
_IN_QUOTES = re.compile(r"(== ['\"])(.*?)(['\"]\))", re.DOTALL)
_STRATUM = re.compile(r"(^|')([^']+=[^']+)($|')", re.DOTALL)
_LONG_NUMBER = re.compile(r"(?<![\w.'\"])(?=[\d.]{6})\d+\.?\d*(e[-+]?\d+)?")


def shareable(estimates: EstimateSet, metadata: FitMetadata) -> tuple[EstimateSet, FitMetadata]:
    """Return the two without influence values, private names, or values of single rows."""
    names = _Redactor(metadata.private_levels, small_subgroups(estimates.labels))
    notes = (
        Finding(names(x.anonymous), x.kind, brief=x.brief, code=x.code)
        if x.anonymous
        else replace(x, cause=names(x.cause), remedy=names(x.remedy), brief=names(x.brief))
        for x in metadata.notes
    )
    metadata = replace(
        metadata,
        columns=tuple(map(names, metadata.columns)),
        notes=tuple(dict.fromkeys(notes)),
        statistics=_statistics(metadata.statistics, names),
        private_levels=(),
    )
    return _estimates(estimates, names), metadata


def small_subgroups(labels: Iterable[Label]) -> list[str]:
    """Return the subgroups with few rows; or all, if there are so many that they may be IDs."""
    sizes: dict[str, int] = {}
    for label in labels:
        if label.subgroup:
            sizes[label.subgroup] = max(sizes.get(label.subgroup, 0), label.nobs or 0)
    is_identifier = len(sizes) > MOST_SHARED_LEVELS
    return [name for name, size in sizes.items() if size < FEWEST_TO_SHARE or is_identifier]


class _Redactor:
    """Rewrites a text, with a number in place of each private level or subgroup."""

    def __init__(self, levels: Iterable[str], subgroups: Iterable[str]) -> None:
        self._levels = {level: f"withheld {at}" for at, level in enumerate(levels, 1)}
        self._subgroups = {name: f"withheld subgroup {at}" for at, name in enumerate(subgroups, 1)}
        # The patterns fail on levels with brackets or quotes, so those are replaced literally.
        self._awkward = [level for level in self._levels if set(level) & set("[]'\"")]

    def __call__(self, text: Any) -> Any:
        if not isinstance(text, str):
            return text
        if text in self._subgroups:
            return self._subgroups[text]
        if "=" in text and text in self._levels:
            return self._levels[text]
        for name, new in self._subgroups.items():
            text = text.replace(f"[{name}]", f"[{new}]")
        for level in self._awkward:
            text = text.replace(repr(level)[1:-1], self._levels[level])
            text = text.replace(level, self._levels[level])
        for pattern in (_IN_BRACKETS, _IN_QUOTES, _STRATUM):
            text = pattern.sub(lambda x: x[1] + self._levels.get(x[2], x[2]) + x[3], text)
        return text

    def in_terms(self, terms: list[str] | None) -> list[str] | None:
        """Rewrite searched terms. A knot is some row's value, and so is rounded."""
        if terms is None:
            return None
        return [_LONG_NUMBER.sub(lambda x: f"{float(x[0]):.4g}", self(each)) for each in terms]


def _estimates(estimates: EstimateSet, names: _Redactor) -> EstimateSet:
    labels = (replace(x, name=names(x.name), subgroup=names(x.subgroup)) for x in estimates.labels)
    return replace(estimates, labels=tuple(labels), influence=None)


def _statistics(statistics: Statistics, names: _Redactor) -> Statistics:
    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        if "subgroup" in table:
            return table.assign(subgroup=table["subgroup"].map(names))
        return table if isinstance(table.index, pd.RangeIndex) else table.rename(index=names)

    tables = {name: table() for name, table in statistics.tables.items()}
    index = statistics.index
    if index:
        index = replace(index, names=list(map(names, index.names)))
    effect = statistics.effect
    further = {key: statistics.more(key) for key in statistics.further}
    return replace(
        statistics,
        index=index,
        score_terms=names.in_terms(statistics.score_terms),
        effect=replace(effect, outcome_terms=names.in_terms(effect.outcome_terms)),
        tables={name: known(renamed(table)) for name, table in tables.items()},
        further={key: known(_estimates(x, names)) for key, x in further.items() if x},
    )
