"""Turn inputs into a sample: select rows, drop redundant columns, and note suspect values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from isoate._data.columns.read import XPT_ZERO, Column, check_finite, decoded, read_column
from isoate._data.columns.text import (
    YES_OR_NO,
    as_number,
    code_notes,
    label_notes,
    reading_notes,
    require_numbers,
    variable_code_notes,
)
from isoate._data.formula.coding import Coded, TermCovariates
from isoate._data.formula.encoder import Encoder
from isoate._data.formula.gaps import Fill, fill_gaps
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import (
    DesignMatrix,
    Outcome,
    Rows,
    Sample,
    check_arms_span_clusters,
    cluster_columns,
    find_basis,
    read_units,
    single_unit_notes,
)
from isoate._data.variables import (
    ExactStrata,
    Variables,
    formula_variables,
    plain_variables,
    with_strata,
)
from isoate._util.arrays import Flags, Floats, Ints, value_count_up_to_three
from isoate._util.findings import Finding, counted, listed, shown, suggestion
from isoate.exceptions import DataError, DataWarning, OptionError

_MOST_ARMS_TO_SUGGEST = 10


def rows_in_use(inputs: Inputs, needed: Sequence[Column] = ()) -> tuple[Ints | None, list[Finding]]:
    """Return the positions of the usable rows (None for all), and notes on those dropped.

    A row must be complete in the inputs and in the ``needed`` columns, such as an outcome.
    """
    gaps = missing_by_column(inputs, needed)
    weights = inputs.columns.get("weights")
    return choose_rows(len(inputs.index), inputs.subset, gaps, inputs.missing, weights)


def missing_by_column(inputs: Inputs, needed: Sequence[Column] = ()) -> dict[str, Flags]:
    """Return a mask of missing values for each column that must be complete, by name."""
    columns = [*needed, *inputs.required, *inputs.treatment.columns.values()]
    masks = [(column.name, column.missing) for column in columns]
    for covariates in (inputs.covariates, inputs.adjusters):
        masks += (
            covariates.missing().items() if covariates and inputs.missing != "indicator" else ()
        )
    masks += [(each.name, each.missing) for each in (*inputs.columns.values(), *inputs.exact)]
    merged: dict[str, Flags] = {}
    for name, mask in masks:  # two arrays may carry the same name
        merged[name] = merged[name] | mask if name in merged else mask
    return merged


def build_sample(
    inputs: Inputs,
    positions: Ints | None,
    dropped: Sequence[Finding] = (),
    treated: Flags | None = None,
) -> Sample:
    """Build the sample from the complete rows at ``positions``.

    ``dropped`` holds the notes on the rows left out. They are added to any error about the arms,
    which they may explain. A design that defines the arms itself, as a panel does, passes
    ``treated``, and must check the arms' sizes itself.
    """
    inputs, rows = inputs.unlearnt(), Rows(inputs.index, positions)
    notes = list(inputs.notes)
    arms = ("0", "1")
    has_own_arms = treated is not None
    if treated is None:
        try:
            treatment = inputs.treatment.on(positions)
            treated, arms = read_treatment(treatment, inputs.treated)
        except DataError as error:
            raise DataError(" ".join(map(str, [error, *dropped]))) from None
        notes += variable_code_notes(treatment)
    _refuse_stacked_imputations(inputs, positions)
    fills: dict[Any, Fill] = {}
    for covariates in (
        (inputs.adjusters, inputs.covariates) if inputs.missing == "indicator" else ()
    ):
        if isinstance(covariates, TermCovariates):
            fills, filled = fill_gaps(covariates, positions)
            notes += filled
    for column in inputs.treatment.columns.values():
        notes += reading_notes(column)

    if isinstance(inputs.covariates, TermCovariates) and not inputs.covariates.coder.terms:
        design = DesignMatrix.empty(len(treated))
        kept: list[int] = []
    else:
        # Covariates may be constant within a design's own arms, such as one cohort and its
        # comparison group. That is no error.
        coded = inputs.covariates.code(positions)
        design, kept, design_notes = screen("covariates", coded, rows, must_vary=not has_own_arms)
        notes += design_notes
    adjusters = None
    if inputs.adjusters is not None:
        adjusters, _, design_notes = screen("regressors", inputs.adjusters.code(positions), rows)
        notes += design_notes

    variables: Variables
    if isinstance(inputs.covariates, TermCovariates):
        coder = inputs.covariates.coder
        columns = inputs.covariates.kept_columns(positions)
        encoder = Encoder(tuple(coder.keys), tuple(kept), coder.terms, columns, fills, coder)
        variables = formula_variables(coder, columns)
    else:
        encoder = Encoder(tuple(inputs.covariates.names), tuple(kept))
        variables = plain_variables(design.names, design.columns)
    exact = None
    if inputs.exact:
        exact = ExactStrata.of("exact", [column.take(positions) for column in inputs.exact])
        exact = exact if len(exact) > 1 else None  # a single stratum is no constraint

    weighted_by, strata = map(inputs.columns.get, ("weights", "survey_strata"))
    weights = None if weighted_by is None else read_weights(weighted_by.take(positions))
    if weighted_by is not None:
        notes += reading_notes(weighted_by)
        if weights is not None:
            notes += heavy_weight_notes(weighted_by.name, weights, treated, rows)
    units = read_units(len(treated), positions, inputs.columns, inputs.single_unit)
    notes += single_unit_notes(units)
    names = inputs.names(arms)
    for way in units.ways if units.of_row is not None and names.groups and not has_own_arms else ():
        check_arms_span_clusters(str(names.groups), np.asarray(way.of_row), treated)
    for column in filter(None, (*cluster_columns(inputs.columns), strata, *inputs.exact)):
        notes += label_notes(column.take(positions))

    return Sample(
        treated,
        design,
        with_strata(variables, exact),
        adjusters,
        weights,
        units,
        exact,
        rows,
        names,
        encoder,
        tuple(dict.fromkeys(notes)),
        inputs.source,
        inputs.subset,
        score=None if has_own_arms else _read_score(inputs.columns.get("score"), positions),
    )


def _read_score(column: Column | None, positions: Ints | None) -> Floats | None:
    if column is None:
        return None
    values = require_numbers("The score", column.take(positions))
    outside = np.count_nonzero((values < 0) | (values > 1))
    if outside:
        raise DataError(
            f"The score {column.name!r} must be a probability of treatment; it lies outside [0, 1] "
            f"in {counted(outside)}, and runs from {values.min():g} to {values.max():g}."
        )
    if not np.ptp(values):
        raise DataError(
            f"The score {column.name!r} is {values[0]:g} in every row, so it sorts none."
        )
    return values


def _refuse_stacked_imputations(inputs: Inputs, positions: Ints | None) -> None:
    """Raise if the table stacks several imputed data sets, which would inflate the sample size."""
    source = inputs.source
    if source is None:
        return
    for name in source.names:
        if str(name).lower() in _IMPUTATION_NUMBERS:
            numbers = read_column(name, source.column(name)).take(positions)
            count = len(set(numbers.values[~numbers.missing]))
            if count > 1:
                raise DataError(
                    f"The column {name!r} marks {count} imputed copies of the data. As one sample, "
                    "they give standard errors that are far too small. Pass isoate.match a list of "
                    "the copies, or fit each and use isoate.pool. If it means something else, "
                    "rename it."
                )


def build_outcome(expression: Expression, rows: Rows) -> Outcome:
    """Evaluate an outcome on some rows, where it must be complete."""
    values, notes = outcome_values(expression.on(rows.positions))
    notes += outlier_notes(expression.name, values, rows)
    for column in expression.columns.values():
        notes += reading_notes(column)
    return Outcome(expression.name, values, tuple(dict.fromkeys(notes)))


def check_apart(outcome: Outcome, sample: Sample) -> None:
    """Refuse a covariate that is the outcome under another name."""
    tolerance = _SAME_COLUMN * np.ptp(outcome.values)
    for design in filter(None, (sample.design, sample.adjusters)):
        for name, values in zip(design.names, design.columns, strict=True):
            is_near = abs(values[0] - outcome.values[0]) <= tolerance  # skips most full passes
            if is_near and np.abs(values - outcome.values).max() <= tolerance:
                raise DataError(
                    f"The covariate {name!r} equals the outcome {outcome.name!r} in every row, so "
                    "it would explain any effect away. Leave it out."
                )


def outcome_on(expression: Expression, sample: Sample) -> Outcome:
    """Evaluate an outcome on a sample's rows, and check that no covariate duplicates it."""
    outcome = build_outcome(expression, sample.rows)
    check_apart(outcome, sample)
    return outcome


# Two columns count as equal within this share of the range, which allows for a copy in float32.
_SAME_COLUMN = 1e-6
# The column that numbers the imputations in R's mice, Stata's mi and ice, SAS and SPSS.
_IMPUTATION_NUMBERS = ".imp", "_mi_m", "_mj", "_imputation_", "imputation_"


def choose_rows(
    n_given: int,
    subset: Ints | None,
    missing_by_column: Mapping[str, Flags],
    missing: str,
    weights: Column | None,
) -> tuple[Ints | None, list[Finding]]:
    """Return the positions of the rows to use (None for all), and notes on the rest.

    A row is left out if it is outside ``subset``, has a missing value, or has weight zero.
    """
    notes = []
    keep = np.full(n_given, subset is None)
    if subset is not None:
        keep[subset] = True
        notes.append(Finding(f"subset leaves out {counted(n_given - len(subset))}.", code="subset"))
    gaps = {name: mask & keep for name, mask in missing_by_column.items() if mask.any()}
    gaps = {name: mask for name, mask in gaps.items() if mask.any()}
    if gaps:
        incomplete = np.any(list(gaps.values()), axis=0)
        found = rows_with_gaps(gaps)
        if missing == "raise":
            raise DataError(
                f"Rows must be complete; found {found}. Fill them in or drop them. The "
                "estimators drop them for you with missing='drop'."
            )
        notes.append(Finding(f"Dropped {found}.", code="incomplete_rows", subject=tuple(gaps)))
        keep &= ~incomplete
    if weights is not None and keep.any():
        positions = np.flatnonzero(keep)
        weightless = positions[_checked_weights(weights.take(positions)) == 0]
        if len(weightless):
            keep[weightless] = False
            notes.append(
                Finding(f"Dropped {counted(len(weightless))} of weight zero.", code="zero_weights")
            )
    if not keep.any():
        reasons = "".join(f" {note}" for note in notes)
        raise DataError(f"No rows are left to use, of {n_given:,} given.{reasons}")
    rows = None if keep.all() else np.flatnonzero(keep)
    return rows, notes + ([] if weights is None else code_notes(weights.take(rows))[0])


def rows_with_gaps(gaps: Mapping[str, Flags]) -> str:
    """Count the incomplete rows, in all and for each column."""
    counts = [f"{name}: {mask.sum():,}" for name, mask in gaps.items()]
    total = np.any(list(gaps.values()), axis=0).sum()
    return f"{counted(total)} with missing values ({listed(counts, len(counts), quote=False)})"


def read_weights(column: Column) -> Floats | None:
    """Scale positive weights to mean 1. Return None if they are all equal."""
    values = _checked_weights(column)
    if values.min() < 1e-50 * values.max():
        raise DataError(
            f"The weights {column.name!r} must lie within a factor of 1e50 of each other; "
            f"they run from {values.min():.3g} to {values.max():.3g}. Set the tiny ones to 0."
        )
    return None if values.min() == values.max() else values / values.mean()


def _checked_weights(column: Column) -> Floats:
    values = require_numbers("The weights", column)
    negative = np.count_nonzero(values < 0)
    if negative:
        raise DataError(
            f"The weights {column.name!r} must not be negative; found {counted(negative)} "
            f"below zero, the lowest {values.min():g}. Correct or drop those rows."
        )
    if not values.any():
        raise DataError(f"The weights {column.name!r} must not all be zero; all of them are.")
    return values


_OUTLIER_SHARE = 0.25
_OUTLIER_MIN_ROWS = 100
_HEAVY_SHARE = 0.2
_HEAVY_MIN_ROWS = 50


def screen(
    role: str, coded: Coded, rows: Rows, must_vary: bool = True
) -> tuple[DesignMatrix, list[int], list[Finding]]:
    """Drop constant and collinear columns, and note outliers.

    Return the design, the positions of the columns kept, and the notes.
    """
    names = coded.names
    notes = list(coded.notes)
    extremes = np.column_stack([coded.matrix.min(axis=1), coded.matrix.max(axis=1)])
    varying = []
    for position, (low, high) in enumerate(extremes):
        if not -1e100 < low <= high < 1e100:
            check_finite(names[position], coded.matrix[position])
        # A range of a few units in the last place is rounding error, as in 0.1 + 0.2 versus 0.3.
        if high - low > max(4 * np.spacing(max(abs(low), abs(high))), 1e-100):
            varying.append(position)
    if must_vary and not varying:
        raise DataError(
            f"At least one of the {role} must vary over the rows in use; all are constant"
            f"{': ' + listed(names) if names else ''}. Add one that varies."
        )
    independent, basis = find_basis(_select_columns(coded.matrix, varying))
    kept = [varying[position] for position in independent]
    for reason, dropped in (
        ("constant", set(range(len(names))) - set(varying)),
        ("collinear with earlier columns", set(varying) - set(kept)),
    ):
        if dropped:
            found = listed((names[position] for position in sorted(dropped)), most=len(names))
            notes.append(Finding(f"Dropped from the {role} as {reason}: {found}."))
    design = DesignMatrix(
        _select_columns(coded.matrix, kept),
        tuple(names[each] for each in kept),
        basis,
        tuple(coded.sources[each] for each in kept),
    )
    for at, position in enumerate(kept):
        # A row's share of the sum of squares is z^2 / n, so most columns need no second pass.
        largest_z = np.abs(extremes[position] - basis.center[at]).max() / basis.spread[at]
        if largest_z**2 > _OUTLIER_SHARE * design.columns.shape[1]:
            explained = [mask for name, mask in coded.code_rows.items() if name in names[position]]
            notes += outlier_notes(names[position], design.columns[at], rows, explained)
    return design, kept, notes


def outlier_notes(
    name: str, values: Floats, rows: Rows, explained: Sequence[Flags] = ()
) -> list[Finding]:
    """Note a row with over a quarter of a column's sum of squares about its mean.

    A row in one of the ``explained`` masks is skipped: it has been reported as a missing-value
    code. This is only a note; `_checks.influential_row` warns if the row moves the estimate.
    """
    if len(values) < _OUTLIER_MIN_ROWS or value_count_up_to_three(values) < 3:
        return []
    centered = values - values.mean()
    row = max(centered.argmin(), centered.argmax(), key=lambda at: abs(centered[at]))
    total = centered @ centered
    if centered[row] ** 2 <= _OUTLIER_SHARE * total or any(mask[row] for mask in explained):
        return []
    text = (
        f"Row {shown(rows.labels[row])} holds {centered[row] ** 2 / total:.0%} of the variation "
        f"in {name!r}, with the value {values[row]:.6g}."
    )
    anonymous = f"One row holds {centered[row] ** 2 / total:.0%} of the variation in {name!r}."
    return [Finding(text, row=(name, int(row)), anonymous=anonymous)]


def heavy_weight_notes(name: str, weights: Floats, treated: Flags, rows: Rows) -> list[Finding]:
    """Warn if one row has over a fifth of its arm's total sampling weight."""
    notes = []
    for arm, arm_name in enumerate(("control", "treated")):
        own = np.where(treated == arm, weights, 0.0)
        share = dominant_share(own[treated == arm])
        if share:
            text = (
                f"Row {shown(rows.labels[own.argmax()])} holds {share:.0%} of the weights "
                f"{name!r} in the {arm_name} arm. One such row can decide the fit."
            )
            remedy = (
                "If its weight is a missing-value code or a typing error, correct it or set it to"
                " NaN."
            )
            row = name, int(np.argmax(weights == own.max()))
            anonymous = f"One row holds {share:.0%} of the weights {name!r} in the {arm_name} arm."
            notes.append(Finding(text, DataWarning, remedy, row=row, anonymous=anonymous))
    return notes


def dominant_share(weights: Floats) -> float:
    """Return max(w) / sum(w) if it is large enough to warn of, and otherwise zero."""
    share = float(weights.max() / weights.sum())
    return share if len(weights) >= _HEAVY_MIN_ROWS and share > _HEAVY_SHARE else 0.0


def _select_columns(matrix: Floats, positions: list[int]) -> Floats:
    return matrix if len(positions) == len(matrix) else matrix[positions]


def read_treatment(column: Column, treated: Any) -> tuple[Flags, tuple[str, str]]:
    """Return which rows are treated, and the labels of the control and treated arms."""
    codes, labels = _factorize(column)
    canonical = [_canonical(label) for label in labels]
    arms = list(dict.fromkeys(canonical))
    if len(arms) != 2:
        raise _two_arms_error(column.name, labels, np.bincount(codes))
    if treated is None and set(arms) != {0.0, 1.0}:
        raise DataError(
            f"The treatment {column.name!r} is not coded 0/1, True/False or yes/no; its "
            f"levels are {listed(labels)}. Say which is the treated arm with treated=."
        )
    chosen = (
        1.0 if treated is None else canonical[find_level("treated", treated, column.name, labels)]
    )
    is_treated = [meaning == chosen for meaning in canonical]
    first, *others = (code for code, chosen_level in enumerate(is_treated) if chosen_level)
    flags = np.isin(codes, [first, *others]) if others else codes == first
    names = str(labels[is_treated.index(False)]), str(labels[is_treated.index(True)])
    n_treated = np.count_nonzero(flags)
    if min(n_treated, len(flags) - n_treated) < 2:
        raise DataError(
            f"Each arm of {column.name!r} needs at least 2 rows; found {n_treated:,} "
            f"treated and {len(flags) - n_treated:,} control."
        )
    return flags, names


def find_level(option: str, level: Any, name: str, labels: list[Any]) -> int:
    """Return the position of the label that an option names. 1, '1.0' and True are the same."""
    canonical = [_canonical(label) for label in labels]
    wanted = _canonical(decoded(level))
    spellings = [wanted]
    if isinstance(wanted, float):  # the column may be float32
        with np.errstate(over="ignore"):
            spellings += [_python_scalar(np.float32(wanted)), float(np.float32(wanted))]
    for spelling in spellings:
        if spelling in canonical:
            return canonical.index(spelling)
    raise OptionError(
        f"{option} must be a level of {name!r}, {listed(labels)}; found "
        f"{shown(decoded(level))}.{suggestion(decoded(level), labels)}"
    )


def outcome_values(column: Column) -> tuple[Floats, list[Finding]]:
    """Return the outcome as numbers; yes and no count as 1 and 0."""
    if not column.is_labels:
        values = require_numbers("The outcome", column)
        if abs(values[0]) < 1e-80 and 0 < np.ptp(values) < 1e-100:  # its squares would be zero
            raise DataError(
                f"The outcome {column.name!r} must vary by 1e-100 or more, if at all; its range "
                f"is {np.ptp(values):.3g}. Rescale it."
            )
        return values, variable_code_notes(column)
    answers = [YES_OR_NO.get(str(each).strip().lower()) for each in column.values.categories]
    if None in answers:
        values = require_numbers("The outcome", column)
        reading = "numbers"
    else:
        values = np.array(answers)[column.values.codes]
        reading = "1 for yes or true, else 0"
    note = Finding(f"The labels of {column.name!r} were read as {reading}.")
    return values, [note, *variable_code_notes(column)]


def _factorize(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Return each row's integer code, and the sorted distinct values."""
    values = column.values
    if isinstance(values, np.ndarray):
        # Two comparisons are much quicker than hashing every row.
        low = values.min()
        high = values.max()
        is_high = values == high
        if low != high and (is_high | (values == low)).all():
            return is_high.astype(np.uint8), [_python_scalar(low), _python_scalar(high)]
    codes, uniques = pd.factorize(values, sort=True)
    return codes, [_python_scalar(label) for label in uniques]


def _python_scalar(label: Any) -> Any:
    """Convert a NumPy scalar for display, with a whole float as an integer."""
    if isinstance(label, np.float32):
        label = float(str(label))  # 0.1 as it was typed, not 0.10000000149
    elif isinstance(label, np.generic):
        label = label.item()
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _canonical(label: Any) -> Any:
    """Map the spellings of one level, such as 1, '1.0', True and ' Yes', to the same value."""
    if not isinstance(label, str | int | float | np.number | np.bool_):
        return str(label)
    number = as_number(label)
    if number == XPT_ZERO:
        return 0.0
    return YES_OR_NO.get(str(label).strip().lower(), label) if number is None else number


def _two_arms_error(name: str, labels: list[Any], counts: np.ndarray) -> DataError:
    pairs = [f"{shown(label)} ({n:,})" for label, n in zip(labels[:6], counts, strict=False)]
    if len({str(label).strip().casefold() for label in labels}) == 2:
        advice = "Some differ only in letter case or spaces: use .str.strip().str.lower()."
    elif len(labels) > 2:
        advice = "Keep two with subset=, or define two arms, as in I(dose > 0)."
        if len(labels) <= _MOST_ARMS_TO_SUGGEST:
            advice += " To compare all the arms, use isoate.multi_arm."
    else:
        advice = "Both arms must remain after incomplete rows are dropped."
    return DataError(
        f"The treatment {name!r} must have two levels; found {len(labels):,}, with these "
        f"row counts: {', '.join(pairs)}{', ...' if len(labels) > 6 else ''}. {advice}"
    )
