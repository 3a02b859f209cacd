"""The one place where a model's inputs become a sample."""

from typing import Any

import numpy as np

from isoate._data.columns.arms import read_outcome, read_treatment
from isoate._data.columns.text import blank_notes
from isoate._data.formula.covariates import Covariates, TermCovariates
from isoate._data.formula.encoder import Encoder
from isoate._data.inputs import Inputs
from isoate._data.rows import choose_rows, read_clusters, read_weights
from isoate._data.sample import Design, Names, Rows, Sample
from isoate._data.screening import heavy_weight_notes, one_arm_notes, outlier_notes, screen
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.notes import Note, counted
from isoate.exceptions import DataError, DataWarning, SmallSampleWarning


def build_sample(
    inputs: Inputs, treated: Any = None, missing: str = "drop", estimand: str = "ate"
) -> Sample:
    """Keep the complete rows, code them, and note all that was dropped or looks wrong."""
    positions, dropped = choose_rows(
        len(inputs.index), inputs.subset, _missing_by_column(inputs), missing, inputs.weights
    )
    rows = Rows(inputs.index, positions)
    notes = [*inputs.notes, *dropped]
    try:
        is_treated, arms = read_treatment(inputs.treatment.on(positions), treated)
    except DataError as error:
        raise DataError(" ".join(map(str, [error, *dropped]))) from None
    outcome, outcome_notes = read_outcome(inputs.outcome.on(positions))
    notes += outcome_notes + outlier_notes(inputs.outcome.name, outcome, rows)
    for column in (*inputs.outcome.columns.values(), *inputs.treatment.columns.values()):
        notes += blank_notes(column)

    coded = inputs.covariates.code(positions)
    design, kept, design_notes = screen("covariates", coded, rows)
    notes += design_notes + one_arm_notes(design, coded.categories, is_treated, estimand)
    notes += _outcome_copies(design, outcome) + _width_notes(design, is_treated)
    adjusters = None
    if inputs.adjusters is not None:
        adjusters, _, design_notes = screen("regressors", inputs.adjusters.code(positions), rows)
        notes += design_notes + _outcome_copies(adjusters, outcome)

    weights = clusters = None
    if inputs.weights is not None:
        weights = read_weights(inputs.weights.take(positions))
        notes += blank_notes(inputs.weights)
        if weights is not None:
            notes += heavy_weight_notes(inputs.weights.name, weights, is_treated, rows)
    if inputs.groups is not None:
        clusters, cluster_notes = read_clusters(inputs.groups.take(positions), is_treated)
        notes += cluster_notes
    names = Names(
        inputs.outcome.name,
        inputs.treatment.name,
        arms,
        inputs.formula,
        inputs.weights.name if inputs.weights else None,
        inputs.groups.name if inputs.groups else None,
    )
    return Sample(
        outcome,
        is_treated,
        design,
        adjusters,
        weights,
        clusters,
        rows,
        names,
        tuple(dict.fromkeys(notes)),
        _encoder(inputs.covariates, kept, positions),
        inputs.source,
    )


def _missing_by_column(inputs: Inputs) -> dict[str, Flags]:
    columns = [*inputs.outcome.columns.values(), *inputs.treatment.columns.values()]
    masks = [(column.name, column.missing) for column in columns]
    for covariates in (inputs.covariates, inputs.adjusters):
        masks += covariates.missing().items() if covariates else ()
    masks += [(each.name, each.missing) for each in (inputs.weights, inputs.groups) if each]
    merged: dict[str, Flags] = {}
    for name, mask in masks:  # two arrays may carry the same name
        merged[name] = merged[name] | mask if name in merged else mask
    return merged


def _outcome_copies(design: Design, outcome: Floats) -> list[Note]:
    notes = []
    for name, values in zip(design.names, design.columns, strict=True):
        if values[0] == outcome[0] and np.array_equal(values, outcome):
            text = f"The covariate {name!r} equals the outcome in every row. Leave it out."
            notes.append(Note(text, DataWarning))
    return notes


def _width_notes(design: Design, treated: Flags) -> list[Note]:
    smaller_arm = min(np.count_nonzero(treated), np.count_nonzero(~treated))
    if len(design.names) > smaller_arm:
        text = (
            f"The design has more columns ({len(design.names):,}) than the smaller arm has "
            f"rows ({counted(smaller_arm)}), so the score is overfitted. Use fewer covariates."
        )
        return [Note(text, SmallSampleWarning)]
    return []


def _encoder(covariates: Covariates, kept: list[int], positions: Ints | None) -> Encoder:
    if not isinstance(covariates, TermCovariates):
        return Encoder(tuple(covariates.names), tuple(kept))
    coder = covariates.coder
    columns = covariates.kept_columns(positions)
    return Encoder(tuple(coder.keys), tuple(kept), coder.terms, columns, coder)
