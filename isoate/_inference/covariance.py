"""The covariance of some numbers, from their influence values by row, cluster or survey unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from isoate._data.sample import Units
from isoate._util.arrays import (
    SPARSE_SHARE,
    Floats,
    Ints,
    chunks,
    cross_products,
    effective_size,
    ratio,
    varying_axes,
)

_LEAST_TWO_WAY = 0.5  # see `_signed_sum`
MOST_LEVERAGE = 0.9
"""A cluster may hold a level or an arm alone, and its residual must then not be blown up."""
# The kinds of term, as `Influence.terms` orders them.
_VALUES = 0
_CORRECTIONS = 1


@dataclass(frozen=True)
class Influence:
    """How the ``n_rows`` of one weighting move ``size`` numbers, such as its two means.

    On any run of rows, ``terms`` gives the weighted influence values, and the leverage corrections,
    whose squares restore the noise that fitting took from the residuals. ``weights`` gives each
    arm's weights, which tell how much of it one cluster holds. ``rows`` are among those of the
    sampling units.

    Each column of ``biases`` is an error that the numbers may share and that no row shows, such as
    that of extrapolating in one arm. Its outer product joins their covariance.
    """

    terms: Callable[[slice], tuple[Floats, Floats]]
    weights: Callable[[], Floats]
    n_rows: int
    size: int = 2
    rows: Ints | None = None
    biases: Floats | None = None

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
    def held(
        cls, values: Floats, corrections: Floats, weights: Floats, biases: Floats | None = None
    ) -> "Influence":
        """Hold terms that are at hand."""
        size, n_rows = values.shape

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            return values[:, chunk], corrections[:, chunk]

        return cls(terms, lambda: weights, n_rows, size, biases=biases)

    @classmethod
    def stacked(cls, influences: Sequence["Influence"]) -> "Influence":
        """Join the influences of several outcomes on one weighting."""

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            values, corrections = zip(*(each.terms(chunk) for each in influences), strict=True)
            return np.vstack(values), np.vstack(corrections)

        size = sum(each.size for each in influences)
        return replace(influences[0], terms=terms, size=size, biases=stacked_biases(influences))


def stacked_biases(influences: Sequence[Influence]) -> Floats:
    """Return the biases of numbers on one weighting: a row for each, and a column for each arm."""
    return np.vstack([np.zeros((x.size, 2)) if x.biases is None else x.biases for x in influences])


def joint_covariance(parts: Sequence[Influence], units: Units) -> tuple[Floats, Floats]:
    """Return the covariance of all parts' numbers, and the degrees of freedom of each.

    It is the sum over units of t t', where t totals the influence values over n, plus the sum over
    rows of c c', where c is the leverage correction over n. A survey has no c.
    """
    n_rows = np.repeat([float(part.n_rows) for part in parts], [part.size for part in parts])
    if units.of_row is None:
        covariance = _sum_over_rows(parts, units.count, kinds=(_VALUES, _CORRECTIONS))
        return covariance / np.outer(n_rows, n_rows), np.full(len(n_rows), np.inf)
    ways = units.signed_ways()
    df = []
    totals: list[list[Floats]] = [[] for _ in ways]
    for part in parts:
        values = part.terms(slice(0, part.n_rows))[0]
        weights = part.weights()
        for own, (_, way) in zip(totals, ways, strict=True):
            own.append(unit_totals(values, weights, way.on(part.rows)))
        df += [degrees_of_freedom(weights, units.on(part.rows))] * part.size
    covariance = _signed_sum([np.vstack(each) for each in totals], ways)
    if units.strata is None:
        covariance += _sum_over_rows(parts, len(units.of_row), kinds=(_CORRECTIONS,))
    return covariance / np.outer(n_rows, n_rows), np.array(df, dtype=float)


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
    ways = units.signed_ways()
    return _signed_sum([unit_totals(values, weights, way) for _, way in ways], ways)


def _signed_sum(totals: Sequence[Floats], ways: Sequence[tuple[int, Units]]) -> Floats:
    """Add up the ways' covariances.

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


def unit_totals(values: Floats, weights: Floats, units: Units) -> Floats:
    """Sum values within units, scaled so that the squares add up to a variance.

    In a survey's stratum of n units, totals are centred and multiplied by sqrt(n / (n - 1)). Of g
    clusters, each is multiplied by sqrt((g - 1) / g) / (1 - share), as in a jackknife, where share
    is the cluster's larger share of an arm's ``weights``.
    """
    if units.of_row is None:
        return values
    totals = _by_unit(values, units)
    if units.strata is not None:
        sizes = np.bincount(units.strata)
        means = np.array([np.bincount(units.strata, each) for each in totals]) / sizes
        if units.adjusts_single:
            means[:, sizes == 1] = 0.0  # the grand mean, as influence values sum to zero
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return (totals - means[:, units.strata]) * factors[units.strata]
    shares = cluster_shares(weights, units)
    present = np.count_nonzero(shares.any(axis=0))
    leverage = shares.max(axis=0).clip(max=MOST_LEVERAGE)
    return totals * np.sqrt((present - 1) / present) / (1 - leverage)


def degrees_of_freedom(weights: Floats, units: Units) -> float:
    """Return a survey's units less its strata, or the effective number of clusters less one.

    A stratum with no row of a subpopulation adds nothing to its variance, and does not count.
    """
    if units.of_row is None:
        return np.inf
    if units.strata is not None:
        in_use = np.unique(units.strata[_by_unit(weights, units).any(axis=0)])
        return max(int(np.isin(units.strata, in_use).sum()) - len(in_use), 1)
    sizes = [effective_size(arm) for way in units.ways for arm in cluster_shares(weights, way)]
    return max(min(sizes) - 1, 1.0)


def cluster_shares(weights: Floats, units: Units) -> Floats:
    """Return each cluster's share of each arm's weight."""
    totals = _by_unit(weights, units)
    return totals / totals.sum(axis=1, keepdims=True)


def _by_unit(values: Floats, units: Units) -> Floats:
    assert units.of_row is not None
    return np.array([np.bincount(units.of_row, each, units.count) for each in values])


def standard_errors(influence: Influence, units: Units, contrasts: Floats | None = None) -> Floats:
    """Return the analytic errors of some numbers or their contrasts, for a band or a check."""
    biases = stacked_biases([influence])
    covariance = joint_covariance([influence], units)[0] + biases @ biases.T
    if contrasts is not None:
        covariance = contrasts @ covariance @ contrasts.T
    return np.sqrt(np.diag(covariance).clip(0))
