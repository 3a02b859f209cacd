"""Read another population, of which only the covariates are known, beside a study.

An effect carries over if the covariates hold all that changes it and differs between the two
(Dahabreh and others 2020). The target's rows are numbered after the study's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from isoate._checks.dropped_rows import checked_rows
from isoate._data.build import build_sample, read_weights
from isoate._data.columns.read import Column, read_column
from isoate._data.columns.source import Source
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope
from isoate._data.inputs import Expression, Inputs, Target, read_columns
from isoate._data.sample import Rows, Sample, Units, read_units
from isoate._data.variables import ExactStrata
from isoate._util.arrays import Ints
from isoate._util.findings import Finding, counted, listed, naming
from isoate._util.types import ColumnOption
from isoate.exceptions import DataError, OptionError, OverlapError


def read_target(inputs: Inputs, scope: Scope, weights: ColumnOption) -> Target:
    """Read a target's weights and clusters. By default they have the study's names, if any."""
    columns = {
        role: scope.read(each.name)
        for role, each in inputs.columns.items()
        if role in ("weights", "groups") and each.name in scope.source.names
    }
    if weights is not None:
        with naming("In the target"):
            columns["weights"], *others = read_columns("target_weights", weights, scope)
        if others:
            raise OptionError(f"target_weights is one column; found {len(others) + 1}.")
    return Target(scope, columns)


def above_target(inputs: Inputs, rows: Ints) -> tuple[Sample, list[Finding]]:
    """Code some rows of a study, as the treated, together with its target's complete rows."""
    target = inputs.target
    assert target is not None and isinstance(inputs.covariates, TermCovariates)
    keys = list(dict.fromkeys([*inputs.covariates.columns, *(each.name for each in inputs.exact)]))
    theirs = _table_with(target, keys, inputs.table.names)
    with naming("In the target"):
        alone = _on_table(inputs, theirs)
        positions, notes = checked_rows(
            replace(alone, columns=target.columns, subset=target.subset)
        )
        chosen = Rows(theirs.index, positions).numbers
        if len(chosen) < 2:
            raise DataError("A population needs at least 2 rows; found 1.")
        column = target.columns.get("weights")
        weights = read_weights(column.take(chosen)) if column else None
    notes = [each.about("In the target") for each in notes[target.subset is not None :]]
    notes += [
        Finding(f"The target has no {each.name!r}, so its rows count alike and one by one.")
        for role, each in inputs.columns.items()
        if role in ("weights", "groups") and role not in target.columns
    ]

    own = inputs.table.frame()
    joined = {key: _joined(own[key].take(rows), theirs[key].take(chosen)) for key in keys}
    table = pd.DataFrame(joined, range(len(rows) + len(chosen)))
    both = build_sample(_on_table(inputs, table), None, treated=table.index < len(rows))
    _refuse_other_levels(both)
    weights = np.append(np.ones(len(rows)), np.ones(len(chosen)) if weights is None else weights)
    numbered = Rows(inputs.index, np.append(rows, len(inputs.index) + chosen))
    # Table 1 reads further columns, and counts their gaps, in the study's own table.
    both = replace(both, source=inputs.source, subset=inputs.subset)
    return replace(both, weights=weights, rows=numbered, notes=()), notes


def target_subgroups(inputs: Inputs, by: Sequence[Column]) -> dict[str, Target]:
    """Split a study's target by the columns of ``by``. With no target, there are none."""
    target = inputs.target
    if target is None:
        return {}
    _table_with(target, [each.name for each in by], inputs.table.names)
    columns = [target.scope.read(each.name) for each in by]
    known = np.flatnonzero(~np.any([each.missing for each in columns], axis=0))
    groups = ExactStrata.of("by", [each.take(known) for each in columns])
    return {
        name: replace(target, subset=known[groups.of_row == at])
        for at, name in enumerate(groups.names)
    }


def units_with_target(inputs: Inputs, numbers: Ints) -> Units:
    """Number the sampling units of some rows. A target's are apart from the study's."""
    own, theirs = np.split(numbers, [numbers.searchsorted(len(inputs.index))])
    units = read_units(len(own), own, inputs.columns, inputs.single_unit)
    if inputs.target is None or not len(theirs):
        return units
    added = read_units(len(theirs), theirs - len(inputs.index), inputs.target.columns, "raise")
    if units.of_row is None and added.of_row is None:
        return Units(len(numbers))

    def of_row(way: Units) -> Ints:
        return np.arange(way.count) if way.of_row is None else way.of_row

    def extended(way: Units) -> Units:
        return replace(
            way,
            count=way.count + added.count,
            of_row=np.append(of_row(way), way.count + of_row(added)),
            crossed=way.crossed and extended(way.crossed),
        )

    if units.strata is not None:  # the target is one more stratum
        units = replace(units, strata=np.append(units.strata, np.full(added.count, units.n_strata)))
    return extended(units)


def _table_with(target: Target, keys: Sequence[str], in_study: Sequence[str]) -> pd.DataFrame:
    source = target.scope.source
    lacking = [key for key in keys if key not in source.names or key not in in_study]
    if lacking:
        raise DataError(
            "The target, like the data, must have every covariate and every column of a subgroup; "
            f"it lacks {listed(lacking)}."
        )
    return source.frame()


def _on_table(inputs: Inputs, table: pd.DataFrame) -> Inputs:
    """Return the same covariates and exact strata on another table, and nothing else."""
    assert inputs.target is not None and isinstance(inputs.covariates, TermCovariates)
    scope = Scope(Source(table), inputs.target.scope.names)
    return replace(
        inputs,
        index=table.index,
        treatment=Expression.of_values(inputs.treatment.name, np.zeros(len(table))),
        covariates=TermCovariates(inputs.covariates.coder.terms, scope),
        adjusters=None,
        columns={},
        exact=[scope.read(each.name) for each in inputs.exact],
        required=(),
        subset=None,
        source=scope.source,
    )


def _joined(own: pd.Series, theirs: pd.Series) -> pd.Series:
    """Put a target's column below the study's, if both hold numbers or neither does."""
    kinds = {read_column(str(own.name), each).is_labels for each in (own, theirs)}
    joined = pd.concat([own, theirs], ignore_index=True)
    if isinstance(own.dtype, pd.CategoricalDtype):
        return joined.astype("category")
    if len(kinds) > 1:
        raise DataError(
            f"{own.name!r} holds labels in one of the data and the target, and numbers in the "
            "other."
        )
    return joined


def _refuse_other_levels(both: Sample) -> None:
    """Refuse a level of a category that only one of the two tables has, or such a stratum."""
    for variable in (each for each in both.variables if each.levels):
        levels = np.array(variable.levels, dtype=object)
        own, theirs = (set(variable.values[both.treated == arm].astype(int)) for arm in (1, 0))
        extra = sorted(theirs - own)
        if extra:
            raise DataError(
                f"The target has {listed(levels[extra])} of {variable.name!r}, which the study "
                "lacks, so nobody can stand for those rows. Spell the levels alike, or drop them."
            )
        lacking = sorted(own - theirs)
        if lacking:
            raise DataError(
                f"The target lacks {listed(levels[lacking])} of {variable.name!r}. If that is "
                "meant, leave those rows out of the study with subset=."
            )
    if both.exact:
        strata = both.exact.of_row
        count = np.count_nonzero(~np.isin(strata, strata[both.treated]))
        if count:
            raise OverlapError(
                f"{counted(count)} of the target are in exact strata that the study lacks."
            )
