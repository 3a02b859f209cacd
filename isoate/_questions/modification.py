"""How the effect varies: its projection on some terms, or on a spline of one variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from isoate._data.build import screen
from isoate._data.columns.read import check_finite
from isoate._data.formula.coding import TermCovariates
from isoate._data.sample import Outcome, Rows
from isoate._diagnostics.overlap import ARMS
from isoate._inference.bootstrap import DrawError, FitOptions
from isoate._inference.estimate_set import Influence, Label
from isoate._inference.few_events import FEW
from isoate._means.record import Statistics, known
from isoate._methods.signal import Signal, effect_signal
from isoate._methods.weighting import Part, Weighting
from isoate._questions.engine import Answer, infer
from isoate._util.arrays import Floats, ratio
from isoate._util.findings import Finding, listed
from isoate._weights.logit import with_constant
from isoate.exceptions import (
    BalanceWarning,
    DataError,
    OptionError,
    OverlapError,
    SmallSampleWarning,
    SpecificationWarning,
)

_OUTER_SHARE = 0.05  # of the target, beyond each outer knot, where the spline is a line
_N_POINTS = 31
_CORRECTED = Finding(
    "These estimates use a searched regression beside the match, as flexible=True does, since "
    "weights alone do not balance a slope."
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
    part = _projection(weighting, outcome, basis, labels, to_own, options, notes, slice(1, None))
    estimates, metadata, used = infer([part], options)
    return Answer(estimates, metadata.with_settings(scale="Slope of the effect"), used)


def effect_curve(
    weighting: Weighting,
    outcome: Outcome,
    variable: Outcome,
    at: Floats | None,
    n_knots: int,
    options: FitOptions,
) -> Answer:
    """Estimate the effect at some values of a variable, on a natural cubic spline of it."""
    values, target = variable.values, weighting.arrays.target()
    shares = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, n_knots)
    order = values.argsort()
    below = target.clip(0)[order].cumsum()
    knots = np.unique(values[order][below.searchsorted(shares * below[-1])])
    if len(knots) < 2:
        raise DataError(
            f"A curve needs a variable that varies; {variable.name!r} is {knots[0]:g} in "
            "nine tenths "
            "of the target population. Compare its levels with effects(by=)."
        )
    inside = np.unique(values[target > 0])
    if at is None:
        at = _points(inside[(inside >= knots[0]) & (inside <= knots[-1])])
    elif at.min() < (reach := _reach(inside))[0] or at.max() > reach[1]:
        raise OptionError(
            f"at must lie within the values of {variable.name!r}, {inside[0]:g} to {inside[-1]:g}; "
            f"found {at.min():g} to {at.max():g}."
        )
    labels = [
        Label(f"{variable.name}={x:.12g}", outcome=outcome.name, measure="curve", at=float(x))
        for x in at
    ]
    at_knots = [Label(f"knot {number}", outcome=outcome.name) for number in range(len(knots))]
    contrasts = np.vstack([_spline(knots, at).T, np.eye(len(knots))])
    basis, drawn = _spline(knots, values), slice(len(at))
    part = _projection(
        weighting, outcome, basis, [*labels, *at_knots], contrasts, options, variable.notes, drawn
    )
    both, metadata, rows = infer([part], options)
    of_knots = both.select(range(len(at), len(both.values)))

    spline = Finding(
        "The curve is a natural cubic spline, with knots at "
        f"{listed((f'{x:.4g}' for x in knots), 20, False)}."
    )
    metadata = metadata.noting(spline)
    metadata = metadata.with_settings(along=variable.name).with_statistics(
        further={"knots": known(of_knots)}
    )
    return Answer(both.select(range(len(at))), metadata, rows)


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


def _reach(values: Floats) -> tuple[float, float]:
    """Return the range, a twentieth wider: one imputed data set's points must suit the others."""
    margin = np.ptp(values) / 20
    return values[0] - margin, values[-1] + margin


def _points(values: Floats) -> Floats:
    """Return a variable's few values, or else an even grid with no more digits than it needs."""
    digits = 2 - int(np.floor(np.log10(np.ptp(values))))
    grid = values if len(values) <= _N_POINTS else np.linspace(values[0], values[-1], _N_POINTS)
    return np.unique(grid.round(digits))


def _spline(knots: Floats, values: Floats) -> Floats:
    """Return the natural cubic splines that are 1 at one knot and 0 at the others."""
    splines, inner = (
        CubicSpline(knots, np.eye(len(knots)), bc_type="natural"),
        values.clip(knots[0], knots[-1]),
    )
    return (splines(inner) + splines(inner, 1) * (values - inner)[:, None]).T


@dataclass(frozen=True)
class _InADraw:
    """A draw cannot leave out a row that it repeats, so it uses plain residuals.

    The ``shift`` is what leaving rows out changed in the sample.
    """

    signal: Callable[[Any], Signal]
    basis: Floats
    shift: Floats

    def __call__(self, draw: Any) -> Floats:
        basis, signal = draw.data.on_these_rows(self.basis), self.signal(draw)
        gram = basis * signal.target @ basis.T
        if np.linalg.cond(gram) > 1e10:
            raise DrawError("a term did not vary in the target population")
        return np.linalg.solve(gram, basis @ signal.in_sample()) + self.shift


def _projection(
    weighting: Weighting,
    outcome: Outcome,
    basis: Floats,
    labels: Sequence[Label],
    contrasts: Floats,
    options: FitOptions,
    notes: Sequence[Finding],
    checked: slice,
) -> Part:
    """Solve sum of b e = 0, where e = signal - T b'beta. The influence is mean(T b b')^-1 b e."""
    signal, drawn = effect_signal(weighting, outcome, options.progress)
    data, weights = weighting.data, weighting.arrays.weights()
    gram = basis * signal.target @ basis.T / data.n_rows
    if np.linalg.eigvalsh(gram)[0] < 1e-10:
        raise OverlapError(
            "Each term of on must vary in the target population; one does so only among rows that "
            "the estimand or trimming leaves out. Leave it out, or pool rare levels."
        )
    solver = np.linalg.solve(gram, basis)
    coefficients = solver @ signal.values / data.n_rows
    residuals = signal.values - signal.target * (coefficients @ basis)
    leverage = (signal.target * (solver * basis).sum(axis=0) / data.n_rows - 1 / data.n_rows).clip(
        0, 0.9
    )
    unseen = np.hypot(signal.leverage_correction(), residuals * np.sqrt(leverage / (1 - leverage)))
    influence = Influence.held(solver * residuals, solver * unseen, data.arms() * weights)

    # The correction leaves the default match's imbalance harmless, so that needs no warning.
    harmless = (BalanceWarning, SpecificationWarning) if weighting.bias_remedy else ()
    findings = [x for x in weighting.findings(options.checks) if x.kind not in harmless]
    if options.checks:
        findings += _thin_findings(
            labels[checked], contrasts[checked] @ solver, data.arms() * weights
        )
    notes = [*outcome.notes, *notes, *([] if weighting.metadata.flexible else [_CORRECTED])]
    weighting = weighting.noting([])
    weighting.metadata = weighting.metadata.with_settings(adjustment="searched terms")
    return Part(
        weighting,
        labels,
        coefficients,
        contrasts,
        np.zeros(len(labels)),
        _InADraw(drawn, basis, coefficients - solver @ signal.in_sample() / data.n_rows),
        lambda *_: (findings, Statistics()),
        notes,
        influence,
        focus=None,
    )


def _thin_findings(labels: Sequence[Label], row_weights: Floats, arms: Floats) -> list[Finding]:
    """Find an estimate whose variance comes from a handful of one arm's rows, or from none.

    A row's share of it goes by its squared weight. Satterthwaite's count of those shares is about a
    third of the rows for a normal term, and all of them for a level.
    """
    squares = row_weights[:, None] ** 2 * arms**2
    sizes = ratio(squares.sum(axis=2) ** 2, (squares**2).sum(axis=2))
    # A level that one arm lacks leaves that arm next to none of the variance.
    sizes[squares.sum(axis=2) < 1e-3 * squares.sum(axis=(1, 2))[:, None]] = 0.0
    at, arm = divmod(int(sizes.argmin()), 2)
    cause = (
        f"{labels[at].name} rests on an effective number of only {sizes[at, arm]:.1f} {ARMS[arm]} "
        "rows, so its interval may be too narrow."
    )
    remedy = "Pool rare levels, take the log of a skewed variable, or use fewer knots."
    return [Finding(cause, SmallSampleWarning, remedy)] if sizes[at, arm] < FEW / 2 else []
