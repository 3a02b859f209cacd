"""Matching on a fitted score, by nearest neighbours or within a radius.

Each matched set is a range of one arm's sorted scores, so cumulative sums give its totals.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from isoate._checks.overlap import NARROW, unmatched_share
from isoate._data.sample import EstimationData, Outcome, Sample
from isoate._estimators.score_weighting import RowWeights, ScoreWeighting, kept_rows
from isoate._matching.blocks import rows_by_stratum
from isoate._matching.options import ESTIMANDS, Limits
from isoate._util.arrays import Flags, Floats, Ints, ratio
from isoate._util.findings import Finding, counted, listed
from isoate._weighting.logit import fit_score
from isoate.exceptions import OptionError, OverlapError, OverlapWarning

# Distances this close are equal: they differ by rounding alone.
_TIE = 1e-13


@dataclass(frozen=True)
class Windows:
    """Matched sets: the i-th is the rows ``members[start[i]:stop[i]]``."""

    members: Ints
    start: Ints
    stop: Ints

    @property
    def sizes(self) -> Ints:
        """The number of rows in each window."""
        return self.stop - self.start

    def sums(self, values: Floats) -> Floats:
        """Sum a per-row variable over each window."""
        running = np.concatenate(([0.0], values.take(self.members).cumsum()))
        return running.take(self.stop) - running.take(self.start)

    def shared_out(self, amounts: Floats, n_rows: int) -> Floats:
        """Return, for each row, the sum of ``amounts`` over the windows that contain it."""
        size = len(self.members) + 1

        def running(values: Floats | None) -> Floats:
            steps = np.bincount(self.start, values, size) - np.bincount(self.stop, values, size)
            return steps.cumsum()[:-1].astype(float)

        received = np.zeros(n_rows)
        # A row in no window gets an exact zero, and not what rounding left of the sum.
        received[self.members] = running(amounts) * (running((amounts != 0) * 1.0) > 0)
        return received


class Pool:
    """One arm's rows in order of their exact stratum, and of their score within it."""

    def __init__(self, scores: Floats, is_member: Flags, exact: Ints | None) -> None:
        members = np.flatnonzero(is_member)
        self.members = members[scores[members].argsort()]
        if exact is not None:
            self.members = self.members[exact[self.members].argsort(kind="stable")]
        self._scores = scores
        self._exact = exact

    def nearest(self, rows: Ints, count: int, least: float = 0.0, most: float = np.inf) -> Windows:
        """Find the ``count`` members nearest to each row in its stratum, and ties with the last.

        Members within the distance ``least`` are always found, and none beyond ``most``.
        """
        start, stop = np.empty((2, len(rows)), dtype=np.intp)
        ordered = self._scores[self.members]
        exact = self._exact
        strata = None if exact is None else exact[self.members]
        for stratum, at in rows_by_stratum(None if exact is None else exact[rows]):
            low, high = (0, None) if strata is None else strata.searchsorted([stratum, stratum + 1])
            candidates = ordered[low:high]
            sought = self._scores[rows[at]]
            distance = np.clip(_kth_distance(candidates, sought, count), least, most)
            start[at] = low + candidates.searchsorted(sought - distance - _TIE, "left")
            stop[at] = low + candidates.searchsorted(sought + distance + _TIE, "right")
        return Windows(self.members, start, stop)


def _kth_distance(candidates: Floats, sought: Floats, count: int) -> Floats | float:
    """Return the distance from each sought score to its ``count``-th nearest."""
    count = min(count, len(candidates))
    if not count:
        return 0.0
    # The nearest are consecutive. Candidate i + count replaces candidate i once the score is past
    # their midpoint.
    first = ((candidates[:-count] + candidates[count:]) / 2).searchsorted(sought)
    return np.maximum(sought - candidates[first], candidates[first + count - 1] - sought)


@dataclass(frozen=True)
class Matches:
    """The matched set of each row in the target population.

    Each tuple is indexed by the arm that supplies the matches. So ``seekers[1]`` are the control
    rows to be matched, ``windows[1]`` their treated matches, and ``masses[1]`` the total sampling
    weight of each such set. ``imputed`` has both potential outcomes of the rows in ``target``. Rows
    that are not ``kept`` were trimmed, and take no part.
    """

    pools: tuple[Pool, Pool]
    seekers: tuple[Ints, ...]
    windows: tuple[Windows, ...]
    masses: tuple[Floats, ...]
    target: Flags
    imputed: Floats
    weights: Floats
    kept: Flags

    @cached_property
    def lost(self) -> Ints:
        """The rows that needed a match and found none."""
        seekers = np.concatenate(self.seekers)
        return np.sort(seekers[~self.target[seekers]])

    @property
    def target_weight(self) -> float:
        """The total weight of the target population."""
        return float(self.weights @ self.target)

    @property
    def potential_means(self) -> Floats:
        """The two potential-outcome means of the centred outcome."""
        return self.imputed @ (self.weights * self.target) / self.target_weight

    def uses(self, power: int = 1) -> Floats:
        """Return K_j, how often each row j is used as a match (Abadie and Imbens 2006).

        It is the sum of weight_i / mass_i^power over the rows i that are matched to j. With
        ``power=2`` it is their K'_j.
        """
        total = np.zeros(len(self.target))
        for seekers, windows, mass in zip(self.seekers, self.windows, self.masses, strict=True):
            total += windows.shared_out(ratio(self.weights[seekers], mass**power), len(total))
        return total

    def by_row(self, scores: Floats, is_bounded: bool) -> RowWeights:
        """Return the matching weights, proportional to 1 + K_j in the target and K_j outside it."""
        scale = self.weights.sum() / self.target_weight
        weights = self.weights * (self.target + self.uses()) * scale
        return RowWeights(scores, weights, self.target * scale, self.kept, self.lost, is_bounded)


class NeighbourWeighting(ScoreWeighting):
    """Matching on a fitted score, within a radius or to the nearest rows, for one outcome."""

    def __init__(self, sample: Sample, outcome: Outcome, link: str, **rule: Any) -> None:
        super().__init__(sample, rule["estimand"], rule["trim"])
        self.score = fit_score(self.data, link)
        self.matches = match(self.data, outcome.centred, self.score.values, **rule)
        self.estimate = partial(matching_estimate, outcome=outcome.centred, link=link, **rule)
        # The usual remedy, the ATO, is not available to these estimators.
        limits = "trim='optimal'" if rule["trim"] is None else "narrower limits for trim"
        self.remedies = {NARROW: f"Use {limits}, which changes the population."}


def refuse_ato(estimator: str, estimand: str) -> None:
    """Refuse the ATO, whose population weights the rows instead of selecting them."""
    if not ESTIMANDS[estimand].needs_match.any():
        raise OptionError(
            f"{estimator} cannot honour estimand={estimand!r}: each row either seeks a match or "
            "does not. Use IsotonicMatching, Stratification, IPW or AIPW."
        )


def match(
    data: EstimationData,
    outcome: Floats,
    scores: Floats,
    estimand: str,
    n_matches: int = 1,
    radius: float | None = None,
    caliper: float | None = None,
    trim: Limits = None,
) -> Matches:
    """Match within ``radius`` if it is given, and otherwise to the nearest ``n_matches``."""
    weights = data.weigh(np.ones(len(scores)))
    kept = kept_rows(data, scores, estimand, trim)
    controls, treated = (Pool(scores, kept & (data.treated == x), data.exact) for x in (0, 1))
    pools = (controls, treated)
    limit = radius or caliper
    imputed = np.array([outcome, outcome])
    target = np.zeros(len(scores), dtype=bool)
    found = []
    for arm, pool in enumerate(pools):
        other = pools[1 - arm].members
        seekers = other if ESTIMANDS[estimand].needs_match[1 - arm] else other[:0]
        windows = pool.nearest(seekers, 0 if radius else n_matches, radius or 0.0, limit or np.inf)
        mass = windows.sums(weights)
        imputed[arm, seekers] = ratio(windows.sums(weights * outcome), mass)
        target[seekers] = windows.sizes > 0
        found.append((seekers, windows, mass))
    if not target.any():
        name = "radius" if radius else "caliper"
        rules = [f"{name}={limit:g}"] if limit else []
        rules += [] if data.exact is None else ["its exact stratum"]
        raise OverlapError(
            f"Some row must have a match within {' and '.join(rules)}; none has. Use "
            f"{f'a wider {name}' if limit else 'coarser strata'}."
        )
    seekers_by_arm, windows_by_arm, masses = zip(*found, strict=True)
    return Matches(pools, seekers_by_arm, windows_by_arm, masses, target, imputed, weights, kept)


def matching_estimate(
    data: EstimationData, outcome: Floats, link: str, estimand: str, **rule: Any
) -> Floats:
    """Fit the score, `match` on it by some ``rule``, and return the two means."""
    data = data if rule.get("radius") else data.expanded()  # a row's copies count as neighbours
    scores = fit_score(data, link).values
    outcome = data.on_these_rows(outcome)
    return match(data, outcome, scores, estimand, **rule).potential_means


def lost_findings(
    sample: Sample,
    matches: Matches,
    estimand: str,
    option: str,
    limit: float | None,
    tolerated: float = 0.0,
) -> list[Finding]:
    """Warn of unmatched rows: in an exact stratum with one arm, or with none within ``limit``.

    The latter get only a note if their weight is at most a ``tolerated`` share of the target's.
    """

    def dropped(rows: Ints, reason: str, remedy: str) -> Finding:
        text = (
            f"Dropped {counted(len(rows))} ({unmatched_share(sample, estimand, rows):.1%}) from "
            f"the target population, for want of {reason}. The {estimand.upper()} is for the "
            "remaining rows only."
        )
        return Finding(text, OverlapWarning, remedy, code="no_match", subject=(reason,))

    lost = matches.lost
    findings = []
    exact = sample.exact
    if exact:
        block_arms = 2 * exact.of_row + sample.treated
        alone = ~np.isin(block_arms[lost] ^ 1, block_arms[matches.kept])
        if alone.any():
            names = exact.names
            strata = listed(names[each] for each in np.unique(exact.of_row[lost[alone]]))
            reason = f"the other arm in the exact strata {strata}"
            findings.append(dropped(lost[alone], reason, "Coarser strata keep them."))
        lost = lost[~alone]
    if len(lost):
        reason = f"a match within {option}={limit:g}"
        finding = dropped(lost, reason, f"A wider {option} keeps more.")
        is_slight = matches.weights[lost].sum() <= tolerated * matches.target_weight
        findings.append(replace(finding, kind=None) if is_slight else finding)
    return findings
