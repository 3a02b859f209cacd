"""Describe what censoring depends on, and check positivity of the chance of staying uncensored."""

from collections.abc import Sequence

import numpy as np

from isoate._checks.overlap import ARMS
from isoate._data.sample import DesignMatrix
from isoate._designs.survival.event_codes import CENSORED
from isoate._designs.survival.life_table import FollowUp, LifeTable
from isoate._designs.survival.risk_sets import RiskSets
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate._util.findings import Finding
from isoate.exceptions import CensoringWarning

# Warn if over 10% of an arm has under 5% of an average row's chance of staying uncensored.
_NEAR_ZERO = 0.05
_MANY = 0.1
# Warn too if one row with a stabilised weight above 10 carries over 5% of its arm's curve.
_LARGE_WEIGHT = 10
_HEAVY = 0.05


def censoring_in_strata(follow_up: FollowUp, treated: Flags, strata: Ints) -> Floats:
    """Summarise censoring in each row's stratum, in its own arm and in the other.

    Each summary is log((observed + 1) / (expected + 1)), with the expected count from the arm's
    Nelson-Aalen estimate. A row is left out of its own count, which would otherwise predict its
    censoring spuriously.
    """
    counts = np.zeros((2, len(treated)))
    for rows in (~treated, treated):
        own = np.flatnonzero(rows)[follow_up.time[rows].argsort()]
        times, at = np.unique(follow_up.time[own], return_inverse=True)
        is_censored = (follow_up.status[own] == CENSORED) & (at < len(times) - 1)
        starts = None
        if follow_up.entry is not None:
            starts = times.searchsorted(follow_up.entry[own], "right")
            is_censored &= starts <= at
        sets = RiskSets(at + 1, starts, len(times))
        hazards = ratio(np.bincount(at, is_censored), sets.over_rows(np.ones(len(own))))
        counts[:, own] = is_censored, sets.over_times(hazards)
    cells = 2 * strata + treated
    totals = np.array([np.bincount(cells, each, 2 * strata.max() + 2) for each in counts])
    own_arm = totals[:, cells] - counts
    other_arm = totals[:, cells ^ 1]
    return np.log([(seen + 1) / (expected + 1) for seen, expected in (own_arm, other_arm)])


def censoring_drivers(table: LifeTable, design: DesignMatrix) -> list[str]:
    """Name the columns with the largest standardised slopes in either arm's model of censoring."""
    slopes = np.array([x.coefficients for _, inverse in table.censoring for x in inverse.models])
    sizes = np.abs(slopes @ design.basis.transform * design.basis.spread).max(axis=0)
    largest = [at for at in np.argsort(-sizes)[:3] if sizes[at] > sizes.max() * 2 / 3]
    return list(dict.fromkeys(design.names[at] for at in largest))


def positivity_findings(
    table: LifeTable, follow_up: FollowUp, step: int, arms: Sequence[str | None] = ARMS
) -> list[Finding]:
    """Warn if some rows have almost no chance of staying uncensored up to a step."""
    time = follow_up.times[step]
    for at, ((rows, inverse), arm) in enumerate(zip(table.censoring, arms, strict=True)):
        if arm is None:
            continue
        is_unlikely = inverse.excess_hazard(time) > -np.log(_NEAR_ZERO)
        # A row that left earlier counts with the weight that it had then.
        steps = follow_up.steps[rows].clip(max=step)
        weights = inverse.at_steps(steps) * np.asarray(table.uncensored)[at, steps]
        shares = ratio(inverse.weights * weights, table.at_risk[at, steps])
        shares *= (1 - table.risks[at, steps - 1]) * (weights > _LARGE_WEIGHT)
        unlikely = np.average(is_unlikely, weights=inverse.weights)
        if unlikely > _MANY:
            found = f"is next to none for {unlikely:.0%} of the {arm} arm"
        elif shares.max() > _HEAVY:
            found = f"is so low for one row that it stands for {shares.max():.0%} of the {arm} arm"
        else:
            continue
        cause = (
            f"The chance of staying uncensored to time {time:.4g} {found}. Weights cannot make up "
            "for rows that are hardly ever followed so long."
        )
        remedy = "Choose earlier times, and report the hazard ratio up to an earlier horizon."
        anonymous = f"The chance of staying uncensored to the last time {found}."
        return [
            Finding(cause, CensoringWarning, remedy, anonymous=anonymous, code="rarely_uncensored")
        ]
    return []
