"""The raw gap between the arms, the part that the covariates explain, and the effect."""

from dataclasses import replace

import numpy as np

from isoate._checks.bias import USE_DEFAULT
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.few_events import EventCount, if_few
from isoate._inference.metadata import FitMetadata
from isoate._inference.raw_gap import with_raw_gap
from isoate._records.rows import FitArrays
from isoate._util.arrays import effective_size, is_zero_one, weighted_means
from isoate._util.findings import Finding
from isoate.exceptions import BalanceWarning, OptionError


def decomposed(estimates: EstimateSet, arrays: FitArrays) -> EstimateSet:
    """Take an effect with its means, and return Raw, Explained = Raw - effect, and the effect."""
    if estimates.influence is None:
        raise OptionError(
            "A decomposition needs the effect's influence values, which nearest neighbours and "
            "files of format version 1 do not have. Use another estimator, or fit again."
        )
    both = with_raw_gap(estimates, arrays.sample, arrays.fitted.values, arrays.weights())
    effect = estimates.labels[0]
    labels = [
        replace(effect, name="Raw", measure="Raw").shaped(counts=_raw_counts(arrays)),
        replace(effect, name="Explained", measure="Explained").shaped(counts=()),
        effect,
    ]
    return both.combined(labels, np.array([[1.0, 0.0], [1.0, -1.0], [0.0, 1.0]]))


def _raw_counts(arrays: FitArrays) -> tuple[EventCount, ...]:
    """Return the arms' events before matching, if the outcome is 0 or 1 and they are few."""
    sample = arrays.sample
    outcome = arrays.fitted.values
    if not is_zero_one(outcome):
        return ()
    risks = weighted_means(outcome, sample.row_weights, sample.treated)
    sizes = [effective_size(sample.row_weights[sample.treated == arm]) for arm in (0, 1)]
    return if_few(EventCount(risk * size, size) for risk, size in zip(risks, sizes, strict=True))


def explained_findings(parts: EstimateSet, metadata: FitMetadata) -> list[Finding]:
    """Warn if the estimated bias exceeds 1.96 standard errors of Explained.

    The fit's own check compares the bias with the effect's standard error, which can be far larger.
    """
    (raw, explained, effect) = parts.values
    corrected = metadata.statistics.effect.corrected
    is_warned = any(note.kind and issubclass(note.kind, BalanceWarning) for note in metadata.notes)
    if corrected is None or is_warned or not abs(effect - corrected) > 1.96 * parts.std_errors()[1]:
        return []
    cause = (
        f"Explained is {explained:.4g}, but {raw - corrected:.4g} once the terms that drive the "
        "outcome are balanced, which is outside its interval."
    )
    return [Finding(cause, BalanceWarning, USE_DEFAULT)]
