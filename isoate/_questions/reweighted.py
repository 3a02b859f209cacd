"""Any function of the matching weights, with draws that match again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from isoate._data.sample import Outcome
from isoate._diagnostics.bias import indirect_bias_findings
from isoate._diagnostics.precision import tail_findings
from isoate._inference.bootstrap import DrawError, FitOptions, Task, with_draws
from isoate._inference.estimate_set import EstimateSet, Label, degrees_of_freedom
from isoate._inference.transforms import named_numbers
from isoate._means import pipeline
from isoate._means.quantiles import QuantileEffects
from isoate._means.record import FitMetadata
from isoate._questions.isotonic import Matcher
from isoate._questions.review import effect_and_means
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, Note, announce, as_notes, guarded, listed, shown
from isoate._util.lazy import Lazy
from isoate._weights.data import EstimationData
from isoate._weights.options import MatchOptions
from isoate.exceptions import OptionError, SmallSampleWarning

OfWeights = Callable[[EstimationData, Floats], Floats]
UserStatistic = Callable[[pd.DataFrame, pd.Series], object]
_HEAP = 0.05


@dataclass(frozen=True)
class _Rematched:
    plan: MatchOptions
    function: OfWeights

    def __call__(self, data: EstimationData) -> Floats:
        return self.function(data, pipeline.find_match(data, self.plan).weights)


def reweighted(
    matcher: Matcher,
    function: OfWeights,
    estimates: EstimateSet,
    run: FitOptions,
    findings: Sequence[Finding] = (),
) -> tuple[EstimateSet, FitMetadata]:
    """Give draws to the estimates of a function, with all that is known of the match."""
    notes = as_notes([*findings, *matcher.findings(run.checks)])
    if matcher.plan.adjust or matcher.plan.flexible:
        text = "These estimates use the matching weights, so they have no regression adjustment."
        notes.append(
            Note(text + (" They do balance the score's terms." if matcher.plan.flexible else ""))
        )
    if not run.n_boot:
        notes.append(Note("These estimates have bootstrap errors only, and n_boot is 0."))
    announce([*matcher.metadata.notes, *notes])
    task = Task(_Rematched(matcher.plan, function), matcher.match.data, len(estimates.values))
    estimates, failures = with_draws(estimates, [task], matcher.sample.units, run)
    announce(failures)
    if matcher.sample.clusters is not None:
        weights = matcher.match.data.arms() * matcher.match.weights
        df = degrees_of_freedom(weights, matcher.sample.units)
        estimates = replace(estimates, df=np.full(len(estimates.values), df))
    metadata = matcher.metadata.noting(*notes, *failures)
    settings = {**metadata.settings, "Adjustment": "none"}
    return estimates, replace(metadata, settings=settings, figures=Lazy())


def stand_in_findings(matcher: Matcher, stand_in: Outcome, run: FitOptions) -> list[Finding]:
    """Check the weights for bias, on the mean of an outcome that stands in for the estimates."""
    if not run.checks or not stand_in.centred.any():
        return []
    match, plan = matcher.match, replace(matcher.plan, adjust=False)

    def check() -> list[Finding]:
        fit = pipeline.fit_outcome(match, stand_in.centred, plan)
        means = EstimateSet.of_means(
            fit.means, [pipeline.influence(match, fit)], matcher.sample.units
        )
        effect = effect_and_means(means, 0, plan.estimand, stand_in)
        corrected, _, movers = matcher.reviewer.corrected(matcher.matched, stand_in, run)
        control, treated = match.data.arms() * match.weights @ stand_in.centred
        gap, error = (treated - control) / match.data.n_rows - corrected, effect.std_errors()[0]
        return indirect_bias_findings(stand_in.name, gap, error, movers, plan.flexible)

    return guarded("balance", check)


def quantile_effects(
    matcher: Matcher, outcome: Outcome, levels: Floats, run: FitOptions
) -> tuple[EstimateSet, FitMetadata]:
    """Estimate the effect on some quantiles."""
    function, match = QuantileEffects(outcome.values, levels), matcher.match
    quantiles, heaps = function.by_arm(match.data, match.weights)
    labels = [Label(f"QTE({level:.12g})", outcome=outcome.name) for level in levels]
    findings = stand_in_findings(matcher, outcome, run)
    if run.checks:
        findings += tail_findings(matcher.matched, levels)
    is_heaped = (heaps > _HEAP) & (
        np.array([[(outcome.values == q).mean() for q in arm] for arm in quantiles]) > _HEAP
    )
    if run.checks and is_heaped.any():
        names = (
            label.name
            for label, heaped in zip(labels, is_heaped.max(axis=0), strict=True)
            if heaped
        )
        text = (
            f"{listed(names, quote=False)} falls on a value of {outcome.name!r} that many rows "
            "share, where a quantile jumps and its standard error is unreliable."
        )
        remedy = (
            f"Estimate the share at or below that value, as in effect('I({outcome.name} <= "
            f"{quantiles[is_heaped][0]:g})')."
        )
        findings.append(Finding(text, SmallSampleWarning, remedy))
    estimates = EstimateSet.without_variance(labels, quantiles[1] - quantiles[0])
    announce(outcome.notes)
    estimates, metadata = reweighted(matcher, function, estimates, run, findings)
    metadata = metadata.on_scale("Quantile difference").noting(*outcome.notes)
    return estimates, replace(metadata, outcome=outcome.name)


@dataclass(frozen=True)
class _OfRows:
    """Calls a user's statistic on a draw's rows, written out with their repeats."""

    statistic: UserStatistic
    frame: pd.DataFrame
    names: list[str]

    def __call__(self, data: EstimationData, weights: Floats) -> Floats:
        assert data.positions is not None and data.counts is not None
        order = data.positions.argsort()
        repeated = order.repeat(data.counts[order])
        rows = self.frame.take(data.positions[repeated]).reset_index(drop=True)
        try:
            value = self.statistic(
                rows, pd.Series((weights / data.counts)[repeated], name="weights")
            )
            found = named_numbers(value, "statistic")
        except Exception as error:  # the user's code may raise anything
            raise DrawError(f"the statistic raised {type(error).__name__}: {error}") from None
        if extra := set(found.index) - set(self.names):
            raise DrawError(
                f"the statistic gave names that the sample's did not: {listed(sorted(extra))}"
            )
        return found.reindex(self.names).to_numpy()


def user_statistic(
    matcher: Matcher, statistic: UserStatistic, run: FitOptions
) -> tuple[EstimateSet, FitMetadata]:
    """Estimate any function of the user's rows and their matching weights."""
    sample = matcher.sample
    assert sample.source is not None
    frame = sample.source.frame().take(sample.rows.numbers)
    if not frame.index.is_unique:  # a lookup by label would repeat rows
        frame = frame.reset_index(drop=True)
    weights = pd.Series(matcher.match.weights, frame.index, name="weights")
    values = named_numbers(statistic(frame.copy(), weights), "statistic")
    if not np.isfinite(values).all():
        raise OptionError(
            f"statistic must give finite numbers on the sample; found {shown(values.to_dict())}."
        )
    estimates = EstimateSet.without_variance(list(map(Label, values.index)), values.to_numpy())
    function = _OfRows(statistic, frame, list(values.index))
    estimates, metadata = reweighted(matcher, function, estimates, run)
    return estimates, metadata.on_scale("As defined")
