"""Weighted Kaplan-Meier curves, and the risks, mean times and hazard ratio that follow."""

import numpy as np

from isoate._scores.cohort import Cohort
from isoate._util.arrays import Flags, Floats, Ints, ratio

_BAND_POINTS = 60


class Survival:
    """Gives the survival figures under any weights.

    In order: for each time in ``at``, the risks' difference and ratio and both risks; to a
    ``horizon``, the mean times' difference and both means; the hazard ratio; and both curves at
    the ``band_steps``.

    Step 0 of a curve is time zero before any event, and step j is the j-th event time.
    """

    def __init__(self, time: Floats, event: Flags, at: Floats, horizon: float | None) -> None:
        self.times = np.append(0.0, np.unique(time[event]))
        # A row is at risk up to its step, so a censored row counts at a tied event.
        self._cells = 4 * self.times[1:].searchsorted(time, "right") + 2 * event
        self._at = self.times[1:].searchsorted(at, "right")
        self._widths = (
            None if horizon is None else np.diff(np.minimum(self.times, horizon), append=horizon)
        )
        # The variance changes fastest at both ends.
        last = len(self.times) - 1
        early = np.geomspace(1, last, _BAND_POINTS)
        steps = np.concatenate(
            [early, np.linspace(1, last, _BAND_POINTS), last + 1 - early]
        ).round()
        self.band_steps: Ints = np.unique(steps).astype(np.intp)

    def tables(self, cohort: Cohort, weights: Floats) -> tuple[Floats, Floats]:
        """Return each arm's weight at risk, and weight of events, at each step."""
        cells = cohort.pick(self._cells) + cohort.treated
        totals = np.bincount(cells, weights, 4 * len(self.times)).reshape(-1, 4).T
        leaving = totals[:2] + totals[2:]
        return leaving[:, ::-1].cumsum(axis=1)[:, ::-1], totals[2:]

    @staticmethod
    def curves(at_risk: Floats, events: Floats) -> Floats:
        """Return both arms' survival."""
        return (1 - ratio(events, at_risk)).clip(0).cumprod(axis=1)

    def __call__(self, cohort: Cohort, weights: Floats) -> Floats:
        """Return all the figures."""
        at_risk, events = self.tables(cohort, weights)
        curves = self.curves(at_risk, events)
        control, treated = 1 - curves[:, self._at]
        ratios = np.where(control * treated > 0, ratio(treated, control), np.nan)
        figures = [np.column_stack([treated - control, ratios, control, treated]).ravel()]
        if self._widths is not None:
            control, treated = curves @ self._widths
            figures.append(np.array([treated - control, control, treated]))
        cells = cohort.pick(self._cells)
        counts = (cells & 2 > 0) & (weights > 0)
        tied = np.bincount(
            cells >> 2, counts * (1 if cohort.counts is None else cohort.counts), len(self.times)
        )
        figures.append(np.array([_hazard_ratio(at_risk, events, tied.astype(np.intp))]))
        return np.concatenate([*figures, curves[:, self.band_steps].ravel()])


def _hazard_ratio(at_risk: Floats, events: Floats, tied: Ints) -> float:
    """Fit a weighted Cox model on the treatment alone, with Efron's rule for ``tied`` events."""
    step = np.arange(len(tied)).repeat(tied)
    # Each of d tied events sees a further 1/d of their weight gone from the risk set.
    gone = (np.arange(len(step)) - (tied.cumsum() - tied).take(step)) / tied.take(step)
    own = events.take(step, axis=1)
    control, treated = at_risk.take(step, axis=1) - gone * own
    weight = own.sum(axis=0) / tied.take(step)
    observed = events[1].sum()
    # Without an event in each arm while the other is at risk, the likelihood has no maximum.
    if not ((events > 0) & (at_risk[::-1] > 0)).any(axis=1).all():
        return np.nan
    log_ratio = 0.0
    for _ in range(100):
        scaled = treated * np.exp(log_ratio)
        share = scaled / (control + scaled)
        expected = weight * share
        move = (observed - expected.sum()) / (expected @ (1 - share))
        log_ratio += np.clip(move, -1, 1)
        if abs(move) < 1e-5:  # Newton's next step would be about its square
            break
    return float(np.exp(log_ratio))
