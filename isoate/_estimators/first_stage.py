"""The paper's two first-stage estimators, as public functions on arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from isoate._checks.precision import convergence_findings, with_sample_checks
from isoate._data.inputs import DataOptions, from_arrays
from isoate._data.sample import EstimationData, Sample
from isoate._matching.options import capped_notes, check_boundary, end_sizes
from isoate._paper.blocks import Blocks, end_cuts, level_scores, pool_ends, score_levels
from isoate._paper.cells import SortedRows, isotonic_runs, sort_into_cells
from isoate._paper.index import Index, find_index
from isoate._records.score_rule import ScoreRule, step_rule
from isoate._storage import envelope, samples, version1
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding, announce, one_per_kind
from isoate._util.options import check_between, suggests_keywords
from isoate._util.types import ArrayLike, Boundary, Level
from isoate._weighting.population import read_sample
from isoate.exceptions import DataError, DataWarning, OptionError


class _FirstStage:
    """Prediction and pickling, which the two results share."""

    _sample: Sample
    _rule: ScoreRule

    def _predict(self, data: ArrayLike) -> Floats:
        new = self._sample.encoder.encode(data, {}, self._sample.design.columns)
        scores = np.full(len(new.index), np.nan)
        scores[new.complete] = self._rule(new.columns, (), None)
        return scores

    def __getstate__(self) -> dict[str, Any]:
        figures = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        parts = {
            "sample": samples.write_sample(self._sample),
            "rule": samples.write_rule(self._rule),
        }
        return envelope.seal({"figures": figures, **parts})

    def __setstate__(self, state: dict[str, Any]) -> None:
        def read(saved: envelope.Content) -> None:
            sample = samples.read_sample(saved["sample"])
            rule = samples.read_rule(saved["rule"])
            vars(self).update(saved["figures"], _sample=sample, _rule=rule)

        envelope.unseal(state, version1.first_stage, read)


@dataclass(frozen=True, eq=False)
class IsotonicScore(_FirstStage):
    """The result of :func:`uc_isotonic`.

    Attributes
    ----------
    score : ndarray
        The fitted score of each row, in the order given.
    blocks : ndarray or None
        Each row's block, counted from 0 in order of the score. None with ``trend``.
    increasing : bool
        The direction of the fit.
    end_size : int
        The number of rows that each end group aims at.
    """

    score: Floats
    blocks: Ints | None
    increasing: bool
    end_size: int
    _sample: Sample = field(repr=False)
    _rule: ScoreRule = field(repr=False)

    def predict(self, x: ArrayLike) -> Floats:
        """Return the score of the first sample point at or beyond each new point.

        Parameters
        ----------
        x : array_like
            New values of the covariate. NaN gives NaN.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import isoate
        >>> isoate.uc_isotonic([0, 1, 0, 0, 1, 0, 1, 1], range(8)).predict([0, 7]).tolist()
        [0.25, 0.75]
        """
        return self._predict(x)


@dataclass(frozen=True, eq=False)
class MonotoneIndex(_FirstStage):
    """The result of :func:`monotone_index`.

    Attributes
    ----------
    params : ndarray
        The index coefficients in the covariates' own units, with length 1.
    names : tuple of str
        The column that each coefficient belongs to.
    index : ndarray
        The index of each row, in the order given.
    score : ndarray
        The UC-isotonic score of each row.
    blocks : ndarray
        Each row's block, counted from 0 in order of the score.
    criterion : float
        The distance from a root of the score equation, on a chi-square scale. Below 1, it
        is smaller than the sampling error.
    steps : int
        The solver's steps.
    """

    params: Floats
    names: tuple[str, ...]
    index: Floats
    score: Floats
    blocks: Ints
    criterion: float
    steps: int
    _sample: Sample = field(repr=False)
    _rule: ScoreRule = field(repr=False)

    def predict(self, exog: ArrayLike) -> Floats:
        """Return the score at new points.

        Parameters
        ----------
        exog : array_like
            New rows, with the columns that were given to :func:`monotone_index`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> index = isoate.monotone_index(data.qsmk, data[["age", "wt71"]])
        >>> index.predict([[40, 70]]).round(1).tolist()
        [0.2]
        """
        return self._predict(exog)


@suggests_keywords
def uc_isotonic(
    treatment: ArrayLike,
    x: ArrayLike,
    *,
    boundary: Boundary = "paper",
    trend: float = 0.0,
    increasing: bool | None = None,
    weights: ArrayLike | None = None,
    treated: Level | None = None,
) -> IsotonicScore:
    """Estimate a monotone propensity score in one covariate.

    This is isotonic regression of the treatment on ``x``, after the lowest and the highest
    ``floor(N ** (2/3))`` rows are each pooled. Pooling makes the fit uniformly consistent
    (UC). Rows with equal ``x`` are never split.

    Parameters
    ----------
    treatment : array_like
        The two arms. Missing values are refused, here and in ``x``.
    x : array_like
        One covariate.
    boundary : {"paper", "smaller-arm"}, int or callable
        The size of each end group, as in :class:`IsotonicMatching`. 0 pools nothing.
    trend : float
        For a score with flat parts: add ``trend * x`` (in the direction of the fit), fit,
        and subtract it again. The result has no blocks, and may leave [0, 1].
    increasing : bool, optional
        The direction. By default, that of the treatment's covariance with the rank of ``x``.
    weights : array_like, optional
        Positive sampling weights.
    treated : optional
        The treated level, where the coding does not tell.

    Returns
    -------
    IsotonicScore

    See Also
    --------
    monotone_index : The same for several covariates.

    Examples
    --------
    >>> fit = uc_isotonic([0, 1, 0, 0, 1, 0, 1, 1], [1, 2, 3, 4, 5, 6, 7, 8])
    >>> fit.predict([0, 4.5, 100]).tolist()
    [0.25, 0.75, 0.75]
    """
    boundary = check_boundary(boundary)
    if trend is False or not (np.isscalar(trend) and trend == 0):
        check_between("trend", trend, 0)
    if increasing not in (None, True, False):
        raise OptionError(f"increasing must be None, True or False; found {increasing!r}.")
    sample = _sample(treatment, x, weights, treated)
    if len(sample.encoder.inputs) > 1 or len(sample.design.names) > 1:
        raise DataError("x must be one numeric covariate. For several, use monotone_index.")
    data = EstimationData.of(sample)
    sign = find_index(data)[0].direction[0] if increasing is None else 2.0 * increasing - 1
    sign = sign or float(trend > 0)
    cells = sort_into_cells(data, sign * sample.design.columns[0])
    end_size = _end_size(boundary, data)
    if trend:
        borders = np.arange(len(cells.bounds))
        levels = _detrended(cells, end_size, trend)
        blocks = None
    else:
        borders, levels, blocks = _levels(data, cells, end_size)
    rule = _rule(sample, Index(np.array([sign])), cells.highest(borders), levels)
    score = cells.spread(borders, levels)
    return IsotonicScore(score, blocks, bool(sign >= 0), end_size, sample, rule)


@suggests_keywords
def monotone_index(
    treatment: ArrayLike,
    exog: ArrayLike,
    *,
    boundary: Boundary = "paper",
    weights: ArrayLike | None = None,
    treated: Level | None = None,
) -> MonotoneIndex:
    """Estimate a propensity score that is monotone in a linear index.

    The coefficients solve ``sum(x * (w - p(x @ alpha))) = 0``, where ``p`` is the isotonic
    fit along the index. The score is then the UC-isotonic fit along that index.

    Parameters
    ----------
    treatment : array_like
        The two arms. Missing values are refused, here and in ``exog``.
    exog : array_like
        The covariates, one a column, with no constant.
    boundary : {"paper", "smaller-arm"}, int or callable
        The size of each end group, as in :class:`IsotonicMatching`.
    weights : array_like, optional
        Positive sampling weights.
    treated : optional
        The treated level, where the coding does not tell.

    Returns
    -------
    MonotoneIndex

    See Also
    --------
    uc_isotonic : The fit along one given covariate.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20_000, 2))
    >>> w = x @ [0.6, -0.8] > rng.normal(size=20_000)
    >>> monotone_index(w, x).params.round(1).tolist()
    [0.6, -0.8]
    """
    boundary = check_boundary(boundary)
    sample = _sample(treatment, exog, weights, treated)
    data = EstimationData.of(sample)
    index, cells = find_index(data)
    announce(one_per_kind(convergence_findings(index, "Use fewer covariates.")))
    borders, levels, blocks = _levels(data, cells, _end_size(boundary, data))
    rule = _rule(sample, index, cells.highest(borders), levels)
    return MonotoneIndex(
        rule.slopes / rule.length,
        sample.design.names,
        rule.index_values(index.tied_values(data)),
        levels[blocks],
        blocks,
        index.criterion,
        index.steps,
        sample,
        rule,
    )


def _sample(
    treatment: ArrayLike, exog: ArrayLike, weights: ArrayLike | None, treated: Level | None
) -> Sample:
    inputs = from_arrays(treatment, exog, DataOptions(treated, weights, missing="raise"))
    sample = with_sample_checks(read_sample(inputs), {"estimand": "ate"})
    if sample.rows.positions is not None:
        raise DataError(
            f"weights must be positive, so that every row gets a score; "
            f"{len(inputs.index) - sample.n_rows:,} are zero. Drop those rows."
        )
    _warn_of(sample.notes)
    return sample


def _end_size(boundary: Boundary, data: EstimationData) -> int:
    _warn_of(capped_notes(boundary, data))
    return end_sizes(boundary, data)[1]


def _warn_of(notes: Iterable[Finding]) -> None:
    # With no summary to hold them, plain notes must be warnings too.
    announce(replace(note, kind=note.kind or DataWarning) for note in notes)


def _rule(sample: Sample, index: Index, tops: Floats, levels: Floats) -> ScoreRule:
    return step_rule(sample.design, Blocks(tops, np.zeros(len(tops), dtype=np.intp), index), levels)


def _levels(data: EstimationData, cells: SortedRows, end_size: int) -> tuple[Ints, Floats, Ints]:
    borders = score_levels(data, cells, end_size)
    levels = level_scores(cells, borders)
    return borders, levels, cells.spread(borders, np.arange(len(levels)))


def _detrended(cells: SortedRows, end_size: int, trend: float) -> Floats:
    """Return each distinct x's score: isotonic(treated share + trend x) - trend x.

    The end groups are pooled before the trend is added, so their scores need not be constant.
    """
    low, high = end_cuts(cells.bounds, end_size)
    shares = pool_ends(cells.treated, low, high) / pool_ends(cells.weight, low, high)
    pooled = shares.repeat([low, *[1] * (high - low), len(cells.weight) - high])
    values = cells.highest(np.arange(len(cells.bounds)))
    line = trend * (values - values[0])
    borders, levels = isotonic_runs((pooled + line) * cells.weight, cells.weight)
    return levels.repeat(np.diff(borders)) - line
