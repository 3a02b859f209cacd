"""Find censoring that depends on the covariates, and a chance of staying that falls near zero."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from isoate._checks.overlap import ARMS
from isoate._data.sample import DesignMatrix, Units
from isoate._questions.survival.event_codes import CENSORED
from isoate._questions.survival.life_table import FollowUp, LifeTable
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding
from isoate.exceptions import CensoringWarning

_LEVEL = 0.01
# A chance, and the share of an arm that may have one as low.
_NEAR_ZERO = 0.02
_MANY = 0.1
_HEAVY = 0.05  # of an arm, for which one row stands
NAME_THE_TERMS = "Give censoring= the terms that it depends on, with coarser groups for the strata."


def censoring_in_strata(follow_up: FollowUp, treated: Flags, strata: Ints) -> Floats:
    """Say how much the other rows of a row's stratum are censored, in its own arm and the other.

    Each is log((observed + 1) / (expected + 1)), by the arm's Nelson-Aalen estimate. A row is left
    out of its own count, which would otherwise predict its censoring by chance alone.
    """
    counts = np.zeros((2, len(treated)))
    for rows in (~treated, treated):
        times, at = np.unique(follow_up.time[rows], return_inverse=True)
        is_censored = (follow_up.status[rows] == CENSORED) & (at < len(times) - 1)
        at_risk = np.bincount(at)[::-1].cumsum()[::-1]
        counts[:, rows] = is_censored, (np.bincount(at, is_censored) / at_risk).cumsum()[at]
    cells = 2 * strata + treated
    totals = np.array([np.bincount(cells, each, 2 * strata.max() + 2) for each in counts])
    own_arm = totals[:, cells] - counts
    other_arm = totals[:, cells ^ 1]
    return np.log([(seen + 1) / (expected + 1) for seen, expected in (own_arm, other_arm)])


def censoring_drivers(
    table: LifeTable, design: DesignMatrix, units: Units
) -> tuple[list[str], bool]:
    """Name the columns that censoring depends on most, and say if a robust Wald test finds any."""
    strengths: dict[str, float] = {}
    is_dependent = False
    for rows, inverse in table.censoring:
        model = inverse.model
        terms = model.coefficient_influence() * model.weights
        if units.of_row is not None:
            terms = np.array([np.bincount(units.of_row[rows], each) for each in terms])
        covariance = terms @ terms.T
        gamma = model.coefficients
        wald = gamma @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ gamma
        is_dependent |= bool(special.chdtrc(len(gamma), wald) < _LEVEL)
        transform = design.basis.transform[: len(gamma), : len(gamma)]
        errors = np.sqrt(np.einsum("ji,ji->i", transform, covariance @ transform).clip(1e-300))
        for name, z in zip(design.names, np.abs(gamma @ transform) / errors, strict=False):
            strengths[name] = max(z, strengths.get(name, 0.0))
    names = sorted(strengths, key=lambda name: -strengths[name])[:3]
    return [name for name in names if strengths[name] > strengths[names[0]] * 2 / 3], is_dependent


def positivity_findings(
    table: LifeTable, times: Floats, step: int, arms: Sequence[str | None] = ARMS
) -> list[Finding]:
    """Find rows that have next to no chance of being followed up to a step."""
    for (_, inverse), arm in zip(table.censoring, arms, strict=True):
        if arm is None:
            continue
        model = inverse.model
        shares = model.weights / model.weights.sum()
        chances = np.exp(-model.cumulative_hazard(times[step]) * model.risk)
        # A row that left earlier counts with the chance that it had then.
        realised = np.maximum(chances, 1 / inverse.own)
        stands_for = np.where(realised < 2 * _NEAR_ZERO, shares / realised, 0.0)
        if (unlikely := shares @ (chances < _NEAR_ZERO)) > _MANY:
            found = f"is under {_NEAR_ZERO:g} for {unlikely:.0%} of the {arm} arm"
        elif stands_for.max() > _HEAVY:
            found = (
                f"falls to {realised[stands_for.argmax()]:.2g} for a row that then stands for "
                f"{stands_for.max():.0%} of the {arm} arm"
            )
        else:
            continue
        cause = (
            f"The chance of staying uncensored to time {times[step]:.4g} {found}. Weights cannot "
            "make up for rows that are hardly ever followed so long."
        )
        remedy = "Choose earlier times, and report the hazard ratio up to an earlier horizon."
        anonymous = f"The chance of staying uncensored to the last time {found}."
        return [Finding(cause, CensoringWarning, remedy, anonymous=anonymous)]
    return []
