"""The effect on compliers: the ratio of two effects of a matched instrument (Frölich 2007)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from isoate._checks.balance import balance_table, with_all_levels
from isoate._checks.overlap import NARROWING, overlap_table
from isoate._data.build import outcome_on
from isoate._data.columns.read import Column
from isoate._data.inputs import Expression
from isoate._data.sample import Outcome, Sample
from isoate._data.variables import Variable
from isoate._designs.subgroups import none_estimated, not_estimated
from isoate._designs.weights_by_row import of_subgroups, with_columns_read
from isoate._inference.anderson_rubin import Quotient
from isoate._inference.covariance import standard_errors
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import covariance_for_tests, critical_values
from isoate._inference.metadata import Deferred, known
from isoate._inference.options import FitOptions
from isoate._records.answer import Answer
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, announce, one_per_kind
from isoate._weighting.estimate import estimate
from isoate._weighting.means import MeansPart, means_part
from isoate._weighting.parts import Part
from isoate._weighting.study import Study
from isoate._weighting.weighting import EFFECT_AND_MEANS, MeansFit, Weighting
from isoate.exceptions import DataError, IsoateError, OverlapError, WeakInstrumentWarning

# Below this first-stage F, the estimate is biased towards the as-treated comparison, and a 5% Wald
# test may have a size above 10% (Stock and Yogo 2005).
_WEAK = 16.4

_REMEDIES = dict.fromkeys(NARROWING, "Pass trim='optimal'.")
INSTRUMENT_ARMS = "instrument-off", "instrument-on"


def complier_effects(
    weightings: Mapping[str, Weighting | IsoateError],
    outcome: Expression,
    takeup: Callable[[Sample], Outcome],
    study: Study,
    columns: Sequence[Column],
    describe: Callable[[Answer], Answer],
    options: FitOptions,
) -> Answer:
    """Estimate LATE = ITT / first stage, followed by the ITT and the first stage.

    There are three estimates for each subgroup in ``weightings``; the whole sample has the key "".
    A subgroup whose entry is an error gets NaN. ``columns`` are kept for `matched_data`, and
    ``describe`` adds the model's names to the answer.
    """
    parts = []
    labels = []
    sizes = {}
    failures = []
    for group, weighting in weightings.items():
        try:
            if isinstance(weighting, IsoateError):
                raise weighting
            taken = takeup(weighting.sample)
            values = outcome_on(outcome, weighting.sample)
            weighting = weighting.calibrated([values, taken], options.progress)
            # With few always-takers, a regression may put an arm's take-up just below zero.
            fit = weighting.fit_effect(taken)
            first_stage = means_part(fit, options, name="first stage", checked_within=(0, 1))
            if abs(first_stage.estimates[0]) < 1e-12:
                raise DataError(
                    f"The instrument must move {taken.name!r}; after matching, it does not at all."
                )
        except (DataError, OverlapError) as error:
            if not group:
                raise
            failures.append(not_estimated(_named("LATE", group), error))
        else:
            sizes[group] = weighting.sample.n_rows
            itt = weighting.fit_effect(values)
            parts.append(means_part(itt, options, name=_named("ITT", group)))
            # One-sided non-compliance is ordinary, so an arm's constant take-up gets no note.
            parts.append(replace(first_stage, name=_named("first stage", group), notes=()))
        for name in ("LATE", "ITT", "First stage"):
            label = Label(_named(name, group), outcome=outcome.name, family=None)
            if group:
                family = name if name == "LATE" else None
                label = replace(label, subgroup=group, nobs=sizes.get(group, 0), family=family)
            labels.append(label)
    if not parts:
        raise none_estimated(failures)
    failures = one_per_kind(failures)
    announce(failures)

    def finish(answer: Answer, parts: Sequence[Part]) -> Answer:
        estimates = _with_quotients(labels, answer.estimates)
        notes = strength_findings(estimates)
        announce(notes)
        fits = [part.fit for part in parts[1::2] if isinstance(part, MeansPart)]

        def table(of_fit: Callable[[MeansFit], pd.DataFrame]) -> pd.DataFrame:
            tables = dict(zip(sizes, map(of_fit, fits), strict=True))
            return tables[""] if "" in tables else pd.concat(tables, names=["subgroup"])

        def balance(fit: MeansFit) -> pd.DataFrame:
            return balance_table(fit.weighting.sample, fit.weighting.arrays.weights(), "ate")

        metadata = replace(answer.metadata, estimand="late", outcome=outcome.name).with_tables(
            balance=cache(partial(table, balance)),
            overlap=cache(partial(table, lambda fit: overlap_table(fit.rows))),
            compliers=cache(partial(table, _complier_means)),
        )
        arrays = of_subgroups(study.inputs, [fit.weighting for fit in fits])
        arrays = with_columns_read(arrays, columns)
        return describe(Answer(estimates, metadata.noting(*failures, *notes), answer.rows, arrays))

    return estimate(parts, options, finish, study.units_of, _REMEDIES)


def _named(name: str, group: str) -> str:
    return f"{name} [{group}]" if group else name


def _with_quotients(named: Sequence[Label], raw: EstimateSet) -> EstimateSet:
    """Map each subgroup's ITT and first stage to (LATE, ITT, first stage).

    ``raw`` holds (effect, POM0, POM1) for each part. The covariance is by the delta method.
    """
    effects = raw.select(range(0, len(raw.labels), 3))
    labels = [label for label in named if label.nobs != 0]
    # Only the ITT gets the interval for few events. Few always-takers or never-takers do not make
    # the first stage imprecise.
    for at, itt in enumerate(effects.labels[::2]):
        labels[3 * at + 1] = labels[3 * at + 1].shaped(counts=itt.shape.counts)

    def function(values: Floats) -> Floats:
        itt = values[..., ::2]
        first_stage = values[..., 1::2]
        with np.errstate(divide="ignore", invalid="ignore"):
            late = itt / first_stage
        triples = np.stack([np.where(np.isfinite(late), late, np.nan), itt, first_stage], axis=-1)
        return triples.reshape(*values.shape[:-1], -1)

    pairs = effects.values.reshape(-1, 2)
    slopes = [np.vstack([[1 / first, -itt / first**2], np.eye(2)]) for itt, first in pairs]
    return with_anderson_rubin(effects.mapped(labels, function, block_diag(*slopes))).among(named)


def by_subgroup(estimates: EstimateSet) -> list[EstimateSet]:
    """Split the estimates into each subgroup's three."""
    return [estimates.select(range(at, at + 3)) for at in range(0, len(estimates.labels), 3)]


def quotient_of(estimates: EstimateSet) -> Quotient:
    """Collect the ITT, the first stage and their covariance, for the Anderson-Rubin test."""
    covariance = covariance_for_tests(estimates)
    itt, first_stage = estimates.values[1:]
    return Quotient(itt, first_stage, covariance[1, 1], covariance[1, 2], covariance[2, 2])


def with_anderson_rubin(estimates: EstimateSet) -> EstimateSet:
    """Mark each LATE to be tested by Anderson and Rubin's test, at any first-stage F.

    Switching to the Wald test above some F would over-reject near that threshold, since F and the
    estimate are correlated.
    """
    labels = list(estimates.labels)
    for at, own in enumerate(by_subgroup(estimates)):
        if not np.isnan(own.values[0]):
            labels[3 * at] = labels[3 * at].shaped(quotient=quotient_of(own))
    return replace(estimates, labels=tuple(labels))


def anderson_rubin_set(estimates: EstimateSet, alpha: float) -> list[tuple[float, float]]:
    """Return {b : |ITT - b FS| <= c se(ITT - b FS)}, as one or two intervals."""
    if np.isnan(estimates.values[0]):
        return [(np.nan, np.nan)]
    return quotient_of(estimates).pieces(float(critical_values(alpha, estimates.df[0])))


def strength_findings(estimates: EstimateSet) -> list[Finding]:
    """Report each first-stage F and Anderson-Rubin set, in a warning if F is small."""
    return [
        _strength(own).about(f"For the {own.names[0]}")
        if own.labels[0].subgroup
        else _strength(own)
        for own in by_subgroup(estimates)
        if not np.isnan(own.values[0])
    ]


def _strength(estimates: EstimateSet) -> Finding:
    # With one instrument, F is the square of the first stage's t statistic.
    error = estimates.std_errors()[2]
    strength = float(estimates.values[2] / error) ** 2 if error > 1e-9 else np.inf
    pieces = " and ".join(
        f"{low:.5g} to {high:.5g}" for low, high in anderson_rubin_set(estimates, 0.05)
    )
    text = (
        f"The first stage's F is {strength:,.1f}, and the LATE's 95% Anderson-Rubin set is "
        f"{pieces}."
    )
    if strength >= _WEAK:
        return Finding(text, code="first_stage")
    cause = f"The instrument is weak, so the LATE's estimate and standard error can mislead. {text}"
    remedy = "Report that set, which is the interval shown, or find a stronger instrument."
    brief = f"the instrument is weak, with a first-stage F of {strength:.1f}"
    return Finding(cause, WeakInstrumentWarning, remedy, brief=brief, code="first_stage")


def _complier_means(takeup: MeansFit) -> pd.DataFrame:
    """Estimate each covariate's mean among the compliers (Abadie 2003).

    With tau(V) the instrument's effect on V, and D the take-up,

        E[X | complier] = E[X] + tau((D - 1/2) (X - E[X])) / tau(D).

    D in place of D - 1/2 would give the treated compliers' mean, and D - 1 the untreated
    compliers'. This is the average of the two.
    """
    arrays = takeup.rows
    sample = arrays.sample
    halves = arrays.fitted.values - 0.5
    signed = np.where(sample.treated, 1, -1) * arrays.implied_weights() * halves
    first_stage = signed.sum() / sample.n_rows
    columns = {
        name: known(x) for name, x in zip(sample.design.names, sample.design.columns, strict=True)
    }
    rows = {}
    for name, column in with_all_levels(columns, sample.variables, _indicators).items():
        values = 1.0 * column()
        everyone = arrays.target() @ values / sample.n_rows
        compliers = everyone + signed @ (values - everyone) / signed.sum()
        # The mean m solves tau((D - 1/2) (X - m)) = 0, so its standard error is that of this
        # effect, over the first stage.
        fit = takeup.weighting.fit_weighted_means(Outcome(name, halves * (values - compliers)))
        (error,) = standard_errors(fit.influence, sample.units, EFFECT_AND_MEANS[:1])
        rows[name] = [compliers, everyone, error / abs(first_stage)]
    headings = {"compliers": "Compliers", "everyone": "Everyone", "std_err": "Compliers' s.e."}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=list(headings))
    table.attrs = {"headings": headings}
    return table


def _indicators(variable: Variable) -> list[Deferred[Floats]]:
    return [partial(np.equal, variable.values, code) for code in range(len(variable.levels or ()))]
