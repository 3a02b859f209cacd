"""The frozen sample that every estimator starts from: its design, its units and its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from isoate._data.columns.read import Column, check_identifiers
from isoate._data.columns.source import Source
from isoate._data.formula.encoder import Encoder
from isoate._data.stand_ins import StandIns
from isoate._data.variables import ExactStrata, Variables
from isoate._util.arrays import Flags, Floats, Ints, chunks
from isoate._util.findings import Finding, counted, listed
from isoate.exceptions import DataError, OverlapError

_EPSILON = np.finfo(float).eps
# A column is collinear if its residual SD, given the earlier ones, is under this share of its SD.
_COLLINEAR = 1e-7
# If the correlations' least eigenvalue is above this, Cholesky loses only about four digits.
_WELL_CONDITIONED = 1e-4

FEWEST_TO_SHARE = 5
"""The minimum cell size of common disclosure rules. A smaller group may identify a person."""
MOST_SHARED_LEVELS = 20  # a category with more may well be people, or their doctors


@dataclass(frozen=True)
class Basis:
    """``transform @ (x - center)`` has mean zero and unit covariance."""

    center: Floats
    spread: Floats
    transform: Floats

    def whiten(self, columns: Floats) -> Floats:
        """Return the whitened copy of some columns."""
        whitened = np.empty_like(columns)
        is_ill_conditioned = np.abs(self.transform * self.spread).max(initial=0) > 1e4
        for chunk in chunks(columns.shape[1]):
            centered = columns[:, chunk] - self.center[:, None]
            if is_ill_conditioned:
                # BLAS's rounding depends on a row's position, so identical rows could stop tying.
                whitened[:, chunk] = sum(map(np.outer, self.transform.T, centered))
            else:
                whitened[:, chunk] = self.transform @ centered
        return whitened


def find_basis(columns: Floats) -> tuple[list[int], Basis]:
    """Return the positions of the linearly independent columns, and a basis that whitens them.

    The columns must not be constant. Of a collinear set, the earlier ones are kept. It uses
    Cholesky's factor of the correlations if they are well conditioned, and otherwise QR of the
    data.
    """
    n_rows = columns.shape[1]
    if not len(columns):
        return [], DesignMatrix.empty(n_rows).basis
    center = columns.mean(axis=1)
    covariance = np.zeros((len(columns), len(columns)))
    for chunk in chunks(n_rows):
        centered = columns[:, chunk] - center[:, None]
        covariance += (centered / n_rows) @ centered.T
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    if np.linalg.eigvalsh(correlation)[0] > _WELL_CONDITIONED:
        kept = list(range(len(columns)))
        upper = np.linalg.cholesky(correlation).T
    else:
        upper = np.empty((0, len(columns)))
        for chunk in chunks(n_rows):
            scaled = (columns[:, chunk].T - center) / (spread * np.sqrt(n_rows))
            upper = _qr_factor(np.vstack([upper, scaled]))
        rounding = 4 * _EPSILON * np.abs(center) / spread
        kept = _independent(upper, np.clip(rounding, _COLLINEAR, 0.5))
        upper = _qr_factor(upper[:, kept])
        upper = upper * np.sign(np.diag(upper))[:, None]
    transform = solve_triangular(upper, np.eye(len(kept))).T / spread[kept]
    return kept, Basis(center[kept], spread[kept], transform)


def _qr_factor(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent(vectors: Floats, tolerance: Floats) -> list[int]:
    """Return the columns that Gram-Schmidt leaves longer than their ``tolerance``."""
    kept: list[int] = []
    directions = np.empty(vectors.T.shape)
    for position, vector in enumerate(vectors.T):
        known = directions[: len(kept)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector = vector - (known @ vector) @ known
        length = np.linalg.norm(vector)
        if length > tolerance[position]:
            directions[len(kept)] = vector / length
            kept.append(position)
    return kept


@dataclass(frozen=True)
class Units:
    """The sampling units: rows, clusters, or a survey's primary units.

    ``of_row`` is each row's unit, or None if rows are sampled one by one. ``strata`` is each unit's
    survey stratum. A survey also counts the units that have no row in use, as domain estimation
    needs. With ``adjusts_single``, a stratum's only unit is centred at the grand mean; otherwise it
    adds no variance. With two-way clustering, ``crossed`` is the way that has more clusters.
    ``stand_ins`` records any reweighting for missing outcomes or a target, which adds variance.
    """

    count: int
    of_row: Ints | None = None
    strata: Ints | None = None
    adjusts_single: bool = False
    crossed: "Units | None" = None
    stand_ins: StandIns | None = None

    @property
    def ways(self) -> list["Units"]:
        """Each way of clustering by itself."""
        return [replace(self, crossed=None), self.crossed] if self.crossed else [self]

    def on(self, rows: Ints | None) -> "Units":
        """Keep some rows, and all the units. None keeps all rows."""
        if rows is None or self.of_row is None:
            return self
        crossed = self.crossed and self.crossed.on(rows)
        return replace(self, of_row=self.of_row[rows], crossed=crossed)

    def signed_ways(self) -> list[tuple[int, "Units"]]:
        """Return the terms of V = V_a + V_b - V_ab (Cameron, Gelbach and Miller 2011)."""
        if not self.crossed:
            return [(1, self)]
        assert self.of_row is not None and self.crossed.of_row is not None
        pairs, of_row = np.unique(
            self.of_row * self.crossed.count + self.crossed.of_row, return_inverse=True
        )
        return [*((1, way) for way in self.ways), (-1, Units(len(pairs), of_row))]

    @property
    def n_strata(self) -> int:
        """The number of survey strata; 0 without them."""
        return 0 if self.strata is None else int(self.strata.max()) + 1


def read_units(
    n_rows: int, rows: Ints | None, columns: Mapping[str, Column], single_unit: str
) -> Units:
    """Number the units of the rows in use, from the columns that the options gave."""
    for groups in cluster_columns(columns):
        check_identifiers(groups.take(rows))
    # One stratum, or a cluster for each row, says nothing of how the rows were sampled.
    strata = columns.get("survey_strata")
    if strata and len(pd.unique(strata.values[~strata.missing])) > 1:
        return _survey(rows, columns.get("groups"), strata, single_unit)
    ways = []
    for groups in cluster_columns(columns):
        codes, labels = pd.factorize(groups.take(rows).values, sort=True)
        if len(labels) < n_rows:
            ways.append(Units(len(labels), codes.astype(np.intp)))
    ways.sort(key=lambda way: way.count)
    return replace(ways[0], crossed=ways[1]) if len(ways) > 1 else next(iter(ways), Units(n_rows))


def cluster_columns(columns: Mapping[str, Column]) -> list[Column]:
    """Return the columns of ``groups``, of which there may be two."""
    return [columns[role] for role in ("groups", "second groups") if role in columns]


def check_arms_span_clusters(name: str, clusters: Ints, treated: Flags) -> None:
    """Refuse an arm in one cluster, which leaves no way to measure its error."""
    if min(np.count_nonzero(np.bincount(clusters[arm])) for arm in (treated, ~treated)) < 2:
        raise DataError(
            f"Each arm needs rows in at least 2 clusters of groups {name!r}; one arm lies in a "
            f"single cluster, of {len(np.unique(clusters)):,} in all. Cluster at a finer level."
        )


def single_unit_notes(units: Units) -> list[Finding]:
    """Say how the strata with one unit enter the variance."""
    if units.strata is None:
        return []
    count = np.count_nonzero(np.bincount(units.strata)[np.unique(units.strata[units.of_row])] == 1)
    how = "measured against the grand mean" if units.adjusts_single else "given no variance"
    text = f"Found {counted(count, 'unit')} alone in a survey stratum. Such a unit is {how}."
    return [Finding(text, code="single_units")] if count else []


def _survey(rows: Ints | None, groups: Column | None, strata: Column, single_unit: str) -> Units:
    known = np.flatnonzero(~(strata.missing | (groups.missing if groups else False)))
    stratum, labels = pd.factorize(strata.take(known).values, sort=True)
    within = pd.factorize(groups.take(known).values, sort=True)[0] if groups else known
    # Units are nested: unit 1 of one stratum is not unit 1 of the next.
    _, first, unit = np.unique(
        stratum * (within.max() + 1) + within, return_index=True, return_inverse=True
    )
    of_row = unit if rows is None else unit[known.searchsorted(rows)]
    in_use = np.unique(stratum[first][of_row])
    lonely = in_use[np.bincount(stratum[first])[in_use] < 2]
    has_no_pairs = len(first) == len(labels)
    # Units that were all sure to be sampled leave no variance at all.
    is_unmeasured = has_no_pairs or (len(lonely) == len(in_use) and single_unit == "certainty")
    if is_unmeasured or (len(lonely) and single_unit == "raise"):
        advice = "Pass single_unit='adjust', or 'certainty' if such a unit was sure to be sampled."
        if has_no_pairs:
            advice = "No stratum has more, so pass them as groups, without survey_strata."
        elif is_unmeasured:
            advice = "No stratum in use has more, so pass single_unit='adjust'."
        raise DataError(
            f"Each stratum of survey_strata {strata.name!r} needs at least 2 primary units; found "
            f"one in {listed(labels[lonely])}. {advice} To study a part of the survey, pass all "
            "of its rows, and choose the part with subset=."
        )
    strata_of_units = stratum[first].astype(np.intp)
    return Units(len(first), of_row.astype(np.intp), strata_of_units, single_unit == "adjust")


@dataclass(frozen=True)
class DesignMatrix:
    """Independent, finite columns, one in each row of ``columns``.

    ``sources`` names the raw columns that each is made from. A score's design ends with dummies of
    any exact strata, unless it ``absorbs_strata``.
    """

    columns: Floats
    names: tuple[str, ...]
    basis: Basis
    sources: tuple[tuple[str, ...], ...] = ()
    absorbs_strata: bool = False

    @classmethod
    def empty(cls, n_rows: int) -> "DesignMatrix":
        """Return the design of ``y ~ t | 1``."""
        return cls(np.empty((0, n_rows)), (), Basis(np.empty(0), np.empty(0), np.empty((0, 0))))


@dataclass(frozen=True)
class Rows:
    """The index of the rows ``given``, and the ``positions`` of those in use; None means all."""

    given: pd.Index
    positions: Ints | None

    @property
    def labels(self) -> pd.Index:
        """The user's labels of the rows in use."""
        return self.given.copy() if self.positions is None else self.given[self.positions]

    @property
    def numbers(self) -> Ints:
        """The positions of the rows in use."""
        return np.arange(len(self.given)) if self.positions is None else self.positions


@dataclass(frozen=True)
class Names:
    """What the user called things. ``arms`` holds the control's label, then the treated's."""

    treatment: str
    arms: tuple[str, str]
    formula: str | None = None
    weights: str | None = None
    groups: str | None = None
    survey_strata: str | None = None


@dataclass(frozen=True)
class Sample:
    """Complete rows as clean arrays that the user cannot change. It holds no outcome.

    ``weights`` have mean 1, and are None when all are equal. ``adjusters`` is a second
    design, for a regression of the outcome. Messages call a row by its ``noun``, such as "unit",
    and the arms by their ``arm_words``. A ``score`` is one that the user brought. With a
    ``target``, ``with_target`` stacks the sample's rows, coded as treated, on the target's.
    """

    treated: Flags
    design: DesignMatrix
    variables: Variables
    adjusters: DesignMatrix | None
    weights: Floats | None
    units: Units
    exact: ExactStrata | None
    rows: Rows
    names: Names
    encoder: Encoder
    notes: tuple[Finding, ...] = ()
    source: Source | None = None
    subset: Ints | None = None
    noun: str = "row"
    arm_words: tuple[str, str] = ("control", "treated")
    score: Floats | None = None
    with_target: "Sample | None" = None

    @property
    def n_rows(self) -> int:
        """The number of rows in use."""
        return len(self.treated)

    @property
    def n_treated(self) -> int:
        """The number of treated rows."""
        return int(np.count_nonzero(self.treated))

    @property
    def smaller_arm(self) -> int:
        """The number of rows in the smaller arm."""
        return min(self.n_treated, self.n_rows - self.n_treated)

    @property
    def row_weights(self) -> Floats:
        """The sampling weights, or ones where all are equal."""
        return np.ones(self.n_rows) if self.weights is None else self.weights

    @property
    def given_weights(self) -> Floats:
        """The sampling weights before any reweighting for missing outcomes or a target."""
        stand_ins = self.units.stand_ins
        return stand_ins.weights[stand_ins.places] if stand_ins else self.row_weights

    @property
    def clusters(self) -> Ints | None:
        """Each row's cluster, counted from 0."""
        return self.units.of_row

    def noting(self, dropped: Sequence[Finding]) -> "Sample":
        """Return a copy with the notes on ``dropped`` rows placed before the others."""
        return replace(self, notes=tuple(dict.fromkeys((*dropped, *self.notes))))


def private_levels(sample: Sample) -> tuple[str, ...]:
    """Return the levels that may name one row or unit: rare ones, and all of an identifier's."""
    found: list[str] = []
    for variable in sample.variables:
        levels = variable.levels or ()
        if len(levels) > MOST_SHARED_LEVELS:
            found += map(str, levels)
        elif levels and not isinstance(levels[0], bool):
            sizes = np.bincount(variable.values.astype(np.intp), minlength=len(levels))
            found += (str(levels[at]) for at in np.flatnonzero(sizes < FEWEST_TO_SHARE))
    exact = sample.exact
    if exact:  # a stratum's name holds its levels
        sizes = np.bincount(exact.of_row)
        is_private = (sizes < FEWEST_TO_SHARE) | (len(exact) > MOST_SHARED_LEVELS)
        found += (exact.names[at] for at in np.flatnonzero(is_private))
    return tuple(found)


@dataclass(frozen=True)
class Outcome:
    """An outcome on a sample's rows. Estimators use it centred, to avoid cancellation error."""

    name: str
    values: Floats
    notes: tuple[Finding, ...] = ()

    @cached_property
    def level(self) -> float:
        """The mean; for a constant outcome, exactly its value."""
        return float(np.clip(self.values.mean(), self.values.min(), self.values.max()))

    @cached_property
    def centred(self) -> Floats:
        """The values less their level."""
        return self.values - self.level


@dataclass(frozen=True)
class EstimationData:
    """The arrays that estimators compute on, for a sample or a bootstrap draw.

    ``covariates`` are whitened, for numerical stability. The first ``n_own`` are the user's, and
    dummies of the ``exact`` strata follow, unless each fit ``absorbs_strata`` as fixed effects.
    ``only_covariate`` is the raw covariate when there is only one, since whitening could round
    close values into ties.

    In a draw, ``positions`` is each row's place in the sample, and ``counts`` how often it was
    drawn. ``weights`` are the sampling weights times the counts. None means all ones.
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
    score: Floats | None = None

    @classmethod
    def of(cls, sample: Sample, design: DesignMatrix | None = None) -> "EstimationData":
        """Prepare a sample, with its own design or a wider one."""
        design = design or sample.design
        adjusters = sample.adjusters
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
            score=sample.score,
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
        """Select these rows from an array whose last axis is the sample's rows."""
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
        arrays = {
            name: value.take(rows, axis=-1)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)  # every array has the rows on its last axis
        }
        changes: dict[str, Any] = {"positions": rows} | arrays
        return replace(self, **changes)

    def for_the_index(self) -> "EstimationData":
        """Put any score that the user brought in place of the covariates."""
        if self.score is None:
            return self
        return replace(
            self, covariates=self.score[None], only_covariate=self.score, presorted=False
        )

    def resample(self, counts: Ints, scale: Floats | None = None) -> "EstimationData":
        """Return a draw that has each row ``counts`` times, with its weight times ``scale``."""
        rows = (counts > 0).nonzero()[0]
        drawn = self.take(rows)
        counts = counts.take(rows)
        weights = drawn.weigh(counts.astype(float) if scale is None else counts * scale.take(rows))
        is_whole = self.has_integer_weights and scale is None
        if not is_whole and len(rows):
            weights *= counts.sum() / weights.sum()
        drawn = replace(drawn, weights=weights, counts=counts, has_integer_weights=is_whole)
        if drawn.smaller_arm < 2:
            raise OverlapError("An arm has fewer than 2 rows.")
        return drawn

    def expanded(self) -> "EstimationData":
        """Return a draw with its rows repeated, in place of counts."""
        if self.counts is None or self.weights is None:
            return self
        rows = np.arange(len(self.counts)).repeat(self.counts)
        weights = None if self.has_integer_weights else (self.weights / self.counts).take(rows)
        return replace(self.take(rows), weights=weights, counts=None)
