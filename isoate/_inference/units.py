"""The sampling units of a variance, and its degrees of freedom by Satterthwaite's rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from isoate._data.sample import EstimationData, Sample, Units
from isoate._data.stand_ins import StandIns
from isoate._util.arrays import Flags, Floats, Ints, ratio

LEAST_DF = 10.0
"""With fewer df, an arm's variance is shrunk; see `few_units`. At 10, t is within 14% of z."""
NORMAL_DF = 100
"""Independent rows with more degrees of freedom get the normal interval, as in ``teffects``."""
# Small strata with a smaller share of the rows hardly move the variance, however they count.
_LEAST_SHARE_TO_JOIN = 0.1


class Assignment(NamedTuple):
    """Each row's arm, and any exact stratum and sampling weight.

    In a population, only the rows ``in_sample`` have an outcome.
    """

    treated: Flags
    exact: Ints | None = None
    weights: Floats | None = None
    in_sample: Ints | slice = slice(None)

    def in_population(self, stand_ins: StandIns) -> "Assignment":
        """Return the same for the population that the rows stand for."""
        exact = None if self.exact is None else stand_ins.exact
        weights = None if self.weights is None else stand_ins.placed(self.weights)
        return Assignment(stand_ins.treated, exact, weights, stand_ins.places)

    @classmethod
    def of(cls, data: EstimationData) -> "Assignment":
        """Take them from the data of a fit."""
        return cls(data.treated, data.exact, data.weights)


def sampling_units(sample: Sample) -> Units:
    """Return the units that a sample's variance comes from."""
    if sample.exact is None:
        return sample.units
    assignment = Assignment(sample.treated, sample.exact.of_row)
    return with_small_strata_joined(sample.units, [(None, assignment)])


def population_units(units: Units) -> Units:
    """Return the sampling units with the rows that lack an outcome, or a target's rows."""
    stand_ins = units.stand_ins
    if stand_ins is None:
        return units
    assignment = Assignment(stand_ins.treated, stand_ins.exact, None, stand_ins.places)
    return with_small_strata_joined(stand_ins.units, [(None, assignment)])


def has_pairs(sample: Sample) -> bool:
    """Tell whether many exact strata have a single unit in an arm, as pairs do."""
    return sampling_units(sample) is not sample.units


def with_small_strata_joined(
    units: Units, assignments: Sequence[tuple[Ints | None, Assignment]]
) -> Units:
    """Make one unit of each pair, or other stratum that has a single unit in an arm.

    Such a stratum has no variance within an arm, so the variance is taken between strata
    (de Chaisemartin and Ramirez-Cuellar 2024).
    Each assignment comes with its rows among those of the units; None is all of them.
    """
    if units.strata is not None or units.crossed:
        return units
    of_row = np.arange(units.count) if units.of_row is None else units.of_row
    links = [
        _links(of_row if rows is None else of_row[rows], each)
        for rows, each in assignments
        if each.exact is not None
    ]
    if not any(each.size for each in links):
        return units
    starts, ends = np.hstack(links)
    joined = components(starts, ends, units.count)
    count = int(joined.max()) + 1
    if not 1 < count < units.count:
        return units
    return Units(count, joined[of_row], stand_ins=units.stand_ins)


def strata_of_whole_units(strata: Ints, unit_of_row: Ints) -> Ints:
    """Join the strata that share a unit, as a pair of schools' girls and its boys do."""
    some_stratum = np.zeros(unit_of_row.max() + 1, dtype=np.intp)
    some_stratum[unit_of_row] = strata
    if (some_stratum[unit_of_row] == strata).all():
        return strata
    return components(strata, some_stratum[unit_of_row], strata.max() + 1)[strata]


def components(starts: Ints, ends: Ints, count: int) -> Ints:
    """Number the connected components of the graph with edges from ``starts`` to ``ends``."""
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1].astype(np.intp)


def _links(unit_of_row: Ints, assignment: Assignment) -> Ints:
    """Return edges from each unit to one unit of its stratum, in the strata that are joined."""
    treated, exact, _, in_sample = assignment
    assert exact is not None
    none = np.empty((2, 0), dtype=np.intp)
    count = unit_of_row.max() + 1
    exact = strata_of_whole_units(exact, unit_of_row)
    cells = np.unique(((2 * exact + treated) * count + unit_of_row)[in_sample]) // count
    sizes = np.bincount(cells, minlength=2 * exact.max() + 2).reshape(-1, 2)
    is_small = sizes.min(axis=1) == 1
    in_small = is_small[exact]
    # Joining a few large strata would leave next to no degrees of freedom; `few_units` serves them.
    is_rare = in_small[in_sample].mean() < _LEAST_SHARE_TO_JOIN
    if is_rare or is_small.sum() ** 2 < sizes[is_small].sum():
        return none
    some_unit = np.zeros(len(sizes), dtype=np.intp)
    some_unit[exact] = unit_of_row
    return np.array([unit_of_row[in_small], some_unit[exact[in_small]]])


def by_unit(values: Floats, units: Units) -> Floats:
    """Sum each row of some values within the units."""
    if units.of_row is None:
        return values
    return np.array([np.bincount(units.of_row, each, units.count) for each in values])


def cluster_shares(weights: Floats, units: Units) -> Floats:
    """Return each unit's share of each arm's weight."""
    totals = by_unit(weights, units)
    return ratio(totals, totals.sum(axis=1, keepdims=True))


def larger_arm(shares: Floats) -> Flags:
    """Mark the units that hold more of the treated arm's weight than of the controls'."""
    return shares[1] >= shares[0] * (1 - 1e-9)  # a pair holds the same, but for rounding


def satterthwaite(shares: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return each arm's variance and its degrees of freedom, given those of its units.

    With v the units' variances and h their shares of the arm, d = sum(v) sum(v (1 - h)) / sum(v^2).
    For n equal units that is n - 1, and only then is it Bell and McCaffrey's (2002) figure.
    """
    is_treated = larger_arm(shares)
    arms = np.array([~is_treated, is_treated]) * variances
    totals = arms.sum(axis=1)
    left = totals - arms @ shares.max(axis=0)
    return totals, ratio(totals * left, arms @ variances).round(9)


def welch_df(variances: Floats, df: Floats, shares: Floats) -> float:
    """Return Welch's (V_0 + V_1)^2 / (V_0^2 / d_0 + V_1^2 / d_1), at most the pooled df."""
    inverse = ratio(variances**2, df).sum()
    joined = variances.sum() ** 2 / inverse if inverse else np.inf
    return round(float(max(min(joined, pooled_df(shares)), 1.0)), 9)


def pooled_df(shares: Floats) -> float:
    """Count the units, less the means that are fitted: two, or one if each unit has both arms."""
    larger = shares.max(axis=0)
    return round(float(np.count_nonzero(larger) - larger.sum()))


def df_of_shares(shares: Floats) -> tuple[float, bool]:
    """Return the df if all units have one variance, and whether an arm has under 10."""
    variances, df = satterthwaite(shares, shares.max(axis=0) ** 2)
    is_thin = bool((df[variances > 0] < LEAST_DF).any())
    return welch_df(variances, df.clip(LEAST_DF), shares), is_thin


def df_of_rows(weights: Floats) -> tuple[float, bool]:
    """Return `df_of_shares` for independent rows, with a shortcut where they are many."""
    squares = weights * weights
    counts = ratio(squares.sum(axis=1) ** 2, np.einsum("ij,ij->i", squares, squares))
    if counts.min() > 2 * NORMAL_DF:
        return np.inf, False
    return df_of_shares(cluster_shares(weights, Units(weights.shape[1])))


def degrees_of_freedom(weights: Floats, units: Units) -> float:
    """Return an effect's degrees of freedom, from each arm's weights alone.

    A survey has its units less its strata. A stratum with no row of a subpopulation adds nothing
    to its variance, and does not count.
    """
    if units.strata is not None:
        in_use = np.unique(units.strata[by_unit(weights, units).any(axis=0)])
        return max(int(np.isin(units.strata, in_use).sum()) - len(in_use), 1)
    if units.of_row is None:
        return as_reported(df_of_rows(weights)[0], units)
    return min(df_of_shares(cluster_shares(weights, way))[0] for way in units.ways)


def as_reported(df: float, units: Units) -> float:
    """Return infinite df, which give the normal interval, for many independent rows."""
    return np.inf if units.of_row is None and df > NORMAL_DF else df


def df_of_long_tails(terms: Floats, units: Units) -> Floats:
    """Return the df of variances that a few large ``terms`` decide, such as overdispersed counts.

    A sum of squares has 2 (sum of t^2)^2 / (sum of t^4), if its terms are mostly near zero.
    """
    squares = by_unit(terms, units) ** 2
    df = 2 * ratio(squares.sum(axis=1) ** 2, (squares**2).sum(axis=1))
    return np.array([as_reported(each, units) if each else np.inf for each in df])
