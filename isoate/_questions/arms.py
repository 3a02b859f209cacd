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
from isoate._diagnostics.overlap import NARROW, OTHER_ESTIMAND, overlap_table
from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Label
from isoate._means.record import (
    FitArrays,
    known,
)
from isoate._methods.weighting import means_part
from isoate._questions.engine import Answer, infer
from isoate._questions.study import Method, Study, naming
from isoate._util.findings import Finding, announce, listed
from isoate._util.types import Level
from isoate.exceptions import DataError, OverlapError

_MOST_LEVELS = 20
_REMEDIES = {
    **dict.fromkeys(
        [NARROW, *OTHER_ESTIMAND.values()],
        "Use subset= for a population in which every level occurs, or join this level to a like "
        "one.",
    ),
    SCORE_INTERVAL: "Use IsotonicMatching on two levels for a score interval, or join this level "
    "to a like one.",
}
_WHO_IS_TREATED = Finding(
    'Each level is matched against the rest. In warnings, "treated" and POM1 stand for the level '
    'named, and "control" for the rest.'
)


def arm_effects(
    inputs: Inputs, outcome: Expression, control: Level | None, method: Method, options: FitOptions
) -> Answer:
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

    parts, balances, overlaps = [], {}, {}
    for code, level in enumerate(levels):
        is_level = np.zeros(len(inputs.index), dtype=bool)
        is_level[rows.numbers] = arms.codes == code
        treatment = Expression(name, {name: Column(name, is_level, gaps)})
        study, label = Study(replace(inputs, treatment=treatment), "ate", method), f"POM({level})"
        with naming(f"For {name} = {level}, against the rest"):
            weighting = study.weighting(needed, options.progress)
            _check_nobody_left_out(weighting.arrays)
        values = outcome_on(outcome, weighting.sample)
        parts.append(means_part(weighting, values, options, focus=2, name=label))
        balances[level] = population_balance(weighting.arrays)
        overlaps[level] = overlap_table(weighting.arrays).loc[["treated"]]
    announce(notes := label_notes(column))

    others, unit = [at for at in range(len(levels)) if at != reference], np.eye(len(levels))
    labels = [Label(x.name, "mean", outcome.name, nobs=x.weighting.sample.n_rows) for x in parts]
    labels += [
        Label(f"{levels[at]} - {levels[reference]}", outcome=outcome.name, family=None)
        for at in others
    ]
    # Each level's mean is the last of its part's three estimates.
    matrix = np.kron(np.vstack([unit, unit[others] - unit[reference]]), [0.0, 0.0, 1.0])
    estimates, metadata, rows = infer(
        parts, options, lambda three: three.combined(labels, matrix), study.units_of, _REMEDIES
    )
    if any(note.kind for note in metadata.notes):
        notes.append(_WHO_IS_TREATED)
    balance, overlap = pd.concat(balances, names=[name]), pd.concat(overlaps, names=[name])
    overlap = overlap.droplevel(1)
    balance.attrs, overlap.attrs = dict(balances[level].attrs), dict(overlaps[level].attrs)
    compared = str(levels[reference]), ", ".join(str(levels[at]) for at in others)
    names, counts = replace(metadata.names, arms=compared), replace(metadata.counts, treated=None)
    metadata = replace(metadata, counts=counts, names=names).noting(*notes)
    return Answer(
        estimates, metadata.with_statistics(balance=known(balance), overlap=known(overlap)), rows
    )


def _check_nobody_left_out(arrays: FitArrays) -> None:
    exact = arrays.sample.exact
    if exact and not arrays.weights().all():
        strata = (exact.names[each] for each in np.unique(exact.of_row[arrays.weights() == 0]))
        raise OverlapError(
            f"Each exact stratum needs every level; {listed(strata)} has only this level, or "
            "lacks it, so the means would be of different populations. Use coarser strata, or "
            "leave those out with subset=."
        )
