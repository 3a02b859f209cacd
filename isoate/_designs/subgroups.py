"""Estimate on the whole sample or within subgroups, with one joint covariance."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import pandas as pd

from isoate._data.build import rows_in_use
from isoate._data.columns.read import Column
from isoate._data.inputs import read_columns
from isoate._data.variables import MOST_GROUPS
from isoate._designs.weights_by_row import of_subgroups, with_columns_read
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.metadata import known
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison, compared
from isoate._records.answer import Answer
from isoate._util.findings import Finding, announce, naming, one_per_kind, silenced, unannounced
from isoate._util.types import ColumnOption
from isoate._weighting.estimate import estimate
from isoate._weighting.parts import Part, part_curves
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import (
    DataError,
    IsoateError,
    LimitError,
    OptionError,
    OverlapError,
    OverlapWarning,
)

_MOST_ESTIMATES = 10_000  # their covariance then takes 800 MB


@dataclass(frozen=True)
class Grouping:
    """The ``columns`` that define subgroups: crossed (``by``) or one at a time (``each``)."""

    columns: Sequence[Column] = ()
    one_at_a_time: bool = False

    @classmethod
    def of(cls, study: Study, by: ColumnOption, each: ColumnOption) -> "Grouping":
        """Read the options ``by`` and ``each``."""
        if each is None:
            return cls(read_columns("by", by, study.data))
        if by is not None:
            raise OptionError("by crosses its columns, and each takes them in turn. Give one.")
        return cls(read_columns("each", each, study.data), one_at_a_time=True)

    @property
    def splits(self) -> dict[str, Sequence[Column]]:
        """The columns of each partition, keyed by the variable's name, or by "" if crossed."""
        if self.one_at_a_time:
            return {each.name: [each] for each in self.columns}
        return {"": self.columns}


@dataclass(frozen=True)
class Question:
    """What to estimate for the outcome ``name``, on rows complete in the ``needed`` columns.

    ``part`` computes the estimates from a weighting. ``labels`` name them in advance, so that a
    subgroup that cannot be estimated still gets its rows of NaN.
    """

    name: str
    needed: Sequence[Column]
    part: Callable[[Weighting], Part]
    labels: Sequence[Label]


def ask(study: Study, questions: Sequence[Question], by: Grouping, options: FitOptions) -> Answer:
    """Match and estimate within each subgroup, and then do inference jointly.

    The estimates are ordered by question, then by label, then by subgroup.
    """
    if len(by.splits) > 1:
        _refuse_too_many(study, questions, by.columns)
    parts: list[Part] = []
    keys: list[tuple[str, str]] = []  # each part's outcome and subgroup
    entries: list[Comparison | Label] = []
    notes: list[Finding] = []
    # `start` is where the next part's values begin, among those of all parts. An entry is a bare
    # label if its subgroup has no estimate.
    start = 0
    split_of: dict[str, str] = {}
    for question, (split, by_columns) in product(questions, by.splits.items()):
        with naming(f"For the outcome {question.name!r}") if len(questions) > 1 else nullcontext():
            found, on_columns = _in_subgroups(study, question, by_columns, options)
        notes += on_columns
        split_of |= dict.fromkeys(found, split)
        columns: list[Sequence[Comparison | Label]] = []
        for group, own in found.items():
            name = f"{question.name} [{group}]" if group else question.name
            if isinstance(own, IsoateError):
                notes.append(not_estimated(name, own))
                columns.append([_of_subgroup(label, group, split, 0) for label in question.labels])
                continue
            size = own.weighting.sample.n_rows
            columns.append(
                [
                    replace(each.moved(start), label=_of_subgroup(each.label, group, split, size))
                    for each in own.comparisons
                ]
            )
            parts.append(replace(own, name=name))
            keys.append((question.name, group))
            start += len(own.labels)
        entries += [entry for row in zip(*columns, strict=True) for entry in row]
    if not parts:
        raise none_estimated(notes)
    notes = one_per_kind(dict.fromkeys(notes))
    announce(unannounced(notes, options.announced))

    def finish(answer: Answer, parts: Sequence[Part]) -> Answer:
        estimates = compared(answer.estimates, [x for x in entries if isinstance(x, Comparison)])
        estimates = estimates.among([x.label if isinstance(x, Comparison) else x for x in entries])
        tables = [
            part.totals().assign(outcome=name, subgroup=group)
            for part, (name, group) in zip(parts, keys, strict=True)
        ]
        totals = pd.concat(tables, ignore_index=True)
        if by.one_at_a_time:
            totals["split"] = totals["subgroup"].map(split_of)
        metadata = answer.metadata.noting(*notes).with_tables(totals=known(totals))
        if parts[0].curves:
            curves = partial(_joint_curves, parts, [group for _, group in keys], estimates)
            metadata = metadata.with_tables(curves=cache(curves))
        if by.columns:
            is_corrected = any(part.weighting.uncorrected for part in parts)
            overall = cache(partial(_overall, study, questions, by, options, is_corrected))
            metadata = metadata.with_statistics(further={"overall": overall})
        arrays = None
        if len(questions) == len(by.splits) == 1:  # otherwise a row has several weights
            arrays = of_subgroups(study.inputs, [part.weighting for part in parts])
            arrays = with_columns_read(arrays, [*questions[0].needed, *by.columns])
        return Answer(estimates, metadata, answer.rows, arrays)

    return estimate(parts, options, finish, study.units_of)


def not_estimated(name: str, error: IsoateError) -> Finding:
    """Say why a subgroup's estimates are NaN."""
    text = f"{name} cannot be estimated, and is NaN."
    remedy = "Join it to a like subgroup."
    brief = "a subgroup has no estimate"
    return Finding(f"{text} {error}", OverlapWarning, remedy, brief=brief, anonymous=text)


def none_estimated(notes: Sequence[Finding]) -> DataError:
    """Return the error for when every subgroup fails, quoting the last failure."""
    return DataError(f"No subgroup can be estimated. {notes[-1].cause}")


def _refuse_too_many(study: Study, questions: Sequence[Question], each: Sequence[Column]) -> None:
    """Limit the total number of subgroups under ``each``, as all share one covariance."""
    most = min(MOST_GROUPS["by"], *(_MOST_ESTIMATES // len(x.labels) for x in questions))
    sizes = {x.name: len(pd.unique(x.take(rows_in_use(study.inputs, [x])[0]).values)) for x in each}
    count = sum(sizes.values())
    if count > most:
        largest = max(sizes, key=sizes.__getitem__)
        raise LimitError(
            f"each may make at most {most:,} subgroups in all; found {count:,}, of which "
            f"{largest!r} makes {sizes[largest]:,}. Ask about fewer variables, or join subgroups."
        )


def _overall(
    study: Study,
    questions: Sequence[Question],
    by: Grouping,
    options: FitOptions,
    is_corrected: bool,
) -> EstimateSet | None:
    """Estimate on all subgroups together, for a forest plot; None if that fails."""
    quick = replace(options, n_boot=0, cov_type="analytic", progress=False)
    needed = () if by.one_at_a_time else by.columns
    together = [replace(each, needed=[*each.needed, *needed]) for each in questions]
    with suppress(IsoateError), silenced():
        answer = ask(study, together, Grouping(), quick)
        if answer.uncorrected and not is_corrected:
            answer = answer.uncorrected()
        return replace(answer.estimates, influence=None)
    return None


def _in_subgroups(
    study: Study, question: Question, by: Sequence[Column], options: FitOptions
) -> tuple[dict[str, Part | IsoateError], list[Finding]]:
    """Return each subgroup's part or error, and the findings on the ``by`` columns."""
    if not by:
        return {"": question.part(study.weighting(question.needed, options.progress))}, []
    most = _MOST_ESTIMATES // len(question.labels)
    weightings, notes = study.subgroups(by, question.needed, options.progress, most)
    found: dict[str, Part | IsoateError] = {}
    for group, weighting in weightings.items():
        with naming(f"For {group}"):
            try:
                found[group] = (
                    weighting if isinstance(weighting, IsoateError) else question.part(weighting)
                )
            except (OverlapError, OptionError) as error:  # such as too short a follow-up
                found[group] = error
    return found, notes


def _of_subgroup(label: Label, group: str, split: str, size: int) -> Label:
    if not group:
        return label
    family = None if label.kind == "mean" else label.name
    return replace(
        label, name=f"{label.name} [{group}]", subgroup=group, nobs=size, family=family, split=split
    )


def _joint_curves(
    parts: Sequence[Part], groups: Sequence[str], estimates: EstimateSet
) -> pd.DataFrame:
    frames = part_curves(parts, estimates)
    named = [x.assign(subgroup=name) if name else x for x, name in zip(frames, groups, strict=True)]
    return pd.concat(named, ignore_index=True)
