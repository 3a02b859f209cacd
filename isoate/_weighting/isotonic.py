"""The paper's estimator from top to bottom. `default` builds the default on it.

1. `EstimationData.of` whitens a sample's covariates. A bootstrap draw has the same form.
2. `find_match` finds the index, the blocks and the weights, and never sees an outcome.
3. `paper_fit` gives an outcome's two means and the terms m, M and A.
4. `estimate` turns their influence values into standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from isoate._calibration.tilt import StartingWeights, with_thick_blocks
from isoate._checks.bias import USE_CORRECTION, curvature_findings
from isoate._checks.coarse import end_group_findings, small_strata_findings
from isoate._checks.overlap import left_out_findings, thin_block_findings
from isoate._checks.precision import convergence_findings, regression_findings
from isoate._data.sample import DesignMatrix, EstimationData, Outcome, Sample
from isoate._inference.metadata import EffectFigures, FitMetadata, IndexFit, known
from isoate._inference.units import has_pairs, sampling_units
from isoate._matching.adjustment import AdjustedFit, Adjustment
from isoate._matching.blocks import find_match
from isoate._matching.influence import index_errors, influence_of, paper_fit, variance_components
from isoate._matching.options import MatchOptions, capped_notes, end_sizes
from isoate._paper.estimate import BlockFit, influence_terms
from isoate._paper.weights import BlockWeights
from isoate._records.rows import BlockArrays, FitArrays, OutcomeArrays
from isoate._records.score_rule import ScoreRule, isotonic_design, score_design, step_rule
from isoate._util.arrays import Floats, weighted_means
from isoate._util.findings import ON_SCREEN, Finding, counted, guarded
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import DataWarning, OptionError

_RARE_SHARE = 0.15  # below it, the paper's end group can hold most of an arm


class IsotonicWeighting(Weighting):
    """The paper's estimator."""

    bias_remedy = USE_CORRECTION

    def __init__(self, sample: Sample, options: MatchOptions) -> None:
        design, kept = isotonic_design(sample)
        data = EstimationData.of(sample, design)
        remarks = small_strata_findings(sample)
        matching = _for_small_strata(options) if remarks else options
        match = find_match(data, matching)
        index = match.blocks.index
        assert index is not None
        end_size = end_sizes(options.boundary, data)[1]
        self.index_design = index_design = design if sample.score is None else score_design(sample)
        on_index = data.for_the_index()
        rule = replace(step_rule(index_design, match.blocks, match.score), kept=kept)
        arrays = block_arrays(
            sample, match, rule, lambda: rule.index_values(index.tied_values(on_index))
        )
        # A function cannot be saved, so the record holds the size that it gave.
        saved = replace(options, boundary=end_size) if callable(options.boundary) else options
        self.options = options
        self.match = match
        self.rule = rule
        self.index = IndexFit(
            names=list(index_design.names),
            slopes=_unit_slopes(rule, index_design, data),
            std_errors=cache(lambda: self._index_errors(rule.slopes)),
            criterion=index.criterion,
            steps=index.steps,
            end_size=end_size,
        )

        title = "Isotonic propensity score matching"
        settings = self._settings(sample, data, end_size)
        metadata = FitMetadata.of(sample, title, options.estimand, settings, **block_counts(match))
        rules = {"boundary": str(saved.boundary), "no_overlap": options.no_overlap}
        metadata = replace(metadata, choices=metadata.choices | rules)
        metadata = metadata.with_statistics(index=self.index)

        remarks += left_out_findings(sample, match, options, merging_warns=not remarks)
        remarks += capped_notes(options.boundary, data)
        remarks += shape_notes(sample, match, rule, options.adjust)
        arrays = replace(arrays, options=saved)
        rematch = partial(PaperDraw.of, matching)
        super().__init__(design, data, metadata, arrays, rematch, remarks)

    def fit_means(self, outcome: Outcome) -> MeansFit:
        """Compare the arms within blocks, with the regression of ``adjust`` if there is one."""
        fit = self._recorded(paper_fit(self.match, outcome.centred, self.options.adjust), outcome)
        return replace(fit, from_regression=partial(_drawn_adjustment, outcome.centred))

    def fit_weighted_means(self, outcome: Outcome) -> MeansFit:
        """Compare the arms within blocks."""
        return self._recorded(paper_fit(self.match, outcome.centred, adjust=False), outcome)

    def before_calibration(self) -> Weighting:
        """Return the match with its thin blocks joined."""
        return JoinedBlocks(self)

    def check_overlap(self) -> list[Finding]:
        """Add the check of thin blocks."""
        return thin_block_findings(self.match, self.sample.arm_words) + super().check_overlap()

    def check(self) -> list[Finding]:
        """Add the checks of the score's shape, the solver and the regression."""
        match = self.match
        remedy = USE_CORRECTION
        findings = super().check()
        if match.blocks.index is None or not self.sample.design.names:
            return findings
        if self.sample.score is None:
            findings += guarded(
                "specification", lambda: curvature_findings(self.sample, match, remedy)
            )
        findings += convergence_findings(match.blocks.index, remedy)
        is_rare = self.sample.smaller_arm < _RARE_SHARE * self.sample.n_rows
        if (
            is_rare
            and self.options.boundary == "paper"
            and not (self.options.adjust or self.sample.exact)
        ):
            index = self.arrays.block_rows.index()
            findings += end_group_findings(match, index, end_sizes("paper", self.data)[1])
        if self.options.adjust:
            findings += regression_findings(
                self.data,
                "that can add more noise than it removes, and intervals miss more often than "
                "they claim",
                "Use the default in place of adjust, or adjust for fewer columns.",
            )
        return findings

    def _recorded(self, fit: BlockFit, outcome: Outcome) -> MeansFit:
        @cache
        def adjusted() -> float:
            own = fit
            if not self.options.adjust:
                own = AdjustedFit(self.match, outcome.centred)
            return float(own.means[1] - own.means[0])

        figures = EffectFigures(adjusted=adjusted)
        redo = methodcaller("means", outcome.centred)
        return block_means_fit(self, self.match, fit, outcome, redo, figures)

    def _index_errors(self, slopes: Floats) -> Floats:
        if self.sample.exact:  # each stratum has its own steps, which the formula does not cover
            return slopes * np.nan
        return index_errors(self.sample, self.match, slopes)

    def _settings(self, sample: Sample, data: EstimationData, end_size: int) -> dict[str, Any]:
        exact = sample.exact
        return {
            "end_size": None if exact else int(end_size),  # each stratum has its own
            "adjustment": counted(len(data.regressors), "column")
            if self.options.adjust
            else "none",
            "exact_strata": exact.label if exact else None,
            "trim": self.options.trim,
            "score": None if sample.score is None else "given",
        }


class JoinedBlocks(Weighting):
    """The ``paper``'s match with its thin blocks joined, from which the calibration starts."""

    def __init__(self, paper: IsotonicWeighting) -> None:
        sample = paper.sample
        options = paper.options
        self._match = match = with_thick_blocks(paper.match)
        rule = step_rule(paper.index_design, match.blocks, match.score)
        rule = replace(rule, kept=paper.rule.kept)
        arrays = block_arrays(sample, match, rule, paper.arrays.block_rows.index)
        arrays = replace(arrays, options=paper.arrays.options)
        counts = replace(paper.metadata.counts, **block_counts(match))

        # Within a small stratum, any index parts the arms, which says nothing of their overlap.
        is_chance = has_pairs(sample) or bool(small_strata_findings(sample))
        remarks = left_out_findings(sample, match, options, merging_warns=not is_chance)
        remarks += capped_notes(options.boundary, paper.data)
        remarks += shape_notes(sample, match, rule, has_regression=True)
        metadata = replace(paper.metadata, counts=counts)
        super().__init__(paper.design, paper.data, metadata, arrays, paper.rematch, remarks)

    def starting_weights(self) -> StartingWeights:
        """Return the weights with their blocks."""
        return StartingWeights.of_blocks(self._match)

    def check_overlap(self) -> list[Finding]:
        """Add the check of thin blocks."""
        return thin_block_findings(self._match, self.sample.arm_words) + super().check_overlap()


@dataclass(frozen=True)
class PaperDraw:
    """A draw's match. Its outcomes share the weights that give the means."""

    match: BlockWeights
    adjust: bool

    @classmethod
    def of(cls, options: MatchOptions, data: EstimationData) -> "PaperDraw":
        """Match a draw's rows."""
        return cls(find_match(data, options), options.adjust)

    @property
    def data(self) -> EstimationData:
        """The rows."""
        return self.match.data

    @property
    def weights(self) -> Floats:
        """Their matching weights."""
        return self.match.weights

    @cached_property
    def starting_weights(self) -> StartingWeights:
        """The weights that a calibration starts from."""
        return StartingWeights.of_blocks(with_thick_blocks(self.match))

    def means(self, outcome: Floats) -> Floats:
        """Return the two means of an outcome that goes by the sample's rows."""
        return self._mean_weights @ self.data.on_these_rows(outcome)

    @cached_property
    def _mean_weights(self) -> Floats:
        factors = Adjustment(self.match).factors() if self.adjust else 1.0
        return self.data.arms() * (self.weights * factors / self.data.n_rows)


def _for_small_strata(options: MatchOptions) -> MatchOptions:
    """Refuse to trim by a score that is mostly noise. A stratum with one arm is still left out."""
    if options.trim is not None:
        raise OptionError(
            "trim goes by the score, which within such small exact strata is mostly chance. Choose "
            "the population with subset=, or use coarser strata."
        )
    return replace(options, no_overlap="merge") if options.no_overlap == "trim" else options


def shape_notes(
    sample: Sample, match: BlockWeights, rule: ScoreRule, has_regression: bool
) -> list[Finding]:
    """Say so if the score is flat, or falls in its one covariate."""
    if len(match.weight) == 1:
        kind = "adjusted " if has_regression else ""
        text = f"There is one block, so the effect is the {kind}difference in means."
        return [Finding(text, brief=ON_SCREEN)]
    if sample.score is not None and rule.slopes[0] < 0:
        cause = "The given score is lower among the treated, so it was taken in reverse."
        return [Finding(cause, DataWarning, "Check that it is the probability of treatment.")]
    if len(rule.slopes) == len(sample.design.names) == 1 and rule.slopes[0] < 0:
        return [Finding(f"The score is decreasing in {sample.design.names[0]!r}.")]
    return []


def _unit_slopes(rule: ScoreRule, design: DesignMatrix, data: EstimationData) -> Floats:
    """Scale the slopes to length 1. A column that is constant in absorbed strata has none."""
    slopes = rule.slopes / rule.length
    if data.absorbs_strata and data.exact is not None:
        _, first, strata = np.unique(data.exact, return_index=True, return_inverse=True)
        slopes[[(x == x[first][strata]).all() for x in design.columns]] = np.nan
    return slopes


def _drawn_adjustment(outcome: Floats, draw: PaperDraw) -> Floats:
    data = draw.data
    return draw.means(outcome) - weighted_means(
        data.on_these_rows(outcome), draw.weights, data.treated
    )


def block_counts(match: BlockWeights) -> dict[str, int]:
    """Count the blocks, and the rows that lack a counterpart or have left the target."""
    trimmed = np.count_nonzero(match.per_row(match.trimmed[:, None])) if match.trimmed.any() else 0
    return {"blocks": len(match.weight), "unmatched": len(match.unmatched), "trimmed": int(trimmed)}


def block_arrays(
    sample: Sample, match: BlockWeights, rule: ScoreRule, index: Callable[[], Floats]
) -> FitArrays:
    """Record what a match says of each row and block."""
    return FitArrays(
        sample,
        cache(lambda: match.per_row(match.score[:, None])),
        cache(lambda: match.weights),
        cache(lambda: match.row_targets),
        match.unmatched,
        rule,
        blocks=BlockArrays(cache(lambda: match.block_of_row), cache(index), match.shares),
    )


def block_means_fit(
    weighting: Weighting,
    match: BlockWeights,
    fit: BlockFit,
    outcome: Outcome,
    redo: Callable[[Any], Floats],
    figures: EffectFigures,
) -> MeansFit:
    """Record an outcome's fit on a match."""
    units = sampling_units(weighting.sample)
    terms = cache(lambda: influence_terms(match, fit, outcome))
    arrays = OutcomeArrays(
        outcome.values,
        terms,
        cache(fit.implied_weights),
        lambda: fit.residuals,
        known(fit.block_means),
    )
    components = cache(lambda: variance_components(match, fit, terms(), units))
    figures = replace(figures, components=components)
    statistic = weighting.statistic(fit.means, influence_of(match, fit, units), redo)
    return MeansFit(weighting, outcome, statistic, arrays, figures)
