"""Matching on a fitted score, by nearest neighbours or within a radius."""

from dataclasses import dataclass

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate.comparison._score import fit_score
from isoate.comparison._windows import Pool, Windows
from isoate.exceptions import OptionError, OverlapError


@dataclass(frozen=True)
class Matches:
    """The matches of each row in the target population.

    Tuples go by the arm that supplies the matches: ``seekers[1]`` are the control rows that
    look for treated ones, in ``windows[1]``, whose total weights are ``masses[1]``.
    ``imputed`` holds both potential outcomes of each row in ``target``.
    """

    pools: tuple[Pool, Pool]
    seekers: tuple[Ints, ...]
    windows: tuple[Windows, ...]
    masses: tuple[Floats, ...]
    target: Flags
    imputed: Floats
    weights: Floats

    @property
    def target_weight(self) -> float:
        """The total weight of the target population."""
        return float(self.weights @ self.target)

    @property
    def potential_means(self) -> Floats:
        """The two potential-outcome means of the centred outcome."""
        return self.imputed @ (self.weights * self.target) / self.target_weight

    def uses(self, power: int = 1) -> Floats:
        """Sum, for each row, a power of its share in every match that it serves in."""
        return sum(
            (
                windows.shared_out(ratio(self.weights[seekers], mass**power), len(self.target))
                for seekers, windows, mass in zip(
                    self.seekers, self.windows, self.masses, strict=True
                )
            ),
            np.zeros(len(self.target)),
        )

    def matching_weights(self) -> Floats:
        """Return weights that sum to the number of rows in each arm."""
        return self.weights * (self.target + self.uses()) * self.weights.sum() / self.target_weight


def refuse_tilts(estimator: str, estimand: str) -> None:
    """Refuse an estimand whose population is no set of rows that could seek matches."""
    if not ESTIMANDS[estimand].needs_match.any():
        raise OptionError(
            f"{estimator} cannot honour estimand={estimand!r}: each row either seeks a match or "
            "does not. Use IsotonicMatching, Stratification, IPW or AIPW."
        )


def match(
    cohort: Cohort,
    outcome: Floats,
    scores: Floats,
    estimand: str,
    n_matches: int = 1,
    radius: float | None = None,
) -> Matches:
    """Match within ``radius`` if it is given, and otherwise to the nearest ``n_matches``."""
    weights = cohort.weigh(np.ones(len(scores)))
    pools = Pool(scores, ~cohort.treated), Pool(scores, cohort.treated)
    imputed = np.array([outcome, outcome])
    target = np.zeros(len(scores), dtype=bool)
    found = []
    for arm, pool in enumerate(pools):
        other = pools[1 - arm].members
        seekers = other if ESTIMANDS[estimand].needs_match[1 - arm] else other[:0]
        sought = scores[seekers]
        windows = pool.nearest(sought, n_matches) if radius is None else pool.within(sought, radius)
        mass = windows.sums(weights)
        imputed[arm, seekers] = ratio(windows.sums(weights * outcome), mass)
        target[seekers] = windows.sizes > 0
        found.append((seekers, windows, mass))
    if not target.any():
        raise OverlapError(
            f"Some row must have a match within radius={radius:g}; none has. Use a wider radius."
        )
    seekers_by_arm, windows_by_arm, masses = zip(*found, strict=True)
    return Matches(pools, seekers_by_arm, windows_by_arm, masses, target, imputed, weights)


def matching_estimate(
    cohort: Cohort,
    outcome: Floats,
    link: str,
    estimand: str,
    n_matches: int = 1,
    radius: float | None = None,
) -> Floats:
    """Fit the score and match on it; return the two means."""
    cohort = cohort.expanded()
    matches = match(
        cohort, cohort.pick(outcome), fit_score(cohort, link).values, estimand, n_matches, radius
    )
    return matches.potential_means
