"""Several outcomes, subgroups or arms at once, with their joint covariance and shared draws."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from isoate._data.build import build_sample, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.columns.text import variable_code_notes
from isoate._data.inputs import Inputs
from isoate._data.sample import Outcome, Rows, read_units
from isoate._data.variables import ExactStrata
from isoate._diagnostics.precision import SCORE_INTERVAL, disagreement_findings, with_sample_checks
from isoate._inference.bootstrap import FitOptions, with_draws
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._means.record import FitMetadata
from isoate._questions.isotonic import Matcher
from isoate._questions.review import EFFECT_AND_MEANS, effect_and_means
from isoate._util.arrays import Ints
from isoate._util.findings import Note, announce, as_notes, listed
from isoate._weights.options import MatchOptions
from isoate.exceptions import DataError, IsoateError

_ALONE = {
    SCORE_INTERVAL: "Use effect() for this outcome alone, with subset= for a subgroup: its "
    "summary shows the score interval."
}


class Study:
    """A user's inputs and plan. It matches each set of rows once, however often it is asked."""

    def __init__(self, inputs: Inputs, plan: MatchOptions) -> None:
        self.inputs, self.plan = inputs, plan
        self._matchers: dict[bytes | None, Matcher] = {}

    def matcher(self, needed: Sequence[Column] = (), progress: bool | None = None) -> Matcher:
        """Match the rows that are complete in some further columns."""
        return self._on(*rows_in_use(self.inputs, needed), progress)

    def subgroups(
        self, by: Sequence[Column], needed: Sequence[Column], progress: bool | None
    ) -> Iterator[tuple[str, Matcher]]:
        """Match again within each subgroup, since a pooled score does not balance one."""
        rows = Rows(self.inputs.index, rows_in_use(self.inputs, by)[0]).numbers
        columns = [column.take(rows) for column in by]
        for column in columns:
            if column.is_labels and (empty := set(column.values.categories) - set(column.values)):
                raise DataError(
                    f"Each subgroup needs rows; {column.name!r} has none at "
                    f"{listed(sorted(empty, key=str))}. Drop the level with "
                    ".cat.remove_unused_categories()."
                )
        groups = ExactStrata.of("by", columns)
        complete, dropped = rows_in_use(self.inputs, [*needed, *by])
        dropped += [note for column in columns for note in variable_code_notes(column)]
        for number, name in enumerate(groups.names):
            own = rows[groups.of_row == number]
            own = own if complete is None else np.intersect1d(own, complete, assume_unique=True)
            with naming(f"In the subgroup {name}"):
                if not len(own):
                    raise DataError(
                        f"No row has a value of {listed(each.name for each in needed)}."
                    )
                matcher = self._on(own, dropped, progress)
            yield name, matcher

    def _on(self, positions: Ints | None, dropped: list[Note], progress: bool | None) -> Matcher:
        key = None if positions is None else positions.tobytes()
        if key not in self._matchers:
            sample = with_sample_checks(build_sample(self.inputs, positions), self.plan.estimand)
            self._matchers[key] = Matcher(sample, self.plan, progress)
        return self._matchers[key].noting(dropped)


@contextmanager
def naming(where: str) -> Iterator[None]:
    """Say which part of a study an error is about."""
    try:
        yield
    except IsoateError as error:
        raise type(error)(f"{where}: {error}") from None


@dataclass(frozen=True)
class Part:
    """One estimate of a study: an outcome on a match."""

    label: Label
    matcher: Matcher
    outcome: Outcome


def estimate_parts(
    inputs: Inputs,
    parts: Sequence[Part],
    run: FitOptions,
    row: int = 0,
    advice: Mapping[str, str] = _ALONE,
) -> tuple[EstimateSet, FitMetadata, Rows]:
    """Estimate each part's effect, or another ``row`` of its effect and two means."""
    samples = [part.matcher.sample for part in parts]
    numbers = np.flatnonzero(np.bincount(np.concatenate([each.rows.numbers for each in samples])))
    units = read_units(len(numbers), numbers, *map(inputs.columns.get, ("groups", "survey_strata")))
    places = [
        None if s.n_rows == len(numbers) else numbers.searchsorted(s.rows.numbers) for s in samples
    ]

    analyses, designs = zip(
        *(part.matcher.analyse(part.outcome, run) for part in parts), strict=True
    )
    influences = [
        replace(each.influence, rows=at) for each, at in zip(analyses, places, strict=True)
    ]
    means = EstimateSet.of_means(
        np.concatenate([each.means for each in analyses]), influences, units
    )

    # Outcomes on the same rows share one match in each draw.
    sharing = defaultdict(list)
    for at, part in enumerate(parts):
        sharing[id(part.matcher.match)].append(at)
    tasks = [
        replace(
            parts[own[0]].matcher.task(
                [parts[at].outcome for at in own], [designs[at] for at in own]
            ),
            rows=places[own[0]],
        )
        for own in sharing.values()
    ]
    columns = [2 * at + arm for own in sharing.values() for at in own for arm in (0, 1)]
    means, failures = with_draws(means, tasks, units, run)
    if means.draws is not None:
        means = replace(means, draws=means.draws[:, np.argsort(columns)])

    said: dict[Note, list[str]] = defaultdict(list)
    for at, (part, analysis) in enumerate(zip(parts, analyses, strict=True)):
        three = effect_and_means(means, at, analysis.metadata.estimand, part.outcome)
        _, findings = part.matcher.reviewer.review(analysis, part.outcome, three, run, row)
        if run.checks:
            findings += disagreement_findings(three, row)
        for note in (*part.matcher.metadata.notes, *part.outcome.notes, *as_notes(findings)):
            said[note.advising(advice)].append(part.label.name)
    notes = [_attributed(note, names, len(parts)) for note, names in said.items()] + failures
    announce(notes)

    contrast = EFFECT_AND_MEANS[row]
    levels = contrast.sum() * np.array([part.outcome.level for part in parts])
    labels = [replace(part.label, nobs=part.matcher.sample.n_rows) for part in parts]
    treated = np.zeros(len(inputs.index), dtype=bool)
    for sample in samples:
        treated[sample.rows.numbers] = sample.treated
    counts = {"given": len(treated), "used": len(numbers), "treated": int(treated.sum())}
    first = parts[0].matcher.metadata
    counts |= {"clusters": units.count} if "clusters" in first.counts else {}
    counts |= {"strata": units.n_strata} if units.n_strata else {}
    if len(sharing) == 1 and "trimmed" in first.counts:
        counts["trimmed"] = first.counts["trimmed"]
    settings = {name: value for name, value in first.settings.items() if name != "End size"}
    outcomes = {part.outcome.name for part in parts}
    metadata = FitMetadata(
        first.title, first.estimand, first.names, first.columns, counts, settings,
        outcomes.pop() if len(outcomes) == 1 else None, tuple(notes),
    )  # fmt: skip
    estimates = means.combined(labels, np.kron(np.eye(len(parts)), contrast), levels)
    return estimates, metadata, Rows(inputs.index, numbers)


def _attributed(note: Note, names: list[str], n_parts: int) -> Note:
    names = list(dict.fromkeys(names))
    where = f"For {listed(names, len(names), quote=False)}: "
    return note if len(names) == n_parts else replace(note, text=where + note.text)
