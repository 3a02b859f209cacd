"""The one set of weights behind a question's default estimates, and the means under them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.terms import by_importance, term_codes
from isoate._checks.overlap import NARROW
from isoate._data.sample import Outcome
from isoate._data.variables import column_code
from isoate._inference.covariance import standard_errors
from isoate._inference.metadata import EffectFigures, known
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
        self.key = match.key

    def weights_in_a_draw(self) -> Callable[[Any], Floats]:
        """Tilt a draw's weights towards the sample's predictions (Otsu and Rai 2017)."""
        return partial(tilted_draw, self._calibration.tilt)

    def check_overlap(self) -> list[Finding]:
        """Return the match's findings, which no tilt changes."""
        return self._match.overlap_findings()

    def fit_means(self, outcome: Outcome) -> MeansFit:
        """Take the two weighted means."""
        sample = self.sample
        fit = self.calibrated_means(self._calibration, outcome)
        indices = fit.designs.chosen.variables[len(sample.variables) :]
        blocks = self.arrays.blocks

        def influence_terms() -> dict[str, Floats]:
            control, treated = fit.jackknife(slice(None)) / sample.row_weights
            return {"total": treated - control}

        arrays = OutcomeArrays(
            outcome.values,
            influence_terms,
            implied_weights=self.arrays.weights,
            residuals=lambda: fit.residuals,
            block_means=(lambda: fit.block_means(blocks.of_row())) if blocks else None,
            model_residuals=lambda: fit.residuals,
            terms=tuple(tuple(design.terms) for design in fit.designs),
            indices=tuple(index.values for index in indices),
            score_terms=self.search().score(False).terms,
        )
        from_regression = partial(_mean_in_a_draw, fit.slope_influence())
        in_a_draw = partial(
            _drawn_means, self.weights_in_a_draw(), from_regression, outcome.centred
        )
        statistic = self.statistic(fit.means, fit.influence(), in_a_draw)
        return MeansFit(
            self, outcome, statistic, arrays, from_regression=from_regression, calibrated=fit
        )

    def fit_effect(self, outcome: Outcome) -> MeansFit:
        """Set the means beside the method's own, and split their influence by the paper's terms."""
        fit = self.fit_means(outcome)
        calibrated = fit.calibrated
        assert calibrated is not None and self.uncorrected is not None
        paper = replace(self.uncorrected.fit_means(outcome), calibrated=calibrated)

        @cache
        def influence_terms() -> dict[str, Floats]:
            terms = paper.arrays.influence_terms()
            return terms | {
                "correction": fit.arrays.influence_terms()["total"] - sum(terms.values())
            }

        @cache
        def components() -> dict[str, float]:
            assert paper.figures.components is not None
            error = standard_errors(fit.influence, self.sample.units, EFFECT_AND_MEANS)[0]
            return with_correction(paper.figures.components(), float(error**2))

        design = calibrated.designs.chosen
        in_use = {atom.variable for term in design.terms for atom in term.atoms}
        indices = list(enumerate(design.variables))[len(self.sample.variables) :]
        figures = EffectFigures(
            components=components if paper.figures.components else None,
            adjusted=paper.figures.adjusted,
            corrected=float(fit.means[1] - fit.means[0]),
            outcome_terms=self._outcome_codes(calibrated),
            outcome_curves=[index.name for at, index in indices if at in in_use],
        )
        arrays = replace(fit.arrays, influence_terms=influence_terms)
        return replace(fit, arrays=arrays, figures=figures, uncorrected=paper)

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


def _mean_in_a_draw(influence: Floats, draw: Any) -> Floats:
    """Return the mean of some influence values over a draw's rows. In the sample, it is zero."""
    return draw.data.weigh(draw.data.on_these_rows(influence)).sum(axis=1) / draw.data.n_rows


def _drawn_means(
    weigh: Callable[[Any], Floats], refitting: Callable[[Any], Floats], outcome: Floats, draw: Any
) -> Floats:
    values = draw.data.on_these_rows(outcome)
    means = weighted_means(values, weigh(draw), draw.data.treated)
    return moved_within(means, refitting(draw), values.min(), values.max())
