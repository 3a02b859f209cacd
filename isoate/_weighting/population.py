"""Choose a question's sample, and weight it for missing outcomes, or to a target population.

Leaving out the rows with no outcome would change the population. So within each arm, raking moves
their weight to similar rows that have one; `stand_ins` has the equations. That is right
if the outcome is missing at random, given the covariates and the arm. A target's weight moves to
the whole study in the same way.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from isoate._calibration.search import SearchedScore, TermSearch
from isoate._calibration.tuning import COLUMN_RIDGE
from isoate._checks.dropped_rows import checked_rows, gaps_by_stratum_findings
from isoate._data.build import build_sample, rows_in_use
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression, Inputs
from isoate._data.sample import EstimationData, Sample
from isoate._data.stand_ins import StandIns, Transfer
from isoate._data.variables import take_rows
from isoate._inference.few_events import FEW
from isoate._util.arrays import Flags, Floats, Ints, ratio, value_count_up_to_three
from isoate._util.findings import Finding, counted, listed
from isoate._weighting.logit import with_constant
from isoate._weighting.target import above_target, units_with_target
from isoate.exceptions import CensoringWarning, DataError, OverlapError, OverlapWarning

_RIDGE = 1.0  # a standard normal prior on each standardised slope
_MUCH_BEYOND = 0.05  # of a population
_BEYOND_CHANCE = 40  # rows; the tail of a strong logit holds fewer
_MOST_GIVERS_BEYOND = 0.25  # with more, only the takers at the very edge could balance them


def complete_sample(inputs: Inputs, needed: Sequence[Column]) -> Sample:
    """Code the rows that have the ``needed`` values, which stand only for themselves."""
    positions, notes = checked_rows(inputs, needed)
    return build_sample(inputs, positions, notes).noting(notes)


def read_sample(
    inputs: Inputs, needed: Sequence[Column] = (), takeup: Expression | None = None
) -> Sample:
    """Return the `population_sample` of all the rows in use, with the notes on those it lacks."""
    _, notes = checked_rows(inputs, stood_for=needed)
    return population_sample(inputs, rows_in_use(inputs)[0], needed, takeup, notes).noting(notes)


def population_sample(
    inputs: Inputs,
    positions: Ints | None,
    needed: Sequence[Column],
    takeup: Expression | None,
    dropped: Sequence[Finding],
) -> Sample:
    """Code those of some rows that have the ``needed`` values, weighted to represent them all.

    Where the arms are those of an instrument, the ``takeup`` also predicts a missing outcome. An
    error about the arms gives the reasons why rows were ``dropped``.
    """
    gaps = gaps_among(needed, positions)
    if not (gaps or inputs.target):
        return build_sample(inputs, positions, dropped)

    sample = everyone = build_sample(inputs, positions, dropped)
    population = Population(everyone)
    numbers = everyone.rows.numbers
    if inputs.target:
        both, notes = above_target(inputs, numbers)
        population.with_target(inputs, both)
    if gaps:
        groups = everyone.treated * 1
        if takeup is not None:
            has_takeup = ~takeup.gaps[numbers]
            population.without_outcomes(has_takeup, groups, [takeup.name])
            groups[has_takeup] += 2 * pd.factorize(takeup.on(numbers[has_takeup]).values)[0]
        population.without_outcomes(~np.any(list(gaps.values()), axis=0), groups, list(gaps))
        kept = numbers[population.is_in_sample]
        if not len(kept):
            raise OverlapError(f"No exact stratum has {listed(gaps)} in both arms.")
        sample = build_sample(inputs, kept, dropped)
    if inputs.target:
        both = above_target(inputs, kept)[0] if gaps else both
        sample = replace(sample, with_target=both, notes=(*sample.notes, *notes))
    return population.weighted(sample)


def gaps_among(columns: Sequence[Column], positions: Ints | None) -> dict[str, Flags]:
    """Mark the missing values of those columns that have any among some rows."""
    gaps: dict[str, Flags] = {}
    for column in columns:  # two arrays may carry the same name
        own = column.missing if positions is None else column.missing[positions]
        if own.any():
            gaps[column.name] = own | gaps.get(column.name, False)
    return gaps


class Population:
    """The rows that an estimate is for, while their weight is moved to those that can be used."""

    def __init__(self, everyone: Sample) -> None:
        self.everyone = everyone
        self.rows = everyone.rows
        self.is_in_sample = np.ones(everyone.n_rows, dtype=bool)
        self._units = everyone.units
        self._treated = everyone.treated
        self._exact = everyone.exact.of_row if everyone.exact else None
        self._given = self._weights = everyone.row_weights
        self._transfers: list[Transfer] = []
        self._notes: list[Finding] = []

    def without_outcomes(self, is_seen: Flags, groups: Ints, names: Sequence[str]) -> None:
        """Within each group, move the weight of the rows that lack some columns to the others."""
        everyone = self.everyone
        strata = everyone.exact.of_row if everyone.exact else None
        is_usable, is_out = usable_rows(strata, everyone.treated, is_seen)
        is_out &= self.is_in_sample
        remaining = self.is_in_sample & ~is_out
        n_lost = np.count_nonzero(remaining & is_seen & ~is_usable)
        gives = self.is_in_sample & ~is_usable
        self.is_in_sample = self.is_in_sample & is_usable
        # With nothing to tell an arm's rows apart, its weights would all grow alike.
        has_columns = everyone.design.names or everyone.exact or everyone.adjusters
        if not gives.any() or not (has_columns or everyone.score is not None or groups.max() > 1):
            return
        if strata is not None:
            remaining &= ~self._without_lost_strata(strata, np.flatnonzero(remaining), is_seen)
        for group in np.unique(groups[gives]):
            places = np.flatnonzero((groups == group) & remaining)
            if groups.max() > 1 and len(places) >= FEW and gives[places].all():
                raise DataError(
                    f"All {counted(len(places))} with one value of the instrument and of the "
                    f"take-up lack {listed(names)}. Nobody can stand for them, and without them "
                    "the instrument's arms are no longer alike."
                )
            is_out[self._among(everyone, places, gives[places], keeps_own=True)] = True

        noun = everyone.noun
        text = (
            f"Some {noun}s lack {listed(names)}. Like ones of the same arm are weighted to "
            "stand for them, which takes a value to be missing at random, given the covariates and "
            f"the arm{', and the take-up' if groups.max() > 1 else ''}."
        )
        if n_lost:
            text += (
                f" They also stand for {counted(n_lost, noun)} whose exact stratum has lost its "
                "other arm."
            )
        self._notes.append(Finding(text))
        if is_out.any():
            cause = (
                f"Of the {noun}s that lack {listed(names)}, {is_out.sum():,} are unlike any {noun} "
                "of their arm that has it, so the estimates are not for them."
            )
            remedy = "Name the population that was followed with subset=, or impute."
            warning = Finding(
                cause, CensoringWarning, remedy, code="nobody_stands_for", subject=tuple(names)
            )
            self._notes.append(warning if is_out.sum() >= FEW else warning.as_note())

    def with_target(self, inputs: Inputs, both: Sample) -> None:
        """Move a target's weight to the study, before any other transfer. ``both`` has the two."""
        in_target = ~both.treated
        self.rows = both.rows
        self._units = units_with_target(inputs, both.rows.numbers)
        self._treated = np.pad(self._treated, (0, both.n_rows - both.n_treated))
        self._exact = both.exact.of_row if both.exact else None
        # The target gets the study's total, so that the ridge is on the scale of the study's rows.
        added = both.row_weights[in_target]
        added = added * (self._given.sum() / added.sum())
        self._given = self._weights = np.append(self._given, added)

        beyond = self._among(both, np.arange(both.n_rows), in_target, keeps_own=False)
        text = (
            "The study is weighted to stand for the target. That takes the covariates to hold all "
            "that changes the effect and differs between the two."
        )
        self._notes.append(Finding(text))
        if len(beyond):
            share = self._given[beyond].sum() / added.sum()
            cause = (
                f"{counted(len(beyond))} ({share:.1%}) of the target are unlike any of the study"
            )
            remedy = "Keep the target's rows that could have been in the study."
            if share > 0.5:
                raise OverlapError(f"{cause}. Check that both use the same units. {remedy}")
            text = f"{cause}, so the estimates omit them."
            self._notes.append(Finding(text, OverlapWarning, remedy, code="target_beyond_study"))

    def weighted(self, sample: Sample) -> Sample:
        """Give the rows that are left their new weights."""
        sample = replace(sample, notes=(*sample.notes, *self._notes))
        if not self._transfers:
            return sample
        stand_ins = StandIns(
            self.rows,
            self._units,
            self._treated,
            self._exact,
            self._given,
            np.flatnonzero(self.is_in_sample),
            self._transfers,
        )
        weights = stand_ins.sample_weights / stand_ins.sample_weights.mean()
        return replace(
            sample,
            weights=None if np.ptp(weights) < 1e-9 else weights,  # equal weights are no weights
            units=replace(sample.units, stand_ins=stand_ins),
        )

    def _without_lost_strata(self, strata: Ints, places: Ints, is_seen: Flags) -> Flags:
        """Move the weight of the strata that have left the sample to like ones, and mark them.

        An exact match keeps a stratum's total. So its rows share a factor, set by its arms' means.
        """
        is_lost = ~np.isin(strata, strata[self.is_in_sample])
        columns, ridges = _columns(self.everyone, places)
        if is_lost[places].mean() >= _MUCH_BEYOND:
            own = strata[places], self._treated[places], is_seen[places]
            self._notes += gaps_by_stratum_findings(*own, columns, is_lost[places].mean())
        if is_lost[places].any() and len(columns):
            cells = 2 * strata[places] + self._treated[places]
            sizes = np.bincount(cells, minlength=2 * strata.max() + 2)
            means = np.array(
                [ratio(np.bincount(cells, each, len(sizes)), sizes) for each in columns]
            )
            by_arm = [means[:, 2 * strata[places] + arm] for arm in (0, 1)]
            self._transfer(places, is_lost[places], np.vstack(by_arm), np.tile(ridges, 2))
        return is_lost

    def _among(self, coded: Sample, rows: Ints, gives: Flags, keeps_own: bool) -> Ints:
        """Move weight among some ``rows``. Return the givers that no taker can stand for."""
        if gives.all() or not gives.any():
            return rows[gives]
        score = _score_of_giving(coded, rows, gives)
        is_beyond = _beyond_the_takers(score.log_odds, gives, keeps_own)
        kept = ~is_beyond
        if gives[kept].any():
            columns, ridges = _columns(coded, rows[kept])
            columns = np.vstack([columns, score.columns[:, kept]])
            ridges = np.append(ridges, np.full(len(score.columns), _RIDGE))
            strata = coded.exact.of_row[rows[kept]] if coded.exact else None
            self._transfer(rows[kept], gives[kept], columns, ridges, strata, keeps_own)
        return rows[is_beyond]

    def _transfer(
        self,
        places: Ints,
        gives: Flags,
        columns: Floats,
        ridges: Floats,
        strata: Ints | None = None,
        keeps_own: bool = True,
    ) -> None:
        order = gives.argsort(kind="stable")
        strata = np.zeros(len(order), dtype=np.intp) if strata is None else strata[order]
        takers = places[~gives]
        givers = places[gives]
        start = np.zeros(len(columns) + strata.max() + 2)
        start[0] = np.log(self._weights[givers].sum() / self._weights[takers].sum())
        columns = with_constant(columns.take(order, axis=1))
        ridges = np.append(0.0, ridges)
        transfer = Transfer(takers, givers, columns, strata, ridges, keeps_own, start)
        self._transfers.append(transfer.fitted(self._weights))
        self._weights = self._transfers[-1](self._weights)


def usable_rows(strata: Ints | None, treated: Flags, is_seen: Flags) -> tuple[Flags, Flags]:
    """Mark the seen rows whose exact stratum has kept its arms; and those that none can stand for.

    A small stratum, such as a pair, loses an arm by chance, and other strata can stand for it. They
    cannot for one that has lost an arm of many rows.
    """
    if strata is None:
        return is_seen, np.zeros(len(is_seen), dtype=bool)
    cells = 2 * strata + treated
    sizes, seen = (
        np.bincount(cells, each, 2 * strata.max() + 2).reshape(-1, 2) for each in (None, is_seen)
    )
    lost = (sizes * (seen == 0)).max(axis=1)[strata]
    return is_seen & (lost == 0), lost >= FEW


def _score_of_giving(coded: Sample, rows: Ints, gives: Flags) -> SearchedScore:
    """Fit a logit of which rows must be represented, with searched terms, as for the treatment.

    It is unweighted, since it only chooses columns, and large weights would overstate the evidence.
    """
    strata = {each.code for each in coded.exact.variables} if coded.exact else set()
    variables = take_rows([each for each in coded.variables if each.code not in strata], rows)
    columns = coded.design.basis.whiten(coded.design.columns[:, rows])
    data = EstimationData(gives, columns)
    if not len(columns):
        return SearchedScore((), columns, np.zeros(len(rows)))
    if data.smaller_arm < FEW or not variables:  # a term needs so many rows
        return SearchedScore.of(data, variables, ())
    units = coded.units.on(rows)
    sample = replace(coded, treated=gives, variables=variables, units=units, exact=None)
    return TermSearch(sample, data).score(progress=False)


def _columns(coded: Sample, rows: Ints) -> tuple[Floats, Floats]:
    """Return the columns to balance, each with its ridge.

    Beside the user's columns, each number has a knot at its median. A dependence that
    is too weak for the search to find would otherwise leave a bias.
    """
    designs = filter(None, (coded.design, coded.adjusters))
    linear = np.vstack([each.basis.whiten(each.columns[:, rows]) for each in designs])
    if coded.score is not None:
        linear = np.vstack([linear, _standardised(coded.score[rows])])
    numbers = [each.values[rows] for each in coded.variables if not each.levels]
    bends = [
        _standardised(np.abs(values - np.median(values)))
        for values in numbers
        if value_count_up_to_three(values) > 2
    ]
    return np.vstack([linear, *bends]), np.repeat([_RIDGE, COLUMN_RIDGE], [len(linear), len(bends)])


def _standardised(values: Floats) -> Floats:
    return ratio(values - values.mean(), values.std())


def _beyond_the_takers(log_odds: Floats, gives: Flags, keeps_own: bool) -> Flags:
    """Mark the givers whose log-odds exceed every taker's, if they are too many to be chance."""
    is_beyond = log_odds > log_odds[~gives].max() + 1e-9  # like rows differ by rounding
    count = np.count_nonzero(is_beyond)
    share = count / (len(gives) if keeps_own else np.count_nonzero(gives))
    expected = share * np.count_nonzero(~gives)  # of the takers, if the two were alike
    is_much = share >= _MUCH_BEYOND and expected >= _BEYOND_CHANCE
    is_most = count >= _MOST_GIVERS_BEYOND * np.count_nonzero(gives) and expected >= FEW
    return is_beyond & (is_much or is_most)
