"""What every method of weighting gives a question, and the checks that all of them share."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.model import Calibration
from isoate._calibration.search import TermSearch
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._checks import bias, overlap, precision
from isoate._checks.balance import imbalance_findings
from isoate._data.sample import DesignMatrix, EstimationData, Outcome
from isoate._inference.covariance import Influence
from isoate._inference.metadata import EffectFigures, FitMetadata
from isoate._inference.statistic import Refit, Statistic
from isoate._inference.units import has_pairs, sampling_units
from isoate._records.rows import FitArrays, OutcomeArrays
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, guarded
from isoate.exceptions import OverlapWarning

EFFECT_AND_MEANS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
"""Turns the controls' mean and the treated's into the effect, POM0 and POM1."""

_Self = TypeVar("_Self", bound="Weighting")


@dataclass(frozen=True)
class MeansFit:
    """The controls' and the treated's mean of a centred ``outcome``, under a ``weighting``.

    Attributes
    ----------
    statistic : Statistic
        The two means, their influence values and their refit.
    arrays, figures
        What a result keeps of the fit: by row, and as a whole.
    from_regression : callable, optional
        Gives what a regression adds to the weighted means of a draw.
    calibrated : CalibratedMeans, optional
        The default's fit of this outcome, if one was made.
    uncorrected : MeansFit, optional
        The fit under the method's own weights; see `Weighting.fit_effect`.
    """

    weighting: "Weighting"
    outcome: Outcome
    statistic: Statistic
    arrays: OutcomeArrays
    figures: EffectFigures = field(default_factory=EffectFigures)
    from_regression: Callable[[Any], Floats] | None = None
    calibrated: CalibratedMeans | None = None
    uncorrected: "MeansFit | None" = None

    @property
    def means(self) -> Floats:
        """The two means."""
        return self.statistic.values

    @property
    def rows(self) -> FitArrays:
        """The weights and the outcome's fit, by row."""
        return replace(self.weighting.arrays, outcome=self.arrays)

    @property
    def influence(self) -> Influence:
        """The influence values, which every method that `match` offers has."""
        assert self.statistic.influence is not None
        return self.statistic.influence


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
    """Whether a regression adjusts for the covariates, so that imbalance needs no check."""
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
        self.key: Hashable = object()  # weights that are tilted from these take it over
        if self.sample.with_target:  # which is the population, so no estimand can narrow it
            self.remedies = dict.fromkeys(overlap.NARROWING, "Choose a narrower target.")
        # Copies share these, so each is computed once however many questions are asked.
        self.findings_of_checks = cache(self.check)
        self.overlap_findings = cache(self.check_overlap)
        self.search = cache(lambda: TermSearch(self.sample, data))

    @property
    def is_adjusted(self) -> bool:
        """Whether the regression of ``adjust`` moves the means from those of the weights."""
        return bool(self.arrays.options and self.arrays.options.adjust and not self.uncorrected)

    def calibrated(self, outcomes: Sequence[Outcome], progress: bool | None) -> "Weighting":
        """Return the weights for a question about some outcomes.

        Only a default match's weights change. Those that are calibrated already stay as they are,
        so a question that has balanced several outcomes at once can go on to each one's means.
        """
        return self

    def weights_in_a_draw(self) -> Callable[[Any], Floats]:
        """Return what gives these weights from what ``rematch`` returns. It must pickle."""
        return attrgetter("weights")

    def fit_means(self, outcome: Outcome) -> MeansFit:
        """Estimate an outcome's two means, with any regression that the method has."""
        raise NotImplementedError

    def fit_weighted_means(self, outcome: Outcome) -> MeansFit:
        """Estimate them from the weights alone."""
        return self.fit_means(outcome)

    def fit_effect(self, outcome: Outcome) -> MeansFit:
        """Estimate them for a mean effect. Calibrated weights add the ``uncorrected`` fit."""
        return self.fit_means(outcome)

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
        findings = self.remarks + (self.findings_of_checks() if checks else [])
        return [each.with_remedy_from(self.remedies) for each in findings]

    def statistic(
        self, values: Floats, influence: Influence | None, in_a_draw: Callable[[Any], Floats]
    ) -> Statistic:
        """Hold some numbers of these weights. ``in_a_draw`` takes what ``rematch`` returns."""
        refit = Refit(self.data, self.rematch, in_a_draw)
        return Statistic(values, self.sample.rows, self.sample.units, influence, refit, self.key)

    def noting(self: _Self, dropped: Sequence[Finding]) -> _Self:
        """Return a copy with one question's notes, such as those on the rows that it dropped."""
        noted = copy.copy(self)
        noted.metadata = replace(self.metadata, notes=(*dropped, *self.metadata.notes))
        noted.uncorrected = self.uncorrected and self.uncorrected.noting(dropped)
        return noted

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

    def calibrated_means(self, calibration: Calibration, outcome: Outcome) -> CalibratedMeans:
        """Fit an outcome's means under a calibration of these weights."""
        return CalibratedMeans(calibration, outcome, sampling_units(self.sample).of_row)


def tilted_draw(tilt: Tilt, draw: Any) -> Floats:
    """Tilt the starting weights of what a method's ``rematch`` returns."""
    return tilt(draw.starting_weights)


def moved_within(values: Floats, moves: Floats, low: float, high: float) -> Floats:
    """Return values + moves, but leave a value that starts at a bound or would pass one.

    An arm that is drawn with no event keeps its risk of zero.
    """
    rounding = 1e-12 * np.abs(values)
    both = np.array([values, values + moves])
    is_inside = ((both > low + rounding) & (both < high - rounding)).all(axis=0)
    return np.where(is_inside, values + moves, values)
