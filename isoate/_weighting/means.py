"""The mean effect on one outcome: its three estimates, and the checks of a finished fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from isoate._checks.balance import outcome_totals
from isoate._checks.bias import BiasCheck
from isoate._checks.influential_row import influential_row_findings
from isoate._checks.overlap import ARMS, FEWER_TERMS, beyond_range_findings, extrapolation_findings
from isoate._checks.precision import effective_sizes
from isoate._inference.covariance import Influence, standard_errors
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import FEW
from isoate._inference.infer import infer
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Stack
from isoate._util.arrays import Floats, is_zero_one, nonzero_codes, two_values
from isoate._util.findings import Finding, guarded
from isoate._weighting.parts import Part, labelled
from isoate._weighting.weighting import EFFECT_AND_MEANS, MeansFit


@dataclass(frozen=True, kw_only=True)
class MeansPart(Part):
    """The effect, POM0 and POM1 of a ``fit``.

    The checks are on the estimate at position ``focus``, and call it ``focus_name``.
    """

    fit: MeansFit
    focus: int
    focus_name: str


def means_part(
    fit: MeansFit,
    options: FitOptions,
    focus: int = 0,
    name: str = "",
    checked_within: tuple[float, float] = (-np.inf, np.inf),
) -> MeansPart:
    """Name a fit's estimates, and check the one in ``focus``.

    The checks see the two means clipped to ``checked_within``.
    """
    weighting = fit.weighting
    outcome = fit.outcome
    labels = [Label(weighting.metadata.estimand.upper(), outcome=outcome.name, family=None)]
    labels += [Label(f"POM{arm}", "mean", outcome.name) for arm in (0, 1)]
    figures = replace(fit.figures, outcome_codes=nonzero_codes(outcome.values))
    codes = two_values(outcome.values)
    if codes:
        sizes = effective_sizes(weighting.arrays)
        for arm, size in enumerate(sizes.tolist()):
            labels[1 + arm] = labels[1 + arm].shaped(effective_size=size, two_values=codes)
        if is_zero_one(outcome.values):
            figures = replace(figures, effective_sizes=sizes)

    # An arm with a constant outcome gets exactly that constant, in place of rounding noise.
    varies = np.ones(2)
    levels = np.full(2, outcome.level)
    notes = list(outcome.notes)
    for arm, constant in _constant_arms(weighting.sample.treated, outcome.values).items():
        # Cross-fitted learners need not predict the constant.
        if np.isclose(fit.means[arm] + outcome.level, constant, 1e-9, 1e-9):
            varies[arm] = 0.0
            levels[arm] = constant
            where = f"in every {ARMS[arm]} row, so POM{arm} shows no error"
            notes.append(Finding(f"The outcome is {constant:g} {where}."))

    part = MeansPart(
        fit.statistic,
        weighting,
        labels,
        contrasts=EFFECT_AND_MEANS * varies,
        levels=EFFECT_AND_MEANS @ levels,
        name=name,
        notes=notes,
        fit=replace(fit, figures=figures),
        focus=focus,
        focus_name=name or labels[focus].name,
    )
    findings = weighting.remarks
    if options.checks:
        findings, corrected = _check(part, options.progress, checked_within)
        if corrected is not None:
            part = replace(part, fit=replace(fit, figures=replace(figures, corrected=corrected)))
    return replace(
        part,
        findings=[each.with_remedy_from(weighting.remedies) for each in findings],
        totals=partial(outcome_totals, weighting.arrays, outcome.values, part.estimates[1:]),
    )


def _constant_arms(treated: np.ndarray, outcome: Floats) -> dict[int, float]:
    found: dict[int, float] = {}
    for arm in (0, 1):
        if len(set(outcome[:200][treated[:200] == arm].tolist())) <= 1:  # else the rest is moot
            own = outcome[treated == arm]
            if own.min() == own.max():
                found[arm] = float(own[0])
    return found


def _check(
    part: MeansPart, progress: bool | None, within: tuple[float, float]
) -> tuple[list[Finding], float | None]:
    """Return what is wrong with a fit, and the corrected estimate if a check computed it."""
    fit = part.fit
    weighting = fit.weighting
    statistic = fit.statistic
    statistic = replace(
        statistic, influence=statistic.influence and statistic.influence.evaluated()
    )
    errors = labelled(infer(Stack.of([statistic]), None), [part]).std_errors()
    on_weights = weighting.findings_of_checks()
    on_rows = _influential_row(part, statistic.influence, errors[part.focus])
    if weighting.uncorrected:
        # The calibration has removed what bias a search can find, but it may have extrapolated.
        assert fit.calibrated is not None
        beyond = beyond_range_findings(fit.calibrated, errors[1:], weighting.sample.arm_words)
        return [*weighting.remarks, *on_weights, *beyond, *on_rows], None

    beyond = extrapolation_findings(fit.rows, part.estimates[1:].clip(*within), FEWER_TERMS)
    on_bias, corrected = _check_bias(part, errors[part.focus], progress)
    # The bias comes first in its warning, since its figures say how much is at stake.
    return [*on_bias, *weighting.remarks, *beyond, *on_weights, *on_rows], corrected


def _check_bias(
    part: MeansPart, error: float, progress: bool | None
) -> tuple[list[Finding], float | None]:
    """Compare an uncorrected estimate with the corrected one, and return that too."""
    fit = part.fit
    weighting = fit.weighting
    # Against the standard error of a handful of rows, any gap may be noise.
    has_rows = weighting.data.smaller_arm >= FEW
    if not (has_rows and weighting.sample.design.names and fit.outcome.centred.any() and error):
        return [], None
    corrected = None

    def check() -> list[Finding]:
        nonlocal corrected
        found = _bias_check(fit, progress)
        contrast = EFFECT_AND_MEANS[part.focus]
        corrected = found.value(contrast)
        estimate = part.estimates[part.focus]
        return found.findings(part.focus_name, contrast, estimate, error, weighting.bias_remedy)

    findings = guarded("balance", check)
    return findings, corrected


def pseudo_value_findings(fit: MeansFit, progress: bool | None) -> list[Finding]:
    """Check the weights for bias in a statistic, given the ``fit`` of its pseudo-values."""
    weighting = fit.weighting
    sample = weighting.sample
    if weighting.uncorrected:
        assert fit.calibrated is not None
        errors = standard_errors(fit.influence, sample.units)
        return beyond_range_findings(fit.calibrated, errors, sample.arm_words)
    if not (fit.outcome.centred.any() and sample.design.names):
        return []

    def check() -> list[Finding]:
        contrast = EFFECT_AND_MEANS[0]
        (error,) = standard_errors(fit.influence, sample.units, contrast[None])
        found = _bias_check(fit, progress)
        return found.indirect_findings(contrast, contrast @ fit.means, error, weighting.bias_remedy)

    return guarded("balance", check)


def _bias_check(fit: MeansFit, progress: bool | None) -> BiasCheck:
    """Calibrate an outcome's means, unless a default fit has done so already."""
    weighting = fit.weighting
    progress = progress and None  # a bar only if the search is slow
    calibrated = fit.calibrated or weighting.calibrated_means(
        weighting.calibration([fit.outcome], progress), fit.outcome
    )
    score_terms = weighting.search().score(progress).terms
    return BiasCheck(calibrated, fit.outcome, weighting.sample, weighting.design, score_terms)


def _influential_row(part: MeansPart, influence: Influence | None, error: float) -> list[Finding]:
    """Find a row that decides the estimate in focus."""
    fit = part.fit
    outcome = fit.outcome
    if two_values(outcome.values):  # one event among few is no slip
        return []
    arrays = fit.weighting.arrays
    treated = arrays.sample.treated
    contrast = EFFECT_AND_MEANS[part.focus]
    if influence:
        values = influence.of_contrast(contrast)
    elif any(note.row for note in outcome.notes):
        # With no influence values, the weights alone can still tell if an extreme row matters.
        residuals = outcome.centred - fit.means.take(treated)
        values = contrast.take(treated) * arrays.weights() * residuals
    else:
        return []
    return influential_row_findings(arrays, outcome, values, error, f"the {part.focus_name}")
