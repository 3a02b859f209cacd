"""A paper's Table 1: each arm before and after matching."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from isoate._checks.balance import denominator
from isoate._checks.characteristics import (
    Characteristic,
    Groups,
    as_category,
    further_characteristic,
    model_characteristics,
    stacked,
)
from isoate._data.sample import Sample
from isoate._inference.metadata import FitMetadata
from isoate._records.rows import FitArrays
from isoate._report.labels import variable_labels
from isoate._report.tables.cells import (
    INDENT,
    Cell,
    Number,
    Panel,
    Row,
    count,
    decimals_for,
    number,
)
from isoate._report.tables.summary_estimates import population
from isoate._report.tables.table import Table, check_notes
from isoate._util.findings import counted, joined, listed, shown, suggestion
from isoate._util.options import check_count
from isoate._util.types import Labels
from isoate.exceptions import OptionError

Names = str | Sequence[str] | None
_Lines = tuple[list[Row], list[Row]]
"""Two versions of some rows: for print, and with one number a cell for export."""


_MOST_LEVELS = 1_000  # some twenty pages


def table_one(metadata: FitMetadata, matches: Sequence[FitArrays], **options: Any) -> Table:
    """Describe the user's variables in each arm, of one match or of each imputed data set's."""
    samples = [each.sample.with_target or each.sample for each in matches]
    groups = Groups.of(matches, metadata.estimand)
    return table_of_groups(metadata, samples, groups, **options)


def table_of_groups(
    metadata: FitMetadata,
    samples: Sequence[Sample],
    groups: Groups,
    labels: Labels,
    extra: Names,
    categorical: Names,
    median: bool | Names,
    digits: int | None,
    caption: str | None,
    label: str | None,
    notes: Names,
) -> Table:
    """Build Table 1. ``groups`` holds each arm's weights over the stacked ``samples``."""
    digits = None if digits is None else check_count("digits", digits, 0)
    sample = samples[0]
    renamed = variable_labels(labels)
    copies, dates = zip(*(_variables(each, extra, categorical) for each in samples), strict=True)
    variables = [stacked(each) for each in zip(*copies, strict=True)]
    strata = [each.name for each in sample.exact.variables] if sample.exact else []
    too_many_levels = [
        v.name for v in variables if v.name in strata and len(v.levels or ()) > _MOST_LEVELS
    ]
    variables = [each for each in variables if each.name not in too_many_levels]
    numbers = [each.name for each in variables if each.levels is None and not each.is_flag]
    if isinstance(median, bool):
        medians = numbers if median else []
    else:
        medians = _check_among("median", median, numbers)
    sizes = groups.sizes()
    top = [
        _row("Observations", "", [count(rows) for rows, _ in sizes]),
        _row("Effective size", "", [Number(f"{size:,.1f}", size) for _, size in sizes]),
    ]
    shown_rows: list[Row] = []
    plain_rows: list[Row] = []
    for each in variables:
        name = renamed.get(each.name, each.name)
        if each.name in numbers:
            lines = _number_lines(name, each, groups, each.name in medians, digits)
        else:
            lines = _count_lines(name, each, groups, renamed)
        shown_rows += lines[0]
        plain_rows += lines[1]

    arms = [renamed.get(arm, arm) for arm in ("Treated", "Control")]
    header = ["", "Missing", *(f"{h} {s}" for s in ("before", "after") for h in (*arms, "SMD"))]
    if groups.target is not None:
        header.append(renamed.get("Target", "Target"))
    # In print a note gives the missing counts: a seventh column would not fit a page.
    panel = Panel(["", *header[2:]], [[[r[0], *r[2:]] for r in rows] for rows in (top, shown_rows)])
    treatment = renamed.get(metadata.names.treatment, metadata.names.treatment)
    legend = _legend(metadata, sample, variables, medians, [treatment, *arms], renamed)
    if groups.copies > 1:
        legend.append(
            f"Figures are over {groups.copies} imputed data sets, and counts are averages."
        )
    if dates[0]:
        legend.append(f"Dates are not shown: {joined(dates[0])}.")
    if too_many_levels:
        legend.append(f"Matched exactly, with too many levels to show: {joined(too_many_levels)}.")
    plain = Panel(header, [top, plain_rows])
    return Table([panel], caption, label, [*legend, *check_notes(notes)], plain)


def _variables(
    sample: Sample, extra: Names, categorical: Names
) -> tuple[list[Characteristic], list[str]]:
    own, dates = model_characteristics(sample)
    found = {each.name: each for each in own}
    categories = _names("categorical", categorical)
    for name in _names("extra", extra):
        if name not in found:
            found[name] = further_characteristic(sample, name, name in categories)
    for name in _check_among("categorical", categories, list(found)):
        found[name] = as_category(found[name])
    return list(found.values()), [name for name in dates if name not in found]


def _names(option: str, given: Names) -> list[str]:
    names = [] if given is None else list(given) if np.iterable(given) else [given]
    names = [given] if isinstance(given, str) else names
    if not all(isinstance(name, str) for name in names):
        raise OptionError(f"{option} must name one or more columns; found {shown(given)}.")
    return list(map(str, names))


def _check_among(option: str, given: Names, known: list[str]) -> list[str]:
    names = _names(option, given)
    for name in names:
        if name not in known:
            kind = "continuous variables" if option == "median" else "variables"
            raise OptionError(
                f"{option} must be among the table's {kind}, {listed(known, most=12)}; found "
                f"{shown(name)}.{suggestion(name, known)}"
            )
    return names


def _row(name: str, missing: Cell, cells: Sequence[Cell], smd: Sequence[Cell] = ("", "")) -> Row:
    """Order a row: name, missing count, then both arms and the SMD before and after matching."""
    return [name, missing, *cells[:2], smd[0], *cells[2:4], smd[1], *cells[4:]]


def _smd_cells(groups: Groups, values: np.ndarray) -> list[Cell]:
    return [number(each, 2, False) for each in groups.differences(values)]


def _combined_cell(pattern: str, cells: Sequence[Cell]) -> Cell:
    first = cells[0]
    if not isinstance(first, Number) or not all(cells):
        return first
    return Number(pattern.format(*cells), first.value)


def _number_lines(
    name: str, each: Characteristic, groups: Groups, by_median: bool, digits: int | None
) -> _Lines:
    """Return a numeric variable's rows: mean (SD), or median and quartiles."""
    spread = np.nanstd(each.values) or np.nanmax(np.abs(each.values))
    # Show the SD to three significant digits, or to two if they would be 334 or more.
    style = decimals_for(float(spread) * 3, 3) if digits is None else (digits, False)
    figures = (groups.quartiles if by_median else groups.means)(each.values)
    cells = [[number(value, *style) for value in group] for group in figures]
    parts = ["median", "lower quartile", "upper quartile"] if by_median else ["mean", "SD"]
    missing = count(each.missing)
    smd = _smd_cells(groups, each.values)
    plain = [_row(f"{name}, {parts[0]}", missing, [group[0] for group in cells], smd)]
    plain += [
        _row(f"{name}, {part}", "", [group[at] for group in cells])
        for at, part in enumerate(parts[1:], 1)
    ]
    if not by_median:
        combined = [_combined_cell("{} ({})", group) for group in cells]
        return [_row(name, missing, combined, smd)], plain
    # Three numbers in a cell would make the table too wide for a page.
    ranges = _row("", "", [_combined_cell("[{}, {}]", group[1:]) for group in cells])
    return [_row(name, missing, [group[0] for group in cells], smd), ranges], plain


def _count_lines(name: str, each: Characteristic, groups: Groups, labels: dict[str, str]) -> _Lines:
    """Return a categorical or 0/1 variable's rows: n (%) for each level."""
    missing: Cell = count(each.missing)
    shown_rows: list[Row] = []
    flags = [(name, name, each.values)]
    has_heading = each.levels is not None and len(each.levels) != 2
    if each.levels is not None:
        shown_rows = [_row(name, missing, [""] * len(groups.sizes()))] if has_heading else []
        flags = []
        # A binary variable needs only the row of its second level.
        for code, level in list(enumerate(each.levels))[0 if has_heading else 1 :]:
            text = labels.get(f"{each.name}[{level}]", str(level))
            values = np.where(np.isnan(each.values), np.nan, each.values == code)
            flags.append(
                (INDENT + text if has_heading else f"{name}: {text}", f"{name}: {text}", values)
            )
    plain: list[Row] = []
    for short, full, values in flags:
        shares = groups.shares(values)
        smd = _smd_cells(groups, values)
        counts = ["" if np.isnan(n) else Number(f"{n:,.0f}", float(n)) for n, _ in shares]
        percents = [number(share, 1, False) for _, share in shares]
        pairs = zip(counts, percents, strict=True)
        cells = [
            _combined_cell("{} ({})", (n, share)) if n else _combined_cell("{}%", [share])
            for n, share in pairs
        ]
        shown_rows.append(_row(short, "" if has_heading else missing, cells, smd))
        plain += [_row(f"{full}, n", missing, counts), _row(f"{full}, %", "", percents, smd)]
    return shown_rows, plain


def _legend(
    metadata: FitMetadata,
    sample: Sample,
    variables: list[Characteristic],
    medians: list[str],
    names: list[str],
    renamed: dict[str, str],
) -> list[str]:
    treatment, treated, control = names
    n_numbers = sum(each.levels is None and not each.is_flag for each in variables)
    forms = ["mean (SD)"] if n_numbers > len(set(medians)) else []
    if medians:
        forms.append("median [interquartile range]")
    if n_numbers < len(variables):
        forms.append("n (%)")
    arms = metadata.names.arms
    weights = metadata.names.weights
    notes = [
        f"Values are {joined(forms, 'or')}, before and after matching. {treated}: {treatment} = "
        f"{arms[1]}. {control}: {treatment} = {arms[0]}. Matching weights the arms to "
        f"{population(metadata)}. "
        + (f"Sampling weights ({weights}) apply to all but counts of rows. " if weights else "")
        + "After matching the rows have weights, so there are shares and no counts. "
        "Effective sizes are Kish's.",
        f"SMD, standardised mean difference: the treated mean less the control mean, over "
        f"{denominator(metadata.estimand)} before matching.",
    ]
    given = metadata.counts.given
    used = metadata.counts.used
    gaps = [f"{renamed.get(v.name, v.name)}, {v.missing:,}" for v in variables if v.missing]
    if gaps:
        among = f"{used:,} rows in use" if sample.source is None else f"{given:,} rows given"
        if sample.subset is not None:
            among = f"{len(sample.subset):,} rows of the subset"
        notes.append(
            f"Missing among the {among}: {'; '.join(gaps)}. Figures use no filled-in values."
        )
    if given > used and not metadata.counts.periods:
        notes.append(f"The table leaves out {counted(given - used)} of the {given:,} given.")
    warned = dict.fromkeys(note.clause for note in metadata.notes if note.kind)
    return notes + ([f"Warning: {'; '.join(warned)}."] if warned else [])
