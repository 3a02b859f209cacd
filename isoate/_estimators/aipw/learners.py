"""Train a user's learner by scikit-learn's conventions, and check its scores' calibration.

scikit-learn is an optional dependency, so it is imported only when a learner is trained.
"""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, logit

from isoate._data.sample import DesignMatrix, EstimationData, Sample
from isoate._matching.blocks import refuse_separation
from isoate._matching.options import end_sizes
from isoate._paper.blocks import level_scores, score_levels
from isoate._paper.cells import sort_into_cells
from isoate._util.arrays import Floats, Ints, ratio
from isoate._util.findings import Finding, shown
from isoate.exceptions import OptionError, SpecificationWarning

_MAX_CLASSES = 20


def check_learner(name: str, learner: Any, *methods: str) -> None:
    """Refuse anything but an instance with ``fit`` and one of ``methods``."""
    can_predict = any(_will_have(learner, method) for method in methods)
    if isinstance(learner, type) or not (hasattr(learner, "fit") and can_predict):
        raise OptionError(
            f"{name} must be an instance with fit() and {'() or '.join(methods)}(), as in "
            f"scikit-learn; found {shown(learner)}."
        )


def _will_have(learner: Any, method: str) -> bool:
    """Tell whether a learner will have a method once it is fitted.

    ``hasattr`` is not enough: a stacking estimator with ``final_estimator=None`` hides its
    prediction methods until it is fitted, and so does a pipeline that ends in one.
    """
    if getattr(learner, "final_estimator", "") is None:
        return hasattr(type(learner), method)
    steps = getattr(learner, "steps", None)
    if isinstance(steps, list) and steps:
        return _will_have(steps[-1][1], method)
    return hasattr(learner, method)


@dataclass(frozen=True)
class Learner:
    """A user's unfitted learner, and the design matrix that supplies its features."""

    template: Any
    design: DesignMatrix

    def predict(self, train: Ints, target: Floats, weights: Floats | None, test: Ints) -> Floats:
        """Fit a clone on the ``train`` rows, and estimate E[target | X] on the ``test`` rows.

        For a classifier, that is the sum over classes of the class's value times its probability.
        """
        frame = pd.DataFrame(self.design.columns.T, columns=list(self.design.names))
        x_train = frame.take(train).reset_index(drop=True)
        x_test = frame.take(test).reset_index(drop=True)
        if not _will_have(self.template, "predict_proba"):
            fitted = self._fitted(x_train, target, weights)
            if getattr(fitted, "classes_", None) is not None:
                raise OptionError(
                    "A classifier as outcome_learner must have predict_proba(), since labels are "
                    f"not means; {self._name} has none. Wrap it in CalibratedClassifierCV."
                )
            return np.asarray(fitted.predict(x_test), dtype=float).ravel()
        classes, labels = np.unique(target, return_inverse=True)
        if len(classes) > _MAX_CLASSES:
            raise OptionError(
                f"A classifier as outcome_learner needs an outcome with at most {_MAX_CLASSES} "
                f"values; found {len(classes):,} in one arm. Use a regressor."
            )
        if len(classes) == 1:  # a classifier cannot be fitted to a constant target
            return np.full(len(test), float(classes[0]))
        fitted = self._fitted(x_train, labels, weights)
        probabilities = np.asarray(fitted.predict_proba(x_test), dtype=float)
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise OptionError(
                f"predict_proba() must lie between 0 and 1; that of {self._name} runs from "
                f"{probabilities.min():.3g} to {probabilities.max():.3g}."
            )
        return probabilities @ classes

    def _fitted(self, train: Any, target: Floats, weights: Floats | None) -> Any:
        from sklearn.base import clone

        fresh = clone(self.template, safe=False)  # a learner without get_params is deep-copied
        keywords = {} if weights is None else {_weight_keyword(fresh): weights}
        try:
            fresh.fit(train, target, **keywords)
        except (TypeError, ValueError) as error:
            if weights is None or "sample_weight" not in str(error):
                raise
            raise OptionError(
                f"With weights, a learner's fit() must take sample_weight; that of {self._name} "
                f"does not ({error}). Choose another learner."
            ) from None
        return fresh

    @property
    def _name(self) -> str:
        return type(self.template).__name__


def _weight_keyword(learner: Any) -> str:
    """Return the keyword by which ``fit`` takes weights, such as ``ridge__sample_weight``.

    In a pipeline they go to the last step, also if a grid search or another wrapper holds it.
    """
    from sklearn import get_config

    routes_metadata = get_config()["enable_metadata_routing"]
    if routes_metadata or "sample_weight" in inspect.signature(learner.fit).parameters:
        return "sample_weight"
    if isinstance(getattr(learner, "steps", None), list):
        name, last = learner.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
    return _weight_keyword(inner) if hasattr(inner, "fit") else "sample_weight"


_BINS = 5
_LEVEL = 0.001
# In a large sample every learner fails the test, so the mean error in log-odds must exceed this.
_LOG_ODDS_GAP = 0.35


def calibrated(data: EstimationData, scores: Floats) -> Floats:
    """Return the UC-isotonic fit of the treatment on some scores."""
    cells = sort_into_cells(data, scores)
    refuse_separation(data, cells)
    borders = score_levels(data, cells, end_sizes("paper", data)[1])
    return cells.spread(borders, level_scores(cells, borders))


def calibration_findings(sample: Sample, data: EstimationData, scores: Floats) -> list[Finding]:
    """Warn if the scores fail a Hosmer-Lemeshow test on quintiles, and by a wide margin."""
    edges = np.quantile(scores, np.arange(1, _BINS) / _BINS)
    bins = np.unique(edges.searchsorted(scores) + (scores >= edges[-1]), return_inverse=True)[1]
    size = bins.max() + 1
    weight, expected, seen = (data.totals(bins, size, x) for x in (None, scores, data.treated))
    units = np.arange(len(bins)) if sample.clusters is None else sample.clusters
    treatment_residuals = np.bincount(
        units * size + bins, data.weigh(data.treated - scores), (units.max() + 1) * size
    )
    # Take the larger of the cluster-robust variance and the binomial one. The first alone is too
    # small in a bin with no treated rows.
    variance = np.maximum(
        (treatment_residuals.reshape(-1, size) ** 2).sum(axis=0),
        data.totals(bins, size, data.weigh(scores * (1 - scores))),
    )
    gaps = np.abs(logit((seen + 0.5) / (weight + 1)) - logit((expected + 0.5) / (weight + 1)))
    is_chance = ratio((seen - expected) ** 2, variance).sum() < chdtri(size, _LEVEL)
    if is_chance or np.average(gaps, weights=weight) < _LOG_ODDS_GAP:
        return []
    worst = (gaps * weight).argmax()
    text = (
        "The scores of propensity_learner are not calibrated: among rows where they average "
        f"{expected[worst] / weight[worst]:.3f}, the treated share is "
        f"{seen[worst] / weight[worst]:.3f}. That biases the effect unless the outcome model is "
        "right."
    )
    return [
        Finding(text, SpecificationWarning, "Pass calibrate=True.", code="scores_not_calibrated")
    ]
