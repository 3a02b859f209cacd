"""How the effect varies: its projection on some terms, or on a spline of one variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from isoate._checks.influential_row import extreme_rows_as_warnings
from isoate._checks.overlap import ARMS
from isoate._data.build import screen
from isoate._data.columns.read import check_finite
from isoate._data.formula.coding import TermCovariates
from isoate._data.sample import Outcome, Rows
from isoate._inference.bootstrap import DrawError
from isoate._inference.covariance import MOST_LEVERAGE, Influence
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import FEW
from isoate._inference.hypotheses import constant_effect_test
from isoate._inference.metadata import SLOPES, known
from isoate._inference.options import FitOptions
from isoate._inference.units import Assignment, sampling_units
from isoate._records.answer import Answer
from isoate._results.estimates import Estimates
from isoate._util.arrays import Floats, Ints, is_zero_one, ratio
from isoate._util.findings import Finding, listed
from isoate._weighting.estimate import estimate
from isoate._weighting.logit import with_constant
from isoate._weighting.parts import Part
from isoate._weighting.signal import DrawnSignal, Signal
from isoate._weighting.weighting import Weighting
from isoate.exceptions import (
    BalanceWarning,
    DataError,
    OptionError,
    OverlapError,
    SmallSampleWarning,
    SpecificationWarning,
)

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

_OUTER_SHARE = 0.05  # of the target, beyond each outer knot, where the spline is a line
_N_POINTS = 31
_FEWEST = FEW / 2  # Satterthwaite's count of ten rows is about three to ten, by the term's shape
_CORRECTED = Finding(
    "These estimates use a searched regression beside the match, as the default does. The match "
    "makes the arms alike on the whole, but not at each value of a term."
)


def effect_slopes(
    weighting: Weighting, outcome: Outcome, terms: TermCovariates, options: FitOptions
) -> Answer:
    """Estimate the best linear predictor of the effect, in the target population."""
    rows = weighting.sample.rows
    design, _, notes = screen("terms of on", terms.unlearnt().code(rows.positions), rows)
    transform = design.basis.transform
    # From the coefficients of the whitened columns to those of the user's.
    to_own = np.block(
        [
            [np.ones(1), -transform @ design.basis.center],
            [np.zeros((len(transform), 1)), transform.T],
        ]
    )
    labels = [Label("Intercept", outcome=outcome.name, family=None, measure="Intercept")]
    labels += [Label(name, outcome=outcome.name, family=None) for name in design.names]
    basis = with_constant(design.basis.whiten(design.columns))
    answer = _projected(weighting.noting(notes), outcome, basis, labels, to_own, options)
    return answer._replace(metadata=answer.metadata.with_settings(scale=SLOPES))


def effect_curve(
    weighting: Weighting,
    outcome: Outcome,
    variable: Outcome,
    at: Floats | None,
    n_knots: int,
    options: FitOptions,
    may_extend: bool = False,
) -> Answer:
    """Estimate the effect at some values of a variable, on a natural cubic spline of it."""
    values = variable.values
    target = weighting.arrays.target().clip(0)
    inside = np.unique(values[target > 0])
    knots = _knots(values, target, n_knots)
    if len(knots) < 2:
        raise DataError(
            f"A curve needs a variable that varies; {variable.name!r} is {knots[0]:g} throughout."
        )
    # A twentieth beyond the range allows for rounding.
    margin = np.ptp(inside) / 20
    if at is None:
        at = _points(inside[(inside >= knots[0]) & (inside <= knots[-1])])
    elif not may_extend and (at.min() < inside[0] - margin or at.max() > inside[-1] + margin):
        raise OptionError(
            f"at must not lie far outside the values of {variable.name!r}, {inside[0]:g} to "
            f"{inside[-1]:g}; found {at.min():g} to {at.max():g}."
        )
    labels = [
        Label(f"{variable.name}={x:.12g}", outcome=outcome.name, measure="curve", at=float(x))
        for x in at
    ]
    labels += [Label(f"Knot {number}", outcome=outcome.name) for number in range(1, len(knots) + 1)]
    contrasts = np.vstack([_spline(knots, at).T, np.eye(len(knots))])
    places = listed((f"{each:.4g}" for each in knots), 20, False)
    spline = Finding(
        f"The curve is {'a line' if len(knots) == 2 else 'a natural cubic spline'}, with knots at "
        f"{places}."
    )
    weighting = weighting.noting([*variable.notes, spline])
    both, metadata, rows, *_ = _projected(
        weighting, outcome, _spline(knots, values), labels, contrasts, options
    )
    further = {"knots": known(both.select(range(len(at), len(labels))))}
    metadata = metadata.with_settings(along=variable.name).with_statistics(further=further)
    return Answer(both.select(range(len(at))), metadata, rows)


def _knots(values: Floats, weights: Floats, count: int) -> Floats:
    """Space knots evenly in the weighted percentiles. A heap, as at zero, takes just one."""
    distinct, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights)
    heaps = np.zeros(0, dtype=np.intp)
    while True:
        shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, count - len(heaps))
        chosen, repeats = np.unique(
            mass.cumsum().searchsorted(shares * mass.sum()), return_counts=True
        )
        if repeats.max() == 1 or np.count_nonzero(mass) == np.count_nonzero(repeats > 1):
            return distinct[np.union1d(heaps, chosen)]
        heaps = np.union1d(heaps, chosen[repeats > 1])
        mass[heaps] = 0.0


def one_variable(terms: TermCovariates, rows: Rows) -> Outcome:
    """Evaluate terms that must be one number a row."""
    own = terms.unlearnt()
    coded = own.code(rows.positions)
    if len(coded.names) != 1 or own.coder.levels:
        raise OptionError(
            f"A curve runs along one number; on gives {listed(coded.names)}. For several "
            "terms or a "
            "category, call heterogeneity()."
        )
    (factor,) = own.coder.factors.values() if len(own.coder.factors) == 1 else (None,)
    name = str(factor.keys[0]) if factor and factor.is_bare else coded.names[0]
    check_finite(name, coded.matrix[0])
    return Outcome(name, coded.matrix[0], tuple(coded.notes))


def _points(values: Floats) -> Floats:
    """Return a variable's few values, or else those points of an even grid that have rows near."""
    grid, step = np.linspace(values[0], values[-1], _N_POINTS, retstep=True)
    grid = (
        values
        if len(values) <= _N_POINTS
        else grid[np.unique(((values - values[0]) / step).round().astype(int))]
    )
    return np.unique(grid.round(2 - int(np.floor(np.log10(np.ptp(values))))))


def _spline(knots: Floats, values: Floats) -> Floats:
    """Return the natural cubic splines that are 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline  # Slow to import, and only curves need it.

    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inner = values.clip(knots[0], knots[-1])
    return (splines(inner) + splines(inner, 1) * (values - inner)[:, None]).T


@dataclass(frozen=True)
class _DrawnProjection:
    """A draw cannot leave out a row that it repeats, so it uses plain residuals.

    The ``shift`` is what leaving rows out changed in the sample.
    """

    signal: DrawnSignal
    basis: Floats
    shift: Floats

    def __call__(self, draw: Any) -> Floats:
        basis = draw.data.on_these_rows(self.basis)
        signal, target = self.signal(draw)
        gram = basis * target @ basis.T
        if np.linalg.cond(gram) > 1e10:
            raise DrawError("a term did not vary in the target population")
        return np.linalg.solve(gram, basis @ signal) + self.shift


def _projected(
    weighting: Weighting,
    outcome: Outcome,
    basis: Floats,
    labels: Sequence[Label],
    contrasts: Floats,
    options: FitOptions,
) -> Answer:
    """Estimate ``contrasts @ beta``, where sum of b e = 0 and e = signal - T b'beta.

    The influence is mean(T b b')^-1 b e.
    """
    signal = Signal(weighting, outcome, options.progress)
    n_rows = weighting.data.n_rows
    clusters = sampling_units(weighting.sample).of_row
    gram = basis * signal.target @ basis.T / n_rows
    if np.linalg.eigvalsh(gram)[0] < 1e-10:
        raise OverlapError(
            "Each term of on must vary in the target population; one does so only among rows that "
            "the estimand or trimming leaves out. Leave it out, or pool rare levels."
        )
    solver = np.linalg.solve(gram, basis)
    coefficients = solver @ signal.values / n_rows
    residuals = signal.values - signal.target * (coefficients @ basis)
    # As in HC2, by row or by cluster. The constant's part is allowed for in the covariance.
    leverage = signal.target * ((solver * basis).sum(axis=0) - 1) / n_rows
    leverage = leverage if clusters is None else np.bincount(clusters, leverage)[clusters]
    residuals /= np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE))
    arms = weighting.data.arms() * signal.weights
    corrections = solver * signal.extra_noise()
    biases = solver @ signal.biases().T / n_rows
    assignment = Assignment.of(weighting.data)
    influence = Influence.of_effects(solver * residuals, corrections, arms.sum(axis=0), assignment)
    influence = replace(influence, biases=biases)

    # The correction leaves the paper's imbalance harmless, so that needs no warning.
    harmless = (BalanceWarning, SpecificationWarning) if weighting.uncorrected is None else ()
    findings = [x for x in weighting.findings(options.checks) if x.kind not in harmless]
    shares = (contrasts @ solver)[:, None] ** 2 * arms**2
    findings += _thin_findings(labels, shares, outcome, clusters) if options.checks else []
    df: Floats | float = np.inf
    if clusters is not None and weighting.sample.units.strata is None:
        df = _effective_count(shares.sum(axis=1), clusters).clip(1)
    shift = coefficients - solver @ signal.in_sample() / n_rows
    in_a_draw = _DrawnProjection(signal.drawn, basis, shift)
    part = Part(
        weighting.statistic(coefficients, influence, in_a_draw),
        weighting,
        labels,
        contrasts,
        max_df=df,
        findings=findings,
        notes=[
            *extreme_rows_as_warnings(outcome.notes),
            *([] if weighting.uncorrected else [_CORRECTED]),
        ],
    )
    estimates, metadata, rows, *_ = estimate([part], options)
    return Answer(estimates, metadata.with_settings(adjustment="searched terms"), rows)


def _effective_count(shares: Floats, clusters: Ints | None = None) -> Floats:
    """Return Satterthwaite's number of rows, or of clusters, given their shares of a variance."""
    if clusters is not None:
        shares = np.apply_along_axis(lambda each: np.bincount(clusters, each), -1, shares)
    return ratio(shares.sum(axis=-1) ** 2, (shares**2).sum(axis=-1))


def _thin_findings(
    labels: Sequence[Label], shares: Floats, outcome: Outcome, clusters: Ints | None
) -> list[Finding]:
    """Find an estimate whose variance comes from few of an arm's rows, clusters or events.

    ``shares`` are the rows' squared weights, by estimate and arm.
    """
    totals = shares.sum(axis=2)
    # A level that one arm lacks leaves that arm next to none of the variance.
    rows = _effective_count(shares) * (totals > 1e-3 * totals.sum(axis=1, keepdims=True))
    counts = {"rows": rows}
    if clusters is not None:
        counts["clusters"] = _effective_count(shares, clusters)
    if is_zero_one(outcome.values):
        risks = ratio(shares @ outcome.values, totals)
        counts |= {"events": rows * risks, "rows without an event": rows * (1 - risks)}
    for what, count in counts.items():
        # An intercept may lie far from the data, where few rows decide it; its interval shows that.
        count[[label.measure == "Intercept" for label in labels]] = np.inf
        at, arm = divmod(int(count.argmin()), 2)
        if count[at, arm] < _FEWEST:
            cause = (
                f"{labels[at].name} rests on an effective number of only "
                f"{count[at, arm]:.1f} {what} "
                f"in the {ARMS[arm]} arm, so its interval may be too narrow."
            )
            remedy = "Pool rare levels, take the log of a skewed variable, or use fewer knots."
            return [Finding(cause, SmallSampleWarning, remedy)]
    return []


class HeterogeneityEstimates(Estimates):
    """What :meth:`MatchedSample.heterogeneity` and :meth:`MatchedSample.effect_curve` return."""

    def wald_test(
        self, r_matrix: str | Floats | tuple[Floats, Floats] | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly; by default, that the effect does not vary.

        Parameters
        ----------
        r_matrix, scalar
            As in :meth:`Estimates.wald_test`. Without ``r_matrix``, the hypothesis is that every
            slope is zero, or that the curve is flat.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are more hypotheses than degrees of freedom.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> slopes = matched.heterogeneity("wt82_71", on="age", n_boot=0)
        >>> bool(slopes.wald_test().pvalue > 0.05)
        True
        """
        if r_matrix is not None:
            return super().wald_test(r_matrix, scalar)
        return constant_effect_test(
            self._estimates, self._metadata.statistics.more("knots"), scalar
        )

    def test_equal(self, outcome: str | None = None) -> ContrastResults:
        """Test that the effect does not vary, as ``wald_test()`` does.

        Parameters
        ----------
        outcome : str, optional
            Not needed, as there is one outcome.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are more hypotheses than degrees of freedom.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> slopes = matched.heterogeneity("wt82_71", on="age", n_boot=0)
        >>> bool(slopes.test_equal().pvalue > 0.05)
        True
        """
        return self.wald_test()
