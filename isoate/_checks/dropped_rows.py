"""Find dropped rows that change the population: they are many, or unlike those that remain."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from isoate._data.build import missing_by_column, rows_in_use, rows_with_gaps
from isoate._data.columns.read import Column
from isoate._data.formula.coding import TermCovariates
from isoate._data.inputs import Inputs
from isoate._inference.few_events import FEW
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted, listed
from isoate.exceptions import CensoringWarning, DataWarning

_MUCH_DROPPED = 0.2
_LEVEL = 0.005  # Bonferroni-corrected over the columns
_BANDS = 5  # numbers are compared by quintile, which detects more than a shift in mean
_LEAST_DIFFERENCE = 0.1  # the usual limit of a standardised difference
_LEAST_SQUARED_MOVE = 2.0  # of a column's mean, in standard errors; an effect moves by less


def checked_rows(
    inputs: Inputs, needed: Sequence[Column] = (), stood_for: Sequence[Column] = ()
) -> tuple[Ints | None, list[Finding]]:
    """Call `rows_in_use`, and warn if the rows that it drops change the population.

    Rows that lack a ``stood_for`` column are dropped too. Weights make up for those, so they need
    no warning.
    """
    positions, notes = rows_in_use(inputs, [*stood_for, *needed])
    if positions is None:
        return positions, notes
    rows = np.arange(len(inputs.index)) if inputs.subset is None else inputs.subset
    weights = inputs.columns.get("weights")
    if weights:
        # A survey leaves a subsample's weight blank for everyone else, by design.
        rows = rows[~weights.missing[rows]]
    masks = missing_by_column(inputs, needed)
    for column in inputs.required:  # the user has chosen the rows that have it
        rows = rows[~column.missing[rows]]
    gaps = {name: mask[rows] for name, mask in masks.items() if mask[rows].any()}
    if not gaps:
        return positions, notes

    is_dropped = np.any(list(gaps.values()), axis=0)
    matters, differing = changes_population(inputs, rows, is_dropped)
    if not matters:
        return positions, notes
    dropped = f"Dropped {rows_with_gaps(gaps)}"
    among = "given" if inputs.subset is None else "in the subset"
    differ = (
        f"differ from the rest in {listed(differing)}" if differing else "may differ from the rest"
    )
    cause = (
        f"{dropped}: {is_dropped.mean():.0%} of the {counted(len(rows))} {among}. The estimate "
        f"describes the complete rows, which {differ}."
    )
    notes = [note for note in notes if note != Finding(f"{dropped}.")]
    remedy = "Impute and use isoate.pool."
    if gaps.keys() & inputs.covariates.missing().keys():
        remedy += " Where the gaps are in covariates, missing='indicator' keeps the rows."
    if not stood_for and gaps.keys() & {each.name for each in needed}:
        remedy += " IsotonicMatching weights for a missing outcome."
    return positions, [
        *notes,
        Finding(cause, DataWarning, remedy, code="many_incomplete_rows", subject=tuple(gaps)),
    ]


def changes_population(inputs: Inputs, rows: Ints, is_dropped: Flags) -> tuple[bool, list[str]]:
    """Tell whether dropped rows are many or differ, and name the covariates that differ.

    Each covariate gets Pearson's X^2 test of dropped against kept rows. With a share s dropped,

        (X^2 - df) / (n s (1 - s))    estimates their squared standardised difference, and
        (X^2 - df) s / (1 - s)        the squared shift in the mean, in standard errors.

    A covariate is named if both are large, and the test is significant.
    """
    covariates = inputs.covariates
    if isinstance(covariates, TermCovariates):
        columns = list(covariates.columns.values())
    else:
        pairs = zip(covariates.names, covariates.matrix, strict=True)
        columns = [Column(name, values, np.isnan(values)) for name, values in pairs]
    columns += inputs.exact
    found = {}
    for column in columns:
        is_known = ~column.missing[rows]
        dropped = is_dropped[is_known]
        if min(dropped.sum(), (~dropped).sum()) < FEW:
            continue
        levels = _levels(column.take(rows[is_known]))
        share = dropped.mean()
        sums = np.bincount(levels, dropped - share)
        statistic = np.sum(sums**2 / np.bincount(levels)) / (share * (1 - share))
        df = len(sums) - 1
        squared_difference = (statistic - df) / (len(dropped) * share * (1 - share))
        if (
            (statistic - df) * share / (1 - share) > _LEAST_SQUARED_MOVE
            and squared_difference > _LEAST_DIFFERENCE**2
            and special.chdtrc(df, statistic) < _LEVEL / len(columns)
        ):
            found[column.name] = squared_difference
    differing = sorted(found, key=lambda name: -found[name])
    return bool(differing or is_dropped.mean() > _MUCH_DROPPED), differing


def gaps_by_stratum_findings(
    strata: Ints, treated: Flags, is_seen: Flags, columns: Floats, share_lost: float
) -> list[Finding]:
    """Warn if missing outcomes cluster within strata, beyond what the ``columns`` explain.

    Let r be the residual of the response indicator on the columns, within each arm. Without such
    clustering, the sum of r_i r_j over the pairs in a stratum has mean zero; a one-sided z test
    checks this.
    """
    residuals = 1.0 * is_seen
    for arm in (treated, ~treated):
        design = np.vstack([np.ones(arm.sum()), columns[:, arm]]).T
        residuals[arm] -= design @ np.linalg.lstsq(design, residuals[arm], None)[0]
    products = np.bincount(strata, residuals) ** 2 - np.bincount(strata, residuals**2)
    if products.sum() <= special.ndtri(1 - _LEVEL) * np.linalg.norm(products):
        return []
    cause = (
        f"Missing outcomes come together within exact strata, and {share_lost:.0%} of the rows are "
        "in strata that have lost an arm. The estimate leans to the strata that kept both, which "
        "may differ in more than the covariates."
    )
    remedy = "Add covariates that describe the strata, or impute."
    return [Finding(cause, CensoringWarning, remedy, code="strata_lost_an_arm")]


def _levels(column: Column) -> Ints:
    """Number a category's levels, or the bands of a number."""
    codes, values = pd.factorize(column.values, sort=True)
    if column.is_labels or len(values) <= _BANDS:
        return codes
    borders = np.quantile(codes, np.arange(1, _BANDS) / _BANDS)
    return pd.factorize(borders.searchsorted(codes))[0]
