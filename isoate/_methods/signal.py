"""Each row's signal, whose mean given any covariates is the effect there.

Following Semenova and Chernozhukov (2021), it is T * effect + the row's influence on the effect,
where T is its weight in the target population. Weights alone balance no slope, so it always comes
from the fit that a searched regression corrects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._data.sample import Outcome
from isoate._means.correction import CorrectedFit, SearchedFit, outcome_designs
from isoate._means.regression import OutcomeDesign, Regression
from isoate._methods.isotonic import FlexibleWeighting
from isoate._methods.weighting import Weighting
from isoate._util.arrays import Floats
from isoate._weights.search.find import TermSearch

_ALL = slice(None)


@dataclass(frozen=True)
class Signal:
    """The ``values``, and each row's ``target`` weight. Both include the sampling weights."""

    values: Floats
    target: Floats
    fit: CorrectedFit

    @classmethod
    def of(cls, fit: CorrectedFit, target: Floats) -> "Signal":
        """Take a fit's influence values, centred so that the signal's mean is its effect."""
        influence = fit.regression.data.weigh(np.diff(fit.known_index(_ALL), axis=0)[0])
        level = fit.means[1] - fit.means[0] - influence.sum() / target.sum()
        return cls(influence + target * level, target, fit)

    def in_sample(self) -> Floats:
        """Return the signal with plain residuals, in place of those that leave their row out."""
        fit = self.fit
        signs = np.where(fit.regression.data.treated, 1, -1)
        fitted = fit.fitted[1] - fit.fitted[0] + fit.means[1] - fit.means[0]
        return signs * fit.implied_weights() * fit.residuals + self.target * fitted

    def leverage_correction(self) -> Floats:
        """Return what the residuals do not show of each row's noise."""
        fit = self.fit
        terms = (
            fit.leverage_correction(_ALL)
            if isinstance(fit, SearchedFit)
            else fit.borrowed_noise(_ALL)
        )
        return terms[1] - terms[0]


@dataclass(frozen=True)
class DrawnSignal:
    """Gives a draw's signal, on the sample's terms."""

    designs: list[OutcomeDesign]
    outcome: Floats
    is_flexible: bool

    def __call__(self, draw: Any) -> Signal:
        """Fit the regression again, and correct the draw's weights."""
        outcome = draw.data.on_these_rows(self.outcome)
        if self.is_flexible:
            return Signal.of(SearchedFit(draw.match, self.designs, outcome, None), draw.row_targets)
        regression = Regression(draw.data, self.designs[0], outcome)
        return Signal.of(CorrectedFit(regression, draw.weights, draw.row_targets), draw.row_targets)


def effect_signal(
    weighting: Weighting, outcome: Outcome, progress: bool | None
) -> tuple[Signal, DrawnSignal]:
    """Return the sample's signal, and what gives a draw's."""
    sample, data, arrays = weighting.sample, weighting.data, weighting.arrays
    flexible = weighting if isinstance(weighting, FlexibleWeighting) else None
    search = flexible.full_search if flexible else TermSearch(sample, data)
    designs = outcome_designs(search, data, outcome.centred, arrays.propensity(), progress)
    fit: CorrectedFit
    if flexible:
        fit = SearchedFit(flexible.match, designs, outcome.centred, sample.clusters)
    else:
        regression = Regression(data, designs[0], outcome.centred)
        fit = CorrectedFit(regression, arrays.weights(), arrays.target(), sample.clusters)
    return Signal.of(fit, arrays.target()), DrawnSignal(designs, outcome.centred, bool(flexible))
