"""More than two arms: each level is matched against all the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from isoate._checks.balance import arm_totals, by_level, population_balance
from isoate._checks.overlap import NARROWING, overlap_table
from isoate._data.build import find_level, outcome_on, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import label_notes
from isoate._data.formula.coding import labels_of
from isoate._data.formula.factors import Scope
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import Rows
from isoate._designs.weights_by_row import of_arms, with_columns_read
from isoate._inference.estimate_set import Label
from isoate._inference.metadata import known
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison, compared
from isoate._records.answer import Answer
from isoate._records.rows import FitArrays
from isoate._util.arrays import Ints, is_zero_one, nonzero_codes
from isoate._util.findings import Finding, announce, listed, naming
from isoate._util.types import Level
from isoate._weighting.estimate import estimate
from isoate._weighting.means import means_part
from isoate._weighting.method import Method
from isoate._weighting.parts import Part
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import DataError, OverlapError

_MOST_LEVELS = 20
_REMEDIES = dict.fromkeys(
    NARROWING,
    "Use subset= for a population in which every level occurs, or join this level to a like one.",
)
_WHO_IS_TREATED = Finding(
    'Each level is matched against the rest. In warnings, "treated", POM1 and Risk1 stand for the '
    'level named, and "control" for the rest.'
)


@dataclass(frozen=True)
class Levels:
    """The treatment's levels (``keys``), each with a weighting of it against all the others.

    ``reference`` is the position of the control level. ``columns`` are kept for `matched_data`.
    """

    keys: list[Any]
    weightings: list[Weighting]
    reference: int
    study: Study
    notes: list[Finding]
    columns: list[Column]

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        needed: Sequence[Column],
        control: Level | None,
        method: Method,
        options: FitOptions,
    ) -> "Levels":
        """Match each level against the rest, on the rows complete in the ``needed`` columns."""
        name = inputs.treatment.name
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
        everyone = Rows(inputs.index, rows_in_use(inputs)[0]).numbers
        of_everyone = np.asarray(labels_of(inputs.treatment.on(everyone)))
        scope = Scope(inputs.table, {})
        studies = [
            Study(_with_treated(inputs, everyone[of_everyone == level]), method, scope)
            for level in levels
        ]
        weightings = []
        for level, study in zip(levels, studies, strict=True):
            with naming(f"For {name} = {level}, against the rest"):
                weightings.append(study.weighting(needed, options.progress))
                _check_nobody_left_out(weightings[-1].arrays)
        notes = label_notes(column)
        announce(notes)
        columns = [*inputs.treatment.columns.values(), *needed]
        return cls(levels, weightings, reference, study, notes, columns)

    @property
    def names(self) -> list[str]:
        """The levels as text."""
        return list(map(str, self.keys))

    @property
    def others(self) -> list[int]:
        """The levels that are compared with the reference."""
        return [at for at in range(len(self.names)) if at != self.reference]

    def answer(
        self,
        parts: Sequence[Part],
        comparisons: Sequence[Comparison],
        totals: Sequence[pd.DataFrame],
        options: FitOptions,
    ) -> Answer:
        """Do joint inference on one part per level, and attach the tables by level."""

        def finish(answer: Answer, parts: Sequence[Part]) -> Answer:
            metadata = answer.metadata
            is_warned = any(note.kind for note in metadata.notes)
            notes = self.notes + ([_WHO_IS_TREATED] if is_warned else [])
            arms = self.names[self.reference], ", ".join(self.names[at] for at in self.others)
            names = replace(metadata.names, arms=arms)
            counts = replace(metadata.counts, treated=None)
            metadata = replace(metadata, counts=counts, names=names).noting(*notes)
            own = pd.concat([each.iloc[[1]] for each in totals], ignore_index=True)
            own = own.assign(arm=self.names, outcome=metadata.outcome, subgroup="")
            weightings = [part.weighting for part in parts]
            matches = {key: each.arrays for key, each in zip(self.keys, weightings, strict=True)}
            balances = {level: population_balance(each) for level, each in matches.items()}
            overlaps = {level: overlap_table(x).loc[["treated"]] for level, x in matches.items()}
            metadata = metadata.with_tables(
                totals=known(own),
                balance=known(by_level(balances, names.treatment)),
                overlap=known(by_level(overlaps, names.treatment).droplevel(1)),
            )
            rows = [each.sample.rows.numbers[each.sample.treated] for each in weightings]
            arrays = with_columns_read(of_arms(self.study.inputs, weightings, rows), self.columns)
            return Answer(compared(answer.estimates, comparisons), metadata, answer.rows, arrays)

        return estimate(parts, options, finish, self.study.units_of, _REMEDIES)


def _with_treated(inputs: Inputs, rows: Ints) -> Inputs:
    """Return the inputs with a 0/1 treatment that is 1 in the given rows."""
    name = inputs.treatment.name
    is_treated = np.zeros(len(inputs.index), dtype=bool)
    is_treated[rows] = True
    treatment = Expression(name, {name: Column(name, is_treated, inputs.treatment.gaps)})
    return replace(inputs, treatment=treatment, treated=None)


def arm_effects(levels: Levels, outcome: Expression, options: FitOptions) -> Answer:
    """Estimate E[Y(level)] for each level, and its difference from that of the control."""
    pom1 = range(2, 3 * len(levels.keys), 3)  # each level's part gives (effect, POM0, POM1)
    parts: list[Part] = []
    comparisons = []
    totals = []
    for level, weighting in zip(levels.names, levels.weightings, strict=True):
        values = outcome_on(outcome, weighting.sample)
        weighting = weighting.calibrated([values], options.progress)
        label = Label(f"POM({level})", "mean", outcome.name, nobs=weighting.sample.n_rows)
        part = means_part(weighting.fit_effect(values), options, focus=2, name=label.name)
        label = replace(label, shape=part.labels[2].shape)
        comparisons.append(Comparison(label, pom1[len(parts)]))
        parts.append(part)
        counted = {"events": values.values} if is_zero_one(values.values) else {}
        totals.append(arm_totals(weighting.arrays, **counted))
    for at in levels.others:
        name = f"{levels.names[at]} - {levels.names[levels.reference]}"
        label = Label(name, outcome=outcome.name, family=None)
        comparisons.append(Comparison(label, pom1[at], pom1[levels.reference]))
    answer = levels.answer(parts, comparisons, totals, options)
    metadata = answer.metadata.with_effect(outcome_codes=nonzero_codes(values.values))
    return answer._replace(metadata=metadata)


def _check_nobody_left_out(arrays: FitArrays) -> None:
    """Refuse an exact stratum with one arm, as dropping it changes this level's population."""
    exact = arrays.sample.exact
    if exact and not arrays.weights().all():
        strata = (exact.names[each] for each in np.unique(exact.of_row[arrays.weights() == 0]))
        raise OverlapError(
            f"Each exact stratum needs every level; {listed(strata)} has only this level, or "
            "lacks it, so the means would be of different populations. Use coarser strata, or "
            "leave those out with subset=."
        )
