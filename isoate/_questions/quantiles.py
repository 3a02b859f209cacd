"""The effect on an outcome's quantiles (Firpo 2007)."""

import numpy as np

from isoate._data.sample import Outcome
from isoate._diagnostics.precision import tail_findings
from isoate._inference.bootstrap import FitOptions
from isoate._inference.estimate_set import Label
from isoate._methods.weighting import DrawnWeights, Weighting, stand_in_findings, weights_part
from isoate._questions.engine import Answer, infer
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, listed
from isoate._weights.data import EstimationData
from isoate.exceptions import SmallSampleWarning

_HEAP = 0.05  # a value with this share of the rows is wider than a quantile's usual interval


def quantile_effects(
    weighting: Weighting, outcome: Outcome, levels: Floats, options: FitOptions
) -> Answer:
    """Estimate the treated's quantiles less the controls'."""
    function = _Quantiles(outcome.values, levels)
    quantiles, heaps = function.by_arm(weighting.data, weighting.arrays.weights())
    labels = [Label(f"QTE({level:.12g})", outcome=outcome.name) for level in levels]
    findings = stand_in_findings(weighting, outcome, options)
    if options.checks:
        findings += tail_findings(weighting.arrays, levels)
        findings += _heap_findings(outcome, labels, quantiles, heaps)
    effects = quantiles[1] - quantiles[0]
    part = weights_part(weighting, labels, effects, function, options, findings, outcome.notes)
    answer = infer([part], options)
    return answer._replace(metadata=answer.metadata.with_settings(scale="Quantile difference"))


class _Quantiles:
    """An arm's quantile is the least y at which its weights add up to the level. It sorts once."""

    def __init__(self, outcome: Floats, levels: Floats) -> None:
        self._values, self._ranks = np.unique(outcome, return_inverse=True)
        self._levels = levels

    def by_arm(self, data: EstimationData, weights: Floats) -> tuple[Floats, Floats]:
        """Return each arm's quantiles, and the share of its weight that lies on each."""
        cells = 2 * data.on_these_rows(self._ranks) + data.treated
        mass = np.bincount(cells, weights, 2 * len(self._values)).reshape(-1, 2).T
        mass = mass / mass.sum(axis=1, keepdims=True)
        at = np.array([each.cumsum().searchsorted(self._levels - 1e-12) for each in mass])
        return self._values[at], np.take_along_axis(mass, at, axis=1)

    def __call__(self, draw: DrawnWeights) -> Floats:
        control, treated = self.by_arm(draw.data, draw.weights)[0]
        return treated - control


def _heap_findings(
    outcome: Outcome, labels: list[Label], quantiles: Floats, heaps: Floats
) -> list[Finding]:
    """Find a quantile on a value that holds much of the weight, and many of the rows."""
    shares = np.array([[(outcome.values == q).mean() for q in arm] for arm in quantiles])
    is_heaped = (heaps > _HEAP) & (shares > _HEAP)
    if not is_heaped.any():
        return []
    names = (labels[at].name for at in np.flatnonzero(is_heaped.any(axis=0)))
    cause = (
        f"{listed(names, quote=False)} falls on a value of {outcome.name!r} that many rows "
        "share, where a quantile jumps and its standard error is unreliable."
    )
    remedy = (
        f"Estimate the share at or below that value, as in effect('I({outcome.name} <= "
        f"{quantiles[is_heaped][0]:g})')."
    )
    return [Finding(cause, SmallSampleWarning, remedy)]
