"""The rows that one estimate is computed on: the sample's, or a bootstrap draw's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isoate._data.sample import DesignMatrix, Sample
from isoate._util.arrays import Flags, Floats, Ints
from isoate.exceptions import OverlapError


@dataclass(frozen=True)
class EstimationData:
    """Treatments and whitened covariates, so that units cost no digits.

    ``only_covariate`` is the raw covariate when there is only one, since whitening could tie its
    close values. ``counts`` says how often a draw holds each row, and ``weights`` include
    the counts. None means all ones in both. ``positions`` is each row's place in the sample.
    The first ``n_own`` covariates are the user's. Dummies of the ``exact`` strata follow them,
    unless each fit ``absorbs_strata`` by itself.
    """

    treated: Flags
    covariates: Floats
    only_covariate: Floats | None = None
    adjusters: Floats | None = None
    exact: Ints | None = None
    weights: Floats | None = None
    counts: Ints | None = None
    positions: Ints | None = None
    has_integer_weights: bool = True
    presorted: bool = False
    n_own: int = 0
    absorbs_strata: bool = False

    @classmethod
    def of(cls, sample: Sample, design: DesignMatrix | None = None) -> "EstimationData":
        """Prepare a sample, with its own design or a wider one."""
        design, adjusters = design or sample.design, sample.adjusters
        return cls(
            sample.treated,
            design.basis.whiten(design.columns),
            design.columns[0] if len(design.columns) == 1 and not design.absorbs_strata else None,
            None if adjusters is None else adjusters.basis.whiten(adjusters.columns),
            None if sample.exact is None else sample.exact.of_row,
            sample.weights,
            has_integer_weights=sample.weights is None,
            n_own=len(sample.design.names),
            absorbs_strata=design.absorbs_strata,
        )

    @cached_property
    def n_rows(self) -> int:
        """The number of rows, with repeats. The weights sum to it."""
        return len(self.treated) if self.counts is None else int(self.counts.sum())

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

    def arms(self, chunk: slice = slice(None)) -> Floats:
        """Return each arm's indicator, the controls' first."""
        treated = self.treated[chunk]
        return np.array([~treated, treated], dtype=float)

    def on_these_rows(self, values: np.ndarray) -> np.ndarray:
        """Bring values that go by the sample's rows to these rows."""
        return values if self.positions is None else values.take(self.positions, axis=-1)

    def weigh(self, values: np.ndarray, chunk: slice = slice(None)) -> np.ndarray:
        """Multiply per-row values, of all rows or of a chunk, by the weights."""
        return values if self.weights is None else values * self.weights[chunk]

    def totals(self, labels: Ints, size: int, values: Floats | None = None) -> Floats:
        """Sum the weights, or weighted values, within each label."""
        weighted = self.weights if values is None else self.weigh(values)
        return np.bincount(labels, weighted, size).astype(float, copy=False)

    def take(self, rows: Ints) -> "EstimationData":
        """Keep some rows, in the given order."""
        only_covariate, adjusters, exact, weights, counts = (
            None if each is None else each.take(rows, axis=-1)
            for each in (self.only_covariate, self.adjusters, self.exact, self.weights, self.counts)
        )
        return EstimationData(
            self.treated.take(rows),
            self.covariates.take(rows, axis=1),
            only_covariate,
            adjusters,
            exact,
            weights,
            counts,
            rows if self.positions is None else self.positions.take(rows),
            self.has_integer_weights,
            self.presorted,
            self.n_own,
            self.absorbs_strata,
        )

    def resample(self, counts: Ints, scale: Floats | None = None) -> "EstimationData":
        """Hold a draw as counts on the rows that it contains; ``scale`` multiplies weights."""
        rows = (counts > 0).nonzero()[0]
        drawn, counts = self.take(rows), counts.take(rows)
        weights = drawn.weigh(counts.astype(float) if scale is None else counts * scale.take(rows))
        is_whole = self.has_integer_weights and scale is None
        if not is_whole and len(rows):
            weights *= counts.sum() / weights.sum()
        drawn = replace(drawn, weights=weights, counts=counts, has_integer_weights=is_whole)
        if drawn.smaller_arm < 2:
            raise OverlapError("An arm has fewer than 2 rows.")
        return drawn

    def expanded(self) -> "EstimationData":
        """Write a draw out with its repeated rows."""
        if self.counts is None or self.weights is None:
            return self
        rows = np.arange(len(self.counts)).repeat(self.counts)
        weights = None if self.has_integer_weights else (self.weights / self.counts).take(rows)
        return replace(self.take(rows), weights=weights, counts=None)
