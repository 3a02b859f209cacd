"""The effect on an outcome's quantiles (Firpo 2007)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from isoate._checks.balance import arm_totals
from isoate._checks.precision import effective_sizes, tail_findings
from isoate._data.build import outcome_on
from isoate._data.inputs import Expression
from isoate._data.sample import EstimationData, Outcome
from isoate._designs.match_base import MatchBase
from isoate._designs.subgroups import Grouping, Question, ask
from isoate._inference.estimate_set import Label
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._results.estimates import Estimates
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed
from isoate._util.options import check_numbers, suggests_keywords
from isoate._util.types import ArrayLike, ColumnOption, CovType, Seed
from isoate._weighting.parts import DrawnWeights, Part
from isoate._weighting.pseudo_values import ArmStatistic, calibrated_to, statistics_part
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import SmallSampleWarning

_POINT_MASS = 0.05  # a point mass above this spans more than a quantile's usual interval
# The weights are calibrated at fixed levels, so that they do not depend on the user's q.
_CALIBRATION_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


@suggests_keywords
def quantiles(
    self: MatchBase,
    outcome: str | ArrayLike,
    q: float | Sequence[float] = (0.25, 0.5, 0.75),
    by: ColumnOption = None,
    *,
    each: ColumnOption = None,
    cov_type: CovType = "bootstrap",
    n_boot: int = 500,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    checks: bool = True,
) -> Estimates:
    """Estimate how treatment moves the quantiles of an outcome (Firpo 2007).

    An arm's quantile is the least value at which its matching weights add up to ``q``.

    Parameters
    ----------
    outcome : str or array_like
        A column, a term, or a value for each row of the data.
    q : float or list of float
        The levels, strictly between 0 and 1.
    by, each
        Subgroups, as in :meth:`effects`.
    cov_type, n_boot, rng, n_jobs, progress, checks
        As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

    Returns
    -------
    Estimates
        ``QTE(0.5)`` is the treated median less the control median.

    Raises
    ------
    OptionError
        If a level in ``q`` is not strictly between 0 and 1.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.quantiles("wt82_71", q=0.5, n_boot=0).params.round(1).tolist()
    [2.4]
    """
    options = FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)
    levels = check_numbers("q", q, 0, 1)

    def answer(study: Study, options: FitOptions) -> Estimates:
        expression = study.expression(outcome)
        grouping = Grouping.of(study, by, each)
        labels = [
            Label(
                f"QTE({x:.12g})",
                outcome=expression.name,
                measure="QTE",
                at=float(x),
                words=f"Effect at quantile {x:.12g}",
            )
            for x in levels
        ]
        part_of = partial(_part, expression, levels, labels, options)
        question = Question(expression.name, list(expression.columns.values()), part_of, labels)
        found = ask(study, [question], grouping, options)
        metadata = found.metadata.with_settings(scale="Quantile difference")
        return Estimates(*found._replace(metadata=metadata))

    return self._ask(answer, options, outcome=outcome)


def _part(
    expression: Expression,
    levels: Floats,
    labels: list[Label],
    options: FitOptions,
    weighting: Weighting,
) -> Part:
    outcome = outcome_on(expression, weighting.sample)
    function = _Quantiles(outcome.values, levels)
    balanced = partial(_statistics, outcome, function, _CALIBRATION_LEVELS, weighting)
    weighting = calibrated_to(weighting, balanced, options.progress)
    statistics = _statistics(outcome, function, levels, weighting)
    findings = []
    if options.checks:
        both = np.array([levels, levels])
        quantiles, heaps = function.by_arm(weighting.data, weighting.arrays.weights(), both)
        findings += tail_findings(weighting.arrays, levels)
        findings += _heap_findings(outcome, labels, quantiles, heaps)
    part = statistics_part(
        weighting, outcome.name, statistics, function, options, findings, outcome.notes
    )
    comparisons = [Comparison(label, 2 * at + 1, 2 * at) for at, label in enumerate(labels)]
    return replace(part, comparisons=comparisons, totals=partial(arm_totals, weighting.arrays))


def _statistics(
    outcome: Outcome, function: "_Quantiles", levels: Floats, weighting: Weighting
) -> list[ArmStatistic]:
    """Return each arm's quantiles q, with influence values (level - 1[Y <= q]) / f(q)."""
    data = weighting.data
    weights = weighting.arrays.weights()
    quantiles = function.by_arm(data, weights, np.array([levels, levels]))[0]

    # Estimate 1 / f(q) as the slope of the quantile function across Woodruff's (1952) interval,
    # level +- 1.96 sqrt(level (1 - level) / n). Unlike a kernel, this needs no bandwidth.
    half_width = 1.96 * np.sqrt(levels * (1 - levels) / effective_sizes(weighting.arrays)[:, None])
    low = (levels - half_width).clip(1e-9)
    high = (levels + half_width).clip(max=1 - 1e-9)
    rise = function.by_arm(data, weights, high)[0] - function.by_arm(data, weights, low)[0]
    slopes = rise / (high - low)

    # The bias check runs a search for terms, so apply it to three levels only.
    checked = np.sort(levels)[[0, len(levels) // 2, -1]]
    statistics = []
    for level, own, slope in zip(levels, quantiles.T, slopes.T, strict=True):
        influence = (level - (outcome.values <= own.take(data.treated))) * slope.take(data.treated)
        name = f"the {level:g} quantile of {outcome.name}"
        statistics.append(ArmStatistic(name, own, influence, checked=level in checked))
    return statistics


class _Quantiles:
    """Weighted quantiles, min{y : F(y) >= level}. The outcome is sorted once, for all draws."""

    def __init__(self, outcome: Floats, levels: Floats) -> None:
        self._values, self._ranks = np.unique(outcome, return_inverse=True)
        self._levels = np.array([levels, levels])

    def by_arm(
        self, data: EstimationData, weights: Floats, levels: Floats
    ) -> tuple[Floats, Floats]:
        """Return the quantiles and the probability mass at each. All arrays are (2, n_levels)."""
        cells = 2 * data.on_these_rows(self._ranks) + data.treated
        mass = np.bincount(cells, weights, 2 * len(self._values)).reshape(-1, 2).T
        mass = mass / mass.sum(axis=1, keepdims=True)
        at = np.array([mass[arm].cumsum().searchsorted(levels[arm] - 1e-12) for arm in (0, 1)])
        return self._values[at], np.take_along_axis(mass, at, axis=1)

    def __call__(self, draw: DrawnWeights) -> Floats:
        return self.by_arm(draw.data, draw.weights, self._levels)[0].T.ravel()


def _heap_findings(
    outcome: Outcome, labels: list[Label], quantiles: Floats, heaps: Floats
) -> list[Finding]:
    """Warn of a quantile at a point mass, where it is not asymptotically normal."""
    shares = np.array([[(outcome.values == q).mean() for q in arm] for arm in quantiles])
    is_heaped = (heaps > _POINT_MASS) & (shares > _POINT_MASS)
    if not is_heaped.any():
        return []
    names = (labels[at].name for at in np.flatnonzero(is_heaped.any(axis=0)))
    cause = (
        f"{listed(names, quote=False)} falls on a value of {outcome.name!r} that many rows "
        "share, where a quantile jumps and its standard error is unreliable."
    )
    remedy = (
        f"Estimate the share at or below that value, as in effect('I({outcome.name} <= "
        f"{quantiles[is_heaped][0]:g})')."
    )
    return [Finding(cause, SmallSampleWarning, remedy)]
