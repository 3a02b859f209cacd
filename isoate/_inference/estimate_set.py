"""Named estimates, and their covariance from influence values by row, cluster or survey unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from isoate._data.sample import Units
from isoate._inference.anderson_rubin import Quotient
from isoate._inference.few_events import EventCount
from isoate._util.arrays import (
    SPARSE_SHARE,
    Flags,
    Floats,
    Ints,
    chunks,
    cross_products,
    effective_size,
    ratio,
    sparse_if_quicker,
    varying_axes,
)
from isoate._util.options import NOISE, stream

Kind = Literal["effect", "mean", "ratio"]

# A sum this small, against the size of its terms, is rounding left over from an exact zero.
_CANCELLED = 1e-12
_LEAST_TWO_WAY = 0.5


@dataclass(frozen=True)
class Label:
    """What one estimate is. A mean is not tested against zero; a ratio is, on the log scale.

    Estimates of one ``family`` are those that it makes sense to test for equality; None is in none.
    ``measure`` is the field's short name for what is estimated, such as RR or HR. ``at`` is its
    place on any axis: a time, a quantile's level, or a covariate's value.

    Two kinds of estimate are far from normal, and carry what gives their interval and their test.
    One that rests on few events has each arm's ``counts``, and a weak LATE has its ``quotient``.

    The mean of an outcome with ``two_values`` has its arm's ``effective_size``, which is Kish's. An
    odds ratio or a hazard ratio has the larger of the two arms' estimated ``risk``.
    """

    name: str
    kind: Kind = "effect"
    outcome: str | None = None
    subgroup: str | None = None
    nobs: int | None = None
    family: str | None = ""
    measure: str | None = None
    counts: tuple[EventCount, ...] = ()
    at: float | None = None
    quotient: Quotient | None = None
    effective_size: float | None = None
    risk: float | None = None
    two_values: tuple[float, float] = (0.0, 1.0)


_VALUES, _CORRECTIONS = 0, 1  # the kinds of term, as `Influence.terms` orders them


@dataclass(frozen=True)
class Influence:
    """How the ``n_rows`` of one weighting move ``size`` numbers, such as its two means.

    On any run of rows, ``terms`` gives the weighted influence values, and the leverage corrections,
    whose squares restore the noise that fitting took from the residuals. ``weights`` gives each
    arm's weights, which tell how much of it one cluster holds. ``rows`` are among those of the
    sampling units.

    Each column of ``biases`` is an error that the numbers may share and that no row shows, such as
    that of extrapolating in one arm. Its outer product joins their covariance.
    """

    terms: Callable[[slice], tuple[Floats, Floats]]
    weights: Callable[[], Floats]
    n_rows: int
    size: int = 2
    rows: Ints | None = None
    biases: Floats | None = None

    def on_units(self, chunk: slice, count: int) -> tuple[Floats, Floats]:
        """Return both kinds of term on a run of ``count`` rows of the units; zero off our rows."""
        if self.rows is None:
            return self.terms(chunk)
        start, stop = self.rows.searchsorted([chunk.start, chunk.start + count])
        terms = np.zeros((2, self.size, count))
        terms[:, :, self.rows[start:stop] - chunk.start] = self.terms(slice(start, stop))
        return terms[0], terms[1]

    def as_sparse(self, kind: int, count: int) -> sparse.csr_matrix:
        """Return one kind of term on all ``count`` rows of the units."""
        rows = np.arange(count) if self.rows is None else self.rows
        values = self.terms(slice(0, len(rows)))[kind].ravel()
        starts = np.arange(self.size + 1) * len(rows)
        return sparse.csr_matrix((values, np.tile(rows, self.size), starts), (self.size, count))

    @classmethod
    def held(
        cls, values: Floats, corrections: Floats, weights: Floats, biases: Floats | None = None
    ) -> "Influence":
        """Hold terms that are at hand."""
        size, n_rows = values.shape

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            return values[:, chunk], corrections[:, chunk]

        return cls(terms, lambda: weights, n_rows, size, biases=biases)

    @classmethod
    def stacked(cls, influences: Sequence["Influence"]) -> "Influence":
        """Join the influences of several outcomes on one weighting."""

        def terms(chunk: slice) -> tuple[Floats, Floats]:
            values, corrections = zip(*(each.terms(chunk) for each in influences), strict=True)
            return np.vstack(values), np.vstack(corrections)

        size = sum(each.size for each in influences)
        return replace(influences[0], terms=terms, size=size, biases=stacked_biases(influences))


def stacked_biases(influences: Sequence[Influence]) -> Floats:
    """Return the biases of numbers on one weighting: a row for each, and a column for each arm."""
    return np.vstack([np.zeros((x.size, 2)) if x.biases is None else x.biases for x in influences])


@dataclass(frozen=True)
class Imputations:
    """What a joint test of pooled estimates needs. ``between`` is part of their covariance."""

    count: int
    between: Floats
    complete_df: float


@dataclass(frozen=True)
class EstimateSet:
    """``covariance`` is the analytic one, or NaN. A draw that failed is NaN.

    ``influence`` gives a row for each estimate, whose mean is about the estimate's error.
    ``side_draws`` are each part's draws of numbers that are no estimates, such as a curve's points.
    """

    labels: tuple[Label, ...]
    values: Floats
    covariance: Floats
    df: Floats
    influence: Callable[[], Floats] | None = None
    draws: Floats | None = None
    seed: int | None = None
    cov_type: str = "analytic"
    imputations: Imputations | None = None
    side_draws: tuple[Floats, ...] = ()

    @classmethod
    def of_influence(
        cls, values: Floats, parts: Sequence[Influence], units: Units
    ) -> "EstimateSet":
        """Hold the raw numbers of some parts, which get their labels when they are combined."""
        n_rows = units.count if units.of_row is None else len(units.of_row)

        def influence() -> Floats:
            return n_rows * np.vstack(
                [part.on_units(slice(0, n_rows), n_rows)[0] / part.n_rows for part in parts]
            )

        return cls((), values, *joint_covariance(parts, units), influence)

    @classmethod
    def of_one(cls, values: Floats, influence: Influence, units: Units) -> "EstimateSet":
        """Hold the raw numbers of one part, whose covariance counts their biases."""
        biases = stacked_biases([influence])
        return cls.of_influence(values, [influence], units).with_noise(biases @ biases.T)

    @property
    def names(self) -> list[str]:
        """The estimates' names."""
        return [label.name for label in self.labels]

    @property
    def is_ratio(self) -> Flags:
        """Which estimates have their intervals and tests on the log scale."""
        return np.array([label.kind == "ratio" for label in self.labels])

    @property
    def n_failed(self) -> int:
        """The number of draws in which some estimate could not be computed."""
        if self.draws is None:
            return 0
        return int(np.isnan(self.draws[:, np.isfinite(self.values)]).any(axis=1).sum())

    def on_test_scale(self, values: Floats) -> Floats:
        """Put estimates, or draws of them, on the scale of their tests."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = np.where(self.is_ratio, np.log(values), values)
        return np.where(np.isfinite(scaled), scaled, np.nan)

    def on_own_scale(self, values: Floats) -> Floats:
        """Undo :meth:`on_test_scale`."""
        with np.errstate(over="ignore"):
            return np.where(self.is_ratio, np.exp(values), values)

    @property
    def link_derivative(self) -> Floats:
        """The derivative of :meth:`on_own_scale` at the estimates."""
        return np.where(self.is_ratio, np.where(self.values > 0, self.values, np.nan), 1.0)

    def covariance_by(self, cov_type: str | None = None) -> Floats:
        """Return the analytic covariance or the draws'; by default, the chosen one."""
        if (cov_type or self.cov_type) == "analytic":
            return self.covariance.copy()
        if self.draws is None:
            return np.full_like(self.covariance, np.nan)
        deviations = pd.DataFrame(self.on_test_scale(self.draws) - self.on_test_scale(self.values))
        return deviations.cov().to_numpy() * np.outer(self.link_derivative, self.link_derivative)

    def std_errors(self, cov_type: str | None = None) -> Floats:
        """Return the standard errors."""
        if (cov_type or self.cov_type) == "analytic":
            return np.sqrt(np.diag(self.covariance).clip(0))
        if self.draws is None:
            return np.full(len(self.values), np.nan)
        deviations = pd.DataFrame(self.on_test_scale(self.draws) - self.on_test_scale(self.values))
        return deviations.std().to_numpy() * self.link_derivative

    def df_of(self, jacobian: Floats) -> Floats:
        """Give each function of the estimates the fewest degrees of freedom among them."""
        uses = jacobian != 0
        uses[~uses.any(axis=1)] = True  # a constant keeps the design's, and so its t or z
        return np.where(uses, self.df, np.inf).min(axis=1)

    def mapped(
        self, labels: Sequence[Label], function: Callable[[Floats], Floats], jacobian: Floats
    ) -> "EstimateSet":
        """Apply a function, which takes a row or a table of rows, by the delta method."""
        influence, used = self.influence, (jacobian != 0).any(axis=0)
        slopes = jacobian[:, used]  # an estimate that is not used may be NaN
        covariance = _sandwich(jacobian, self.covariance)
        uncancelled = (np.abs(jacobian) @ np.nan_to_num(self.std_errors("analytic"))) ** 2
        is_exact = np.diag(covariance) < _CANCELLED * uncancelled
        covariance[is_exact], covariance[:, is_exact] = 0.0, 0.0
        if imputations := self.imputations:
            imputations = replace(imputations, between=_sandwich(jacobian, imputations.between))
        return replace(
            self,
            imputations=imputations,
            labels=tuple(labels),
            values=function(self.values),
            covariance=covariance,
            df=self.df_of(jacobian),
            influence=influence and (lambda: slopes @ influence()[used]),
            draws=None if self.draws is None else function(self.draws),
        )

    def select(self, chosen: Sequence[int]) -> "EstimateSet":
        """Keep some of the estimates."""
        return self.combined(
            [self.labels[at] for at in chosen], np.eye(len(self.labels))[list(chosen)]
        )

    def with_noise(self, covariance: Floats) -> "EstimateSet":
        """Add a normal error that no row's influence shows, to the covariance and to the draws."""
        draws = self.draws
        if draws is not None and covariance.any():
            draws = draws + normal_draws(covariance, len(draws), stream(self.seed or 0, NOISE))
        return replace(self, covariance=self.covariance + covariance, draws=draws)

    def among(self, labels: Sequence[Label], is_own: Flags) -> "EstimateSet":
        """Put the estimates in their places among more labels, and give the others NaN."""
        if is_own.all():
            return self
        spread = self.combined(labels, np.eye(len(labels))[:, is_own], np.where(is_own, 0, np.nan))
        covariance = np.where(np.outer(is_own, is_own), spread.covariance, np.nan)
        return replace(spread, covariance=covariance)

    def combined(
        self, labels: Sequence[Label], matrix: Floats, levels: Floats | float = 0.0
    ) -> "EstimateSet":
        """Take linear combinations, and add constants."""
        factors = sparse_if_quicker(matrix)

        def function(values: Floats) -> Floats:
            spoilt = np.isnan(values) @ abs(factors).T > 0
            sums = np.nan_to_num(values) @ factors.T + levels
            # Such as the risk of an arm with no events, once its level is added back.
            sums[np.abs(sums) < _CANCELLED * np.abs(levels)] = 0.0
            return np.where(spoilt, np.nan, sums)

        return self.mapped(labels, function, matrix)


def normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw errors with a covariance, which may be singular. Its symmetric root is unique."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def _sandwich(jacobian: Floats, covariance: Floats) -> Floats:
    """Return J V J', which is NaN only for the functions of an estimate whose variance is."""
    is_spoilt = jacobian[:, np.isnan(np.diag(covariance))].any(axis=1)
    slopes = sparse_if_quicker(jacobian)
    result = slopes @ np.nan_to_num(covariance) @ slopes.T
    result[is_spoilt], result[:, is_spoilt] = np.nan, np.nan
    return result


def joint_covariance(parts: Sequence[Influence], units: Units) -> tuple[Floats, Floats]:
    """Return the covariance of all parts' numbers, and the degrees of freedom of each.

    It is the sum over units of t t', where t totals the influence values over n, plus the sum over
    rows of c c', where c is the leverage correction over n. A survey has no c.
    """
    n_rows = np.repeat([float(part.n_rows) for part in parts], [part.size for part in parts])
    if units.of_row is None:
        covariance = _sum_over_rows(parts, units.count, kinds=(_VALUES, _CORRECTIONS))
        return covariance / np.outer(n_rows, n_rows), np.full(len(n_rows), np.inf)
    ways, df = units.signed_ways(), []
    totals: list[list[Floats]] = [[] for _ in ways]
    for part in parts:
        values, weights = part.terms(slice(0, part.n_rows))[0], part.weights()
        for own, (_, way) in zip(totals, ways, strict=True):
            own.append(unit_totals(values, weights, way.on(part.rows)))
        df += [degrees_of_freedom(weights, units.on(part.rows))] * part.size
    covariance = _signed_sum([np.vstack(each) for each in totals], ways)
    if units.strata is None:
        covariance += _sum_over_rows(parts, len(units.of_row), kinds=(_CORRECTIONS,))
    return covariance / np.outer(n_rows, n_rows), np.array(df, dtype=float)


def _sum_over_rows(parts: Sequence[Influence], count: int, kinds: Sequence[int]) -> Floats:
    """Sum the outer products of some kinds of term."""
    size = sum(part.size for part in parts)
    if sum(part.size * part.n_rows for part in parts) < SPARSE_SHARE * size * count:
        matrices = (sparse.vstack([x.as_sparse(kind, count) for x in parts]) for kind in kinds)
        return np.sum([(each @ each.T).toarray() for each in matrices], axis=0)
    total = np.zeros((size, size))
    for chunk in chunks(count):
        terms = [part.on_units(chunk, min(chunk.stop, count) - chunk.start) for part in parts]
        for kind in kinds:
            own = [each[kind] for each in terms]
            total += cross_products(own[0] if len(own) == 1 else np.concatenate(own))
    return total


def unit_covariance(values: Floats, weights: Floats, units: Units) -> Floats:
    """Return the covariance of the sums of some influence values."""
    ways = units.signed_ways()
    return _signed_sum([unit_totals(values, weights, way) for _, way in ways], ways)


def _signed_sum(totals: Sequence[Floats], ways: Sequence[tuple[int, Units]]) -> Floats:
    """Add up the ways' covariances.

    With few clusters, V_a + V_b - V_ab can fall to zero or below by chance. So in no direction may
    it be under half of V_ab, which is about what independent rows would give.
    """
    covariances = [cross_products(each) for each in totals]
    if len(ways) == 1:
        return covariances[0]
    total, both = np.tensordot([sign for sign, _ in ways], covariances, 1), covariances[-1]
    spread = np.sqrt(np.diag(both))  # so that no outcome's units matter
    variances, axes = varying_axes(ratio(both, np.outer(spread, spread)))
    root, whiten = (
        spread[:, None] * axes * variances**0.5,
        ratio(axes, spread[:, None]) / variances**0.5,
    )
    ratios, directions = np.linalg.eigh(whiten.T @ total @ whiten)
    raised = root @ directions
    return total + raised * (_LEAST_TWO_WAY - ratios).clip(0) @ raised.T


def unit_totals(values: Floats, weights: Floats, units: Units) -> Floats:
    """Sum values within units, scaled so that the squares add up to a variance.

    In a survey's stratum of n units, totals are centred and multiplied by sqrt(n / (n - 1)). Of g
    clusters, each is multiplied by sqrt((g - 1) / g) / (1 - share), as in a jackknife, where share
    is the cluster's larger share of an arm's ``weights``.
    """
    if units.of_row is None:
        return values
    totals = _by_unit(values, units)
    if units.strata is not None:
        sizes = np.bincount(units.strata)
        means = np.array([np.bincount(units.strata, each) for each in totals]) / sizes
        if units.adjusts_single:
            means[:, sizes == 1] = 0.0  # the grand mean, as influence values sum to zero
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return (totals - means[:, units.strata]) * factors[units.strata]
    shares = cluster_shares(weights, units)
    present = np.count_nonzero(shares.any(axis=0))
    leverage = shares.max(axis=0).clip(max=0.9)  # a cluster may hold a whole arm of a subgroup
    return totals * np.sqrt((present - 1) / present) / (1 - leverage)


def degrees_of_freedom(weights: Floats, units: Units) -> float:
    """Return a survey's units less its strata, or the effective number of clusters less one.

    A stratum with no row of a subpopulation adds nothing to its variance, and does not count.
    """
    if units.of_row is None:
        return np.inf
    if units.strata is not None:
        in_use = np.unique(units.strata[_by_unit(weights, units).any(axis=0)])
        return max(int(np.isin(units.strata, in_use).sum()) - len(in_use), 1)
    sizes = [effective_size(arm) for way in units.ways for arm in cluster_shares(weights, way)]
    return max(min(sizes) - 1, 1.0)


def cluster_shares(weights: Floats, units: Units) -> Floats:
    """Return each cluster's share of each arm's weight."""
    totals = _by_unit(weights, units)
    return totals / totals.sum(axis=1, keepdims=True)


def _by_unit(values: Floats, units: Units) -> Floats:
    assert units.of_row is not None
    return np.array([np.bincount(units.of_row, each, units.count) for each in values])
