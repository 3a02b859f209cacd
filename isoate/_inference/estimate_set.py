"""Named estimates with their covariance and draws, and functions of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from isoate._inference.anderson_rubin import Quotient
from isoate._inference.few_events import EventCount, if_few, sparseness
from isoate._util.arrays import Flags, Floats, sparse_if_quicker

Kind = Literal["effect", "mean", "ratio"]

# A sum this small, against the size of its terms, is rounding left over from an exact zero.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Shape:
    """What an estimate's interval and test need where it is far from normal.

    Attributes
    ----------
    counts
        Each arm's events, where they are few. The score test is then inverted.
    is_melded : bool
        Whether those counts give melded limits instead, as they do in files of formats 3 and 4.
    effective_size, two_values
        For the mean of an outcome with just two values: Kish's size of the arm, and those values.
    quotient
        For a ratio of two effects, which has the test of Anderson and Rubin.
    is_skewed : bool
        Whether a positive mean, such as a rate, has its interval on the log scale.
    """

    counts: tuple[EventCount, ...] = ()
    is_melded: bool = False
    effective_size: float | None = None
    two_values: tuple[float, float] = (0.0, 1.0)
    quotient: Quotient | None = None
    is_skewed: bool = False

    @property
    def is_sparse(self) -> bool:
        """Whether its counts are so few that they enter its interval."""
        return bool(self.counts) and (self.is_melded or sparseness(self.counts) > 0)


@dataclass(frozen=True)
class Label:
    """What one estimate is.

    Attributes
    ----------
    name, words : str
        What ``params`` calls it, and what a journal's table does.
    kind : {"effect", "mean", "ratio"}
        An effect is tested against 0, a ratio against 1 on the log scale, and a mean not at all.
    outcome, subgroup, split : str
        ``split`` is the subgroup's variable, where variables are taken one at a time.
    nobs, n_treated : int
        The rows that it rests on, and for an average of a panel the treated units.
    family : str or None
        Estimates of one family can be tested for equality. None is in no family.
    measure : str
        The field's short name for what is estimated, such as RR.
    at : float
        Its place on any axis: a time, a quantile's level, or a covariate's value.
    risk : float
        For a ratio that is no risk ratio, the larger of the arms' risks, which an E-value needs.
    shape : Shape
    """

    name: str
    kind: Kind = "effect"
    outcome: str | None = None
    subgroup: str | None = None
    nobs: int | None = None
    family: str | None = ""
    measure: str | None = None
    at: float | None = None
    risk: float | None = None
    words: str = ""
    n_treated: int | None = None
    split: str = ""
    shape: Shape = Shape()

    def shaped(self, **changes: Any) -> "Label":
        """Return a copy with other fields of its `Shape`."""
        return replace(self, shape=replace(self.shape, **changes))

    @property
    def in_words(self) -> str:
        """What a journal's table calls it: its design's ``words``, or else its name."""
        if not self.words:
            return self.name
        return f"{self.words}, {self.subgroup}" if self.subgroup else self.words


@dataclass(frozen=True)
class Imputations:
    """What a joint test of pooled estimates needs. ``between`` is part of their covariance."""

    count: int
    between: Floats
    complete_df: float


@dataclass(frozen=True)
class EstimateSet:
    """Estimates with their analytic ``covariance``, or NaN, and their draws. A failed draw is NaN.

    ``influence`` gives a row for each estimate, whose mean is about the estimate's error.
    ``extra_draws`` are each statistic's draws of auxiliary values, such as a curve's points.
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
    extra_draws: tuple[Floats, ...] = ()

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

    def few_event_counts(self, pair: tuple[int, int]) -> tuple[EventCount, ...]:
        """Read a ``pair`` of means as events among rows, if they are risks and either has few."""
        sizes = [self.labels[at].shape.effective_size or 0.0 for at in pair]
        if not all(sizes):
            return ()
        low, high = self.labels[pair[0]].shape.two_values
        shares = (self.values[list(pair)] - low) / (high - low)
        variances = np.diag(self.covariance)[list(pair)] / (high - low) ** 2
        counts = map(EventCount.of_share, shares, variances, sizes)
        return if_few(count._replace(scale=high - low, offset=low) for count in counts)

    def df_of(self, jacobian: Floats) -> Floats:
        """Give each function of the estimates the fewest df among the estimates that it uses."""
        uses = jacobian != 0
        uses[~uses.any(axis=1)] = True  # a constant keeps the design's, and so its t or z
        return np.where(uses, self.df, np.inf).min(axis=1)

    def mapped(
        self, labels: Sequence[Label], function: Callable[[Floats], Floats], jacobian: Floats
    ) -> "EstimateSet":
        """Apply a function, which takes a row or a table of rows, by the delta method."""
        influence = self.influence
        used = (jacobian != 0).any(axis=0)
        slopes = jacobian[:, used]  # an estimate that is not used may be NaN
        covariance = _sandwich(jacobian, self.covariance)
        uncancelled = (np.abs(jacobian) @ np.nan_to_num(self.std_errors("analytic"))) ** 2
        is_exact = np.diag(covariance) < _CANCELLED * uncancelled
        covariance[is_exact] = 0.0
        covariance[:, is_exact] = 0.0
        imputations = self.imputations
        if imputations:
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

    def among(self, labels: Sequence[Label]) -> "EstimateSet":
        """Insert NaN for each of some ``labels`` that has no rows, such as a failed subgroup's."""
        is_own = np.array([label.nobs != 0 for label in labels])
        if is_own.all():
            return self
        own = iter(self.labels)
        labels = [label if label.nobs == 0 else next(own) for label in labels]
        spread = self.combined(labels, np.eye(len(labels))[:, is_own], np.where(is_own, 0, np.nan))
        covariance = np.where(np.outer(is_own, is_own), spread.covariance, np.nan)
        return replace(spread, covariance=covariance)

    def combined(
        self, labels: Sequence[Label], matrix: Floats, levels: Floats | float = 0.0
    ) -> "EstimateSet":
        """Take linear combinations, and add constants."""
        factors = sparse_if_quicker(matrix)

        def function(values: Floats) -> Floats:
            is_missing = np.isnan(values) @ abs(factors).T > 0
            sums = np.nan_to_num(values) @ factors.T + levels
            # Such as the risk of an arm with no events, once its level is added back.
            sums[np.abs(sums) < _CANCELLED * np.abs(levels)] = 0.0
            return np.where(is_missing, np.nan, sums)

        return self.mapped(labels, function, matrix)


def normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw errors with a covariance, which may be singular. Its symmetric root is unique."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    return rng.standard_normal((count, len(root))) @ root


def _sandwich(jacobian: Floats, covariance: Floats) -> Floats:
    """Return J V J', which is NaN only for the functions of an estimate whose variance is."""
    is_missing = jacobian[:, np.isnan(np.diag(covariance))].any(axis=1)
    slopes = sparse_if_quicker(jacobian)
    result = slopes @ np.nan_to_num(covariance) @ slopes.T
    result[is_missing] = np.nan
    result[:, is_missing] = np.nan
    return result
