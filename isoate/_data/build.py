"""The one place where inputs become a sample, and an outcome on its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from isoate._data.columns.arms import read_outcome, read_treatment
from isoate._data.columns.codes import variable_code_notes
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes, reading_notes
from isoate._data.exact import ExactStrata, with_strata
from isoate._data.formula.covariates import TermCovariates
from isoate._data.formula.encoder import Encoder
from isoate._data.formula.gaps import Fill, fill_gaps
from isoate._data.formula.variables import formula_variables
from isoate._data.inputs import Expression, Inputs
from isoate._data.rows import choose_rows, read_weights
from isoate._data.sample import Names, Outcome, Rows, Sample
from isoate._data.screening import heavy_weight_notes, outlier_notes, screen
from isoate._data.units import check_arms_span_clusters, read_units
from isoate._data.variables import Variables, plain_variables
from isoate._util.arrays import Flags, Ints
from isoate._util.notes import Note
from isoate.exceptions import DataError, DataWarning


def rows_in_use(inputs: Inputs, needed: Sequence[Column] = ()) -> tuple[Ints | None, list[Note]]:
    """Find the rows that are complete in the inputs and in some ``needed`` columns."""
    columns = [*needed, *inputs.treatment.columns.values()]
    masks = [(column.name, column.missing) for column in columns]
    for covariates in (inputs.covariates, inputs.adjusters):
        masks += (
            covariates.missing().items() if covariates and inputs.missing != "indicator" else ()
        )
    masks += [(each.name, each.missing) for each in (*inputs.columns.values(), *inputs.exact)]
    merged: dict[str, Flags] = {}
    for name, mask in masks:  # two arrays may carry the same name
        merged[name] = merged[name] | mask if name in merged else mask
    weights = inputs.columns.get("weights")
    return choose_rows(len(inputs.index), inputs.subset, merged, inputs.missing, weights)


def build_sample(inputs: Inputs, positions: Ints | None, dropped: Sequence[Note] = ()) -> Sample:
    """Code some complete rows, and note all that was dropped or looks wrong."""
    inputs, rows = inputs.unlearnt(), Rows(inputs.index, positions)
    try:
        treatment = inputs.treatment.on(positions)
        treated, arms = read_treatment(treatment, inputs.treated)
    except DataError as error:
        raise DataError(" ".join(map(str, [error, *dropped]))) from None
    notes = [*inputs.notes, *dropped, *variable_code_notes(treatment)]
    fills: dict[Any, Fill] = {}
    for covariates in (
        (inputs.adjusters, inputs.covariates) if inputs.missing == "indicator" else ()
    ):
        if isinstance(covariates, TermCovariates):
            fills, filled = fill_gaps(covariates, positions)
            notes += filled
    for column in inputs.treatment.columns.values():
        notes += reading_notes(column)

    design, kept, design_notes = screen("covariates", inputs.covariates.code(positions), rows)
    notes += design_notes
    adjusters = None
    if inputs.adjusters is not None:
        adjusters, _, design_notes = screen("regressors", inputs.adjusters.code(positions), rows)
        notes += design_notes

    variables: Variables
    if isinstance(inputs.covariates, TermCovariates):
        coder, columns = inputs.covariates.coder, inputs.covariates.kept_columns(positions)
        encoder = Encoder(tuple(coder.keys), tuple(kept), coder.terms, columns, fills, coder)
        variables = formula_variables(coder, columns)
    else:
        encoder = Encoder(tuple(inputs.covariates.names), tuple(kept))
        variables = plain_variables(design.names, design.columns)
    exact = None
    if inputs.exact:
        exact = ExactStrata.of("exact", [column.take(positions) for column in inputs.exact])

    weighted_by, groups, strata = map(inputs.columns.get, ("weights", "groups", "survey_strata"))
    weights = None if weighted_by is None else read_weights(weighted_by.take(positions))
    if weighted_by is not None:
        notes += reading_notes(weighted_by)
        if weights is not None:
            notes += heavy_weight_notes(weighted_by.name, weights, treated, rows)
    units = read_units(len(treated), positions, groups, strata)
    if groups is not None and units.of_row is not None:
        check_arms_span_clusters(groups.name, units.of_row, treated)
    for column in filter(None, (groups, strata, *inputs.exact)):
        notes += label_notes(column.take(positions))

    named = (column.name if column else None for column in (weighted_by, groups, strata))
    return Sample(
        treated,
        design,
        with_strata(variables, exact),
        adjusters,
        weights,
        units,
        exact,
        rows,
        Names(inputs.treatment.name, arms, inputs.formula, *named),
        encoder,
        tuple(dict.fromkeys(notes)),
        inputs.source,
    )


def build_outcome(expression: Expression, rows: Rows) -> Outcome:
    """Evaluate an outcome on some rows, where it must be complete."""
    values, notes = read_outcome(expression.on(rows.positions))
    notes += outlier_notes(expression.name, values, rows)
    for column in expression.columns.values():
        notes += reading_notes(column)
    return Outcome(expression.name, values, tuple(dict.fromkeys(notes)))


def beside(outcome: Outcome, sample: Sample) -> Outcome:
    """Warn of a covariate that is the outcome under another name."""
    notes = [
        Note(f"The covariate {name!r} equals the outcome in every row. Leave it out.", DataWarning)
        for design in filter(None, (sample.design, sample.adjusters))
        for name, values in zip(design.names, design.columns, strict=True)
        if values[0] == outcome.values[0] and np.array_equal(values, outcome.values)
    ]
    return replace(outcome, notes=(*outcome.notes, *dict.fromkeys(notes)))


def outcome_on(expression: Expression, sample: Sample) -> Outcome:
    """Evaluate an outcome on a sample."""
    return beside(build_outcome(expression, sample.rows), sample)
