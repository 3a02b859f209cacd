"""The numbers that an estimator works on, for the sample or for one bootstrap draw."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isoate._data.sample import Sample
from isoate._util.arrays import Flags, Floats, Ints
from isoate.exceptions import OverlapError

ESTIMANDS = ("ate", "att", "atc")

IN_TARGET = {"ate": (True, True), "att": (False, True), "atc": (True, False)}
"""Whether control rows, and treated rows, belong to an estimand's target population."""


def target_rows(treated: Flags, estimand: str) -> Flags:
    """Mark the rows that belong to an estimand's target population."""
    controls_count, treated_count = IN_TARGET[estimand]
    return np.where(treated, treated_count, controls_count)


@dataclass(frozen=True)
class Problem:
    """Whitened covariates and a centred outcome, so that units and levels cost no digits.

    ``single`` is the raw covariate when there is only one, since whitening could tie its
    close values. ``counts`` says how often a draw holds each row, and ``weights`` include
    the counts. None means all ones in both. ``positions``, for estimators that ask for it,
    follows each row's place in the sample.
    """

    outcome: Floats
    outcome_level: float
    treated: Flags
    covariates: Floats
    single: Floats | None = None
    adjusters: Floats | None = None
    weights: Floats | None = None
    counts: Ints | None = None
    whole_weights: bool = True
    presorted: bool = False
    positions: Ints | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Problem":
        """Prepare a sample."""
        design, adjusters, outcome = sample.design, sample.adjusters, sample.outcome
        # The clip makes a constant outcome exactly zero.
        level = float(np.clip(outcome.mean(), outcome.min(), outcome.max()))
        return cls(
            outcome - level,
            level,
            sample.treated,
            design.basis.whiten(design.columns),
            design.columns[0] if len(design.columns) == 1 else None,
            None if adjusters is None else adjusters.basis.whiten(adjusters.columns),
            sample.weights,
            whole_weights=sample.weights is None,
        )

    @cached_property
    def n_rows(self) -> int:
        """The number of rows, with repeats."""
        return len(self.outcome) if self.counts is None else int(self.counts.sum())

    @cached_property
    def smaller_arm(self) -> int:
        """The number of rows in the smaller arm, with repeats."""
        treated = self.treated
        count = np.count_nonzero(treated) if self.counts is None else self.counts @ treated
        return min(int(count), self.n_rows - int(count))

    @property
    def regressors(self) -> Floats:
        """The columns for a regression of the outcome."""
        return self.covariates if self.adjusters is None else self.adjusters

    def weigh(self, values: np.ndarray, piece: slice = slice(None)) -> np.ndarray:
        """Multiply per-row values, of all rows or of a piece, by the weights."""
        return values if self.weights is None else values * self.weights[piece]

    def totals(self, labels: Ints, size: int, values: Floats | None = None) -> Floats:
        """Sum the weights, or weighted values, within each label."""
        weighted = self.weights if values is None else self.weigh(values)
        return np.bincount(labels, weighted, size).astype(float, copy=False)

    def take(self, rows: Ints) -> "Problem":
        """Keep some rows, in the given order."""
        return replace(
            self,
            outcome=self.outcome.take(rows),
            treated=self.treated.take(rows),
            covariates=self.covariates.take(rows, axis=1),
            single=None if self.single is None else self.single.take(rows),
            adjusters=None if self.adjusters is None else self.adjusters.take(rows, axis=1),
            weights=None if self.weights is None else self.weights.take(rows),
            positions=None if self.positions is None else self.positions.take(rows),
        )

    def resample(self, counts: Ints) -> "Problem":
        """Hold a bootstrap draw as counts on the rows that it contains."""
        rows = np.flatnonzero(counts > 0)
        drawn, counts = self.take(rows), counts.take(rows)
        weights = drawn.weigh(counts.astype(float))
        if not self.whole_weights:
            weights *= counts.sum() / weights.sum()
        drawn = replace(drawn, weights=weights, counts=counts)
        if drawn.smaller_arm < 2:
            raise OverlapError("An arm has fewer than 2 rows.")
        return drawn

    def expanded(self) -> "Problem":
        """Write a draw out with its repeated rows."""
        if self.counts is None or self.weights is None:
            return self
        rows = np.arange(len(self.counts)).repeat(self.counts)
        weights = None if self.whole_weights else (self.weights / self.counts).take(rows)
        return replace(self.take(rows), weights=weights, counts=None)
