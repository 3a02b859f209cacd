"""A new question: the share of the treated arm's mean that is due to the treatment."""

from functools import partial

import numpy as np

from isoate import Estimates
from isoate._data.build import outcome_on
from isoate._inference.estimate_set import Label
from isoate._inference.options import FitOptions
from isoate._util.types import ANALYTIC
from isoate._weighting.estimate import estimate
from isoate._weighting.means import means_part


def share(self, outcome, *, cov_type=ANALYTIC, n_boot=500, rng=None):
    """Estimate (POM1 - POM0) / POM1."""
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs=1, progress=None, checks=True)
    return self._ask(partial(_answer, outcome), options, outcome=outcome)


def _answer(outcome, study, options):
    expression = study.expression(outcome)
    weighting = study.weighting(list(expression.columns.values()))
    values = outcome_on(expression, weighting.sample)
    fit = weighting.calibrated([values], options.progress).fit_effect(values)
    return Estimates(*estimate([means_part(fit, options)], options, _as_share))


def _as_share(answer, parts):
    """Apply the delta method to the effect, POM0 and POM1."""
    effect, _, treated = answer.estimates.values
    jacobian = np.array([[1 / treated, 0, -effect / treated**2]])
    found = answer.estimates.mapped([Label("Share")], lambda x: x[..., :1] / x[..., 2:], jacobian)
    return answer._replace(estimates=found)
