"""The inference step for a panel, whose many cells are reported only through averages.

It is that of `driver`, but the cells' own covariance is never formed, since it grows with their
square. The rule for few units is applied to each average: a cohort of one unit borrows all its
noise, but an average of twenty such cohorts none.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from isoate._data.sample import Units
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import Influence, joined_units, joint_covariance
from isoate._inference.driver import (
    Answer,
    Part,
    chosen_errors,
    joining_notes,
    on_common_rows,
    placed_influences,
    shared_biases,
    with_draws,
    without_draws_if_two_way,
)
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_units import Borrowed, UnitNoise, borrowed, borrowed_covariances
from isoate._inference.units import Assignment, as_reported, degrees_of_freedom
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, announce, one_per_kind


@dataclass(frozen=True)
class Averages:
    """Labelled estimates: their ``function`` of the parts' values or draws, and its Jacobian."""

    labels: Sequence[Label]
    function: Callable[[Floats], Floats]
    jacobian: Floats

    @classmethod
    def side_by_side(cls, groups: Sequence["Averages"]) -> "Averages":
        """Join the averages of consecutive runs of the parts."""
        borders = np.cumsum([each.jacobian.shape[1] for each in groups])[:-1]

        def function(values: Floats) -> Floats:
            pairs = zip(groups, np.split(values, borders, axis=-1), strict=True)
            return np.concatenate([each.function(own) for each, own in pairs], axis=-1)

        labels = [label for each in groups for label in each.labels]
        return cls(labels, function, block_diag(*(each.jacobian for each in groups)))

    def mean(self, label: Label, chosen: Sequence[int]) -> "Averages":
        """Return the plain mean of some of them."""
        return Averages(
            [label],
            lambda values: self.function(values)[..., chosen].mean(axis=-1, keepdims=True),
            self.jacobian[chosen].mean(axis=0, keepdims=True),
        )


def infer_averages(
    parts: Sequence[Part],
    options: FitOptions,
    units_of: Callable[[Ints], Units],
    chief: Averages,
    further: Mapping[str, Callable[[], Averages | None]],
) -> Answer:
    """Answer with the ``chief`` averages. The ``further`` ones wait until they are asked for."""
    parts = [part.in_population() for part in parts]
    rows, given_units, places = on_common_rows(parts, units_of)
    options, notes = without_draws_if_two_way(options, given_units)
    influences = placed_influences(parts, places)
    units = joined_units(influences, given_units)
    notes += joining_notes(given_units, units)
    values = np.concatenate([part.values for part in parts])
    unformed = np.broadcast_to(np.nan, (len(values), len(values)))
    raw = EstimateSet((), values, unformed, np.empty(0), cov_type=options.cov_type)
    doubts: list[Finding] = []
    if options.n_boot:
        raw, doubts = with_draws(raw, parts, units, places, options, None)
    cells = _Cells(influences, units, list(shared_biases(parts)))
    estimates = cells.averaged(raw, chief)
    if options.n_boot:
        cov_type, (on_errors,) = chosen_errors(estimates, {0: parts[0]}, options)
        raw = replace(raw, cov_type=cov_type)
        estimates = replace(estimates, cov_type=cov_type)
        doubts = one_per_kind([*doubts, *on_errors])
        announce(doubts)

    def later(averages: Callable[[], Averages | None]) -> EstimateSet | None:
        found = averages()
        return cells.averaged(raw, found) if found else None

    deferred = {name: cache(partial(later, each)) for name, each in further.items()}
    metadata = parts[0].metadata.noting(*notes, *doubts).with_statistics(further=deferred)
    return Answer(estimates, metadata, rows)


class _Cells:
    """The influence of each part on the same sampling units, and the biases that some share."""

    def __init__(
        self, influences: Sequence[Influence], units: Units, biases: Sequence[tuple[Ints, Floats]]
    ) -> None:
        self._influences = influences
        self._units = units
        self._biases = biases
        self._n_rows = units.count if units.of_row is None else len(units.of_row)
        sizes = [each.size for each in influences]
        self._part_of = np.arange(len(sizes)).repeat(sizes)
        self._starts = np.cumsum([0, *sizes])
        self._cohorts = np.repeat([each.cohort for each in influences], sizes)

    def averaged(self, raw: EstimateSet, averages: Averages) -> EstimateSet:
        """Give some averages their covariance, degrees of freedom and draws."""
        jacobian = averages.jacobian
        influence = self._influence(jacobian)
        covariance = joint_covariance([influence], self._units)[0]
        for own, biases in self._biases:
            moves = jacobian[:, own] @ biases
            covariance += moves @ moves.T
        lent, df = self._for_few_units(jacobian)
        found = replace(
            raw,
            labels=tuple(averages.labels),
            values=averages.function(raw.values),
            covariance=covariance + lent,
            df=df,
            influence=lambda: self._influence(jacobian).terms(slice(None))[0],
            draws=None if raw.draws is None else averages.function(raw.draws),
            side_draws=(),
        )
        return found.with_noise_in_draws(lent)

    def _influence(self, jacobian: Floats) -> Influence:
        """Add up the parts' terms, on the rows of all the units."""
        terms = np.zeros((2, len(jacobian), self._n_rows))
        for at, part in enumerate(self._influences):
            slopes = jacobian[:, self._starts[at] : self._starts[at + 1]]
            if len(used := np.flatnonzero(slopes.any(axis=1))):
                rows = np.arange(self._n_rows) if part.rows is None else part.rows
                for total, own in zip(terms, part.terms(slice(None)), strict=True):
                    total[np.ix_(used, rows)] += slopes[used] @ own * (self._n_rows / part.n_rows)
        nobody = np.zeros(self._n_rows, dtype=bool)
        influence = Influence.of_effects(terms[0], terms[1], nobody, Assignment(nobody))
        return replace(influence, cohort=-1)

    def _for_few_units(self, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return the covariance that the averages borrow, and their degrees of freedom."""
        units = self._units
        if units.strata is not None or (units.of_row is None and np.isinf(self._df).all()):
            df = np.where(jacobian != 0, self._df[self._part_of], np.inf).min(axis=1)
            return np.zeros((len(jacobian), len(jacobian))), df
        by_way = [[self._borrowed(slopes, way) for slopes in jacobian] for way in units.ways]
        effects = min(by_way, key=lambda own: sum(each.df for each in own))
        df = np.array([as_reported(each.df, units) for each in effects])
        return borrowed_covariances(effects).sum(axis=0), df

    @cached_property
    def _df(self) -> Floats:
        """Each part's degrees of freedom, by its weights alone."""
        by_part = ((part.weights(), self._units.on(part.rows)) for part in self._influences)
        return np.array([degrees_of_freedom(*x) if x[0].any() else np.inf for x in by_part])

    def _borrowed(self, slopes: Floats, way: Units) -> Borrowed:
        sums = []
        for cohort in np.unique(self._cohorts[slopes != 0]):
            own = np.flatnonzero((self._cohorts == cohort) & (slopes != 0))
            by_part = {at: self._influences[at].by_unit(way) for at in set(self._part_of[own])}
            cells = [
                by_part[at][k - self._starts[at]]
                for k, at in zip(own, self._part_of[own], strict=True)
            ]
            sums.append(UnitNoise.summed(cells, slopes[own].tolist()))
        return borrowed(sums, way.of_row is not None, is_restored=False)
