"""What was sampled: rows, clusters, or a survey's primary units within its strata."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from isoate._data.columns.read import Column
from isoate._util.arrays import Flags, Ints
from isoate._util.notes import listed
from isoate.exceptions import DataError


@dataclass(frozen=True)
class Units:
    """``of_row`` is each row's unit, or None if rows are sampled one by one.

    ``strata`` is each unit's survey stratum. A survey keeps the units that have no row in use.
    """

    count: int
    of_row: Ints | None = None
    strata: Ints | None = None

    @property
    def n_strata(self) -> int:
        """The number of survey strata; 0 without them."""
        return 0 if self.strata is None else int(self.strata.max()) + 1


def read_units(
    n_rows: int, rows: Ints | None, groups: Column | None, strata: Column | None
) -> Units:
    """Number the units of the rows in use."""
    if strata is not None:
        return _survey(rows, groups, strata)
    if groups is None:
        return Units(n_rows)
    codes, labels = pd.factorize(groups.take(rows).values, sort=True)
    return Units(len(labels), codes.astype(np.intp))


def check_arms_span_clusters(name: str, clusters: Ints, treated: Flags) -> None:
    """Refuse an arm in one cluster, which leaves no way to measure its error."""
    if min(np.count_nonzero(np.bincount(clusters[arm])) for arm in (treated, ~treated)) < 2:
        raise DataError(
            f"Each arm needs rows in at least 2 clusters of groups {name!r}; one arm lies in a "
            f"single cluster, of {len(np.unique(clusters)):,} in all. Cluster at a finer level."
        )


def _survey(rows: Ints | None, groups: Column | None, strata: Column) -> Units:
    known = np.flatnonzero(~(strata.missing | (groups.missing if groups else False)))
    stratum, labels = pd.factorize(strata.take(known).values, sort=True)
    within = pd.factorize(groups.take(known).values, sort=True)[0] if groups else known
    # Units are nested: unit 1 of one stratum is not unit 1 of the next.
    _, first, unit = np.unique(
        stratum * (within.max() + 1) + within, return_index=True, return_inverse=True
    )
    if lonely := list(labels[np.bincount(stratum[first]) < 2]):
        raise DataError(
            f"Each stratum of survey_strata {strata.name!r} needs at least 2 primary units; found "
            f"one in {listed(lonely)}. Join such a stratum to a similar one. To study a part of "
            "the survey, pass all of its rows, and choose the part with subset=."
        )
    of_row = unit if rows is None else unit[known.searchsorted(rows)]
    return Units(len(first), of_row.astype(np.intp), stratum[first].astype(np.intp))
