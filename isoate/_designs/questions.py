"""The questions that a match answers."""

from __future__ import annotations

from isoate._designs.effects import effect, effects
from isoate._designs.flow import flow
from isoate._designs.heterogeneity.curve import effect_curve
from isoate._designs.heterogeneity.slopes import heterogeneity
from isoate._designs.match_base import MatchBase
from isoate._designs.quantiles import quantiles
from isoate._designs.statistic import bootstrap
from isoate._designs.survival.question import survival
from isoate._designs.survival.rates import rates


class MatchQuestions(MatchBase):
    """Each question is a function in a file of its own, and gets its public name here."""

    flow = flow
    effect = effect
    effects = effects
    quantiles = quantiles
    survival = survival
    rates = rates
    heterogeneity = heterogeneity
    effect_curve = effect_curve
    bootstrap = bootstrap
