"""From influence values to a covariance, for rows, clusters or a stratified survey."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from isoate._data.units import Units
from isoate._util.arrays import Floats, Ints, cross_products, effective_size, pieces


@dataclass(frozen=True)
class Influence:
    """How the rows of one match move its two means, the controls' and the treated's.

    On any run of rows, ``terms`` gives the weighted influence values, and the part of each
    row's noise that fitting hid from its residual. ``weights`` gives each mean's weights,
    which tell how much of it one cluster holds. ``rows`` are among those of the units.
    """

    terms: Callable[[slice], tuple[Floats, Floats]]
    weights: Callable[[], Floats]
    n_rows: int
    rows: Ints | None = None

    def spread(self, piece: slice, size: int) -> tuple[Floats, Floats]:
        """Return both kinds of term on a run of ``size`` rows of the units."""
        if self.rows is None:
            return self.terms(piece)
        start, stop = self.rows.searchsorted([piece.start, piece.start + size])
        terms = np.zeros((2, 2, size))
        terms[:, :, self.rows[start:stop] - piece.start] = self.terms(slice(start, stop))
        return terms[0], terms[1]


def joint_covariance(parts: Sequence[Influence], units: Units) -> tuple[Floats, Floats]:
    """Return the covariance of all parts' means, and the degrees of freedom of each."""
    size = 2 * len(parts)
    covariance, freedom = np.zeros((size, size)), np.full(size, np.inf)
    sizes = np.repeat([float(part.n_rows) for part in parts], 2)
    if units.of_row is None:
        for piece in pieces(units.count):
            count = min(piece.stop, units.count) - piece.start
            for kind in zip(*(part.spread(piece, count) for part in parts), strict=True):
                covariance += cross_products(kind[0] if len(kind) == 1 else np.concatenate(kind))
        return covariance / np.outer(sizes, sizes), freedom
    every_row = slice(0, len(units.of_row))
    values, hidden = (
        np.hstack([part.spread(every_row, every_row.stop) for part in parts]) / sizes[:, None]
    )
    totals = np.empty((size, units.count))
    for at, part in enumerate(parts):
        own = slice(2 * at, 2 * at + 2)
        weights = np.zeros((2, every_row.stop))
        weights[:, slice(None) if part.rows is None else part.rows] = part.weights()
        totals[own], freedom[own] = unit_totals(values[own], weights, units)
    # A survey's variance is the design-based one, with nothing added.
    return cross_products(totals) + cross_products(hidden) * (units.strata is None), freedom


def unit_totals(values: Floats, weights: Floats, units: Units) -> tuple[Floats, float]:
    """Sum values within units, so that the squares add up to a variance; and give its freedom."""
    if units.of_row is None:
        return values, np.inf
    totals = _by_unit(values, units)
    if units.strata is not None:
        sizes = np.bincount(units.strata)
        means = np.array([np.bincount(units.strata, each) for each in totals]) / sizes
        totals = (totals - means[:, units.strata]) * np.sqrt(sizes / (sizes - 1))[units.strata]
        return totals, degrees_of_freedom(weights, units)
    shares = cluster_shares(weights, units)
    # The jackknife's correction: a mean leans towards a large cluster, and hides its error.
    present, leverage = np.count_nonzero(shares.any(axis=0)), shares.max(axis=0).clip(max=0.9)
    totals *= np.sqrt((present - 1) / present) / (1 - leverage)
    return totals, degrees_of_freedom(weights, units)


def degrees_of_freedom(weights: Floats, units: Units) -> float:
    """Return a survey's units less its strata, or the effective number of clusters less one.

    A stratum with no row of a subpopulation adds nothing to its variance, and does not count.
    """
    if units.strata is not None:
        in_use = np.unique(units.strata[_by_unit(weights, units).any(axis=0)])
        return int(np.isin(units.strata, in_use).sum()) - len(in_use)
    return max(min(map(effective_size, cluster_shares(weights, units))) - 1, 1.0)


def cluster_shares(weights: Floats, units: Units) -> Floats:
    """Return each cluster's share of each arm's weight."""
    totals = _by_unit(weights, units)
    return totals / totals.sum(axis=1, keepdims=True)


def _by_unit(values: Floats, units: Units) -> Floats:
    assert units.of_row is not None
    return np.array([np.bincount(units.of_row, each, units.count) for each in values])
