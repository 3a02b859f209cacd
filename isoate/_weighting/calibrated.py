"""The one set of weights behind a question's default estimates, and the means under them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from isoate._calibration.influence import CalibratedMeans, Refitting
from isoate._calibration.model import Calibration
from isoate._calibration.terms import by_importance, term_codes
from isoate._checks.overlap import NARROW, beyond_range_findings
from isoate._data.sample import Outcome
from isoate._data.variables import column_code
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import standard_errors
from isoate._inference.driver import Part
from isoate._inference.metadata import EffectFigures, known
from isoate._inference.units import sampling_units
from isoate._matching.influence import with_correction
from isoate._records.rows import OutcomeArrays
from isoate._util.arrays import Floats, weighted_means
from isoate._util.findings import Finding
from isoate._weighting.weighting import (
    EFFECT_AND_MEANS,
    MeansFit,
    Weighting,
    moved_within,
    tilted_draw,
)


class CalibratedWeighting(Weighting):
    """A ``match``, with the weights of a ``calibration`` in place of its own."""

    bias_remedy = NARROW

    def __init__(self, match: Weighting, calibration: Calibration) -> None:
        self.uncorrected = match.uncorrected
        self._match = match
        self._calibration = calibration
        arrays = replace(match.arrays, weights=known(calibration.weights))
        super().__init__(
            match.design, match.data, match.metadata, arrays, match.rematch, match.remarks
        )
        self.search = match.search

    def weights_in_a_draw(self) -> Callable[[Any], Floats]:
        """Tilt a draw's weights towards the sample's predictions (Otsu and Rai 2017)."""
        return partial(tilted_draw, self._calibration.tilt)

    def check_overlap(self) -> list[Finding]:
        """Return the match's findings, which no tilt changes."""
        return self._match.overlap_findings()

    def check_means(
        self, outcome: Outcome, fit: MeansFit, options: FitOptions, part: Part, errors: Floats
    ) -> tuple[list[Finding], float | None]:
        """Check how far the predictions lie beyond an arm. No other bias is left to find."""
        assert fit.calibrated is not None
        findings = beyond_range_findings(fit.calibrated, errors[1:], self.sample.arm_words)
        return [*self.remarks, *self._checked(), *findings], None

    def check_statistic(self, pseudo: Outcome, fit: MeansFit, options: FitOptions) -> list[Finding]:
        """Check the same of a statistic's pseudo-values."""
        if not options.checks:
            return []
        assert fit.calibrated is not None
        errors = standard_errors(fit.by_row, self.sample.units)
        return beyond_range_findings(fit.calibrated, errors, self.sample.arm_words)

    def fit_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Take the two weighted means, and set them beside those of the uncorrected weights."""
        sample = self.sample
        method = self.uncorrected
        assert method is not None
        fit = CalibratedMeans(self._calibration, outcome, sampling_units(sample).of_row)
        influence = fit.influence()

        @cache
        def uncorrected() -> MeansFit:
            return replace(method.fit_means(outcome, options), calibrated=fit)

        @cache
        def influence_terms() -> dict[str, Floats]:
            terms = uncorrected().arrays.influence_terms()
            control, treated = fit.jackknife(slice(None)) / sample.row_weights
            return terms | {"correction": treated - control - sum(terms.values())}

        @cache
        def components() -> dict[str, float]:
            of_paper = uncorrected().figures.components
            assert of_paper is not None
            variance = float(standard_errors(influence, sample.units, EFFECT_AND_MEANS)[0] ** 2)
            return with_correction(of_paper(), variance)

        def adjusted() -> float:
            of_paper = uncorrected().figures.adjusted
            assert of_paper is not None
            return of_paper()

        designs = fit.designs
        indices = designs.chosen.variables[len(sample.variables) :]
        in_use = {atom.variable for term in designs.chosen.terms for atom in term.atoms}
        blocks = self.arrays.blocks
        arrays = OutcomeArrays(
            outcome.values,
            influence_terms,
            implied_weights=self.arrays.weights,
            residuals=lambda: fit.residuals,
            block_means=(lambda: fit.block_means(blocks.of_row())) if blocks else None,
            model_residuals=lambda: fit.residuals,
            terms=tuple(tuple(design.terms) for design in designs),
            indices=tuple(index.values for index in indices),
            score_terms=self.search().score(False).terms,
        )
        figures = EffectFigures(
            outcome_terms=self._outcome_codes(fit),
            outcome_curves=[
                x.name for at, x in enumerate(indices, len(sample.variables)) if at in in_use
            ],
            corrected=float(fit.means[1] - fit.means[0]),
        )
        if blocks:  # only the paper's match has m, M and A
            figures = replace(figures, components=components, adjusted=adjusted)
        refitting = partial(_of_rows, fit.refitting())
        return MeansFit(
            fit.means,
            influence,
            partial(_drawn_means, self.weights_in_a_draw(), refitting, outcome.centred),
            arrays,
            figures,
            from_regression=refitting,
            calibrated=fit,
            uncorrected=uncorrected,
        )

    def _outcome_codes(self, fit: CalibratedMeans) -> list[str]:
        """Write the regression's terms in formula syntax, the most important first."""
        variables = self.sample.variables
        treatment = self.sample.names.treatment
        terms = [*fit.regression.design.terms, *self.search().score(False).terms]
        # A given score and a curve's index follow the sample's variables, and have no formula.
        terms = [term for term in terms if term.atoms[-1].variable < len(variables)]
        terms = by_importance(terms, variables, self.data, fit.regression.outcome)
        is_term = treatment.endswith(")")
        return term_codes(terms, variables, treatment if is_term else column_code(treatment))


def _of_rows(refitting: Refitting, draw: Any) -> Floats:
    return refitting(draw.data)


def _drawn_means(
    weigh: Callable[[Any], Floats], refitting: Callable[[Any], Floats], outcome: Floats, draw: Any
) -> Floats:
    values = draw.data.on_these_rows(outcome)
    means = weighted_means(values, weigh(draw), draw.data.treated)
    return moved_within(means, refitting(draw), values.min(), values.max())
