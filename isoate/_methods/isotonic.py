"""Isotonic matching from top to bottom: the paper's estimator, and the flexible one.

1. `EstimationData.of` whitens a sample's covariates. A bootstrap draw has the same form.
2. `find_match` finds the index, the blocks and the weights, and never sees an outcome.
3. `paper_fit`, or `SearchedFit`, gives an outcome's two means and the terms m, M and A.
4. `_questions.engine.infer` turns their influence values into standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from isoate._data.sample import DesignMatrix, Outcome, Sample
from isoate._data.variables import column_code
from isoate._diagnostics.bias import curvature_findings
from isoate._diagnostics.coarse import end_group_findings, small_strata_findings
from isoate._diagnostics.overlap import left_out_findings, thin_block_findings
from isoate._diagnostics.precision import convergence_findings, regression_findings
from isoate._inference.bootstrap import FitOptions
from isoate._means.adjustment import Adjustment
from isoate._means.components import influence_terms, variance_components
from isoate._means.correction import SearchedFit, outcome_designs
from isoate._means.paper import BlockFit, OutcomeFit, index_errors, influence_of, paper_fit
from isoate._means.record import (
    BlockArrays,
    FitArrays,
    FitMetadata,
    IndexFit,
    OutcomeArrays,
    Settings,
    Statistics,
    required,
)
from isoate._means.regression import OutcomeDesign
from isoate._methods.weighting import MeansFit, Weighting
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, counted, guarded
from isoate._weights.blocks import BlockWeights, find_match
from isoate._weights.data import EstimationData
from isoate._weights.options import MatchOptions, capped_notes, end_sizes
from isoate._weights.rule import ScoreRule, isotonic_design, step_rule
from isoate._weights.search.find import TermSearch
from isoate._weights.search.terms import Term, by_importance, term_codes

_RARE_SHARE = 0.15  # below it, the paper's end group can hold most of an arm


def isotonic_weighting(
    sample: Sample, options: MatchOptions, progress: bool | None = None
) -> "IsotonicWeighting":
    """Match a sample, by the flexible estimator if the options ask for it."""
    if not sample.design.names:  # there is nothing to search or, but for given terms, to adjust for
        plain = MatchOptions(adjust=sample.adjusters is not None)
        options = replace(
            plain, estimand=options.estimand, no_overlap=options.no_overlap, trim=options.trim
        )
    elif options.flexible:
        return FlexibleWeighting(sample, options, progress)
    return IsotonicWeighting(sample, options)


class IsotonicWeighting(Weighting):
    """The paper's estimator, with any further ``terms`` in its score."""

    bias_remedy: str | None = "Refit with flexible=True, which finds such terms and balances them."

    def __init__(self, sample: Sample, options: MatchOptions, terms: tuple[Term, ...] = ()) -> None:
        design, kept = isotonic_design(sample, terms)
        data = EstimationData.of(sample, design)
        self.options, self.match = options, (match := find_match(data, options))
        index, end_size = match.blocks.index, end_sizes(options.boundary, data)[1]
        assert index is not None
        rule = replace(step_rule(design, match.blocks, match.score), terms=terms, kept=kept)

        arrays = block_arrays(
            sample, match, rule, lambda: rule.index_values(index.tied_values(data))
        )
        # A function cannot be saved, so the record holds the size that it gave.
        saved = replace(options, boundary=end_size) if callable(options.boundary) else options
        std_errors = cache(lambda: self._index_errors(rule.slopes))
        slopes = _unit_slopes(rule, design, data)
        metadata = FitMetadata.of(
            sample,
            "Isotonic propensity score matching",
            options.estimand,
            self._settings(sample, data, end_size),
            **block_counts(match),
        ).with_statistics(
            index=IndexFit(
                list(design.names), slopes, std_errors, index.criterion, index.steps, end_size
            )
        )
        rules = {"boundary": str(saved.boundary), "no_overlap": options.no_overlap}
        metadata = replace(metadata, choices=metadata.choices | rules)

        remarks = small_strata_findings(sample) if sample.exact and not options.flexible else []
        remarks += left_out_findings(sample, match, options, merging_warns=not remarks)
        remarks += capped_notes(options.boundary, data)
        if len(match.weight) == 1:
            kind = "" if metadata.settings.adjustment == "none" else "regression-adjusted "
            remarks.append(
                Finding(f"There is one block, so the effect is the {kind}difference in means.")
            )
        elif len(design.names) == len(sample.design.names) == 1 and rule.slopes[0] < 0:
            remarks.append(Finding(f"The score is decreasing in {design.names[0]!r}."))
        arrays, rematch = replace(arrays, options=saved), partial(_Draw.of, options)
        super().__init__(design, data, metadata, arrays, rematch, remarks)

    def fit_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Compare the arms within blocks, with the regression of ``adjust`` if there is one."""
        fit = paper_fit(self.match, outcome.centred, self.options.adjust)
        return self._recorded(fit, outcome, partial(_drawn_means, outcome.centred))

    def fit_weighted_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Compare the arms within blocks."""
        fit = paper_fit(self.match, outcome.centred, adjust=False)
        return self._recorded(fit, outcome, partial(_drawn_means, outcome.centred))

    def check(self) -> list[Finding]:
        """Add the checks of the blocks, the score's shape, the solver and the regression."""
        match, remedy = self.match, self.bias_remedy
        findings = thin_block_findings(match) + super().check()
        if remedy is None or match.blocks.index is None or not self.sample.design.names:
            return findings
        findings += guarded("specification", lambda: curvature_findings(self.sample, match, remedy))
        findings += convergence_findings(
            match.blocks.index, "Use flexible=True, whose index needs no solver."
        )
        is_rare = self.sample.smaller_arm < _RARE_SHARE * self.sample.n_rows
        if (
            is_rare
            and self.options.boundary == "paper"
            and not (self.options.adjust or self.sample.exact)
        ):
            index = required(self.arrays.blocks).index()
            findings += end_group_findings(match, index, end_sizes("paper", self.data)[1])
        if self.options.adjust:
            findings += regression_findings(
                self.data,
                "that can add more noise than it removes, and intervals miss more often than "
                "they claim",
                "Use flexible=True in place of adjust, or adjust for fewer columns.",
            )
        return findings

    def _recorded(self, fit: OutcomeFit, outcome: Outcome, redo: Callable[..., Floats]) -> MeansFit:
        @cache
        def adjusted() -> float:
            own = fit
            if not self.options.adjust:
                own = BlockFit(self.match, outcome.centred, Adjustment(self.match))
            return float(own.means[1] - own.means[0])

        statistics = replace(self.metadata.statistics, adjusted=adjusted)
        return block_means_fit(self.sample, self.match, fit, outcome, redo, statistics)

    def _index_errors(self, slopes: Floats) -> Floats:
        if self.sample.exact:  # each stratum has its own steps, which the formula does not cover
            return slopes * np.nan
        return index_errors(self.sample, self.match, slopes)

    def _settings(self, sample: Sample, data: EstimationData, end_size: int) -> Settings:
        trim, exact = self.options.trim, sample.exact
        return Settings(
            end_size=None if exact else f"{end_size:,}",  # each stratum has its own
            adjustment=counted(len(data.regressors), "column") if self.options.adjust else "none",
            exact_strata=exact.label if exact else None,
            trim="{:g} to {:g}".format(*trim) if isinstance(trim, tuple) else trim,
        )


class FlexibleWeighting(IsotonicWeighting):
    """Searches for the score's terms, and corrects each outcome's means for its own."""

    bias_remedy = None

    def __init__(self, sample: Sample, options: MatchOptions, progress: bool | None) -> None:
        plain = EstimationData.of(sample, isotonic_design(sample, ())[0])
        self.full_search = TermSearch(sample, plain)
        self._terms = self.full_search.score_terms(progress)
        super().__init__(sample, options, self._terms)
        codes = term_codes(
            by_importance(self._terms, sample.variables, plain, plain.treated), sample.variables
        )
        self.metadata = replace(self.metadata, flexible=True).with_statistics(score_terms=codes)

    def fit_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Search for the outcome's terms, and correct the weights for them."""
        search, score = self.full_search, self.arrays.propensity()
        designs = outcome_designs(search, self.data, outcome.centred, score, options.progress)
        return self._fit_on(designs, outcome)

    def _fit_on(self, designs: list[OutcomeDesign], outcome: Outcome) -> MeansFit:
        sample, centred = self.sample, outcome.centred
        fit = SearchedFit(self.match, designs, centred, sample.clusters)
        found = self._recorded(fit, outcome, partial(_drawn_corrected_means, designs, centred))

        # A curve's index is a variable that follows the sample's own, and has no formula.
        n_own, treatment = len(sample.variables), sample.names.treatment
        chosen, _with_runners_up = designs
        indices = chosen.variables[n_own:]
        terms = [t for t in (*chosen.terms, *self._terms) if t.atoms[0].variable < n_own]
        terms = by_importance(terms, sample.variables, self.data, centred)
        treatment = treatment if treatment.endswith(")") else column_code(treatment)
        statistics = replace(
            found.statistics,
            outcome_terms=term_codes(terms, sample.variables, treatment),
            outcome_curves=[index.name for index in indices],
        )
        arrays = replace(
            found.arrays,
            block_means=fit.by_block_arm,
            model_residuals=lambda: fit.residuals,
            terms=tuple(tuple(design.terms) for design in designs),
            indices=tuple(index.values for index in indices),
        )
        again = partial(self._fit_on, designs)
        return replace(found, arrays=arrays, statistics=statistics, on_same_terms=again)

    def _imbalance(self, weights: Floats | None = None) -> list[Finding]:
        if not super()._imbalance(self.match.gentle_weights):
            return []  # the full tilt balances no worse, and need not be computed
        return super()._imbalance(weights)

    def _index_errors(self, slopes: Floats) -> Floats:
        return slopes * np.nan

    def _settings(self, sample: Sample, data: EstimationData, end_size: int) -> Settings:
        return replace(super()._settings(sample, data, end_size), adjustment="searched terms")


@dataclass(frozen=True)
class _Draw:
    """A draw's match. Its outcomes share the weights that give the means."""

    match: BlockWeights
    adjust: bool

    @classmethod
    def of(cls, options: MatchOptions, data: EstimationData) -> "_Draw":
        return cls(find_match(data, options), options.adjust)

    @property
    def data(self) -> EstimationData:
        return self.match.data

    @property
    def weights(self) -> Floats:
        return self.match.weights

    @property
    def row_targets(self) -> Floats:
        return self.match.row_targets

    @cached_property
    def mean_weights(self) -> Floats:
        factors = Adjustment(self.match).factors() if self.adjust else 1.0
        return self.data.arms() * (self.weights * factors / self.data.n_rows)


def _unit_slopes(rule: ScoreRule, design: DesignMatrix, data: EstimationData) -> Floats:
    """Scale the slopes to length 1. A column that is constant in absorbed strata has none."""
    slopes = rule.slopes / rule.length
    if data.absorbs_strata:
        _, first, strata = np.unique(required(data.exact), return_index=True, return_inverse=True)
        slopes[[(x == x[first][strata]).all() for x in design.columns]] = np.nan
    return slopes


def _drawn_means(outcome: Floats, draw: _Draw) -> Floats:
    return draw.mean_weights @ draw.data.on_these_rows(outcome)


def _drawn_corrected_means(designs: list[OutcomeDesign], outcome: Floats, draw: _Draw) -> Floats:
    return SearchedFit(draw.match, designs, draw.data.on_these_rows(outcome), None).means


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
        blocks=BlockArrays(cache(lambda: match.block_arms >> 1), cache(index), match.shares),
    )


def block_means_fit(
    sample: Sample,
    match: BlockWeights,
    fit: OutcomeFit,
    outcome: Outcome,
    redo: Callable[[Any], Floats],
    statistics: Statistics,
) -> MeansFit:
    """Record an outcome's fit on a match."""
    terms = cache(lambda: influence_terms(match, fit, outcome))
    arrays = OutcomeArrays(
        outcome.values, terms, cache(fit.implied_weights), lambda: fit.residuals, fit.by_block_arm
    )
    components = cache(lambda: variance_components(match, fit, terms(), sample.units))
    statistics = replace(statistics, components=components)
    return MeansFit(fit.means, influence_of(match, fit), redo, arrays, statistics)
