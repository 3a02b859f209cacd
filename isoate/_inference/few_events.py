"""Intervals and tests that hold where an arm has few events, or none.

An arm's figure is read as so many events among so many rows, with the effective numbers of Korn and
Graubard (1998). It is tested by the score test, whose variance is the one under the null (Miettinen
and Nurminen 1985). The usual variance is smallest just where an arm has too few events by chance.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

FEW = 10
"""With fewer rows, events or clusters in an arm, a normal interval cannot be trusted."""
_MANY = 30  # events; the usual test then rejects under 6% of true nulls, however unequal the arms
_PRIOR_EVENTS = 5  # with none, a 5% test on matching weights rejects up to 9%; with many, 2.5%
_POISSON = 1e8  # among this many rows, a binomial count is a Poisson one
_FAR = 40.0  # at a multiplier of sinh(40) = 1e17, a share is 0 or 1 but for rounding


class EventCount(NamedTuple):
    """One arm's figure, which is ``offset + scale * events / size``."""

    events: float
    size: float
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of_share(cls, share: float, variance: float, size: float) -> "EventCount":
        """Divide Kish's ``size`` by the design effect, variance / (p (1 - p) / size)."""
        share = float(np.clip(share, 0, 1))
        if 0 < share < 1 and variance > 0:
            events = min(share, 1 - share) * size
            size /= design_effect(variance * size / (share * (1 - share)), events)
        return cls(share * size, float(size))

    @classmethod
    def of_rate(cls, events: float, exposure: float) -> "EventCount":
        """Hold a Poisson count."""
        return cls(float(events), _POISSON, _POISSON / float(exposure))

    @property
    def fewest(self) -> float:
        """The events, or the rows without one if those are fewer."""
        return min(self.events, self.size - self.events)

    @property
    def share(self) -> float:
        """The share of the rows that have the event."""
        return self.events / self.size

    @property
    def variance(self) -> float:
        """The figure's binomial variance."""
        return self.scale**2 * self.share * (1 - self.share) / self.size


def design_effect(seen: float, events: float) -> float:
    """Shrink the design effect that is ``seen`` among some events towards 1, if it is below 1.

    A value below 1 is often chance, as when a few events fall on rows with small weights.
    """
    return max(seen, (events * seen + _PRIOR_EVENTS) / (events + _PRIOR_EVENTS))


def sparseness(counts: Sequence[EventCount]) -> float:
    """Return the score test's weight: 1 up to ten events in some arm, falling to 0 at thirty."""
    fewest = min((each.fewest for each in counts), default=_MANY)
    return float(np.clip((_MANY - fewest) / (_MANY - FEW), 0, 1))


def if_few(counts: Iterable[EventCount]) -> tuple[EventCount, ...]:
    """Return the arms' counts if the score test has any weight, and otherwise none."""
    arms = tuple(counts)
    return arms if sparseness(arms) else ()


def has_very_few(counts: Sequence[EventCount]) -> bool:
    """Tell whether some arm has under ten events, too few for any regression or check."""
    return any(each.fewest < FEW - 1e-9 for each in counts)


def added_variance(counts: Sequence[EventCount]) -> float:
    """Return what two more events, and two more rows without one, add to the arms' variance.

    They are shared among the arms (Agresti and Coull 1998; Agresti and Caffo 2000), and fade out
    as the score test does.
    """
    more = 2 / len(counts)
    padded = (x._replace(events=x.events + more, size=x.size + 2 * more) for x in counts)
    added = sum(each.variance for each in padded) - sum(each.variance for each in counts)
    return sparseness(counts) * max(added, 0.0)


def score_statistic(counts: Sequence[EventCount], link: str, null: float) -> float:
    """Return the score test's z for one arm's figure, or for the second's against the first's.

    z^2 = sum of n (p - q)^2 / (q (1 - q)), where p is an arm's share, and q its maximum likelihood
    estimate under the ``null``. For one arm, inverting it gives Wilson's interval.
    """
    if link == "odds ratio":
        shares = _shares_at_odds_ratio(counts, null)
    elif len(counts) == 1:
        shares = [(null - counts[0].offset) / counts[0].scale]
    elif link == "ratio":
        shares = _shares_on_line(counts, (-null, 1.0), 0.0)
    else:
        shares = _shares_on_line(counts, (-1.0, 1.0), null)
    chi2 = 0.0
    for count, q in zip(counts, shares, strict=True):
        if q != count.share:
            chi2 += count.size * (count.share - q) ** 2 / (q * (1 - q)) if 0 < q < 1 else math.inf
    return math.copysign(math.sqrt(chi2), _estimate(counts, link) - null)


def _estimate(counts: Sequence[EventCount], link: str) -> float:
    figures = np.array([x.offset + x.scale * x.share for x in counts])
    if len(counts) == 1 or link == "difference":
        return float(figures[-1] - figures[:-1].sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        control, treated = figures / (1 - figures) if link == "odds ratio" else figures
        return float(treated / control)


def _shares_at_odds_ratio(counts: Sequence[EventCount], ratio: float) -> list[float]:
    """Return the two shares with this odds ratio that give as many events in all as were seen."""
    control, treated = counts

    def shares(q: float) -> list[float]:
        return [q, ratio * q / (1 - q + ratio * q)]

    def excess(q: float) -> float:
        return control.size * q + treated.size * shares(q)[1] - control.events - treated.events

    return shares(optimize.brentq(excess, 0, 1))


def _shares_on_line(
    counts: Sequence[EventCount], weights: Sequence[float], total: float
) -> list[float]:
    """Return the maximum likelihood shares whose figures have a weighted sum of ``total``.

    By Lagrange's rule, each arm has p - q = t q (1 - q), where t is one multiplier times the arm's
    weight * scale / size. The sum falls as the multiplier rises.
    """
    steps = [w * x.scale / x.size for w, x in zip(weights, counts, strict=True)]
    unit = max(map(abs, steps))

    def shares(at: float) -> list[float]:
        multiplier = math.sinh(at) / unit  # so that a short range holds all that matter
        return [_tilted(x.share, multiplier * step) for x, step in zip(counts, steps, strict=True)]

    def excess(at: float) -> float:
        terms = zip(weights, counts, shares(at), strict=True)
        return sum(w * (x.offset + x.scale * q) for w, x, q in terms) - total

    if excess(-_FAR) * excess(_FAR) > 0:  # no shares can give it
        return [math.nan] * len(counts)
    return shares(optimize.brentq(excess, -_FAR, _FAR))


def _tilted(p: float, t: float) -> float:
    """Return the root within 0 and 1 of t q^2 - (1 + t) q + p, in the form that does not cancel."""
    root = math.sqrt(max((1 + t) ** 2 - 4 * t * p, 0.0))
    return 2 * p / (1 + t + root) if t > -1 else (1 + t - root) / (2 * t)
