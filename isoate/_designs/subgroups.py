"""Put some questions to the whole sample or to each subgroup, and answer them jointly."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import pandas as pd

from isoate._data.build import rows_in_use
from isoate._data.columns.read import Column
from isoate._data.variables import MOST_GROUPS
from isoate._designs.weights_by_row import of_subgroups, with_weights
from isoate._inference.bootstrap import FitOptions
from isoate._inference.driver import Answer, Part, infer
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.metadata import known
from isoate._inference.transforms import Comparison, compared
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, announce, naming, one_per_kind, silenced, unannounced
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
    """The ``columns`` whose values make the subgroups: crossed, or ``one_at_a_time``."""

    columns: Sequence[Column] = ()
    one_at_a_time: bool = False

    @property
    def splits(self) -> dict[str, Sequence[Column]]:
        """Each way to split the sample, by the name of its one variable or by ""."""
        if self.one_at_a_time:
            return {each.name: [each] for each in self.columns}
        return {"": self.columns}


class Posed(NamedTuple):
    """A question on one ``weighting``, as calibrated for it: its part, and the comparisons.

    ``curves`` takes the part's side draws, or None for an analytic band.
    """

    weighting: Weighting
    part: Part
    comparisons: Sequence[Comparison]
    totals: pd.DataFrame
    curves: Callable[[Floats | None], pd.DataFrame] | None = None

    def totals_of(self, uncorrected: bool) -> pd.DataFrame:
        """Return the totals, with the paper's means if they are for its estimates."""
        if not (uncorrected and self.part.uncorrected):
            return self.totals
        return self.totals.assign(mean=self.part.uncorrected().estimates[1:])


@dataclass(frozen=True)
class Question:
    """What is asked about the outcome of some ``name``, on the rows that have ``needed`` values."""

    name: str
    needed: Sequence[Column]
    pose: Callable[[Weighting], Posed]
    labels: Sequence[Label]


def ask(
    study: Study,
    questions: Sequence[Question],
    by: Grouping,
    options: FitOptions,
) -> Answer:
    """List the estimates question by question, with each one's subgroups side by side."""
    if len(by.splits) > 1:
        _refuse_too_many(study, questions, by.columns)
    posed: list[tuple[str, str, Posed]] = []
    entries: list[Comparison | Label] = []
    notes: list[Finding] = []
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
            size = len(own.part.treated)
            columns.append(
                [
                    replace(each.moved(start), label=_of_subgroup(each.label, group, split, size))
                    for each in own.comparisons
                ]
            )
            posed.append((question.name, group, own._replace(part=replace(own.part, name=name))))
            start += len(own.part.labels)
        entries += [entry for row in zip(*columns, strict=True) for entry in row]
    if not posed:
        raise none_estimated(notes)
    notes = one_per_kind(dict.fromkeys(notes))
    announce(unannounced(notes, options.announced))

    def combine(raw: EstimateSet) -> EstimateSet:
        found = compared(raw, [each for each in entries if isinstance(each, Comparison)])
        labels = [each.label if isinstance(each, Comparison) else each for each in entries]
        return found.among(labels)

    def describe(answer: Answer, uncorrected: bool) -> Answer:
        tables = [
            own.totals_of(uncorrected).assign(outcome=name, subgroup=group)
            for name, group, own in posed
        ]
        totals = pd.concat(tables, ignore_index=True)
        if by.one_at_a_time:
            totals["split"] = totals["subgroup"].map(split_of)
        metadata = answer.metadata.noting(*notes).with_tables(totals=known(totals))
        if curves := joint_curves([(group, own) for _, group, own in posed], answer.estimates):
            metadata = metadata.with_tables(curves=curves)
        if by.columns:
            overall = cache(partial(_overall, study, questions, by, options, uncorrected))
            metadata = metadata.with_statistics(further={"overall": overall})
        return answer._replace(metadata=metadata)

    parts = [own.part for _, _, own in posed]
    answer = infer(parts, options, combine, study.units_of).finished(describe)
    if len(questions) > 1 or len(by.splits) > 1:  # a row then has several weights
        return answer
    arrays_of = partial(of_subgroups, study.inputs, [own.weighting for _, _, own in posed])
    return with_weights(answer, arrays_of, [*questions[0].needed, *by.columns])


def not_estimated(name: str, error: IsoateError) -> Finding:
    """Say why a subgroup's estimates are NaN."""
    text = f"{name} cannot be estimated, and is NaN."
    remedy = "Join it to a like subgroup."
    brief = "a subgroup has no estimate"
    return Finding(f"{text} {error}", OverlapWarning, remedy, brief=brief, anonymous=text)


def none_estimated(notes: Sequence[Finding]) -> DataError:
    """Refuse a question that no subgroup can answer, with the last one's reason."""
    return DataError(f"No subgroup can be estimated. {notes[-1].cause}")


def _refuse_too_many(study: Study, questions: Sequence[Question], each: Sequence[Column]) -> None:
    """Hold all the variables' subgroups to the limits of one, since they share a covariance."""
    most = min(MOST_GROUPS["by"], *(_MOST_ESTIMATES // len(x.labels) for x in questions))
    sizes = {x.name: len(pd.unique(x.take(rows_in_use(study.inputs, [x])[0]).values)) for x in each}
    if (count := sum(sizes.values())) > most:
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
    uncorrected: bool,
) -> EstimateSet | None:
    """Ask of all subgroups' rows at once, with analytic errors, if that can be done."""
    quick = replace(options, n_boot=0, cov_type="analytic", progress=False)
    needed = () if by.one_at_a_time else by.columns
    together = [replace(each, needed=[*each.needed, *needed]) for each in questions]
    with suppress(IsoateError), silenced():
        estimates, metadata, *_ = ask(study, together, Grouping(), quick)
        if uncorrected and metadata.uncorrected:
            estimates = metadata.uncorrected().estimates
        return replace(estimates, influence=None)
    return None


def _in_subgroups(
    study: Study, question: Question, by: Sequence[Column], options: FitOptions
) -> tuple[dict[str, Posed | IsoateError], list[Finding]]:
    if not by:
        return {"": question.pose(study.weighting(question.needed, options.progress))}, []
    most = _MOST_ESTIMATES // len(question.labels)
    weightings, notes = study.subgroups(by, question.needed, options.progress, most)
    found: dict[str, Posed | IsoateError] = {}
    for group, weighting in weightings.items():
        with naming(f"For {group}"):
            try:
                found[group] = (
                    weighting if isinstance(weighting, IsoateError) else question.pose(weighting)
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


def joint_curves(
    posed: Sequence[tuple[str, Posed]], estimates: EstimateSet
) -> Callable[[], pd.DataFrame] | None:
    """Put off the curves of all parts until they are wanted."""
    if posed[0][1].curves is None:
        return None

    @cache
    def curves() -> pd.DataFrame:
        frames = []
        for at, (group, own) in enumerate(posed):
            assert own.curves is not None
            frame = own.curves(
                estimates.side_draws[at] if estimates.cov_type == "bootstrap" else None
            )
            frames.append(frame.assign(subgroup=group) if group else frame)
        return pd.concat(frames, ignore_index=True)

    return curves
