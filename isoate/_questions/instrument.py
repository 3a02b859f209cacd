"""The effect on compliers: the ratio of two effects of a matched instrument (Frölich 2007)."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from isoate._checks.balance import balance_table, described_columns
from isoate._checks.overlap import NARROW, OTHER_ESTIMAND, overlap_table
from isoate._data.sample import Outcome
from isoate._inference.anderson_rubin import Quotient
from isoate._inference.bootstrap import FitOptions
from isoate._inference.driver import Answer, Part, infer
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import covariance_for_tests, critical_values
from isoate._inference.metadata import Statistics
from isoate._methods.weighting import EFFECT_AND_MEANS, MeansFit, Weighting, means_part
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, announce
from isoate.exceptions import DataError, WeakInstrumentWarning

STRENGTH = "the instrument is weak"
"""Marks the finding on the first stage, which a table quotes only if it is a warning."""
# Below this F, the estimate leans towards the comparison of those who take the treatment and those
# who do not, and a normal 5% test may reject a true null in over 10% (Stock and Yogo 2005).
_WEAK = 16.4
# Only from this F does the normal test keep its 5% (Lee, McCrary, Moreira and Porter 2022).
_STRONG = 104.7

_REMEDIES = dict.fromkeys([NARROW, *OTHER_ESTIMAND.values()], "Pass trim='optimal'.")
_WHO_IS_TREATED = Finding('In warnings, "treated" and "control" are the arms of the instrument.')


def complier_effect(
    weighting: Weighting, outcome: Outcome, takeup: Outcome, options: FitOptions
) -> Answer:
    """Estimate the LATE, the effect of the instrument on the outcome, and that on the take-up."""
    first_stage = weighting.fit_means(takeup, options)
    parts = [
        means_part(weighting, outcome, options, name="ITT"),
        _takeup_part(weighting, takeup, first_stage, options),
    ]
    if abs(parts[1].estimates[0]) < 1e-12:
        raise DataError(
            f"The instrument must move {takeup.name!r}; after matching, it does not at all."
        )
    named = [
        Label(name, outcome=outcome.name, family=None) for name in ("LATE", "ITT", "First stage")
    ]

    def combine(six: EstimateSet) -> EstimateSet:
        labels = list(named)

        def function(values: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                late = values[..., :1] / values[..., 1:]
            return np.concatenate([np.where(np.isfinite(late), late, np.nan), values], axis=-1)

        both = six.select([0, 3])
        # Few always-takers or never-takers do not harm the first stage, so it takes no counts.
        labels[1] = replace(labels[1], counts=six.labels[0].counts)
        itt, first = both.values
        jacobian = np.vstack([[1 / first, -itt / first**2], np.eye(2)])
        return with_anderson_rubin(both.mapped(labels, function, jacobian))

    def describe(answer: Answer, uncorrected: bool) -> Answer:
        announce(notes := strength_findings(answer.estimates))
        if any(note.kind for note in answer.metadata.notes):
            notes.append(_WHO_IS_TREATED)
        fit = first_stage.uncorrected() if uncorrected and first_stage.uncorrected else first_stage
        arrays = replace(weighting.arrays_of(uncorrected), outcome=fit.arrays)
        metadata = replace(answer.metadata, estimand="late", outcome=outcome.name).with_tables(
            balance=cache(lambda: balance_table(arrays.sample, arrays.weights(), "ate")),
            overlap=cache(lambda: overlap_table(arrays)),
            compliers=cache(lambda: _complier_means(arrays, takeup.values)),
        )
        return answer._replace(metadata=metadata.noting(*notes))

    options = replace(options, announced=weighting.metadata.notes)
    answer = infer(parts, options, combine, remedies=_REMEDIES)
    return answer.finished(describe)


def _takeup_part(weighting: Weighting, takeup: Outcome, fit: MeansFit, options: FitOptions) -> Part:
    """Treat one-sided non-compliance as ordinary: that arm's take-up is exactly its constant."""
    part = means_part(weighting, takeup, options, fit, name="first stage")
    arms = [takeup.values[weighting.data.treated == arm] for arm in (0, 1)]
    varies = np.array([np.ptp(each) > 0 for each in arms])
    levels = np.where(varies, takeup.level, [each[0] for each in arms])

    def review(estimates: Floats, errors: Floats) -> tuple[list[Finding], Statistics]:
        assert part.review is not None
        return part.review(estimates.clip([-1, 0, 0], 1), errors)

    contrasts = EFFECT_AND_MEANS * varies
    return replace(
        part, contrasts=contrasts, levels=EFFECT_AND_MEANS @ levels, notes=(), review=review
    )


def first_stage_f(estimates: EstimateSet) -> float:
    """Return the square of the first stage's t statistic. It follows the LATE and the ITT."""
    error = estimates.std_errors()[2]
    return float(estimates.values[2] / error) ** 2 if error > 1e-9 else np.inf


def quotient_of(estimates: EstimateSet) -> Quotient:
    """Return what Anderson and Rubin's test needs."""
    covariance = covariance_for_tests(estimates)
    itt, first_stage = estimates.values[1:]
    return Quotient(itt, first_stage, covariance[1, 1], covariance[1, 2], covariance[2, 2])


def with_anderson_rubin(estimates: EstimateSet) -> EstimateSet:
    """Have the LATE tested as Anderson and Rubin do, unless the normal test is as good."""
    late, itt, first_stage = estimates.labels
    if first_stage_f(estimates) >= _STRONG and not itt.counts:
        return estimates
    late = replace(late, quotient=quotient_of(estimates))
    return replace(estimates, labels=(late, itt, first_stage))


def anderson_rubin_set(estimates: EstimateSet, alpha: float) -> list[tuple[float, float]]:
    """Return the one or two pieces of the LATE's set, however strong the instrument is."""
    return quotient_of(estimates).pieces(float(critical_values(alpha, estimates.df[0])))


def strength_findings(estimates: EstimateSet) -> list[Finding]:
    """Give the first stage's F and the Anderson-Rubin set; as a warning, if it is weak."""
    strength = first_stage_f(estimates)
    pieces = " and ".join(
        f"{low:.5g} to {high:.5g}" for low, high in anderson_rubin_set(estimates, 0.05)
    )
    text = (
        f"The first stage's F is {strength:,.1f}, and the LATE's 95% Anderson-Rubin set is "
        f"{pieces}."
    )
    if strength >= _WEAK:
        return [Finding(text, brief=STRENGTH)]
    cause = f"The instrument is weak, so the LATE's estimate and standard error can mislead. {text}"
    remedy = "Report that set, which is the interval shown, or find a stronger instrument."
    brief = f"{STRENGTH}, with a first-stage F of {strength:.1f}"
    return [Finding(cause, WeakInstrumentWarning, remedy, brief=brief)]


def _complier_means(arrays: FitArrays, takeup: Floats) -> pd.DataFrame:
    """Return E[X | complier] = E[X] + (the instrument's effect on D (X - E[X])) / (that on D).

    It is the treated compliers' mean. With 1 - D it is the untreated compliers', and D - 1/2 gives
    the average of the two (Abadie 2003).
    """
    sample = arrays.sample
    rows = {}
    signed = np.where(sample.treated, 1, -1) * arrays.implied_weights() * (takeup - 0.5)
    weights = np.array([arrays.target() / sample.n_rows, signed / signed.sum()])
    for name, (values, (of_all, of_compliers)) in described_columns(sample, weights).items():
        everyone = of_all @ values
        rows[name] = [everyone + of_compliers @ (values - everyone), everyone]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["compliers", "everyone"])
    table.attrs = {"headings": {"compliers": "Compliers", "everyone": "Everyone"}}
    return table
