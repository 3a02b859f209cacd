"""What every method of weighting gives a question, and the checks that all of them share."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.search import TermSearch
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._checks import bias, overlap, precision
from isoate._checks.balance import imbalance_findings
from isoate._checks.influential_row import influential_row_findings
from isoate._data.sample import DesignMatrix, EstimationData, Outcome
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import Influence, standard_errors
from isoate._inference.driver import Part
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import FEW
from isoate._inference.metadata import EffectFigures, FitMetadata, Statistics
from isoate._inference.units import degrees_of_freedom, has_pairs, sampling_units
from isoate._records.rows import FitArrays, OutcomeArrays
from isoate._util.arrays import Floats, is_zero_one, nonzero_codes, two_values
from isoate._util.findings import Finding, guarded
from isoate.exceptions import OverlapWarning

EFFECT_AND_MEANS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
"""Turns the controls' mean and the treated's into the effect, POM0 and POM1."""

_Self = TypeVar("_Self", bound="Weighting")


class DrawnWeights(NamedTuple):
    """The rows of a bootstrap draw, and weights that sum to their number in each arm."""

    data: EstimationData
    weights: Floats


@dataclass(frozen=True)
class MeansFit:
    """The two means of a centred outcome. ``redo`` gives them from what ``rematch`` returns.

    A method with no influence values gives their ``covariance``, and a random one its ``seed``.
    ``from_regression`` gives what a regression adds to a draw's weighted means. The default's fit
    has its ``calibrated`` means, and the method's own fit as ``uncorrected``.
    """

    means: Floats
    influence: Influence | None
    redo: Callable[[Any], Floats]
    arrays: OutcomeArrays
    figures: EffectFigures
    covariance: Floats | None = None
    seed: int | None = None
    from_regression: Callable[[Any], Floats] | None = None
    calibrated: CalibratedMeans | None = None
    uncorrected: Callable[[], "MeansFit"] | None = None

    @property
    def by_row(self) -> Influence:
        """The influence values, which every method that answers further questions has."""
        assert self.influence is not None
        return self.influence


class Weighting:
    """A sample's weights for a target population. A subclass is one method of finding them.

    ``design`` holds the columns of the score, and ``data`` the same, whitened. ``rematch`` weights
    the rows of a draw, and must pickle; a method that is tied to one outcome returns the draw's two
    means instead. ``remarks`` say what the method did to the rows.
    """

    bias_remedy = bias.USE_DEFAULT
    """What to do about covariates that the weights leave unequal."""
    uncorrected: "Weighting | None" = None
    """The method's own weights, where these are tilted from them."""
    balances_columns = False
    remedies: Mapping[str, str] = {}
    """Replacements for the remedies that this method cannot follow."""

    def __init__(
        self,
        design: DesignMatrix,
        data: EstimationData,
        metadata: FitMetadata,
        arrays: FitArrays,
        rematch: Callable[[EstimationData], Any],
        remarks: list[Finding],
    ) -> None:
        self.sample = arrays.sample
        self.design = design
        self.data = data
        self.metadata = metadata
        self.arrays = arrays
        self.rematch = rematch
        self.remarks = remarks
        if self.sample.with_target:  # which is the population, so no estimand can narrow it
            self.remedies = dict.fromkeys(overlap.NARROWING, "Choose a narrower target.")
        # Copies share these, so each is computed once however many questions are asked.
        self._checked = cache(self.check)
        self.overlap_findings = cache(self.check_overlap)
        self.search = cache(lambda: TermSearch(self.sample, data))

    @property
    def is_adjusted(self) -> bool:
        """Whether the regression of ``adjust`` moves the means from those of the weights."""
        return bool(self.arrays.options and self.arrays.options.adjust and not self.uncorrected)

    def arrays_of(self, uncorrected: bool) -> FitArrays:
        """Return the arrays of these weights, or of the method's own that they are made from."""
        return (self.uncorrected if uncorrected and self.uncorrected else self).arrays

    def calibrated(self, outcomes: Sequence[Outcome], progress: bool | None) -> "Weighting":
        """Return the weights for a question about some outcomes.

        Only a default match's weights change. Those that are calibrated already stay as they are,
        so a question that has balanced several outcomes at once can go on to each one's means.
        """
        return self

    def weights_in_a_draw(self) -> Callable[[Any], Floats]:
        """Return what gives these weights from what ``rematch`` returns. It must pickle."""
        return attrgetter("weights")

    def fit_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Estimate an outcome's two means, with any regression that the method has."""
        raise NotImplementedError

    def fit_weighted_means(self, outcome: Outcome, options: FitOptions) -> MeansFit:
        """Estimate them from the weights alone."""
        return self.fit_means(outcome, options)

    def check_overlap(self) -> list[Finding]:
        """Find rows with no counterpart, which no correction can make up for."""
        estimand = self.metadata.estimand
        findings = guarded("overlap", lambda: overlap.one_arm_range_findings(self.arrays, estimand))
        if not any(note.kind is OverlapWarning for note in self.sample.notes):
            on_levels = overlap.one_arm_level_notes(
                self.sample, estimand, self.arrays.weights() > 0
            )
            findings += (each for each in on_levels if each.kind)
        return findings

    def check(self) -> list[Finding]:
        """Find what is wrong with the weights, which needs no outcome."""
        arrays = self.arrays
        findings = list(self.overlap_findings())
        if not self.balances_columns:
            imbalance = partial(
                imbalance_findings, arrays, self.metadata.estimand, self.bias_remedy
            )
            findings += guarded("imbalance", imbalance)
        return findings + precision.small_arm_findings(arrays)

    def findings(self, checks: bool) -> list[Finding]:
        """Return the remarks and, with ``checks``, what is wrong with the weights."""
        findings = self.remarks + (self._checked() if checks else [])
        return [each.with_remedy_from(self.remedies) for each in findings]

    def check_means(
        self, outcome: Outcome, fit: MeansFit, options: FitOptions, part: Part, errors: Floats
    ) -> tuple[list[Finding], float | None]:
        """Find what is wrong with an outcome's means, and return the corrected estimate too."""
        arrays = replace(self.arrays, outcome=fit.arrays)
        estimates = part.estimates
        findings = overlap.extrapolation_findings(arrays, estimates[1:], overlap.FEWER_TERMS)
        findings = [*self.remarks, *findings, *self._checked()]
        focus = part.focus or 0
        # Against the standard error of a handful of rows, any gap may be noise.
        has_rows = self.data.smaller_arm >= FEW
        if not (has_rows and self.sample.design.names and outcome.centred.any() and errors[focus]):
            return findings, None
        corrected = None

        def check_bias() -> list[Finding]:
            nonlocal corrected
            check = self.bias_check(outcome, options, fit.calibrated)
            contrast = EFFECT_AND_MEANS[focus]
            corrected = check.value(contrast)
            name = part.name or part.labels[focus].name
            return check.findings(name, contrast, estimates[focus], errors[focus], self.bias_remedy)

        # The bias comes first in its warning, since its figures say how much is at stake.
        findings = guarded("balance", check_bias) + findings
        return findings, corrected

    def check_statistic(self, pseudo: Outcome, fit: MeansFit, options: FitOptions) -> list[Finding]:
        """Check the weights for bias, on the mean of a statistic's pseudo-values."""
        if not (options.checks and pseudo.centred.any() and self.sample.design.names):
            return []

        def check() -> list[Finding]:
            contrast = EFFECT_AND_MEANS[0]
            (error,) = standard_errors(fit.by_row, self.sample.units, contrast[None])
            found = self.bias_check(pseudo, options)
            return found.indirect_findings(contrast, contrast @ fit.means, error, self.bias_remedy)

        return guarded("balance", check)

    def part(self, values: Floats, labels: Sequence[Label], **fields: Any) -> Part:
        """Hold some numbers that are computed on these weights."""
        sample = self.sample
        return Part(
            values,
            sample.rows,
            sample.units,
            sample.treated,
            self.metadata,
            labels,
            data=self.data,
            rematch=self.rematch,
            doubt_about_draws=partial(precision.doubt_about_draws, sample),
            **fields,
        )

    def noting(self: _Self, dropped: Sequence[Finding]) -> _Self:
        """Return the same weights, with one question's reasons for the rows that they lack."""
        twin = copy.copy(self)
        twin.metadata = replace(self.metadata, notes=(*dropped, *self.metadata.notes))
        twin.uncorrected = self.uncorrected and self.uncorrected.noting(dropped)
        return twin

    def before_calibration(self) -> "Weighting":
        """Return the weights that a calibration starts from."""
        return self

    def starting_weights(self) -> StartingWeights:
        """Return these weights, ready for a tilt."""
        return StartingWeights(self.data, self.arrays.weights(), self.arrays.target())

    def calibration(self, outcomes: Sequence[Outcome], progress: bool | None) -> Calibration:
        """Search for some outcomes' terms, and tilt the weights to balance their predictions."""
        designs = [self.search().designs(each, progress) for each in outcomes]
        start = self.before_calibration().starting_weights()
        return Calibration(start, outcomes, designs, keeps_blocks=not has_pairs(self.sample))

    def bias_check(
        self, outcome: Outcome, options: FitOptions, fit: CalibratedMeans | None = None
    ) -> bias.BiasCheck:
        """Calibrate an outcome's means for a check, unless that ``fit`` is known already."""
        progress = options.progress and None  # a bar only if the search is slow
        if fit is None:
            clusters = sampling_units(self.sample).of_row
            fit = CalibratedMeans(self.calibration([outcome], progress), outcome, clusters)
        score_terms = self.search().score(progress).terms
        return bias.BiasCheck(fit, outcome, self.sample, self.design, score_terms)


def tilted_draw(tilt: Tilt, draw: Any) -> Floats:
    """Tilt the starting weights of what a method's ``rematch`` returns."""
    return tilt(draw.starting_weights)


def moved_within(values: Floats, moves: Floats, low: float, high: float) -> Floats:
    """Move a draw's values, unless they start at a bound or would pass one.

    An arm that is drawn with no event keeps its risk of zero.
    """
    rounding = 1e-12 * np.abs(values)
    both = np.array([values, values + moves])
    is_inside = ((both > low + rounding) & (both < high - rounding)).all(axis=0)
    return np.where(is_inside, values + moves, values)


def means_part(
    weighting: Weighting,
    outcome: Outcome,
    options: FitOptions,
    fit: MeansFit | None = None,
    focus: int = 0,
    name: str = "",
) -> Part:
    """Estimate an outcome's effect, POM0 and POM1. ``focus`` picks the one to check for bias."""
    weighting = weighting.calibrated([outcome], options.progress)
    fit = fit or weighting.fit_means(outcome, options)
    labels = [Label(weighting.metadata.estimand.upper(), outcome=outcome.name, family=None)]
    for arm in (0, 1):
        label = Label(f"POM{arm}", "mean", outcome.name)
        if values := two_values(outcome.values):
            size = float(precision.effective_sizes(weighting.arrays)[arm])
            label = replace(label, effective_size=size, two_values=values)
        labels.append(label)

    # An arm with a constant outcome gets that constant, in place of rounding noise.
    varies = np.ones(2)
    levels = np.full(2, outcome.level)
    notes = list(outcome.notes)
    for arm, constant in _constant_arms(weighting.sample.treated, outcome.values).items():
        # Cross-fitted learners need not predict the constant.
        if np.isclose(fit.means[arm] + outcome.level, constant, 1e-9, 1e-9):
            varies[arm] = 0.0
            levels[arm] = constant
            where = f"in every {overlap.ARMS[arm]} row, so POM{arm} shows no error"
            notes.append(Finding(f"The outcome is {constant:g} {where}."))
    part = weighting.part(
        fit.means,
        labels,
        influence=fit.influence,
        contrasts=EFFECT_AND_MEANS * varies,
        levels=EFFECT_AND_MEANS @ levels,
        covariance=fit.covariance,
        redo=fit.redo,
        seed=fit.seed,
        notes=notes,
        name=name,
        focus=focus,
    )
    part = replace(part, review=partial(_review_means, weighting, outcome, options, fit, part))
    paper = weighting.uncorrected
    paper_fit = fit.uncorrected
    if paper is None or paper_fit is None:
        return part
    return replace(
        part,
        redo=partial(_with_uncorrected_means, fit.redo, outcome.centred),
        n_side=2,
        uncorrected=lambda: means_part(paper, outcome, options, paper_fit(), focus, name),
    )


def _with_uncorrected_means(redo: Callable[[Any], Floats], outcome: Floats, draw: Any) -> Floats:
    return np.concatenate([redo(draw), draw.means(outcome)])


def _constant_arms(treated: np.ndarray, outcome: Floats) -> dict[int, float]:
    found: dict[int, float] = {}
    for arm in (0, 1):
        if len(set(outcome[:200][treated[:200] == arm].tolist())) <= 1:  # else the rest is moot
            own = outcome[treated == arm]
            if own.min() == own.max():
                found[arm] = float(own[0])
    return found


def _review_means(
    weighting: Weighting,
    outcome: Outcome,
    options: FitOptions,
    fit: MeansFit,
    part: Part,
    estimates: Floats,
    errors: Floats,
) -> tuple[list[Finding], Statistics]:
    figures = replace(fit.figures, outcome_codes=nonzero_codes(outcome.values))
    if is_zero_one(outcome.values):
        figures = replace(figures, effective_sizes=precision.effective_sizes(weighting.arrays))
    findings = weighting.remarks
    if options.checks:
        part = replace(part, values=estimates, contrasts=None, levels=0.0)
        findings, corrected = weighting.check_means(outcome, fit, options, part, errors)
        findings = findings + _influential_row(weighting, outcome, fit, part, errors)
        if corrected is not None:
            figures = replace(figures, corrected=corrected)
    findings = [each.with_remedy_from(weighting.remedies) for each in findings]
    return findings, replace(weighting.metadata.statistics, effect=figures)


def _influential_row(
    weighting: Weighting, outcome: Outcome, fit: MeansFit, part: Part, errors: Floats
) -> list[Finding]:
    """Find a row that decides the estimate in focus."""
    if two_values(outcome.values):  # one event among few is no slip
        return []
    data = weighting.data
    focus = part.focus or 0
    contrast = EFFECT_AND_MEANS[focus]
    if fit.influence:
        values = fit.influence.of_contrast(contrast)
    elif not any(note.row for note in outcome.notes):
        return []
    else:  # with no influence values, the weights alone can still tell if an extreme row matters
        residuals = outcome.centred - fit.means.take(data.treated)
        values = contrast.take(data.treated) * weighting.arrays.weights() * residuals
    name = f"the {part.name or part.labels[focus].name}"
    return influential_row_findings(weighting.arrays, outcome, values, errors[focus], name)


def weights_part(
    weighting: Weighting,
    labels: Sequence[Label],
    values: Floats,
    redo: Callable[[DrawnWeights], Floats],
    options: FitOptions,
    findings: Sequence[Finding] = (),
    notes: Sequence[Finding] = (),
) -> Part:
    """Hold any function of the weights. By itself it has errors from draws alone."""
    findings = [*findings, *weighting.findings(options.checks)]
    arms = weighting.data.arms() * weighting.arrays.weights()
    return weighting.part(
        values,
        labels,
        df=degrees_of_freedom(arms, sampling_units(weighting.sample)),
        redo=partial(_of_weights, redo, weighting.weights_in_a_draw()),
        review=lambda *_: (list(findings), Statistics()),
        notes=notes,
    )


def without_regression(weighting: Weighting) -> Weighting:
    """Say that some estimates use the weights alone, where others have a regression."""
    if not (weighting.is_adjusted or weighting.uncorrected):
        return weighting
    twin = copy.copy(weighting)
    text = "These estimates use the matching weights, so they have no regression adjustment."
    twin.metadata = weighting.metadata.with_settings(adjustment="none").noting(Finding(text))
    return twin


def _of_weights(
    statistic: Callable[[DrawnWeights], Floats], weigh: Callable[[Any], Floats], draw: Any
) -> Floats:
    return statistic(DrawnWeights(draw.data, weigh(draw)))
