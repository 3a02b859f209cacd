"""The noise that a panel's small cohorts borrow, and their degrees of freedom."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from isoate._data.sample import Units
from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, Ints, ratio

_AS_GOOD_AS_NORMAL = 100  # degrees of freedom


def borrowed_covariance(effects: Sequence[Any], size: int) -> Floats:
    """Return the covariance of what small cohorts borrow. Cohorts' noises are independent."""
    covariance = np.zeros((size, size))
    by_cohort: dict[int, dict[int, tuple[Ints, Floats]]] = defaultdict(dict)
    for at, (cohort, own) in enumerate((x.cohort, own) for x in effects for own in x.estimated):
        if own.borrowed:
            by_cohort[cohort][at] = own.borrowed
    for borrowed in by_cohort.values():
        places, terms = zip(*borrowed.values(), strict=True)
        lines = np.arange(len(places)).repeat(list(map(len, places)))
        matrix = sparse.csr_array((np.concatenate(terms), (lines, np.concatenate(places))))
        covariance[np.ix_(list(borrowed), list(borrowed))] = (matrix @ matrix.T).toarray()
    return covariance


def _degrees_of_freedom(
    effects: Sequence[Any], weights: Floats, member: np.ndarray, shares: Floats, units: Units
) -> Floats:
    """Combine the cohorts' degrees of freedom by Satterthwaite's rule; the controls' are a cap.

    A cohort of m sampling units has m - 1. One that borrows has m^2 / (m - its share), since
    only the rest of its variance is estimated from so few.
    """
    controls, treated = np.transpose([each.compared.sizes for each in effects])
    borrows = np.array([each.compared.borrowed is not None for each in effects])
    count, borrows = (
        ratio(weights * each @ member, weights @ member) for each in (treated, borrows)
    )
    inverse = borrows * ratio(count - shares, count**2) + (1 - borrows) / (count - 1).clip(1)
    variances = ratio(shares**2, count)
    with np.errstate(divide="ignore"):
        df = variances.sum(axis=1) ** 2 / (variances**2 * inverse.clip(0)).sum(axis=1)
    df = np.minimum(df, weights.sum(axis=1) / (weights @ (1 / (controls - 1).clip(1))))
    if units.of_row is None:
        return np.where(df > _AS_GOOD_AS_NORMAL, np.inf, df)
    return df.clip(max=units.count - 1)


def with_borrowed_noise(
    averages: EstimateSet,
    lent: Floats,
    borrowed: Floats,
    effects: Sequence[Any],
    weights: Floats,
    member: np.ndarray,
    shares: Floats,
    units: Units,
) -> EstimateSet:
    """Add what each average is ``lent`` of the ``borrowed`` covariance, and count its df."""
    averages = averages.with_noise(lent @ borrowed @ lent.T)
    if units.strata is not None:
        return averages
    return replace(averages, df=_degrees_of_freedom(effects, weights, member, shares, units))
