"""Read the times of delayed entry, and refuse follow-up that is split over several rows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from isoate._data.build import rows_in_use
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Outcome, Rows, Sample
from isoate._designs.survival.times import ROUNDING, read_time, time_unit
from isoate._inference.few_events import FEW
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted
from isoate.exceptions import DataError

# One person's rows do not overlap, and most start about where the previous one stops.
_NEAR = 0.25  # tolerance, as a share of the previous row's length, for conventions on end dates
# These allow for long gaps in follow-up, and for two people with equal values.
_MOST_OVERLAPPING = 0.05
_LEAST_JOINING = 0.5
_MOST_ROWS = 1000  # rows per person; a column with fewer distinct values is no identifier


def read_entry(
    expression: Expression, exit_time: Expression, exits: Floats, has_event: Flags, sample: Sample
) -> Outcome:
    """Evaluate the times of entry, none of which may come after its row's exit."""
    if time_unit(expression) != time_unit(exit_time):
        raise DataError(
            f"{expression.name!r} and {exit_time.name!r} must both be durations, or neither."
        )
    entry = read_time(expression, sample, is_outcome=False)
    # Snap an entry to an exit time that differs by rounding, or the row would wrongly be at risk
    # then.
    known = np.unique(exits)
    nearest = known[known.searchsorted(entry.values * (1 - ROUNDING)).clip(max=len(known) - 1)]
    values = np.where(np.isclose(nearest, entry.values, ROUNDING, 0), nearest, entry.values)
    late = np.count_nonzero(values > exits)
    if late:
        raise DataError(
            f"A row must enter before it leaves; the entry {entry.name!r} is after "
            f"{exit_time.name!r} in {counted(late)}. Both are times on one scale, such as the ages "
            "at entry and exit."
        )
    tied = np.count_nonzero((values == exits) & (values > 0) & has_event)
    if tied:
        raise DataError(
            f"A row is at risk only after its entry, so an event at that very time would be lost; "
            f"{entry.name!r} equals {exit_time.name!r} in {counted(tied)} with an event. To count "
            "them, move every entry back by a fraction of the unit in which times were recorded. "
            "To leave them out, use subset=."
        )
    return replace(entry, values=values)


def first_entry(entries: Floats, exits: Floats) -> float:
    """Return an arm's first entry, ignoring a few early rows that leave before others enter."""
    order = entries.argsort()[: min(FEW, len(entries) // 2) + 1]
    after_a_gap = entries[order[1:]] > np.maximum.accumulate(exits[order[:-1]])
    return float(entries[order][np.append(True, after_a_gap)][-1])


def entry_notes(start: float, is_never_at_risk: Flags, has_event: Flags) -> list[Finding]:
    """Say when the risks start, and who leaves before that or at once."""
    notes = []
    if start:
        text = "Risks count from {}, when both arms had entered."
        cause = text.format(f"time {start:.6g}")
        notes.append(Finding(cause, anonymous=text.format("the time"), code="first_entry"))
    count = np.count_nonzero(is_never_at_risk)
    if count:
        text = (
            f"Never at risk: {counted(count)} that left on entry, or before both arms had entered, "
            f"with {counted(np.count_nonzero(is_never_at_risk & has_event), 'event')}."
        )
        notes.append(Finding(text, code="never_at_risk"))
    return notes


def refuse_split_rows(inputs: Inputs, entry: Expression, exit_time: Expression) -> None:
    """Refuse (start, stop] data with several rows per person; a match needs one each."""
    if time_unit(entry) != time_unit(exit_time):
        return  # `read_entry` refuses that
    needed = [*entry.columns.values(), *exit_time.columns.values()]
    rows = Rows(inputs.index, rows_in_use(inputs, needed)[0]).numbers
    both = np.concatenate([np.asarray(each.on(rows).values) for each in (entry, exit_time)])
    # `read_time` refuses what is no number.
    starts, stops = pd.to_numeric(pd.Series(both), errors="coerce").to_numpy(float).reshape(2, -1)
    if np.count_nonzero(starts > starts.min(initial=np.inf)) < FEW:
        return

    for name, people in _possible_people(inputs, rows):
        count = _continuing_rows(people, starts, stops)
        if count:
            raise DataError(
                f"survival() takes one row for each person; {counted(count)} enter just as a row "
                f"with the same {name} leaves. Join each person's rows, as with groupby().agg(): "
                "take the first entry and covariates, and the last time and event. A treatment "
                "that changes over time needs another method. If those rows are different people, "
                "leave that column out of the data."
            )


def _possible_people(inputs: Inputs, rows: Ints) -> Iterator[tuple[str, Ints]]:
    """Yield candidate person identifiers: clusters, index levels, columns, the covariates."""
    groups = inputs.columns.get("groups")
    if groups:
        yield repr(groups.name), pd.factorize(groups.take(rows).values)[0]
    table = inputs.table.frame().take(rows)
    levels = table.index.to_frame().set_axis([x or "index" for x in table.index.names], axis=1)
    table = table.reset_index(drop=True)
    for name, column in chain(levels.items(), table.items()):
        values = column.astype(str) if column.dtype == object else column  # a list has no hash
        yield repr(name), pd.factorize(values)[0]
    names = [name for name in inputs.covariates.missing() if name in table]
    if names:
        yield "covariates", table.groupby(names, dropna=False, observed=True).ngroup().to_numpy()


def _continuing_rows(people: Ints, starts: Floats, stops: Floats) -> int:
    """Count rows that start where the same person's last stops; 0 unless most do."""
    if not len(people) / _MOST_ROWS < people.max() + 1 < len(people):
        return 0
    order = np.lexsort((starts, people))
    goes_on = (np.diff(people[order]) == 0) & (people[order][1:] >= 0)
    last, following = order[:-1][goes_on], order[1:][goes_on]
    gaps = starts[following] - stops[last]
    near = _NEAR * (stops - starts)[last]
    count = int(np.sum(np.abs(gaps) < near))
    is_split = count >= max(FEW, _LEAST_JOINING * len(gaps))
    return count if is_split and np.mean(gaps < -near) <= _MOST_OVERLAPPING else 0
