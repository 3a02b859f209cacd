"""The covariance of a few averages of many statistics, such as a panel's cells.

The cells' own covariance is never formed, since its size is the square of their number. The rule
for few units applies to each average: a cohort of one unit takes all its variance from like units,
but an average of twenty such cohorts takes none.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.linalg import block_diag

from isoate._data.sample import Units
from isoate._inference.covariance import ACROSS_COHORTS, Influence, joint_covariance
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_units import Shrinkage, UnitTotals, added_covariances, shrinkage
from isoate._inference.statistic import Stack
from isoate._inference.units import Assignment, as_reported, degrees_of_freedom
from isoate._util.arrays import Floats


@dataclass(frozen=True)
class Averages:
    """Named averages: a ``function`` of the statistics' values or draws, and its Jacobian."""

    labels: Sequence[Label]
    function: Callable[[Floats], Floats]
    jacobian: Floats

    @classmethod
    def side_by_side(cls, groups: Sequence["Averages"]) -> "Averages":
        """Join the averages of consecutive runs of the statistics."""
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


def by_delta_method(stack: Stack, averages: Averages) -> tuple[EstimateSet, Floats]:
    """Return the averages by the delta method, and what few units add to their covariance."""
    influences = stack.influences
    units = stack.units
    jacobian = averages.jacobian
    covariance = joint_covariance([_combined(influences, units, jacobian)], units)[0]
    for_few_units, df = _for_few_units(influences, units, jacobian)
    estimates = EstimateSet(
        tuple(averages.labels),
        averages.function(stack.values),
        covariance + for_few_units,
        df,
        influence=lambda: _combined(influences, units, jacobian).terms(slice(None))[0],
    )
    return estimates, for_few_units


def _combined(influences: Sequence[Influence], units: Units, jacobian: Floats) -> Influence:
    """Return the influence on the averages, J psi, on the rows of all the units."""
    n_rows = units.count if units.of_row is None else len(units.of_row)
    terms = np.zeros((2, len(jacobian), n_rows))
    start = 0
    for each in influences:
        slopes = jacobian[:, start : start + each.size]
        start += each.size
        used = np.flatnonzero(slopes.any(axis=1))
        if len(used):
            rows = np.arange(n_rows) if each.rows is None else each.rows
            for total, own in zip(terms, each.terms(slice(None)), strict=True):
                total[np.ix_(used, rows)] += slopes[used] @ own * (n_rows / each.n_rows)
    nobody = np.zeros(n_rows, dtype=bool)
    influence = Influence.of_effects(terms[0], terms[1], nobody, Assignment(nobody))
    return replace(influence, cohort=ACROSS_COHORTS)


def _for_few_units(
    influences: Sequence[Influence], units: Units, jacobian: Floats
) -> tuple[Floats, Floats]:
    """Return the covariance that few units add to the averages, and their degrees of freedom."""
    if units.strata is not None or units.of_row is None:
        by_weights = ((each.weights(), units.on(each.rows)) for each in influences)
        own_df = np.array([degrees_of_freedom(*x) if x[0].any() else np.inf for x in by_weights])
        if units.strata is not None or np.isinf(own_df).all():
            own_df = own_df.repeat([each.size for each in influences])
            df = np.where(jacobian != 0, own_df, np.inf).min(axis=1)
            return np.zeros((len(jacobian), len(jacobian))), df
    by_way = [[_by_cohort(influences, slopes, way) for slopes in jacobian] for way in units.ways]
    effects = min(by_way, key=lambda own: sum(each.df for each in own))
    df = np.array([as_reported(each.df, units) for each in effects])
    return added_covariances(effects).sum(axis=0), df


def _by_cohort(influences: Sequence[Influence], slopes: Floats, way: Units) -> Shrinkage:
    """Apply the rule for few units to one average, as a sum over its cohorts."""
    cells: dict[int | None, list[UnitTotals]] = defaultdict(list)
    factors: dict[int | None, list[float]] = defaultdict(list)
    start = 0
    for each in influences:
        own = slopes[start : start + each.size]
        start += each.size
        if own.any():
            cells[each.cohort] += compress(each.by_unit(way), own != 0)
            factors[each.cohort] += own[own != 0].tolist()
    cohorts = sorted(cells, key=lambda cohort: cohort or 0)
    sums = [UnitTotals.summed(cells[cohort], factors[cohort]) for cohort in cohorts]
    return shrinkage(sums, way.of_row is not None, has_cr2=False)
