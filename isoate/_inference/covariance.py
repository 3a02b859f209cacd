"""The covariance of some numbers, from their influence values by row, cluster or survey unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from isoate._data.sample import Units
from isoate._data.stand_ins import StandIns
from isoate._inference.few_units import Shrinkage, UnitTotals, added_covariances, shrinkage
from isoate._inference.units import (
    Assignment,
    as_reported,
    by_unit,
    cluster_shares,
    degrees_of_freedom,
    df_of_rows,
    df_of_shares,
    population_units,
    with_small_strata_joined,
)
from isoate._util.arrays import (
    SPARSE_SHARE,
    Floats,
    Ints,
    chunks,
    cross_products,
    ratio,
    varying_axes,
)

_LEAST_TWO_WAY = 0.5  # the floor of a two-way variance, as a share of V_ab; see `_signed_sum`
MOST_LEVERAGE = 0.9
"""The cap on a leverage h. A cluster that holds a whole level has h = 1, and 1 / (1 - h) fails."""
ACROSS_COHORTS = -1
"""The ``cohort`` of a panel's numbers that belong to no single cohort, such as its averages."""
# The kinds of term, as `Influence.terms` orders them.
_VALUES = 0
_CORRECTIONS = 1


@dataclass(frozen=True)
class Influence:
    """The influence values of ``size`` numbers that are estimated from one set of weights.

    With psi the influence values of n rows, the estimates' error is about sum(psi) / n.

    Attributes
    ----------
    terms : callable
        For a slice of rows, gives psi times the sampling weights, and the leverage corrections c.
        Both have shape (size, rows). The sum of c^2 is the variance that fitting takes from the
        residuals, as in HC2. Large samples are read in slices, to save memory.
    weights : callable
        Gives the matching weights, with shape (2 arms, n). They set each cluster's leverage.
    assignment : Assignment
    size : int
    rows : ndarray, optional
        The rows' positions among those of the sampling units. None is all of them.
    biases : ndarray, shape (size, 2 arms), optional
        Errors that no row shows, such as that of extrapolating. B B' is added to the covariance.
    are_means : bool
        Whether the numbers are pairs of means, the controls' first. Otherwise each is an effect.
    cohort : int, optional
        In a panel, the cohort. The rule for few units then applies to averages; see `averages`.
    from_score : callable, optional
        Gives the part of psi that is due to estimating the score.
    """

    terms: Callable[[slice], tuple[Floats, Floats]]
    weights: Callable[[], Floats]
    assignment: Assignment
    size: int = 2
    rows: Ints | None = None
    biases: Floats | None = None
    are_means: bool = True
    cohort: int | None = None
    from_score: Callable[[], Floats] | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.assignment.treated)

    def evaluated(self) -> "Influence":
        """Return a copy that holds its terms in memory, for several passes over them."""
        held = np.empty((2, self.size, self.n_rows))
        for chunk in chunks(self.n_rows):
            held[0][:, chunk], held[1][:, chunk] = self.terms(chunk)
        return replace(self, terms=lambda chunk: (held[0][:, chunk], held[1][:, chunk]))

    def of_contrast(self, contrast: Floats) -> Floats:
        """Return each row's influence on one combination of the numbers."""
        return np.hstack([contrast @ self.terms(chunk)[0] for chunk in chunks(self.n_rows)])

    def on_units(self, chunk: slice, count: int) -> tuple[Floats, Floats]:
        """Return both kinds of term on a run of ``count`` rows of the units; zero off our rows."""
        if self.rows is None:
            return self.terms(chunk)
        start, stop = self.rows.searchsorted([chunk.start, chunk.start + count])
        terms = np.zeros((2, self.size, count))
        terms[:, :, self.rows[start:stop] - chunk.start] = self.terms(slice(start, stop))
        return terms[0], terms[1]

    def as_sparse(self, kind: int, count: int) -> sparse.csr_matrix:
        """Return one kind of term on all ``count`` rows of the units."""
        rows = np.arange(count) if self.rows is None else self.rows
        values = self.terms(slice(0, len(rows)))[kind].ravel()
        starts = np.arange(self.size + 1) * len(rows)
        return sparse.csr_matrix((values, np.tile(rows, self.size), starts), (self.size, count))

    @classmethod
    def of_effects(
        cls, values: Floats, corrections: Floats, weights: Floats, assignment: Assignment
    ) -> "Influence":
        """Hold the terms of some effects, with each row's weight in its own arm."""

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            return values[:, chunk], corrections[:, chunk]

        def by_arm() -> Floats:
            return np.array([~assignment.treated, assignment.treated]) * weights

        return cls(terms, by_arm, assignment, len(values), are_means=False)

    def by_unit(self, way: Units) -> list[UnitTotals]:
        """Sum the terms of each effect within the units of one way of clustering."""
        rows = np.arange(self.n_rows) if self.rows is None else self.rows
        present = rows
        own = Units(self.n_rows)
        if way.of_row is not None:
            present, of_row = np.unique(way.of_row[rows], return_inverse=True)
            own = Units(len(present), of_row)
        values, corrections = self.terms(slice(0, self.n_rows))
        terms = np.array([values, corrections, values - self._from_score()])
        if self.are_means:
            terms = terms[:, 1::2] - terms[:, ::2]
        values, corrections, direct = terms
        # A person with a large sampling weight is no less noisy for it, but a large state is.
        is_person = way.of_row is None and self.cohort is None
        sampled = None if is_person else self.assignment.weights
        (sizes,) = by_unit(np.ones((1, self.n_rows)) if sampled is None else sampled[None], own)
        shares = cluster_shares(self.weights(), own)
        totals = by_unit(values, own) / self.n_rows
        squares = by_unit(corrections**2, own) / self.n_rows**2
        effects = zip(totals, squares, by_unit(direct, own) / self.n_rows, strict=True)
        return [UnitTotals(present, *effect, shares, sizes) for effect in effects]

    def in_population(self, stand_ins: StandIns) -> "Influence":
        """Add the influence of the estimated weights for missing outcomes, or for a target."""
        scale = len(stand_ins.weights) / self.n_rows  # an estimate moves by the terms' mean
        values, corrections = self.terms(slice(0, self.n_rows))
        values = scale * stand_ins.influence(values)
        corrections = scale * stand_ins.placed(corrections)
        return replace(
            self,
            terms=lambda chunk: (values[:, chunk], corrections[:, chunk]),
            weights=lambda: stand_ins.placed(self.weights()),
            assignment=self.assignment.in_population(stand_ins),
            from_score=lambda: scale * stand_ins.placed(self._from_score()),
        )

    def _from_score(self) -> Floats:
        return self.from_score() if self.from_score else np.zeros((self.size, self.n_rows))

    @classmethod
    def stacked(cls, influences: Sequence["Influence"]) -> "Influence":
        """Join the influences of several outcomes on one weighting."""

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            values, corrections = zip(*(each.terms(chunk) for each in influences), strict=True)
            return np.vstack(values), np.vstack(corrections)

        def from_score() -> Floats:
            return np.vstack([each._from_score() for each in influences])

        size = sum(each.size for each in influences)
        biases = stacked_biases(influences)
        return replace(influences[0], terms=terms, size=size, biases=biases, from_score=from_score)


def stacked_biases(influences: Sequence[Influence]) -> Floats:
    """Return the biases of numbers on one weighting: a row for each, and a column for each arm."""
    return np.vstack([np.zeros((x.size, 2)) if x.biases is None else x.biases for x in influences])


def joint_covariance(parts: Sequence[Influence], units: Units) -> tuple[Floats, Floats, Floats]:
    """Return the joint covariance, the part of it that is due to few units, and each number's df.

    V = (sum_g t_g t_g' + sum_i c_i c_i') / n^2 + V_few, where t_g is the total of the influence
    values in unit g, and c_i is row i's leverage correction. A survey has no c. For V_few, see
    `few_units`.
    """
    n_rows = np.repeat([float(part.n_rows) for part in parts], [part.size for part in parts])
    if units.of_row is None:
        covariance = _sum_over_rows(parts, units.count, kinds=(_VALUES, _CORRECTIONS))
    else:
        ways = units.signed_ways()
        totals: list[list[Floats]] = [[] for _ in ways]
        for part in parts:
            values = part.terms(slice(0, part.n_rows))[0]
            weights = part.weights() if part.cohort is None else None
            for own, (_, way) in zip(totals, ways, strict=True):
                own.append(unit_totals(values, weights, way.on(part.rows)))
        covariance = _signed_sum([np.vstack(each) for each in totals], ways)
        if units.strata is None:
            covariance += _sum_over_rows(parts, len(units.of_row), kinds=(_CORRECTIONS,))
    for_few, df = _for_few_units(parts, units)
    return covariance / np.outer(n_rows, n_rows) + for_few, for_few, df


def _for_few_units(parts: Sequence[Influence], units: Units) -> tuple[Floats, Floats]:
    """Return what the rule for few units adds to the covariance, and the degrees of freedom."""
    df: list[float] = []
    effects: list[Shrinkage] = []
    places: list[tuple[int, int]] = []  # of the numbers that take each arm's added variance
    for part in parts:
        own_df, way = _df_and_thin_way(part, units)
        if way is None or part.cohort is not None:
            df += [own_df] * part.size
            continue
        for noise in part.by_unit(way):
            effects.append(shrinkage([noise], way.of_row is not None, has_cr2=True))
            places.append((len(df), len(df) + part.are_means))
            df += [as_reported(effects[-1].df, units)] * (2 if part.are_means else 1)
    for_few = np.zeros((len(df), len(df)))
    if effects:
        for own, added in zip(np.transpose(places), added_covariances(effects), strict=True):
            for_few[np.ix_(own, own)] += added
    return for_few, np.array(df, dtype=float)


def _df_and_thin_way(part: Influence, units: Units) -> tuple[float, Units | None]:
    """Return a part's df by its weights, and the way of clustering in which an arm has few."""
    weights = part.weights()
    if not weights.any():
        return np.inf, None
    if units.strata is not None:
        return degrees_of_freedom(weights, units.on(part.rows)), None
    if units.of_row is None:
        df, is_thin = df_of_rows(weights)
        return as_reported(df, units), units if is_thin else None
    found = [df_of_shares(cluster_shares(weights, way.on(part.rows))) for way in units.ways]
    at = min(range(len(found)), key=lambda at: (not found[at][1], found[at][0]))
    return found[at][0], units.ways[at] if found[at][1] else None


def _sum_over_rows(parts: Sequence[Influence], count: int, kinds: Sequence[int]) -> Floats:
    """Sum the outer products of some kinds of term."""
    size = sum(part.size for part in parts)
    if sum(part.size * part.n_rows for part in parts) < SPARSE_SHARE * size * count:
        matrices = (sparse.vstack([x.as_sparse(kind, count) for x in parts]) for kind in kinds)
        return np.sum([(each @ each.T).toarray() for each in matrices], axis=0)
    total = np.zeros((size, size))
    for chunk in chunks(count):
        terms = [part.on_units(chunk, min(chunk.stop, count) - chunk.start) for part in parts]
        for kind in kinds:
            own = [each[kind] for each in terms]
            total += cross_products(own[0] if len(own) == 1 else np.concatenate(own))
    return total


def unit_covariance(values: Floats, weights: Floats, units: Units) -> Floats:
    """Return the covariance of the sums of some influence values."""
    stand_ins = units.stand_ins
    if stand_ins:
        values = stand_ins.influence(values)
        weights = stand_ins.placed(weights)
        units = population_units(units)
    ways = units.signed_ways()
    return _signed_sum([unit_totals(values, weights, way) for _, way in ways], ways)


def _signed_sum(totals: Sequence[Floats], ways: Sequence[tuple[int, Units]]) -> Floats:
    """Return V_a for one way of clustering, or V_a + V_b - V_ab for two.

    With few clusters, V_a + V_b - V_ab can fall to zero or below by chance. So in no direction may
    it be under half of V_ab, which is about what independent rows would give.
    """
    covariances = [cross_products(each) for each in totals]
    if len(ways) == 1:
        return covariances[0]
    total = np.tensordot([sign for sign, _ in ways], covariances, 1)
    both = covariances[-1]
    spread = np.sqrt(np.diag(both))  # so that no outcome's units matter
    variances, axes = varying_axes(ratio(both, np.outer(spread, spread)))
    root = spread[:, None] * axes * variances**0.5
    whiten = ratio(axes, spread[:, None]) / variances**0.5
    ratios, directions = np.linalg.eigh(whiten.T @ total @ whiten)
    raised = root @ directions
    return total + raised * (_LEAST_TWO_WAY - ratios).clip(0) @ raised.T


def unit_totals(values: Floats, weights: Floats | None, units: Units) -> Floats:
    """Sum values within units, scaled so that the squares add up to a variance.

    In a survey's stratum of n units, totals are centred and multiplied by sqrt(n / (n - 1)). Of g
    clusters, each is multiplied by sqrt((g - 1) / g) / (1 - share), as in a jackknife, where share
    is its larger share of an arm's ``weights``, if they are given. With under 10 degrees of
    freedom in an arm that is too much, and the factor is CR2's 1 / sqrt(1 - share)
    (Bell and McCaffrey 2002).
    """
    if units.of_row is None:
        return values
    totals = by_unit(values, units)
    if units.strata is not None:
        sizes = np.bincount(units.strata)
        means = np.array([np.bincount(units.strata, each) for each in totals]) / sizes
        if units.adjusts_single:
            means[:, sizes == 1] = 0.0  # the grand mean, as influence values sum to zero
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return (totals - means[:, units.strata]) * factors[units.strata]
    if weights is None:
        return totals
    shares = cluster_shares(weights, units)
    remainder = (1 - shares.max(axis=0)).round(9)
    if len(shares) == 2 and df_of_shares(shares)[1]:
        return ratio(totals, np.sqrt(remainder))
    present = np.count_nonzero(shares.any(axis=0))
    return totals * np.sqrt((present - 1) / present) / remainder.clip(1 - MOST_LEVERAGE)


def covariance_of(influence: Influence, units: Units, contrasts: Floats | None = None) -> Floats:
    """Return the analytic covariance of some numbers or their contrasts, outside a whole fit."""
    stand_ins = units.stand_ins
    if stand_ins:
        influence = influence.in_population(stand_ins)
        units = stand_ins.units
    biases = stacked_biases([influence])
    units = with_small_strata_joined(units, [(influence.rows, influence.assignment)])
    covariance = joint_covariance([influence], units)[0]
    covariance += biases @ biases.T
    return covariance if contrasts is None else contrasts @ covariance @ contrasts.T


def standard_errors(influence: Influence, units: Units, contrasts: Floats | None = None) -> Floats:
    """Return the analytic standard errors of the same, for a band or a check."""
    return np.sqrt(np.diag(covariance_of(influence, units, contrasts)).clip(0))
