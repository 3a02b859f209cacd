"""The raw gap between the arms, the part that the covariates explain, and the effect."""

from dataclasses import replace
from functools import partial

import numpy as np

from isoate._checks.balance import raw_means
from isoate._checks.bias import USE_DEFAULT
from isoate._inference.bootstrap import Resampler, Task
from isoate._inference.covariance import unit_covariance
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.few_events import EventCount, if_few
from isoate._records.fit import FitArrays, FitMetadata, required
from isoate._util.arrays import Floats, effective_size, is_zero_one, ratio
from isoate._util.findings import Finding
from isoate.exceptions import BalanceWarning, OptionError


def decomposed(estimates: EstimateSet, arrays: FitArrays) -> EstimateSet:
    """Take an effect with its means, and return Raw, Explained = Raw - effect, and the effect."""
    if estimates.influence is None:
        raise OptionError(
            "A decomposition needs the effect's influence values, which nearest neighbours and "
            "files of format version 1 do not have. Use another estimator, or fit again."
        )
    sample, outcome = arrays.sample, required(arrays.outcome).values
    outcome, weights = outcome - outcome.mean(), sample.row_weights
    arms = np.array([~sample.treated, sample.treated]) * weights
    shares = np.array([-1, 1]) @ (arms / arms.sum(axis=1, keepdims=True))
    means = raw_means(sample.treated, outcome, weights)
    influence = np.array(
        [shares * (outcome - means.take(sample.treated)), estimates.influence()[0] / sample.n_rows]
    )

    # Each error gets its own small-sample factor, and their correlation stays.
    covariance = unit_covariance(
        influence, np.array([~sample.treated, sample.treated]) * arrays.weights(), sample.units
    )
    of_raw = unit_covariance(np.array([influence[0]]), arms, sample.units)[0, 0]
    if sample.units.strata is None:
        of_raw += influence[0] ** 2 @ ratio(np.abs(shares), 1 - np.abs(shares))  # as in HC2
    scale = np.sqrt(ratio(np.array([of_raw, estimates.covariance[0, 0]]), np.diag(covariance)))
    draws = None
    if estimates.draws is not None and estimates.seed is not None:
        task = Task(partial(_raw_gap, sample.treated, outcome, weights), None, 1)
        gaps = Resampler([task], sample.units, estimates.seed).run(len(estimates.draws), 1, False)[
            0
        ]
        draws = np.column_stack([gaps, estimates.draws[:, 0]])
    both = replace(
        estimates,
        labels=(),
        values=np.array([means[1] - means[0], estimates.values[0]]),
        covariance=covariance * np.outer(scale, scale),
        df=estimates.df[[0, 0]],  # both come from the same clusters
        influence=lambda: influence * sample.n_rows,
        draws=draws,
    )
    effect = estimates.labels[0]
    labels = [
        replace(effect, name="Raw", measure="Raw", counts=_raw_counts(arrays)),
        replace(effect, name="Explained", measure="Explained", counts=()),
        effect,
    ]
    return both.combined(labels, np.array([[1.0, 0.0], [1.0, -1.0], [0.0, 1.0]]))


def _raw_counts(arrays: FitArrays) -> tuple[EventCount, ...]:
    """Return the arms' events before matching, if the outcome is 0 or 1 and they are few."""
    sample = arrays.sample
    outcome = required(arrays.outcome).values
    if not is_zero_one(outcome):
        return ()
    risks = raw_means(sample.treated, outcome, sample.row_weights)
    sizes = [effective_size(sample.row_weights[sample.treated == arm]) for arm in (0, 1)]
    return if_few(EventCount(risk * size, size) for risk, size in zip(risks, sizes, strict=True))


def explained_findings(parts: EstimateSet, metadata: FitMetadata) -> list[Finding]:
    """Find a bias that is small beside the effect's error, but not beside that of Explained."""
    (raw, explained, effect), corrected = parts.values, metadata.statistics.corrected
    is_warned = any(note.kind and issubclass(note.kind, BalanceWarning) for note in metadata.notes)
    if corrected is None or is_warned or not abs(effect - corrected) > 1.96 * parts.std_errors()[1]:
        return []
    cause = (
        f"Explained is {explained:.4g}, but {raw - corrected:.4g} once the terms that drive the "
        "outcome are balanced, which is outside its interval."
    )
    return [Finding(cause, BalanceWarning, USE_DEFAULT)]


def _raw_gap(treated: np.ndarray, outcome: Floats, weights: Floats, counts: Floats) -> Floats:
    return np.diff(raw_means(treated, outcome, weights * counts))
