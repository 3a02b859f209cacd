"""The best linear predictor of the effect on a basis (Semenova and Chernozhukov 2021)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from isoate._checks.influential_row import extreme_rows_as_warnings
from isoate._checks.overlap import ARMS
from isoate._data.build import outcome_on
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.parse import read_terms
from isoate._data.inputs import Expression
from isoate._data.sample import Outcome
from isoate._data.variables import column_code
from isoate._inference.bootstrap import DrawError
from isoate._inference.covariance import MOST_LEVERAGE, Influence
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import FEW
from isoate._inference.options import FitOptions
from isoate._inference.units import Assignment, sampling_units
from isoate._records.answer import Answer
from isoate._util.arrays import Floats, Ints, is_zero_one, ratio
from isoate._util.findings import Finding, listed, shown
from isoate._weighting.estimate import estimate
from isoate._weighting.parts import Part
from isoate._weighting.signal import DrawnSignal, Signal
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import (
    BalanceWarning,
    OptionError,
    OverlapError,
    SmallSampleWarning,
    SpecificationWarning,
)

_FEWEST = FEW / 2  # ten rows have an effective number of about 3 to 10, depending on the term
_CORRECTED = Finding(
    "These estimates use a searched regression beside the match, as the default does. The match "
    "makes the arms alike on the whole, but not at each value of a term."
)


def _coefficients_in_draw(signal: DrawnSignal, basis: Floats, shift: Floats, draw: Any) -> Floats:
    """Refit the projection on a resample.

    The estimate uses leave-one-out residuals, which a resample cannot, as it repeats rows. It uses
    in-sample residuals, and adds the ``shift`` between the two versions in the original sample.
    """
    basis = draw.data.on_these_rows(basis)
    values, target = signal(draw)
    gram = basis * target @ basis.T
    if np.linalg.cond(gram) > 1e10:
        raise DrawError("a term did not vary in the target population")
    return np.linalg.solve(gram, basis @ values) + shift


def projected(
    weighting: Weighting,
    outcome: Outcome,
    basis: Floats,
    labels: Sequence[Label],
    contrasts: Floats,
    options: FitOptions,
) -> Answer:
    """Estimate ``contrasts @ beta``, where b'beta approximates the conditional effect.

    With b a row's column of ``basis``, psi its doubly robust signal and T its weight in the target
    population, beta solves

        sum of b e = 0,    e = psi - T b'beta,

    and a row's influence on it is mean(T b b')^-1 b e.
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
    # HC2: divide each residual by sqrt(1 - leverage), with the leverage of its row or cluster. The
    # intercept's leverage is left out, since the covariance corrects for it already.
    leverage = signal.target * ((solver * basis).sum(axis=0) - 1) / n_rows
    leverage = leverage if clusters is None else np.bincount(clusters, leverage)[clusters]
    residuals /= np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE))
    arms = weighting.data.arms() * signal.weights
    corrections = solver * signal.extra_noise()
    biases = solver @ signal.biases().T / n_rows
    assignment = Assignment.of(weighting.data)
    influence = Influence.of_effects(solver * residuals, corrections, arms.sum(axis=0), assignment)
    influence = replace(influence, biases=biases)

    # The projection is always bias-corrected, so imbalance in an uncorrected match needs no
    # warning.
    harmless = (BalanceWarning, SpecificationWarning) if weighting.uncorrected is None else ()
    findings = [x for x in weighting.findings(options.checks) if x.kind not in harmless]
    shares = (contrasts @ solver)[:, None] ** 2 * arms**2
    findings += _thin_findings(labels, shares, outcome, clusters) if options.checks else []
    df: Floats | float = np.inf
    if clusters is not None and weighting.sample.units.strata is None:
        df = _effective_count(shares.sum(axis=1), clusters).clip(1)
    shift = coefficients - solver @ signal.in_sample() / n_rows
    in_a_draw = partial(_coefficients_in_draw, signal.drawn, basis, shift)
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
    """Return (sum of s)^2 / (sum of s^2), over rows or clusters with variance shares s."""
    if clusters is not None:
        shares = np.apply_along_axis(lambda each: np.bincount(clusters, each), -1, shares)
    return ratio(shares.sum(axis=-1) ** 2, (shares**2).sum(axis=-1))


def _thin_findings(
    labels: Sequence[Label], shares: Floats, outcome: Outcome, clusters: Ints | None
) -> list[Finding]:
    """Warn of an estimate whose variance comes from few rows, clusters or events of an arm.

    ``shares`` are the rows' squared weights, of shape (n_estimates, 2, n_rows).
    """
    totals = shares.sum(axis=2)
    # If an arm lacks a level, it has almost none of the variance; count it as zero rows.
    rows = _effective_count(shares) * (totals > 1e-3 * totals.sum(axis=1, keepdims=True))
    counts = {"rows": rows}
    if clusters is not None:
        counts["clusters"] = _effective_count(shares, clusters)
    if is_zero_one(outcome.values):
        risks = ratio(shares @ outcome.values, totals)
        counts |= {"events": rows * risks, "rows without an event": rows * (1 - risks)}
    for what, count in counts.items():
        # Skip the intercept: it may be an extrapolation, which its wide interval already shows.
        count[[label.measure == "Intercept" for label in labels]] = np.inf
        at, arm = divmod(int(count.argmin()), 2)
        if count[at, arm] < _FEWEST:
            name = labels[at].name
            cause = (
                f"{name} rests on an effective number of only {count[at, arm]:.1f} {what} in the "
                f"{ARMS[arm]} arm, so its interval may be too narrow."
            )
            remedy = "Pool rare levels, take the log of a skewed variable, or use fewer knots."
            subject = name, what
            return [
                Finding(cause, SmallSampleWarning, remedy, code="thin_estimate", subject=subject)
            ]
    return []


def read_on(study: Study, on: object) -> TermCovariates:
    """Read the option ``on``. One column may be named without quotes, whatever its name."""
    if isinstance(on, list | tuple) and all(isinstance(each, str) for each in on):
        on = " + ".join(on)
    if isinstance(on, str) and study.data.source.find(on) is not None:
        on = column_code(on)
    elif isinstance(on, str) and on == "propensity":
        raise OptionError(
            "For the effect along the score, call effect_curve(). With knots=2, it is a line."
        )
    terms = read_terms(on) if isinstance(on, str) else None
    if not terms:
        raise OptionError(f"on must be terms, such as 'inc + age'; found {shown(on)}.")
    return TermCovariates(terms, study.scope())


def weighted_on(
    study: Study, outcome: Expression, terms: TermCovariates | None, progress: bool | None
) -> tuple[Weighting, Outcome]:
    """Return the weighting and the outcome, matching again if ``terms`` add a covariate."""
    needed = list(outcome.columns.values())
    notes = []
    if terms:
        needed += terms.columns.values()
        matched = {*study.covariates.columns, *(each.name for each in study.inputs.exact)}
        unmatched = {code for code, x in terms.coder.factors.items() if set(x.keys) - matched}
        new = [term for term in terms.coder.terms if unmatched.intersection(term)]
        if new:
            study = study.with_terms(new, outcome)
            names = listed(":".join(term) for term in new)
            notes.append(Finding(f"The rows are matched again, with {names} as covariates too."))
    weighting = study.weighting(needed, progress)
    return weighting.noting(notes), outcome_on(outcome, weighting.sample)
