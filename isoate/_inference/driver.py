"""The one inference step: covariance, checks and bootstrap draws, for every design.

A design lists its *parts*, each some numbers with their influence values, and says how to combine
them. `infer` does the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from isoate._data.sample import EstimationData, Rows, Units
from isoate._data.stand_ins import StandIns
from isoate._inference.bootstrap import NO_OVERLAP, FitOptions, Resampler, failure_findings
from isoate._inference.covariance import Influence, joined_units, stacked_biases
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_events import has_very_few, sparseness
from isoate._inference.metadata import Counts, FitMetadata, Statistics, Uncorrected
from isoate._inference.units import NORMAL_DF
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, announce, listed, one_per_kind, silenced, unannounced
from isoate._util.options import BIASES, stream
from isoate.exceptions import BootstrapWarning, OptionError

if TYPE_CHECKING:
    from isoate._records.rows import FitArrays

_NO_CROSSED_DRAWS = "No bootstrap resamples two ways of clustering at once"
_ERRORS_AGREE = 1.2  # an error that is smaller by this factor covers 90% in place of 95%
_FEWEST_DRAWS_TO_COMPARE = 50
_BEYOND_NOISE = 2.5  # standard deviations of the log of the draws' error
_MOST_KURTOSIS = 5  # a few wild draws must not excuse the gap that they cause
_NO_DRAWS = Finding("These estimates have bootstrap errors only, and n_boot is 0.")


class Answer(NamedTuple):
    """Estimates, what is known of their analysis, and the rows that any of them uses.

    Where they all come from one set of weights, the ``arrays`` hold it.
    """

    estimates: EstimateSet
    metadata: FitMetadata
    rows: Rows
    arrays: "FitArrays | None" = None

    def finished(self, finish: Callable[["Answer", bool], "Answer"]) -> "Answer":
        """Apply ``finish(answer, is_uncorrected)`` to this answer and any uncorrected one."""
        answer = finish(self, False)
        paper = self.metadata.uncorrected
        if paper is None:
            return answer

        def uncorrected() -> Uncorrected:
            with silenced():
                found = finish(Answer(*paper(), self.rows), True)
            return Uncorrected(found.estimates, found.metadata)

        return answer._replace(metadata=replace(answer.metadata, uncorrected=cache(uncorrected)))


@dataclass(frozen=True)
class Part:
    """Some raw ``values`` on some ``rows``, and how each row moves them.

    Attributes
    ----------
    labels, contrasts, levels
        The part's estimates are ``contrasts @ values + levels``; by default, the values themselves.
    influence, covariance, df
        A method with no influence values may give its covariance instead, and a limit on the
        degrees of freedom.
    data, rematch, redo, n_side
        A draw of the data is weighted again by ``rematch``. From that, ``redo`` gives the values,
        and then ``n_side`` numbers that are no estimates. For a corrected mean, those are the
        values of its ``uncorrected`` part. With no data, a draw moves them by their influence.
    review
        Takes the estimates and their analytic errors, and returns findings and statistics.
    notes, name
        Notes on the part's inputs, and what a finding calls the part.
    focus, doubt_about_draws
        The estimate whose two errors are compared, and any reason why the draws' may be too large.
    stand_ins
        Given once the part's rows, units and influence are those of its whole population.
    """

    values: Floats
    rows: Rows
    units: Units
    treated: Flags
    metadata: FitMetadata
    labels: Sequence[Label]
    influence: Influence | None = None
    contrasts: Floats | None = None
    levels: Floats | float = 0.0
    covariance: Floats | None = None
    df: Floats | float = np.inf
    data: EstimationData | None = None
    rematch: Callable[[EstimationData], Any] = np.asarray
    redo: Callable[[Any], Floats] = np.asarray
    n_side: int = 0
    seed: int | None = None
    uncorrected: "Callable[[], Part] | None" = None
    review: Callable[[Floats, Floats], tuple[list[Finding], Statistics]] | None = None
    notes: Sequence[Finding] = ()
    name: str = ""
    focus: int | None = None
    doubt_about_draws: Callable[[], str] = str
    stand_ins: StandIns | None = None

    def in_population(self) -> "Part":
        """Return the part on the rows that its own stand for, which add to its variance."""
        if (stand_ins := self.units.stand_ins) is None:
            return self
        influence = self.influence and self.influence.in_population(stand_ins)
        return replace(
            self,
            rows=stand_ins.rows,
            units=stand_ins.units,
            influence=influence,
            stand_ins=stand_ins,
        )

    @property
    def matrix(self) -> Floats:
        """The contrasts, or the identity."""
        return np.eye(len(self.values)) if self.contrasts is None else self.contrasts

    @property
    def estimates(self) -> Floats:
        """The labelled estimates."""
        return self.matrix @ self.values + self.levels


def infer(
    parts: Sequence[Part],
    options: FitOptions,
    combine: Callable[[EstimateSet], EstimateSet] | None = None,
    units_of: Callable[[Ints], Units] | None = None,
    remedies: Mapping[str, str] | None = None,
    draws: Floats | None = None,
) -> Answer:
    """Give the parts' estimates their joint covariance, checks and draws, and combine them.

    Parts on different rows need ``units_of``, which numbers the sampling units of some rows.
    ``remedies`` replace those that do not suit the question. The parts' ``draws`` may have been
    made already, beside others.
    """
    rows, own_units, own_places = on_common_rows(parts, units_of)
    populations = [part.in_population() for part in parts]
    given_units, places = own_units, own_places
    if any(part.stand_ins for part in populations):
        _, given_units, places = on_common_rows(populations, units_of)
    options, on_draws = without_draws_if_two_way(options, given_units)
    influences = placed_influences(populations, places)
    units = joined_units(influences, given_units)
    raw, lent = _analytic(parts, influences, units)
    if len(influences) == len(parts):  # a user sees that of the rows in use
        by_row = partial(_by_row, placed_influences(parts, own_places), len(rows.numbers))
        raw = replace(raw, influence=by_row)
    raw = replace(raw, cov_type=options.cov_type)
    starts = np.cumsum([0, *(len(part.labels) for part in parts)]).tolist()
    estimates = _with_counts_of_few_events(_labelled(raw, parts), starts[:-1])

    # The checks come first, so that a warning which is raised as an error costs no draws.
    findings, statistics = _reviewed(parts, estimates, starts)
    notes = _gathered(parts, findings, remedies or {}, announced=()) + on_draws
    notes += joining_notes(given_units, units)
    announce(_gathered(parts, findings, remedies or {}, options.announced))

    if options.n_boot:
        raw, later = with_draws(raw, populations, units, places, options, draws)
        if units.of_row is not None:  # drawn rows are matched again, which shows their noise
            raw = raw.with_noise_in_draws(lent)
        estimates = replace(_labelled(raw, parts), labels=estimates.labels)
        in_focus = {
            at + x.focus: x for x, at in zip(parts, starts, strict=False) if x.focus is not None
        }
        cov_type, doubts = chosen_errors(estimates, in_focus, options)
        remaining = iter(doubts)
        later += _attributed(parts, [[] if x.focus is None else next(remaining) for x in parts], {})
        estimates = replace(estimates, cov_type=cov_type)
        later = one_per_kind(later)
        announce(later)
        notes += later
    else:
        estimates = replace(estimates, seed=parts[0].seed)
        if np.isnan(raw.covariance).all():
            notes.append(_NO_DRAWS)

    metadata = replace(_described(parts, rows, own_units), notes=tuple(notes))
    if combine is None and len(parts) == 1:  # statistics describe a part's own estimates
        metadata = replace(metadata, statistics=statistics)
    if any(part.uncorrected for part in parts):
        again = partial(
            infer, options=options, combine=combine, units_of=units_of, remedies=remedies
        )
        metadata = replace(metadata, uncorrected=cache(partial(_uncorrected, parts, raw, again)))
    estimates = combine(estimates) if combine else estimates
    if units.of_row is None:  # the counts of few events already allow for their rows' weights
        weights = np.array([sparseness(label.counts) for label in estimates.labels])
        with np.errstate(divide="ignore"):
            df = estimates.df / (1 - weights)
        estimates = replace(estimates, df=np.where((weights > 0) & (df > NORMAL_DF), np.inf, df))
    return Answer(estimates, metadata, rows)


def placed_influences(parts: Sequence[Part], places: Sequence[Ints | None]) -> list[Influence]:
    """Return each part's influence, with its places among the rows of all."""
    pairs = zip(parts, places, strict=True)
    return [replace(part.influence, rows=rows) for part, rows in pairs if part.influence]


def _by_row(influences: Sequence[Influence], n_rows: int) -> Floats:
    rows = slice(0, n_rows)
    return n_rows * np.vstack([each.on_units(rows, n_rows)[0] / each.n_rows for each in influences])


def joining_notes(given: Units, joined: Units) -> list[Finding]:
    text = (
        "An exact stratum with a single unit in an arm, such as a pair, counts as one sampling "
        f"unit. The errors come from {joined.count:,} such units."
    )
    return [] if joined is given else [Finding(text)]


def on_common_rows(
    parts: Sequence[Part], units_of: Callable[[Ints], Units] | None
) -> tuple[Rows, Units, list[Ints | None]]:
    """Return the rows that any part uses, their units, and each part's places among them."""
    first = parts[0]
    if units_of is None or all(part.rows is first.rows for part in parts):
        return first.rows, first.units, [None] * len(parts)
    is_used = np.zeros(max(part.rows.numbers.max() for part in parts) + 1, dtype=bool)
    for part in parts:
        is_used[part.rows.numbers] = True
    numbers = np.flatnonzero(is_used)
    place_of_row = is_used.cumsum() - 1
    places: dict[int, Ints | None] = {}  # parts on the same rows share one array
    for rows in (part.rows for part in parts):
        if id(rows) not in places:
            has_all = len(rows.numbers) == len(numbers)
            places[id(rows)] = None if has_all else place_of_row[rows.numbers]
    return Rows(first.rows.given, numbers), units_of(numbers), [places[id(x.rows)] for x in parts]


def without_draws_if_two_way(options: FitOptions, units: Units) -> tuple[FitOptions, list[Finding]]:
    """Drop the draws if the rows are clustered two ways, and say so."""
    if not (units.crossed and options.n_boot):
        return options, []
    if options.cov_type == "bootstrap" and not options.can_do_without_draws:
        raise OptionError(f"{_NO_CROSSED_DRAWS}. Use analytic errors, or cluster one way.")
    note = Finding(f"{_NO_CROSSED_DRAWS}, so there are no draws, and the errors are analytic.")
    return replace(options, n_boot=0, cov_type="analytic"), [note]


def _analytic(
    parts: Sequence[Part], influences: Sequence[Influence], units: Units
) -> tuple[EstimateSet, Floats]:
    """Return the raw values with their covariance, and the part of that which is borrowed."""
    values = np.concatenate([part.values for part in parts])
    if len(influences) < len(parts):
        (part,) = parts
        unknown = np.full((len(values), len(values)), np.nan)
        covariance = unknown if part.covariance is None else part.covariance
        df = np.full(len(values), np.inf)
        return EstimateSet((), values, covariance, df), np.zeros_like(unknown)
    raw, lent = EstimateSet.of_influence(values, influences, units)
    for own, biases in shared_biases(parts):
        raw.covariance[np.ix_(own, own)] += biases @ biases.T
    return raw, lent


def shared_biases(parts: Sequence[Part]) -> Iterator[tuple[Ints, Floats]]:
    """Yield the places of values on one weighting, known by its ``rows``, and their biases."""
    places: dict[int, list[int]] = defaultdict(list)
    influences: dict[int, list[Influence]] = defaultdict(list)
    start = 0
    for part in parts:
        if part.influence and part.influence.biases is not None:
            places[id(part.rows)].extend(range(start, start + len(part.values)))
            influences[id(part.rows)].append(part.influence)
        start += len(part.values)
    for key, own in influences.items():
        yield np.array(places[key]), stacked_biases(own)


def _labelled(raw: EstimateSet, parts: Sequence[Part]) -> EstimateSet:
    """Turn the raw values into each part's estimates."""
    labels = tuple(label for part in parts for label in part.labels)
    estimates = replace(raw, labels=labels)
    if any(part.contrasts is not None for part in parts):
        levels = [np.broadcast_to(part.levels, len(part.labels)) for part in parts]
        estimates = raw.combined(labels, block_diag(*(x.matrix for x in parts)), np.hstack(levels))
    most_df = np.hstack([np.broadcast_to(part.df, len(part.labels)) for part in parts])
    return replace(estimates, df=np.minimum(estimates.df, most_df))


def _with_counts_of_few_events(estimates: EstimateSet, starts: Sequence[int]) -> EstimateSet:
    """Give counts to each part that is an effect and two risks, if its events are few."""
    labels = list(estimates.labels)
    for start in starts:
        if labels[start].kind != "effect" or start + 2 >= len(labels):
            continue
        if counts := estimates.few_event_counts((start + 1, start + 2)):
            for at, own in enumerate([counts, counts[:1], counts[1:]], start):
                labels[at] = replace(labels[at], counts=own)
    return replace(estimates, labels=tuple(labels))


def _reviewed(
    parts: Sequence[Part], estimates: EstimateSet, starts: Sequence[int]
) -> tuple[list[list[Finding]], Statistics]:
    """Return each part's findings, and the last one's statistics."""
    errors = estimates.std_errors("analytic")
    findings = []
    statistics = Statistics()
    for part, start, stop in zip(parts, starts, starts[1:], strict=False):
        own: list[Finding] = []
        if part.review:
            own, statistics = part.review(estimates.values[start:stop], errors[start:stop])
        findings.append(own)
    return findings, statistics


def with_draws(
    raw: EstimateSet,
    parts: Sequence[Part],
    units: Units,
    places: Sequence[Ints | None],
    options: FitOptions,
    made: Floats | None,
) -> tuple[EstimateSet, list[Finding]]:
    """Add the draws, unless they are ``made`` already, and report those that failed."""
    raw = replace(raw, draws=made, seed=options.seed)
    if made is not None:
        return raw, failure_findings(raw, NO_OVERLAP)
    by_part, reason = Resampler(parts, places, units, options.seed).run(options)
    sizes = [len(part.values) for part in parts]
    draws = np.hstack([own[:, :size] for own, size in zip(by_part, sizes, strict=True)])
    side_draws = tuple(own[:, size:] for own, size in zip(by_part, sizes, strict=True))
    # Resampling cannot show a bias, so each draw gets a normal error of its size.
    rng = stream(options.seed, BIASES)
    for own, biases in shared_biases(parts):
        draws[:, own] += rng.standard_normal((len(draws), biases.shape[1])) @ biases.T
    raw = replace(raw, draws=draws, side_draws=side_draws)
    return raw, failure_findings(raw, reason)


def chosen_errors(
    estimates: EstimateSet, in_focus: Mapping[int, Part], options: FitOptions
) -> tuple[str, list[list[Finding]]]:
    """Turn to the draws' errors if the analytic ones are too small, and note any that differ.

    Of two that differ, the larger covers, unless it is the draws' and they are in doubt.
    """
    verdicts = {}
    for at, part in in_focus.items():
        if larger := _larger_error(estimates, at):
            # The correction's analytic error is the one whose coverage is measured.
            is_doubted = part.metadata.flexible or part.doubt_about_draws()
            verdicts[at] = "analytic" if is_doubted else larger
    cov_type = estimates.cov_type
    if options.may_choose_errors and set(verdicts.values()) == {"bootstrap"}:
        cov_type = "bootstrap"
    findings: dict[int, list[Finding]] = {at: [] for at in in_focus}
    for at, covers in verdicts.items():
        analytic = estimates.std_errors("analytic")[at]
        bootstrap = estimates.std_errors("bootstrap")[at]
        text = (
            f"The analytic standard error of {estimates.names[at]} is {analytic:.4g}, and the "
            f"bootstrap's {bootstrap:.4g}: further apart than chance explains."
        )
        if bootstrap > analytic and (doubt := in_focus[at].doubt_about_draws()):
            text += f" {doubt}"
        if options.checks and not options.may_choose_errors and covers != cov_type:
            remedy = f"The {covers} error is the more reliable here; pass cov_type={covers!r}."
            findings[at].append(Finding(text, BootstrapWarning, remedy))
        else:
            findings[at].append(Finding(f"{text} The {cov_type} error is in use."))
    return cov_type, list(findings.values())


def _larger_error(estimates: EstimateSet, at: int) -> str | None:
    """Name the larger standard error, if the two differ by more than the draws' noise explains."""
    if estimates.draws is None or np.isnan(estimates.covariance[at, at]):
        return None
    if has_very_few(estimates.labels[at].counts):  # its interval uses neither
        return None
    draws = estimates.draws[~np.isnan(estimates.draws[:, at]), at]
    errors = {kind: estimates.std_errors(kind)[at] for kind in ("analytic", "bootstrap")}
    is_rounding = min(errors.values()) <= 1e-9 * np.abs(estimates.values).max()
    if len(draws) < _FEWEST_DRAWS_TO_COMPARE or is_rounding:
        return None
    # The log of a standard deviation from B draws has the variance (kurtosis - 1) / 4B.
    kurtosis = np.mean(((draws - draws.mean()) / draws.std()) ** 4)
    noise = np.sqrt((min(kurtosis, _MOST_KURTOSIS) - 1) / (4 * len(draws)))
    larger, smaller = sorted(errors, key=errors.__getitem__, reverse=True)
    excess = np.log(errors[larger] / errors[smaller] / _ERRORS_AGREE)
    return larger if excess >= _BEYOND_NOISE * noise else None


def _uncorrected(
    parts: Sequence[Part], raw: EstimateSet, again: Callable[..., Answer]
) -> Uncorrected:
    """Answer by the paper's estimator, whose draws were made beside the ``raw`` ones."""
    # A part with no covariate, as in some subgroups, has no correction to leave out.
    papers = [replace(x.uncorrected(), name=x.name) if x.uncorrected else x for x in parts]
    draws = None
    if raw.draws is not None:
        own = np.split(raw.draws, np.cumsum([len(part.values) for part in parts])[:-1], axis=1)
        by_part = zip(parts, raw.side_draws, own, strict=True)
        draws = np.hstack([side if part.uncorrected else main for part, side, main in by_part])
    with silenced():  # its warnings are about an estimate that the user is not asked to report
        found = again(papers, draws=draws)
    return Uncorrected(found.estimates, found.metadata)


def _described(parts: Sequence[Part], rows: Rows, units: Units) -> FitMetadata:
    """Describe what the parts have in common."""
    first = parts[0]
    outcomes = {part.labels[0].outcome for part in parts}
    outcome = outcomes.pop() if len(outcomes) == 1 else None
    metadata = replace(first.metadata, outcome=outcome, statistics=Statistics())
    if all(part.rows is first.rows for part in parts):
        return metadata
    is_treated = np.zeros(len(rows.given), dtype=bool)
    for part in parts:
        is_treated[part.rows.numbers] = part.treated
    counts = Counts(
        given=len(is_treated),
        used=len(rows.numbers),
        treated=int(is_treated.sum()),
        clusters=metadata.counts.clusters and units.count,
        strata=units.n_strata or None,
    )
    private = dict.fromkeys(level for part in parts for level in part.metadata.private_levels)
    metadata = replace(metadata, counts=counts, private_levels=tuple(private))
    return metadata.with_settings(end_size=None)


def _gathered(
    parts: Sequence[Part],
    reviews: Sequence[Sequence[Finding]],
    remedies: Mapping[str, str],
    announced: Sequence[Finding],
) -> list[Finding]:
    """List the notes on the parts' inputs and their checks' findings, less the ``announced``."""
    by_part = [
        [
            *unannounced([*part.metadata.notes, *part.notes], announced),
            *one_per_kind(unannounced(findings, announced)),
        ]
        for part, findings in zip(parts, reviews, strict=True)
    ]
    return _attributed(parts, by_part, remedies)


def _attributed(
    parts: Sequence[Part], by_part: Sequence[Sequence[Finding]], remedies: Mapping[str, str]
) -> list[Finding]:
    """Give each finding once, and name the parts that it is about unless it is about all.

    Among the warnings of one kind that are about some parts only, all but the first become notes.
    """
    names: dict[Finding, list[str]] = defaultdict(list)
    for part, findings in zip(parts, by_part, strict=True):
        for finding in dict.fromkeys(findings):
            names[finding.with_remedy_from(remedies)].append(part.name)
    by_kind: dict[object, list[Finding]] = defaultdict(list)
    notes = []
    for finding, own in names.items():
        if len(own) == len(parts):
            notes.append(finding)
        elif finding.kind:
            by_kind[finding.kind].append(finding)
        else:
            notes.append(finding.about(f"For {listed(own, len(own), False)}"))
    for same in by_kind.values():
        first, *others = (x.about(f"For {listed(names[x], len(names[x]), False)}") for x in same)
        if others:
            more = listed(dict.fromkeys(name for x in same[1:] for name in names[x]), quote=False)
            first = first.followed_by(f"The notes have more of this kind, for {more}.")
        notes += [first, *(each.as_note() for each in others)]
    return notes
