"""The effect on compliers: the ratio of two effects of a matched instrument (Frölich 2007)."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from isoate._data.sample import Outcome
from isoate._diagnostics.balance import balance_table, described_columns
from isoate._diagnostics.overlap import NARROW, OTHER_ESTIMAND, overlap_table
from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._inference.anderson_rubin import anderson_rubin_set
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._means.record import FitArrays, Statistics
from isoate._methods.weighting import EFFECT_AND_MEANS, MeansFit, Part, Weighting, means_part
from isoate._questions.engine import Answer, infer
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, announce
from isoate.exceptions import DataError, WeakInstrumentWarning

STRENGTH = "the instrument is weak"
"""Marks the finding on the first stage, which a table quotes only if it is a warning."""
_WEAK = 16.4  # below this F, a 5% test may reject a true null in over 10% (Stock and Yogo 2005)
_REMEDIES = dict.fromkeys([NARROW, *OTHER_ESTIMAND.values()], "Pass trim='optimal'.") | {
    SCORE_INTERVAL: "Read the intervals as too narrow."
}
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
    labels = [
        Label(name, outcome=outcome.name, family=None) for name in ("LATE", "ITT", "First stage")
    ]

    def combine(six: EstimateSet) -> EstimateSet:
        def function(values: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                late = values[..., :1] / values[..., 1:]
            return np.concatenate([np.where(np.isfinite(late), late, np.nan), values], axis=-1)

        both = six.select([0, 3])
        itt, first = both.values
        return both.mapped(labels, function, np.vstack([[1 / first, -itt / first**2], np.eye(2)]))

    def describe(answer: Answer, uncorrected: bool) -> Answer:
        announce(notes := strength_findings(answer.estimates))
        if any(note.kind for note in answer.metadata.notes):
            notes.append(_WHO_IS_TREATED)
        fit = first_stage.uncorrected() if uncorrected and first_stage.uncorrected else first_stage
        arrays = replace(weighting.arrays_of(uncorrected), outcome=fit.arrays)
        statistics = Statistics(
            balance=cache(lambda: balance_table(arrays.sample, arrays.weights(), "ate")),
            overlap=cache(lambda: overlap_table(arrays)),
            compliers=cache(lambda: _complier_means(arrays, takeup.values)),
        )
        metadata = replace(answer.metadata, estimand="late", outcome=outcome.name)
        return answer._replace(metadata=replace(metadata, statistics=statistics).noting(*notes))

    answer = infer(parts, options, combine, remedies=_REMEDIES, announced=weighting.metadata.notes)
    return answer.finished(describe)


def _takeup_part(weighting: Weighting, takeup: Outcome, fit: MeansFit, options: FitOptions) -> Part:
    """Treat one-sided non-compliance as ordinary: that arm's take-up is exactly its constant."""
    part = means_part(weighting, takeup, options, fit, name="first stage")
    arms = [takeup.values[weighting.data.treated == arm] for arm in (0, 1)]
    varies = np.array([np.ptp(each) > 0 for each in arms])
    levels = np.where(varies, takeup.level, [each[0] for each in arms])

    def review(estimates: Floats, errors: Floats) -> tuple[list[Finding], Statistics]:
        # Few always-takers or never-takers do not harm the difference that the ratio needs.
        findings, statistics = part.review(estimates.clip([-1, 0, 0], 1), errors)
        return [each for each in findings if each.remedy != SCORE_INTERVAL], statistics

    contrasts = EFFECT_AND_MEANS * varies
    return replace(
        part, contrasts=contrasts, levels=EFFECT_AND_MEANS @ levels, notes=(), review=review
    )


def strength_findings(estimates: EstimateSet) -> list[Finding]:
    """Give the first stage's F and the Anderson-Rubin set; as a warning, if it is weak."""
    first, error = estimates.values[2], estimates.std_errors()[2]
    strength = (first / error) ** 2 if error > 1e-9 else np.inf
    pieces = " and ".join(
        f"{low:.5g} to {high:.5g}" for low, high in anderson_rubin_set(estimates, 0.05)
    )
    text = (
        f"The first stage's F is {strength:,.1f}, and the LATE's 95% Anderson-Rubin set is "
        f"{pieces}."
    )
    if strength >= _WEAK:
        return [Finding(text, brief=STRENGTH)]
    cause = f"The instrument is weak, so the LATE's normal interval and p-value can mislead. {text}"
    return [
        Finding(
            cause,
            WeakInstrumentWarning,
            "Report conf_int(method='anderson-rubin').",
            brief=STRENGTH,
        )
    ]


def _complier_means(arrays: FitArrays, takeup: Floats) -> pd.DataFrame:
    """Return E[X | complier] = E[X] + (the instrument's effect on D (X - E[X])) / (that on D).

    It is the treated compliers' mean. With 1 - D it is the untreated compliers', and D - 1/2 gives
    the average of the two (Abadie 2003).
    """
    sample, rows = arrays.sample, {}
    signed = np.where(sample.treated, 1, -1) * arrays.implied_weights() * (takeup - 0.5)
    weights = np.array([arrays.target() / sample.n_rows, signed / signed.sum()])
    for name, (values, (of_all, of_compliers)) in described_columns(sample, weights).items():
        everyone = of_all @ values
        rows[name] = [everyone + of_compliers @ (values - everyone), everyone]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["compliers", "everyone"])
    table.attrs = {"headings": {"compliers": "Compliers", "everyone": "Everyone"}}
    return table
