"""Decide which estimate of which model stands in each row of a comparison table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from isoate._inference.metadata import SLOPES
from isoate._report.labels import row_label, row_parts, variable_and_level, variables_in
from isoate._report.tables.columns import DIFFERENCE, Entry, ResultColumn
from isoate._report.tables.readers import read_result
from isoate._report.tables.table import check_labels
from isoate._util.findings import listed, shown, suggestion
from isoate._util.types import Labels
from isoate.exceptions import OptionError

SIZES = ("N", "Treated", "Controls", "Units", "Cohorts", "Trimmed", "Clusters")
Models = dict[str, ResultColumn]
"""A column's models, by the rows that they fill. A model on its own has the key ""."""


@dataclass(frozen=True)
class Arrangement:
    """The grid of a comparison table.

    Each of ``rows`` has an entry, or None, for each of ``columns``. ``renamed`` holds the user's
    labels.
    """

    columns: dict[str, Models]
    rows: dict[str, list[Entry | None]]
    renamed: Mapping[str, str]

    def printed(self, row: str) -> str:
        """Return a row's name spelt out for print, unless the user has named the row."""
        words = {x.words if x.term == row else "" for x in self.rows[row] if x}
        return words.pop() or row if len(words) == 1 else row

    @property
    def headings(self) -> list[str]:
        """The columns' names as they are shown."""
        return [self.renamed.get(name, name) for name in self.columns]

    def entries(self, column: int | None = None) -> list[Entry]:
        """Return the estimates shown in one column, or in all."""
        rows = (row if column is None else [row[column]] for row in self.rows.values())
        return [entry for row in rows for entry in row if entry]


def read_columns(results: object, se: str | None, alpha: float) -> dict[str, Models]:
    """Read a result, a collection of them, or a collection of collections."""
    columns = {}
    for name, given in _by_name(results).items():
        if not isinstance(given, Mapping | list | tuple):
            columns[name] = {"": read_result(name, given, se, alpha)}
            continue
        models = {k: read_result(f"{name}, {k}", r, se, alpha) for k, r in _by_name(given).items()}
        if not isinstance(given, Mapping):
            by_outcome = {_outcome(model): model for model in models.values()}
            if len(by_outcome) < len(models):
                raise OptionError(
                    f"The results in a list are named by their outcomes, and those of {name!r} "
                    "share one. Pass a dict from the rows' names to the results."
                )
            models = by_outcome
        columns[name] = models
    return columns


def arrange(
    columns: dict[str, Models], params: str | Sequence[str] | None, labels: Labels
) -> Arrangement:
    """Choose the estimates to show, and put those of the same quantity in the same row."""
    everything = [model for models in columns.values() for model in models.values()]
    ours = [model for model in everything if model.arms]
    wanted = _checked_params(params, everything)
    # For each column, the pairs of a row's name and its entry.
    placed = [
        [
            (_row_name(key, row, len(rows)), model.entries[term])
            for key, model in models.items()
            for rows in [_rows(model, ours, wanted)]
            for term, row in rows.items()
        ]
        for models in columns.values()
    ]
    pairs = [pair for each in placed for pair in each]
    known = [name for row, entry in pairs for name in (*row_parts(row), entry.term)]
    known += [name for _, entry in pairs for pair in entry.traits.items() for name in pair]
    renamed = check_labels(labels, list(dict.fromkeys([*known, *SIZES, *columns])))

    rows: dict[str, list[Entry | None]] = {}
    merged = _one_row_for_effects(columns, placed, renamed) if wanted is None else {}
    for at, (each, models) in enumerate(zip(placed, columns.values(), strict=True)):
        for row, entry in each:
            name = row_label(row, renamed)
            # A label on a regression's own term overrides where we would put it.
            if "" in models and not models[""].arms:
                name = renamed.get(entry.term, name)
            name = merged.get((at, row), name)
            cells = rows.setdefault(name, [None] * len(columns))
            other = cells[at]
            if other:
                raise OptionError(
                    f"labels gives {listed([other.term, entry.term])} of one model the same "
                    f"name, {name!r}."
                )
            cells[at] = entry
    return Arrangement(columns, rows, renamed)


def _one_row_for_effects(
    columns: dict[str, Models], placed: list[list[tuple[str, Entry]]], renamed: Mapping[str, str]
) -> dict[tuple[int, str], str]:
    """Give one treatment's effect one row, whatever each column's estimand.

    Return that row's name, by the column and the row that it replaces.
    """
    ours = [x for models in columns.values() for x in models.values() if x.arms]
    treatments = {each.treatment for each in ours}
    found = {}
    for at, (models, pairs) in enumerate(zip(columns.values(), placed, strict=True)):
        model = models.get("")
        if model is None:  # the user has named this column's rows
            continue
        for row, entry in pairs:
            is_effect = entry.term == model.effect
            if not model.arms:
                is_effect = len(pairs) == 1 and _is_effect(entry.term, model, ours)
            if is_effect and row != entry.traits["Outcome"]:
                found[at, row] = renamed.get(entry.term, renamed.get(row))
    names = set(filter(None, found.values()))
    # The user's own labels may keep the rows apart.
    if len(treatments) != 1 or len({row for _, row in found}) < 2 or len(names) > 1:
        return {}
    return dict.fromkeys(found, names.pop() if names else f"Effect of {treatments.pop()}")


def _by_name(results: object) -> dict[str, object]:
    if isinstance(results, Mapping):
        given = len(results)
        named = {key if isinstance(key, str) else str(key): r for key, r in results.items()}
    else:
        listing = results if isinstance(results, list | tuple) else [results]
        given = len(listing)
        named = {f"({at})": each for at, each in enumerate(listing, 1)}
    if not named or len(named) < given:
        raise OptionError("compare needs one or more results, each under a name of its own.")
    return named


def _outcome(model: ResultColumn) -> str:
    return ", ".join(dict.fromkeys(entry.traits["Outcome"] for entry in model.entries.values()))


def _checked_params(
    params: str | Sequence[str] | None, models: list[ResultColumn]
) -> list[str] | None:
    if params is None:
        return None
    wanted = [params] if isinstance(params, str) else list(params)
    known = list(dict.fromkeys(term for model in models for term in model.entries))
    for term in wanted or [None]:  # type: ignore[list-item]
        if term not in known:
            raise OptionError(
                f"params must be among {listed(known, most=12)}; found {shown(term)}."
                + suggestion(term, known)
            )
    return wanted


def _row_name(key: str, row: str, n_rows: int) -> str:
    return row if not key else key if n_rows == 1 else f"{key}, {row}"


def _rows(
    model: ResultColumn, ours: list[ResultColumn], wanted: list[str] | None
) -> dict[str, str]:
    """Return the terms to show, each with its row."""
    if model.arms:
        terms = [term for term, entry in model.entries.items() if entry.kind != "mean"]
        effect = model.effect
    else:
        treatments = {each.treatment for each in ours}
        terms = [term for term in model.entries if variable_and_level(term)[0] in treatments]
        effect = terms[0] if len(terms) == 1 and _is_effect(terms[0], model, ours) else None
        if any(x.traits["Scale"] == SLOPES for each in ours for x in each.entries.values()):
            terms = [term for term in model.entries if variables_in(term) & treatments]
        terms = terms or _terms_other_than_controls(model, ours)
    shared = {effect: _shared_row(model.entries[effect], ours)} if effect else {}
    if wanted is None:
        return {term: shared.get(term, term) for term in terms or model.entries}
    stands_for = {row: term for term, row in shared.items() if term not in wanted}
    found = {row if row in model.entries else stands_for.get(row, ""): row for row in wanted}
    return {term: row for term, row in found.items() if term}


def _terms_other_than_controls(model: ResultColumn, ours: list[ResultColumn]) -> list[str]:
    """Return the terms that are neither a constant, nor made from our own covariates."""
    controls = {"Intercept", "const"}.union(*(each.covariates for each in ours))
    return [term for term in model.entries if not variables_in(term) <= controls] if ours else []


def _is_effect(term: str, model: ResultColumn, ours: list[ResultColumn]) -> bool:
    """Tell whether another package's coefficient estimates treated minus control for our arms."""
    name, level = variable_and_level(term)
    mention = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
    interacts = any(mention.search(other) for other in model.entries if other != term)
    if (
        model.entries[term].traits["Scale"] != DIFFERENCE
        or interacts
        or term in model.not_contrasts
    ):
        return False
    for control, treated in (each.arms for each in ours if each.arms and each.treatment == name):
        arms = [{"True": "1", "False": "0"}.get(a, a) for a in (control, treated, level or "")]
        try:
            # A dummy must mark the treated level. A numeric slope needs treated = control + 1.
            if float(arms[1]) == (float(arms[2]) if level else float(arms[0]) + 1):
                return True
        except ValueError:
            if level == treated:
                return True
    return False


def _shared_row(effect: Entry, ours: list[ResultColumn]) -> str:
    """Return the name of our row that another package's effect belongs in."""
    if any(name == e.traits["Outcome"] for each in ours for name, e in each.entries.items()):
        return effect.traits["Outcome"]
    estimands = [each.effect for each in ours if each.effect]
    own = effect.traits["Estimand"]
    if own in (*estimands, "ATE", "ATT", "LATE"):
        return own
    return estimands[0] if estimands and own == "Coefficient" else effect.term
