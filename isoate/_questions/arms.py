"""More than two arms: each level is matched against all the rest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from isoate._data.build import outcome_on, rows_in_use
from isoate._data.columns.arms import find_level
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes
from isoate._data.formula.coding import labels_of
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Rows
from isoate._diagnostics.balance import population_balance
from isoate._diagnostics.overlap import NARROW, overlap_table
from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._means.record import FitMetadata
from isoate._questions.isotonic import Matcher
from isoate._questions.study import Part, Study, estimate_parts, naming
from isoate._util.findings import Note, announce, listed
from isoate._util.types import Level
from isoate._weights.options import MatchOptions
from isoate.exceptions import DataError, OverlapError

_MOST_LEVELS = 20
_ADVICE = {
    NARROW: "Use subset= for a population in which every level occurs, or join this level to a "
    "like one.",
    SCORE_INTERVAL: "Use IsotonicMatching on two levels for a score interval, or join this level "
    "to a like one.",
}
_WHO_IS_TREATED = Note(
    'Each level is matched against the rest. In warnings, "treated" and POM1 stand for the level '
    'named, and "control" for the rest.'
)


def arm_effects(
    inputs: Inputs, outcome: Expression, control: Level | None, plan: MatchOptions, run: FitOptions
) -> tuple[EstimateSet, FitMetadata, Rows]:
    """Estimate each level's mean over everyone, and then each level less the control."""
    needed, name = list(outcome.columns.values()), inputs.treatment.name
    rows = Rows(inputs.index, rows_in_use(inputs, needed)[0])
    column = inputs.treatment.on(rows.positions)
    arms = labels_of(column).remove_unused_categories()
    levels = arms.categories.tolist()
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The treatment {name!r} must have from 2 to {_MOST_LEVELS} levels; found "
            f"{len(levels):,}: {listed(levels)}. Cut a dose into a few bands, as with pd.cut()."
        )
    reference = 0 if control is None else find_level("control", control, name, levels)
    gaps = np.any([each.missing for each in inputs.treatment.columns.values()], axis=0)

    parts, tables = [], {}
    for code, level in enumerate(levels):
        is_level = np.zeros(len(inputs.index), dtype=bool)
        is_level[rows.numbers] = arms.codes == code
        treatment = Expression(name, {name: Column(name, is_level, gaps)})
        with naming(f"For {name} = {level}, against the rest"):
            matcher = Study(replace(inputs, treatment=treatment), plan).matcher(
                needed, run.progress
            )
            _check_nobody_left_out(matcher)
        label = Label(f"POM({level})", "mean", outcome.name)
        parts.append(Part(label, matcher, outcome_on(outcome, matcher.sample)))
        tables[level] = (
            population_balance(matcher.matched),
            overlap_table(matcher.matched).loc[["treated"]],
        )
    announce(notes := label_notes(column))
    means, metadata, rows = estimate_parts(inputs, parts, run, row=2, advice=_ADVICE)
    if any(note.category for note in metadata.notes):
        notes.append(_WHO_IS_TREATED)

    others, unit = [at for at in range(len(levels)) if at != reference], np.eye(len(levels))
    labels = [
        Label(f"{levels[at]} - {levels[reference]}", outcome=outcome.name, family=None)
        for at in others
    ]
    estimates = means.combined(
        [*means.labels, *labels], np.vstack([unit, unit[others] - unit[reference]])
    )
    balance, overlap = (
        pd.concat({k: v[at] for k, v in tables.items()}, names=[name]) for at in (0, 1)
    )
    overlap = overlap.droplevel(1)
    balance.attrs, overlap.attrs = (dict(frame.attrs) for frame in tables[levels[0]])
    counts = {key: value for key, value in metadata.counts.items() if key != "treated"}
    names = replace(
        metadata.names, arms=(str(levels[reference]), ", ".join(str(levels[at]) for at in others))
    )
    metadata = replace(metadata, counts=counts, names=names).noting(*notes)
    return estimates, metadata.with_figures(balance=balance, overlap=overlap), rows


def _check_nobody_left_out(matcher: Matcher) -> None:
    match, exact = matcher.match, matcher.sample.exact
    if exact and match.trimmed.any():
        strata = (exact.names[each] for each in np.unique(match.blocks.strata[match.trimmed]))
        raise OverlapError(
            f"Each exact stratum needs every level; {listed(strata)} has only this level, or "
            "lacks it, so the means would be of different populations. Use coarser strata, or "
            "leave those out with subset=."
        )
